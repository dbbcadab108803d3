//! The versions that were kept when two writers met.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::TryStreamExt;
use futures::stream::BoxStream;
use larder_proto::wire::upload_request::publish::IfChanged;
use larder_proto::{AttributeUpdate, Conflict, ConflictId, Errno, Error, Result, Version};

use super::{Authority, Expectation, Export, NewFile};
use crate::authorize::{Grant, ToRead};
use crate::once::Outcome;
use crate::store::{Durability, Store};

const PRUNE_EVERY: Duration = Duration::from_secs(600);

impl Export {
    /// Oldest first.
    pub(crate) async fn conflicts(&self, grant: &Grant<ToRead>) -> Result<Vec<Conflict>> {
        let mut conflicts = self.store.conflicts().await?;
        conflicts.retain(|conflict| grant.path_of(conflict).is_ok());
        Ok(conflicts)
    }

    pub(crate) async fn read_conflict(
        &self,
        grant: &Grant<ToRead>,
        id: ConflictId,
    ) -> Result<BoxStream<'static, Result<Bytes>>> {
        let (conflict, content) = self.store.read_conflict(id).await?;
        grant.path_of(&conflict)?;
        Ok(content)
    }

    /// Drops a kept conflict, after publishing it if `restore`.
    pub(crate) async fn settle_conflict(
        self: &Arc<Self>,
        authority: Authority,
        kept: ConflictId,
        restore: bool,
    ) -> Result<Outcome> {
        let _withdraws = authority.withdraw_on_drop();
        self.once(authority.id, |export| async move {
            let ticket = authority.client().name.clone();
            let outcome = if restore {
                export.restore(Authority { restores: Some(kept), ..authority }, kept).await?
            } else {
                let conflicts = export.store.conflicts().await?;
                if let Some(conflict) = conflicts.iter().find(|conflict| conflict.id == kept) {
                    authority.grant.path_of(conflict)?;
                }
                Outcome::default()
            };
            match export.store.drop_conflict(kept).await {
                // Keeping what the restore replaced may have pushed it out.
                Err(error) if !(restore && error.is(Errno::ENOENT)) => Err(error),
                _ => {
                    tracing::info!(ticket, conflict = kept.to_string(), restore, "drop-conflict");
                    Ok(outcome)
                }
            }
        })
        .await
    }

    async fn restore(&self, authority: Authority, id: ConflictId) -> Result<Outcome> {
        let (conflict, mut content) = self.store.read_conflict(id).await?;
        let path = authority.grant.path_of(&conflict)?;
        let restored = async {
            let staging = self.stage(&path, false).await?;
            let mut size = 0;
            while let Some(data) = content.try_next().await? {
                let offset = size;
                size += data.len() as u64;
                if !larder_chunking::is_zero(&data) {
                    staging.write(offset, data, None).await?;
                }
            }
            let default_mode = conflict.mode & AttributeUpdate::MODE_MASK;
            let file =
                NewFile { size, create_new: false, default_mode, attributes: Default::default() };
            let publish = file.at(&path, Durability::Now, self.origin(&authority));
            let unseen = Expectation {
                seen: Version::default(),
                if_changed: IfChanged::Replace,
                append: None,
            };
            self.publish_now(authority, &*staging, publish, unseen).await
        };
        restored.await.map_err(|error| {
            match error.errno() {
                Errno::ENOENT => Error::new(
                    Errno::ENOENT,
                    "its directory is gone; make that again, then restore",
                ),
                _ => error,
            }
            .about(&conflict.path)
        })
    }
}

pub(super) async fn keep_pruning_conflicts(store: Arc<dyn Store>) {
    loop {
        // Listing them drops those that are past their time.
        if let Err(error) = store.conflicts().await {
            tracing::warn!("cannot tidy the kept conflicts: {error}");
        }
        tokio::time::sleep(PRUNE_EVERY).await;
    }
}
