//! Decides whether a request goes ahead, waits or is refused.

use std::collections::BTreeSet;

use larder_proto::{Bug, RemotePath};

use super::delegations::Held;
use super::{
    Action, Arbiter, Caller, Claim, Lock, Owner, Refusal, Request, Role, Running, Ticket, Waiter,
};
use crate::{Delegation, Millis, ProxyId, Purpose, Scope, Subject, Token, Touch, within};

/// Whether a request may stop waiting: to proceed, or to be refused.
type Verdict = Option<Result<(), Refusal>>;

impl Arbiter {
    pub fn submit(&mut self, ticket: Ticket, request: Request, now: Millis) {
        let waiter = Waiter { ticket, request, gives_up: None, told_of: None };
        match self.consider(waiter, now) {
            Some(_) if self.waiting.len() >= Self::WAITING_MAX => {
                self.actions.push(Action::Refuse { ticket, why: Refusal::Overloaded });
            }
            waiter => self.waiting.extend(waiter),
        }
    }

    /// The request is over, whether it ran or was given up while waiting. A notice must not be
    /// given up: it has to wait for its `Proceed`.
    pub fn finish(&mut self, ticket: Ticket, now: Millis) {
        self.waiting.retain(|waiter| waiter.ticket != ticket);
        if let Some(Running { touches, proceed: None, .. }) = self.running.remove(&ticket) {
            // Every holder below has dropped what it had, and nothing was leased meanwhile.
            for touch in touches.iter().filter(|touch| touch.is_deep) {
                self.end_leases_within(&touch.path);
            }
        }
        if !self.waiting.is_empty() {
            self.advance(now);
        }
    }

    /// Ends the leases that have run out, and reconsiders all that waits, oldest first.
    pub fn advance(&mut self, now: Millis) {
        let expired = self.attendees.iter().filter(|(_, attendee)| attendee.expires <= now);
        for proxy in expired.map(|(&proxy, _)| proxy).collect::<Vec<_>>() {
            self.expire(proxy);
        }
        for waiter in std::mem::take(&mut self.waiting) {
            let waiter = self.consider(waiter, now);
            self.waiting.extend(waiter);
        }
    }

    pub(super) fn withdraw(&mut self, is_withdrawn: impl Fn(Caller, Token) -> bool) {
        self.waiting.retain(|waiter| match &waiter.request {
            Request::Own { caller, claim: Claim { token, .. }, .. }
            | Request::Lock { caller, lock: Lock { token, .. }, .. }
                if is_withdrawn(*caller, *token) =>
            {
                self.actions.push(Action::Refuse { ticket: waiter.ticket, why: Refusal::Lapsed });
                false
            }
            _ => true,
        });
    }

    /// Returns the waiter if it has to wait. `self.waiting` holds those that arrived before it.
    fn consider(&mut self, mut waiter: Waiter, now: Millis) -> Option<Waiter> {
        let Waiter { ticket, request, gives_up, told_of } = &mut waiter;
        let is_delegated = self.awaits_delegations(request, now);
        let verdict = match &*request {
            _ if is_delegated => None,
            Request::Delegate { caller, wish } => match self.plan_delegation(*caller, wish, now) {
                Ok(delegation) => {
                    self.grant(*ticket, caller.proxy, delegation, now);
                    return None;
                }
                Err(why) => Some(Err(why)),
            },
            Request::Read { caller, subject, is_leasable } => {
                self.consider_read(caller.filter(|_| *is_leasable), subject)
            }
            Request::Change { maker, touches, tokens, required, waits, writes, .. } => {
                if !waits {
                    *gives_up = Some(now);
                }
                let passes = (&tokens[..], maker.filter(|_| !*waits));
                self.consider_change(touches, passes, *required, *writes, gives_up, now)
            }
            Request::Notice { .. } => Some(Ok(())),
            Request::Own { caller, claim, is_exclusive, waits } => {
                let verdict = self.consider_claim(*caller, claim, *is_exclusive, *waits);
                if let Some(behind) = self.user_of(&claim.path)
                    && verdict.is_none()
                    && told_of.replace(behind) != Some(behind)
                {
                    self.actions.push(Action::Queued { ticket: *ticket, behind });
                }
                verdict
            }
            Request::Lock { caller, lock, yields, waits } => {
                self.consider_lock(*caller, lock, *yields, *waits)
            }
        };
        match verdict {
            None => return Some(waiter),
            Some(Ok(())) => self.start(waiter.ticket, waiter.request, now),
            Some(Err(why)) => self.actions.push(Action::Refuse { ticket: waiter.ticket, why }),
        }
        None
    }

