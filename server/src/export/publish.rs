//! Publishing, and what is kept when the file is not the one that its writer saw.

use std::sync::Arc;

use larder_leases::Touch;
use larder_proto::wire::upload_request::publish::IfChanged;
use larder_proto::{
    AttributeUpdate, Attributes, Errno, Error, Kind, RemotePath, Result, Version, joined,
};

use super::{Append, Authority, ChangeKind, Export};
use crate::authorize::{Authorized, ToChange};
use crate::once::{Attempt, Intent, Outcome};
use crate::store::{Durability, Origin, Publish, Replacing, Staging, changed_meanwhile};

/// Only a program that changes the file all the time outlasts so many.
const TRIES_MAX: u32 = 8;

/// What a writer says about the file that it publishes.
pub(crate) struct NewFile {
    pub size: u64,
    pub create_new: bool,
    pub default_mode: u32,
    pub attributes: AttributeUpdate,
}

pub(crate) struct Expectation {
    /// Empty if the writer saw no file.
    pub seen: Version,
    pub if_changed: IfChanged,
    pub append: Option<Append>,
}

impl NewFile {
    pub(super) fn at(
        self,
        path: &Authorized<ToChange>,
        durability: Durability,
        origin: Origin,
    ) -> Publish {
        let Self { size, create_new, default_mode, attributes } = self;
        let path = RemotePath::clone(path);
        Publish { path, size, create_new, default_mode, attributes, durability, origin }
    }
}

impl Export {
    /// Publishes the staging that `staging` gives, unless this change was applied before.
    pub(crate) async fn publish(
        self: &Arc<Self>,
        authority: Authority,
        staging: Result<Arc<dyn Staging>>,
        path: &Authorized<ToChange>,
        file: NewFile,
        mut expected: Expectation,
    ) -> Result<Outcome> {
        let _withdraws = authority.withdraw_on_drop();
        let publish = file.at(path, Durability::Now, self.origin(&authority));
        let Some(journal) = authority.id.journal() else {
            let export = self.clone();
            let change =
                async move { export.publish_once(authority, staging, publish, expected).await };
            // In a task, so that a proxy that goes away cannot stop it halfway.
            return joined(self.changes.spawn(change).await);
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
            Ok(_) if expected.append.is_some() => {}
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
                    export.once.recall(&attempt, [&expected.seen], authority.grant.realm());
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

    /// The caller is a task of its own, and sees to the mark if this is a step.
    pub(super) async fn publish_once(
        &self,
        authority: Authority,
        staging: Result<Arc<dyn Staging>>,
        publish: Publish,
        expected: Expectation,
    ) -> Result<Outcome> {
        let id = authority.id;
        let change = async { self.publish_now(authority, &*staging?, publish, expected).await };
        self.once_in_task(id, Box::pin(change)).await
    }

    /// Keeps the content as a conflict, since it cannot be published.
    pub(super) async fn divert(
        &self,
        authority: &Authority,
        staging: &dyn Staging,
        publish: &Publish,
        cause: Error,
    ) -> Result<Outcome> {
        let step = async {
            let conflict = Some(staging.divert(publish.clone()).await?);
            Ok(Outcome { conflict, ..Outcome::default() })
        };
        self.commit(authority, ChangeKind::Divert(cause), &publish.path, None, step).await
    }

    pub(super) async fn publish_now(
        &self,
        mut authority: Authority,
        staging: &dyn Staging,
        publish: Publish,
        expected: Expectation,
    ) -> Result<Outcome> {
        // A batch has prepared its files already, and an append is seldom swapped in as it is.
        if !authority.id.is_batched && expected.append.is_none() {
            staging.prepare(publish.size, authority.proposal.content).await?;
        }
        if expected.if_changed == IfChanged::Fail && expected.seen.is_empty() && !publish.create_new
        {
            self.refuse_if_created(&authority, &publish.path).await?;
        }
        let may_divert = expected.if_changed == IfChanged::Divert;
        // An unsent write that waited for an exclusive session would hold up its writer's reads.
        (authority.waits, authority.writes) = (!may_divert, true);
        let divert = async |cause| {
            prepare_whole(&authority, staging, &publish, expected.append).await?;
            self.divert(&authority, staging, &publish, cause).await
        };
        let apply = async {
            let directory_before = self.directory_of(&authority, &publish.path).await;
            let mut tries = 1;
            let outcome = loop {
                match self.swap(&authority, staging, &publish, &expected).await {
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
                Err(error) if may_divert && is_final(&error) => divert(error).await,
                outcome => Ok(Outcome { directory_before, ..outcome? }),
            }
        };
        let is_taken = || self.is_taken_by_another(&authority, &publish.path);
        match self
            .in_turn(&authority, vec![Touch::deep(publish.path.clone())], Box::pin(apply))
            .await
        {
            Err(error) if may_divert && error.is(Errno::EBUSY) && is_taken() => divert(error).await,
            outcome => outcome,
        }
    }

    /// As `directory_before` in `larder.v1.Outcome`. A journal's step needs none.
    async fn directory_of(
        &self,
        authority: &Authority,
        file: &RemotePath,
    ) -> Option<Box<Attributes>> {
        if authority.id.journal().is_some() || !self.leases.delays(authority.caller?.proxy) {
            return None;
        }
        self.store.lookup(&file.parent()?).await.ok()?.map(Box::new)
    }

    /// Of two mounts that create a lock file, the slower must not wait for the other's lock only to fail.
    async fn refuse_if_created(&self, authority: &Authority, path: &RemotePath) -> Result<()> {
        let is_there = matches!(self.store.lookup(path).await, Ok(Some(_)))
            && self.leases.holder_against(path, &authority.tokens).is_some();
        if is_there { Err(changed_since_open()) } else { Ok(()) }
    }

    async fn swap(
        &self,
        authority: &Authority,
        staging: &dyn Staging,
        publish: &Publish,
        expected: &Expectation,
    ) -> Result<Outcome> {
        let current = self.store.lookup(&publish.path).await?;
        let is_as_seen = match &current {
            Some(current) => {
                let seen = self.once.resolve(&expected.seen, authority.grant.realm()).await?;
                self.store.still_has_content(&current.version, &seen).await
            }
            None => expected.seen.is_empty(),
        };
        if let (Some(append), Some(file)) = (expected.append, &current)
            && file.kind == Kind::File
            && let Some(outcome) =
                self.append(authority, staging, publish, append, file, is_as_seen).await?
        {
            return Ok(outcome);
        }
        prepare_whole(authority, staging, publish, expected.append).await?;
        let intent = Intent::to_publish(&publish.path, current.as_ref(), staging.file_id());
        let waits = current.is_some() && !publish.create_new && expected.append.is_none();
        let version = current.as_ref().map(|current| current.version.clone());
        let swap = async |is_kept: bool| {
            let replaceable = version.clone().filter(|_| !is_kept);
            if waits
                && let Some(outcome) =
                    self.settle_with_programs(authority, staging, publish, replaceable).await?
            {
                return Ok(outcome);
            }
            let replacing = Replacing { version, is_kept, is_extended: false };
            let step = staging.publish(publish.clone(), replacing);
            self.commit(authority, ChangeKind::Publish, &publish.path, Some(intent), step).await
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

/// For an `append` whose staging is to become a file of its own after all.
async fn prepare_whole(
    authority: &Authority,
    staging: &dyn Staging,
    publish: &Publish,
    append: Option<Append>,
) -> Result<()> {
    let Some(append) = append.filter(|_| !authority.id.is_batched) else { return Ok(()) };
    append.require_whole()?;
    staging.prepare(publish.size, authority.proposal.content).await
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
