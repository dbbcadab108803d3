//! `sync` when no proxy is named: it covers all of the user's proxies and mounts.

use std::process::ExitCode;

use futures::future::join_all;
use larder_client::{Address, Client};

use crate::{Daemon, DaemonState, Report, SyncFlags, conflicts};

/// Syncs them all at once, so that one whose server is away holds up no other.
pub async fn sync_all(daemons: &[Daemon], flags: SyncFlags) -> ExitCode {
    let daemons = daemons.iter().filter(|daemon| daemon.state != DaemonState::Stopped);
    let codes = join_all(daemons.map(|daemon| sync_one(daemon, flags))).await;
    codes.into_iter().find(|&code| code != ExitCode::SUCCESS).unwrap_or(ExitCode::SUCCESS)
}

async fn sync_one(daemon: &Daemon, flags: SyncFlags) -> ExitCode {
    if let Some(trouble) = daemon.trouble() {
        return Report::new().finish(Err(trouble));
    }
    // The commands that a message advises need the same flag.
    let report = match &daemon.address {
        address if *address == Address::default_socket() => Report::new(),
        address => Report::about(format_args!("--proxy {address}")),
    };
    let synced =
        async { conflicts::sync(&Client::connect(&daemon.address).await?, &report, flags).await };
    report.finish(synced.await)
}
