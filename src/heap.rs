//! Hands a daemon's freed memory back to the kernel.
//!
//! glibc keeps freed pages in the middle of its heaps until it is told otherwise. Chunks of every
//! size come and go on many threads, so without this a daemon creeps up to twice what it uses.

use std::time::Duration;

/// Seldom enough that faulting the pages in again does not show.
const EVERY: Duration = Duration::from_secs(5);

pub(crate) async fn keep_trimming() {
    loop {
        tokio::time::sleep(EVERY).await;
        let _ = tokio::task::spawn_blocking(trim).await;
    }
}

#[allow(unsafe_code)]
fn trim() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointer, and may be called from any thread at any time.
    unsafe {
        libc::malloc_trim(0);
    }
}