    /// Recalls what the request needs from other proxies' delegations. False if that is nothing.
    fn awaits_delegations(&mut self, request: &Request, now: Millis) -> bool {
        if self.delegations.len() == 0 {
            return false;
        }
        // A holder answers for its own unsent changes, but only under the lease that it has now.
        let current = |caller: &Option<Caller>| caller.filter(|it| self.is_current(*it));
        let own = match request {
            Request::Read { caller, .. } => current(caller).map(|it| it.proxy),
            Request::Change { caller, maker, .. } => maker.or(current(caller).map(|it| it.proxy)),
            Request::Own { caller, .. } | Request::Lock { caller, .. } => Some(caller.proxy),
            Request::Notice { .. } | Request::Delegate { .. } => return false,
        };
        let is_in_the_way = |held: &Held| match request {
            Request::Read { .. } => held.hides_from(own),
            // Two proxies that send what their last runs left must not wait for each other.
            Request::Change { waits: false, .. } if held.delegation.purpose == Purpose::Drain => {
                false
            }
            _ => Some(held.proxy) != own,
        };
        let mut is_delegated = false;
        for wanted in request.scopes() {
            is_delegated |= self.recall_delegated(&wanted, is_in_the_way, now);
        }
        // A lock follows its file, and nobody may be delaying changes where it arrives. A journal's
        // step would wait for itself.
        if let Request::Change { touches, waits: true, .. } = request {
            for (holder, place) in self.locks_moved_by(touches) {
                is_delegated |= self.recall_delegated(&place, |held| held.proxy != holder, now);
            }
        }
        is_delegated
    }

    /// Its changes will call nobody back, so nobody may keep cached what it withholds.
    fn grant(&mut self, ticket: Ticket, proxy: ProxyId, delegation: Delegation, now: Millis) {
        let top = &delegation.top;
        let (mut unacknowledged, mut deeper) = (BTreeSet::new(), BTreeSet::<ProxyId>::new());
        if delegation.purpose == Purpose::Delay && !Bug::GrantsWithoutCallbacks.is_planted() {
            let below = within(&self.holders, top).filter(|(directory, _)| {
                let listing = Scope::Listing((*directory).clone());
                *directory != top && delegation.withholds(&listing).is_some()
            });
            deeper.extend(below.flat_map(|(_, holders)| holders));
            let near = top.ancestors().take(2).filter_map(|it| self.holders.get(&it));
            unacknowledged.extend(near.flatten().chain(&deeper).filter(|holder| **holder != proxy));
        }
        for &proxy in &unacknowledged {
            self.actions.push(match deeper.contains(&proxy) {
                true => Action::CallBack { proxy, ticket, touches: vec![Touch::deep(top.clone())] },
                false => Action::CallBackDirectory { proxy, ticket, directory: top.clone() },
            });
        }
        self.delegations.insert(proxy, delegation);
        let mut proceed = Some(Action::Proceed { ticket, leased: Vec::new(), may_delay: true });
        self.actions.extend(proceed.take_if(|_| unacknowledged.is_empty()));
        let running = Running {
            maker: Some(proxy),
            touches: Vec::new(),
            began: now,
            unacknowledged,
            proceed,
            is_crossed: false,
        };
        self.run(ticket, running);
    }

    fn consider_read(&mut self, caller: Option<Caller>, subject: &Subject) -> Verdict {
        if self.awaits_earlier(Role::Delays) {
            return None;
        }
        let (Subject::Entry(path) | Subject::Listing(path)) = subject;
        let is_listing = matches!(subject, Subject::Listing(_));
        let above = path.ancestors().filter_map(|above| self.owners.get_key_value(&above));
        let shown = above.chain(
            within(&self.owners, path)
                .take_while(|_| is_listing)
                .filter(|(path, _)| subject.shows(path)),
        );
        // An owner answers for its own unsent writes, but only under the lease that it has now.
        let own = caller.filter(|&caller| self.is_current(caller)).map(|caller| caller.proxy);
        let delaying = shown.filter(|(_, owner)| self.delays(owner) && Some(owner.proxy) != own);
        let delaying: Vec<_> = delaying.map(|(path, _)| path.clone()).collect();
        self.recall(&delaying);
        delaying.is_empty().then_some(Ok(()))
    }

