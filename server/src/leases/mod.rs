//! Runs the [`Arbiter`] on real time and real streams.

mod attend;
mod delegations;
mod file_locks;
mod locking;
mod roster;

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use larder_access::Client;
use larder_leases::{
    Action, Arbiter, Caller, Lock, Millis, ProxyId, Refusal, Request, Role, Subject, Ticket, Token,
    Touch,
};
use larder_locks::Locks;
use larder_lru::Lru;
use larder_proto::wire::attend_reply::{CallBack, Queued, RecallPart, Reply};
use larder_proto::wire::sharing::State as Shared;
use larder_proto::{Errno, Error, RemotePath, Result, wire};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::Instant;

pub(crate) use self::attend::serve;
pub(crate) use self::delegations::cede;
pub(crate) use self::file_locks::HOLDER as PROGRAM;
pub(crate) use self::locking::test as test_lock;
pub(crate) use self::roster::RosterFolder;
use crate::{Earlier, Roster};

/// Files whose readers `larder stat` can name.
const READERS_FILES_MAX: u64 = 1 << 16;
const BLOCKERS_MAX: usize = 16;

pub(crate) struct Leases {
    term: Duration,
    started: Instant,
    state: Mutex<State>,
    roster: Arc<dyn Roster>,
    recording: Locks<ProxyId>,
    /// Ended leases that the roster on disk may still show.
    unrecorded: watch::Sender<usize>,
}

struct State {
    arbiter: Arbiter,
    seats: HashMap<ProxyId, Seat>,
    last_ticket: u64,
    waiters: HashMap<Ticket, Waiter>,
    /// Each ends with its ownership, before the next owner is let in.
    file_locks: HashMap<(ProxyId, Token), file_locks::Held>,
    /// By id. Each is dropped when it is acknowledged, or no longer awaited.
    probes: HashMap<(ProxyId, u64), oneshot::Sender<()>>,
    /// Only for people to look at: callbacks go by directory.
    readers: Lru<RemotePath, BTreeSet<ProxyId>>,
}

struct Seat {
    generation: u64,
    role: Role,
    name: String,
    ticket: String,
    /// The ticket's root.
    top: RemotePath,
    _share: larder_access::Share,
    /// Taken away when the proxy stops reading, which ends its stream.
    outbox: Option<mpsc::Sender<Reply>>,
}

struct Waiter {
    verdict: oneshot::Sender<Result<Admission>>,
    claim: Option<(ProxyId, Token)>,
}

pub(crate) struct Admission {
    pub leased: Vec<Subject>,
    pub may_delay: bool,
}

/// A submitted request. Dropping it says that the request is over.
pub(crate) struct Turn {
    leases: Arc<Leases>,
    ticket: Ticket,
    verdict: oneshot::Receiver<Result<Admission>>,
}

impl Leases {
    pub(crate) fn new(roster: Arc<dyn Roster>, earlier: Vec<Earlier>, term: Duration) -> Arc<Self> {
        if !earlier.is_empty() {
            tracing::info!(
                "waiting for {} proxies to return, or for their leases to run out",
                earlier.len()
            );
        }
        let arbiter = Arbiter::new(term.as_millis() as Millis, earlier);
        let (seats, waiters, file_locks, probes, readers) = Default::default();
        let state = Mutex::new(State {
            arbiter,
            seats,
            last_ticket: 0,
            waiters,
            file_locks,
            probes,
            readers,
        });
        Arc::new(Self {
            term,
            started: Instant::now(),
            state,
            roster,
            recording: Locks::default(),
            unrecorded: watch::Sender::new(0),
        })
    }

    /// Ends every stream and every wait, so that the proxies turn to the next term.
    pub(crate) fn dismiss(&self, why: &Error) {
        let mut state = self.state.lock();
        state.seats.values_mut().for_each(|seat| seat.outbox = None);
        state.waiters.drain().for_each(|(_, waiter)| drop(waiter.verdict.send(Err(why.clone()))));
    }

