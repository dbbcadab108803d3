//! What proxies say on their streams, and what happens when they fall silent.

use larder_proto::RemotePath;

use super::{
    Action, Arbiter, Attendee, Caller, Claim, Holdings, Lock, Owner, Request, Role, Ticket,
};
use crate::{Delegation, Millis, ProxyId, Purpose, Token, within};

/// A recall may be held up for one term by a third proxy that has died, through no fault of its holder.
const RECALL_TERMS: Millis = 2;

impl Arbiter {
    /// Whether a hello comes from a stream that its proxy has given up since. Ignore it.
    pub fn is_superseded(&self, caller: Caller) -> bool {
        self.attendees
            .get(&caller.proxy)
            .is_some_and(|attendee| attendee.generation >= Some(caller.generation))
    }

    /// Whether a proxy's lease is over. It must drop its claims before it attends again: once it
    /// attends, a restarted server would take its word for them.
    pub fn has_lapsed(&self, proxy: ProxyId) -> bool {
        !self.attendees.contains_key(&proxy)
    }

    /// Starts a lease of one term. The proxy has dropped whatever it cached before, and says what
    /// it still means to hold. Returns the tokens of those that stand.
    pub fn attend(
        &mut self,
        caller: Caller,
        role: Role,
        Holdings { claims, locks, delegations }: Holdings,
        now: Millis,
    ) -> Vec<Token> {
        let proxy = caller.proxy;
        let attendee = Attendee {
            role,
            generation: Some(caller.generation),
            expires: now + self.term,
            progress: 0,
        };
        let earlier = self.attendees.insert(proxy, attendee).filter(|was| was.generation.is_none());
        let stands = |claim: &Claim| match self.owners.get(&claim.path) {
            _ if claim.may_delay && role == Role::Checks => false,
            Some(owner) => owner.proxy == proxy && (owner.may_delay || !claim.may_delay),
            // Since the restart, whatever the claim would have held up has waited for this proxy.
            None => earlier.as_ref().is_some_and(|was| was.role >= role || !claim.may_delay),
        };

        let standing: Vec<_> = claims.into_iter().filter(stands).collect();
        let as_it_stands = |lock: Lock| match self.locks.get(proxy, lock.token) {
            Some(held) => Some(held.clone()),
            None => {
                Some(lock).filter(|it| earlier.is_some() && self.locks.against(it).count() == 0)
            }
        };
        let locks: Vec<_> = locks.into_iter().filter_map(as_it_stands).collect();
        let as_it_stands = |mut shown: Delegation| match self.delegations.get(proxy, shown.token) {
            Some(held) if (&held.top, held.purpose) == (&shown.top, shown.purpose) => {
                held.holes.iter().for_each(|hole| shown.add_hole(hole.clone()));
                Some(shown)
            }
            _ => {
                let least =
                    if shown.purpose == Purpose::Reserve { Role::Caches } else { Role::Delays };
                let is_awaited = earlier.as_ref().is_some_and(|was| was.role >= least);
                let only_guards = shown.purpose == Purpose::Drain && role == Role::Delays;
                (is_awaited || only_guards).then_some(shown)
            }
        };
        let delegations: Vec<_> = delegations.into_iter().filter_map(as_it_stands).collect();
        self.strip(proxy);
        let mut tokens: Vec<_> = standing.iter().map(|claim| claim.token).collect();
        let room = Self::DELEGATIONS_MAX.saturating_sub(self.delegations.len());
        for delegation in delegations.into_iter().filter(|it| !it.is_spent()).take(room) {
            tokens.push(delegation.token);
            self.delegations.insert(proxy, delegation);
        }
        for lock in locks {
            tokens.push(lock.token);
            self.locks.insert(proxy, lock);
        }
        for Claim { path, token, may_delay } in standing {
            self.owners.insert(path, Owner { proxy, token, may_delay, is_recalled: false });
        }
        self.advance(now);
        tokens
    }

