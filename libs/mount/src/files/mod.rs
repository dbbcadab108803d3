//! Open files. All descriptors on a node share one [`OpenFile`], and so one session.

mod close;
mod ending;
mod io;
mod open;
mod seized;
mod unsent;

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Instant;

use larder_lru::Lru;
use larder_proto::{Errno, Result};
use larder_proxy::Session;
use parking_lot::Mutex;

pub(crate) use self::io::Origin;
pub(crate) use self::open::Flags;
use self::unsent::Unsent;
use crate::Fs;
use crate::locks::FileLocks;
use crate::tree::NodeId;

#[derive(Default)]
pub(crate) struct Files {
    last_handle: AtomicU64,
    handles: Mutex<HashMap<u64, Arc<Handle>>>,
    /// The nodes that have an [`OpenFile`]; two for a moment, if one is just being dropped.
    in_use: Mutex<BTreeMap<NodeId, usize>>,
    unsent: Unsent,
    /// By thread: when its last open was answered with ESTALE.
    sent_back: Mutex<Lru<u32, Instant>>,
}

/// Exists while the node has handles, unpublished changes, or a call working on it.
pub(crate) struct OpenFile {
    fs: Weak<Fs>,
    pub node: NodeId,
    /// Held for the whole of any call that reads or changes the session.
    pub state: Arc<tokio::sync::Mutex<State>>,
    pub locks: FileLocks,
    /// Changes only under `state`, but can be read by a call that must not wait for that.
    is_written: AtomicBool,
    /// Nothing has changed the content since a close, fsync or unlock, so it is not half a write.
    is_as_closed: AtomicBool,
}

#[derive(Default)]
pub(crate) struct State {
    pub session: Option<Session>,
    /// `O_TRUNC` found it empty. `: > stamp` then wants a new mtime, but `flock 9 9>lock` must not
    /// outdate the file for other mounts, nor wait for them at its close.
    wants_stamp: bool,
    /// A FLUSH could not publish it, and the journal has not been tried since.
    has_failed_close: bool,
    /// Its lock has gone, or its writers have and the journal could not take it. It is an unsent
    /// write from then on, whichever call comes to publish it.
    pub is_left_behind: bool,
}

/// One open(2), however many descriptors it has become.
pub(crate) struct Handle {
    pub id: u64,
    pub file: Arc<OpenFile>,
    pub flags: Flags,
    opener: u32,
    /// Its program takes locks, and so expects the content to change when it takes one.
    pub uses_locks: AtomicBool,
    /// It has changes for which no FLUSH need come: a mapping's, or those that a FLUSH left because
    /// it could not tell whether it was the last.
    closes_at_release: AtomicBool,
}

impl Fs {
    pub(crate) fn handle(&self, id: u64) -> Result<Arc<Handle>> {
        self.check_running()?;
        self.files.handles.lock().get(&id).cloned().ok_or_else(|| Errno::EBADF.into())
    }

    pub(crate) fn handles_on(&self, node: NodeId) -> Vec<Arc<Handle>> {
        self.files
            .handles
            .lock()
            .values()
            .filter(|handle| handle.file.node == node)
            .cloned()
            .collect()
    }

    fn add_handle(&self, file: Arc<OpenFile>, flags: Flags, opener: u32) -> u64 {
        let id = self.files.last_handle.fetch_add(1, Ordering::Relaxed) + 1;
        let (uses_locks, closes_at_release) = Default::default();
        let handle = Handle { id, file, flags, opener, uses_locks, closes_at_release };
        self.files.handles.lock().insert(id, Arc::new(handle));
        id
    }

    fn file(self: &Arc<Self>, id: NodeId) -> Result<Arc<OpenFile>> {
        let mut tree = self.tree.lock();
        let node = tree.node(id)?;
        if let Some(file) = node.file.upgrade() {
            return Ok(file);
        }
        let file = Arc::new(OpenFile {
            fs: Arc::downgrade(self),
            node: id,
            state: Arc::default(),
            locks: FileLocks::default(),
            is_written: false.into(),
            is_as_closed: false.into(),
        });
        node.file = Arc::downgrade(&file);
        tree.keep(id);
        *self.files.in_use.lock().entry(id).or_default() += 1;
        Ok(file)
    }

    /// The open file of another node, which the name of `file` now leads to.
    pub(crate) fn rival_of(&self, file: &OpenFile) -> Option<Arc<OpenFile>> {
        self.tree.lock().rival_of(file.node)?.file.upgrade()
    }

    /// Makes the node show the session's changes, or that it has none any more.
    pub(crate) fn reflect(&self, id: NodeId, session: &Session) {
        let mut tree = self.tree.lock();
        let now = tree.tick();
        if let Ok(node) = tree.node(id) {
            (node.attributes, node.is_ahead) = (session.attributes(), session.is_changed());
            (node.as_of, node.fingerprint) = (now, session.fingerprint());
        }
    }
}

impl OpenFile {
    /// Whether data was written since the last publish. Creating and `O_TRUNC` alone do not count.
    pub(crate) fn is_written(&self) -> bool {
        self.is_written.load(Ordering::Relaxed)
    }

    fn set_written(&self, is_written: bool) {
        self.is_written.store(is_written, Ordering::Relaxed);
    }

    pub(crate) fn is_as_closed(&self) -> bool {
        self.is_as_closed.load(Ordering::Relaxed)
    }

    pub(crate) fn set_as_closed(&self, is_as_closed: bool) {
        self.is_as_closed.store(is_as_closed, Ordering::Relaxed);
    }
}

impl Handle {
    fn closes_at_release(&self) -> bool {
        self.closes_at_release.load(Ordering::Relaxed)
    }

    fn set_closes_at_release(&self, closes: bool) {
        self.closes_at_release.store(closes, Ordering::Relaxed);
    }
}

impl State {
    pub(crate) fn session(&mut self) -> Result<&mut Session> {
        self.session.as_mut().ok_or_else(|| Errno::EBADF.into())
    }

    /// Whether there is anything to publish.
    pub(crate) fn has_changes(&self) -> bool {
        self.session.as_ref().is_some_and(|session| session.is_changed() && !session.is_orphan())
    }

    /// Whether the file was created here and never published.
    pub(crate) fn is_only_here(&self) -> bool {
        self.session.as_ref().is_some_and(|session| session.attributes().version.is_empty())
    }

    pub(crate) fn give_up_ownership(&mut self) {
        if let Some(session) = &mut self.session {
            session.replace_ownership(None);
        }
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        if let Some(fs) = self.fs.upgrade() {
            fs.tree.lock().forget(self.node, 1);
            let mut in_use = fs.files.in_use.lock();
            if let Some(count @ 2..) = in_use.remove(&self.node) {
                in_use.insert(self.node, count - 1);
            }
        }
    }
}
