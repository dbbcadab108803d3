//! Decides how much of the tree a proxy is delegated, and recalls the parts that others want.

use larder_proto::RemotePath;

use super::delegations::Held;
use super::{Action, Arbiter, Caller, Refusal, Request, Role, Wish};
use crate::{Delegation, Millis, ProxyId, Purpose, Scope, Subject, Token, Touch, within};

impl Arbiter {
    /// The holder has sent all that `scope` depends on, and will delay nothing that changes it.
    pub fn cede(&mut self, caller: Caller, token: Token, scope: Scope, now: Millis) {
        if self.is_current(caller) {
            self.delegations.cede(caller.proxy, token, scope);
            self.advance(now);
        }
    }

    /// A delegation that was granted to `caller`, as it stands now.
    pub fn delegation_of(&self, caller: Caller, token: Token) -> Option<&Delegation> {
        self.delegations.get(caller.proxy, token).filter(|_| self.is_current(caller))
    }

    /// Recalls `wanted` from the delegations that are `in_the_way`. False if there are none.
    pub(super) fn recall_delegated(
        &mut self,
        wanted: &Scope,
        is_in_the_way: impl Fn(&Held) -> bool,
        now: Millis,
    ) -> bool {
        let holders = self.delegations.against(wanted).filter(|held| is_in_the_way(held));
        let holders: Vec<_> = holders.map(|held| (held.proxy, held.delegation.token)).collect();
        for &(proxy, token) in &holders {
            if let Some(scope) = self.delegations.recall((proxy, token), wanted, now) {
                self.actions.push(Action::RecallPart { proxy, token, scope });
            }
        }
        !holders.is_empty()
    }

    /// Whether another proxy may have unsent changes to `subject`.
    pub fn is_withheld_from(&self, proxy: ProxyId, subject: &Subject) -> bool {
        self.delegations.against(&subject.into()).any(|held| held.hides_from(Some(proxy)))
    }

    /// What `caller` gets. It never waits: a refusal costs the caller
    /// one round trip, and a recall may take as long as another proxy's backlog.
    pub(super) fn plan_delegation(
        &mut self,
        caller: Caller,
        wish: &Wish,
        now: Millis,
    ) -> Result<Delegation, Refusal> {
        let (proxy, &Wish { token, ref directory, purpose, .. }) = (caller.proxy, wish);
        let least = if purpose == Purpose::Reserve { Role::Caches } else { Role::Delays };
        if !self.is_current(caller) || self.role_of(proxy) < least {
            return Err(Refusal::Lapsed);
        }
        if self.delegations.len() >= Self::DELEGATIONS_MAX {
            return Err(Refusal::Overloaded);
        }
        let is_around =
            |held: &Held| held.proxy != proxy && directory.is_within(&held.delegation.top);
        let is_delegated = self.recall_delegated(&Scope::Tree(directory.clone()), is_around, now);
        let owners = directory.ancestors().filter(|above| self.owners.contains_key(above));
        let owners: Vec<_> = owners.collect();
        self.recall(&owners);
        if is_delegated || !owners.is_empty() || self.awaits_earlier(Role::Checks) {
            return Err(Refusal::Wanted);
        }

        let mut top = directory.clone();
        while purpose == Purpose::Delay
            && top != wish.ceiling
            && let Some(parent) = top.parent()
            && self.used_by_others(proxy, wish, &Scope::Tree(parent.clone())).next().is_none()
        {
            top = parent;
        }
        let mut delegation = Delegation { token, top, purpose, holes: Vec::new() };
        let whole = delegation.whole();
        for used in self.used_by_others(proxy, wish, &whole) {
            // Leases on the top's own entries are called back instead.
            if used != whole {
                let is_child = |path: &RemotePath| path.parent().as_ref() == Some(&delegation.top);
                delegation.holes.extend(
                    (used.path().ancestors().find(is_child).map(Scope::Tree))
                        .filter(|hole| !delegation.holes.contains(hole)),
                );
            }
            if delegation.holes.len() > Delegation::HOLES_MAX {
                return Err(Refusal::Wanted);
            }
        }
        let moving = self.running.values().flat_map(|it| self.locks_moved_by(&it.touches));
        let arriving = moving.filter(|(holder, _)| *holder != proxy).map(|(_, place)| place);
        // A session that reserved such a name would start from before that change.
        let running = self.running.values().filter(|it| it.maker != Some(proxy));
        let changing = running.flat_map(|it| &it.touches).map(|touch| match touch.is_deep {
            true => Scope::Tree(touch.path.clone()),
            false => Scope::Entry(touch.path.clone()),
        });
        // Or a proxy that keeps asking could hold a reader up for ever.
        let awaited = self.waiting.iter().flat_map(|waiter| waiter.request.scopes());
        for wanted in awaited.chain(arriving).chain(changing) {
            if let Some(part) = delegation.withholds(&wanted) {
                delegation.add_hole(part);
            }
        }
        let is_useless = delegation.is_spent() || delegation.holes.len() > Delegation::HOLES_MAX;
        if is_useless { Err(Refusal::Wanted) } else { Ok(delegation) }
    }

