//! `larder umount`.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use larder_client_cli::{Daemon, DaemonState, SyncFlags, sync_all};
use larder_mount::Unmount;
use tokio::task::spawn_blocking;

use crate::registry;

/// As long as systemd gives a mount to send what it has.
const END_WAIT_MAX: Duration = Duration::from_secs(600);
const LOOK_EVERY: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Where a Larder is mounted
    mountpoint: PathBuf,

    /// Take it away even while programs use it, and do not wait; it ends once they have let go
    #[arg(short, long)]
    lazy: bool,
}

pub(crate) async fn run(Arguments { mountpoint: given, lazy }: Arguments) -> Result<ExitCode> {
    let found = spawn_blocking({
        let given = given.clone();
        move || larder_mount::find(&given)
    });
    let found = found.await?.with_context(|| format!("cannot unmount {given:?}"))?;
    let mountpoint = found.with_context(|| {
        format!("no Larder is mounted on {given:?}; `larder status` lists yours")
    })?;
    if lazy {
        return unmount(&mountpoint, Unmount::Lazily).await.map(|()| ExitCode::SUCCESS);
    }

    // Once it is unmounted, only its log would say why a write is not published.
    let mut daemons = daemons_of(&mountpoint).await?;
    daemons.retain(|daemon| daemon.state == DaemonState::Running);
    sync_all(&daemons, SyncFlags::default()).await;
    unmount(&mountpoint, Unmount::IfUnused).await?;

    let began = Instant::now();
    loop {
        let daemons = daemons_of(&mountpoint).await?;
        if !daemons
            .iter()
            .any(|it| matches!(it.state, DaemonState::Running | DaemonState::Unreachable))
        {
            return Ok(sync_all(&daemons, SyncFlags::default()).await);
        }
        if began.elapsed() > END_WAIT_MAX {
            bail!("{mountpoint:?} is unmounted, but its process still runs; see `larder status`");
        }
        tokio::time::sleep(LOOK_EVERY).await;
    }
}

async fn daemons_of(mountpoint: &Path) -> Result<Vec<Daemon>> {
    let mut daemons = spawn_blocking(registry::find).await??;
    daemons.retain(|daemon| daemon.mountpoint.as_deref() == Some(mountpoint));
    Ok(daemons)
}

async fn unmount(mountpoint: &Path, how: Unmount) -> Result<()> {
    let path = mountpoint.to_owned();
    match spawn_blocking(move || larder_mount::unmount(&path, how)).await? {
        Err(error) if error.kind() == ErrorKind::ResourceBusy => bail!(
            "{mountpoint:?} is in use; close its files and leave its directories (`fuser -vm` finds \
             them), or give --lazy"
        ),
        unmounted => unmounted.with_context(|| format!("cannot unmount {mountpoint:?}")),
    }
}