    /// It passes the sessions and locks that `tokens` name, and all that the proxy `own` has.
    fn consider_change(
        &mut self,
        touches: &[Touch],
        (tokens, own): (&[Token], Option<ProxyId>),
        required: Option<Token>,
        writes: bool,
        gives_up: &mut Option<Millis>,
        now: Millis,
    ) -> Verdict {
        if self.awaits_earlier(Role::Checks) {
            return None;
        }
        if required.is_some_and(|token| !self.stands(token, touches)) {
            return Some(Err(Refusal::Lapsed));
        }
        let reached = touches.iter().flat_map(|touch| {
            // The owners of two names of one file would wait for each other. The first to publish wins.
            let passes_claims = writes && required.is_some() && !touch.is_deep;
            within(&self.owners, &touch.path).filter(move |(path, owner)| {
                touch.reaches(path) && (owner.may_delay || !passes_claims)
            })
        });
        let around = touches.iter().filter_map(|touch| self.delayer_above(&touch.path));
        let in_the_way: Vec<_> = reached
            .chain(around)
            .filter(|(_, owner)| !tokens.contains(&owner.token) && required != Some(owner.token))
            .filter(|(_, owner)| Some(owner.proxy) != own)
            .collect();
        let exclusive =
            in_the_way.iter().find(|(_, owner)| !owner.may_delay).map(|(_, owner)| owner.proxy);
        let exclusive = exclusive.or_else(|| {
            let passes = [tokens, required.as_slice()].concat();
            let written = touches.iter().filter(|_| writes);
            let mut holders = written.filter_map(|it| self.locks.writer_at(&it.path, &passes));
            holders.find(|holder| Some(*holder) != own)
        });
        let in_the_way: Vec<_> = in_the_way.into_iter().map(|(path, _)| path.clone()).collect();
        self.recall(&in_the_way);
        // Longer than a term, so that a change outlasts an owner that has died.
        *gives_up = exclusive.map(|_| gives_up.unwrap_or(now + self.term + 1));
        match exclusive {
            Some(owner) if gives_up.is_some_and(|at| at <= now) => {
                Some(Err(Refusal::OwnedBy(owner)))
            }
            Some(_) => None,
            None => in_the_way.is_empty().then_some(Ok(())),
        }
    }

    fn consider_claim(
        &mut self,
        caller: Caller,
        claim: &Claim,
        is_exclusive: bool,
        waits: bool,
    ) -> Verdict {
        if !self.is_current(caller) {
            return Some(Err(Refusal::Lapsed));
        }
        if self.owners.len() >= Self::OWNERS_MAX {
            return Some(Err(Refusal::Overloaded));
        }
        if !is_exclusive && self.is_wanted(&claim.path) {
            return Some(Err(Refusal::Wanted));
        }
        // A proxy that gives a directory back first claims the files in it that it has reserved.
        let is_kept = match self.delayer_above(&claim.path) {
            Some((_, owner)) if owner.proxy == caller.proxy && is_exclusive && !claim.may_delay => {
                true
            }
            Some((top, _)) => {
                let top = top.clone();
                self.recall(std::slice::from_ref(&top));
                return None;
            }
            None => {
                let entry = Scope::Entry(claim.path.clone());
                self.delegations.against(&entry).any(|held| held.proxy == caller.proxy)
            }
        };
        if let Some(user) = self.user_of(&claim.path) {
            return (!waits).then_some(Err(Refusal::OwnedBy(user)));
        }
        if self.owners.contains_key(&claim.path) {
            self.recall(std::slice::from_ref(&claim.path));
            return None;
        }
        // The new owner starts from the result of whatever is under way or came first.
        let is_changing = self.running.values().flat_map(|running| &running.touches).any(|touch| {
            touch.reaches(&claim.path) || (claim.may_delay && touch.path.is_within(&claim.path))
        });
        let is_next = is_kept || self.sharing(&claim.path).queue.is_empty();
        (is_next && !is_changing && !self.awaits_earlier(Role::Checks)).then_some(Ok(()))
    }