    /// Ends leases and waits on time, for ever.
    pub(crate) async fn keep_time(self: Arc<Self>) {
        loop {
            // No deadline is ever set less than a term ahead, so this cannot sleep through one.
            let deadline = self.step(|state, now| {
                state.arbiter.advance(now);
                state.arbiter.next_deadline(now)
            });
            let deadline = deadline.map(|at| self.started + Duration::from_millis(at));
            let latest = Instant::now() + self.term;
            tokio::time::sleep_until(deadline.map_or(latest, |at| at.min(latest))).await;
        }
    }

    pub(crate) fn submit(self: &Arc<Self>, request: Request) -> Turn {
        let (sender, verdict) = oneshot::channel();
        let claim = match &request {
            Request::Own { caller, claim, .. } => Some((caller.proxy, claim.token)),
            _ => None,
        };
        let ticket = self.step(|state, now| {
            state.last_ticket += 1;
            let ticket = Ticket(state.last_ticket);
            state.waiters.insert(ticket, Waiter { verdict: sender, claim });
            state.arbiter.submit(ticket, request, now);
            ticket
        });
        Turn { leases: self.clone(), ticket, verdict }
    }

    /// The caller that a request names, unless that proxy has its lease under another ticket.
    pub(crate) fn own_caller(
        &self,
        client: &Client,
        named: Option<wire::Caller>,
    ) -> Option<Caller> {
        named.map(Caller::from).filter(|it| !self.state.lock().is_foreign(it.proxy, client))
    }

    /// Keeps a guess from making another proxy send what no program has asked for.
    pub(crate) fn admit_guess(&self, caller: Option<Caller>, subject: Subject) -> Result<()> {
        let arbiter = &self.state.lock().arbiter;
        if caller.is_some_and(|caller| arbiter.is_withheld_from(caller.proxy, &subject)) {
            return Err(Error::new(Errno::EBUSY, "another proxy may have unsent changes there"));
        }
        Ok(())
    }

    /// Takes out the caller and the tokens that belong to another ticket. They would keep that
    /// ticket's proxy from being called back, and let a change pass its locks.
    pub(crate) fn confine(
        &self,
        client: &Client,
        sent: &mut Option<wire::Authority>,
    ) -> Result<()> {
        let Some(sent) = sent.as_mut().filter(|_| client.has_ticket()) else { return Ok(()) };
        let named: BTreeSet<_> =
            sent.tokens.iter().copied().chain(sent.required).map(Token).collect();
        let state = self.state.lock();
        sent.caller.take_if(|caller| state.is_foreign(ProxyId(caller.proxy), client));
        sent.proxy.take_if(|proxy| state.is_foreign(ProxyId(*proxy), client));
        if named.is_empty() {
            return Ok(());
        }
        let foreign = state.arbiter.owners_of(&named).filter(|it| state.is_foreign(it.1, client));
        let foreign: BTreeSet<_> = foreign.map(|(token, _)| token.0).collect();
        if sent.required.is_some_and(|token| foreign.contains(&token)) {
            return Err(Error::new(Errno::EBUSY, "a proxy with another ticket owns the file"));
        }
        sent.tokens.retain(|token| !foreign.contains(token));
        Ok(())
    }

    /// False for the export's own root.
    pub(crate) fn is_top_of(&self, proxy: ProxyId, path: &RemotePath) -> bool {
        !path.is_root() && self.state.lock().seats.get(&proxy).is_some_and(|seat| seat.top == *path)
    }

    pub(crate) fn delays(&self, proxy: ProxyId) -> bool {
        self.state.lock().seats.get(&proxy).is_some_and(|seat| seat.role == Role::Delays)
    }

    pub(crate) fn count(&self) -> u64 {
        self.state.lock().seats.len() as u64
    }

    pub(crate) fn renamed(&self, from: &RemotePath, to: &RemotePath) {
        self.state.lock().arbiter.rename(from, to);
    }

    /// As in [`Arbiter::follow`].
    pub(crate) fn follow(&self, caller: Caller, from: &RemotePath, to: &RemotePath) -> bool {
        self.state.lock().arbiter.follow(caller, from, to)
    }

    pub(crate) fn removed(&self, path: &RemotePath) {
        self.state.lock().arbiter.remove(path);
    }