    /// If the touches are a rename's: the proxies whose locks it moves, each with the tree that those go to.
    pub(super) fn locks_moved_by(&self, touches: &[Touch]) -> Vec<(ProxyId, Scope)> {
        let [from @ Touch { is_naming: true, .. }, to @ Touch { is_naming: true, .. }, ..] =
            touches
        else {
            return Vec::new();
        };
        let moved = self.locks.all().filter(|(_, lock)| lock.is_within(&from.path));
        moved.map(|(proxy, _)| (proxy, Scope::Tree(to.path.clone()))).collect()
    }

    /// The places in a tree where other proxies have leases, delegations, sessions or locks. In a busy
    /// tree that has none of the others, leases do not count.
    fn used_by_others<'a>(
        &'a self,
        proxy: ProxyId,
        wish: &Wish,
        tree: &'a Scope,
    ) -> impl Iterator<Item = Scope> + use<'a> {
        let top = tree.path();
        let delegated = self.delegations.against(tree).filter(move |held| held.proxy != proxy);
        let owned = within(&self.owners, top).filter(move |(_, owner)| owner.proxy != proxy);
        let locked = self.locks.all().filter(move |it| it.0 != proxy && it.1.is_within(top));
        let mut taken = (delegated.map(|held| &held.delegation.top))
            .chain(owned.map(|(path, _)| path))
            .chain(locked.filter_map(|(_, lock)| lock.path.as_ref()))
            .peekable();
        let is_busy = wish.busy_tree.as_ref().is_some_and(|busy| top.is_within(busy));
        let passes_leases = wish.purpose == Purpose::Reserve || (is_busy && taken.peek().is_none());
        let leased = within(&self.holders, top)
            .take_while(move |_| !passes_leases)
            .filter(move |(_, holders)| holders.iter().any(|holder| *holder != proxy));
        taken.chain(leased.map(|(directory, _)| directory)).map(|path| Scope::Tree(path.clone()))
    }
}

impl Held {
    /// Whether its holder may have changes that `reader` would miss.
    pub(super) fn hides_from(&self, reader: Option<ProxyId>) -> bool {
        Some(self.proxy) != reader && self.delegation.purpose != Purpose::Reserve
    }
}

impl Request {
    /// What it needs from other proxies' delegations.
    pub(super) fn scopes(&self) -> Vec<Scope> {
        match self {
            Self::Read { subject, .. } => vec![subject.into()],
            Self::Change { touches, .. } => {
                touches.iter().map(|touch| Scope::Tree(touch.path.clone())).collect()
            }
            Self::Own { claim, .. } => vec![Scope::Tree(claim.path.clone())],
            Self::Lock { lock, .. } => Vec::from_iter(lock.path.clone().map(Scope::Tree)),
            Self::Notice { .. } | Self::Delegate { .. } => Vec::new(),
        }
    }
}
