//! Keeps an `Attend` stream to the server: renews the lease, and obeys callbacks and recalls.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use larder_leases::{Caller, Millis, Scope, Token, Touch};
use larder_proto::wire::attend_reply::{CallBack, Probe, Reply};
use larder_proto::wire::attend_request::{Renew, Request};
use larder_proto::{Bug, Error, RemotePath, Result, required, sanitize, since_boot};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::Config;
use crate::invalidations::Invalidations;
use crate::lease::{Lease, Phase, State, now};
use crate::link::Failure;
use crate::names::Names;
use crate::write_back::WriteBack;

/// Three renewals in a row can be late before the lease runs out.
const RENEWALS_PER_TERM: u32 = 4;
const PAUSE_MIN: Duration = Duration::from_millis(10);
const PAUSE_MAX: Duration = Duration::from_millis(500);

pub(crate) struct Attendant {
    /// What others see.
    name: String,
    lease: Arc<Lease>,
    names: Arc<Names>,
    write_back: Arc<WriteBack>,
    invalidations: Arc<Invalidations>,
}

impl Attendant {
    pub(crate) fn new(
        config: &Config,
        names: Arc<Names>,
        invalidations: Arc<Invalidations>,
    ) -> Arc<Self> {
        let (lease, write_back) = (names.lease.clone(), names.write_back.clone());
        Arc::new(Self { name: config.name.clone(), lease, names, write_back, invalidations })
    }

    /// Runs until the proxy stops. One that caches nothing attends from its first exclusive open.
    pub(crate) async fn attend(self: Arc<Self>) {
        let lease = &self.lease;
        if !lease.caches() {
            lease.restart.notified().await;
        }
        let mut pause = PAUSE_MIN;
        loop {
            let began = Instant::now();
            if let Err(failure) = self.attend_once().await {
                tracing::debug!("lease lost: {}", failure.error);
            }
            lease.lose(&mut lease.lock());
            // Before the next hello, which tells the server that nothing is cached any more.
            self.invalidations.tell(vec![Touch::deep(RemotePath::root())]).await;
            if lease.is_leaving.is_cancelled() {
                return;
            }
            pause = if began.elapsed() > PAUSE_MAX { PAUSE_MIN } else { PAUSE_MAX.min(pause * 2) };
            tokio::select! {
                _ = timeout(pause, lease.restart.notified()) => {}
                () = lease.link.moved() => {}
            }
            lease.link.until_up().await;
        }
    }

    async fn attend_once(self: &Arc<Self>) -> Result<(), Failure> {
        let (lease, link) = (&self.lease, &self.lease.link);
        let caller = Caller { proxy: lease.proxy, generation: since_boot().as_nanos() as u64 };
        let mut stream = link.attend();
        let hello_at = now();
        lease.lock().say_hello(stream.requests.clone(), caller, lease.role, self.name.clone());
        // What is written under this lease is for the export that grants it.
        let (first, _) = tokio::try_join!(stream.receive(), link.ask_export())?;
        let Some(Reply::Welcome(welcome)) = first.reply else {
            return Err(Error::protocol("expected a welcome").into());
        };
        {
            let mut state = lease.lock();
            state.retain(&welcome.tokens.into_iter().map(Token).collect());
            if welcome.term_ms > 0 {
                state.coherence.renew(hello_at, welcome.term_ms);
                state.caller = Some(caller);
            }
        }
        self.write_back.wake();
        if welcome.term_ms == 0 {
            return Ok(());
        }
        lease.phase.send_replace(Phase::Revalidating);
        let attendant = self.clone();
        let _revalidating = AbortOnDropHandle::new(tokio::spawn(async move {
            attendant.names.revalidate().await;
            attendant.lease.phase.send_if_modified(|phase| {
                *phase != Phase::Absent && std::mem::replace(phase, Phase::Held) != Phase::Held
            });
        }));

        // In a cluster, the first lease may have been cut short by the server's own term.
        let term =
            Duration::from_millis(welcome.term_ms).max(link.lease_term().unwrap_or_default());
        let interval =
            (term / RENEWALS_PER_TERM).clamp(Duration::from_millis(1), Duration::from_secs(60));
        let (mut renew_at, mut renewals) = (Instant::now() + interval, VecDeque::new());
        while lease.lock().caller == Some(caller) {
            tokio::select! {
                reply = stream.receive() => self.obey(caller, required(reply?.reply, "reply")?, &mut renewals)?,
                () = sleep_until(renew_at) => {
                    renew_at = Instant::now() + interval;
                    // A stream that has been mute for two terms is dead, whatever the heartbeat says.
                    if renewals.len() >= 2 * RENEWALS_PER_TERM as usize {
                        break;
                    }
                    renewals.push_back(now());
                    let state = lease.lock();
                    let progress = state.coherence.outbox.progress() + link.bytes_sent();
                    state.send(Request::Renew(Renew { progress }));
                }
                () = lease.restart.notified() => {}
            }
        }
        Ok(())
    }

