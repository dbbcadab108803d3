//! Explores the real `Arbiter` and `Tenure` through every order of events in small scenarios.
//!
//! `server`, `proxy`, `client` and `directory` mirror their callers, and must change with them.
//! `world` has the steps and faults, and `judge` the properties. `--nocapture` shows state counts.

mod client;
mod directory;
mod judge;
mod owned_directories;
mod proxy;
mod server;
mod shared;
mod wire;
mod world;

use larder_leases::Role::{self, Caches, Checks, Delays};
use stateright::{Checker, HasDiscoveries, Model};

use crate::client::Op::{self, Edit, List, Read, Write};
use crate::judge::Event::{self, *};
use crate::judge::{FENCED, FRESH, IN_ORDER, NOT_DIVERTED, NOT_STUCK, ONE_OWNER, ONE_TERM};
use crate::world::Fault::{self, *};
use crate::world::{Bug, Scenario, Step, TERM, World};

/// A scenario that has grown beyond this fails, rather than running for hours.
const STATES_MAX: usize = 1_000_000;

/// A proxy that is listed twice in a row, by the same number, has two clients.
fn scenario(clients: &[(usize, Role, &[Op])], faults: &[Fault]) -> Scenario {
    let proxies = clients.chunk_by(|one, other| one.0 == other.0);
    let proxies =
        proxies.map(|proxy| (proxy[0].1, proxy.iter().map(|client| client.2.to_vec()).collect()));
    Scenario { proxies: proxies.collect(), faults: faults.to_vec(), ..Scenario::default() }
}

impl Scenario {
    fn in_that_order(self) -> Self {
        Self { is_ordered: true, ..self }
    }

    /// Every promise holds in every state, and each of `events` happens in some.
    fn holds(self, events: &[Event]) -> Self {
        let model = Self { reaches: events.to_vec(), ..self.clone() };
        let checker = model.checker().target_state_count(STATES_MAX);
        let checker = checker.finish_when(HasDiscoveries::AnyFailures).spawn_bfs().join();
        println!("{} states, {} deep", checker.unique_state_count(), checker.max_depth());
        for promise in judge::promises() {
            if let Some(path) = checker.discovery(promise.name) {
                let (worlds, steps): (Vec<_>, Vec<_>) = path.into_vec().into_iter().unzip();
                let line =
                    |(step, after): (&Step, &World)| format!("{step:?} {:?}\n", after.judge.events);
                let steps: String = steps.iter().flatten().zip(&worlds[1..]).map(line).collect();
                panic!("broken: {}\n{steps}", promise.name);
            }
        }
        assert!(checker.state_count() < STATES_MAX, "the scenario was not explored to its end");
        for event in events {
            assert!(
                checker.discovery(event.is_reached().name).is_some(),
                "{event:?} never happens"
            );
        }
        self
    }

    fn never(self, event: Event) -> Self {
        let model = Self { reaches: vec![event], ..self.clone() };
        let checker = model.checker().target_state_count(STATES_MAX).spawn_bfs().join();
        assert!(checker.discovery(event.is_reached().name).is_none(), "{event:?} happens");
        self
    }

    /// With `bug` planted, the same scenario breaks `promise`.
    fn catches(self, bug: Bug, promise: &'static str) -> Self {
        let model = Self { bug: Some(bug), only: Some(promise), ..self.clone() };
        let checker = model.checker().target_state_count(STATES_MAX).spawn_dfs().join();
        assert!(checker.discovery(promise).is_some(), "{bug:?} does not break: {promise}");
        self
    }
}

#[test]
fn callback_may_overtake_the_answer_that_it_outdates() {
    scenario(&[(0, Caches, &[Read, Read]), (1, Caches, &[List, List]), (2, Checks, &[Write])], &[])
        .holds(&[CacheHit, SpoiledAnswer])
        .catches(Bug::CachesSpoiledAnswer, FRESH);
}

#[test]
fn two_caching_writers_read_each_other() {
    scenario(&[(0, Caches, &[Write, Read]), (1, Caches, &[Write, Read])], &[Cut(0)])
        .holds(&[CacheHit, SpoiledAnswer])
        .catches(Bug::KeepsCacheAcrossStreams, FRESH);
}

#[test]
fn own_change_outdates_the_cache_even_if_its_reply_is_lost() {
    let clients: &[(_, _, &[_])] =
        &[(0, Caches, &[Write]), (0, Caches, &[Read, Read]), (1, Checks, &[Read])];
    scenario(clients, &[Timeout(0)]).holds(&[ChangeInDoubt, SpoiledAnswer, CacheHit]);
}

#[test]
fn lease_ends_at_the_proxy_first() {
    scenario(&[(0, Caches, &[Read, Read]), (1, Checks, &[Write])], &[Renew(0), Stall(1), Stall(1)])
        .holds(&[Renewed, Expired, CacheHit])
        .catches(Bug::CountsLeaseFromReply, FRESH);
}

#[test]
fn silent_holder_delays_a_writer_by_one_term_once() {
    for fault in [Isolate(0), Deafen(0)] {
        scenario(&[(0, Caches, &[Read, Read]), (1, Checks, &[Write, Write])], &[fault])
            .holds(&[WaitedForExpiry, CacheHit]);
    }
}

#[test]
fn restarted_server_waits_for_earlier_holders() {
    scenario(&[(0, Caches, &[Read, Read]), (1, Checks, &[Write])], &[Restart, Isolate(0)])
        .holds(&[WaitedAfterRestart, WaitedForExpiry])
        .catches(Bug::RestartsWithoutRoster, FRESH);
}