    fn consider_lock(&mut self, caller: Caller, lock: &Lock, yields: bool, waits: bool) -> Verdict {
        if !self.is_current(caller) {
            return Some(Err(Refusal::Lapsed));
        }
        if self.locks.len() >= Self::LOCKS_MAX {
            return Some(Err(Refusal::Overloaded));
        }
        let is_own = |held: &Lock| held.holder == lock.holder && !yields;
        let in_the_way = self.locks.all().find(|(_, held)| held.excludes(lock) && !is_own(held));
        let session = lock.path.as_ref().and_then(|path| self.owners.get(path));
        let session = session.filter(|owner| !owner.may_delay).map(|owner| owner.proxy);
        if let Some(user) = in_the_way.map(|(proxy, _)| proxy).or(session) {
            return (!waits).then_some(Err(Refusal::OwnedBy(user)));
        }
        if let Some(path) = &lock.path {
            // The caller's own directory has nothing unsent by now, and at most reserves names.
            let around = self.delayer_above(path).filter(|(_, owner)| owner.proxy != caller.proxy);
            let delayers = self.owners.get_key_value(path).into_iter().chain(around);
            let delayers: Vec<_> = delayers.map(|(path, _)| path.clone()).collect();
            self.recall(&delayers);
            let mut changing = self.running.values().flat_map(|running| &running.touches);
            if !delayers.is_empty() || changing.any(|touch| touch.reaches(path)) {
                return None;
            }
        }
        // Those in the queue may be waiting for the very lock that this one goes with.
        let mut held = self.locks.all().filter(|(_, held)| held.file == lock.file);
        let passes_queue = held.any(|(_, held)| is_own(held) || !waits);
        let is_ahead = |waiter: &Waiter| match &waiter.request {
            Request::Lock { lock: earlier, .. } => earlier.excludes(lock),
            Request::Own { claim, .. } => lock.is_at(&claim.path),
            _ => false,
        };
        let is_next = passes_queue || !self.waiting.iter().any(is_ahead);
        (is_next && !self.awaits_earlier(Role::Checks)).then_some(Ok(()))
    }

    /// A proxy that has an exclusive session or any lock on the file at `path`.
    fn user_of(&self, path: &RemotePath) -> Option<ProxyId> {
        let session = self.owners.get(path).filter(|owner| !owner.may_delay).map(|it| it.proxy);
        session.or_else(|| self.locks.all().find(|(_, lock)| lock.is_at(path)).map(|it| it.0))
    }

    fn start(&mut self, ticket: Ticket, request: Request, now: Millis) {
        let maker = match &request {
            Request::Change { caller, maker, .. } => maker.or(caller.map(|it| it.proxy)),
            Request::Own { caller, .. } => Some(caller.proxy),
            _ => None,
        };
        let mut news = Vec::new();
        let (caller, touches, subjects, may_delay) = match request {
            Request::Read { caller, subject, is_leasable } => {
                let leased = self.lease(caller.filter(|_| is_leasable), vec![subject]);
                return self.actions.push(Action::Proceed { ticket, leased, may_delay: false });
            }
            Request::Change { caller, touches, unannounced, subjects, .. } => {
                news = unannounced;
                (caller, touches, subjects, false)
            }
            Request::Notice { touches } => (None, touches, Vec::new(), false),
            Request::Delegate { .. } => return,
            Request::Lock { caller, lock, .. } => {
                self.locks.insert(caller.proxy, lock);
                (None, Vec::new(), Vec::new(), false)
            }
            Request::Own { caller, claim: Claim { path, token, may_delay }, .. } => {
                let role = self.role_of(caller.proxy);
                let may_delay = may_delay && role >= Role::Caches && !self.is_wanted(&path);
                self.owners.insert(
                    path.clone(),
                    Owner { proxy: caller.proxy, token, may_delay, is_recalled: false },
                );
                // Its closes will call nobody back, so nobody may keep the file cached.
                let touch = (may_delay && role == Role::Delays).then(|| Touch::shallow(path));
                (Some(caller), Vec::from_iter(touch), Vec::new(), may_delay)
            }
        };
        let leased = self.lease(caller, subjects);
        let mut unacknowledged = self.holders_of(&touches);
        if Bug::ChangesWithoutCallbacks.is_planted() {
            unacknowledged.clear();
        }
        let own = caller.filter(|&caller| self.is_current(caller)).map(|caller| caller.proxy);
        if let Some(own) = own.filter(|own| !self.holders_of(&news).contains(own)) {
            unacknowledged.remove(&own);
        }
        for &proxy in &unacknowledged {
            let touches = if Some(proxy) == own { &news } else { &touches }.clone();
            self.actions.push(Action::CallBack { proxy, ticket, touches });
        }
        let mut proceed = Some(Action::Proceed { ticket, leased, may_delay });
        self.actions.extend(proceed.take_if(|_| unacknowledged.is_empty()));
        let (began, is_crossed) = (now, false);
        self.run(ticket, Running { maker, touches, began, unacknowledged, proceed, is_crossed });
    }