    /// `renewals` holds the sending times of those not yet answered.
    fn obey(
        self: &Arc<Self>,
        caller: Caller,
        reply: Reply,
        renewals: &mut VecDeque<Millis>,
    ) -> Result<()> {
        let state = &mut *self.lease.lock();
        if state.caller != Some(caller) {
            return Ok(());
        }
        match reply {
            Reply::Renewed(term) => {
                let sent_at = required(renewals.pop_front(), "renewal")?;
                let term = if Bug::OutlivesLease.is_planted() { 2 * term } else { term };
                state.coherence.renew(sent_at, term)
            }
            Reply::CallBack(call) => self.call_back(state, caller, call)?,
            Reply::Queued(queued) => {
                state.claims.queued(Token(queued.token), sanitize(&queued.behind))
            }
            Reply::Probe(probe) => drop(tokio::spawn(self.clone().answer_probe(caller, probe))),
            Reply::Owned(owned) if state.locks.has(Token(owned.token)) => {
                state.locks.decide(Token(owned.token), Ok(owned.stamp));
            }
            Reply::Owned(owned) => {
                // The request may have been withdrawn while the server had it in no queue.
                if !state.claims.granted(Token(owned.token)) {
                    state.send(Request::Release(owned.token));
                }
            }
            Reply::Refused(refused) => {
                let (token, error) = (Token(refused.token), required(refused.error, "error")?);
                state.locks.decide(token, Err(error.clone().into()));
                state.claims.refused(token, error.into());
                state.coherence.delegations.refused(token);
                state.delegating.remove(&token);
            }
            Reply::Delegated(delegation) => {
                state.delegating.remove(&Token(delegation.token));
                for needless in state.coherence.delegations.granted(delegation.try_into()?) {
                    state.send(Request::Release(needless.0));
                }
            }
            Reply::RecallPart(recall) => {
                let wanted = Scope::try_from(required(recall.scope, "scope")?)?;
                tracing::debug!("recalled: {wanted:?}");
                self.write_back.answer(state.coherence.recalled(
                    Token(recall.token),
                    wanted,
                    now(),
                ));
            }
            Reply::Recall(_) => {
                return Err(Error::protocol("a recall of a claim that delays nothing"));
            }
            Reply::Welcome(_) => return Err(Error::protocol("a second welcome")),
        }
        Ok(())
    }

    fn call_back(
        self: &Arc<Self>,
        state: &mut State,
        caller: Caller,
        call: CallBack,
    ) -> Result<()> {
        let mut touches = Vec::new();
        for sent in call.touches {
            let (only_entries, touch) = (sent.only_entries, Touch::try_from(sent)?);
            if only_entries {
                state.coherence.call_back_directory(&touch.path);
            } else {
                state.coherence.call_back(std::slice::from_ref(&touch));
                let recalls = state.coherence.give_back_reserving(&touch);
                recalls.into_iter().for_each(|recall| self.write_back.answer(recall));
            }
            touches.extend(state.coherence.outbox.as_shown(touch));
        }
        self.write_back.wake();
        if self.invalidations.observer.get().is_some() {
            self.lease.passing_on.send_if_modified(|ids| ids.insert(call.id));
            tokio::spawn(self.clone().pass_on(caller, call.id, touches));
        } else {
            state.send(Request::Acknowledge(call.id));
        }
        Ok(())
    }

    /// In a task of its own, so that a slow observer holds up no other callback and no renewal.
    async fn pass_on(self: Arc<Self>, caller: Caller, id: u64, touches: Vec<Touch>) {
        self.invalidations.tell(touches).await;
        self.lease.passing_on.send_if_modified(|ids| ids.remove(&id));
        self.acknowledge(caller, id);
    }

    async fn answer_probe(self: Arc<Self>, caller: Caller, probe: Probe) {
        if let Some(observer) = self.invalidations.observer.get() {
            observer.settle_locks(Token(probe.holder)).await;
        }
        self.acknowledge(caller, probe.id);
    }

    fn acknowledge(&self, caller: Caller, id: u64) {
        let state = self.lease.lock();
        if state.caller == Some(caller) {
            state.send(Request::Acknowledge(id));
        }
    }
}
