//! Applies a batch of a journal's steps: in order, once, and with shared flushes.
//!
//! A batch stages its files and flushes them, waits for the step that it follows, applies its
//! steps, flushes again, and puts the results into the journal's mark. Only then is it answered.

mod apply;
mod directories;
mod leasing;
mod step;

use std::collections::BTreeSet;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use larder_proto::limits::BATCH_STEPS_MAX;
use larder_proto::{Errno, Error, RemotePath, Result, joined, wire};
use tokio::sync::Semaphore;

use self::apply::Run;
use self::step::{Sent, Staged, Step};
use super::{Authority, Export, first_release};
use crate::authorize::{Grant, ToChange};
use crate::in_place::on_own_thread;
use crate::leases;
use crate::once::Attempt;
use crate::store::Durability;

/// Syncing the whole file system may also write other programs' data, which a few changes do not justify.
const SHARE_FLUSHES_FROM: usize = 4;
/// Half of a cluster's connections to its database.
const CONCURRENT_STAGINGS: usize = 8;

/// Bounds the descriptors that batches hold.
pub(super) struct BatchFiles {
    /// For batches that wait for no other.
    due: Semaphore,
    /// For those that are staged ahead, which so cannot starve the ones that they wait for.
    early: Semaphore,
}

struct Batch {
    authority: Authority,
    top: RemotePath,
    steps: Vec<Step<Sent>>,
}

impl Default for BatchFiles {
    fn default() -> Self {
        Self {
            due: Semaphore::new(8 * BATCH_STEPS_MAX),
            early: Semaphore::new(4 * BATCH_STEPS_MAX),
        }
    }
}

impl Export {
    pub(crate) async fn apply_batch(
        self: &Arc<Self>,
        grant: &Grant<ToChange>,
        request: wire::BatchRequest,
    ) -> Result<wire::BatchReply> {
        let authority = self.shared_authority(grant, request.authority)?;
        if request.steps.len().max(request.cedes.len()) > BATCH_STEPS_MAX {
            return Err(Error::protocol("too many steps or cedes in a batch"));
        }
        // A proxy repeats a batch to whatever answers at the address.
        if request.export_id != 0 && request.export_id != grant.realm().export_id(self.id) {
            let message = "these changes are for another export; serve that one again";
            return Err(Error::new(Errno::EXDEV, message));
        }
        let (_withdraws, caller) = (authority.withdraw_on_drop(), authority.caller);
        let steps = request.steps.into_iter().map(|step| Step::from_wire(step, &authority));
        let batch = Batch {
            steps: steps.collect::<Result<_>>()?,
            top: RemotePath::clone(&*grant.path(request.top)?),
            authority,
        };
        // In a task, so that what is applied gets into the mark even if the proxy goes away.
        let reply = joined(self.changes.spawn(self.clone().run_batch(batch)).await)?;
        if let (Some(caller), None) = (caller, &reply.stopped) {
            for cede in request.cedes {
                // The batch has applied, and its proxy cedes on its stream too.
                let _ = grant.admit(cede).and_then(|cede| leases::cede(self, grant, caller, cede));
            }
        }
        Ok(reply)
    }

    async fn run_batch(self: Arc<Self>, batch: Batch) -> Result<wire::BatchReply> {
        let Batch { authority, top, steps } = batch;
        let named = steps.first().map_or(authority.order.journal(), |it| it.authority.id.journal());
        let journal = named.unwrap_or_else(|| first_release::journal_of(&top));
        let ids = steps.iter().map(|step| step.authority.id.id).collect();
        let mut attempt = Attempt::begin(&self.once.marks, journal, ids, authority.order).await?;
        let _share = authority.client().uploads.take(1)?;
        let stopped =
            |error: Error| wire::BatchReply { stopped: Some(error.into()), ..Default::default() };

        let files = steps.iter().filter_map(Step::folder).count() as u32;
        let early = (!attempt.is_due()).then(|| self.batch_files.early.try_acquire_many(files));
        let _files = match early {
            Some(Ok(files)) => Ok(files),
            _ => match self.until_due(&attempt, &authority).await {
                Ok(()) => self.batch_files.due.acquire_many(files).await,
                Err(error) => return Ok(stopped(error)),
            },
        };
        let durability =
            if steps.len() >= SHARE_FLUSHES_FROM { Durability::Later } else { Durability::Now };
        let steps = self.in_bulk(self.clone().stage_steps(steps, durability)).await?;
        if let Err(error) = self.until_due(&attempt, &authority).await {
            return Ok(stopped(error));
        }

        attempt.take_turn().await;
        if named.is_none() {
            self.makers.note_marked(&attempt, &top);
        }
        let reply = wire::BatchReply { is_leased: true, ..Default::default() };
        let (export, directories) = (self.clone(), Default::default());
        let run = Run { export, attempt, top, durability, reply, directories };
        self.in_bulk(self.clone().take_steps(run, steps)).await
    }

    /// Runs many calls to the store in a row.
    async fn in_bulk<T: Send + 'static>(
        &self,
        calls: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let calls = Box::pin(calls);
        if self.store.is_local() { on_own_thread(calls).await } else { calls.await }
    }

    async fn stage_steps(
        self: Arc<Self>,
        steps: Vec<Step<Sent>>,
        durability: Durability,
    ) -> Result<Vec<Step<Staged>>> {
        let folders: BTreeSet<_> = steps.iter().filter_map(Step::folder).collect();
        let stagings: Vec<_> =
            steps.into_iter().map(|step| step.stage(self.clone(), durability)).collect();
        let steps = stream::iter(stagings).buffered(CONCURRENT_STAGINGS).try_collect().await?;
        if durability == Durability::Later && !folders.is_empty() {
            self.store.flush(folders.into_iter().collect()).await?;
        }
        Ok(steps)
    }

    async fn take_steps(
        self: Arc<Self>,
        mut run: Run,
        steps: Vec<Step<Staged>>,
    ) -> Result<wire::BatchReply> {
        let ids: Vec<_> = steps.iter().map(|step| step.authority.id.id).collect();
        self.once.recall_batch(&ids).await?;
        let maker = steps.first().and_then(|step| step.authority.uploader);
        // An earlier attempt may have ended before its last flush.
        let was_cut_short = steps.iter().any(|Step { authority, .. }| {
            self.once.has_applied(authority.id) && run.attempt.result_of(authority.id.id).is_none()
        });
        for step in steps {
            if let Err(error) = run.take(step).await {
                run.reply.stopped = Some(error.into());
                break;
            }
        }
        let Run { attempt, durability, mut reply, directories, .. } = run;
        directories.describe(&self, maker, &mut reply).await;
        if attempt.has_new_results() && (durability == Durability::Later || was_cut_short) {
            self.store.flush(directories.to_flush()).await?;
        }
        attempt.finish().await;
        Ok(reply)
    }
}
