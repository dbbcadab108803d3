//! Open files. All descriptors on a file share one [`OpenFile`], and with it one private copy.
//!
//! A call takes its locks in this order: the path, the file's sessions, the inode table. It holds
//! none while the kernel drops the pages of an open node, since that needs reads and writes to go on.

mod appends;
mod catch_up;
mod closer;
mod copies;
mod file;
mod growth;
mod guard;
mod handle;
mod held;
mod io;
mod open;
mod ranges;

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use larder_leases::Token;
use larder_proto::{Errno, Result};
use larder_proxy::{FileLock, Proxy};
use parking_lot::Mutex;

pub(crate) use self::catch_up::{catch_up, create_on_server};
pub(crate) use self::closer::{Closed, Closer, has_waiting_writes, keep_until_sent};
pub(crate) use self::file::OpenFile;
use self::file::{Registry, User};
pub(crate) use self::growth::grow;
pub(crate) use self::handle::{Flags, Handle, HandleId};
pub(crate) use self::held::{Attempt, Held};
pub(crate) use self::io::{Origin, read, resize, write};
pub(crate) use self::open::{create, open};
pub(crate) use self::ranges::{allocate, copy, seek};
use crate::inodes::InodeId;
use crate::kernel::NodeId;
use crate::names::Names;

/// Each handle has a session or shares one, and the proxy bounds those.
pub(crate) struct OpenFiles {
    names: Arc<Names>,
    registry: Arc<Registry>,
    handles: Mutex<HashMap<HandleId, Arc<Handle>>>,
    last_handle: AtomicU64,
    /// Random. With an inode's id, it makes that file's holder.
    holders: Token,
    /// The mount is ending, so nothing may change a file that is being saved.
    is_closed: AtomicBool,
    flush_appends: Option<Duration>,
}

impl OpenFiles {
    pub(crate) fn new(names: Arc<Names>, flush_appends: Option<Duration>) -> Self {
        let (registry, handles, last_handle, is_closed) = Default::default();
        let holders = Proxy::new_lock_holder();
        Self { names, registry, handles, last_handle, holders, is_closed, flush_appends }
    }

    pub(crate) fn handle(&self, id: HandleId) -> Result<Arc<Handle>> {
        self.check_running()?;
        self.handles.lock().get(&id).cloned().ok_or_else(|| Errno::EBADF.into())
    }

    pub(crate) fn file(&self, inode: InodeId) -> Arc<OpenFile> {
        let mut registry = self.registry.lock();
        if let Some(file) = registry.get(&inode).and_then(Weak::upgrade) {
            return file;
        }
        self.names.table(|table| table.tree.pin(inode));
        let holder = Token(self.holders.0 ^ inode.0);
        let file =
            Arc::new(OpenFile::new(self.names.clone(), self.registry.clone(), inode, holder));
        registry.insert(inode, Arc::downgrade(&file));
        file
    }

    /// The file's publishes fail from the moment that one of these locks is lost.
    pub(crate) fn guard(&self, id: HandleId, locks: &[Arc<FileLock>]) {
        if !locks.is_empty()
            && let Ok(handle) = self.handle(id)
        {
            handle.file.status().guards.add(id, locks);
        }
    }

    pub(crate) fn of_holder(&self, holder: Token) -> Option<Arc<OpenFile>> {
        self.registry.lock().get(&InodeId(self.holders.0 ^ holder.0))?.upgrade()
    }

    pub(crate) fn all(&self) -> Vec<Arc<OpenFile>> {
        self.registry.lock().values().filter_map(Weak::upgrade).collect()
    }

    /// Takes over one count of the node's handles. The caller holds the file.
    fn add_handle(&self, held: &Held, node: NodeId, flags: Flags, opener: u32) -> HandleId {
        let id = HandleId(self.last_handle.fetch_add(1, Ordering::Relaxed));
        held.file.status().users.push(User { handle: id, node, flags });
        let handle = Handle::new(id, held.file.clone(), node, flags, opener);
        self.handles.lock().insert(id, Arc::new(handle));
        id
    }

    fn remove_handle(&self, handle: &Handle) {
        if self.handles.lock().remove(&handle.id).is_some() {
            appends::end_write(handle);
            handle.file.status().users.retain(|user| user.handle != handle.id);
            self.names.table(|table| table.close(handle.node));
        }
    }

    fn all_handles(&self) -> Vec<Arc<Handle>> {
        self.handles.lock().values().cloned().collect()
    }

    fn close(&self) {
        self.is_closed.store(true, Ordering::Relaxed);
    }

    fn check_running(&self) -> Result<()> {
        if self.is_closed.load(Ordering::Relaxed) { Err(Errno::ENOTCONN.into()) } else { Ok(()) }
    }
}
