//! Ends a call that waits when its program is told to stop.
//!
//! The kernel sends INTERRUPT for any signal, and EINTR from `mkdir` or `close` breaks programs that
//! merely have a timer. So a signal ends a wait for a lock's holder, and any other wait only if it is
//! fatal or the server has stopped answering. A change goes on after its call has ended.
//!
//! A program that was told to stop has files to close and to remove, and gets no further signal. So
//! until the server answers again, its calls fail as they would after the timeout.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use larder_lru::Lru;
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
const LOOK_EVERY: Duration = Duration::from_millis(100);
const LET_GO_MAX: u64 = 256;

/// The calls that are still at work.
#[derive(Default)]
pub(super) struct Waiting {
    /// By the kernel's numbers for them.
    calls: Mutex<HashMap<u64, Waiter>>,
    /// The threads that were told to stop, each with [`Vfs::heard`] at that time.
    let_go: Mutex<Lru<u32, u64>>,
}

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
        if let Some(waiter) = self.calls.lock().get(&unique) {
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
            .calls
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
        let errno = tokio::select! {
            biased;
            reply = &mut work => return self.answer(&reply),
            errno = self.until_given_up() => errno,
        };
        let interrupted = Reply::errno(errno);
        match &self.stake {
            Stake::Nothing(_) => {
                drop(work);
                self.answer(&interrupted);
            }
            Stake::Lock { interrupts, .. } => {
                interrupts.abandoned.cancel();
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

    /// Returns the error for the call.
    async fn until_given_up(&self) -> i32 {
        let (Header { node, thread, .. }, interrupted) = (self.header, &self.interrupted);
        if let Stake::Lock { interrupts, waits: true } = &self.stake {
            interrupted.cancelled().await;
            interrupts.signalled.cancel();
        }
        let name = match &self.stake {
            Stake::Nothing(name) => name.as_ref(),
            Stake::Change(places) => places.first().map(|(_, name)| name),
            Stake::Lock { .. } | Stake::Close(_) => None,
        };
        let is_let_go = || {
            let heard = self.waiting.let_go.lock().peek(&thread).copied();
            heard.is_some_and(|heard| heard == self.vfs.heard(node, name))
        };
        // It may have thousands of files, and no use for what their closes return.
        if is_let_go() && matches!(signals_of(thread).await, Signals::Killed | Signals::Exiting) {
            return libc::EINTR;
        }
        // A program that tries a change again after EINTR could make it twice.
        let is_harmless = matches!(self.stake, Stake::Nothing(_) | Stake::Lock { .. });
        loop {
            tokio::time::sleep(LOOK_EVERY).await;
            let signals = signals_of(thread).await;
            let wants_to_stop = match signals {
                Signals::Fatal => return libc::EINTR,
                Signals::Stop | Signals::Killed => true,
                Signals::Exiting | Signals::Other if is_let_go() => return libc::EHOSTUNREACH,
                Signals::Exiting => false,
                Signals::Other => interrupted.is_cancelled() && is_harmless,
                Signals::Unknown => interrupted.is_cancelled() || self.follows_an_abandoned_call(),
            };
            if wants_to_stop && (is_let_go() || self.vfs.is_silent(node, name).await) {
                if matches!(signals, Signals::Stop | Signals::Killed) {
                    let heard = self.vfs.heard(node, name);
                    self.waiting.let_go.lock().insert_within(thread, heard, 1, LET_GO_MAX);
                }
                return libc::EINTR;
            }
        }
    }

    /// A program that was killed in a write closes the file as it ends, and no signal tells of that.
    fn follows_an_abandoned_call(&self) -> bool {
        let is_abandoned =
            |it: &Waiter| it.node == self.header.node && it.interrupted.is_cancelled();
        matches!(self.stake, Stake::Close(_))
            && self.waiting.calls.lock().values().any(is_abandoned)
    }

    fn answer(&self, reply: &Reply) {
        self.device.answer(self.header.unique, reply);
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        self.waiting.calls.lock().remove(&self.header.unique);
    }
}

async fn signals_of(thread: u32) -> Signals {
    let signals = tokio::task::spawn_blocking(move || process::signals(thread)).await;
    signals.unwrap_or(Signals::Unknown)
}
