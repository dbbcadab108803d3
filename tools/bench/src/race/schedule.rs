//! Runs the chosen rows: first those that only wait, several at a time, then the rest alone.
//!
//! Each figure is printed, and the results are saved, as soon as a row ends. A row that fails
//! gives a figure that says so, and the next row gets new servers and a new mount.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::inputs::Input;
use super::lane::{Lane, Values};
use super::results::{Figure, Results};
use super::system::{Family, Link, System};
use super::work::{Group, Measure, Work};
use crate::interrupt;
use crate::scenarios::Bench;

/// A row that has its fewest runs is not run again once it has taken this long.
const ENOUGH: Duration = Duration::from_secs(3);
/// Enough to finish the others while the slowest row runs, and few enough for two cores.
const LANES_AT_ONCE: usize = 8;

pub(super) struct Schedule<'a> {
    pub(super) bench: &'a Bench,
    pub(super) systems: &'a [System],
    pub(super) inputs: &'a BTreeMap<Group, Input>,
    pub(super) larder_flags: &'a str,
    pub(super) save: Option<&'a Path>,
    pub(super) results: Mutex<Results>,
    pub(super) start: Instant,
}

/// The rows of one group that one system has yet to run.
struct Entry<'a> {
    system: System,
    link: Link,
    input: &'a Input,
    together: Vec<Work>,
    alone: Vec<Work>,
    lane: Option<Lane<'a>>,
}

impl Entry<'_> {
    /// A row to run once, untimed, while others wait.
    fn early(&self) -> Option<Work> {
        self.alone.iter().copied().find(|work| work.warms_early(self.system, self.link))
    }
}

impl<'a> Schedule<'a> {
    pub(super) fn run(&self, link: Link, rows: &[Work]) -> Result<()> {
        let mut entries = Vec::new();
        for (&group, input) in self.inputs {
            for &system in self.systems {
                let rows = rows.iter().filter(|it| it.group() == group && it.is_for(system));
                let (together, alone) = rows.partition(|it| it.only_waits(system, link));
                entries.push(Entry { system, link, input, together, alone, lane: None });
            }
        }
        let waits = |entry: &&mut Entry| !entry.together.is_empty() || entry.early().is_some();
        self.run_together(entries.iter_mut().filter(waits).collect())?;
        // Ends the daemons that have no more to do, before anything runs alone.
        entries.retain(|entry| !entry.alone.is_empty());
        for mut entry in entries {
            for work in entry.alone.clone() {
                self.run_row(&mut entry, work, false)?;
            }
        }
        Ok(())
    }

    pub(super) fn flags(&self, system: System) -> String {
        let extra = if system.family() == Family::Larder { self.larder_flags } else { "" };
        format!("{} {extra}", system.mount_flags()).trim().to_owned()
    }

    pub(super) fn results(&self) -> MutexGuard<'_, Results> {
        self.results.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn run_together(&self, mut entries: Vec<&mut Entry<'a>>) -> Result<()> {
        if entries.is_empty() {
            return Ok(());
        }
        // Filling a server is real work, so it is done first. A failure recurs in the row.
        for entry in &mut entries {
            let _ = self.lane(entry);
        }
        self.bench.scratch.sync()?;
        let before = processor_ticks()?;
        let queue = Mutex::new(entries.into_iter());
        let next = || queue.lock().unwrap_or_else(PoisonError::into_inner).next();
        let work_off = || -> Result<()> {
            while let Some(entry) = next() {
                for work in entry.together.clone() {
                    self.run_row(entry, work, true)?;
                }
                if entry.early().is_some_and(|work| self.repeat(entry, work, true).is_err()) {
                    entry.lane = None;
                }
            }
            Ok(())
        };
        thread::scope(|scope| {
            let workers = [(); LANES_AT_ONCE].map(|()| scope.spawn(work_off));
            workers.into_iter().try_for_each(|it| it.join().ok().context("a row panicked")?)
        })?;
        let after = processor_ticks()?;
        let busy = 1.0 - (after.idle - before.idle) / (after.all - before.all).max(1.0);
        eprintln!("the processors were {:.0}% busy while rows ran together", busy * 100.0);
        self.results().busy_together = Some(busy);
        Ok(())
    }

    /// Fails only on an interrupt, or if the results cannot be saved.
    fn run_row(&self, entry: &mut Entry<'a>, work: Work, together: bool) -> Result<()> {
        let outcome = self.repeat(entry, work, together);
        interrupt::check()?;
        let mut samples = BTreeMap::<Measure, Vec<f64>>::new();
        let failure = outcome.as_ref().err().map(|error| format!("{error:#}"));
        if failure.is_some() {
            samples.insert(work.measure(), Vec::new());
            entry.lane.take().inspect(|lane| eprintln!("{}", lane.store.programs.last_logged()));
        }
        for (measure, value) in outcome.unwrap_or_default() {
            samples.entry(measure).or_default().push(value);
        }

        let (link, system, mut results) = (entry.link, entry.system, self.results());
        for (measure, values) in samples {
            let figure =
                Figure { link, system, measure, values, failure: failure.clone(), together };
            let shown = figure.sample().map(|sample| sample.to_string());
            let shown = shown.or_else(|| Some(format!("failed: {}", failure.as_ref()?)));
            eprintln!(
                "{:4} s  {:17}  {:15}  {}: {}",
                self.start.elapsed().as_secs(),
                link.title(),
                system.title(),
                measure.title(),
                shown.unwrap_or_default()
            );
            results.figures.push(figure);
        }
        self.save.map_or(Ok(()), |path| results.save(path))
    }

    fn repeat(&self, entry: &mut Entry<'a>, work: Work, together: bool) -> Result<Values> {
        let (fewest, most) =
            if together { (1, 1) } else { work.runs(entry.system, self.bench.runs) };
        let lane = self.lane(entry)?;
        lane.is_alone = !together;
        let (start, mut values) = (Instant::now(), Values::new());
        for run in 0..most {
            if run >= fewest && start.elapsed() > ENOUGH {
                break;
            }
            values.extend(lane.run(work)?);
        }
        Ok(values)
    }

    fn lane<'e>(&self, entry: &'e mut Entry<'a>) -> Result<&'e mut Lane<'a>> {
        let (system, link) = (entry.system, entry.link);
        let lane = match entry.lane.take() {
            Some(lane) => lane,
            None => Lane::new(self.bench, (system, link), entry.input, self.flags(system))?,
        };
        Ok(entry.lane.insert(lane))
    }
}

struct Ticks {
    idle: f64,
    all: f64,
}

fn processor_ticks() -> Result<Ticks> {
    let stat = fs::read_to_string("/proc/stat")?;
    // user, nice, system, idle, iowait, irq, softirq, steal
    let ticks = stat.split_whitespace().skip(1).take(8).map(str::parse::<f64>);
    let ticks = ticks.collect::<Result<Vec<_>, _>>().context("cannot read /proc/stat")?;
    Ok(Ticks { idle: ticks.iter().skip(3).take(2).sum(), all: ticks.iter().sum() })
}
