//! Ends a call that waits when its program is told to stop.
//!
//! The kernel sends INTERRUPT for any signal, and EINTR from `mkdir` or `close` breaks programs that
//! merely have a timer. So a signal ends a wait for a lock's holder, and any other wait only if it is
//! fatal or the server has stopped answering. A change goes on after its call has ended.
//!
//! A program that was told to stop has files to close and to remove, and gets no further signal. So
//! until the server answers again, its calls fail as they would after the timeout.

use std::sync::Arc;
use std::time::{Duration, Instant};

use larder_lru::Lru;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::device::Device;
use super::dispatch::{Stake, Work};
use super::reply::Reply;
use super::request::Header;
use crate::process::{self, Signals};
use crate::vfs::Vfs;
use crate::waiting::Waiter;

/// The kernel tells of a call's first signal only, and of none during a read ahead or an exit.
const LOOK_EVERY: Duration = Duration::from_millis(100);
/// A call that needs only the cache has ended by then.
const LOCAL_WORK_MAX: Duration = Duration::from_millis(10);
const LET_GO_MAX: u64 = 256;

/// The processes that were told to stop, each after [`Vfs::heard`] at that time.
pub(super) type LetGo = Mutex<Lru<(u64, u32), ()>>;

/// A call that could not be answered at once.
pub(super) struct Pending {
    let_go: Arc<LetGo>,
    device: Arc<Device>,
    vfs: Arc<Vfs>,
    header: Header,
    stake: Stake,
    interrupted: CancellationToken,
}

impl Pending {
    pub(super) fn new(
        let_go: &Arc<LetGo>,
        device: &Arc<Device>,
        vfs: &Arc<Vfs>,
        header: Header,
        word: &'static str,
        stake: Stake,
    ) -> Self {
        let (Header { unique, node, thread, .. }, interrupted) = (header, CancellationToken::new());
        let (name, began) = (stake.name().cloned(), Instant::now());
        let heeds_locks = matches!(stake, Stake::Lock { .. } | Stake::Close(_));
        let waiter = Waiter {
            word,
            node,
            name,
            thread,
            began,
            heeds_locks,
            interrupted: interrupted.clone(),
        };
        vfs.waiters.insert(unique, waiter);
        let (let_go, device, vfs) = (let_go.clone(), device.clone(), vfs.clone());
        Self { let_go, device, vfs, header, stake, interrupted }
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
            }
            Stake::Content(node) => {
                self.answer(&interrupted);
                work.await;
                self.vfs.correct(*node, None).await;
            }
        }
    }

    /// Returns the error for the call.
    async fn until_given_up(&self) -> i32 {
        let (Header { node, thread, .. }, interrupted) = (self.header, &self.interrupted);
        if self.is_let_go().await {
            // It may have thousands of files, and no use for what their closes return.
            if matches!(signals_of(thread).await, Signals::Killed | Signals::Exiting) {
                return libc::EINTR;
            }
            tokio::time::sleep(LOCAL_WORK_MAX).await;
            if self.is_let_go().await {
                return libc::EHOSTUNREACH;
            }
        }
        if let Stake::Lock { interrupts, waits: true } = &self.stake {
            interrupted.cancelled().await;
            interrupts.signalled.cancel();
        }
        // A program that tries a change again after EINTR could make it twice.
        let is_harmless = matches!(self.stake, Stake::Nothing(_) | Stake::Lock { .. });
        loop {
            tokio::time::sleep(LOOK_EVERY).await;
            let signals = signals_of(thread).await;
            let wants_to_stop = match signals {
                Signals::Fatal => return libc::EINTR,
                Signals::Stop | Signals::Killed => true,
                _ if self.is_let_go().await => return libc::EHOSTUNREACH,
                Signals::Exiting => false,
                Signals::Other => interrupted.is_cancelled() && is_harmless,
                Signals::Unknown => interrupted.is_cancelled() || self.follows_an_abandoned_call(),
            };
            if wants_to_stop && self.vfs.is_silent(node, self.stake.name()).await {
                if matches!(signals, Signals::Stop | Signals::Killed)
                    && let Some(process) = process_of(thread).await
                {
                    let heard = self.vfs.heard(node, self.stake.name());
                    self.let_go.lock().insert_within((heard, process), (), 1, LET_GO_MAX);
                }
                return libc::EINTR;
            }
        }
    }

    /// Whether its program was told to stop, and the server has been silent since.
    async fn is_let_go(&self) -> bool {
        if self.let_go.lock().weight() == 0 {
            return false;
        }
        let heard = self.vfs.heard(self.header.node, self.stake.name());
        if !self.let_go.lock().keys().any(|(then, _)| *then == heard) {
            return false;
        }
        let process = process_of(self.header.thread).await;
        process.is_some_and(|process| self.let_go.lock().peek(&(heard, process)).is_some())
    }

    /// A program that was killed in a write closes the file as it ends, and no signal tells of that.
    fn follows_an_abandoned_call(&self) -> bool {
        matches!(self.stake, Stake::Close(_)) && self.vfs.waiters.has_interrupted(self.header.node)
    }

    fn answer(&self, reply: &Reply) {
        self.device.answer(self.header.unique, reply);
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        self.vfs.waiters.remove(self.header.unique);
    }
}

async fn signals_of(thread: u32) -> Signals {
    let signals = tokio::task::spawn_blocking(move || process::signals(thread)).await;
    signals.unwrap_or(Signals::Unknown)
}

async fn process_of(thread: u32) -> Option<u32> {
    tokio::task::spawn_blocking(move || process::of_thread(thread)).await.ok()?
}
