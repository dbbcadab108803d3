//! A lock on one file that stands for another too.
//!
//! A database locks one file, and relies on that for its journal or its data. Published after the
//! lock is lost, those would undo or corrupt the next holder's commits.

use std::sync::{Arc, Weak};

use larder_proxy::{Fence, FileLock};

pub(crate) struct Guard {
    /// It outlasts the lock, and tells a loss from an unlock.
    fence: Fence,
    lock: Weak<FileLock>,
}

impl Guard {
    /// A mount loses its locks together, so more would add nothing.
    pub(crate) const PER_FILE_MAX: usize = 8;

    pub(crate) fn new(lock: &Arc<FileLock>) -> Self {
        Self { fence: lock.fence(), lock: Arc::downgrade(lock) }
    }

    /// The lock is not released while the result lasts.
    pub(super) fn lock(&self) -> Option<Arc<FileLock>> {
        self.lock.upgrade()
    }

    pub(super) fn is_lost(&self) -> bool {
        self.fence.is_lost()
    }

    /// False once the lock has been given up in good order.
    pub(super) fn matters(&self) -> bool {
        self.is_lost() || self.lock.strong_count() > 0
    }
}