    /// The locks whose names these touches may have taken away.
    pub(crate) fn locks_reached(&self, touches: &[Touch]) -> Vec<(ProxyId, Lock)> {
        let is_reached =
            |path: &RemotePath| touches.iter().any(|it| it.is_deep && it.reaches(path));
        let state = self.state.lock();
        let reached =
            state.arbiter.locks().filter(|(_, it)| it.path.as_ref().is_some_and(is_reached));
        reached.map(|(proxy, lock)| (proxy, lock.clone())).collect()
    }

    /// A program has moved or removed the file of this lock, whose name is now free for another.
    pub(crate) fn move_lock(
        self: &Arc<Self>,
        proxy: ProxyId,
        token: Token,
        to: Option<RemotePath>,
    ) {
        self.step(|state, now| {
            state.arbiter.move_lock(proxy, token, to);
            state.arbiter.advance(now);
        });
    }

    pub(crate) fn has_lock_of_another(&self, proxy: ProxyId, path: &RemotePath) -> bool {
        let state = self.state.lock();
        state.arbiter.locks().any(|(holder, it)| holder != proxy && it.path.as_ref() == Some(path))
    }

    /// After a restart, waits until each proxy has said what it holds, or holds nothing any more.
    async fn until_holders_are_back(self: &Arc<Self>) -> Result<()> {
        let (caller, maker, touches, subjects, tokens, required) = Default::default();
        let (waits, writes) = (true, false);
        let nothing = Request::Change {
            caller,
            maker,
            touches,
            unannounced: Vec::new(),
            subjects,
            tokens,
            required,
            waits,
            writes,
        };
        self.submit(nothing).admitted().await.map(drop)
    }

    pub(crate) fn refuse_if_lapsed(&self, required: Token, touches: &[Touch]) -> Result<()> {
        let state = self.state.lock();
        let stands = state.arbiter.stands(required, touches);
        if stands { Ok(()) } else { Err(state.explain(Refusal::Lapsed)) }
    }

    pub(crate) fn holder_against(&self, path: &RemotePath, tokens: &[Token]) -> Option<ProxyId> {
        self.state.lock().arbiter.holder_against(path, tokens)
    }

    pub(crate) fn is_being_changed(&self, subject: &Subject, own: Option<ProxyId>) -> bool {
        self.state.lock().arbiter.is_being_changed(subject, own)
    }

    pub(crate) fn note_reader(&self, path: &RemotePath, proxy: ProxyId) {
        let readers = &mut self.state.lock().readers;
        let mut proxies = readers.remove(path).unwrap_or_default();
        proxies.insert(proxy);
        let weight = proxies.len() as u64;
        readers.insert_within(path.clone(), proxies, weight, READERS_FILES_MAX);
    }

    pub(crate) fn forget_readers(&self, path: &RemotePath) {
        self.state.lock().readers.remove(path);
    }

    /// Whether another proxy has an exclusive session on the file.
    pub(crate) async fn is_owned_by_another(
        self: &Arc<Self>,
        proxy: ProxyId,
        path: &RemotePath,
    ) -> Result<bool> {
        let of_another = || {
            let arbiter = &self.state.lock().arbiter;
            let sharing = arbiter.sharing(path);
            let is_lock = arbiter.locks().any(|(_, lock)| lock.path.as_ref() == Some(path));
            sharing.owner.filter(|&owner| owner != proxy && !is_lock).map(|_| sharing.is_exclusive)
        };
        if of_another() == Some(false) {
            // A proxy tells of a session under its delegation only when that part is recalled.
            let subject = Subject::Entry(path.clone());
            self.submit(Request::Read { caller: None, subject, is_leasable: false })
                .admitted()
                .await?;
        }
        Ok(of_another() == Some(true))
    }

