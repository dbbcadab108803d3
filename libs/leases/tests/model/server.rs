//! The code around the [`Arbiter`], after the server's `leases` and `export` modules.
//!
//! A read sees the disk as soon as it is admitted, which is the oldest answer that it could get.
//! A change or a claim completes in a later step. Each step of a batch is a change of its own.

use std::collections::{BTreeMap, BTreeSet};

use larder_leases::{Action, Arbiter, Caller, Millis, ProxyId, Refusal, Request, Subject};
use larder_leases::{Ticket, Token, Touch};

use crate::judge::Event;
use crate::shared::Shared;
use crate::wire::{Call, Delayed, Down, Purpose, Reply, Up, Version, file};
use crate::world::{Bug, TERM, World};

#[derive(Clone, Hash, PartialEq)]
pub(crate) struct Server {
    arbiter: Shared<Arbiter>,
    /// The generation of each proxy's stream.
    seats: BTreeMap<usize, u64>,
    jobs: BTreeMap<Ticket, Job>,
    /// On disk. True for a proxy that has expired and is about to be struck.
    roster: BTreeMap<usize, bool>,
    disk: Version,
    /// On disk: the steps that must not be applied again.
    applied: BTreeSet<Version>,
    has_restarted: bool,
}

#[derive(Clone, Hash, PartialEq)]
struct Job {
    proxy: usize,
    work: Work,
    admission: Option<(Vec<Subject>, bool)>,
}

#[derive(Clone, Hash, PartialEq)]
enum Work {
    Call { call: Call, arrived_late: bool },
    Claim { generation: u64, token: Token, request: Request },
}

impl Server {
    pub(crate) fn new() -> Self {
        let (seats, jobs, roster, applied) = Default::default();
        let arbiter = Shared::new(Arbiter::new(TERM, []));
        Self { arbiter, seats, jobs, roster, disk: 0, applied, has_restarted: false }
    }

    pub(crate) fn has_work(&self) -> bool {
        !self.jobs.is_empty()
    }

    /// A second attempt at a step waits for the outcome of the first.
    pub(crate) fn holds_back(&self, call: &Call) -> bool {
        let is_batch = |call: &Call| matches!(call.purpose, Purpose::Batch { .. });
        let has_batch = |job: &Job| matches!(&job.work, Work::Call { call, .. } if is_batch(call));
        is_batch(call) && self.jobs.values().any(has_batch)
    }

    pub(crate) fn admitted(&self) -> impl Iterator<Item = Ticket> {
        self.jobs.iter().filter(|(_, job)| job.admission.is_some()).map(|(ticket, _)| *ticket)
    }
}

impl World {
    pub(crate) fn server_hears(&mut self, proxy: usize, generation: u64) {
        let Some(message) = self.links[proxy].take_up(generation) else { return };
        let (caller, now) = (Caller { proxy: ProxyId(proxy as u64), generation }, self.now);
        match message {
            Up::Hello(_) if self.server.arbiter.is_superseded(caller) => {}
            Up::Hello(claims)
                if !claims.is_empty() && self.server.arbiter.has_lapsed(caller.proxy) =>
            {
                let link = &mut self.links[proxy];
                if link.generation == generation && !link.is_broken {
                    link.down.push_back(Down::Lapsed);
                }
            }
            Up::Hello(claims) => {
                let tokens = self.server.arbiter.attend(
                    caller,
                    self.proxies[proxy].role,
                    larder_leases::Holdings { claims, ..Default::default() },
                    now,
                );
                self.unseat(proxy);
                self.server.seats.insert(proxy, generation);
                self.server.roster.insert(proxy, false);
                self.tell(proxy, Down::Welcome(tokens));
            }
            Up::Renew => {
                if let Some(term) = self.server.arbiter.renew(caller, 0, now) {
                    self.tell(proxy, Down::Renewed(term));
                }
            }
            Up::Acknowledge(ticket) => self.server.arbiter.acknowledge(caller, ticket),
            Up::Release(token) => self.server.arbiter.release(caller, token, now),
            Up::Downgrade(token) => self.server.arbiter.downgrade(caller, token, now),
            Up::Own { ticket, claim, is_exclusive, waits } => {
                let token = claim.token;
                let queues = claim.path == file() && (waits || !is_exclusive);
                let request = Request::Own { caller, claim, is_exclusive, waits };
                let overtaken = self.judge.queue.last().copied();
                self.judge.queue.extend(queues.then_some(ticket));
                let work = Work::Claim { generation, token, request: request.clone() };
                self.submit(ticket, proxy, work, request);
                if self.bug == Some(Bug::ResubmitsWaitingClaims) {
                    overtaken.into_iter().for_each(|earlier| self.resubmit(earlier));
                }
                let is_long = self.judge.queue.len() >= 2;
                self.judge.note_if(is_long, Event::TwoQueued);
            }
        }
        self.carry_out();
    }

