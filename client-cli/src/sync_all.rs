//! `sync` when no proxy is named: it covers all of the user's proxies and mounts.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use futures::future::join_all;
use larder_client::{Address, Client};
use larder_proto::Errno;

use crate::failure::{Failure, Result, shown};
use crate::{Report, SyncFlags, conflicts};

/// A proxy or mount of this user.
#[derive(PartialEq)]
pub enum Known {
    Running(Address),
    /// It runs, but has lost its socket.
    Unreachable {
        cache_dir: PathBuf,
        mountpoint: Option<PathBuf>,
    },
    /// It has left something unsent in its cache.
    Stopped {
        cache_dir: PathBuf,
        mountpoint: Option<PathBuf>,
    },
}

/// Syncs them all at once, so that one whose server is away holds up no other.
pub async fn sync_all(known: &[Known], flags: SyncFlags) -> ExitCode {
    let codes = join_all(known.iter().map(|known| sync_one(known, flags))).await;
    codes.into_iter().find(|&code| code != ExitCode::SUCCESS).unwrap_or(ExitCode::SUCCESS)
}

async fn sync_one(known: &Known, flags: SyncFlags) -> ExitCode {
    match known {
        Known::Running(address) => {
            // The commands that a message advises need the same flag.
            let report = if *address == Address::default_socket() {
                Report::new()
            } else {
                Report::about(format_args!("--proxy {address}"))
            };
            report.finish(sync_at(address, &report, flags).await)
        }
        Known::Unreachable { cache_dir, mountpoint } => {
            Report::new().finish(Err(lost_its_socket(cache_dir, mountpoint.as_deref())))
        }
        Known::Stopped { cache_dir, mountpoint } => {
            Report::new().finish(Err(left_unsent(cache_dir, mountpoint.as_deref())))
        }
    }
}

async fn sync_at(address: &Address, report: &Report, flags: SyncFlags) -> Result<()> {
    conflicts::sync(&Client::connect(address).await?, report, flags).await
}

fn daemon_of(mountpoint: Option<&Path>) -> String {
    match mountpoint {
        Some(mountpoint) => format!("the mount on {}", shown(mountpoint)),
        None => "its proxy".to_owned(),
    }
}

fn lost_its_socket(cache_dir: &Path, mountpoint: Option<&Path>) -> Failure {
    let cause = format!(
        "this cache may have unsent writes, and the socket of {} was removed; stop it, which sends \
         them, and start it again",
        daemon_of(mountpoint)
    );
    Failure::at(cache_dir, Errno::ENOTCONN, &cause)
}

fn left_unsent(cache_dir: &Path, mountpoint: Option<&Path>) -> Failure {
    let daemon = daemon_of(mountpoint);
    let cause = format!(
        "this cache has unsent writes or reports, and {daemon} is not running; start it again with this \
         cache, or remove the folder to discard them"
    );
    Failure::at(cache_dir, Errno::ENOTCONN, &cause)
}
