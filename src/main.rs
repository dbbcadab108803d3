//! The `larder` binary: the daemons and the client commands behind one command line.

// The futures of a mount nest more deeply than the compiler allows by default.
#![recursion_limit = "256"]

mod background;
mod client;
mod cluster;
mod daemon;
mod defaults;
mod environment;
mod far_side;
mod front;
mod fsck;
mod fstab;
mod heap;
mod listen;
mod manual;
mod metrics;
mod mount;
mod neighbours;
mod proxy;
mod registry;
mod replay;
mod serve;
mod static_libc;
mod ticket;
mod umount;
mod up;
mod upstream;
mod values;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

/// A caching distributed file system: reads at nearly local speed, and stays fresh.
#[derive(Parser)]
#[command(name = "larder", version = env!("LARDER_VERSION"))]
struct Arguments {
    #[command(flatten)]
    proxy: client::Choice,

    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve a directory and open the shell on it, with no other set-up
    Up(up::Arguments),
    /// Export a directory, or a database and a bucket, to proxies
    Serve(serve::Arguments),
    /// Cache a server's export for the programs on this machine
    Proxy(proxy::Command),
    /// Show a directory on another machine, or a server's export, as a folder; also serves as a proxy
    Mount(mount::Arguments),
    /// Send what a mount has not sent, unmount it, and wait for its end
    ///
    /// Exits with 1 if a write stays unsent or unpublished. That is kept in the cache, for the next mount there.
    Umount(umount::Arguments),
    /// Show what each of your mounts and proxies is doing, and whether its server is in reach
    Status {
        /// Print one JSON array
        #[arg(long)]
        json: bool,
    },
    /// Let others connect to a server, or stop them
    Ticket(ticket::Arguments),
    /// Check that an export on PostgreSQL and S3 has all its chunks
    Fsck(fsck::Arguments),
    /// Find out how large a cache should be, by running a recorded trace on scratch data
    Replay(replay::Arguments),
    #[command(flatten)]
    Client(larder_client_cli::Command),
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Print the manual page, or write one for every command into a folder
    Man {
        #[arg(value_name = "DIR")]
        folder: Option<PathBuf>,
    },
}

/// Enough to keep a disk busy; each thread costs a stack and an allocator arena.
const BLOCKING_THREADS_MAX: usize = 64;

fn main() -> ExitCode {
    static_libc::confine_name_services();
    let mut words: Vec<_> = std::env::args_os().collect();
    let outcome = match words.get(1).and_then(|word| word.to_str()) {
        Some(larder_mount::HELPER_COMMAND) => return larder_mount::run_helper(&words[2..]),
        Some(larder_ssh::FAR_SIDE_COMMAND) => {
            far_side::run(&words[2..]).map(|()| ExitCode::SUCCESS)
        }
        _ => match fstab::Helper::named(&words) {
            Some(helper) => helper.run(&words[1..]),
            None => {
                if *background::IS_DETACHING {
                    words.remove(1);
                }
                let matches = environment::parse(command_line(), words);
                run(Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit()))
            }
        },
    };
    outcome.unwrap_or_else(|error| {
        daemon::report_failure(&error);
        ExitCode::FAILURE
    })
}

fn command_line() -> clap::Command {
    environment::with_variables(Arguments::command())
}

fn run(arguments: Arguments) -> Result<ExitCode> {
    daemon::allow_many_open_files();
    heap::fix_thresholds();
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        .max_blocking_threads(BLOCKING_THREADS_MAX)
        .build()?;
    runtime.spawn(heap::keep_trimming());
    let outcome = runtime.block_on(async {
        match arguments.command {
            Command::Up(up) => return up::run(up).await,
            Command::Serve(serve) => serve::run(serve).await,
            Command::Proxy(proxy) => proxy::run(proxy).await,
            Command::Mount(mount) if mount.background && !*background::IS_DETACHING => {
                return background::relaunch().await;
            }
            Command::Mount(mount) => mount::run(mount).await,
            Command::Umount(umount) => return umount::run(umount).await,
            Command::Status { json } => return arguments.proxy.status(json).await,
            Command::Ticket(ticket) => ticket::run(ticket).await,
            Command::Fsck(fsck) => return fsck::run(fsck).await,
            Command::Replay(replay) => replay::run(replay).await,
            Command::Completions { shell } => manual::completions(command_line(), shell),
            Command::Man { folder } => manual::pages(command_line(), folder),
            Command::Client(command) => return arguments.proxy.run(command).await,
        }
        .map(|()| ExitCode::SUCCESS)
    });
    // A thread that is still reading standard input would hold up an orderly shutdown for ever.
    runtime.shutdown_background();
    outcome
}