    pub(crate) fn sharing(&self, path: &RemotePath) -> wire::Sharing {
        let state = self.state.lock();
        let sharing = state.arbiter.sharing(path);
        let readers = state
            .readers
            .peek(path)
            // What they have read may be outdated by a delayed write.
            .filter(|_| sharing.owner.is_none() || sharing.is_exclusive)
            .into_iter()
            .flatten()
            .filter_map(|proxy| state.seats.get(proxy));
        let mut readers: Vec<_> = readers.map(|seat| seat.name.clone()).collect();
        readers.sort();
        let shared = match sharing.owner {
            _ if !sharing.queue.is_empty() => Shared::ChangingOwner,
            Some(_) => Shared::WriteOwned,
            None if readers.is_empty() => Shared::NotShared,
            None => Shared::ReadShared,
        };
        wire::Sharing {
            state: shared.into(),
            owner: sharing.owner.map(|owner| state.name_of(owner)),
            readers,
            queue: sharing.queue.into_iter().map(|proxy| state.name_of(proxy)).collect(),
        }
    }

    pub(crate) fn blockers(&self, path: &RemotePath) -> wire::Blockers {
        let state = self.state.lock();
        let names = |proxies: BTreeSet<ProxyId>| {
            proxies.into_iter().take(BLOCKERS_MAX).map(|proxy| state.name_of(proxy)).collect()
        };
        wire::Blockers {
            awaited: names(state.arbiter.awaited_at(path)),
            lockers: names(state.arbiter.lockers_at(path)),
            obstacle: None,
        }
    }

    /// Gives the arbiter an event, and carries out what it decides.
    fn step<T>(self: &Arc<Self>, event: impl FnOnce(&mut State, Millis) -> T) -> T {
        let mut state = self.state.lock();
        let result = event(&mut state, self.started.elapsed().as_millis() as Millis);
        let mut actions = VecDeque::from(state.arbiter.take_actions());
        while let Some(action) = actions.pop_front() {
            if let Action::Expired { proxy } = action {
                let leases = self.clone();
                self.unrecorded.send_modify(|count| *count += 1);
                tokio::spawn(async move {
                    if let Err(error) = leases.record(proxy).await {
                        tracing::error!("{error}");
                    }
                    leases.unrecorded.send_modify(|count| *count -= 1);
                });
            }
            state.carry_out(action);
            actions.extend(state.arbiter.take_actions());
        }
        result
    }

    /// Makes the roster say what is true of `proxy` now.
    async fn record(&self, proxy: ProxyId) -> Result<()> {
        // Looked up once earlier updates are done, so the last one to run has the truth.
        let _turn = self.recording.write(&proxy).await;
        let lease = self.state.lock().seats.get(&proxy).map(|seat| (seat.role, self.term));
        let recorded = self.roster.set(proxy, lease).await;
        recorded.map_err(|error| error.about("the server cannot record a lease"))
    }
}

impl State {
    fn is_foreign(&self, proxy: ProxyId, client: &Client) -> bool {
        self.seats.get(&proxy).is_some_and(|seat| seat.ticket != client.name)
    }

    fn carry_out(&mut self, action: Action) {
        match action {
            Action::Proceed { ticket, leased, may_delay } => {
                self.decide(ticket, Ok(Admission { leased, may_delay }))
            }
            Action::Refuse { ticket, why } => self.decide(ticket, Err(self.explain(why))),
            Action::Queued { ticket, behind } => {
                if let Some((proxy, token)) =
                    self.waiters.get(&ticket).and_then(|waiter| waiter.claim)
                {
                    self.tell(
                        proxy,
                        Reply::Queued(Queued { token: token.0, behind: self.name_of(behind) }),
                    );
                }
            }
            Action::CallBack { proxy, ticket, touches } => {
                let top = self.top_of(proxy);
                let touches = touches.iter().filter_map(|touch| touch.part_within(&top));
                self.call_back(proxy, ticket, touches.map(|touch| (&touch).into()).collect());
            }
            Action::CallBackDirectory { proxy, ticket, directory } => {
                let top = self.top_of(proxy);
                let touch = if directory.is_within(&top) {
                    Some(wire::Touch { only_entries: true, ..(&Touch::deep(directory)).into() })
                } else {
                    (top.parent() == Some(directory)).then(|| (&Touch::shallow(top)).into())
                };
                self.call_back(proxy, ticket, Vec::from_iter(touch));
            }
            Action::RecallPart { proxy, token, scope } => {
                let scope = Some((&scope).into());
                self.tell(proxy, Reply::RecallPart(RecallPart { token: token.0, scope }));
            }
            Action::Recall { proxy, token } => self.tell(proxy, Reply::Recall(token.0)),
            Action::Expired { proxy } => {
                self.file_locks.retain(|(owner, _), _| *owner != proxy);
                if let Some(seat) = self.seats.remove(&proxy) {
                    tracing::info!("the lease of {} has ended", seat.name);
                }
            }
        }
    }

