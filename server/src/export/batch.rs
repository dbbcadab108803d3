//! Applies the changes that a proxy has made in a directory of its own: in order, with shared fsyncs.
//!
//! The proxy has told its programs that they succeeded, so none may fail for good and block the
//! rest. If the directory is no longer as the proxy left it, a file is kept as a conflict, and a
//! change that would hit somebody else's work is skipped. Either result goes into the journal's
//! mark, so that a repeat gets the same.

use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use larder_access::Client;
use larder_leases::{Caller, Request, Subject};
use larder_proto::limits::{BATCH_STEPS_MAX, CHUNK_BYTES_MAX};
use larder_proto::wire::batch_request::{self, step};
use larder_proto::wire::upload_request::publish::IfChanged;
use larder_proto::wire::{self, Lease};
use larder_proto::{
    Action, AttributeUpdate, Change, ChunkId, ContentId, Errno, Error, JournalId, Kind, RemotePath,
    Result, Version, joined, required,
};
use tokio_util::sync::CancellationToken;

use super::changes::{Expected, Manner};
use super::{Authority, Expectation, Export, publish};
use crate::once::{Maker, Mark, Outcome};
use crate::store::{Durability, Publish, Staging};

/// Syncing the whole file system may also write other programs' data, which a few changes do not justify.
const SHARE_FSYNCS_FROM: usize = 16;
const CONCURRENT_STAGINGS: usize = 4;
const DIRECTORIES_LEASED_MAX: usize = 4096;

struct Step {
    authority: Authority,
    seen: Version,
    source: Version,
    deed: Deed,
}

enum Deed {
    Change(Change),
    File(Publish, Result<Arc<dyn Staging>>),
}

impl Export {
    pub(crate) async fn apply_batch(
        self: &Arc<Self>,
        client: Arc<Client>,
        request: wire::BatchRequest,
    ) -> Result<wire::BatchReply> {
        client.refuse_if_read_only()?;
        self.refuse_if_read_only()?;
        if request.steps.len().max(request.finished_journals.len()) > BATCH_STEPS_MAX {
            return Err(Error::protocol("too many steps or journals in a batch"));
        }
        // A proxy repeats a batch to whatever answers at the address.
        if request.export_id != 0 && request.export_id != self.id {
            let message = "these changes are for another export; serve that one again";
            return Err(Error::new(Errno::EXDEV, message));
        }
        let is_withdrawn = client.revoked.child_token();
        let _withdraws = is_withdrawn.clone().drop_guard();
        // In a task, so that what is applied gets into the mark even if the proxy goes away.
        joined(self.changes.spawn(self.clone().run_batch(client, request, is_withdrawn)).await)
    }

    async fn run_batch(
        self: Arc<Self>,
        client: Arc<Client>,
        request: wire::BatchRequest,
        is_withdrawn: CancellationToken,
    ) -> Result<wire::BatchReply> {
        let _shares = (
            client.uploads.take(1)?,
            self.batch_files.acquire_many(request.steps.len() as u32).await,
        );
        let top = RemotePath::from_wire(request.top)?;
        let durability = if request.steps.len() >= SHARE_FSYNCS_FROM {
            Durability::Later
        } else {
            Durability::Now
        };
        let export = &self;
        let prepare = |batch_request::Step { id, seen, deed, source, proposal }| {
            let id = Some(wire::ChangeId { id, first_epoch: None });
            let authority = Authority::from_wire(client.clone(), id, request.authority.clone())
                .map(|authority| authority.in_batch(&is_withdrawn));
            async move {
                let mut authority = authority?;
                authority.proposal = proposal.unwrap_or_default().into();
                let content = authority.proposal.content;
                Ok::<_, Error>(Step {
                    authority,
                    seen: Version::new(&seen)?,
                    source: Version::new(&source)?,
                    deed: export.prepare(required(deed, "deed")?, content, durability).await?,
                })
            }
        };
        let steps: Vec<_> = stream::iter(request.steps)
            .map(prepare)
            .buffered(CONCURRENT_STAGINGS)
            .try_collect()
            .await?;
        if durability == Durability::Later {
            self.store.flush(&top).await?;
        }
        // The first release names no journal, and has one for each owned directory.
        let named = steps.first().and_then(|step| step.authority.id.journal());
        let journal = named.unwrap_or_else(|| JournalId(ChunkId::of(top.as_bytes()).key()));
        let mut mark = self.once.open_mark(journal).await?;
        for (_, outcome) in mark.applied() {
            self.once.makers.note(outcome, Maker::Step(top.clone()));
        }
        // An earlier attempt may have ended before its last flush.
        let was_cut_short = steps.iter().any(|Step { authority, .. }| {
            self.once.has_applied(authority.id) && mark.result_of(authority.id.id).is_none()
        });
        let reply = self.take_steps(steps, &top, durability, &mut mark).await;
        if durability == Durability::Later || was_cut_short {
            self.store.flush(&top).await?;
        }
        self.once.marks.save(mark).await;
        let finished = request.finished_journals.into_iter().map(JournalId);
        self.once.marks.release(finished.collect()).await;
        Ok(reply)
    }

