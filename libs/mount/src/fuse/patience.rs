//! Ends a call that waits when its program is told to stop.
//!
//! The kernel sends INTERRUPT for any signal, and EINTR from `mkdir` or `close` breaks programs that
//! merely have a timer. So a signal ends a wait for a lock at once, and any other call only if it is
//! fatal or the server has stopped answering. A change goes on after its call has ended.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::device::Device;
use super::dispatch::{Stake, Work};
use super::reply::Reply;
use super::request::Header;
use crate::kernel::NodeId;
use crate::process::{self, Signals};
use crate::vfs::Vfs;

/// The kernel tells of a call's first signal only, and of none during a read ahead or an exit.
const LOOK_EVERY: Duration = Duration::from_millis(150);

/// The calls that are still at work, by the kernel's numbers for them.
#[derive(Default)]
pub(super) struct Waiting(Mutex<HashMap<u64, Waiter>>);

struct Waiter {
    node: NodeId,
    interrupted: CancellationToken,
}

/// A call that could not be answered at once.
pub(super) struct Pending {
    waiting: Arc<Waiting>,
    device: Arc<Device>,
    vfs: Arc<Vfs>,
    header: Header,
    stake: Stake,
    interrupted: CancellationToken,
}

impl Waiting {
    /// A call that is not here has been answered: the kernel interrupts only those that were read.
    pub(super) fn interrupt(&self, unique: u64) {
        if let Some(waiter) = self.0.lock().get(&unique) {
            waiter.interrupted.cancel();
        }
    }
}

impl Pending {
    pub(super) fn new(
        waiting: &Arc<Waiting>,
        device: &Arc<Device>,
        vfs: &Arc<Vfs>,
        header: Header,
        stake: Stake,
    ) -> Self {
        let interrupted = CancellationToken::new();
        waiting
            .0
            .lock()
            .insert(header.unique, Waiter { node: header.node, interrupted: interrupted.clone() });
        Self {
            waiting: waiting.clone(),
            device: device.clone(),
            vfs: vfs.clone(),
            header,
            stake,
            interrupted,
        }
    }

    pub(super) async fn finish(self, mut work: Work) {
        tokio::select! {
            biased;
            reply = &mut work => return self.answer(&reply),
            () = self.until_given_up() => {}
        }
        let interrupted = Reply::errno(libc::EINTR);
        match &self.stake {
            Stake::Nothing(_) => {
                drop(work);
                self.answer(&interrupted);
            }
            Stake::Lock { ends, .. } => {
                ends.cancel();
                self.answer(&work.await);
            }
            Stake::Close(handle) => {
                self.vfs.abandon_flush(*handle);
                self.answer(&interrupted);
                work.await;
            }
            Stake::Change(places) => {
                self.answer(&interrupted);
                if let Some(node) = work.await.looked_up {
                    self.vfs.forget(node, 1);
                }
                for (directory, name) in places {
                    self.vfs.correct(*directory, Some(name)).await;
                }
                if places.is_empty() {
                    self.vfs.correct(self.header.node, None).await;
                }
            }
        }
    }

    async fn until_given_up(&self) {
        let (Header { node, thread, .. }, interrupted) = (self.header, &self.interrupted);
        let name = match &self.stake {
            Stake::Lock { waits: true, .. } => return interrupted.cancelled().await,
            Stake::Nothing(name) => name.as_ref(),
            Stake::Change(places) => places.first().map(|(_, name)| name),
            Stake::Lock { .. } | Stake::Close(_) => None,
        };
        // A program that tries a change again after EINTR could make it twice.
        let is_harmless = matches!(self.stake, Stake::Nothing(_) | Stake::Lock { .. });
        loop {
            tokio::time::sleep(LOOK_EVERY).await;
            let signals = tokio::task::spawn_blocking(move || process::signals(thread)).await;
            let wants_to_stop = match signals.unwrap_or(Signals::Unknown) {
                Signals::Fatal => return,
                Signals::Stop => true,
                Signals::Other => interrupted.is_cancelled() && is_harmless,
                Signals::Unknown => interrupted.is_cancelled() || self.follows_an_abandoned_call(),
            };
            if wants_to_stop && self.vfs.is_silent(node, name).await {
                return;
            }
        }
    }

    /// A program that was killed in a write closes the file as it ends, and no signal tells of that.
    fn follows_an_abandoned_call(&self) -> bool {
        let is_abandoned =
            |it: &Waiter| it.node == self.header.node && it.interrupted.is_cancelled();
        matches!(self.stake, Stake::Close(_)) && self.waiting.0.lock().values().any(is_abandoned)
    }

    fn answer(&self, reply: &Reply) {
        self.device.answer(self.header.unique, reply);
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        self.waiting.0.lock().remove(&self.header.unique);
    }
}
