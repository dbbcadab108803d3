//! The server's half: who holds a lease on what, who owns what, and whose turn it is.
//!
//! Every read, change and claim is submitted, and goes ahead when its [`Action::Proceed`] comes
//! out. After any call, the caller carries out [`Arbiter::take_actions`] in order, and calls
//! [`Arbiter::advance`] again by [`Arbiter::next_deadline`].

mod attendance;
mod blockers;
mod delegations;
mod following;
mod granting;
mod locks;
mod turns;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use larder_proto::{Bug, RemotePath};

use self::delegations::Delegations;
use self::locks::Locks;
pub use self::locks::{Lock, LockMode};
use crate::{Delegation, Millis, ProxyId, Purpose, Scope, Subject, Token, Touch};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Arbiter {
    term: Millis,
    attendees: BTreeMap<ProxyId, Attendee>,
    /// By directory: the proxies that may have cached something in it.
    holders: BTreeMap<RemotePath, BTreeSet<ProxyId>>,
    holdings: usize,
    owners: BTreeMap<RemotePath, Owner>,
    locks: Locks,
    delegations: Delegations,
    /// In order of arrival.
    waiting: VecDeque<Waiter>,
    running: BTreeMap<Ticket, Running>,
    actions: Vec<Action>,
}

/// Names one submitted request. The caller chooses it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(pub u64);

/// A proxy and one of its streams. What it cached under an earlier stream, it has dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Caller {
    pub proxy: ProxyId,
    pub generation: u64,
}

/// What a proxy may do without asking. Any of them may own files for exclusive sessions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Role {
    Checks,
    Caches,
    Delays,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Claim {
    pub path: RemotePath,
    pub token: Token,
    /// Only from a proxy of the first release, which has no delegations.
    /// Until it is recalled, the owner may reserve names below the path without telling the server.
    /// In the role `Delays` it may also close sessions so, and then readers recall it too.
    pub may_delay: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Request {
    /// Over once it may proceed. It passes its caller's delegations, even if it may get no lease.
    Read { caller: Option<Caller>, subject: Subject, is_leasable: bool },
    /// Runs until [`Arbiter::finish`]. It passes the owners that `tokens` name, and is refused
    /// unless the `required` token owns the first path. Its reply tells about `subjects`. Unless it
    /// `waits`, it is refused as soon as it meets an exclusive session. If it `writes` new content to
    /// its paths, an exclusive lock counts as such a session. It passes its `maker`'s delegations.
    /// One that does not wait is from that proxy's journal, and passes its sessions and locks too:
    /// a claim or a release may cross it on the way.
    Change {
        caller: Option<Caller>,
        maker: Option<ProxyId>,
        touches: Vec<Touch>,
        /// Those of them that the caller does not know of, and is called back about as others are.
        unannounced: Vec<Touch>,
        subjects: Vec<Subject>,
        tokens: Vec<Token>,
        required: Option<Token>,
        waits: bool,
        writes: bool,
    },
    /// A change that has already happened, behind the server's back. Runs until `finish`.
    Notice { touches: Vec<Touch> },
    /// Runs until `finish`, and ownership lasts beyond. An exclusive claim may be granted without
    /// `may_delay`. Unless it `waits`, it is refused while an exclusive session has the file.
    Own { caller: Caller, claim: Claim, is_exclusive: bool, waits: bool },
    /// As `Own`. A holder that has a lock on the file gets another at once if the modes allow,
    /// unless it `yields`: then it queues as any other holder would.
    Lock { caller: Caller, lock: Lock, yields: bool, waits: bool },
    /// Runs until `finish`. What was granted is then in [`Arbiter::delegation_of`].
    Delegate { caller: Caller, wish: Wish },
}

/// A request for a delegation, as in `larder.v1.AttendRequest.Delegate`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Wish {
    pub token: Token,
    pub directory: RemotePath,
    pub purpose: Purpose,
    pub busy_tree: Option<RemotePath>,
    /// The grant reaches no higher.
    pub ceiling: RemotePath,
}

