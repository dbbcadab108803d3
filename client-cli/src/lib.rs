//! The user's commands and the shell of the `larder` binary. This crate's Rust API is internal.
//!
//! Results go to stdout; errors, warnings and progress to stderr. A command that is given several
//! paths carries on after one fails, and exits 1.

mod change;
mod command;
mod conflicts;
mod daemon;
mod edit;
mod events;
mod failure;
mod get;
mod inspect;
mod json;
mod links;
mod local;
mod moving;
mod placement;
mod put;
mod report;
mod seen;
mod shell;
mod status;
mod sync_all;
mod text;
mod time;
mod walk;
mod warm;
mod watch;

use std::process::ExitCode;

use larder_client::{Address, Client, Ticket};

pub use command::{Command, ConflictAction, Keep, SyncFlags};
pub use daemon::{Daemon, DaemonState};
use failure::Result;
use report::Report;
pub use seen::mount_at;
#[cfg(any(test, feature = "fuzzing"))]
pub use shell::properties::check_shell;
pub use shell::shell;
pub use status::status;
pub use sync_all::sync_all;

/// Runs `command` on the proxy at `address`, and prints its own errors.
async fn run(address: &Address, ticket: Option<&Ticket>, command: Command) -> ExitCode {
    let report = Report::new();
    let client = match connect(address, ticket).await {
        Ok(client) => client,
        Err(failure) => return report.finish(Err(failure)),
    };
    let (client, report) = (&client, &report);
    let result: Result<()> = match command {
        Command::Cat { follow: false, paths } => get::cat(client, report, &paths).await,
        Command::Cat { paths, .. } => match &paths[..] {
            [path] => events::follow(client, report, path).await,
            _ => Err(failure::Failure::misuse("--follow takes one PATH")),
        },
        Command::Watch { json, path } => events::watch(client, report, &path, json).await,
        Command::Get { recursive, keep, paths, local } => {
            get::get(client, report, &paths, &local, recursive, keep).await
        }
        Command::Put { recursive, keep, locals, path } => {
            put::put(client, report, &locals, &path, recursive, keep).await
        }
        Command::Edit { read_only, path } => edit::edit(client, report, &path, read_only).await,
        Command::Ls { long, json, path } => inspect::ls(client, &path, long, json).await,
        Command::Stat { dereference, json, no_sharing, paths } => {
            let options = inspect::StatOptions {
                follow: dereference,
                as_json: json,
                with_sharing: !no_sharing,
            };
            inspect::stat(client, report, &paths, options).await
        }
        Command::Mkdir { parents, paths } => change::mkdir(client, report, &paths, parents).await,
        Command::Rm { recursive, force, paths } => {
            change::rm(client, report, &paths, recursive, force).await
        }
        Command::Mv { keep, from, to } => moving::mv(client, report, &from, &to, keep).await,
        Command::Stats { json, watch: false, .. } => inspect::stats(client, json).await,
        Command::Stats { json, interval, .. } => watch::watch(client, interval, json).await,
        Command::Warm { paths } => warm::warm(client, report, &paths).await,
        Command::Sync { flags, discard: None } => conflicts::sync(client, report, flags).await,
        Command::Sync { flags, discard: Some(path) } => match client.discard_unsent(path).await {
            Ok(()) => conflicts::sync(client, report, flags).await,
            Err(error) => Err(error.into()),
        },
        Command::Conflicts { json, under, action } => {
            conflicts::run(client, report, action, under, json).await
        }
        Command::Shell => return shell(client.clone()).await,
    };
    report.finish(result)
}

/// Runs `command` on the proxy at `address`. If it fails, it says how to write the paths that the user sees on one of the `mounts`.
pub async fn run_named(
    mounts: impl Future<Output = Vec<Daemon>>,
    address: &Address,
    ticket: Option<&Ticket>,
    mut command: Command,
) -> ExitCode {
    let paths = seen::paths_of(&mut command);
    let code = run(address, ticket, command).await;
    if code == ExitCode::FAILURE {
        seen::advise(&mounts.await, address, &paths, &Report::new());
    }
    code
}

/// Runs a command that names no proxy. It may be meant for one of the user's `mounts`.
pub async fn run_here(mounts: &[Daemon], mut command: Command) -> ExitCode {
    let report = Report::new();
    match seen::choose(mounts, &mut command, &report).await {
        Ok(address) => run(&address, None, command).await,
        Err(failure) => report.finish(Err(failure)),
    }
}

async fn connect(address: &Address, ticket: Option<&Ticket>) -> Result<Client> {
    Ok(match ticket {
        Some(ticket) => Client::connect_with_ticket(address, ticket).await?,
        None => Client::connect(address).await?,
    })
}
