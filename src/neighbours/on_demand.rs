//! When a server that an ssh mount has started ends.

use std::sync::Arc;
use std::time::{Duration, Instant};

use larder_access::Gate;
use larder_server::Server;
use tokio_util::sync::CancellationToken;

const LOOK_EVERY: Duration = Duration::from_millis(250);

#[derive(Clone)]
pub(crate) struct OnDemand {
    pub server: Server,
    pub gate: Arc<Gate>,
    pub stop: CancellationToken,
}

impl OnDemand {
    /// Ends the server after `linger` without a client. Nobody is there to restart it, so it also
    /// ends if its directory is replaced: its mounts then start one for the new directory.
    pub(crate) async fn end_in_time(self, linger: Duration) {
        let mut used = Instant::now();
        while used.elapsed() < linger {
            tokio::time::sleep(LOOK_EVERY).await;
            if self.server.has_lost_root().await {
                return self.end("since its directory was moved, removed or replaced");
            }
            if self.is_used() {
                used = Instant::now();
            }
        }
        self.end("since it has no client");
    }

    /// A proxy may rely on its lease after the connection has ended, and a server with another root would not know.
    pub(super) fn is_used(&self) -> bool {
        self.gate.traffic().connections > 0 || self.server.stats().leases > 0
    }

    pub(super) fn end(&self, why: &str) {
        tracing::info!("ending, {why}");
        self.stop.cancel();
    }
}
