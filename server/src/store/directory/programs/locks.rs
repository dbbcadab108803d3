//! The locks that the server holds on its own files for mounts.
//!
//! A lock is on a file, and so on each inode that a publish gives it. A program that was waiting
//! for it during a publish gets its lock on the *former* inode. So a file's former inodes are
//! kept while others have them open, and a mount's lock must have those too.
//!
//! A former inode keeps its `fcntl` lock after the mount's has ended. With that lock, SQLite would
//! read the outdated pages, and write a journal that is later applied to the new ones. Only a
//! program that sleeps in its request gets the lock, since it would never open the file again.
//!
//! A mount's turn in the [queue](super::queue) may come before the arbiter has granted its lock. The
//! file is then *reserved*: locked against programs, for whichever mount the arbiter lets in. A reservation
//! ends if that mount has to wait again.

use std::collections::BTreeMap;
use std::fs::File;
use std::sync::Arc;
use std::time::{Duration, Instant};

use larder_leases::LockMode;
use larder_lru::Lru;
use larder_proto::{FileId, RemotePath, Result};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

use super::held::{Former, Held, User, drop_unused};
use super::is_open_elsewhere;
use super::kernel_table::{self, LockedFile, Waiters};
use super::lockable::Lockable;
use super::queue::{Queue, Reached};
use crate::store::directory::root::Node;
use crate::store::{LockKind, LockPlace, LockWish};

/// Each is a descriptor, and keeps a replaced file's space on the disk.
const FORMERS_PER_FILE_MAX: usize = 16;
const FILES_WITH_FORMERS_MAX: usize = 256;
const CONTESTED_MAX: u64 = 4096;
/// A look at the waiters holds up the machine's locks. Most waiters are there when a lock ends, so
/// the looks grow rarer from then on.
const LOOKS_APART_MIN: Duration = Duration::from_millis(100);
const LOOKS_APART_MAX: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct FileLocks {
    table: Mutex<Table>,
    contested: Mutex<Lru<FileId, ()>>,
    /// An attempt locks the file in order to test it, which another would take for a program's lock.
    pub(super) attempts: Mutex<()>,
}

#[derive(Default)]
struct Table {
    last_id: u64,
    held: BTreeMap<Key, Held>,
    queue: Queue,
    /// Of the files that are not held, or only reserved.
    formers: BTreeMap<Key, Vec<Former>>,
    last_look: Option<Instant>,
    looks_apart: Duration,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Key {
    File(FileId),
    /// It has no file that the server can open. One that is published there is locked then.
    Name(RemotePath),
}

/// Dropping it releases the lock, or gives up the place in its queue.
pub(crate) struct Guard {
    locks: Arc<FileLocks>,
    id: u64,
}

impl FileLocks {
    /// `file` is the one that `key` names, if there is one. `None` if a program's lock is in the way.
    pub(super) fn try_lock(
        self: &Arc<Self>,
        key: Key,
        file: Option<&File>,
        wish: LockWish,
    ) -> Result<Option<Guard>> {
        // Otherwise a mount that locks again and again would never let them in.
        let has_formers = self.table.lock().formers.contains_key(&key);
        let is_former_awaited = has_formers && self.let_waiters_in().contains(&key);
        let table = &mut *self.table();
        if is_former_awaited {
            table.end_reservations(&key);
            return Ok(None);
        }
        if table.is_awaited(&key, wish.mode) {
            return Ok(None);
        }
        let (id, user) = (table.next_id(), User { wish, is_reservation: false });
        let current = file.filter(|_| !table.held.contains_key(&key));
        let current = current.map(|file| Lockable::open(file, wish.mode)).transpose()?;
        let formers = table.formers.get(&key).into_iter().flatten().map(|former| &former.inode);
        if !formers.clone().chain(&current).all(|inode| inode.try_lock(wish.mode))
            || table.held.get_mut(&key).is_some_and(|held| !held.admit(id, user))
        {
            formers.for_each(Lockable::end_flock);
            table.end_reservations(&key);
            return Ok(None);
        }
        let formers = table.formers.remove(&key).unwrap_or_default();
        table
            .held
            .entry(key)
            .or_insert_with(|| Held::new(id, user, current))
            .formers
            .extend(formers);
        Ok(Some(Guard { locks: self.clone(), id }))
    }