    pub(crate) fn take_request(&mut self, proxy: usize, ticket: Ticket) {
        let mut call = self.links[proxy].requests.remove(&ticket).unwrap();
        if let Purpose::Batch { steps, .. } = &mut call.purpose
            && self.bug != Some(Bug::ForgetsAppliedSteps)
        {
            let sent = steps.len();
            steps.retain(|step| !self.server.applied.contains(&step.version));
            self.judge.note_if(steps.len() < sent, Event::RepeatedStep);
        }
        self.begin(proxy, ticket, call);
    }

    fn begin(&mut self, proxy: usize, ticket: Ticket, call: Call) {
        let Call { caller, ref purpose } = call;
        let change = |tokens: Option<Token>, required| {
            let (touches, tokens) = (purpose.touches(), Vec::from_iter(tokens));
            Request::Change {
                caller,
                maker: None,
                subjects: Touch::subjects(&touches),
                touches,
                tokens,
                required,
                waits: true,
                writes: true,
            }
        };
        let request = match purpose.clone() {
            Purpose::Read(subject) => Request::Read { caller, subject },
            Purpose::Publish { session } if self.bug == Some(Bug::PublishesWithoutToken) => {
                change(session, None)
            }
            Purpose::Publish { session } => change(None, session),
            Purpose::Batch { steps, .. } if steps.is_empty() => {
                let done = Reply::Done { version: self.server.disk, leased: BTreeSet::new() };
                return self.reply(proxy, ticket, done);
            }
            Purpose::WriteBack { passes, .. }
            | Purpose::MakeDirectory { passes }
            | Purpose::Batch { passes, .. } => change(passes, None),
        };
        let arrived_late =
            matches!(purpose, Purpose::Publish { session: Some(_) }) && self.judge.is_overtaken;
        self.submit(ticket, proxy, Work::Call { call, arrived_late }, request);
        let is_held = self.server.jobs.get(&ticket).is_some_and(|job| job.admission.is_none());
        if is_held && self.server.has_restarted && self.server.seats.is_empty() {
            self.judge.events.push(Event::WaitedAfterRestart);
        }
    }

    pub(crate) fn complete(&mut self, ticket: Ticket) {
        let Job { proxy, work, admission } = self.server.jobs.remove(&ticket).unwrap();
        let (leased, may_delay) = admission.unwrap();
        // Nothing goes ahead until those who have expired are off the roster.
        self.server.roster.retain(|_, is_expired| !*is_expired);
        let mut rest = None;
        match work {
            Work::Claim { generation, token, .. } => {
                self.tell_caller(proxy, generation, Down::Owned { token, may_delay });
            }
            Work::Call {
                call: Call { caller, purpose: Purpose::Batch { mut steps, passes } },
                ..
            } => {
                let Delayed { version, seen } = steps.remove(0);
                self.judge.apply_step(version);
                self.server.applied.insert(version);
                self.apply(Purpose::WriteBack { version, seen, passes }, false);
                rest = Some(Call { caller, purpose: Purpose::Batch { steps, passes } });
            }
            Work::Call { call: Call { purpose, .. }, arrived_late } => {
                self.apply(purpose, arrived_late);
                let (version, leased) = (self.server.disk, leased.into_iter().collect());
                self.reply(proxy, ticket, Reply::Done { version, leased });
            }
        }
        self.server.arbiter.finish(ticket, self.now);
        self.carry_out();
        rest.into_iter().for_each(|call| self.begin(proxy, ticket, call));
    }

