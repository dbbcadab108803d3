//! The same for programs on mounts, which also rename files onto each other.

use std::fs;
use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

use fastrand::Rng;
use futures::future::join_all;
use porcupine_rs::{CheckResult, Model, Operation};

use crate::harness::Caching::{Check, Delayed, Lease};
use crate::harness::*;

const NAMES: [&str; 3] = ["a", "b", "d/c"];
const PROGRAMS_PER_MOUNT: u32 = 2;
const STEPS_PER_PROGRAM: u32 = 60;

/// A rename joins two names, so all of them are one object. Each has a stamp, or no file.
#[derive(Clone, Debug)]
struct Names;

#[derive(Clone, Copy, Debug)]
enum Event {
    Saw(usize, Option<u32>),
    /// By writing another file, and renaming that.
    Put(usize, u32),
    Renamed(usize, usize),
    Unlinked(usize),
}

impl Model for Names {
    type State = [Option<u32>; NAMES.len()];
    type Op = Event;
    type Metadata = ();

    fn init() -> Self::State {
        Default::default()
    }

    fn step(state: &Self::State, event: &Event) -> (bool, Self::State) {
        let mut next = *state;
        let is_possible = match *event {
            Event::Saw(name, stamp) => state[name] == stamp,
            Event::Put(name, stamp) => {
                next[name] = Some(stamp);
                true
            }
            Event::Renamed(from, to) => {
                next[to] = next[from].take();
                state[from].is_some()
            }
            Event::Unlinked(name) => next[name].take().is_some(),
        };
        (is_possible, next)
    }
}

#[test]
fn history_with_renames_is_linearizable_on_mounts_that_check() {
    isolated(assert_linearizable([Check; 3], &[], 1));
}

#[test]
fn history_with_renames_is_linearizable_on_mounts_under_leases() {
    isolated(assert_linearizable([Lease; 3], &[], 2));
}

#[test]
fn history_with_renames_is_linearizable_on_mounts_in_a_mix_of_modes() {
    isolated(assert_linearizable([Delayed, Lease, Check], &[], 3));
}

#[test]
fn history_with_renames_is_linearizable_on_the_oldest_kernel() {
    isolated(assert_linearizable([Lease, Delayed], OLDEST_KERNEL, 4));
}

#[test]
fn history_on_mounts_of_two_exports_is_not_linearizable() {
    isolated(async {
        let (_first, [a]) = Mount::several(Lease).await;
        let (_second, [b]) = Mount::several(Lease).await;
        [&a, &b].iter().for_each(|mount| mount.mkdir("d"));
        assert_eq!(check(&record(&[a, b], 5)), CheckResult::Illegal);
    });
}

async fn assert_linearizable<const N: usize>(modes: [Caching; N], flags: &[&str], seed: u64) {
    let server = Server::with_term(ENDLESS).await;
    let mounts = join_all(modes.map(|mode| Mount::with(mode, server.address(), flags))).await;
    mounts[0].mkdir("d");
    let seed = setting("MOUNT_SEED", 0) << 8 | seed;
    let mut history = record(&mounts, seed);
    history.sort_by_key(|op| op.call_time);
    let line = |op: &Operation<Names>| {
        format!("{:?} {}..{} {:?}\n", op.client_id, op.call_time, op.return_time, op.op)
    };
    let lines: String = history.iter().map(line).collect();
    assert_eq!(check(&history), CheckResult::Ok, "seed {seed}:\n{lines}");
    for mount in &mounts {
        mount.proxy.run("sync").await.bytes();
        mount.proxy.assert_kept(&[]).await;
    }
}

fn check(history: &[Operation<Names>]) -> CheckResult {
    porcupine_rs::check_operations_timeout(history, Duration::from_secs(30))
}

fn record(mounts: &[Mount], seed: u64) -> Vec<Operation<Names>> {
    let (start, mut seeds) = (Instant::now(), Rng::with_seed(seed));
    let run = |id: u32, mut rng: Rng| {
        let mount = &mounts[(id / PROGRAMS_PER_MOUNT) as usize];
        let stamps = id * STEPS_PER_PROGRAM..(id + 1) * STEPS_PER_PROGRAM;
        let operations = stamps.map(|stamp| {
            let (called, op) = step(mount, stamp, &mut rng);
            let [call_time, return_time] =
                [called, Instant::now()].map(|at| (at - start).as_nanos() as i64);
            Operation { client_id: Some(id), call_time, return_time, op, metadata: None }
        });
        operations.collect::<Vec<_>>()
    };
    std::thread::scope(|scope| {
        let ids = 0..mounts.len() as u32 * PROGRAMS_PER_MOUNT;
        let programs = ids.map(|id| {
            let rng = seeds.fork();
            scope.spawn(move || run(id, rng))
        });
        programs.collect::<Vec<_>>().into_iter().flat_map(|it| it.join().unwrap()).collect()
    })
}

/// Returns when the call that counts began, and what it did.
fn step(mount: &Folder, stamp: u32, rng: &mut Rng) -> (Instant, Event) {
    let (name, kind) = (rng.usize(..NAMES.len()), rng.u8(..10));
    let other = (name + rng.usize(1..NAMES.len())) % NAMES.len();
    let (path, new) = (mount.path(NAMES[name]), mount.path(format!("new-{stamp}")));
    if kind < 2 {
        fs::write(&new, content(stamp)).unwrap();
    }
    let called = Instant::now();
    let done: io::Result<_> = match kind {
        0..2 => return (called, fs::rename(new, path).map(|()| Event::Put(name, stamp)).unwrap()),
        2..4 => fs::rename(path, mount.path(NAMES[other])).map(|()| Event::Renamed(name, other)),
        4 => fs::remove_file(path).map(|()| Event::Unlinked(name)),
        _ => fs::read(path).map(|found| {
            let stamp = u32::from_le_bytes(*found.first_chunk().expect("an empty file"));
            assert_same(&found, &content(stamp), "a torn or mixed read");
            Event::Saw(name, Some(stamp))
        }),
    };
    match done {
        Err(error) if error.kind() == ErrorKind::NotFound => (called, Event::Saw(name, None)),
        done => (called, done.unwrap_or_else(|error| panic!("call {kind} on {name}: {error}"))),
    }
}

/// Sizes differ, so that a read with another file's attributes shows.
fn content(stamp: u32) -> Vec<u8> {
    stamp.to_le_bytes().repeat(1000 + stamp as usize % 7 * 300)
}
