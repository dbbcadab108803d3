//! Keeps an `Attend` stream to the server: renews the lease, and obeys callbacks and recalls.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use larder_leases::{Caller, Millis, Role, Token, Touch};
use larder_proto::wire::attend_reply::{Probe, Reply};
use larder_proto::wire::attend_request::{Hello, Leave, Renew, Request, hello};
use larder_proto::{Error, RemotePath, Result, required, sanitize};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::{Lease, Phase, now, since_boot};
use crate::Home;
use crate::link::Failure;

/// Three renewals in a row can be late before the lease runs out.
const RENEWALS_PER_TERM: u32 = 4;
const PAUSE_MIN: Duration = Duration::from_millis(10);
const PAUSE_MAX: Duration = Duration::from_millis(500);
/// How long starting and stopping wait on the server for the lease's sake.
const COURTESY: Duration = Duration::from_secs(1);

impl Home {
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
            lease.lose(&mut lease.state.lock());
            // Before the next hello, which tells the server that nothing is cached any more.
            self.tell_observer(vec![Touch::deep(RemotePath::root())]).await;
            if self.is_leaving.is_cancelled() {
                return;
            }
            pause = if began.elapsed() > PAUSE_MAX { PAUSE_MIN } else { PAUSE_MAX.min(pause * 2) };
            tokio::select! {
                _ = timeout(pause, lease.restart.notified()) => {}
                () = self.link.moved() => {}
            }
            self.link.until_up().await;
        }
    }

    async fn attend_once(self: &Arc<Self>) -> Result<(), Failure> {
        let lease = &self.lease;
        let caller = Caller { proxy: lease.proxy, generation: since_boot().as_nanos() as u64 };
        let mut stream = self.link.attend();
        let hello_at = now();
        {
            let mut state = lease.state.lock();
            state.outbox = Some(stream.requests.clone());
            let claims = state.claims.to_wire();
            // Writes that an earlier run left unsent must be recalled, whatever the mode is now.
            let role = if state.claims.delay() { Role::Delays } else { lease.role };
            let role = hello::Role::from(role).into();
            let name = self.config.name.clone();
            let mut hello =
                Hello { caller: Some(caller.into()), role, name, claims, ..Hello::default() };
            state.locks.add_to(&mut hello);
            state.send(Request::Hello(hello));
        }
        // What is written under this lease is for the export that grants it.
        let (first, _) = tokio::try_join!(stream.receive(), self.link.ask_export())?;
        let Some(Reply::Welcome(welcome)) = first.reply else {
            return Err(Error::protocol("expected a welcome").into());
        };
        {
            let mut state = lease.state.lock();
            let standing = welcome.tokens.into_iter().map(Token).collect();
            state.claims.retain(&standing);
            state.locks.retain(&standing);
            if welcome.term_ms == 0 {
                return Ok(());
            }
            state.tenure.renew(hello_at, welcome.term_ms);
            state.caller = Some(caller);
            self.delayed
                .directories
                .all()
                .iter()
                .for_each(|it| drop(state.claims.recalled(it.token)));
        }
        lease.phase.send_replace(Phase::Revalidating);
        // The server may no longer report direct edits in them.
        for owned in self.delayed.directories.all() {
            tokio::spawn(self.clone().surrender(owned.top.clone(), owned.token));
        }
        // A recall that was under way may have been lost with the stream.
        for (top, token) in lease.recall_reserving() {
            tokio::spawn(self.clone().surrender(top, token));
        }
        self.delayed.hurry();
        let home = self.clone();
        let _revalidating = AbortOnDropHandle::new(tokio::spawn(async move {
            home.revalidate().await;
            home.lease.phase.send_if_modified(|phase| {
                *phase != Phase::Absent && std::mem::replace(phase, Phase::Held) != Phase::Held
            });
        }));

        // In a cluster, the first lease may have been cut short by the server's own term.
        let term =
            Duration::from_millis(welcome.term_ms).max(self.link.lease_term().unwrap_or_default());
        let interval =
            (term / RENEWALS_PER_TERM).clamp(Duration::from_millis(1), Duration::from_secs(60));
        let (mut renew_at, mut renewals) = (Instant::now() + interval, VecDeque::new());
        while lease.state.lock().caller == Some(caller) {
            tokio::select! {
                reply = stream.receive() => self.obey(caller, required(reply?.reply, "reply")?, &mut renewals)?,
                () = sleep_until(renew_at) => {
                    renew_at = Instant::now() + interval;
                    // A stream that has been mute for two terms is dead, whatever the heartbeat says.
                    if renewals.len() >= 2 * RENEWALS_PER_TERM as usize {
                        break;
                    }
                    renewals.push_back(now());
                    lease.state.lock().send(Request::Renew(Renew::default()));
                }
                () = lease.restart.notified() => {}
            }
        }
        Ok(())
    }

    /// In a task of its own, so that a slow observer holds up no other callback and no renewal.
    async fn pass_on(self: Arc<Self>, caller: Caller, id: u64, touches: Vec<Touch>) {
        self.tell_observer(touches).await;
        self.lease.passing_on.send_if_modified(|ids| ids.remove(&id));
        self.acknowledge(caller, id);
    }

    async fn answer_probe(self: Arc<Self>, caller: Caller, probe: Probe) {
        if let Some(observer) = self.observer.get() {
            observer.settle_locks(Token(probe.holder)).await;
        }
        self.acknowledge(caller, probe.id);
    }

    fn acknowledge(&self, caller: Caller, id: u64) {
        let state = self.lease.state.lock();
        if state.caller == Some(caller) {
            state.send(Request::Acknowledge(id));
        }
    }

    /// `renewals` holds the sending times of those not yet answered.
    fn obey(
        self: &Arc<Self>,
        caller: Caller,
        reply: Reply,
        renewals: &mut VecDeque<Millis>,
    ) -> Result<()> {
        let mut state = self.lease.state.lock();
        if state.caller != Some(caller) {
            return Ok(());
        }
        let recalled = match reply {
            Reply::Renewed(term) => {
                state.tenure.renew(required(renewals.pop_front(), "renewal")?, term);
                None
            }
            Reply::CallBack(call) => {
                let touches =
                    call.touches.into_iter().map(Touch::try_from).collect::<Result<Vec<_>>>()?;
                state.tenure.call_back(&touches);
                touches.iter().for_each(|touch| state.names.forget(touch));
                // Only an edit made directly in the export can have reached an owned directory.
                for owned in
                    touches.iter().flat_map(|touch| self.delayed.directories.touched_by(touch))
                {
                    if let Some((path, token)) = state.claims.recalled(owned.token) {
                        tracing::debug!("giving {path} back, after direct edits: {touches:?}");
                        tokio::spawn(self.clone().surrender(path, token));
                    }
                }
                if self.observer.get().is_some() {
                    self.lease.passing_on.send_if_modified(|ids| ids.insert(call.id));
                    tokio::spawn(self.clone().pass_on(caller, call.id, touches));
                } else {
                    state.send(Request::Acknowledge(call.id));
                }
                None
            }
            Reply::Queued(queued) => {
                state.claims.queued(Token(queued.token), sanitize(&queued.behind))
            }
            Reply::Probe(probe) => {
                tokio::spawn(self.clone().answer_probe(caller, probe));
                None
            }
            Reply::Owned(owned) if state.locks.has(Token(owned.token)) => {
                state.locks.decide(Token(owned.token), Ok(owned.stamp));
                None
            }
            // The request was withdrawn while the server had it in no queue.
            Reply::Owned(owned) if !state.claims.knows(Token(owned.token)) => {
                state.send(Request::Release(owned.token));
                None
            }
            Reply::Owned(owned) => state.claims.granted(Token(owned.token), owned.may_delay),
            Reply::Refused(refused) => {
                let (token, error) = (Token(refused.token), required(refused.error, "error")?);
                state.locks.decide(token, Err(error.clone().into()));
                state.claims.refused(token, error.into())
            }
            Reply::Recall(token) => state.claims.recalled(Token(token)),
            Reply::Delegated(_) | Reply::RecallPart(_) => None,
            Reply::Welcome(_) => return Err(Error::protocol("a second welcome")),
        };
        if let Some((path, token)) = recalled {
            tokio::spawn(self.clone().surrender(path, token));
        }
        Ok(())
    }
}

impl Lease {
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
            self.link
                .unless_down("grant a lease", phase.wait_for(|phase| *phase != Phase::Absent))
                .await
                .map(drop)?;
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

    /// Gives the lease back, so that nobody waits for it to run out.
    pub(crate) async fn leave(&self) {
        let mut phase = self.phase.subscribe();
        {
            let mut state = self.state.lock();
            state.tenure.lose();
            state.names = Default::default();
            state.send(Request::Leave(Leave {}));
        }
        let _ = timeout(COURTESY, phase.wait_for(|phase| *phase == Phase::Absent)).await;
    }
}