    /// Waits for `file`, which `key` names, among the programs. `None` if there is no room.
    pub(super) fn queue(
        self: &Arc<Self>,
        key: Key,
        file: &File,
        wish: LockWish,
        kind: LockKind,
    ) -> Option<LockPlace> {
        let (mut table, reached) = (self.table(), Arc::new(Notify::new()));
        let id = table.next_id();
        table.queue.join(id, (key, file), (wish, kind), reached.clone())?;
        Some(LockPlace { reached, guard: Box::new(Guard { locks: self.clone(), id }) })
    }

    /// What a lock on `file`, which is at `path`, goes by.
    pub(super) fn key(&self, path: &RemotePath, file: Option<&Node>) -> Key {
        let by_name = Key::Name(path.clone());
        match file {
            Some(file) if !self.table.lock().held.contains_key(&by_name) => {
                Key::File(file.file_id())
            }
            _ => by_name,
        }
    }

    /// Whether an attempt to lock the file would pass a waiter that the kernel has just woken.
    pub(super) fn is_awaited(&self, key: &Key, mode: LockMode) -> bool {
        self.table().is_awaited(key, mode)
    }

    pub(super) fn mode_of(&self, key: &Key) -> Option<LockMode> {
        self.table().held.get(key)?.mode()
    }

    /// The mode of a program's lock that is in the way of one with this `mode`.
    pub(crate) fn programs_lock(&self, node: &Node, mode: LockMode) -> Result<Option<LockMode>> {
        node.kind().expect_file()?;
        let (key, probe) = (Key::File(node.file_id()), node.open()?);
        let flock = self.programs_flock(node, &probe, mode)?;
        // Under the table's lock, or one that the server is just taking would pass for a program's.
        let table = self.table();
        Ok(flock.max(match table.held.get(&key).and_then(|held| held.current.as_ref()) {
            Some(own) => own.record_lock_against(mode),
            None => Lockable::open(&probe, LockMode::Shared)?.record_lock_against(mode),
        }))
    }

    /// An attempt that succeeds can fail a program's. So one is made only to confirm that a `flock`
    /// in the kernel's table is on this very file.
    fn programs_flock(&self, node: &Node, file: &File, mode: LockMode) -> Result<Option<LockMode>> {
        use LockMode::{Exclusive, Shared};
        let listed = kernel_table::flocks_on(node.stat.st_ino);
        for (held, refused) in [(Exclusive, Shared), (Shared, Exclusive)] {
            if mode >= refused && listed.contains(&held) {
                let _turn = self.attempts.lock();
                if Lockable::open(file, Shared)?.is_flock_refused(refused) {
                    return Ok(Some(held));
                }
            }
        }
        Ok(None)
    }

    /// Whether the server has the file open for writing, for a lock or for a place in its queue.
    pub(super) fn has_open_for_writing(&self, key: &Key) -> bool {
        let table = self.table();
        let current = table.held.get(key).and_then(|held| held.current.as_ref());
        current.is_some_and(|own| own.is_for_writing) || table.queue.writers(key) > 0
    }

    /// If the server has locked this very inode: whether it has it open for writing.
    pub(super) fn holds_for_writing(&self, node: &Node) -> Option<bool> {
        self.with_current(node, |own, queued_writers| own.is_for_writing || queued_writers > 0)
    }

    /// The programs that are waiting for the server's lock on this very inode.
    pub(super) fn waiters(&self, node: &Node) -> Waiters {
        let found =
            self.with_current(node, |own, writers| Some((LockedFile::of(&own.file)?, writers)));
        let waiters = found
            .flatten()
            .map(|(file, own)| kernel_table::waiters_on(&file, own))
            .unwrap_or_default();
        if waiters != Waiters::None {
            self.contested.lock().insert_within(node.file_id(), (), 1, CONTESTED_MAX);
        }
        waiters
    }

    /// Whether [`Self::waiters`] has ever found one.
    pub(super) fn is_contested(&self, node: &Node) -> bool {
        self.contested.lock().get(&node.file_id()).is_some()
    }

