//! The locks that the server holds on its own files for mounts.
//!
//! A lock is on a file, and so on each inode that a publish gives it. A program that was waiting
//! for it during a publish gets its lock on the *former* inode. So a file's former inodes are
//! kept while others have them open, and a mount's lock must have those too.
//!
//! A former inode keeps its `fcntl` lock after the mount's has ended. With that lock, SQLite would
//! read the outdated pages, and write a journal that is later applied to the new ones. Only a
//! program that sleeps in its request gets the lock, since it would never open the file again.

use std::collections::BTreeMap;
use std::fs::File;
use std::sync::Arc;
use std::time::{Duration, Instant};

use larder_leases::LockMode;
use larder_proto::{FileId, RemotePath, Result};
use parking_lot::Mutex;

use super::is_open_elsewhere;
use super::lockable::Lockable;
use super::waiters::{self, LockedFile};
use crate::store::LockWish;
use crate::store::directory::root::Node;

/// Each is a descriptor, and keeps a replaced file's space on the disk.
const FORMERS_PER_FILE_MAX: usize = 16;
const FILES_WITH_FORMERS_MAX: usize = 256;
/// A look at the waiters holds up the machine's locks. Most waiters are there when a lock ends, so
/// the looks grow rarer from then on.
const LOOKS_APART_MIN: Duration = Duration::from_millis(100);
const LOOKS_APART_MAX: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct FileLocks {
    table: Mutex<Table>,
    /// An attempt locks the file in order to test it, which another would take for a program's lock.
    pub(super) attempts: Mutex<()>,
}

#[derive(Default)]
struct Table {
    last_id: u64,
    held: BTreeMap<Key, Held>,
    /// Of the files that are not held.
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

struct Former {
    inode: Lockable,
    /// It may be a file of the export under another name, and must then not stay locked for good.
    may_have_name: bool,
}

struct Held {
    /// By the id of their guards. The inodes are locked in the strongest of their modes.
    users: BTreeMap<u64, LockWish>,
    current: Option<Lockable>,
    formers: Vec<Former>,
}

/// Dropping it releases the lock.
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
        if has_formers && self.let_waiters_in().contains(&key) {
            return Ok(None);
        }
        let table = &mut *self.table.lock();
        table.last_id += 1;
        let id = table.last_id;
        let guard = || Guard { locks: self.clone(), id };
        if let Some(held) = table.held.get_mut(&key) {
            return Ok(held.admit(id, wish).then(guard));
        }
        let current = file.map(|file| Lockable::open(file, wish.mode)).transpose()?;
        let formers = table.formers.get(&key).into_iter().flatten().map(|former| &former.inode);
        if !formers.clone().chain(&current).all(|inode| inode.try_lock(wish.mode)) {
            formers.for_each(Lockable::end_flock);
            return Ok(None);
        }
        let formers = table.formers.remove(&key).unwrap_or_default();
        table.held.insert(key, Held { users: [(id, wish)].into(), current, formers });
        Ok(Some(guard()))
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

    pub(super) fn mode_of(&self, key: &Key) -> Option<LockMode> {
        self.table.lock().held.get(key)?.mode()
    }

    /// The mode of a program's `fcntl` lock that is in the way of one with this `mode`. A `flock`
    /// cannot be seen without taking it.
    pub(crate) fn programs_lock(&self, node: &Node, mode: LockMode) -> Result<Option<LockMode>> {
        node.kind().expect_file()?;
        let (key, probe) = (Key::File(node.file_id()), node.open()?);
        // Under the table's lock, or one that the server is just taking would pass for a program's.
        let table = self.table.lock();
        Ok(match table.held.get(&key).and_then(|held| held.current.as_ref()) {
            Some(own) => own.record_lock_against(mode),
            None => Lockable::open(&probe, LockMode::Shared)?.record_lock_against(mode),
        })
    }

    /// If the server has locked this very inode: whether it has it open for writing.
    pub(super) fn holds_for_writing(&self, node: &Node) -> Option<bool> {
        self.with_current(node, |own| own.is_for_writing)
    }