    pub(crate) fn pass(&mut self, time: Millis) {
        if self.bug == Some(Bug::RenewsSilentProxies) {
            for (proxy, generation) in self.server.seats.clone() {
                let caller = Caller { proxy: ProxyId(proxy as u64), generation };
                self.server.arbiter.renew(caller, 0, self.now);
            }
        }
        self.now += time;
        self.server.arbiter.advance(self.now);
        self.carry_out();
    }

    pub(crate) fn restart(&mut self, is_tidy: bool) {
        let Server { mut roster, disk, applied, jobs, .. } = (*self.server).clone();
        roster.retain(|_, is_expired| !(std::mem::take(is_expired) && is_tidy));
        if self.bug == Some(Bug::RestartsWithoutRoster) {
            roster.clear();
        }
        let expires = self.now + TERM;
        let earlier = roster.keys().map(|&at| (ProxyId(at as u64), self.proxies[at].role, expires));
        let arbiter = Shared::new(Arbiter::new(TERM, earlier));
        *self.server =
            Server { arbiter, roster, disk, applied, has_restarted: true, ..Server::new() };
        self.judge.queue.clear();
        // Replies that are on their way still arrive. Calls that had none yet fail.
        for (proxy, link) in self.links.iter_mut().enumerate().filter(|(_, link)| !link.is_isolated)
        {
            // A proxy that never attended has no stream to lose.
            if link.generation > 0 {
                link.cut();
            }
            let unread = std::mem::take(&mut link.requests).into_keys();
            let failed = unread.chain(jobs.keys().copied());
            let failed = failed.filter(|ticket| self.proxies[proxy].awaits(*ticket));
            link.replies.extend(failed.map(|ticket| (ticket, None)));
        }
    }

    fn submit(&mut self, ticket: Ticket, proxy: usize, work: Work, request: Request) {
        self.server.jobs.insert(ticket, Job { proxy, work, admission: None });
        self.server.arbiter.submit(ticket, request, self.now);
        self.carry_out();
    }

    fn resubmit(&mut self, ticket: Ticket) {
        if let Some(Job { proxy, work, admission: None }) = self.server.jobs.get(&ticket).cloned()
            && let Work::Claim { request, .. } = work.clone()
        {
            self.server.arbiter.finish(ticket, self.now);
            self.submit(ticket, proxy, work, request);
        }
    }

    fn apply(&mut self, purpose: Purpose, arrived_late: bool) {
        let (judge, disk) = (&mut *self.judge, self.server.disk);
        let (version, token) = match purpose {
            Purpose::Read(_) | Purpose::MakeDirectory { .. } | Purpose::Batch { .. } => return,
            Purpose::Publish { session } => {
                let is_late = arrived_late || (session.is_some() && session != judge.granted);
                judge.note_if(is_late, Event::LatePublish);
                (judge.next_version(), session)
            }
            Purpose::WriteBack { version, .. } if version == disk => {
                return judge.events.push(Event::RepeatedWriteBack);
            }
            Purpose::WriteBack { version, seen, .. } if seen != disk => {
                let is_excused =
                    judge.forfeited.contains(&version) || judge.stored.contains(&version);
                return judge.events.push(if is_excused {
                    Event::Conflict
                } else {
                    Event::WrongConflict
                });
            }
            // Having lost its place in the order, it takes effect now.
            Purpose::WriteBack { version, passes, .. } if judge.forfeited.contains(&version) => {
                (judge.next_version(), passes)
            }
            Purpose::WriteBack { version, passes, .. } => (version, passes),
        };
        judge.is_overtaken |= token != judge.granted;
        judge.stored.insert(version);
        self.server.disk = version;
    }

