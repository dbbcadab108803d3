//! Runs one step of a change on the thread that has got that far.
//!
//! A publish is about ten short steps, each of which may block. Handing each to another thread and
//! back wakes a sleeping processor twice, which on an idle machine takes longer than the steps do.

use larder_proto::{Result, blocking};
use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::sync::Semaphore;

/// A busy server has no sleeping processor, and must keep its other threads for heartbeats.
static TURN: Semaphore = Semaphore::const_new(1);
/// More than can keep a disk busy, and few of the threads that other blocking work needs.
static OWN_THREADS: Semaphore = Semaphore::const_new(16);

tokio::task_local! {
    /// Set within [`on_own_thread`].
    static MAY_BLOCK: ();
}

/// Gives a long run of such steps one thread, on which [`in_place`] costs nothing.
pub(crate) async fn on_own_thread<T: Send + 'static>(
    steps: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    let Ok(_thread) = OWN_THREADS.try_acquire() else { return steps.await };
    blocking(move || Handle::current().block_on(MAY_BLOCK.scope((), steps))).await
}

/// As [`blocking`], but the rest of the calling task waits too.
pub(crate) async fn in_place<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    if MAY_BLOCK.try_with(|()| ()).is_ok() {
        return work();
    }
    let runtime = Handle::current();
    let has_others = runtime.runtime_flavor() == RuntimeFlavor::MultiThread
        && runtime.metrics().num_workers() > 1;
    match TURN.try_acquire().ok().filter(|_| has_others) {
        Some(_turn) => tokio::task::block_in_place(work),
        None => blocking(work).await,
    }
}
