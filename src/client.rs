//! Which proxy a client command is for.

use std::ffi::OsString;
use std::os::unix::fs::FileTypeExt;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, bail};
use clap::builder::{OsStringValueParser, TypedValueParser};
use larder_client::{Address, Ticket};
use larder_client_cli::{Command, Daemon, DaemonState};
use tokio::task::spawn_blocking;

use crate::registry;

#[derive(clap::Args)]
pub(crate) struct Choice {
    /// The proxy that client commands use: a mount point, unix:PATH or HOST:PORT [default: the mount that you are in, or the default socket; for sync and status, all your proxies and mounts]
    #[arg(long, env = "LARDER_PROXY", global = true, value_name = "ADDRESS", value_parser = OsStringValueParser::new().try_map(named))]
    proxy: Option<Named>,

    /// The ticket for a proxy that listens on TCP, unless you run that on this machine
    #[arg(long, env = "LARDER_PROXY_TICKET", global = true, value_name = "FILE")]
    proxy_ticket: Option<PathBuf>,
}

#[derive(Clone)]
enum Named {
    Address(Address),
    Mount(PathBuf),
}

impl Choice {
    pub(crate) async fn run(self, command: Command) -> Result<ExitCode> {
        let (address, ticket) = self.resolve().await?;
        if let Some(address) = address {
            let mounts = async { spawn_blocking(registry::mounts).await.unwrap_or_default() };
            return Ok(
                larder_client_cli::run_named(mounts, &address, ticket.as_ref(), command).await
            );
        }
        if let Command::Sync { flags, discard: None } = command {
            let daemons = spawn_blocking(registry::find).await??;
            if daemons.iter().any(|daemon| daemon.state != DaemonState::Stopped) {
                return Ok(larder_client_cli::sync_all(&daemons, flags).await);
            }
        }
        Ok(larder_client_cli::run_here(&spawn_blocking(registry::mounts).await?, command).await)
    }

    pub(crate) async fn status(self, as_json: bool) -> Result<ExitCode> {
        let (address, ticket) = self.resolve().await?;
        let mut daemons = spawn_blocking(registry::find).await??;
        if let Some(address) = address {
            let known = daemons
                .into_iter()
                .find(|it| it.state == DaemonState::Running && it.address == address);
            daemons = vec![known.unwrap_or_else(|| Daemon::at(address))];
        }
        Ok(larder_client_cli::status(&daemons, ticket.as_ref(), as_json).await)
    }

    async fn resolve(self) -> Result<(Option<Address>, Option<Ticket>)> {
        let ticket = self.proxy_ticket.map(Ticket::from_file).transpose()?;
        let address = match self.proxy {
            Some(Named::Address(address)) => Some(address),
            Some(Named::Mount(path)) => Some(spawn_blocking(|| address_of(path)).await??),
            None => ticket.as_ref().map(Ticket::address),
        };
        Ok((address, ticket))
    }
}

fn address_of(path: PathBuf) -> Result<Address> {
    match larder_client_cli::mount_at(&registry::mounts(), &path) {
        Some(mount) => Ok(mount.address.clone()),
        None => bail!("--proxy: no mount of yours runs at {path:?}; `larder status` lists them"),
    }
}

fn named(text: OsString) -> Result<Named, &'static str> {
    if let Some(Ok(address)) = text.to_str().map(str::parse) {
        return Ok(Named::Address(address));
    }
    let path = PathBuf::from(text);
    // Looking at a mount could wait for its server, so that comes last.
    let is_place = larder_client_cli::mount_at(&registry::mounts(), &path).is_some()
        || path.metadata().is_ok_and(|found| !found.file_type().is_socket());
    if is_place {
        Ok(Named::Mount(path))
    } else {
        Err("write unix:PATH or HOST:PORT, or a mount point")
    }
}