    /// Whether a program that has the file open for writing is waiting for the server's lock.
    pub(super) fn is_awaited_by_a_writer(&self, node: &Node) -> bool {
        let file = self.with_current(node, |own| LockedFile::of(&own.file));
        let Some(file) = file.flatten() else { return false };
        waiters::all().iter().any(|waiter| waiter.is_writer && waiter.file == file)
    }

    /// A publish has made the inode of `successor` the file `id`. With that, `nameless` has lost
    /// its only name.
    pub(super) fn pass_on(
        &self,
        (key, id): (Key, FileId),
        successor: Option<Lockable>,
        nameless: Option<&Node>,
    ) {
        let mut table = self.table.lock();
        let Some(mut held) = table.held.remove(&key) else { return };
        drop_unused(&mut held.formers);
        if held.formers.len() == FORMERS_PER_FILE_MAX {
            held.formers.remove(0);
        }
        if let Some(inode) = std::mem::replace(&mut held.current, successor) {
            let may_have_name = !nameless.is_some_and(|node| inode.is_of(node));
            held.formers.push(Former { inode, may_have_name });
        }
        table.held.insert(Key::File(id), held);
    }

    /// The file is gone, so nobody will ask for its lock again.
    pub(crate) fn forget(&self, file: FileId) {
        self.table.lock().formers.remove(&Key::File(file));
    }

    fn with_current<T>(&self, node: &Node, look: impl FnOnce(&Lockable) -> T) -> Option<T> {
        let (key, table) = (Key::File(node.file_id()), self.table.lock());
        table.held.get(&key)?.current.as_ref().filter(|own| own.is_of(node)).map(look)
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
        let waiters = waiters::all();
        if waiters.is_empty() {
            return Vec::new();
        }
        let is_awaited = |file| waiters.iter().any(|waiter| waiter.file == file);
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

impl Held {
    fn mode(&self) -> Option<LockMode> {
        self.users.values().map(|user| user.mode).max()
    }

    /// False if another user's lock or a program's is in the way.
    fn admit(&mut self, id: u64, wish: LockWish) -> bool {
        let excludes = |user: &LockWish| {
            user.holder != wish.holder && user.mode.max(wish.mode) == LockMode::Exclusive
        };
        if self.users.values().any(excludes) {
            return false;
        }
        if Some(wish.mode) > self.mode() {
            let is_alone = self.formers.iter().all(|former| former.inode.try_lock(wish.mode));
            if !is_alone || !self.current.as_mut().is_none_or(Lockable::upgrade) {
                self.share_formers();
                return false;
            }
        }
        self.users.insert(id, wish);
        true
    }

    /// Returns whether any user is left.
    fn dismiss(&mut self, id: u64) -> bool {
        let before = self.mode();
        self.users.remove(&id);
        if (before, self.mode()) == (Some(LockMode::Exclusive), Some(LockMode::Shared)) {
            self.share_formers();
            if let Some(current) = &mut self.current {
                current.downgrade();
            }
        }
        !self.users.is_empty()
    }

    fn share_formers(&self) {
        for former in &self.formers {
            former.inode.try_lock(LockMode::Shared);
        }
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        let mut table = self.locks.table.lock();
        let is_last =
            |_: &Key, held: &mut Held| held.users.contains_key(&self.id) && !held.dismiss(self.id);
        let Some((key, mut held)) = table.held.extract_if(.., is_last).next() else { return };
        drop_unused(&mut held.formers);
        for Former { inode, may_have_name } in &held.formers {
            inode.end_flock();
            // Without a lease, the server will never learn that the last program has closed it.
            if *may_have_name && is_open_elsewhere(&inode.file).is_none() {
                inode.end_fcntl_lock();
            }
        }
        if !held.formers.is_empty() {
            table.looks_apart = Duration::ZERO;
            if table.formers.len() == FILES_WITH_FORMERS_MAX {
                table.formers.pop_first();
            }
            table.formers.insert(key, held.formers);
        }
    }
}

fn drop_unused(formers: &mut Vec<Former>) {
    formers.retain(|former| is_open_elsewhere(&former.inode.file) != Some(false));
}
