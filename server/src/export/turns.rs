//! What every change waits for: an earlier attempt at it, the callbacks, and the locks of its paths.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::BoxFuture;
use larder_leases::{Request, Subject, Touch};
use larder_proto::wire::{self, Lease};
use larder_proto::{Errno, Error, RemotePath, Result, joined};

use super::{Authority, Export};
use crate::leases::Leases;
use crate::once::{Attempt, ChangeId, Outcome};
use crate::store::Store;

/// Each turn that is given up stands for another change that has succeeded.
const TURNS_MAX: usize = 256;

/// Boxed, since each function that takes a future by value holds it twice. Nested, they would
/// overflow a thread's stack.
pub(super) type Work<'a> = BoxFuture<'a, Result<Outcome>>;

impl Export {
    /// Whether another proxy's exclusive session or lock has the file. A change that has only
    /// crossed a claim of its own proxy is sent again.
    pub(super) fn is_taken_by_another(&self, authority: &Authority, path: &RemotePath) -> bool {
        let holder = self.leases.holder_against(path, &authority.tokens);
        holder.is_some() && holder != authority.uploader
    }

    /// Waits for the step that an attempt follows, for as long as the attempt is wanted.
    pub(super) async fn until_due(&self, attempt: &Attempt, authority: &Authority) -> Result<()> {
        self.while_wanted(authority, attempt.until_due()).await
    }

    async fn while_wanted<T>(
        &self,
        authority: &Authority,
        wait: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        tokio::select! {
            biased;
            () = authority.is_withdrawn.cancelled() => Err(Errno::EINTR.into()),
            () = self.stopping.cancelled() => Err(shutting_down()),
            result = wait => result,
        }
    }

    /// Runs a change in a task of its own, so that a proxy that goes away cannot stop it halfway.
    pub(super) async fn once<F>(
        self: &Arc<Self>,
        id: ChangeId,
        change: impl FnOnce(Arc<Self>) -> F,
    ) -> Result<Outcome>
    where
        F: Future<Output = Result<Outcome>> + Send + 'static,
    {
        let (export, change) = (self.clone(), Box::pin(change(self.clone())));
        joined(self.changes.spawn(async move { export.once_in_task(id, change).await }).await)
    }

    /// As [`Self::once`], for a caller that is such a task already.
    pub(super) async fn once_in_task(&self, id: ChangeId, change: Work<'_>) -> Result<Outcome> {
        self.check_term()?;
        if self.stopping.is_cancelled() {
            return Err(shutting_down());
        }
        self.once.recover(&*self.store).await;
        self.once.run(id, change).await
    }

    /// Runs `apply` once no proxy can answer from before it, and with the paths locked: those of
    /// `touches`, and the other names of their files.
    pub(super) async fn in_turn(
        &self,
        authority: &Authority,
        touches: Vec<Touch>,
        mut apply: Work<'_>,
    ) -> Result<Outcome> {
        for _ in 0..TURNS_MAX {
            if let Some(outcome) = self.take_turn(authority, &touches, &mut apply).await? {
                return Ok(outcome);
            }
        }
        Err(Error::new(Errno::EBUSY, "the file keeps getting other names"))
    }

    /// `None` if the change has turned out to reach further than its turn, and was not tried.
    async fn take_turn(
        &self,
        authority: &Authority,
        named: &[Touch],
        apply: &mut Work<'_>,
    ) -> Result<Option<Outcome>> {
        let Authority { caller, required, file, waits, writes, .. } = *authority;
        let reach = self.reach_of(named).await?;
        let others = reach.other_names.iter().cloned().map(Touch::shallow);
        let (announced, unannounced): (Vec<_>, Vec<_>) =
            others.partition(|touch| authority.other_names.contains(&touch.path));
        let known = [named, &announced].concat();
        let touches = [&known[..], &unannounced].concat();
        let mut subjects = Vec::new();
        for subject in Touch::subjects(&known) {
            if caller.is_some() && self.watch(caller, &subject).await != Lease::Unspecified {
                subjects.push(subject);
            }
        }
        let mut turn = self.leases.submit(Request::Change {
            caller,
            maker: authority.maker,
            touches: touches.clone(),
            unannounced,
            subjects: subjects.clone(),
            tokens: authority.tokens.to_vec(),
            required,
            waits,
            writes,
        });
        let admission = self.while_wanted(authority, turn.admitted()).await?;
        let mut watched = BTreeMap::new();
        for subject in admission.leased {
            let lease = self.watch(caller, &subject).await;
            watched.insert(subject, lease);
        }

        let locks =
            self.locks.write_all(touches.iter().map(|touch| touch.path.clone()).collect()).await;
        let outcome = async {
            let _order = self.order_for(&reach).await;
            if !reach.covers(&self.reach_of(named).await?) {
                return Ok(None);
            }
            // It may have ended during the callbacks, and let another writer in.
            required.map_or(Ok(()), |token| self.leases.refuse_if_lapsed(token, &touches))?;
            if let (Some(file), Some(first)) = (file, touches.first()) {
                self.expect_file(&first.path, file).await?;
            }
            apply.await.map(Some)
        };
        let outcome = outcome.await;
        drop(locks);
        forget(&*self.store, &self.leases, &turn.touches()).await;

        let Some(mut outcome) = outcome? else { return Ok(None) };
        self.makers.note_owner(&outcome, authority);
        // A batch describes each directory once, after its last step.
        if authority.id.is_batched {
            return Ok(Some(outcome));
        }
        for subject in subjects {
            let lease = watched.remove(&subject).unwrap_or_default();
            // Its maker's other changes keep a directory from being leased, and it needs the times.
            let is_told = lease != Lease::Unspecified
                || !self.leases.is_being_changed(&subject, authority.maker);
            if let (true, Subject::Entry(path)) = (is_told, subject)
                && let Ok(attributes) = self.store.lookup(&path).await
            {
                let attributes = attributes.map(Into::into);
                outcome.leased.push(wire::LeasedEntry {
                    path: path.to_bytes(),
                    attributes,
                    lease: lease.into(),
                });
            }
        }
        Ok(Some(outcome))
    }
}

/// Runs while the touches are still pending, so that no lease can rest on a watch that this ends.
pub(super) async fn forget(store: &dyn Store, leases: &Leases, touches: &[Touch]) {
    touches.iter().for_each(|touch| leases.forget_readers(&touch.path));
    let tops: Vec<RemotePath> =
        touches.iter().filter(|touch| touch.is_deep).map(|touch| touch.path.clone()).collect();
    store.unwatch(tops).await;
}

fn shutting_down() -> Error {
    Error::new(Errno::EHOSTUNREACH, "server unreachable: it is shutting down")
}
