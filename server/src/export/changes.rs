//! What every change goes through: apply once, call back first, lock, and report.

use std::sync::Arc;

use futures::StreamExt;
use larder_access::Client;
use larder_leases::{Caller, ProxyId, Request, Subject, Token, Touch};
use larder_proto::limits::TOKENS_MAX;
use larder_proto::wire::{self, Lease};
use larder_proto::{Action, Change, Errno, Error, FileId, Kind, Proposal, RemotePath, Result};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::Export;
use super::expected::{Expected, Verdict};
use crate::joined;
use crate::leases::Leases;
use crate::once::{Attempt, ChangeId, Intent, Order, Outcome};
use crate::store::{Durability, Store};

/// Which change this is, and in whose name it is made.
#[derive(Clone)]
pub(crate) struct Authority {
    pub(super) id: ChangeId,
    pub(super) client: Arc<Client>,
    pub(super) caller: Option<Caller>,
    /// The proxy that has sent an upload or a step. An upload names it even if it holds no lease.
    pub(crate) uploader: Option<ProxyId>,
    /// The proxy whose delegations it passes, with or without a lease.
    maker: Option<ProxyId>,
    pub(super) tokens: Vec<Token>,
    pub(super) order: Order,
    required: Option<Token>,
    /// What the change's first path must lead to.
    file: Option<FileId>,
    pub(crate) proposal: Proposal,
    /// For an exclusive session that is in the way.
    pub(super) waits: bool,
    /// It is a publish, which an exclusive lock holds up.
    pub(super) writes: bool,
    /// The caller has gone or is revoked, so a change that is still waiting for its turn is not wanted.
    is_withdrawn: CancellationToken,
}

#[derive(Default)]
pub(crate) struct Manner {
    /// Of a delayed change.
    pub(super) expected: Option<Expected>,
    pub(super) durability: Durability,
}

impl Authority {
    pub(crate) fn from_wire(
        client: Arc<Client>,
        id: Option<wire::ChangeId>,
        sent: Option<wire::Authority>,
    ) -> Result<Self> {
        Self::new(client, ChangeId::from_wire(id)?, sent)
    }

    /// What the steps of a batch share. It names no change itself.
    pub(super) fn of_batch(client: Arc<Client>, sent: Option<wire::Authority>) -> Result<Self> {
        Self::new(client, ChangeId::default(), sent)
    }

    fn new(client: Arc<Client>, id: ChangeId, sent: Option<wire::Authority>) -> Result<Self> {
        client.refuse_if_read_only()?;
        let sent = sent.unwrap_or_default();
        if sent.tokens.len() > TOKENS_MAX {
            return Err(Error::protocol("too many tokens"));
        }
        Ok(Self {
            id,
            order: Order::from_wire(sent.order)?,
            is_withdrawn: client.revoked.child_token(),
            client,
            caller: sent.caller.map(Into::into),
            uploader: None,
            maker: sent.proxy.map(ProxyId),
            tokens: sent.tokens.into_iter().map(Token).collect(),
            required: sent.required.map(Token),
            file: sent.file.map(FileId),
            proposal: Proposal::default(),
            waits: true,
            writes: false,
        })
    }

    /// For one step of a batch, which is withdrawn with the batch.
    pub(super) fn for_step(&self, id: wire::ChangeId, proposal: Proposal) -> Result<Self> {
        let mut id = ChangeId::from_wire(Some(id))?;
        id.is_batched = true;
        let is_withdrawn = self.is_withdrawn.child_token();
        let mut step = Self { id, proposal, is_withdrawn, ..self.clone() };
        if id.journal().is_some() {
            // Waiting for an exclusive session would hold up the rest of the journal.
            step.waits = false;
            step.uploader = self.maker.or(self.caller.map(|caller| caller.proxy));
        }
        Ok(step)
    }

    /// Keep the guard in the caller's own future.
    pub(super) fn withdraw_on_drop(&self) -> DropGuard {
        self.is_withdrawn.clone().drop_guard()
    }
}

impl Export {
    pub(crate) async fn mutate(
        self: &Arc<Self>,
        authority: Authority,
        change: Change,
        Manner { expected, durability }: Manner,
    ) -> Result<Outcome> {
        let _withdraws = authority.withdraw_on_drop();
        let (id, client, origin) =
            (authority.id, authority.client.clone(), self.origin(&authority));
        self.once(id, |export| async move {
            export.refuse_if_not_empty(&change).await?;
            if expected.is_none() {
                export.refuse_if_taken(authority.caller, &change).await?;
            }
            let apply = async {
                let found = export.store.lookup(&change.path).await;
                // Any error is left for the change itself to meet.
                let current = found.as_ref().ok().and_then(Option::as_ref);
                // The first attempt passed the check, and may itself have changed the version.
                let is_resumed = matches!(change.action, Action::SetAttributes(_))
                    && current.is_some_and(|it| export.once.was_interrupted(id, it));
                let verdict = match expected.filter(|_| !is_resumed) {
                    Some(expected) => expected.check(&export, &change, &found).await?,
                    None => Verdict::Holds,
                };
                let is_doubtful = match verdict {
                    Verdict::Done(attributes) => {
                        let attributes = attributes.map(|it| *it);
                        return Ok(Outcome { attributes, ..Outcome::default() });
                    }
                    Verdict::Doubtful => true,
                    Verdict::Holds => false,
                };
                let intent = Intent::to_apply(&change, current).by(&client.name);
                let previous = current.map(|current| current.version.clone()).unwrap_or_default();
                let step = async {
                    let attributes = export.store.apply(change.clone(), durability, origin).await?;
                    let attributes = attributes.filter(|_| !is_doubtful);
                    Ok(Outcome { attributes, previous, ..Outcome::default() })
                };
                let outcome = export.once.intending(id, intent, step).await?;
                export.report(&client, &change);

                match &change.action {
                    Action::Rename { to, .. } => export.leases.renamed(&change.path, to),
                    Action::RemoveFile => export.leases.removed(&change.path),
                    _ => {}
                }
                Ok(outcome)
            };
            export.in_turn(&authority, Touch::of(&change), apply).await
        })
        .await
    }

