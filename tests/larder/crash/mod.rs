//! Kills the server or a proxy, or cuts a link, under a seeded workload, round after round.
//!
//! After each round the export must hold just what the workers were told. No file has two
//! writers, so a kept conflict can only be a change that met its own first attempt, and none is
//! allowed. `LARDER_CRASH_ROUNDS` and `LARDER_CRASH_SEED` give a longer or another run. The seed
//! fixes the faults and the workers' choices, but not how the processes interleave.

mod model;
mod moment;
mod operation;
mod rig;
mod worker;

use fastrand::Rng;

use self::moment::Moment;
use self::rig::Rig;
use crate::harness::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    KillServer,
    /// After losing its replies for a while, so that changes are applied and not acknowledged.
    KillMutedServer,
    KillProxy,
    Cut,
    LoseReplies,
}

/// One round. `proxy` is the one that is killed, cut off or watched.
#[derive(Clone, Copy, Debug)]
struct Plan {
    fault: Fault,
    moment: Moment,
    proxy: usize,
}

/// Rounds are dealt from shuffled decks, so that even a short run has every kind.
fn deck(rng: &mut Rng) -> Vec<Plan> {
    use {Fault::*, Moment::*};
    let delayed = Caching::ALL.iter().position(|&mode| mode == Caching::Delayed).unwrap();
    let mut deck = vec![
        Plan { fault: KillServer, moment: Journaling, proxy: delayed },
        Plan { fault: KillProxy, moment: Journaling, proxy: delayed },
    ];
    for moment in [Any, Staged, Swapped, Appending] {
        let proxy = rng.usize(..Caching::ALL.len());
        deck.push(Plan { fault: KillServer, moment, proxy });
    }
    for proxy in 0..Caching::ALL.len() {
        let mut moment = || rng.choice([Any, Staged, Swapped, Appending]).unwrap();
        deck.push(Plan { fault: KillProxy, moment: Evicting, proxy });
        for fault in [KillProxy, KillMutedServer, Cut, LoseReplies] {
            deck.push(Plan { fault, moment: moment(), proxy });
        }
    }
    rng.shuffle(&mut deck);
    deck
}

#[tokio::test(flavor = "multi_thread")]
async fn no_acknowledged_change_is_lost_torn_or_repeated_whatever_is_killed_or_cut() {
    let (rounds, seed) = (setting("LARDER_CRASH_ROUNDS", 21), setting("LARDER_CRASH_SEED", 1));
    let mut rng = Rng::with_seed(seed);
    let mut rig = Rig::start().await;
    let watches: Vec<_> = rig.proxies.iter().map(Proxy::watch_disk).collect();
    let mut plans = Vec::new();
    for round in 0..rounds {
        if plans.is_empty() {
            plans = deck(&mut rng);
        }
        let plan = plans.pop().unwrap();
        println!("seed {seed}, round {round}: {plan:?}");
        rig.play(plan, &mut rng).await;
    }
    watches.into_iter().for_each(|watch| watch.assert_bounded());
    for (what, count) in &rig.tally {
        println!("{count:>8}  {what}");
    }
    assert!(rig.tally[rig::ACKNOWLEDGED] >= rounds, "the workers did next to nothing");
}