    /// Records the caller as a holder for each of `subjects` that is not being changed.
    fn lease(&mut self, caller: Option<Caller>, mut subjects: Vec<Subject>) -> Vec<Subject> {
        let caches = |caller: &Caller| {
            self.is_current(*caller) && self.attendees[&caller.proxy].role >= Role::Caches
        };
        let Some(caller) = caller.filter(caches) else { return Vec::new() };
        let changing = || self.running.values().flat_map(|running| &running.touches);
        subjects.retain(|subject| !changing().any(|touch| touch.affects(subject)));
        subjects.retain(|subject| !self.is_withheld_from(caller.proxy, subject));
        if self.holdings >= Self::HOLDINGS_MAX {
            subjects.retain(|subject| {
                self.holders
                    .get(&subject.directory())
                    .is_some_and(|set| set.contains(&caller.proxy))
            });
        }
        for subject in &subjects {
            self.holdings += usize::from(
                self.holders.entry(subject.directory()).or_default().insert(caller.proxy),
            );
        }
        subjects
    }

    fn holders_of(&self, touches: &[Touch]) -> BTreeSet<ProxyId> {
        let mut found = BTreeSet::new();
        for touch in touches {
            let around = touch
                .entries()
                .filter_map(|entry| self.holders.get(&Subject::Entry(entry).directory()));
            let below = within(&self.holders, &touch.path)
                .take_while(|_| touch.is_deep)
                .map(|(_, holders)| holders);
            found.extend(around.chain(below).flatten());
        }
        found
    }

    /// The owner of a directory that `path` lies below.
    pub(super) fn delayer_above(&self, path: &RemotePath) -> Option<(&RemotePath, &Owner)> {
        let mut above =
            path.ancestors().skip(1).filter_map(|above| self.owners.get_key_value(&above));
        above.find(|(_, owner)| owner.may_delay)
    }

    pub(super) fn recall(&mut self, paths: &[RemotePath]) {
        for path in paths {
            if let Some(owner) =
                self.owners.get_mut(path).filter(|owner| owner.may_delay && !owner.is_recalled)
            {
                owner.is_recalled = true;
                self.actions.push(Action::Recall { proxy: owner.proxy, token: owner.token });
            }
        }
    }

    /// Whether a proxy of at least this role may still hold a lease from before a restart.
    pub(super) fn awaits_earlier(&self, role: Role) -> bool {
        self.attendees
            .values()
            .any(|attendee| attendee.generation.is_none() && attendee.role >= role)
    }

    /// Whether a request waits for `path`, it has a lock, or something below it has an owner. That owner's publish
    /// and the making of the directory would each wait for the other's claim.
    fn is_wanted(&self, path: &RemotePath) -> bool {
        if within(&self.owners, path).any(|(owned, _)| owned != path)
            || self.locks.all().any(|(_, lock)| lock.is_within(path))
        {
            return true;
        }
        self.waiting.iter().any(|waiter| match &waiter.request {
            Request::Read { subject, .. } => subject.shows(path),
            Request::Change { touches, .. } => {
                touches.iter().any(|touch| touch.reaches(path) || touch.path.is_within(path))
            }
            Request::Own { claim, .. } => claim.path.is_within(path),
            Request::Lock { lock, .. } => lock.is_within(path),
            Request::Notice { .. } | Request::Delegate { .. } => false,
        })
    }
}