    fn top_of(&self, proxy: ProxyId) -> RemotePath {
        self.seats.get(&proxy).map(|seat| seat.top.clone()).unwrap_or_default()
    }

    /// A lease on a ticket's root is one on the directory around it. Its holder must neither hear of
    /// the other entries there, nor hold up their changes.
    fn call_back(&mut self, proxy: ProxyId, ticket: Ticket, touches: Vec<wire::Touch>) {
        match self.seats.get(&proxy) {
            Some(&Seat { generation, .. }) if touches.is_empty() => {
                self.arbiter.acknowledge(Caller { proxy, generation }, ticket);
            }
            _ => self.tell(proxy, Reply::CallBack(CallBack { id: ticket.0, touches })),
        }
    }

    fn release(&mut self, caller: Caller, token: Token, now: Millis) {
        if self.seats.get(&caller.proxy).is_some_and(|seat| seat.generation == caller.generation) {
            self.file_locks.remove(&(caller.proxy, token));
        }
        self.arbiter.release(caller, token, now);
    }

    fn decide(&mut self, ticket: Ticket, verdict: Result<Admission>) {
        if let Some(waiter) = self.waiters.remove(&ticket) {
            let _ = waiter.verdict.send(verdict);
        }
    }

    fn tell(&mut self, proxy: ProxyId, reply: Reply) {
        if let Some(seat) = self.seats.get_mut(&proxy) {
            // Nothing may follow a lost message, least of all a renewal.
            seat.outbox = seat.outbox.take().filter(|outbox| outbox.try_send(reply).is_ok());
        }
    }

    fn tell_caller(&mut self, caller: Caller, reply: Reply) {
        if self.seats.get(&caller.proxy).is_some_and(|seat| seat.generation == caller.generation) {
            self.tell(caller.proxy, reply);
        }
    }

    fn explain(&self, why: Refusal) -> Error {
        match why {
            Refusal::OwnedBy(owner) => Error::new(
                Errno::EBUSY,
                format!("{} has it locked, or open for exclusive writing", self.name_of(owner)),
            ),
            Refusal::Wanted => Error::new(Errno::EBUSY, "others are waiting for it"),
            Refusal::Lapsed => Error::new(
                Errno::ESTALE,
                "ownership was lost while the server was out of reach; nothing was published",
            ),
            Refusal::Overloaded => {
                Error::new(Errno::EAGAIN, "too many calls are waiting on the server")
            }
        }
    }

    fn name_of(&self, proxy: ProxyId) -> String {
        self.seats
            .get(&proxy)
            .map_or_else(|| "an unknown proxy".to_owned(), |seat| seat.name.clone())
    }
}

impl Turn {
    pub(crate) fn is_waiting(&self) -> bool {
        self.verdict.is_empty()
    }

    /// Those of a request that runs.
    pub(crate) fn touches(&self) -> Vec<Touch> {
        self.leases.state.lock().arbiter.touches_of(self.ticket).to_vec()
    }

    pub(crate) async fn admitted(&mut self) -> Result<Admission> {
        let verdict = (&mut self.verdict).await.unwrap_or_else(|_| Err(Errno::EINTR.into()));
        // Or a restart could revive the ownership whose end has let this in.
        let _ = self.leases.unrecorded.subscribe().wait_for(|&count| count == 0).await;
        verdict
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        if tokio::runtime::Handle::try_current().is_ok() {
            self.leases.step(|state, now| {
                state.waiters.remove(&self.ticket);
                state.arbiter.finish(self.ticket, now);
            });
        }
    }
}
