//! A delegation: one proxy's right to make changes below a directory without telling the server.
//! Both sides keep one of these for it, and judge by the same methods.

use larder_proto::RemotePath;

use crate::{Scope, Token, Touch};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Delegation {
    pub token: Token,
    pub top: RemotePath,
    pub purpose: Purpose,
    /// What others were using when it was granted, and what has been ceded since.
    pub holes: Vec<Scope>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Purpose {
    /// Changes are delayed, and names reserved.
    Delay,
    /// Only names are reserved, so readers pass.
    Reserve,
    /// It takes no new changes, and guards those that an earlier run of the proxy left unsent.
    Drain,
}

impl Delegation {
    /// Each change is checked against them all. One that would need more is recalled whole.
    pub const HOLES_MAX: usize = 256;

    /// Whether a change with this touch alters nothing that another proxy may have cached.
    pub fn covers(&self, touch: &Touch) -> bool {
        touch.path.is_within(&self.top)
            && !(touch.is_deep && touch.path == self.top)
            && !self.holes.iter().any(|hole| hole.is_changed_by(touch))
    }

    /// The part of `wanted` that has to be ceded before another proxy may use it.
    pub fn withholds(&self, wanted: &Scope) -> Option<Scope> {
        let part = wanted.part_within(&self.top)?;
        if self.holes.iter().any(|hole| hole.contains(&part)) { None } else { Some(part) }
    }

    pub fn add_hole(&mut self, scope: Scope) {
        if !self.holes.iter().any(|hole| hole.contains(&scope)) {
            self.holes.retain(|hole| !scope.contains(hole));
            self.holes.push(scope);
        }
    }

    pub fn whole(&self) -> Scope {
        Scope::Tree(self.top.clone())
    }

    /// Whether nothing is left of it.
    pub fn is_spent(&self) -> bool {
        self.withholds(&self.whole()).is_none()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn path() -> impl Strategy<Value = RemotePath> {
        "([ab]/){0,3}".prop_map(|text| RemotePath::parse(text.as_bytes()).unwrap())
    }

    fn scope() -> impl Strategy<Value = Scope> {
        prop_oneof![
            path().prop_map(Scope::Entry),
            path().prop_map(Scope::Listing),
            path().prop_map(Scope::Tree)
        ]
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 20_000, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn no_covered_change_alters_what_others_may_use(
            top in path(),
            holes in proptest::collection::vec(scope(), 0..3),
            wanted in scope(),
            touch in prop_oneof![path().prop_map(Touch::deep), path().prop_map(Touch::shallow)],
        ) {
            let mut delegation = Delegation { token: Token(1), top, purpose: Purpose::Delay, holes };
            if let Some(part) = delegation.withholds(&wanted) {
                delegation.add_hole(part);
            }
            prop_assert_eq!(delegation.withholds(&wanted), None);
            prop_assert!(!(delegation.covers(&touch) && wanted.is_changed_by(&touch)));
        }
    }
}
