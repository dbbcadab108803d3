//! The places of mounts among the programs that wait for a lock.
//!
//! The kernel orders those, so a mount's request sleeps there too, in a thread, from the moment that
//! it arrives. It never has one kind of lock while it waits for the other, or it could deadlock with
//! a program that takes both.

use std::collections::BTreeMap;
use std::fs::File;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use larder_fcntl::Sleeper;
use larder_leases::LockMode;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::lockable::Lockable;
use super::locks::Key;
use crate::store::{LockKind, LockWish};

/// Each has a thread. A request beyond them gets the lock once it finds it free.
const PLACES_MAX: usize = 512;
/// Keeps a thread from spinning on a read lock, on which a descriptor that cannot write never sleeps.
const PAUSE: Duration = Duration::from_millis(20);

#[derive(Default)]
pub(super) struct Queue {
    /// By id, which is the order of arrival.
    places: BTreeMap<u64, Place>,
    /// Held while the server ends its two locks on an inode.
    releasing: Arc<Mutex<()>>,
}

struct Place {
    key: Key,
    wish: LockWish,
    kind: LockKind,
    is_for_writing: bool,
    turn: Turn,
    _sleeper: Sleeper,
}

/// Where a thread leaves the inode that it has locked.
#[derive(Clone)]
struct Turn {
    locked: Arc<Mutex<Option<Lockable>>>,
    reached: Arc<Notify>,
}

/// A place whose turn has come.
pub(super) struct Reached {
    pub id: u64,
    pub key: Key,
    pub wish: LockWish,
    pub inode: Lockable,
}

impl Queue {
    /// Waits for `file` in the queue of this `kind`. `None` if there is no room.
    pub(super) fn join(
        &mut self,
        id: u64,
        (key, file): (Key, &File),
        (wish, kind): (LockWish, LockKind),
        reached: Arc<Notify>,
    ) -> Option<()> {
        if self.places.len() == PLACES_MAX {
            return None;
        }
        let inode = Lockable::open(file, wish.mode).ok()?;
        let (is_for_writing, turn) =
            (inode.is_for_writing, Turn { locked: Arc::default(), reached });
        let (own_turn, releasing) = (turn.clone(), self.releasing.clone());
        let sleeper = Sleeper::spawn(move |is_withdrawn| {
            if wait(&inode, (wish.mode, kind), &releasing, is_withdrawn) {
                *own_turn.locked.lock() = Some(inode);
                own_turn.reached.notify_one();
            }
        });
        self.places
            .insert(id, Place { key, wish, kind, is_for_writing, turn, _sleeper: sleeper.ok()? });
        Some(())
    }

    /// The kernel ends one kind of lock before the other. A place that woke in between would find the
    /// other in its way, and lose its turn.
    pub(super) fn release(&self, inode: Option<Lockable>) {
        let _releasing = self.releasing.lock();
        drop(inode);
    }

    pub(super) fn leave(&mut self, id: u64) {
        self.places.remove(&id);
    }

    pub(super) fn take_reached(&mut self) -> Vec<Reached> {
        let reached = self.places.extract_if(.., |_, place| place.turn.locked.lock().is_some());
        let take = |(id, Place { key, wish, turn, .. })| {
            Some(Reached { id, key, wish, inode: turn.locked.lock().take()? })
        };
        reached.filter_map(take).collect()
    }

    /// A publish has made `file` the inode of `key`.
    pub(super) fn follow(&mut self, key: &Key, file: &File) {
        let places: Vec<_> = self.places.extract_if(.., |_, place| place.key == *key).collect();
        for (id, Place { key, wish, kind, turn, .. }) in places {
            self.join(id, (key, file), (wish, kind), turn.reached);
        }
    }

    /// Whether a request that needs no more than `mode` is still waiting for its turn.
    pub(super) fn has_sleeper(&self, key: &Key, mode: LockMode) -> bool {
        self.places.values().any(|place| place.key == *key && place.wish.mode <= mode)
    }

    /// How many places have the file open for writing.
    pub(super) fn writers(&self, key: &Key) -> usize {
        self.places.values().filter(|place| place.key == *key && place.is_for_writing).count()
    }
}

/// True once `inode` has both kinds of lock.
fn wait(
    inode: &Lockable,
    (mode, mut kind): (LockMode, LockKind),
    releasing: &Mutex<()>,
    is_withdrawn: &dyn Fn() -> bool,
) -> bool {
    let mut has_failed = false;
    while !is_withdrawn() {
        if !inode.wait_for(kind, mode) {
            continue;
        }
        drop(releasing.lock());
        if inode.try_lock(mode) {
            return true;
        }
        inode.end_flock();
        inode.end_fcntl_lock();
        kind = kind.other();
        if std::mem::replace(&mut has_failed, true) {
            thread::park_timeout(PAUSE);
        }
    }
    false
}
