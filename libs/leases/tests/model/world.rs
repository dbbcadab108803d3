//! The whole system, its steps and its faults.
//!
//! Steps take no time. Time passes in a [`Fault::Stall`], at any moment, or when somebody waits and
//! nothing else can happen. In the second case healthy proxies keep renewing, so that an expiry
//! cannot rescue a waiter that the protocol has forgotten.

use larder_leases::{Millis, Role, Ticket};
use stateright::{Model, Property};

use crate::client::Op;
use crate::judge::{self, Event, Judge};
use crate::proxy::Proxy;
use crate::server::Server;
use crate::shared::Shared;
use crate::wire::Link;

pub(crate) const TERM: Millis = 2;
/// Longer than any scenario's faults can excuse.
const PATIENCE: Millis = 3 * TERM;

#[derive(Clone, Default)]
pub(crate) struct Scenario {
    /// For each proxy, its clients; for each client, what it does in turn.
    pub proxies: Vec<(Role, Vec<Vec<Op>>)>,
    /// Each happens at most once, at any moment.
    pub faults: Vec<Fault>,
    /// The faults happen only in the order given, which leaves far fewer states.
    pub is_ordered: bool,
    pub reaches: Vec<Event>,
    pub bug: Option<Bug>,
    /// The only promise to judge, if not all.
    pub only: Option<&'static str>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Fault {
    /// Time passes with messages in flight and no renewal.
    Stall(Millis),
    /// More than a term passes, while the proxies renew and their clients do nothing.
    Linger,
    /// No fault, but rationed like one: a renewal that races with everything else.
    Renew(usize),
    /// The stream breaks, and what was in it is lost.
    Cut(usize),
    /// The proxy gives its stream up, but what it sent still arrives.
    Abandon(usize),
    /// The proxy gives its calls up. They may have been carried out, or may yet be.
    Timeout(usize),
    /// The proxy is dead to the server for good, and goes on serving its clients.
    Isolate(usize),
    /// Until its stream ends, the proxy renews but does not acknowledge.
    Deafen(usize),
    Restart,
    /// A restart before the proxies that had expired were struck from the roster.
    RestartUntidily,
}

/// A mistake in the code around the state machines.
#[derive(Clone, Copy, Debug, Hash, PartialEq)]
pub(crate) enum Bug {
    CachesSpoiledAnswer,
    CountsLeaseFromReply,
    KeepsCacheAcrossStreams,
    RestartsWithoutRoster,
    PublishesWithoutToken,
    ReleasesBeforeWriteBack,
    IgnoresEarlyRecall,
    ResubmitsWaitingClaims,
    RenewsSilentProxies,
    SendsNewestStepFirst,
    SendsBatchWithoutToken,
    ForgetsAppliedSteps,
    ReleasesBeforeClaiming,
    ClaimsReservationToDelay,
    ForgetsReservationWithStream,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Step {
    Client { proxy: usize, client: usize },
    WriteBack(usize),
    Surrender(usize),
    Dissolve(usize),
    ProxyHears(usize),
    ReplyArrives(usize, Ticket),
    ServerHears { proxy: usize, generation: u64 },
    RequestArrives(usize, Ticket),
    ServerCompletes(Ticket),
    Wait,
    Fault(usize, Fault),
}

#[derive(Clone, Hash, PartialEq)]
pub(crate) struct World {
    pub now: Millis,
    /// The part of `now` that passed with somebody waiting and nothing to do.
    pub waited: Millis,
    /// A bit for each of the scenario's faults.
    spent: u8,
    pub server: Shared<Server>,
    pub proxies: Vec<Shared<Proxy>>,
    pub links: Vec<Shared<Link>>,
    pub judge: Shared<Judge>,
    pub bug: Option<Bug>,
}

impl Model for Scenario {
    type State = World;
    type Action = Step;

    /// Every proxy that will need a lease has it already.
    fn init_states(&self) -> Vec<World> {
        let proxies = self.proxies.iter().enumerate();
        let mut world = World {
            now: 0,
            waited: 0,
            spent: 0,
            server: Shared::new(Server::new()),
            proxies: proxies
                .map(|(at, (role, ops))| Shared::new(Proxy::new(at, *role, ops)))
                .collect(),
            links: vec![Shared::new(Link::default()); self.proxies.len()],
            judge: Shared::new(Judge::default()),
            bug: self.bug,
        };
        for (proxy, (role, clients)) in self.proxies.iter().enumerate() {
            if *role == Role::Checks && !clients.iter().flatten().any(|op| matches!(op, Op::Edit)) {
                continue;
            }
            world.at(proxy).reconnect();
            world.round_trip(proxy);
        }
        vec![world]
    }

    fn actions(&self, world: &World, steps: &mut Vec<Step>) {
        steps.extend(world.server.admitted().map(Step::ServerCompletes));
        let (isolated, reachable): (Vec<_>, Vec<_>) =
            (0..world.proxies.len()).partition(|&proxy| world.links[proxy].is_isolated);
        reachable.iter().for_each(|&proxy| world.steps_of(proxy, steps));
        let has_work = |&proxy: &usize| world.proxies[proxy].has_work();
        let is_waiting = world.server.has_work() || reachable.iter().any(has_work);
        if steps.is_empty() && is_waiting && !world.has_given_up() {
            steps.push(Step::Wait);
        }
        isolated.iter().for_each(|&proxy| world.steps_of(proxy, steps));
        if !steps.is_empty() {
            let faults = self.faults.iter().enumerate().filter(|(at, _)| !world.has_spent(*at));
            let faults = faults.take(if self.is_ordered { 1 } else { usize::MAX });
            steps.extend(faults.map(|(at, fault)| Step::Fault(at, *fault)));
        }
    }

