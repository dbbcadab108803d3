//! The kernel's calls that are still at work. The kernel bounds them: one for each thread, and a few
//! hundred in the background.

use std::collections::HashMap;
use std::time::Instant;

use larder_proto::Name;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::kernel::NodeId;

/// By the kernel's numbers for them.
#[derive(Default)]
pub(crate) struct Waiters(Mutex<HashMap<u64, Waiter>>);

#[derive(Clone)]
pub(crate) struct Waiter {
    /// As `larder status` shows it.
    pub word: &'static str,
    pub node: NodeId,
    pub name: Option<Name>,
    pub thread: u32,
    pub began: Instant,
    pub heeds_locks: bool,
    pub interrupted: CancellationToken,
}

impl Waiters {
    pub(crate) fn insert(&self, unique: u64, waiter: Waiter) {
        self.0.lock().insert(unique, waiter);
    }

    pub(crate) fn remove(&self, unique: u64) {
        self.0.lock().remove(&unique);
    }

    /// A call that is not here has been answered: the kernel interrupts only those that were read.
    pub(crate) fn interrupt(&self, unique: u64) {
        if let Some(waiter) = self.0.lock().get(&unique) {
            waiter.interrupted.cancel();
        }
    }

    pub(crate) fn has_interrupted(&self, node: NodeId) -> bool {
        self.0.lock().values().any(|it| it.node == node && it.interrupted.is_cancelled())
    }

    pub(crate) fn oldest(&self, most: usize) -> Vec<Waiter> {
        let mut waiters = Vec::from_iter(self.0.lock().values().cloned());
        waiters.sort_by_key(|waiter| waiter.began);
        waiters.truncate(most);
        waiters
    }
}
