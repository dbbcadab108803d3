//! What all descriptors on one file share.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, Weak};

use larder_leases::Token;
use larder_proto::Result;
use larder_proxy::Fence;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, watch};
use tokio_util::sync::DropGuard;

use super::copies::Copies;
use super::guard::Guards;
use super::{Flags, HandleId};
use crate::inodes::InodeId;
use crate::invalidator::ALL_PAGES;
use crate::kernel::NodeId;
use crate::names::Names;

/// The files that are open. Each takes itself out as it ends.
pub(super) type Registry = Mutex<HashMap<InodeId, Weak<OpenFile>>>;

/// It exists while the file has handles, unsent changes, or a call working on it.
pub(crate) struct OpenFile {
    pub inode: InodeId,
    /// Tells the server that its locks and its publishes belong together.
    pub holder: Token,
    pub(super) names: Arc<Names>,
    /// Held for the whole of any call that changes a session.
    pub(super) copies: Arc<tokio::sync::Mutex<Copies>>,
    status: Mutex<Status>,
    /// Announces each change of content that may have to wait for the kernel.
    changed: Notify,
    /// The handle whose last append may be only the first part of a write(2).
    pub(super) appending: watch::Sender<Option<(HandleId, NodeId)>>,
    registry: Arc<Registry>,
}

/// What a call may need to know without waiting for the sessions.
#[derive(Default)]
pub(super) struct Status {
    pub users: Vec<User>,
    /// Data was written since the last publish. Creating and `O_TRUNC` alone do not count.
    pub is_written: bool,
    /// Nothing has changed the content since a close, fsync or unlock, so it is not half a write.
    pub is_as_closed: bool,
    /// `O_TRUNC` found it empty. `: > stamp` then wants a new mtime, but `flock 9 9>lock` must not
    /// cost a change on the server.
    pub wants_stamp: bool,
    /// A FLUSH could not publish it, and the journal has not been tried since.
    pub has_failed_close: bool,
    /// Its lock has gone, or its writers have and the journal could not take it. It is an unsent
    /// write from then on, whichever call comes to publish it.
    pub is_left_behind: bool,
    /// Of the exclusive lock that the mount holds.
    pub fence: Option<Fence>,
    /// The locks on other files that stand for this one too.
    pub guards: Guards,
    pub has_fenced_copy: bool,
    /// Some of what was written under the mount's lock has come through a mapping.
    pub has_mapped_writes: bool,
    /// A task is going to publish what has been appended.
    pub has_flush_due: bool,
    pub unsent: Option<Unsent>,
}

#[derive(Clone, Copy)]
pub(super) struct User {
    pub handle: HandleId,
    pub node: NodeId,
    pub flags: Flags,
}

/// A program has closed the file, and neither the server nor the journal has its changes yet.
pub(super) struct Unsent {
    /// Has the loss reported if the mount is killed.
    pub mark: Option<Box<dyn Send>>,
    pub _ends_retries: DropGuard,
}

impl OpenFile {
    /// The caller has pinned the inode for it.
    pub(super) fn new(
        names: Arc<Names>,
        registry: Arc<Registry>,
        inode: InodeId,
        holder: Token,
    ) -> Self {
        let (copies, status, changed, appending) = Default::default();
        Self { inode, holder, names, copies, status, changed, appending, registry }
    }

    pub(super) fn status(&self) -> MutexGuard<'_, Status> {
        self.status.lock()
    }

    pub(crate) fn has_writer(&self) -> bool {
        self.status().users.iter().any(|user| user.flags.write)
    }

    /// Whether every descriptor on it can write.
    pub(crate) fn has_only_writers(&self) -> bool {
        self.status().users.iter().all(|user| user.flags.write)
    }

    pub(crate) fn is_unsent(&self) -> bool {
        self.status().unsent.is_some()
    }

    /// Publishes fail from the moment that this lock is lost.
    pub(crate) fn set_fence(&self, fence: Option<Fence>) {
        let mut status = self.status();
        // One that is lost stays until the head has been fenced.
        if !status.fence.as_ref().is_some_and(Fence::is_lost) {
            status.fence = fence;
        }
    }

    pub(crate) fn take_mapped_writes(&self) -> bool {
        std::mem::take(&mut self.status().has_mapped_writes)
    }

    pub(crate) fn has_lost_lock(&self) -> bool {
        let status = self.status();
        status.has_fenced_copy || status.fence.as_ref().is_some_and(Fence::is_lost)
    }

    /// Whether the mount has unpublished changes of it. It waits for no call.
    pub(crate) fn has_changes(&self) -> Result<bool> {
        let has_changes =
            self.names.table(|table| table.inode(self.inode).map(|it| it.has_changes));
        Ok(has_changes? || self.has_lost_lock())
    }

    /// Makes the kernel hand over what was written through mappings. The caller must not hold the file.
    pub(crate) async fn collect_mapped_writes(&self) {
        let mut nodes: Vec<_> =
            self.status().users.iter().filter(|it| it.flags.write).map(|it| it.node).collect();
        nodes.sort();
        nodes.dedup();
        self.drop_pages(nodes).await;
    }

    /// The caller must not hold the file.
    pub(super) async fn drop_pages(&self, nodes: Vec<NodeId>) {
        let pages = nodes.into_iter().map(|node| (node, ALL_PAGES)).collect();
        self.names.invalidator.drop_pages(pages).await;
    }

    /// A write that is about to wait with its page locked lets an earlier one be answered.
    pub(super) fn give_way(&self) {
        self.changed.notify_waiters();
    }

    /// Drops the pages that a change through one node has outdated in others.
    ///
    /// The kernel keeps a page locked until its write is answered, so two writes through different
    /// nodes could wait for each other here. They have no order anyway, and the earlier one gives way.
    pub(super) async fn spread_change(&self, pages: Vec<(NodeId, Range<u64>)>) {
        if pages.is_empty() {
            return;
        }
        self.changed.notify_waiters();
        let overtaken = self.changed.notified();
        tokio::select! {
            () = self.names.invalidator.drop_pages(pages) => {}
            () = overtaken => {}
        }
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        let mut registry = self.registry.lock();
        let is_last = registry.get(&self.inode).is_some_and(|file| file.strong_count() == 0);
        if is_last {
            registry.remove(&self.inode);
        }
        self.names.table(|table| {
            // Changes are left only by an open that was given up, or in a file that is removed.
            if is_last && table.inode(self.inode).is_ok_and(|inode| inode.has_changes) {
                table.give_up_changes(self.inode);
            }
            table.tree.unpin(self.inode);
        });
    }
}