/// What a proxy had under its last lease, and means to keep.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Holdings {
    pub claims: Vec<Claim>,
    pub locks: Vec<Lock>,
    pub delegations: Vec<Delegation>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    /// `leased` are those of the request's subjects that the caller will be called back about.
    Proceed {
        ticket: Ticket,
        leased: Vec<Subject>,
        may_delay: bool,
    },
    Refuse {
        ticket: Ticket,
        why: Refusal,
    },
    /// An exclusive claim has to wait for this owner. Said once for each owner.
    Queued {
        ticket: Ticket,
        behind: ProxyId,
    },
    /// To be answered with [`Arbiter::acknowledge`].
    CallBack {
        proxy: ProxyId,
        ticket: Ticket,
        touches: Vec<Touch>,
    },
    /// As `CallBack`, about a directory's own attributes and the entries directly in it.
    CallBackDirectory {
        proxy: ProxyId,
        ticket: Ticket,
        directory: RemotePath,
    },
    /// To be answered with [`Arbiter::cede`].
    RecallPart {
        proxy: ProxyId,
        token: Token,
        scope: Scope,
    },
    /// Of a claim. To be answered, once unsent writes are published, with `release` or `downgrade`.
    Recall {
        proxy: ProxyId,
        token: Token,
    },
    /// The proxy's lease has run out, and with it all that it held and owned.
    Expired {
        proxy: ProxyId,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Refusal {
    OwnedBy(ProxyId),
    /// Somebody waits for the path or owns something below it, so it cannot be had to delay writes.
    Wanted,
    /// The caller's lease or ownership has ended.
    Lapsed,
    Overloaded,
}

/// For people to look at.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sharing {
    pub owner: Option<ProxyId>,
    /// The owner cannot just be recalled.
    pub is_exclusive: bool,
    pub queue: Vec<ProxyId>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Attendee {
    role: Role,
    /// `None` for a proxy known only from before a restart: it may hold and own anything.
    generation: Option<u64>,
    expires: Millis,
    /// As it has last reported.
    progress: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Owner {
    proxy: ProxyId,
    token: Token,
    may_delay: bool,
    is_recalled: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Waiter {
    ticket: Ticket,
    request: Request,
    /// When a change stops waiting for an exclusive session. Set on meeting one.
    gives_up: Option<Millis>,
    told_of: Option<ProxyId>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Running {
    /// `None` for a program on the server, or a call that names no proxy.
    maker: Option<ProxyId>,
    touches: Vec<Touch>,
    began: Millis,
    unacknowledged: BTreeSet<ProxyId>,
    /// Taken once all have acknowledged.
    proceed: Option<Action>,
    /// It is a rename, and another request has touched what it moves while both ran.
    is_crossed: bool,
}

impl Arbiter {
    /// Pairs of a proxy and a directory; each directory is watched, so there are far fewer of those. Beyond it nothing more is leased.
    pub const HOLDINGS_MAX: usize = 1 << 21;
    pub const WAITING_MAX: usize = 1 << 14;
    pub const OWNERS_MAX: usize = 1 << 20;
    pub const DELEGATIONS_MAX: usize = 1 << 18;
    /// Each publish looks through them all.
    pub const LOCKS_MAX: usize = 1 << 16;

    /// `earlier` are the proxies that may still have a lease from before a restart, and when each
    /// of those has surely run out.
    pub fn new(term: Millis, earlier: impl IntoIterator<Item = (ProxyId, Role, Millis)>) -> Self {
        let ghost = |(proxy, role, expires)| {
            (proxy, Attendee { role, generation: None, expires, progress: 0 })
        };
        let earlier = earlier.into_iter().filter(|_| !Bug::RestartsWithoutRoster.is_planted());
        Self {
            term,
            attendees: earlier.map(ghost).collect(),
            holders: BTreeMap::new(),
            holdings: 0,
            owners: BTreeMap::new(),
            locks: Locks::default(),
            delegations: Delegations::default(),
            waiting: VecDeque::new(),
            running: BTreeMap::new(),
            actions: Vec::new(),
        }
    }

    pub fn take_actions(&mut self) -> Vec<Action> {
        std::mem::take(&mut self.actions)
    }

    pub fn next_deadline(&self, now: Millis) -> Option<Millis> {
        let expiries = self.attendees.values().map(|attendee| attendee.expires);
        // One whose patience is over may be waiting for a recall as well.
        let patience = self.waiting.iter().filter_map(|waiter| waiter.gives_up);
        expiries.chain(patience.filter(|ends| *ends > now)).min()
    }

    /// Whether a change that has made its callbacks is about to alter `subject`, and is not `own`'s.
    pub fn is_being_changed(&self, subject: &Subject, own: Option<ProxyId>) -> bool {
        let others = self.running.values().filter(|running| running.maker != own);
        others.flat_map(|running| &running.touches).any(|touch| touch.affects(subject))
    }

    pub fn sharing(&self, path: &RemotePath) -> Sharing {
        let queue = self.waiting.iter().filter_map(|waiter| match &waiter.request {
            Request::Own { caller, claim, .. } if claim.path == *path => Some(caller.proxy),
            Request::Lock { caller, lock, .. } if lock.is_at(path) => Some(caller.proxy),
            _ => None,
        });
        let owner = self.owners.get(path).or_else(|| Some(self.delayer_above(path)?.1));
        let owner = owner.filter(|owner| !owner.may_delay || self.delays(owner));
        let writer = self.locks.writer_at(path, &[]);
        let entry = Scope::Entry(path.clone());
        let delegate = self.delegations.against(&entry).find(|held| held.hides_from(None));
        Sharing {
            owner: writer.or(owner.map(|owner| owner.proxy)).or(delegate.map(|held| held.proxy)),
            is_exclusive: writer.is_some() || owner.is_some_and(|owner| !owner.may_delay),
            queue: queue.collect(),
        }
    }

    /// The proxy whose exclusive session or lock has the file, unless `tokens` name that.
    pub fn holder_against(&self, path: &RemotePath, tokens: &[Token]) -> Option<ProxyId> {
        let owner = self.owners.get(path).filter(|it| !it.may_delay && !tokens.contains(&it.token));
        owner.map(|owner| owner.proxy).or_else(|| self.locks.writer_at(path, tokens))
    }

    /// Whether the ownership or the exclusive lock that a change relies on is still held.
    pub fn stands(&self, token: Token, touches: &[Touch]) -> bool {
        let owner = touches.first().and_then(|touch| self.owners.get(&touch.path));
        owner.is_some_and(|it| it.token == token) || self.locks.is_exclusive(token)
    }

    /// A lock that was granted to `caller`, as it stands now.
    pub fn lock_of(&self, caller: Caller, token: Token) -> Option<&Lock> {
        self.locks.get(caller.proxy, token).filter(|_| self.is_current(caller))
    }

    pub fn locks(&self) -> impl Iterator<Item = (ProxyId, &Lock)> {
        self.locks.all()
    }

    /// Those of other holders that stand in the way of `wanted`.
    pub fn locks_against(&self, wanted: &Lock) -> impl Iterator<Item = (ProxyId, &Lock)> {
        self.locks.against(wanted)
    }

    /// Whether a claim that was granted to `caller` still stands.
    pub fn owns(&self, caller: Caller, claim: &Claim) -> bool {
        let owner = self.owners.get(&claim.path);
        self.is_current(caller)
            && owner.is_some_and(|it| (it.proxy, it.token) == (caller.proxy, claim.token))
    }

    /// Those of `tokens` that own something, each with its proxy.
    pub fn owners_of(&self, tokens: &BTreeSet<Token>) -> impl Iterator<Item = (Token, ProxyId)> {
        let owners = self.owners.values().map(|owner| (owner.token, owner.proxy));
        let locks =
            self.locks.all().flat_map(|(proxy, it)| [(it.token, proxy), (it.holder, proxy)]);
        owners.chain(locks).filter(|(token, _)| tokens.contains(token))
    }

    /// Whether the owner may have writes that the server lacks.
    fn delays(&self, owner: &Owner) -> bool {
        owner.may_delay && self.role_of(owner.proxy) == Role::Delays
    }

    fn role_of(&self, proxy: ProxyId) -> Role {
        self.attendees.get(&proxy).map_or(Role::Checks, |attendee| attendee.role)
    }

    fn is_current(&self, caller: Caller) -> bool {
        self.attendees
            .get(&caller.proxy)
            .is_some_and(|attendee| attendee.generation == Some(caller.generation))
    }
}
