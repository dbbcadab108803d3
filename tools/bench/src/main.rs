//! Larder's benchmark: drives the `larder` binary beside this one and judges what it measures.
//!
//! A scenario is one file in `scenarios/`. It starts daemons on a [`rig::Rig`], checks the bytes
//! of every result outside the timed part, and returns [`row::Row`]s. The [`race`] against other
//! file systems stands apart, because it needs them installed.

mod compare;
mod interrupt;
mod machine;
mod mounted;
mod noise;
mod process;
mod race;
mod relay;
mod report;
mod rig;
mod row;
mod scenarios;
mod scratch;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::{Parser, Subcommand};

use crate::machine::Machine;
use crate::report::Report;
use crate::scenarios::{Bench, Scenario};
use crate::scratch::Scratch;

/// Measures Larder against its targets. Exits 1 if a scenario fails or a target is missed.
#[derive(Parser)]
#[command(disable_help_subcommand = true)]
struct Args {
    #[command(subcommand)]
    part: Option<Part>,
    /// The scenarios to run [default: all]
    scenarios: Vec<Scenario>,
    /// Shrink every size, to see that the benchmark works; targets are not judged
    #[arg(long, global = true)]
    quick: bool,
    /// Runs of each scenario; `memory`, `tree` and `nodes` run once
    #[arg(long, global = true, value_name = "N", default_value_t = 3)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=1000))]
    runs: u64,
    /// Print one JSON object instead of Markdown
    #[arg(long, global = true)]
    json: bool,
    /// Where to make the scratch folder; its file system is the one measured
    #[arg(long, global = true, value_name = "DIR", default_value_os_t = std::env::temp_dir())]
    scratch: PathBuf,
    /// The folder that `tree` copies [default: the Rust toolchain's]
    #[arg(long, value_name = "DIR")]
    tree: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Part {
    /// Run the same work through Larder's mount and those of the rivals that tools/bench/setup installs
    Race(race::Args),
}

fn main() -> ExitCode {
    let args = Args::parse();
    // Signals go to this thread first, and none is handled while it waits in a mount that hangs.
    let outcome = std::thread::spawn(|| run(args)).join();
    match outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic)) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("larder-bench: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// Runs the scenarios and prints the report. Returns whether all went well.
fn run(args: Args) -> Result<bool> {
    interrupt::watch()?;
    let bench = Bench {
        larder: larder_binary()?,
        scratch: Scratch::new(&args.scratch)?,
        quick: args.quick,
        runs: args.runs,
        tree: args.tree,
    };
    if let Some(Part::Race(race)) = &args.part {
        ensure!(args.scenarios.is_empty(), "run the race and the scenarios one after the other");
        return race::run(&bench, race, args.json);
    }
    let scenarios = if args.scenarios.is_empty() { Scenario::all() } else { &args.scenarios };
    for scenario in scenarios {
        let space = scenario.space(&bench).and_then(|bytes| bench.scratch.require_free(bytes));
        space.with_context(|| format!("cannot run {scenario}"))?;
    }

    let mut report = Report::new(Machine::describe(bench.scratch.path())?, bench.not_judged());
    for &scenario in scenarios {
        if let Some(reason) = scenario.obstacle() {
            report.skip(scenario, reason);
            continue;
        }
        eprintln!("running {scenario}");
        let outcome = scenario.run(&bench);
        interrupt::check()?;
        let log = bench.take_log()?;
        if let Err(error) = &outcome {
            eprintln!("{scenario} failed: {error:#}\n{log}");
        }
        report.add(scenario, outcome);
    }
    report.print(args.json).context("cannot print the report")?;
    Ok(report.passed())
}

fn larder_binary() -> Result<PathBuf> {
    let path = std::env::current_exe()?.with_file_name("larder");
    ensure!(path.is_file(), "{} is missing; tools/bench/run builds it", path.display());
    Ok(path)
}
