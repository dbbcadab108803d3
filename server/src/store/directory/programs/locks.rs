//! The locks that the server holds on its own files for mounts.
//!
//! A lock is on a path, and so on each inode that a publish puts there. A program that was waiting
//! for it during a publish gets its lock on the *former* inode. So a path's former inodes are
//! kept while others have them open, and a mount's lock must have those too.
//!
//! A former inode keeps its `fcntl` lock after the mount's has ended. With that lock, SQLite would
//! read the outdated pages, and write a journal that is later applied to the new ones. Only a
//! program that sleeps in its request gets the lock, since it would never open the file again.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use larder_leases::within;
use larder_proto::{Kind, RemotePath};
use parking_lot::Mutex;

use super::is_open_elsewhere;
use super::lockable::Lockable;
use super::waiters::{self, LockedFile};
use crate::store::directory::root::{Node, Root};

/// Each is a descriptor, and keeps a replaced file's space on the disk.
const FORMERS_PER_PATH_MAX: usize = 16;
const PATHS_WITH_FORMERS_MAX: usize = 256;
/// A look at the waiters holds up the machine's locks. Most waiters are there when a lock ends, so
/// the looks grow rarer from then on.
const LOOKS_APART_MIN: Duration = Duration::from_millis(100);
const LOOKS_APART_MAX: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct FileLocks(Mutex<Table>);

#[derive(Default)]
struct Table {
    last_id: u64,
    held: BTreeMap<RemotePath, Held>,
    /// Of the paths that are not held.
    formers: BTreeMap<RemotePath, Vec<Former>>,
    last_look: Option<Instant>,
    looks_apart: Duration,
}

struct Former {
    inode: Lockable,
    /// It may be a file of the export under another name, and must then not stay locked for good.
    may_have_name: bool,
}

struct Held {
    id: u64,
    /// `None` while the path has no file that the server can open.
    current: Option<Lockable>,
    formers: Vec<Former>,
}

/// Dropping it releases the lock.
pub(crate) struct Guard {
    locks: Arc<FileLocks>,
    id: u64,
}

impl FileLocks {
    /// Locks `current`, the file at `path` if there is one. One that comes later is locked as it
    /// is published. `None` if a program has a lock.
    pub(super) fn try_lock(
        self: &Arc<Self>,
        path: &RemotePath,
        current: Option<Lockable>,
    ) -> Option<Guard> {
        // Otherwise a mount that locks again and again would never let them in.
        let has_formers = self.0.lock().formers.contains_key(path);
        if has_formers && self.let_waiters_in().contains(path) {
            return None;
        }
        let mut table = self.0.lock();
        let formers = table.formers.get(path).into_iter().flatten().map(|former| &former.inode);
        if table.held.contains_key(path) || !formers.clone().chain(&current).all(Lockable::try_lock)
        {
            formers.for_each(Lockable::end_flock);
            return None;
        }
        table.last_id += 1;
        let (id, formers) = (table.last_id, table.formers.remove(path).unwrap_or_default());
        table.held.insert(path.clone(), Held { id, current, formers });
        Some(Guard { locks: self.clone(), id })
    }

    pub(super) fn is_held(&self, path: &RemotePath) -> bool {
        self.0.lock().held.contains_key(path)
    }

    /// Whether a program has an `fcntl` lock there. A `flock` cannot be seen without taking it.
    pub(crate) fn is_locked_by_a_program(&self, root: &Root, path: &RemotePath) -> bool {
        let Ok(node) = root.node(path) else { return false };
        node.kind() == Kind::File
            && !self.is_held(path)
            && node.open().is_ok_and(|file| larder_fcntl::is_locked(&file).unwrap_or(false))
    }

    /// If the server has locked this very inode: whether it has it open for writing.
    pub(super) fn holds_for_writing(&self, path: &RemotePath, node: &Node) -> Option<bool> {
        let table = self.0.lock();
        let current = table.held.get(path)?.current.as_ref();
        current.filter(|it| it.is_of(node)).map(|it| it.is_for_writing)
    }

    /// Whether a program that has the file open for writing is waiting for the server's lock.
    pub(super) fn is_awaited_by_a_writer(&self, path: &RemotePath) -> bool {
        let of_current = |held: &Held| LockedFile::of(&held.current.as_ref()?.file);
        let Some(file) = self.0.lock().held.get(path).and_then(of_current) else { return false };
        waiters::all().iter().any(|waiter| waiter.is_writer && waiter.file == file)
    }

    /// A publish has put the inode of `successor` at `path`. With that, `nameless` has lost its only name.
    pub(super) fn pass_on(
        &self,
        path: &RemotePath,
        successor: Option<Lockable>,
        nameless: Option<&Node>,
    ) {
        let mut table = self.0.lock();
        let Some(held) = table.held.get_mut(path) else { return };
        drop_unused(&mut held.formers);
        if held.formers.len() == FORMERS_PER_PATH_MAX {
            held.formers.remove(0);
        }
        if let Some(inode) = std::mem::replace(&mut held.current, successor) {
            let may_have_name = !nameless.is_some_and(|node| inode.is_of(node));
            held.formers.push(Former { inode, may_have_name });
        }
    }

    /// Locks follow a rename. Those on the file that it has replaced end.
    pub(crate) fn rename(&self, from: &RemotePath, to: &RemotePath) {
        let mut table = self.0.lock();
        move_within(&mut table.held, from, to);
        move_within(&mut table.formers, from, to);
    }

    /// The file is gone, and another of its name is no successor.
    pub(crate) fn forget(&self, path: &RemotePath) {
        self.0.lock().formers.remove(path);
    }

    /// Lets go of the former inodes that nobody uses any more, and unlocks those that are awaited.
    pub(crate) fn tidy(&self) {
        let mut table = self.0.lock();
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

    /// Unlocks the former inodes on which a program sleeps, and returns their paths.
    fn let_waiters_in(&self) -> Vec<RemotePath> {
        let waiters = waiters::all();
        if waiters.is_empty() {
            return Vec::new();
        }
        let is_awaited = |file| waiters.iter().any(|waiter| waiter.file == file);
        let mut paths = Vec::new();
        for (path, formers) in &self.0.lock().formers {
            for Former { inode, .. } in formers {
                if LockedFile::of(&inode.file).is_some_and(is_awaited) {
                    inode.end_fcntl_lock();
                    paths.push(path.clone());
                }
            }
        }
        paths
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        let mut table = self.locks.0.lock();
        let Some((path, mut held)) = table.held.extract_if(.., |_, it| it.id == self.id).next()
        else {
            return;
        };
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
            if table.formers.len() == PATHS_WITH_FORMERS_MAX {
                table.formers.pop_first();
            }
            table.formers.insert(path, held.formers);
        }
    }
}

fn drop_unused(formers: &mut Vec<Former>) {
    formers.retain(|former| is_open_elsewhere(&former.inode.file) != Some(false));
}

fn move_within<T>(table: &mut BTreeMap<RemotePath, T>, from: &RemotePath, to: &RemotePath) {
    if from == to {
        return;
    }
    table.remove(to);
    let moving: Vec<_> = within(table, from).map(|(path, _)| path.clone()).collect();
    for path in moving {
        if let (Some(Ok(moved)), Some(value)) = (path.moved(from, to), table.remove(&path)) {
            table.insert(moved, value);
        }
    }
}