    /// Returns how long the lease now runs, or `None` if it has ended. `progress` rises whenever the
    /// proxy gets on with sending its journal.
    pub fn renew(&mut self, caller: Caller, progress: u64, now: Millis) -> Option<Millis> {
        if !self.is_current(caller) {
            return None;
        }
        if progress
            > std::mem::replace(&mut self.attendees.get_mut(&caller.proxy)?.progress, progress)
        {
            self.delegations.note_progress(caller.proxy, now);
        }
        let stalled = self.delegations.stalled_since(caller.proxy);
        let limit = stalled.map_or(Millis::MAX, |since| since + RECALL_TERMS * self.term);
        // A proxy that renews but does not acknowledge must not hold a change up for longer.
        let owed =
            self.running.values().filter(|running| running.unacknowledged.contains(&caller.proxy));
        let from = owed.map(|running| running.began).min().unwrap_or(now);
        let attendee = self.attendees.get_mut(&caller.proxy)?;
        attendee.expires = attendee.expires.max(limit.min(from + self.term));
        Some(attendee.expires.saturating_sub(now))
    }

    pub fn acknowledge(&mut self, caller: Caller, ticket: Ticket) {
        if self.is_current(caller)
            && let Some(running) = self.running.get_mut(&ticket)
        {
            running.unacknowledged.remove(&caller.proxy);
            self.actions.extend(running.proceed.take_if(|_| running.unacknowledged.is_empty()));
        }
    }

    /// The proxy has dropped its cache and wants nothing more.
    pub fn leave(&mut self, caller: Caller, now: Millis) {
        if self.is_current(caller) {
            self.expire(caller.proxy);
            self.advance(now);
        }
    }

    /// Ends an ownership, a lock or a delegation, or withdraws the request for one.
    pub fn release(&mut self, caller: Caller, token: Token, now: Millis) {
        if self.is_current(caller) {
            self.owners.retain(|_, owner| (owner.proxy, owner.token) != (caller.proxy, token));
            self.locks.remove(caller.proxy, token);
            self.delegations.remove(caller.proxy, token);
            self.withdraw(|claimant, named| (claimant.proxy, named) == (caller.proxy, token));
            self.advance(now);
        }
    }

    /// The owner has no unsent writes and will delay none, but an exclusive session is open.
    pub fn downgrade(&mut self, caller: Caller, token: Token, now: Millis) {
        if self.is_current(caller) {
            let owned = self
                .owners
                .values_mut()
                .filter(|owner| (owner.proxy, owner.token) == (caller.proxy, token));
            owned.for_each(|owner| owner.may_delay = false);
            self.advance(now);
        }
    }

    /// The file at `path` has lost its name. Call it before that change's `finish`.
    pub fn remove(&mut self, path: &RemotePath) {
        self.move_locks(path, None);
    }

    /// A lock's file has turned out to be at another path, or at none. Call [`Self::advance`] next.
    pub fn move_lock(&mut self, proxy: ProxyId, token: Token, path: Option<RemotePath>) {
        self.locks.set_path(proxy, token, path);
    }

    fn move_locks(&mut self, from: &RemotePath, to: Option<&RemotePath>) {
        let wanted = self.waiting.iter_mut().filter_map(|waiter| match &mut waiter.request {
            Request::Lock { lock, .. } => Some(lock),
            _ => None,
        });
        for lock in self.locks.all_mut().chain(wanted) {
            lock.follow(from, to);
        }
    }

    /// Locks follow any rename, and ownership one by the owner. Call it before that change's `finish`.
    pub fn rename(&mut self, from: &RemotePath, to: &RemotePath) {
        self.move_locks(from, Some(to));
        let moving: Vec<_> = within(&self.owners, from).map(|(path, _)| path.clone()).collect();
        for path in moving {
            if let (Some(Ok(moved)), Some(owner)) =
                (path.moved(from, to), self.owners.remove(&path))
            {
                self.owners.insert(moved, owner);
            }
        }
    }

    pub(super) fn expire(&mut self, proxy: ProxyId) {
        self.attendees.remove(&proxy);
        self.strip(proxy);
        self.actions.push(Action::Expired { proxy });
    }

    /// Forgets all that a proxy held, owned and owed.
    fn strip(&mut self, proxy: ProxyId) {
        self.holders.retain(|_, holders| {
            self.holdings -= usize::from(holders.remove(&proxy));
            !holders.is_empty()
        });
        self.owners.retain(|_, owner| owner.proxy != proxy);
        self.locks.remove_all(proxy);
        self.delegations.remove_all(proxy);
        self.withdraw(|claimant, _| claimant.proxy == proxy);
        for running in self.running.values_mut() {
            running.unacknowledged.remove(&proxy);
            self.actions.extend(running.proceed.take_if(|_| running.unacknowledged.is_empty()));
        }
    }
}
