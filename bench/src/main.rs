//! Larder's benchmark: drives the `larder` binary beside this one and judges what it measures.
//!
//! A scenario is one file in `scenarios/`. It starts daemons on a [`rig::Rig`], checks the bytes
//! of every result outside the timed part, and returns [`row::Row`]s.

mod compare;
mod interrupt;
mod machine;
mod mounted;
mod noise;
mod process;
mod relay;
mod report;
mod rig;
mod row;
mod scenarios;
mod scratch;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::Parser;

use crate::machine::Machine;
use crate::report::Report;
use crate::scenarios::{Bench, Scenario};
use crate::scratch::Scratch;

/// Measures Larder against its targets. Exits 1 if a scenario fails or a target is missed.
#[derive(Parser)]
struct Args {
    /// The scenarios to run [default: all]
    scenarios: Vec<Scenario>,
    /// Shrink every size, to see that the benchmark works; targets are not judged
    #[arg(long)]
    quick: bool,
    /// Runs of each scenario; `memory`, `tree` and `nodes` run once
    #[arg(long, value_name = "N", default_value_t = 3)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=1000))]
    runs: u64,
    /// Print one JSON object instead of Markdown
    #[arg(long)]
    json: bool,
    /// Where to make the scratch folder; its file system is the one measured
    #[arg(long, value_name = "DIR", default_value_os_t = std::env::temp_dir())]
    scratch: PathBuf,
    /// The folder that `tree` copies [default: the Rust toolchain's]
    #[arg(long, value_name = "DIR")]
    tree: Option<PathBuf>,
}

fn main() -> ExitCode {
    match run(Args::parse()) {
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
    let scenarios = if args.scenarios.is_empty() { Scenario::all() } else { &args.scenarios };
    for scenario in scenarios {
        let space = scenario.space(&bench).and_then(|bytes| bench.scratch.require_free(bytes));
        space.with_context(|| format!("cannot run {scenario}"))?;
    }

    let not_judged = if args.quick {
        Some("--quick shrinks the work")
    } else {
        cfg!(debug_assertions).then_some("this is a debug build")
    };
    let mut report = Report::new(Machine::describe(bench.scratch.path())?, not_judged);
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
    ensure!(path.is_file(), "{} is missing; bench/run builds it", path.display());
    Ok(path)
}
