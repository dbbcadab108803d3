//! The proxy's lease: what it may answer and change without asking, and which files it owns.
//!
//! One lock covers the [`Coherence`], the claims and the locks, so that a callback and the answer
//! that it outdates are handled in some order and never at once.

mod asking;
mod claims;
mod file_lock;
mod locks;
mod state;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use larder_coherence::{Coherence, Entry, Keep, Now, Position, Recall, Seen, Trust};
use larder_leases::{Millis, ProxyId, Purpose, Role, Subject, Token, Touch};
use larder_proto::wire::attend_request::{Delegate, Leave, Request};
use larder_proto::{Action, Change, JournalId, RemotePath, Result, Timestamp, since_boot, wire};
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use tokio::sync::{Notify, oneshot, watch};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

pub(crate) use self::asking::Asking;
use self::claims::News;
pub(crate) use self::claims::{OnWait, Ownership};
pub use self::file_lock::{Fence, FileLock};
pub use self::locks::LockRequest;
pub(crate) use self::state::State;
use crate::link::Link;

/// How long starting and stopping wait on the server for the lease's sake.
const COURTESY: Duration = Duration::from_secs(1);

pub(crate) struct Lease {
    pub link: Arc<Link>,
    pub proxy: ProxyId,
    pub role: Role,
    state: Mutex<State>,
    /// Held while reservations are claimed, so that none is claimed twice.
    claiming: tokio::sync::Mutex<()>,
    pub phase: watch::Sender<Phase>,
    /// The ids of the callbacks that the observer is still obeying.
    pub passing_on: watch::Sender<BTreeSet<u64>>,
    /// Wakes the attending task: to begin, or to begin anew.
    pub restart: Notify,
    pub is_leaving: CancellationToken,
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(crate) enum Phase {
    Absent,
    Revalidating,
    Held,
}

impl Lease {
    pub(crate) fn new(link: Arc<Link>, proxy: ProxyId, role: Role) -> Arc<Self> {
        let state = State::new(Coherence::new(JournalId::new(random()), link.salt)).into();
        let (claiming, passing_on, restart, is_leaving) = Default::default();
        let phase = watch::Sender::new(Phase::Absent);
        Arc::new(Self {
            link,
            proxy,
            role,
            state,
            claiming,
            phase,
            passing_on,
            restart,
            is_leaving,
        })
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock();
        state.coherence.outbox.set_export(self.link.export_id());
        state
    }

    pub(crate) fn coherence(&self) -> MappedMutexGuard<'_, Coherence> {
        MutexGuard::map(self.lock(), |state| &mut state.coherence)
    }

    /// As [`Coherence::restore`].
    pub(crate) fn restore(
        &self,
        entries: Vec<(Position, Arc<Entry>, Option<Keep>)>,
        takes_unnamed: bool,
        guard: Token,
    ) {
        // In any mode, or the server would wait for the earlier run's lease to end.
        if !entries.is_empty() {
            self.restart.notify_one();
        }
        self.coherence().restore(entries, takes_unnamed, guard);
    }

    pub(crate) fn caches(&self) -> bool {
        self.role >= Role::Caches
    }

    pub(crate) fn is_held(&self) -> bool {
        *self.phase.borrow() == Phase::Held && self.remaining().is_some()
    }

    pub(crate) fn remaining(&self) -> Option<Duration> {
        self.state.lock().coherence.remaining(now()).map(Duration::from_millis)
    }

    /// What is at `path`, if that is known without sending or asking anything.
    pub(crate) fn peek(&self, path: &RemotePath) -> Option<Seen> {
        self.coherence().lookup(path, false, Trust::Delegated, now()).ok()
    }

    /// Waits a little for the first lease, so that the first reads are covered by it.
    pub(crate) async fn settle_in(&self) {
        if self.caches() {
            let _ = timeout(COURTESY, self.attended()).await;
        }
    }

    /// Waits until there is a stream, for as long as the server is up and within the timeout.
    pub(crate) async fn attended(&self) -> Result<()> {
        let mut phase = self.phase.subscribe();
        if *phase.borrow() == Phase::Absent {
            self.restart.notify_one();
            let attended = phase.wait_for(|phase| *phase != Phase::Absent);
            self.link.unless_down("grant a lease", attended).await.map(drop)?;
        }
        Ok(())
    }

