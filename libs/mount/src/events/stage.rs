//! What the helper's calls find: the names of one event as they were before it. None of those calls
//! changes anything, and the kernel caches none of their answers.

use std::sync::atomic::{AtomicU32, Ordering};

use larder_proto::{Errno, Event, EventKind, Name, RemotePath, Result};
use parking_lot::Mutex;

use crate::inodes::{Found, InodeTable};
use crate::kernel::NodeId;
use crate::names::Names;

#[derive(Default)]
pub(crate) struct Stage {
    /// Its process id; 0 if there is none.
    helper: AtomicU32,
    scene: Mutex<Option<Scene>>,
}

struct Scene {
    event: Event,
    /// A node of the file, so that watches on the file itself fire too.
    real: Option<NodeId>,
    /// The helper has looked the event's path up, so its call is on this, and on no cached entry.
    given: Option<Found>,
}

impl Stage {
    pub(crate) fn is_helper(&self, thread: u32) -> bool {
        thread != 0 && thread == self.helper.load(Ordering::Relaxed)
    }

    pub(super) fn set_helper(&self, process: u32) {
        self.helper.store(process, Ordering::Relaxed);
    }

    pub(super) fn set(&self, event: &Event, real: Option<NodeId>) {
        *self.scene.lock() = Some(Scene { event: event.clone(), real, given: None });
    }

    pub(super) fn clear(&self) {
        *self.scene.lock() = None;
    }

    /// `None` for a name that is to be looked up as usual.
    pub(crate) fn look_up(
        &self,
        names: &Names,
        directory: NodeId,
        name: &Name,
    ) -> Option<Result<Found>> {
        let path: RemotePath = names.path_in(names.inode_of(directory).ok()?, Some(name)).ok()?;
        let scene = &mut *self.scene.lock();
        let Scene { event, real, given } = scene.as_mut()?;
        if !event.paths().any(|it| *it == path) {
            // The directories above a removal may be gone by now too.
            let is_above = event.kind == EventKind::Removed && event.path.is_within(&path);
            let lend = |table: &mut InodeTable| {
                let node = table.number_and_nodes_at(&path)?.1.pop()?;
                table.lend(node)
            };
            return is_above.then(|| names.table(lend)).flatten().map(Ok);
        }
        if event.kind == EventKind::Created || event.path != path {
            return Some(Err(Errno::ENOENT.into()));
        }
        let found = names.table(|table| match (real.and_then(|node| table.lend(node)), &given) {
            (Some(found), _) => found,
            (None, Some(same)) => same.clone(),
            (None, None) => table.ghost(event.is_directory),
        });
        Some(Ok(given.insert(found).clone()))
    }

    /// For a creation.
    pub(crate) fn make(&self, names: &Names, is_directory: bool) -> Found {
        names.table(|table| table.ghost(is_directory))
    }

    /// For a removal or a rename, which the kernel would otherwise carry out on an entry that exists.
    pub(crate) fn take_away(&self) -> Result<()> {
        let is_given = self.scene.lock().as_ref().is_some_and(|scene| scene.given.is_some());
        if is_given { Ok(()) } else { Err(Errno::EBUSY.into()) }
    }

    /// For new times.
    pub(crate) fn describe(&self, names: &Names, node: NodeId) -> Result<Found> {
        let given = self.scene.lock().as_ref().and_then(|scene| scene.given.clone());
        let real = names.table(|table| table.describe(node, std::time::Duration::ZERO));
        real.or_else(|error| given.filter(|ghost| ghost.node == node).ok_or(error))
    }
}
