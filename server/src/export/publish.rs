//! Publishing, and what is kept when the file is not the one that its writer saw.

use std::sync::Arc;
use std::time::Duration;

use futures::TryStreamExt;
use larder_leases::Touch;
use larder_proto::wire::upload_request::publish::IfChanged;
use larder_proto::{AttributeUpdate, Attributes, ConflictId, Errno, Error, Kind, Result, Version};

use super::{Authority, Export};
use crate::once::{ChangeId, Outcome};
use crate::store::{Publish, Staging, Store};

const PRUNE_EVERY: Duration = Duration::from_secs(600);

pub(crate) struct Expectation {
    /// Empty if the writer saw no file.
    pub seen: Version,
    pub if_changed: IfChanged,
}

impl Export {
    /// Publishes the staging that `staging` gives, unless this change was applied before.
    pub(crate) async fn publish(
        self: &Arc<Self>,
        id: ChangeId,
        authority: Authority,
        staging: Result<Arc<dyn Staging>>,
        (publish, expected): (Publish, Expectation),
    ) -> Result<Outcome> {
        let _withdraws = authority.withdraw_on_drop();
        self.once(id, |export| async move {
            export.publish_now(authority, &*staging?, publish, expected).await
        })
        .await
    }

    /// Drops a kept conflict, after publishing it if `restore`.
    pub(crate) async fn settle_conflict(
        self: &Arc<Self>,
        id: ChangeId,
        kept: ConflictId,
        restore: bool,
    ) -> Result<Outcome> {
        self.once(id, |export| async move {
            let outcome = if restore { export.restore(kept).await? } else { Outcome::default() };
            match export.store.drop_conflict(kept).await {
                // Keeping what the restore replaced may have pushed it out.
                Err(error) if !(restore && error.is(Errno::ENOENT)) => Err(error),
                _ => Ok(outcome),
            }
        })
        .await
    }

    async fn restore(&self, id: ConflictId) -> Result<Outcome> {
        let (conflict, mut content) = self.store.read_conflict(id).await?;
        let restored = async {
            let staging = self.store.stage(&conflict.path, false).await?;
            let mut size = 0;
            while let Some(data) = content.try_next().await? {
                let offset = size;
                size += data.len() as u64;
                if !larder_chunking::is_zero(&data) {
                    staging.write(offset, data, None).await?;
                }
            }
            let publish = Publish {
                path: conflict.path.clone(),
                size,
                create_new: false,
                default_mode: conflict.mode & AttributeUpdate::MODE_MASK,
                attributes: AttributeUpdate::default(),
            };
            let unseen = Expectation { seen: Version::default(), if_changed: IfChanged::Replace };
            self.publish_now(Authority::default(), &*staging, publish, unseen).await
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

    async fn publish_now(
        &self,
        authority: Authority,
        staging: &dyn Staging,
        publish: Publish,
        expected: Expectation,
    ) -> Result<Outcome> {
        staging.prepare(publish.size).await?;
        // Somebody has taken the file since its writer lost it. Waiting would hold up that writer's reads.
        if expected.if_changed == IfChanged::Divert
            && self.leases.is_held_against(&publish.path, authority.tokens())
        {
            return Ok(Outcome {
                conflict: Some(staging.divert(publish).await?),
                ..Outcome::default()
            });
        }
        let apply = async {
            match self.swap(staging, &publish, &expected).await {
                Err(error) if expected.if_changed == IfChanged::Divert && is_final(&error) => {
                    Ok(Outcome {
                        conflict: Some(staging.divert(publish.clone()).await?),
                        ..Outcome::default()
                    })
                }
                outcome => outcome,
            }
        };
        let outcome =
            self.in_turn(authority, vec![Touch::deep(publish.path.clone())], apply).await?;
        if let Some(conflict) = &outcome.conflict {
            tracing::warn!(
                "{}: written from two places; kept one as conflict {}",
                conflict.path,
                conflict.id
            );
        }
        Ok(outcome)
    }

    async fn swap(
        &self,
        staging: &dyn Staging,
        publish: &Publish,
        expected: &Expectation,
    ) -> Result<Outcome> {
        let current = self.store.lookup(&publish.path).await?;
        let is_as_seen = match &current {
            Some(current) => self.store.is_same_content(&current.version, &expected.seen),
            None => expected.seen.is_empty(),
        };
        if is_as_seen || (publish.create_new && expected.if_changed != IfChanged::Divert) {
            return staging.publish(publish.clone(), false).await;
        }
        let is_file =
            |current: &Attributes| current.kind == Kind::File && current.size == publish.size;
        let is_identical = expected.if_changed != IfChanged::Fail
            && current.as_ref().is_some_and(is_file)
            && staging.equals(&publish.path).await?;
        match expected.if_changed {
            // A write-back that arrived before its proxy was killed, most likely.
            IfChanged::Divert if is_identical => {
                Ok(Outcome { attributes: current, ..Outcome::default() })
            }
            IfChanged::Fail | IfChanged::Divert => Err(Error::new(
                Errno::ESTALE,
                "the file has changed since this session opened it; nothing was published",
            )),
            IfChanged::Replace | IfChanged::Unspecified => {
                staging.publish(publish.clone(), !is_identical).await
            }
        }
    }
}

/// Whether trying again would not help a delayed write to its place.
fn is_final(error: &Error) -> bool {
    use Errno::{
        EACCES, EEXIST, EISDIR, ELOOP, ENAMETOOLONG, ENOENT, ENOTDIR, EPERM, ESTALE, EXDEV,
    };
    [ESTALE, ENOENT, ENOTDIR, EISDIR, EEXIST, ELOOP, EACCES, EPERM, EXDEV, ENAMETOOLONG]
        .contains(&error.errno())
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