    /// Lets the maker of a directory fill it without asking which names are free.
    pub(crate) async fn lease_if_empty(&self, caller: Option<Caller>, path: &RemotePath) -> Lease {
        let Ok((mut pages, lease)) = self.list(caller, path).await else {
            return Lease::Unspecified;
        };
        let is_empty = pages.next().await.is_none_or(|page| page.is_ok_and(|it| it.is_empty()));
        if is_empty { lease } else { Lease::Unspecified }
    }

    fn report(&self, client: &Client, Change { path, action }: &Change) {
        self.counters.changes.add(1);
        let to = if let Action::Rename { to, .. } = action { Some(to.to_string()) } else { None };
        tracing::info!(ticket = client.name, path = path.to_string(), to, "{}", action.word());
    }

    /// A change that would take away a directory with something in it is bound to fail. It must not
    /// first wait for every owner and holder below.
    async fn refuse_if_not_empty(&self, change: &Change) -> Result<()> {
        let doomed = match &change.action {
            Action::RemoveDirectory if !change.path.is_root() => &change.path,
            Action::Rename { to, no_replace: false }
                if !to.is_within(&change.path) && !to.is_root() =>
            {
                to
            }
            _ => return Ok(()),
        };
        // Any other error is left for the change itself to meet.
        let Ok(mut pages) = self.store.list(doomed).await else { return Ok(()) };
        if !pages.next().await.is_some_and(|page| page.is_ok_and(|entries| !entries.is_empty())) {
            return Ok(());
        }
        match self.store.lookup(&change.path).await? {
            Some(found) if found.kind == Kind::Directory || change.path.is_within(doomed) => {
                Err(Errno::ENOTEMPTY.into())
            }
            Some(_) => Err(Errno::EISDIR.into()),
            None => Err(Errno::ENOENT.into()),
        }
    }

    /// Nor must making a directory that is there. Only an admitted read proves that: an owner may
    /// have removed it, and not yet said so.
    async fn refuse_if_taken(&self, caller: Option<Caller>, change: &Change) -> Result<()> {
        let is_taken = matches!(change.action, Action::MakeDirectory { .. })
            && matches!(self.store.lookup(&change.path).await, Ok(Some(_)))
            && matches!(self.lookup(caller, &change.path, false).await, Ok((Some(_), _)));
        if is_taken { Err(Errno::EEXIST.into()) } else { Ok(()) }
    }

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
    /// A batch has one already.
    pub(super) async fn once<F>(
        self: &Arc<Self>,
        id: ChangeId,
        change: impl FnOnce(Arc<Self>) -> F,
    ) -> Result<Outcome>
    where
        F: Future<Output = Result<Outcome>> + Send + 'static,
    {
        self.refuse_if_read_only()?;
        self.check_term()?;
        if self.stopping.is_cancelled() {
            return Err(shutting_down());
        }
        let (export, change) = (self.clone(), change(self.clone()));
        let run = async move {
            export.once.recover(&*export.store).await;
            export.once.run(id, change).await
        };
        if id.is_batched { run.await } else { joined(self.changes.spawn(run).await) }
    }

    /// Runs `apply` once no proxy can answer from before it, and with the paths locked.
    pub(super) async fn in_turn(
        &self,
        authority: &Authority,
        touches: Vec<Touch>,
        apply: impl Future<Output = Result<Outcome>>,
    ) -> Result<Outcome> {
        let Authority { caller, required, file, waits, writes, .. } = *authority;
        let mut subjects = Vec::new();
        for subject in Touch::subjects(&touches) {
            if caller.is_some() && self.watch(&subject).await != Lease::Unspecified {
                subjects.push(subject);
            }
        }
        let mut turn = self.leases.submit(Request::Change {
            caller,
            maker: authority.maker,
            touches: touches.clone(),
            subjects,
            tokens: authority.tokens.clone(),
            required,
            waits,
            writes,
        });
        let admission = self.while_wanted(authority, turn.admitted()).await?;
        let mut watched = Vec::new();
        for subject in admission.leased {
            watched.push((self.watch(&subject).await, subject));
        }

        let locks =
            self.locks.write_all(touches.iter().map(|touch| touch.path.clone()).collect()).await;
        let outcome = async {
            // It may have ended during the callbacks, and let another writer in.
            required.map_or(Ok(()), |token| self.leases.refuse_if_lapsed(token, &touches))?;
            if let (Some(file), Some(first)) = (file, touches.first()) {
                self.expect_file(&first.path, file).await?;
            }
            apply.await
        };
        let outcome = outcome.await;
        drop(locks);
        forget(&*self.store, &self.leases, &touches).await;

        let mut outcome = outcome?;
        self.makers.note_owner(&outcome, authority);
        // A batch describes each directory once, after its last step.
        if authority.id.is_batched {
            return Ok(outcome);
        }
        for (lease, subject) in watched {
            if let (Lease::Read | Lease::Write, Subject::Entry(path)) = (lease, subject)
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
        Ok(outcome)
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