    /// Answers the steps that are in `mark` from there, and adds the others to it.
    async fn take_steps(
        self: &Arc<Self>,
        steps: Vec<Step>,
        top: &RemotePath,
        durability: Durability,
        mark: &mut Mark,
    ) -> wire::BatchReply {
        let mut reply = wire::BatchReply { is_leased: true, ..Default::default() };
        for step in steps {
            let id = step.authority.id.id;
            if let Some(result) = mark.result_of(id) {
                // The leases that came with its first answer may be gone.
                reply.is_leased = false;
                reply.results.push(result);
                continue;
            }
            // The proxy drops a step that is skipped, and has the only copy of a file.
            let change = match &step.deed {
                Deed::Change(change) => Some(change.clone()),
                Deed::File(..) => None,
            };
            let is_of_a_journal = step.authority.id.journal().is_some();
            let result = match self.take_step(step, top, durability, mark).await {
                Ok((outcome, is_leased)) => {
                    reply.is_leased &= is_leased;
                    self.once.makers.note(&outcome, Maker::Step(top.clone()));
                    Ok(outcome)
                }
                Err(error) if change.is_some() && is_lasting(&error) => Err(error),
                Err(error) => {
                    reply.stopped = Some(error.into());
                    break;
                }
            };
            // The first release's mark outlasts its directory.
            if let Some(change) = change.filter(|_| is_of_a_journal) {
                if result.is_ok() {
                    mark.follow(&change);
                } else if let Some(directory) = self.too_open_without(&change).await {
                    mark.bar(directory);
                }
            }
            reply.results.push(mark.add(id, result));
        }
        reply
    }