#[test]
fn hello_of_an_abandoned_stream_does_no_harm() {
    scenario(&[(0, Caches, &[Read, Read]), (1, Checks, &[Write])], &[Abandon(0), Abandon(0)])
        .holds(&[CacheHit]);
}

#[test]
fn exclusive_writers_take_turns_in_order_of_arrival() {
    scenario(&[(0, Checks, &[Edit]), (1, Checks, &[Edit]), (2, Caches, &[Edit])], &[Isolate(0)])
        .holds(&[TwoQueued, WaitedForExpiry])
        .catches(Bug::ResubmitsWaitingClaims, IN_ORDER)
        .catches(Bug::RenewsSilentProxies, ONE_TERM);
}

#[test]
fn late_publish_is_refused() {
    let writers = |fault| scenario(&[(0, Checks, &[Edit]), (1, Checks, &[Edit])], &[fault]);
    writers(Stall(TERM))
        .holds(&[LateRefused, ClaimFell])
        .catches(Bug::PublishesWithoutToken, FENCED);
    writers(Cut(0)).holds(&[ClaimStood]);
}

#[test]
fn plain_close_waits_behind_an_exclusive_session_or_fails() {
    scenario(&[(0, Checks, &[Edit]), (1, Checks, &[Write])], &[Linger]).holds(&[BusyRefused]);
}

#[test]
fn ownership_survives_a_restart() {
    scenario(&[(0, Checks, &[Edit]), (1, Checks, &[Edit])], &[Restart])
        .holds(&[ClaimStood])
        .catches(Bug::RestartsWithoutRoster, ONE_OWNER);
}

#[test]
fn restart_does_not_revive_ownership_that_had_lapsed() {
    for restart in [Restart, RestartUntidily] {
        scenario(&[(0, Checks, &[Edit]), (1, Checks, &[Write])], &[Stall(TERM), restart])
            .in_that_order()
            .holds(&[ClaimStood, ClaimFell, LateRefused]);
    }
}

#[test]
fn reader_recalls_delayed_writes() {
    scenario(&[(0, Delays, &[Write, Write]), (1, Caches, &[Read, List])], &[])
        .holds(&[DelayedClose, Recalled, RecallOvertookGrant])
        .catches(Bug::ReleasesBeforeWriteBack, FRESH)
        .catches(Bug::IgnoresEarlyRecall, NOT_STUCK);
}

#[test]
fn delaying_writers_hand_the_file_over() {
    scenario(&[(0, Delays, &[Edit, Read]), (1, Delays, &[Write])], &[])
        .holds(&[DelayedClose, Downgraded])
        .catches(Bug::ReleasesBeforeWriteBack, NOT_DIVERTED);
}

#[test]
fn delayed_write_outlasts_a_lost_reply_a_cut_and_a_restart() {
    for (fault, event) in
        [(Timeout(0), RepeatedWriteBack), (Cut(0), ClaimStood), (Restart, WaitedAfterRestart)]
    {
        scenario(&[(0, Delays, &[Write]), (1, Checks, &[Read])], &[fault])
            .holds(&[DelayedClose, event]);
    }
}

#[test]
fn delayed_write_of_an_expired_owner_becomes_a_conflict() {
    scenario(&[(0, Delays, &[Write, Read]), (1, Checks, &[Write])], &[Stall(TERM)])
        .holds(&[Conflict, ClaimFell]);
}

#[test]
fn dead_owner_delays_a_reader_by_one_term() {
    scenario(&[(0, Delays, &[Write, Read]), (1, Caches, &[Read])], &[Isolate(0)])
        .holds(&[DelayedClose, WaitedForExpiry]);
}

#[test]
fn exclusive_open_does_not_wait_for_its_own_lapsed_write() {
    scenario(&[(0, Delays, &[Write, Edit])], &[Stall(TERM)]).holds(&[DelayedClose, ClaimFell]);
}

#[test]
fn promises_hold_between_proxies_in_all_three_modes() {
    scenario(&[(0, Delays, &[Write]), (1, Caches, &[Read, Read]), (2, Checks, &[Edit])], &[])
        .holds(&[DelayedClose, Recalled, CacheHit]);
}

#[test]
fn holder_and_delaying_owner_return_after_a_restart() {
    scenario(&[(0, Delays, &[Edit]), (1, Caches, &[Read])], &[Restart]).holds(&[
        DelayedClose,
        Downgraded,
        ClaimStood,
    ]);
}

#[test]
fn second_restart_still_waits_for_a_silent_owner() {
    scenario(&[(0, Delays, &[Write]), (1, Checks, &[Read])], &[Isolate(0), Restart, Restart])
        .in_that_order()
        .holds(&[DelayedClose, WaitedAfterRestart, WaitedForExpiry]);
}

#[test]
fn restart_does_not_revive_a_lapsed_delayed_write() {
    scenario(&[(0, Delays, &[Write, Read]), (1, Checks, &[Write])], &[Stall(TERM), Restart])
        .in_that_order()
        .holds(&[Conflict, ClaimStood, ClaimFell]);
}

#[test]
fn sessions_on_one_delaying_proxy_take_turns() {
    scenario(&[(0, Delays, &[Edit]), (0, Delays, &[Write, Read])], &[])
        .holds(&[DelayedClose, CacheHit]);
    scenario(&[(0, Delays, &[Edit]), (0, Delays, &[Edit])], &[Cut(0)])
        .holds(&[Downgraded, ClaimStood]);
}