    fn next_state(&self, world: &World, step: Step) -> Option<World> {
        let mut world = world.clone();
        if !world.judge.events.is_empty() {
            world.judge.events.clear();
        }
        match step {
            Step::Client { proxy, client } => world.at(proxy).run(client),
            Step::WriteBack(proxy) => world.at(proxy).write_back(),
            Step::Surrender(proxy) => world.at(proxy).surrender(),
            Step::Dissolve(proxy) => world.at(proxy).dissolve(),
            Step::ProxyHears(proxy) => world.at(proxy).hear(),
            Step::ReplyArrives(proxy, ticket) => world.at(proxy).take_reply(ticket),
            Step::ServerHears { proxy, generation } => world.server_hears(proxy, generation),
            Step::RequestArrives(proxy, ticket) => world.take_request(proxy, ticket),
            Step::ServerCompletes(ticket) => world.complete(ticket),
            Step::Wait => world.wait(),
            Step::Fault(at, fault) => {
                world.spent |= 1 << at;
                world.suffer(fault)?;
            }
        }
        Some(world)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        let mut properties = judge::promises();
        properties.extend(self.reaches.iter().map(|event| event.is_reached()));
        properties.retain(|property| self.only.is_none_or(|only| only == property.name));
        properties
    }
}

impl World {
    pub(crate) fn saw(&self, event: Event) -> bool {
        self.judge.events.contains(&event)
    }

    /// How many proxies believe that they own the file: by a claim, a reservation or its directory.
    pub(crate) fn owners(&self) -> usize {
        let owns = |proxy: &Proxy| {
            proxy.owned.is_some() || proxy.reservation.is_some() || proxy.takes_steps(self.now)
        };
        self.proxies.iter().filter(|proxy| owns(proxy) && proxy.is_leased(self.now)).count()
    }

    pub(crate) fn has_given_up(&self) -> bool {
        self.waited >= PATIENCE
    }

    /// How often the server has had to wait a proxy out. After a restart it must do so again.
    pub(crate) fn silences(&self, scenario: &Scenario) -> u64 {
        let count = |is_counted: fn(&Fault) -> bool| {
            let faults = scenario.faults.iter().enumerate();
            faults.filter(|(at, fault)| self.has_spent(*at) && is_counted(fault)).count() as u64
        };
        count(|fault| matches!(fault, Fault::Isolate(_) | Fault::Deafen(_)))
            * (1 + count(|fault| matches!(fault, Fault::Restart | Fault::RestartUntidily)))
    }

    fn has_spent(&self, fault: usize) -> bool {
        self.spent & (1 << fault) != 0
    }

    fn steps_of(&self, at: usize, steps: &mut Vec<Step>) {
        let (proxy, link) = (&self.proxies[at], &self.links[at]);
        steps.extend(proxy.runnable(self.now).map(|client| Step::Client { proxy: at, client }));
        if link.is_isolated {
            return;
        }
        steps.extend(proxy.can_write_back().then_some(Step::WriteBack(at)));
        steps.extend(proxy.can_surrender(self.bug).then_some(Step::Surrender(at)));
        steps.extend(proxy.can_dissolve(self.now, self.bug).then_some(Step::Dissolve(at)));
        steps.extend((link.is_broken || !link.down.is_empty()).then_some(Step::ProxyHears(at)));
        steps.extend(link.replies.keys().map(|ticket| Step::ReplyArrives(at, *ticket)));
        let requests = link.requests.iter().filter(|(_, call)| !self.server.holds_back(call));
        steps.extend(requests.map(|(ticket, _)| Step::RequestArrives(at, *ticket)));
        let hears = |generation| Step::ServerHears { proxy: at, generation };
        steps.extend(link.speaking().into_iter().map(hears));
    }

    /// `None` if the fault would change nothing now.
    fn suffer(&mut self, fault: Fault) -> Option<()> {
        match fault {
            Fault::Stall(time) => self.pass(time),
            Fault::Linger => {
                let is_quiet = |link: &Shared<Link>| link.up.is_empty() && link.down.is_empty();
                self.links.iter().all(is_quiet).then_some(())?;
                (0..=TERM).for_each(|_| self.tick());
            }
            Fault::Renew(proxy) => self.at(proxy).renew()?,
            Fault::Cut(proxy) => self.links[proxy].cut(),
            Fault::Abandon(proxy) => self.at(proxy).reconnect(),
            Fault::Timeout(proxy) => self.at(proxy).time_out()?,
            Fault::Isolate(proxy) => self.links[proxy].isolate(),
            Fault::Deafen(proxy) => self.proxies[proxy].is_deaf = true,
            Fault::Restart => self.restart(true),
            Fault::RestartUntidily => self.restart(false),
        }
        Some(())
    }

    fn tick(&mut self) {
        for proxy in 0..self.proxies.len() {
            if !self.links[proxy].is_isolated && self.at(proxy).renew().is_some() {
                self.round_trip(proxy);
            }
        }
        self.pass(1);
    }

    fn wait(&mut self) {
        self.tick();
        self.waited += 1;
        let has_expired = self.saw(Event::Expired);
        self.judge.note_if(has_expired, Event::WaitedForExpiry);
    }

    fn round_trip(&mut self, proxy: usize) {
        self.server_hears(proxy, self.links[proxy].generation);
        self.at(proxy).hear();
    }
}