    /// A publish has made the inode of `new` the file `id`. With that, `nameless` has lost its only
    /// name. `successor` is that inode, if it was locked beforehand.
    pub(super) fn pass_on(
        &self,
        (key, id): (Key, FileId),
        (new, successor): (&File, Option<Lockable>),
        nameless: Option<&Node>,
    ) {
        let mut table = self.table();
        if let Some(mut held) = table.held.remove(&key) {
            drop_unused(&mut held.formers);
            if held.formers.len() >= FORMERS_PER_FILE_MAX {
                held.formers.remove(0);
            }
            // The file may have been reserved since the publish began.
            let successor = successor.or_else(|| Lockable::locked(new, held.mode()?));
            if let Some(inode) = std::mem::replace(&mut held.current, successor) {
                let may_have_name = !nameless.is_some_and(|node| inode.is_of(node));
                held.formers.push(Former { inode, may_have_name });
            }
            table.held.insert(Key::File(id), held);
        }
        table.queue.follow(&key, new);
    }

    /// The file is gone, so nobody will ask for its lock again.
    pub(crate) fn forget(&self, file: FileId) {
        self.table.lock().formers.remove(&Key::File(file));
    }

    /// `look` also gets the number of the file's places that have it open for writing.
    fn with_current<T>(&self, node: &Node, look: impl FnOnce(&Lockable, usize) -> T) -> Option<T> {
        let (key, table) = (Key::File(node.file_id()), self.table());
        let own = table.held.get(&key)?.current.as_ref().filter(|own| own.is_of(node))?;
        Some(look(own, table.queue.writers(&key)))
    }

    /// The table, with a reservation for each place whose turn has come.
    fn table(&self) -> MutexGuard<'_, Table> {
        let mut table = self.table.lock();
        for Reached { id, key, wish, inode } in table.queue.take_reached() {
            let user = User { wish, is_reservation: true };
            match table.held.get_mut(&key) {
                Some(held) => drop(held.admit(id, user)),
                None => drop(table.held.insert(key, Held::new(id, user, Some(inode)))),
            }
        }
        table
    }

    /// Lets go of the former inodes that nobody uses any more, and unlocks those that are awaited.
    pub(crate) fn tidy(&self) {
        let mut table = self.table.lock();
        table.formers.retain(|_, formers| {
            drop_unused(formers);
            !formers.is_empty()
        });
        let is_due = table.last_look.is_none_or(|at| at.elapsed() >= table.looks_apart);
        if is_due && !table.formers.is_empty() {
            table.last_look = Some(Instant::now());
            table.looks_apart = (2 * table.looks_apart).clamp(LOOKS_APART_MIN, LOOKS_APART_MAX);
            drop(table);
            self.let_waiters_in();
        }
    }

    /// Unlocks the former inodes on which a program sleeps, and returns their files.
    fn let_waiters_in(&self) -> Vec<Key> {
        let awaited = kernel_table::files_awaited_by_fcntl();
        if awaited.is_empty() {
            return Vec::new();
        }
        let is_awaited = |file| awaited.contains(&file);
        let mut keys = Vec::new();
        for (key, formers) in &self.table.lock().formers {
            for Former { inode, .. } in formers {
                if LockedFile::of(&inode.file).is_some_and(is_awaited) {
                    inode.end_fcntl_lock();
                    keys.push(key.clone());
                }
            }
        }
        keys
    }
}

impl Table {
    fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    fn is_awaited(&self, key: &Key, mode: LockMode) -> bool {
        !self.held.contains_key(key) && self.queue.has_sleeper(key, mode)
    }

    /// The program that is in a mount's way may be waiting for the reserved inode in turn.
    fn end_reservations(&mut self, key: &Key) {
        for id in self.held.get(key).map(Held::reservations).unwrap_or_default() {
            self.dismiss(id);
        }
    }

    fn dismiss(&mut self, id: u64) {
        let is_last = |_: &Key, held: &mut Held| held.has_user(id) && !held.dismiss(id);
        let Some((key, mut held)) = self.held.extract_if(.., is_last).next() else { return };
        drop_unused(&mut held.formers);
        for Former { inode, may_have_name } in &held.formers {
            inode.end_flock();
            // Without a lease, the server will never learn that the last program has closed it.
            if *may_have_name && is_open_elsewhere(&inode.file).is_none() {
                inode.end_fcntl_lock();
            }
        }
        self.queue.release(held.current);
        if !held.formers.is_empty() {
            self.looks_apart = Duration::ZERO;
            if self.formers.len() >= FILES_WITH_FORMERS_MAX {
                self.formers.pop_first();
            }
            let formers = self.formers.entry(key).or_default();
            formers.append(&mut held.formers);
            formers.drain(..formers.len().saturating_sub(FORMERS_PER_FILE_MAX));
        }
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        let mut table = self.locks.table();
        table.queue.leave(self.id);
        table.dismiss(self.id);
    }
}
