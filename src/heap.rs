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

/// Left to itself, glibc raises these with each large block that is freed. Every thread's heap then
/// keeps up to 64 MiB at its end, where `malloc_trim` does not reach. Call it before any thread starts.
#[allow(unsafe_code)]
pub(crate) fn fix_thresholds() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointer, and no other thread is allocating.
    unsafe {
        // The largest gRPC message, so that no buffer of a transfer needs a mapping of its own.
        libc::mallopt(libc::M_MMAP_THRESHOLD, 4 << 20);
        // With half of this, a transfer keeps giving pages back and faulting them in again.
        libc::mallopt(libc::M_TRIM_THRESHOLD, 8 << 20);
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