    fn carry_out(&mut self) {
        let mut reads = Vec::new();
        for action in self.server.arbiter.take_actions() {
            match action {
                Action::Proceed { ticket, leased, may_delay } => {
                    reads.extend(self.admit(ticket, leased, may_delay))
                }
                Action::Refuse { ticket, why } => self.refuse(ticket, why),
                Action::Queued { .. } => {}
                Action::CallBack { proxy, ticket, touches } => {
                    self.tell(proxy.0 as usize, Down::CallBack(ticket, touches));
                }
                Action::Recall { proxy, token } => {
                    let has_steps = !self.judge.unapplied.is_empty();
                    self.judge.note_if(has_steps, Event::StepAwaited);
                    self.tell(proxy.0 as usize, Down::Recall(token));
                }
                Action::CallBackDirectory { .. } | Action::RecallPart { .. } => {
                    unreachable!("it has no delegations")
                }
                Action::Expired { proxy } => self.expire(proxy.0 as usize),
            }
        }
        reads.into_iter().for_each(|ticket| self.complete(ticket));
    }

    /// Returns the ticket if it is a read's.
    fn admit(&mut self, ticket: Ticket, leased: Vec<Subject>, may_delay: bool) -> Option<Ticket> {
        let job = self.server.jobs.get_mut(&ticket).expect("a ticket is decided once");
        assert!(job.admission.replace((leased, may_delay)).is_none(), "a ticket is decided once");
        if self.proxies[job.proxy].committed.is_empty() {
            self.judge.admit_other();
        }
        match &job.work {
            Work::Claim { request: Request::Own { claim, .. }, .. } if claim.path == file() => {
                self.judge.grant(ticket, claim.token)
            }
            Work::Call { call: Call { purpose: Purpose::Read(_), .. }, .. } => return Some(ticket),
            _ => {}
        }
        None
    }

    fn refuse(&mut self, ticket: Ticket, why: Refusal) {
        let Job { proxy, work, .. } =
            self.server.jobs.remove(&ticket).expect("a ticket is decided once");
        match work {
            Work::Claim { generation, token, .. } => {
                self.judge.queue.retain(|queued| *queued != ticket);
                self.tell_caller(proxy, generation, Down::Refused(token));
            }
            Work::Call { .. } => {
                let event =
                    if why == Refusal::Lapsed { Event::LateRefused } else { Event::BusyRefused };
                self.judge.events.push(event);
                self.reply(proxy, ticket, Reply::Refused);
            }
        }
    }

    fn expire(&mut self, at: usize) {
        self.unseat(at);
        self.server.roster.insert(at, true);
        self.judge.events.push(Event::Expired);
        // An expiry excuses nothing unless the proxy, too, knows that its lease has run out.
        let (proxy, disk) = (&self.proxies[at], self.server.disk);
        if !proxy.is_leased(self.now) {
            self.judge.forfeited.extend(proxy.committed.iter().filter(|&&version| version > disk));
        }
    }

    /// Dropping a seat ends its stream.
    fn unseat(&mut self, proxy: usize) {
        if self.server.seats.remove(&proxy) == Some(self.links[proxy].generation) {
            self.links[proxy].is_broken = true;
        }
    }

    fn tell(&mut self, proxy: usize, message: Down) {
        let link = &mut self.links[proxy];
        let is_seated = self.server.seats.get(&proxy) == Some(&link.generation);
        if is_seated && !link.is_broken && !link.is_isolated {
            link.down.push_back(message);
        }
    }

    fn tell_caller(&mut self, proxy: usize, generation: u64, message: Down) {
        if self.server.seats.get(&proxy) == Some(&generation) {
            self.tell(proxy, message);
        }
    }

    fn reply(&mut self, proxy: usize, ticket: Ticket, reply: Reply) {
        if self.proxies[proxy].awaits(ticket) && !self.links[proxy].is_isolated {
            self.links[proxy].replies.insert(ticket, Some(reply));
        }
    }
}
