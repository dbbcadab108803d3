//! Gives memory back once the kernel has forgotten many nodes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::Fs;

const EVERY: Duration = Duration::from_secs(1);
/// Some MiB of nodes: fewer are not worth a walk through the heap.
const FORGOTTEN_MIN: usize = 10_000;

pub(crate) async fn keep_tidying(fs: Arc<Fs>) {
    let mut most = 0;
    loop {
        tokio::time::sleep(EVERY).await;
        let nodes = {
            let mut tree = fs.tree.lock();
            tree.drop_absent_names(Instant::now());
            tree.len()
        };
        most = most.max(nodes);
        if most - nodes >= FORGOTTEN_MIN {
            most = nodes;
            let _ = tokio::task::spawn_blocking(trim).await;
        }
    }
}

/// glibc keeps freed pages in the middle of its heap until it is told otherwise.
#[allow(unsafe_code)]
fn trim() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointer, and may be called from any thread at any time.
    unsafe {
        libc::malloc_trim(0);
    }
}
