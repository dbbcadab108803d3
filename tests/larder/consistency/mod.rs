//! Many clients on several proxies work on a few files at random. What they saw must have an order
//! in which each open, close and unlink takes effect at one instant between its call and return.

mod model;
mod mounts;
mod worker;

use std::time::Duration;

use fastrand::Rng;
use futures::future::join_all;
use larder_client::Address;
use larder_proxy::{Config, Listener};
use porcupine_rs::{CheckResult, Operation};
use tokio_util::sync::CancellationToken;

use self::model::{Certainty, Event, check};
use self::worker::{CLIENTS_PER_PROXY, FILES, Run, STEPS_PER_CLIENT, record, stamp_of};
use crate::harness::Caching::{Check, Delayed, Lease};
use crate::harness::*;

const STEPS: usize = 3 * CLIENTS_PER_PROXY * STEPS_PER_CLIENT;
const FAULTS: usize = 9;

#[derive(Clone, Copy, PartialEq)]
enum Faults {
    None,
    /// Cuts and restarts that no lease runs out in.
    Brief,
    /// Also cuts of more than a lease term, under which delayed write does not promise Fresh.
    Long,
}

#[tokio::test]
async fn history_is_linearizable_in_check_mode() {
    assert_linearizable([Check; 3], Faults::None, 1).await;
}

#[tokio::test]
async fn history_is_linearizable_in_lease_mode() {
    assert_linearizable([Lease; 3], Faults::None, 2).await;
}

#[tokio::test]
async fn history_is_linearizable_in_delayed_mode() {
    assert_linearizable([Delayed; 3], Faults::None, 3).await;
}

#[tokio::test]
async fn history_is_linearizable_in_a_mix_of_modes() {
    assert_linearizable(Caching::ALL, Faults::None, 4).await;
}

#[tokio::test]
async fn history_with_cuts_and_restarts_is_linearizable_in_check_mode() {
    assert_linearizable([Check; 3], Faults::Long, 5).await;
}

#[tokio::test]
async fn history_with_cuts_and_restarts_is_linearizable_in_lease_mode() {
    assert_linearizable([Lease; 3], Faults::Long, 6).await;
}

#[tokio::test]
async fn history_with_cuts_and_restarts_is_linearizable_in_delayed_mode() {
    assert_linearizable([Delayed; 3], Faults::Brief, 7).await;
}

#[tokio::test]
async fn history_with_cuts_and_restarts_is_linearizable_in_a_mix_of_modes() {
    assert_linearizable(Caching::ALL, Faults::Brief, 8).await;
}

#[tokio::test]
async fn history_is_not_linearizable_without_the_freshness_check() {
    let (server, home) = (Server::start().await, Sandbox::new());
    let mut addresses = Vec::new();
    for index in 0..3 {
        let (cache, socket) = (home.path(format!("cache{index}")), home.path(index.to_string()));
        let mut config = Config::new(server.address().to_owned(), cache, 64 * MIB as u64);
        config.skip_freshness_check = true;
        let proxy = larder_proxy::Proxy::start(config).await.unwrap();
        let listener = Listener::unix(&socket).unwrap();
        tokio::spawn(larder_proxy::serve(proxy, listener, CancellationToken::new()));
        addresses.push(Address::Unix(socket));
    }
    assert_eq!(check(&record(&addresses, 1, &Run::new(false)).await), CheckResult::Illegal);
}

async fn assert_linearizable(modes: [Caching; 3], faults: Faults, seed: u64) {
    let term = if faults == Faults::Long { TERM / 4 } else { ENDLESS };
    let mut server = Server::with_term(term).await;
    let relays = join_all(modes.map(|_| Relay::start(server.address()))).await;
    // Short enough for the timer to race with recalls.
    let flags = ["--write-delay", "10ms"];
    let start =
        modes.iter().zip(&relays).map(|(mode, relay)| mode.with(relay.address(), 16 * MIB, &flags));
    let proxies = join_all(start).await;
    let watches: Vec<_> = proxies.iter().map(Proxy::watch_disk).collect();
    let addresses: Vec<_> = proxies.iter().map(|p| p.daemon.address().parse().unwrap()).collect();

    // Which proxy meets a large version depends on scheduling, and the watch needs a cache in use.
    let ballast = noise(seed, 2 * MIB);
    Proxy::start(server.address()).await.write("ballast", &ballast).await.unwrap();
    join_all(proxies.iter().map(|proxy| proxy.assert_reads("ballast", &ballast))).await;
    proxies[0].remove_file("ballast").await.unwrap();

    let run = Run::new(faults != Faults::None);
    let disturbing = async {
        if faults != Faults::None {
            let longest = if faults == Faults::Long { 2 * term } else { TERM / 10 };
            disturb(&mut server, &relays, &run, longest, seed).await;
        }
    };
    let (mut history, ()) = tokio::join!(record(&addresses, seed, &run), disturbing);
    assert!(run.failures.get() < STEPS / 4, "{} steps failed", run.failures.get());

    for proxy in &proxies {
        proxy.until_reachable().await;
        let diverted = promptly(proxy.sync()).await.unwrap();
        assert!(diverted.is_empty(), "{diverted:?}");
    }
    // In the end the export itself must agree.
    let (call_time, export) = (run.now(), server.contents().await);
    for name in FILES {
        let found = std::fs::read(export.path(name)).ok().map(|found| stamp_of(&found));
        let op = (name, Event::Opened(found), Certainty::Happened);
        history.push(Operation {
            client_id: None,
            call_time,
            return_time: run.now(),
            op,
            metadata: None,
        });
    }
    for name in FILES {
        let mut history: Vec<_> = history.iter().filter(|op| op.op.0 == name).cloned().collect();
        history.sort_by_key(|op| op.call_time);
        let line = |op: &Operation<_>| {
            format!("{:?} {}..{} {:?}\n", op.client_id, op.call_time, op.return_time, op.op)
        };
        assert_eq!(
            check(&history),
            CheckResult::Ok,
            "seed {seed}:\n{}",
            history.iter().map(line).collect::<String>()
        );
    }
    for (proxy, watch) in proxies.iter().zip(watches) {
        watch.assert_bounded();
        proxy.until_sessions(0).await;
        assert!(proxy.counts().await.hits > 0, "the cache took no part");
    }
    assert!(export.names().iter().all(|name| FILES.contains(&name.as_str())));
}

/// Spreads faults over the run by its progress, so that a fast machine gets as many as a slow one.
async fn disturb(server: &mut Server, relays: &[Relay], run: &Run, longest: Duration, seed: u64) {
    let mut rng = Rng::with_seed(seed);
    for fault in 0..FAULTS {
        let due = (fault + 1) * STEPS / (FAULTS + 2);
        until(("step", due), async || run.steps.get() >= due).await;
        let (relay, length) = (rng.choice(relays).unwrap(), longest.mul_f64(rng.f64()));
        match fault % 3 {
            0 => relay.cut(),
            1 => relay.drop_replies(),
            _ => {
                server.daemon.crash_and_start_again().await;
                continue;
            }
        }
        tokio::time::sleep(length).await;
        relay.cut();
        relay.mend();
    }
}
