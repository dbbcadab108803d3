//! Runs Larder's real proxies and server in one thread, under a seeded scheduler, with faults.
//!
//! A seed decides a [`plan`]. Each process of the [`world`] is a Tokio runtime on a simulated
//! [`machine`], and the server exports a [`store`] in memory. [`program`]s make calls while
//! [`faults`] strike, and each [`check`] then judges their [`history`]. A seed always gives the same
//! [`trace`].

mod batch;
mod check;
mod faults;
mod history;
mod kernel;
mod machine;
mod plan;
mod program;
mod run;
mod store;
mod text;
mod trace;
mod tree;
mod workload;
mod world;

use std::io;
use std::process::ExitCode;
use std::sync::mpsc;
use std::time::Duration;

use larder_proto::Bug;

use crate::faults::Fault;

const USAGE: &str = "\
usage: larder-sim FIRST COUNT [--keep-going] [OPTION...]   runs COUNT seeds
       larder-sim replay SEED [OPTION...]                  runs one, and prints its trace

--plant BUG     switches on one of the bugs in proto/src/planted.rs
--fault FAULT   draws only from the faults so named, of those in tools/sim/src/faults.rs";

/// A run that takes this long in real time is in an endless loop, or waits for its own mutex.
const REAL_TIME_MAX: Duration = Duration::from_secs(60);
/// An unoptimised build has large futures on it.
const STACK_BYTES: usize = 64 << 20;

#[derive(Default)]
struct Options {
    bug: Option<Bug>,
    faults: Vec<Fault>,
}

fn main() -> io::Result<ExitCode> {
    let mut arguments = Vec::from_iter(std::env::args().skip(1));
    let keeps_going = arguments.extract_if(.., |it| it == "--keep-going").count() > 0;
    let Some((number, options)) = parse(&arguments) else {
        eprintln!("{USAGE}");
        return Ok(ExitCode::from(2));
    };
    let has_passed = match arguments[0].parse::<u64>() {
        Ok(first) => batch::run(first..first.saturating_add(number), &arguments[2..], keeps_going)?,
        Err(_) => run_here(number, options, arguments[0] == "replay")?,
    };
    Ok(if has_passed { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// The seed or the count, and the options.
fn parse(arguments: &[String]) -> Option<(u64, Options)> {
    let [command, number, rest @ ..] = arguments else { return None };
    let mut options = Options::default();
    for pair in rest.chunks(2) {
        match pair {
            [flag, name] if flag == "--plant" => options.bug = Some(named(Bug::ALL, name)?),
            [flag, name] if flag == "--fault" => {
                options.faults.push(named(&[Fault::HARMLESS, Fault::HARMFUL].concat(), name)?);
            }
            _ => return None,
        }
    }
    let is_known =
        ["replay", "quiet"].contains(&command.as_str()) || command.parse::<u64>().is_ok();
    number.parse().ok().filter(|_| is_known).map(|number| (number, options))
}

fn named<T: Copy + std::fmt::Debug>(all: &[T], name: &str) -> Option<T> {
    all.iter().copied().find(|it| format!("{it:?}") == name)
}

fn run_here(seed: u64, options: Options, shows_trace: bool) -> io::Result<bool> {
    if let Some(bug) = options.bug {
        bug.plant();
    }
    let mut folder = tempfile::Builder::new();
    let folder =
        folder.prefix("larder-sim").tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir())?;
    let (path, (verdict, ended)) = (folder.path().canonicalize()?, mpsc::channel());
    // Tokio would catch the panic of a task, and go on.
    let failed = verdict.clone();
    std::panic::set_hook(Box::new(move |panic| {
        match panic.payload().downcast_ref::<trace::Failure>() {
            Some(trace::Failure(failure)) => println!("FAILED: {failure}"),
            None => println!("FAILED: {}", panic.to_string().replace('\n', " ")),
        }
        let _ = failed.send(false);
        stand_still();
    }));
    std::thread::Builder::new().stack_size(STACK_BYTES).spawn(move || {
        machine::entropy::seed(seed);
        trace::begin(shows_trace, path.display().to_string());
        let _world = run::run(seed, options.faults, &path);
        trace::summarize();
        let _ = verdict.send(true);
        stand_still();
    })?;
    Ok(ended.recv_timeout(REAL_TIME_MAX).unwrap_or_else(|_| {
        println!("FAILED: it has not ended in {REAL_TIME_MAX:?}");
        false
    }))
}

/// Until the main thread has removed the caches and ended the process.
fn stand_still() -> ! {
    loop {
        std::thread::park();
    }
}
