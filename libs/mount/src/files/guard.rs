//! A lock on one file that stands for another too.
//!
//! A database locks one file, and relies on that for its journal or its data. Published after the
//! lock is lost, those would undo or corrupt the next holder's commits.

use std::sync::{Arc, Weak};

use larder_proxy::{Fence, FileLock};

use super::HandleId;

/// A mount loses its locks together, so more would add nothing.
const GUARDS_MAX: usize = 8;

/// Those of one file, newest first.
#[derive(Default)]
pub(super) struct Guards(Vec<Guard>);

struct Guard {
    /// The open that it came with.
    handle: HandleId,
    /// It outlasts the lock, and tells a loss from an unlock.
    fence: Fence,
    lock: Weak<FileLock>,
}

/// What has become of a file's guards.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Change {
    None,
    /// The last has been given up in good order.
    Unlocked,
    Lost,
}

impl Guards {
    pub(super) fn add(&mut self, handle: HandleId, locks: &[Arc<FileLock>]) {
        let guard = |lock: &Arc<FileLock>| Guard {
            handle,
            fence: lock.fence().dependent(),
            lock: Arc::downgrade(lock),
        };
        self.0.splice(..0, locks.iter().take(GUARDS_MAX).map(guard));
        self.0.truncate(GUARDS_MAX);
    }

    pub(super) fn retain_handles(&mut self, is_open: impl Fn(HandleId) -> bool) {
        self.0.retain(|guard| is_open(guard.handle));
    }

    /// One that stands. Its lock is not released while the result lasts.
    pub(super) fn standing(&self) -> Option<(Arc<FileLock>, Fence)> {
        self.0.iter().find_map(|guard| Some((guard.lock.upgrade()?, guard.fence.clone())))
    }

    pub(super) fn has_lost(&self) -> bool {
        self.0.iter().any(|guard| guard.fence.is_lost())
    }

    /// Forgets those that have ended.
    pub(super) fn take_change(&mut self) -> Change {
        let has_ended = |guard: &mut Guard| guard.fence.is_lost() || guard.lock.strong_count() == 0;
        let ended: Vec<_> = self.0.extract_if(.., has_ended).collect();
        if ended.iter().any(|guard| guard.fence.is_lost()) {
            Change::Lost
        } else if !ended.is_empty() && self.0.is_empty() {
            Change::Unlocked
        } else {
            Change::None
        }
    }
}
