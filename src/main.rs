//! The `larder` binary: the daemons and the client commands behind one command line.

// The futures of a mount nest more deeply than the compiler allows by default.
#![recursion_limit = "256"]

mod cluster;
mod daemon;
mod defaults;
mod environment;
mod front;
mod fsck;
mod heap;
mod listen;
mod manual;
mod metrics;
mod mount;
mod proxy;
mod registry;
mod replay;
mod serve;
mod ticket;
mod up;
mod upstream;
mod values;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use larder_client::{Address, Ticket};

/// A caching distributed file system: reads at nearly local speed, and stays fresh.
#[derive(Parser)]
#[command(name = "larder", version = env!("LARDER_VERSION"))]
struct Arguments {
    /// The proxy that client commands use: unix:PATH or HOST:PORT [default: the proxy's default socket; for sync, all your proxies and mounts]
    #[arg(long, env = "LARDER_PROXY", global = true, value_name = "ADDRESS", value_parser = values::proxy)]
    proxy: Option<Address>,

    /// The ticket for a proxy that listens on TCP, unless you run that on this machine
    #[arg(long, env = "LARDER_PROXY_TICKET", global = true, value_name = "FILE")]
    proxy_ticket: Option<PathBuf>,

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
    Proxy(proxy::Arguments),
    /// Show a server's export as a folder; also serves as a proxy
    Mount(mount::Arguments),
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
    let words: Vec<_> = std::env::args_os().collect();
    if words.get(1).is_some_and(|word| word == larder_mount::HELPER_COMMAND) {
        return larder_mount::run_helper(&words[2..]);
    }
    let matches = environment::parse(command_line());
    let arguments = Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    run(arguments).unwrap_or_else(|error| {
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
            Command::Mount(mount) => mount::run(mount).await,
            Command::Ticket(ticket) => ticket::run(ticket).await,
            Command::Fsck(fsck) => return fsck::run(fsck).await,
            Command::Replay(replay) => replay::run(replay).await,
            Command::Completions { shell } => manual::completions(command_line(), shell),
            Command::Man { folder } => manual::pages(command_line(), folder),
            Command::Client(command) => {
                let ticket = arguments.proxy_ticket.map(Ticket::from_file).transpose()?;
                let address = arguments.proxy.or(ticket.as_ref().map(Ticket::address));
                if address.is_none()
                    && let larder_client_cli::Command::Sync { flags, discard: None } = command
                {
                    let known = tokio::task::spawn_blocking(registry::find).await??;
                    if !known.is_empty() {
                        return Ok(larder_client_cli::sync_all(&known, flags).await);
                    }
                }
                let address = address.unwrap_or_else(Address::default_socket);
                return Ok(larder_client_cli::run(&address, ticket.as_ref(), command).await);
            }
        }
        .map(|()| ExitCode::SUCCESS)
    });
    // A thread that is still reading standard input would hold up an orderly shutdown for ever.
    runtime.shutdown_background();
    outcome
}
