//! The delegations that proxies hold, and the parts of them that are being recalled.
//!
//! Invariant: a proxy has a lease on nothing that another's delegation to delay withholds, and no
//! two delegations of different proxies cover one change.

use std::collections::BTreeMap;

use larder_proto::RemotePath;

use crate::{Delegation, Millis, ProxyId, Scope, Token, within};

/// By their tops.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Delegations {
    by_top: BTreeMap<RemotePath, Vec<Held>>,
    tops: BTreeMap<(ProxyId, Token), RemotePath>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Held {
    pub proxy: ProxyId,
    pub delegation: Delegation,
    /// Each with the time of the recall, or of the holder's latest progress since.
    recalls: Vec<(Scope, Millis)>,
}

impl Delegations {
    pub(super) fn len(&self) -> usize {
        self.tops.len()
    }

    pub(super) fn get(&self, proxy: ProxyId, token: Token) -> Option<&Delegation> {
        let at_top = self.by_top.get(self.tops.get(&(proxy, token))?)?;
        at_top.iter().find(|held| held.is(proxy, token)).map(|held| &held.delegation)
    }

    pub(super) fn insert(&mut self, proxy: ProxyId, delegation: Delegation) {
        self.remove(proxy, delegation.token);
        let top = delegation.top.clone();
        self.tops.insert((proxy, delegation.token), top.clone());
        self.by_top.entry(top).or_default().push(Held { proxy, delegation, recalls: Vec::new() });
    }

    pub(super) fn remove(&mut self, proxy: ProxyId, token: Token) {
        let Some(top) = self.tops.remove(&(proxy, token)) else { return };
        let Some(at_top) = self.by_top.get_mut(&top) else { return };
        at_top.retain(|held| !held.is(proxy, token));
        if at_top.is_empty() {
            self.by_top.remove(&top);
        }
    }

    pub(super) fn remove_all(&mut self, proxy: ProxyId) {
        for token in self.tokens_of(proxy) {
            self.remove(proxy, token);
        }
    }

    pub(super) fn cede(&mut self, proxy: ProxyId, token: Token, scope: Scope) {
        let Some(held) = self.get_mut(proxy, token) else { return };
        // Past the limit the next recall is for the whole, so nobody waits for what is ignored here.
        if held.delegation.holes.len() < 2 * Delegation::HOLES_MAX
            || scope.contains(&held.delegation.whole())
        {
            held.recalls.retain(|(recalled, _)| !scope.contains(recalled));
            held.delegation.add_hole(scope);
        }
        if held.delegation.is_spent() {
            self.remove(proxy, token);
        }
    }

    /// Those that withhold some of `wanted`.
    pub(super) fn against<'a>(&'a self, wanted: &'a Scope) -> impl Iterator<Item = &'a Held> {
        let path = wanted.path();
        let around = path.ancestors().skip(1).filter_map(|above| self.by_top.get(&above));
        let is_wide = !matches!(wanted, Scope::Entry(_));
        let inside = within(&self.by_top, path).take_while(move |(top, _)| is_wide || *top == path);
        around
            .chain(inside.map(|(_, at_top)| at_top))
            .flatten()
            .filter(|held| held.delegation.withholds(wanted).is_some())
    }

    /// Returns what to ask the holder for, unless it has been asked.
    pub(super) fn recall(
        &mut self,
        (proxy, token): (ProxyId, Token),
        wanted: &Scope,
        now: Millis,
    ) -> Option<Scope> {
        let held = self.get_mut(proxy, token)?;
        let mut part = held.delegation.withholds(wanted)?;
        if held.recalls.iter().any(|(recalled, _)| recalled.contains(&part)) {
            return None;
        }
        if held.delegation.holes.len() + held.recalls.len() >= Delegation::HOLES_MAX {
            part = held.delegation.whole();
        }
        held.recalls.push((part.clone(), now));
        Some(part)
    }

    /// Since when the proxy has owed an answer to a recall without any progress.
    pub(super) fn stalled_since(&self, proxy: ProxyId) -> Option<Millis> {
        let tops = self.tops.range((proxy, Token(0))..=(proxy, Token(u64::MAX)));
        let own = tops.flat_map(|(_, top)| &self.by_top[top]).filter(|held| held.proxy == proxy);
        own.flat_map(|held| &held.recalls).map(|(_, since)| *since).min()
    }

    pub(super) fn note_progress(&mut self, proxy: ProxyId, now: Millis) {
        for token in self.tokens_of(proxy) {
            for (_, since) in self.get_mut(proxy, token).into_iter().flat_map(|it| &mut it.recalls)
            {
                *since = now;
            }
        }
    }

    fn tokens_of(&self, proxy: ProxyId) -> Vec<Token> {
        let own = self.tops.range((proxy, Token(0))..=(proxy, Token(u64::MAX)));
        own.map(|((_, token), _)| *token).collect()
    }

    fn get_mut(&mut self, proxy: ProxyId, token: Token) -> Option<&mut Held> {
        let at_top = self.by_top.get_mut(self.tops.get(&(proxy, token))?)?;
        at_top.iter_mut().find(|held| held.is(proxy, token))
    }
}

impl Held {
    pub(super) fn is_recalled(&self) -> bool {
        !self.recalls.is_empty()
    }

    fn is(&self, proxy: ProxyId, token: Token) -> bool {
        (self.proxy, self.delegation.token) == (proxy, token)
    }
}
