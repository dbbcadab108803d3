//! Publishing, and what is kept when the file is not the one that its writer saw.

use std::sync::Arc;
use std::time::Duration;

use futures::TryStreamExt;
use larder_leases::Touch;
use larder_proto::wire::upload_request::publish::IfChanged;
use larder_proto::{
    AttributeUpdate, Attributes, ConflictId, Errno, Error, Kind, RemotePath, Result, Version,
    joined,
};

use super::{Append, Authority, Export};
use crate::once::{Attempt, ChangeId, Intent, Outcome};
use crate::store::{Publish, Replacing, Staging, Store, changed_meanwhile};

/// Only a program that changes the file all the time outlasts so many.
const TRIES_MAX: u32 = 8;
const PRUNE_EVERY: Duration = Duration::from_secs(600);

pub(crate) struct Expectation {
    /// Empty if the writer saw no file.
    pub seen: Version,
    pub if_changed: IfChanged,
    pub append: Option<Append>,
}

impl Export {
    /// Publishes the staging that `staging` gives, unless this change was applied before.
    pub(crate) async fn publish(
        self: &Arc<Self>,
        authority: Authority,
        staging: Result<Arc<dyn Staging>>,
        (publish, mut expected): (Publish, Expectation),
    ) -> Result<Outcome> {
        let _withdraws = authority.withdraw_on_drop();
        let Some(journal) = authority.id.journal() else {
            return self.publish_once(authority, staging, publish, expected).await;
        };
        // A step that comes alone is a large file or an append, and is durable once published.
        let id = authority.id.id;
        let mut attempt =
            Attempt::begin(&self.once.marks, journal, vec![id], authority.order).await?;
        match &staging {
            // Its proxy sends what is lacking, and publishes again.
            Err(error) if error.is(Errno::EAGAIN) && attempt.result_of(id).is_none() => {
                attempt.postpone();
                return Err(error.clone());
            }
            _ if attempt.is_due() => {}
            Ok(staging) => staging.prepare(publish.size, authority.proposal.content).await?,
            Err(error) => return Err(error.clone()),
        }
        self.until_due(&attempt, &authority).await?;
        let export = self.clone();
        let step = async move {
            attempt.take_turn().await;
            let result = match attempt.result_of(id) {
                Some(result) => result,
                None => {
                    export.once.recall(&attempt, [&expected.seen]);
                    if attempt.bars(&publish.path) {
                        expected.seen = Version::of_no_file();
                    }
                    let outcome =
                        export.publish_once(authority, staging, publish, expected).await?;
                    attempt.add(id, &Ok(outcome.clone()));
                    Ok(outcome)
                }
            };
            attempt.finish().await;
            result
        };
        // In a task, so that the result gets into the mark even if the proxy goes away.
        joined(self.changes.spawn(step).await)
    }

    /// The caller sees to the mark, if it is a step.
    pub(super) async fn publish_once(
        self: &Arc<Self>,
        authority: Authority,
        staging: Result<Arc<dyn Staging>>,
        publish: Publish,
        expected: Expectation,
    ) -> Result<Outcome> {
        self.once(authority.id, |export| async move {
            export.publish_now(authority, &*staging?, publish, expected).await
        })
        .await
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
            let ticket = authority.client.name.clone();
            let outcome =
                if restore { export.restore(authority, kept).await? } else { Outcome::default() };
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
                durability: Default::default(),
                origin: Default::default(),
            };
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