    /// Waits until the observer has obeyed the callbacks that have come so far.
    pub(crate) async fn until_passed_on(&self) {
        let mut passing_on = self.passing_on.subscribe();
        let so_far = passing_on.borrow().clone();
        // The sender is a field of `self`, so it cannot be gone.
        let _ = passing_on.wait_for(|ids| ids.is_disjoint(&so_far)).await;
    }

    /// Stops answering from the cache. The attending task starts over with a new stream.
    pub(crate) fn lose(&self, state: &mut State) {
        state.lose();
        self.phase.send_replace(Phase::Absent);
    }

    /// Gives the lease back, so that nobody waits for it to run out.
    pub(crate) async fn leave(&self) {
        self.is_leaving.cancel();
        let mut phase = self.phase.subscribe();
        {
            let mut state = self.lock();
            state.coherence.lose();
            state.send(Request::Leave(Leave {}));
        }
        let _ = timeout(COURTESY, phase.wait_for(|phase| *phase == Phase::Absent)).await;
    }

    /// As [`Coherence::with_other_names`].
    pub(crate) fn with_other_names(&self, touches: &[Touch]) -> Vec<Touch> {
        self.coherence().with_other_names(touches, now())
    }

    pub(crate) fn ask(self: &Arc<Self>, subjects: Vec<Subject>) -> Asking {
        Asking::begin(self, subjects, Vec::new())
    }

    /// Drops what the change will outdate. Nothing that it affects is cached until it has ended.
    pub(crate) fn change(self: &Arc<Self>, touches: Vec<Touch>) -> Asking {
        Asking::begin(self, Touch::subjects(&touches), touches)
    }

    /// As [`Self::change`], for a change whose reply may lease the listing of a new directory.
    pub(crate) fn change_of(self: &Arc<Self>, change: &Change, touches: Vec<Touch>) -> Asking {
        let mut subjects = Touch::subjects(&touches);
        if matches!(change.action, Action::MakeDirectory { .. }) {
            subjects.push(Subject::Listing(change.path.clone()));
        }
        Asking::begin(self, subjects, touches)
    }

    /// For entries with these touches. They were made before any session or lock that they meet,
    /// which a server of the first release has to be told by their tokens.
    pub(crate) fn authority_of_journal(&self, touches: &[Touch]) -> wire::Authority {
        let state = self.lock();
        let tokens = state.claims.reached(touches).chain(state.locks.holders_reached(touches));
        wire::Authority {
            caller: state.caller.filter(|_| self.caches()).map(Into::into),
            tokens: BTreeSet::from_iter(tokens).into_iter().map(|token| token.0).collect(),
            proxy: Some(self.proxy.0),
            ..Default::default()
        }
    }

    /// The tokens with which a change that gives no file new content passes the mount's locks.
    pub(crate) fn locks_reached(&self, touches: &[Touch]) -> Vec<Token> {
        self.lock().locks.claims_reached(touches)
    }

    /// The tokens with which a publish by `holder` passes its own locks.
    pub(crate) fn locks_of(&self, holder: Token) -> Vec<Token> {
        self.lock().locks.claims_of(holder)
    }

    /// Returns once the server has granted or refused it, or the stream has ended.
    pub(crate) async fn delegate(&self, directory: &RemotePath, purpose: Purpose) {
        let (token, (answer, answered)) = (Token(random()), oneshot::channel());
        {
            let mut state = self.lock();
            if state.caller.is_none() {
                return;
            }
            let busy_tree = state.coherence.delegations.ask(token, directory, purpose, now());
            state.delegating.insert(token, answer);
            let purpose = wire::delegation::Purpose::from(purpose).into();
            state.send(Request::Delegate(Delegate {
                token: token.0,
                directory: directory.to_bytes(),
                purpose,
                busy_tree: busy_tree.map(|top| top.to_bytes()),
            }));
        }
        self.link.count_request();
        let _ = answered.await;
    }

