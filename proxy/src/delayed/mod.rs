//! Delayed writes: files that are closed here and not yet on the server.
//!
//! An unsent write is a whole version in the cache, held, with an entry in the journal. It is made
//! only under ownership, and while that lasts it is the file's current version. Once ownership is
//! in doubt it must be sent before the file is read again, and the server then decides whether it
//! is published or kept as a conflict.

mod adoption;
mod commit;
mod destination;
mod discard;
mod journal;
mod losses;
mod owned;
mod recovery;
mod sync;
mod write_back;

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use larder_leases::{Token, within};
use larder_locks::Locks;
use larder_proto::{Entry, Errno, RemotePath, Result};
use parking_lot::Mutex;
use tokio::sync::{Notify, RwLock, Semaphore};
use tokio_util::sync::DropGuard;

pub(crate) use self::adoption::Strays;
#[cfg(any(test, feature = "fuzzing"))]
pub use self::journal::check_note;
use self::journal::{Journaled, Note};
pub(crate) use self::recovery::recover;
pub(crate) use self::sync::{HOW_TO_ACKNOWLEDGE, Scope, Synced};
pub(crate) use self::write_back::{is_held_up, is_no_room};
use crate::Home;
use crate::snapshot::Snapshot;

const CONCURRENT_WRITE_BACKS: usize = 64;

pub(crate) struct Delayed {
    pub directories: owned::OwnedDirectories,
    table: Mutex<Table>,
    /// By path, held during a write-back. A commit takes it first.
    sending: Locks<RemotePath>,
    /// By path, held during a commit. Never held while waiting for the server.
    committing: Locks<RemotePath>,
    /// Shared by all commits from their last check until they are in the table.
    entering: RwLock<()>,
    slots: Semaphore,
    hurry: Notify,
    /// The export that takes every write, while a sync redirects them.
    redirect: Mutex<Weak<u64>>,
}

#[derive(Default)]
struct Table {
    unsent: BTreeMap<RemotePath, Unsent>,
    bytes: u64,
}

struct Unsent {
    note: Note,
    snapshot: Arc<Snapshot>,
    journaled: Journaled,
    /// The ownership under which it was closed.
    token: Token,
    /// A write-back has begun, so the server may have it already and `note.seen` may be outdated.
    was_tried: bool,
    /// Stops the task that would send it.
    timer: Option<DropGuard>,
}

impl Default for Delayed {
    fn default() -> Self {
        let (directories, table, sending, committing, entering, hurry, redirect) =
            Default::default();
        Self {
            directories,
            table,
            sending,
            committing,
            entering,
            slots: Semaphore::new(CONCURRENT_WRITE_BACKS),
            hurry,
            redirect,
        }
    }
}

impl Delayed {
    /// Files and bytes.
    pub(crate) fn unsent(&self) -> (u64, u64) {
        let ((steps, bytes), table) = (self.directories.unsent(), self.table.lock());
        (steps + table.unsent.len() as u64, bytes + table.bytes)
    }

    /// Waits for a commit of `path` that has already passed its check of ownership.
    pub(crate) async fn finish_commit(&self, path: &RemotePath) {
        drop(self.committing.write(path).await);
    }

    /// As [`Self::finish_commit`], for every path.
    async fn finish_commits(&self) {
        drop(self.entering.write().await);
    }

    /// Starts sending everything now.
    pub(crate) fn hurry(&self) {
        self.hurry.notify_waiters();
    }

    /// The unsent version of `path`, and the ownership under which it was closed.
    pub(crate) fn peek(&self, path: &RemotePath) -> Option<(Arc<Snapshot>, Token)> {
        self.table.lock().unsent.get(path).map(|unsent| (unsent.snapshot.clone(), unsent.token))
    }

    /// Whether `path` has an unsent write that replaces no file, or is in a directory made here.
    pub(crate) fn creates(&self, path: &RemotePath) -> bool {
        let is_new = self.table.lock().unsent.get(path).is_some_and(|it| it.note.seen.is_empty());
        is_new || self.directories.around(path).is_some_and(|it| it.last_step_at(path).is_some())
    }

    fn paths_in(&self, directory: &RemotePath) -> Vec<RemotePath> {
        let mut paths = self.paths_within(directory);
        paths.retain(|path| path.parent().as_ref() == Some(directory));
        paths
    }

    fn paths_within(&self, top: &RemotePath) -> Vec<RemotePath> {
        within(&self.table.lock().unsent, top).map(|(path, _)| path.clone()).collect()
    }
}

impl Table {
    fn insert(&mut self, unsent: Unsent) {
        self.bytes += unsent.note.attributes.size;
        self.unsent.insert(unsent.note.path.clone(), unsent);
    }

    fn remove(&mut self, path: &RemotePath) -> Option<Unsent> {
        self.unsent.remove(path).inspect(|unsent| self.bytes -= unsent.note.attributes.size)
    }
}

impl Home {
    /// The unsent version of `path`, if that is its current one.
    pub(crate) async fn unsent_at(
        self: &Arc<Self>,
        path: &RemotePath,
    ) -> Result<Option<Arc<Snapshot>>> {
        match self.delayed.peek(path) {
            None => Ok(None),
            Some((snapshot, token))
                if self.lease.still_delays(path, token) && self.is_for_this_export(path) =>
            {
                Ok(Some(snapshot))
            }
            Some((snapshot, _)) => match self.write_back(path).await {
                Ok(()) => Ok(None),
                // It is still the last close.
                Err(error) if is_held_up(&error) => Ok(Some(snapshot)),
                // It waits for its own export, and is no part of this one.
                Err(error) if error.is(Errno::EXDEV) => Ok(None),
                Err(error) => Err(error),
            },
        }
    }

    fn is_for_this_export(&self, path: &RemotePath) -> bool {
        let export_id = self.link.export_id();
        let table = self.delayed.table.lock();
        table.unsent.get(path).is_none_or(|unsent| self.may_send(&unsent.note, export_id))
    }

    pub(crate) async fn unsent_in(self: &Arc<Self>, directory: &RemotePath) -> Result<Vec<Entry>> {
        let mut entries = self.owned_in(directory).await?;
        for path in self.delayed.paths_in(directory) {
            if let (Some(snapshot), Some((_, name))) = (self.unsent_at(&path).await?, path.split())
            {
                entries.push(Entry { name, attributes: snapshot.attributes.clone() });
            }
        }
        Ok(entries)
    }
}
