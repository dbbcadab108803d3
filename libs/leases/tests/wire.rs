//! Leases as they cross the wire: any value survives, and only a normal path is accepted.

use larder_leases::{Caller, Claim, Role, Tenure, Touch};
use larder_proto::wire::attend_request::{Hello, hello};
use larder_proto::{RemotePath, wire};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const PATH: &str = r"[ab./\x00]{0,6}|n{255,256}";

fn is_normal(path: &str) -> bool {
    RemotePath::parse(path.as_bytes()).is_ok_and(|parsed| parsed.as_bytes() == path.as_bytes())
}

fn number() -> impl Strategy<Value = u64> {
    prop_oneof![any::<u64>(), 0..100_000u64, Just(0), Just(u64::MAX)]
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    })]

    #[test]
    fn caller_survives(proxy in number(), generation in number()) {
        let sent = wire::Caller { proxy, generation };
        prop_assert_eq!(wire::Caller::from(Caller::from(sent)), sent);
    }

    #[test]
    fn claim_survives_exactly_if_its_path_is_normal(path in PATH, token in number(), may_delay: bool) {
        let sent = wire::Claim { path: path.clone().into(), token, may_delay, lock: Some(false) };
        let returned = Claim::try_from(sent.clone()).ok().map(|claim| wire::Claim::from(&claim));
        prop_assert_eq!(returned, is_normal(&path).then_some(sent));
    }

    #[test]
    fn touch_survives_exactly_if_its_path_is_normal(path in PATH, deep: bool, keeps: bool) {
        let keeps_name = deep && keeps;
        let sent = wire::Touch { path: path.clone().into(), deep, only_entries: false, keeps_name };
        let returned = Touch::try_from(sent.clone()).ok().map(|touch| wire::Touch::from(&touch));
        prop_assert_eq!(returned, is_normal(&path).then_some(sent));
    }

    #[test]
    fn known_role_survives_and_any_other_is_the_least(role in prop_oneof![-1..5, any::<i32>()]) {
        let returned = hello::Role::from(Role::from(Hello { role, ..Hello::default() }.role()));
        let expected = if (1..=3).contains(&role) { role } else { hello::Role::Checks.into() };
        prop_assert_eq!(i32::from(returned), expected);
    }

    #[test]
    fn lease_never_outlasts_the_term_that_was_granted(sent_at in number(), term in number()) {
        let mut tenure = Tenure::default();
        tenure.renew(sent_at, term);
        prop_assert!(tenure.remaining(sent_at).unwrap_or(0) <= term);
        prop_assert_eq!(tenure.remaining(sent_at.saturating_add(term)), None);
    }
}
