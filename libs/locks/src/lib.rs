//! One async read-write lock per key, made on demand. Internal.
//!
//! A key has an entry only while somebody holds or awaits its lock. Waiters are served in order.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{OwnedRwLockReadGuard, OwnedRwLockWriteGuard, RwLock};

/// Each lock guards a `T`, which lasts as long as its entry: a holder can leave a note for the
/// waiters behind it.
pub struct Locks<K, T = ()>(Arc<Table<K, T>>);

type Table<K, T> = Mutex<HashMap<K, Entry<T>>>;

struct Entry<T> {
    lock: Arc<RwLock<T>>,
    users: usize,
}

pub struct ReadGuard<K: Hash + Eq, T = ()> {
    _guard: OwnedRwLockReadGuard<T>,
    _user: User<K, T>,
}

pub struct WriteGuard<K: Hash + Eq, T = ()> {
    guard: OwnedRwLockWriteGuard<T>,
    _user: User<K, T>,
}

/// Keeps an entry in the table, also for a waiter that is cancelled before its turn.
struct User<K: Hash + Eq, T> {
    table: Arc<Table<K, T>>,
    key: K,
}

impl<K, T> Default for Locks<K, T> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<K: Hash + Eq + Clone, T: Default> Locks<K, T> {
    pub async fn read(&self, key: &K) -> ReadGuard<K, T> {
        let (lock, user) = self.enter(key);
        ReadGuard { _guard: lock.read_owned().await, _user: user }
    }

    pub async fn write(&self, key: &K) -> WriteGuard<K, T> {
        let (lock, user) = self.enter(key);
        WriteGuard { guard: lock.write_owned().await, _user: user }
    }

    /// Locks several keys in their sort order, so that two such calls cannot deadlock.
    pub async fn write_all(&self, mut keys: Vec<K>) -> Vec<WriteGuard<K, T>>
    where
        K: Ord,
    {
        keys.sort();
        keys.dedup();
        let mut guards = Vec::with_capacity(keys.len());
        for key in &keys {
            guards.push(self.write(key).await);
        }
        guards
    }

    fn enter(&self, key: &K) -> (Arc<RwLock<T>>, User<K, T>) {
        let mut table = self.0.lock();
        let entry =
            table.entry(key.clone()).or_insert_with(|| Entry { lock: Arc::default(), users: 0 });
        entry.users += 1;
        (entry.lock.clone(), User { table: self.0.clone(), key: key.clone() })
    }
}

impl<K: Hash + Eq, T> WriteGuard<K, T> {
    pub fn note(&mut self) -> &mut T {
        &mut self.guard
    }
}

impl<K: Hash + Eq, T> Drop for User<K, T> {
    fn drop(&mut self) {
        let mut table = self.table.lock();
        let Some(entry) = table.get_mut(&self.key) else { return };
        entry.users -= 1;
        if entry.users == 0 {
            let entry = table.remove(&self.key);
            // The note's destructor may take other locks.
            drop(table);
            drop(entry);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn writer_excludes_only_its_own_key() {
        let locks = Locks::<u8>::default();
        let _writer = locks.write(&1).now_or_never().unwrap();
        assert!(locks.read(&1).now_or_never().is_none());
        let _reader = locks.read(&2).now_or_never().unwrap();
        assert!(locks.read(&2).now_or_never().is_some());
        assert!(locks.write(&2).now_or_never().is_none());
    }

    #[test]
    fn table_empties_even_after_a_cancelled_wait() {
        let locks = Locks::<u8>::default();
        let holder = locks.write_all(vec![2, 1, 2]).now_or_never().unwrap();
        let mut waiter = Box::pin(locks.write(&1));
        assert!((&mut waiter).now_or_never().is_none());
        drop(holder);
        assert_eq!(locks.0.lock().len(), 1);
        drop(waiter);
        assert!(locks.0.lock().is_empty());
    }
}