    /// Ends a recall.
    pub(crate) fn cede(&self, recall: &Recall) {
        let mut state = self.lock();
        state.coherence.cede(recall);
        state.send(Request::Cede((&recall.cede).into()));
    }

    /// Gives one session the name `path` under a delegation. The server hears of it only if that part
    /// is recalled. `None` if the server has to decide.
    pub(crate) fn reserve(
        self: &Arc<Self>,
        path: &RemotePath,
        purpose: Purpose,
    ) -> Option<Ownership> {
        let (state, touch) = (&mut *self.lock(), Touch::deep(path.clone()));
        let is_free = state.coherence.is_delegated(&touch, purpose, now())
            && !state.coherence.is_changing(&touch)
            && state.locks.token_at(path).is_none();
        let token = Token(random());
        (is_free && state.claims.reserve(path, token)).then(|| Ownership::new(self, token))
    }

    pub(crate) fn is_reserved(&self, path: &RemotePath) -> bool {
        self.has_reserved(|reserved, _| reserved == path)
    }

    pub(crate) fn has_reserved(&self, is_wanted: impl Fn(&RemotePath, Token) -> bool) -> bool {
        !self.reserved(is_wanted).is_empty()
    }

    pub(crate) fn reserved(
        &self,
        is_wanted: impl Fn(&RemotePath, Token) -> bool,
    ) -> Vec<RemotePath> {
        self.lock().claims.reservations(is_wanted).into_iter().map(|(path, _)| path).collect()
    }

    /// Turns reservations into claims at the server. One that it refuses is lost.
    pub(crate) async fn claim_reservations(
        &self,
        is_wanted: impl Fn(&RemotePath, Token) -> bool,
    ) -> Result<()> {
        while self.has_reserved(&is_wanted) {
            self.attended().await?;
            let _turn = self.claiming.lock().await;
            let mut answers = Vec::new();
            {
                let state = &mut *self.lock();
                for (path, token) in state.claims.reservations(&is_wanted) {
                    answers.extend(self.send_claim(state, &path, token, false)?);
                }
            }
            // One that is undecided when the stream breaks stays, and is claimed on the next.
            for mut inbox in answers {
                while inbox.recv().await.is_some() {}
            }
        }
        Ok(())
    }

    /// Becomes the only writer of `path`. Without `on_wait`, fails with EBUSY rather than queue.
    /// `None` if the stream broke, and with it the place in the queue, or the name was reserved here.
    pub(crate) async fn try_own(
        self: &Arc<Self>,
        path: &RemotePath,
        on_wait: Option<OnWait<'_>>,
    ) -> Result<Option<Ownership>> {
        let ownership = Ownership::new(self, Token(random()));
        let inbox = {
            let state = &mut *self.lock();
            // The server would grant a name that it does not know to be reserved.
            match state.claims.reservations(|reserved, _| reserved == path).is_empty() {
                true => self.send_claim(state, path, ownership.token, on_wait.is_some()),
                false => Ok(None),
            }
        };
        let Some(mut inbox) = inbox? else { return Ok(None) };
        while let Some(news) = inbox.recv().await {
            match news {
                News::Behind(owner) => on_wait.into_iter().for_each(|tell| tell(owner.clone())),
                News::Decided(verdict) => return verdict.map(|()| Some(ownership)),
            }
        }
        Ok(None)
    }

    /// `None` without a stream.
    fn send_claim(
        &self,
        state: &mut State,
        path: &RemotePath,
        token: Token,
        waits: bool,
    ) -> Result<Option<claims::Inbox>> {
        if state.caller.is_none() {
            return Ok(None);
        }
        let (request, inbox) = state.claims.ask(path, token, waits)?;
        state.send(request);
        self.link.count_request();
        Ok(Some(inbox))
    }
}

pub(crate) fn now() -> Millis {
    since_boot().as_millis() as Millis
}

pub(crate) fn present() -> Now {
    Now { elapsed: now(), wall: Timestamp::now() }
}

pub(crate) fn random() -> u64 {
    let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
    // Each half has a few fixed bits, in different places.
    high ^ low
}
