//! The race: the same work through Larder's mount and through those of sshfs, rclone and JuiceFS.
//!
//! A [`lane::Lane`] is one system's servers and mount, and runs a row once. The
//! [`schedule::Schedule`] says when and how often. Tables, targets and the chart come from
//! [`results::Results`], fresh or saved.

mod busy;
mod chart;
mod inputs;
mod jobs;
mod lane;
mod live;
mod mount;
mod programs;
mod results;
mod schedule;
mod sshd;
mod store;
mod system;
mod tables;
mod targets;
mod text;
mod work;
mod writes;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::time::Instant;
use std::{fs, io};

use anyhow::{Context, Result, bail};
use clap::ValueEnum;

use self::inputs::Input;
use self::programs::Programs;
use self::results::Results;
use self::schedule::Schedule;
use self::system::{Link, System};
use self::work::{Measure, Work};
use crate::machine::Machine;
use crate::mounted;
use crate::scenarios::Bench;

/// JuiceFS keeps every saved version in its trash, and sshfs's lanes stand ready side by side.
const LARGE_FILES_ON_DISK: u64 = 16;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Who races; `local` always does [default: all, or with --quick only Larder without ssh]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    systems: Vec<System>,
    /// Run only a developer's jobs (the rows from `checkout` on), by default over the relay
    #[arg(long, conflicts_with_all = ["rows", "loopback_rows"])]
    workday: bool,
    /// The rows to run [default: all, or with --quick only `checkout` and `remove` of the jobs]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    rows: Vec<Work>,
    /// Of those, the only ones to run on loopback, to save time
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    loopback_rows: Vec<Work>,
    /// The links to run them over [default: both, or with --quick only loopback]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    links: Vec<Link>,
    /// More flags for `larder mount`, to try a setting
    #[arg(long, value_name = "FLAGS", allow_hyphen_values = true)]
    larder_flags: Option<String>,
    /// Write the results to this file as JSON, after every row
    #[arg(long, value_name = "FILE")]
    save: Option<PathBuf>,
    /// Run nothing, and report the results that --save wrote to this file
    #[arg(long, value_name = "FILE")]
    #[arg(conflicts_with_all = ["systems", "workday", "rows", "loopback_rows", "links", "larder_flags", "save"])]
    from: Option<PathBuf>,
    /// Draw the headline rows into this file as SVG
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
}

/// Prints the report. Returns whether Larder ran every row, was never stale, and met its targets.
pub(crate) fn run(bench: &Bench, args: &Args, json: bool) -> Result<bool> {
    let results = match (&args.from, mounted::obstacle()) {
        (Some(path), _) => Results::load(path)?,
        (None, None) => race(bench, args)?,
        (None, Some(reason)) if bench.quick => {
            println!("race skipped: {reason}");
            return Ok(true);
        }
        (None, Some(reason)) => bail!("cannot race: {reason}"),
    };
    if let Some(path) = &args.chart {
        fs::write(path, chart::draw(&results)?)
            .with_context(|| format!("cannot write {path:?}"))?;
    }
    if json {
        println!("{}", serde_json::to_string_pretty(&results)?);
    } else {
        tables::print(&results, &mut io::stdout().lock()).context("cannot print the report")?;
    }

    let mut ours = results.figures.iter().filter(|figure| !figure.system.is_rival());
    let is_right = ours.all(|figure| {
        let is_stale = figure.measure == Measure::Stale && figure.values != [0.0];
        figure.failure.is_none() && !is_stale
    });
    let is_fast = targets::judge(&results).iter().all(|verdict| verdict.is_met);
    Ok(is_right && (is_fast || results.not_judged.is_some()))
}

fn race(bench: &Bench, args: &Args) -> Result<Results> {
    let start = Instant::now();
    let mut systems =
        chosen(&args.systems, |system| !(bench.quick && (system.is_rival() || system.uses_sshd())));
    if !systems.contains(&System::Local) {
        systems.insert(0, System::Local);
    }
    let rows = chosen(&args.rows, |&work| {
        if args.workday { work.job().is_some() } else { !bench.quick || work.is_quick() }
    });
    let links = chosen(&args.links, |&link| {
        if args.workday { link == Link::Relay } else { !bench.quick || link == Link::Loopback }
    });
    bench.scratch.require_free(LARGE_FILES_ON_DISK * inputs::large_bytes(bench))?;

    let mut results = Results {
        machine: Machine::describe(bench.scratch.path())?.to_string(),
        large_bytes: inputs::large_bytes(bench),
        tree_files: inputs::tree_files(bench),
        not_judged: bench.not_judged().map(str::to_owned),
        ..Results::default()
    };
    let programs = Programs::new(&bench.larder, bench.scratch.path());
    for system in &systems {
        // A program that is missing fails its own rows, and the others still run.
        let versions = programs.versions(system.family()).inspect_err(|it| eprintln!("{it:#}"));
        results.versions.extend(versions.unwrap_or_default());
    }
    if systems.iter().any(|system| system.uses_sshd()) {
        results.versions.extend(sshd::version(&programs));
    }
    for name in rows.iter().flat_map(|work| work.programs()) {
        results.versions.insert(programs.version(name)?);
    }
    let mut inputs = BTreeMap::new();
    for group in rows.iter().map(|work| work.group()).collect::<BTreeSet<_>>() {
        let input = Input::make(bench, group)?;
        results.inputs.extend(input.description.clone());
        inputs.insert(group, input);
    }
    results.inputs.dedup();

    let schedule = Schedule {
        bench,
        systems: &systems,
        inputs: &inputs,
        larder_flags: args.larder_flags.as_deref().unwrap_or_default(),
        save: args.save.as_deref(),
        results: results.into(),
        start,
    };
    let settings = systems.iter().map(|&system| match system.format_flags() {
        "" => (system, schedule.flags(system)),
        format => (system, format!("format {format}; mount {}", schedule.flags(system))),
    });
    schedule.results().settings = settings.collect();
    for link in links {
        let is_narrowed = link == Link::Loopback && !args.loopback_rows.is_empty();
        let is_kept = |work: &Work| !is_narrowed || args.loopback_rows.contains(work);
        schedule.run(link, &rows.iter().copied().filter(is_kept).collect::<Vec<_>>())?;
    }
    Ok(std::mem::take(&mut schedule.results()))
}

/// Those that were `given`, or else the defaults, in their own order.
fn chosen<T: ValueEnum + PartialEq>(given: &[T], is_default: impl Fn(&T) -> bool) -> Vec<T> {
    let is_chosen = |it: &&T| if given.is_empty() { is_default(it) } else { given.contains(it) };
    T::value_variants().iter().filter(is_chosen).cloned().collect()
}
