//! Kept conflicts. They live on the server, so these calls only pass through.

use bytes::Bytes;
use futures::Stream;
use larder_proto::{Conflict, ConflictId, Reason, Result};

use crate::{Home, Proxy};

impl Proxy {
    /// Oldest first.
    pub async fn conflicts(&self) -> Result<Vec<Conflict>> {
        self.home.link.conflicts().await
    }

    pub async fn read_conflict(
        &self,
        id: ConflictId,
    ) -> Result<impl Stream<Item = Result<Bytes>> + use<>> {
        self.home.link.read_conflict(id).await
    }

    /// Drops a conflict, after publishing it if `restore`. Returns what a restore replaced.
    pub async fn resolve_conflict(
        &self,
        id: ConflictId,
        restore: bool,
    ) -> Result<Option<Conflict>> {
        self.home.link.settle_conflict(id, restore).await
    }
}

impl Home {
    pub(crate) fn report_conflict(&self, Conflict { id, path, reason, .. }: &Conflict) {
        self.counters.conflicts.add(1);
        match reason {
            Reason::Replaced => tracing::warn!(
                "{path}: replaced a version that its writer never saw; that is kept as conflict {id}"
            ),
            Reason::Unsent => tracing::error!(
                "{path}: CONFLICT: a delayed write was NOT published, because the file changed elsewhere; \
                 see `larder conflicts cat {id}`"
            ),
        }
    }
}