    async fn publish_now(
        &self,
        mut authority: Authority,
        staging: &dyn Staging,
        publish: Publish,
        expected: Expectation,
    ) -> Result<Outcome> {
        // A batch has prepared its files already.
        if !authority.id.is_batched {
            staging.prepare(publish.size, authority.proposal.content).await?;
        }
        if expected.if_changed == IfChanged::Fail && expected.seen.is_empty() && !publish.create_new
        {
            self.refuse_if_created(&authority, &publish.path).await?;
        }
        let (id, ticket) = (authority.id, authority.client.name.clone());
        let publish = Publish { origin: self.origin(&authority), ..publish };
        let divert = async || {
            expected.append.map_or(Ok(()), Append::require_whole)?;
            let conflict = Some(staging.divert(publish.clone()).await?);
            Ok(Outcome { conflict, ..Outcome::default() })
        };
        let may_divert = expected.if_changed == IfChanged::Divert;
        let apply = async {
            let mut tries = 1;
            let outcome = loop {
                match self.swap((id, &ticket), staging, &publish, &expected).await {
                    // A program has got to the file since the choice of what to do with it.
                    Err(error)
                        if tries < TRIES_MAX
                            && (error == changed_meanwhile()
                                || (expected.append.is_some() && error.is(Errno::EBUSY))) =>
                    {
                        tries += 1
                    }
                    outcome => break outcome,
                }
            };
            match outcome {
                Err(error) if may_divert && is_final(&error) => divert().await,
                outcome => outcome,
            }
        };
        // An unsent write that waited for an exclusive session would hold up its writer's reads.
        (authority.waits, authority.writes) = (!may_divert, true);
        let is_taken = || self.is_taken_by_another(&authority, &publish.path);
        let touches = vec![Touch::deep(publish.path.clone())];
        let outcome = match self.in_turn(&authority, touches, apply).await {
            Err(error) if may_divert && error.is(Errno::EBUSY) && is_taken() => divert().await?,
            outcome => outcome?,
        };
        let path = publish.path.to_string();
        if outcome.attributes.is_some() {
            self.counters.changes.add(1);
            tracing::info!(ticket, path, size = publish.size, "publish");
        }
        if let Some(conflict) = outcome.conflict.as_ref().map(|conflict| conflict.id.to_string()) {
            self.counters.conflicts.add(1);
            tracing::warn!(
                ticket,
                path,
                conflict,
                "written from two places; one is kept as a conflict"
            );
        }
        Ok(outcome)
    }

    /// Of two mounts that create a lock file, the slower must not wait for the other's lock only to fail.
    async fn refuse_if_created(&self, authority: &Authority, path: &RemotePath) -> Result<()> {
        let is_there = matches!(self.store.lookup(path).await, Ok(Some(_)))
            && self.leases.holder_against(path, &authority.tokens).is_some();
        if is_there { Err(changed_since_open()) } else { Ok(()) }
    }

    async fn swap(
        &self,
        (id, ticket): (ChangeId, &str),
        staging: &dyn Staging,
        publish: &Publish,
        expected: &Expectation,
    ) -> Result<Outcome> {
        let current = self.store.lookup(&publish.path).await?;
        let is_as_seen = match &current {
            Some(current) => {
                let seen = self.once.resolve(&expected.seen).await?;
                self.store.still_has_content(&current.version, &seen).await
            }
            None => expected.seen.is_empty(),
        };
        if let Some(append) = expected.append {
            let current = current.as_ref();
            let appended =
                self.append_if_shared((id, ticket), staging, publish, append, current, is_as_seen);
            if let Some(outcome) = appended.await? {
                return Ok(outcome);
            }
        }
        let intent =
            Intent::to_publish(&publish.path, current.as_ref(), staging.file_id()).by(ticket);
        let waits = current.is_some() && !publish.create_new && expected.append.is_none();
        let version = current.as_ref().map(|current| current.version.clone());
        let swap = async |is_kept: bool| {
            let replaceable = version.clone().filter(|_| !is_kept);
            if waits
                && let Some(outcome) =
                    self.settle_with_programs((id, ticket), staging, publish, replaceable).await?
            {
                return Ok(outcome);
            }
            let step = staging.publish(publish.clone(), Replacing { version, is_kept });
            self.once.intending(id, intent, step).await
        };
        if is_as_seen || (publish.create_new && expected.if_changed != IfChanged::Divert) {
            return swap(false).await;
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
            IfChanged::Fail | IfChanged::Divert => Err(changed_since_open()),
            IfChanged::Replace | IfChanged::Unspecified => swap(!is_identical).await,
        }
    }
}

fn changed_since_open() -> Error {
    Error::new(
        Errno::ESTALE,
        "the file has changed since this session opened it; nothing was published",
    )
}

/// Whether trying again would not help a delayed write to its place.
pub(super) fn is_final(error: &Error) -> bool {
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
