//! One open(2), however many descriptors it has become.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use larder_proxy::OpenOptions;

use super::OpenFile;
use crate::kernel::NodeId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct HandleId(pub u64);

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Flags {
    pub write: bool,
    /// `O_RDWR`.
    pub update: bool,
    pub append: bool,
    pub truncate: bool,
    /// It came as a CREATE.
    pub create: bool,
    pub exclusive: bool,
    pub execute: bool,
    /// `O_TMPFILE`.
    pub unnamed: bool,
}

pub(crate) struct Handle {
    pub id: HandleId,
    pub file: Arc<OpenFile>,
    pub node: NodeId,
    pub flags: Flags,
    /// The thread that opened it, or 0.
    pub(super) opener: u32,
    has_locked: AtomicBool,
    closes_at_release: AtomicBool,
}

impl Flags {
    pub(crate) fn may_change(self) -> bool {
        self.write || self.truncate || self.create
    }

    /// The page cache would cut its writes in two at the end of a page, and it can map nothing.
    pub(crate) fn bypasses_pages(self) -> bool {
        self.write && self.append && !self.update
    }

    /// Always readable: the kernel reads pages even for a descriptor that only writes.
    pub(super) fn options(self) -> OpenOptions {
        let (write, truncate) = (self.write || self.truncate, self.truncate);
        OpenOptions { read: true, write, truncate, ..OpenOptions::default() }
    }
}

impl Handle {
    pub(super) fn new(
        id: HandleId,
        file: Arc<OpenFile>,
        node: NodeId,
        flags: Flags,
        opener: u32,
    ) -> Self {
        Self {
            id,
            file,
            node,
            flags,
            opener,
            has_locked: false.into(),
            closes_at_release: false.into(),
        }
    }

    pub(crate) fn note_lock(&self) {
        self.has_locked.store(true, Ordering::Relaxed);
    }

    pub(super) fn has_locked(&self) -> bool {
        self.has_locked.load(Ordering::Relaxed)
    }

    /// Whether it has changes for which no FLUSH need come: a mapping's, or those that a FLUSH left
    /// because it could not tell whether it was the last.
    pub(super) fn closes_at_release(&self) -> bool {
        self.closes_at_release.load(Ordering::Relaxed)
    }

    pub(super) fn set_closes_at_release(&self, closes: bool) {
        self.closes_at_release.store(closes, Ordering::Relaxed);
    }
}
