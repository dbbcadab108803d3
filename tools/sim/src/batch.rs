//! Runs many seeds, each in a process of its own, and adds up what they have reached.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::process::Command;
use std::time::Instant;

use parking_lot::Mutex;

#[derive(Default)]
struct Tally {
    left: Range<u64>,
    runs: u64,
    reached: BTreeMap<String, u64>,
    failures: BTreeSet<u64>,
}

/// `options` are passed on. False if a seed has failed; unless it `keeps_going`, no more begin then.
pub(crate) fn run(seeds: Range<u64>, options: &[String], keeps_going: bool) -> io::Result<bool> {
    let (began, tally) = (Instant::now(), Mutex::new(Tally { left: seeds, ..Tally::default() }));
    let work = || {
        let next = || {
            let tally = &mut *tally.lock();
            if keeps_going || tally.failures.is_empty() { tally.left.next() } else { None }
        };
        while let Some(seed) = next() {
            let outcome = run_one("quiet", seed, options)?;
            tally.lock().add(seed, outcome);
        }
        io::Result::Ok(())
    };
    let cores = std::thread::available_parallelism()?.get();
    std::thread::scope(|scope| {
        let workers = Vec::from_iter((0..cores).map(|_| scope.spawn(work)));
        workers.into_iter().try_for_each(|worker| worker.join().expect("a worker has panicked"))
    })?;
    let Tally { runs, reached, failures, .. } = tally.into_inner();
    reached.iter().for_each(|(what, count)| println!("{count:>10} {what}"));
    if let Some(seed) = failures.first().filter(|_| !keeps_going) {
        println!("\n{}", run_one("replay", *seed, options)?.unwrap_or_else(|trace| trace));
    }
    if let Some(seed) = failures.first() {
        println!("to see it again: tools/sim/run replay {seed} {}", options.join(" "));
    }
    let seconds = began.elapsed().as_secs_f64();
    println!("{runs} seeds in {seconds:.1} s on {cores} cores, {} failed", failures.len());
    Ok(failures.is_empty())
}

/// What the run has printed, as an error if it has failed.
fn run_one(command: &str, seed: u64, options: &[String]) -> io::Result<Result<String, String>> {
    // Unlike the program's path, this stays the same if it is built anew meanwhile.
    let mut child = Command::new("/proc/self/exe");
    let output = child.args([command, &seed.to_string()]).args(options).output()?;
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    Ok(if output.status.success() { Ok(text) } else { Err(text) })
}

impl Tally {
    fn add(&mut self, seed: u64, outcome: Result<String, String>) {
        self.runs += 1;
        let summary = outcome.unwrap_or_else(|failure| {
            println!("seed {seed} {}", failure.lines().next().unwrap_or("FAILED: it has crashed"));
            self.failures.insert(seed);
            String::new()
        });
        for (count, what) in
            summary.lines().filter_map(|it| it.strip_prefix("reached ")?.split_once(' '))
        {
            *self.reached.entry(what.to_owned()).or_default() += count.parse().unwrap_or(0);
        }
    }
}
