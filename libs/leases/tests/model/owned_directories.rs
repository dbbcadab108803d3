//! Scenarios in which proxy 0 makes the file's directory, and proxy 1 wants the file.

use larder_leases::Role::{self, Caches, Checks, Delays};

use crate::client::Op::{self, *};
use crate::judge::Event::*;
use crate::judge::{FLUSHED, FRESH, IN_SEQUENCE, NOT_DIVERTED, NOT_STUCK, ONE_OWNER};
use crate::scenario;
use crate::world::Fault::{self, *};
use crate::world::{Bug, Scenario, TERM};

fn contest(owner: &[Op], (role, other): (Role, &[Op]), faults: &[Fault]) -> Scenario {
    scenario(&[(0, Delays, &[&[Make], owner].concat()), (1, role, other)], faults)
}

#[test]
fn reader_below_recalls_the_steps() {
    contest(&[Put, Put], (Caches, &[Read, List, Read]), &[])
        .holds(&[StepAwaited, CacheHit])
        .catches(Bug::ReleasesBeforeWriteBack, FLUSHED)
        .catches(Bug::ReleasesBeforeWriteBack, FRESH)
        .catches(Bug::SendsNewestStepFirst, IN_SEQUENCE)
        .catches(Bug::SendsBatchWithoutToken, NOT_STUCK);
}

#[test]
fn writer_below_comes_after_the_steps() {
    for role in [Checks, Delays] {
        contest(&[Put, PutReserved], (role, &[Write]), &[])
            .holds(&[StepAwaited])
            .catches(Bug::ReleasesBeforeWriteBack, FLUSHED)
            .catches(Bug::ReleasesBeforeWriteBack, NOT_DIVERTED);
    }
}

#[test]
fn reservation_becomes_a_claim_ahead_of_the_queue() {
    contest(&[Put, PutReserved], (Checks, &[Edit]), &[])
        .holds(&[StepAwaited, ClaimedAhead])
        .catches(Bug::ReleasesBeforeClaiming, ONE_OWNER)
        .catches(Bug::ClaimsReservationToDelay, NOT_STUCK);
}

#[test]
fn reservation_outlasts_a_cut_and_a_restart() {
    for fault in [Cut(0), Restart] {
        contest(&[Lock], (Checks, &[Edit]), &[fault])
            .holds(&[ClaimStood, ClaimedAhead, ReservationInterrupted])
            .catches(Bug::ForgetsReservationWithStream, ONE_OWNER);
    }
}

#[test]
fn steps_apply_once_despite_a_lost_reply_or_a_restart() {
    for fault in [Timeout(0), Restart] {
        contest(&[Put, Put], (Checks, &[Read]), &[fault])
            .holds(&[StepAwaited, RepeatedStep, ClaimStood])
            .catches(Bug::ForgetsAppliedSteps, IN_SEQUENCE);
    }
}

#[test]
fn steps_of_a_lapsed_owner_become_conflicts() {
    contest(&[Put, Put], (Checks, &[Write]), &[Stall(TERM)]).holds(&[StepForfeited, Conflict]);
}

#[test]
fn reservation_lapses_with_its_directory() {
    contest(&[PutReserved], (Checks, &[Edit]), &[Stall(TERM)]).holds(&[ClaimFell, LateRefused]);
}

#[test]
fn dead_owner_of_a_directory_delays_others_by_one_term() {
    contest(&[Put, Lock], (Checks, &[Read, Edit]), &[Isolate(0)])
        .holds(&[StepForfeited, WaitedForExpiry]);
}

#[test]
fn proxy_that_delays_nothing_reserves_names_against_claims_and_holds_up_no_reader() {
    let beside = |other: &[Op], faults: &[Fault]| {
        scenario(&[(0, Caches, &[Make, Lock]), (1, Checks, other)], faults)
    };
    beside(&[Edit], &[]).holds(&[ClaimedAhead]).catches(Bug::ReleasesBeforeClaiming, ONE_OWNER);
    for fault in [Cut(0), Restart] {
        beside(&[Edit], &[fault]).holds(&[ClaimStood, ClaimedAhead, ReservationInterrupted]);
    }
    beside(&[Edit], &[Stall(TERM)]).holds(&[ClaimFell]);
    beside(&[Read, List], &[Isolate(0)]).holds(&[]).never(Recalled).never(WaitedForExpiry);
}
