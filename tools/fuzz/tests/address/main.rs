//! Addresses that are right, and nearly right.

mod check;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    })]

    #[test]
    fn accepted_address_prints_as_one_that_means_the_same(
        text in r" ?(unix|[a-z0.@/\x1b-]{0,5}|10\.0\.0\.1|\[?::1(%2)?\]?):(\+?[0-9]{0,6}|/.{0,6})\n?",
    ) {
        check::check(&text);
    }
}