    /// The place of a skipped change, if the directory there lets in users that it would have kept out.
    async fn too_open_without<'a>(&self, change: &'a Change) -> Option<&'a RemotePath> {
        let mode = match &change.action {
            Action::MakeDirectory { mode } => *mode,
            Action::SetAttributes(update) => update.mode?,
            Action::Rename { .. } => self.store.lookup(&change.path).await.ok()??.mode,
            _ => return None,
        };
        let place = change.paths().last()?;
        let found = self.store.lookup(place).await.ok()??;
        (found.kind == Kind::Directory && found.mode & 0o077 & !mode != 0).then_some(place)
    }

    /// Fails only if the request is wrong. A file that cannot be staged fails in its turn.
    async fn prepare(
        &self,
        deed: step::Deed,
        proposed: Option<ContentId>,
        durability: Durability,
    ) -> Result<Deed> {
        let file = match deed {
            step::Deed::Change(change) => {
                return Change::from_wire(change, RemotePath::from_wire).map(Deed::Change);
            }
            step::Deed::File(file) => file,
        };
        self.counters
            .bytes_received
            .add(file.packed.as_ref().map_or(&file.data, |it| &it.zstd).len() as u64);
        let content = file.packed.as_ref().map_or(Ok(file.data), larder_chunking::unpack)?;
        if content.len() as u64 > CHUNK_BYTES_MAX {
            return Err(Error::protocol("a file in a batch is longer than a chunk"));
        }
        let publish = Publish {
            path: RemotePath::from_wire(file.path)?,
            size: content.len() as u64,
            create_new: false,
            default_mode: file.default_mode & AttributeUpdate::MODE_MASK,
            attributes: file.attributes.unwrap_or_default().into(),
            durability,
            origin: Default::default(),
        };
        let staging = self.stage_whole(&publish.path, content, proposed).await;
        Ok(Deed::File(publish, staging))
    }

    /// As near to its place as there is a directory: this batch may be what makes the rest.
    async fn stage_whole(
        &self,
        path: &RemotePath,
        content: Bytes,
        proposed: Option<ContentId>,
    ) -> Result<Arc<dyn Staging>> {
        let mut staging = None;
        for near in path.ancestors().take_while(|near| !near.is_root()) {
            match self.store.stage(&near, false).await {
                Err(error) if publish::is_final(&error) => {}
                staged => {
                    staging = Some(staged?);
                    break;
                }
            }
        }
        let staging = match staging {
            Some(staging) => staging,
            None => self.store.stage(path, true).await?,
        };
        let size = content.len() as u64;
        if larder_chunking::is_zero(&content) {
            staging.prepare(size, proposed).await?
        } else {
            staging.write(0, content, None).await?
        }
        Ok(staging)
    }

    /// Also returns whether the caller has a lease on every directory that the step made or moved.
    async fn take_step(
        self: &Arc<Self>,
        Step { authority, seen, source, deed }: Step,
        top: &RemotePath,
        durability: Durability,
        mark: &Mark,
    ) -> Result<(Outcome, bool)> {
        let change = match deed {
            Deed::File(publish, staging) => {
                let seen = if mark.bars(&publish.path) { Version::of_no_file() } else { seen };
                return Ok((self.publish_or_keep(authority, seen, publish, staging).await?, true));
            }
            Deed::Change(change) => change,
        };
        if change.paths().any(|path| mark.bars(path)) {
            return Err(Error::new(
                Errno::ESTALE,
                "its directory is another, which more users can open",
            ));
        }
        let expected = match authority.id.journal() {
            Some(_) => Expected::Everywhere { seen, source },
            None => {
                let owner = authority.tokens().first().copied().map(Maker::Owner);
                let makers = owner.into_iter().chain([Maker::Step(top.clone())]).collect();
                Expected::AtTarget { seen, makers }
            }
        };
        let (caller, place) =
            (authority.caller, change.paths().last().cloned().unwrap_or_default());
        let is_made = matches!(change.action, Action::MakeDirectory { .. });
        let is_new_here = is_made || matches!(change.action, Action::Rename { .. });
        let manner = Manner { expected: Some(expected), durability };
        let outcome = self.mutate(authority, change, manner).await?;
        let is_leased = match &outcome.attributes {
            Some(entry) if is_new_here && entry.kind == Kind::Directory => {
                self.lease_all_below(caller, place, is_made).await.unwrap_or(false)
            }
            Some(_) => true,
            // After a doubtful rename, the proxy had better give the directory back.
            None => !is_new_here,
        };
        Ok((outcome, is_leased))
    }

    /// A file that cannot take its place, for whatever lasting reason, is kept as a conflict.
    async fn publish_or_keep(
        self: &Arc<Self>,
        authority: Authority,
        seen: Version,
        publish: Publish,
        staging: Result<Arc<dyn Staging>>,
    ) -> Result<Outcome> {
        let (id, expected) =
            (authority.id, Expectation { seen, if_changed: IfChanged::Divert, append: None });
        let origin = self.origin(&authority);
        let cause =
            match self.publish(authority, staging.clone(), (publish.clone(), expected)).await {
                Err(error) if is_lasting(&error) => error,
                published => return published,
            };
        self.once(id, |export| async move {
            let kept = staging?.divert(Publish { origin, ..publish }).await?;
            export.counters.conflicts.add(1);
            let (path, conflict) = (kept.path.to_string(), kept.id.to_string());
            tracing::warn!(
                path,
                conflict,
                "kept as a conflict, since it cannot be published: {cause}"
            );
            Ok(Outcome { conflict: Some(kept), ..Outcome::default() })
        })
        .await
    }

    /// So that the owner hears of edits that are made directly in the export. One that
    /// `is_made` just now must be empty, or such an edit has come before the watch.
    async fn lease_all_below(
        &self,
        caller: Option<Caller>,
        top: RemotePath,
        is_made: bool,
    ) -> Result<bool> {
        let mut waiting = vec![top];
        for _ in 0..DIRECTORIES_LEASED_MAX {
            let Some(directory) = waiting.pop() else { return Ok(true) };
            if !self.lease_at_once(caller, Subject::Listing(directory.clone())).await? {
                return Ok(false);
            }
            let mut pages = self.store.list(&directory).await?;
            while let Some(page) = pages.try_next().await? {
                if is_made && !page.is_empty() {
                    return Ok(false);
                }
                for entry in page.iter().filter(|entry| entry.attributes.kind == Kind::Directory) {
                    waiting.push(directory.join(&entry.name)?);
                }
            }
        }
        Ok(false)
    }

    /// Never waits: it could be for the recall of the very owner that is waiting for this batch.
    async fn lease_at_once(&self, caller: Option<Caller>, subject: Subject) -> Result<bool> {
        if caller.is_none() || self.watch(&subject).await == Lease::Unspecified {
            return Ok(false);
        }
        let mut turn = self.leases.submit(Request::Read { caller, subject: subject.clone() });
        Ok(!turn.is_waiting()
            && !turn.admitted().await?.leased.is_empty()
            && self.watch(&subject).await != Lease::Unspecified)
    }
}

fn is_lasting(error: &Error) -> bool {
    use Errno::{EBUSY, EINVAL, ENOTEMPTY, EOPNOTSUPP};
    publish::is_final(error) || [ENOTEMPTY, EBUSY, EINVAL, EOPNOTSUPP].contains(&error.errno())
}
