//! Where a proxy or a mount waits for clients, and serves its metrics.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use larder_access::{Gate, Limits, Purpose, Serving};
use larder_client::Address;
use larder_proxy::{Config, Listener, Proxy};
use tokio_util::task::AbortOnDropHandle;

use crate::registry::{self, Entry};
use crate::{daemon, defaults, listen, metrics, values};

#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct Arguments {
    /// Where to wait for clients: unix:PATH or HOST:PORT [default: a socket that only you can open]
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<Address>,

    /// Where the identity and tickets of a TCP --listen and of --metrics are kept [default: under ~/.local/state/larder]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,

    #[command(flatten)]
    pub watching: daemon::Watching,

    #[command(flatten)]
    limits: listen::ClientLimits,

    /// Open sessions
    #[arg(long, value_name = "COUNT", value_parser = values::count, default_value_t = Limits::default().sessions)]
    max_sessions: u64,
}

/// The daemon that the front belongs to.
pub(crate) struct Owner<'a> {
    pub proxy: &'a Proxy,
    pub config: &'a Config,
    pub mountpoint: Option<&'a Path>,
    /// Where it logs, if that is a file of its own.
    pub log: Option<&'a Path>,
    pub is_insecure: bool,
}

/// What must last as long as the listener.
#[derive(Default)]
pub(crate) struct Upkeep {
    guard: Option<(Arc<Gate>, Serving)>,
    _metrics: Option<AbortOnDropHandle<()>>,
}

impl Arguments {
    pub(crate) async fn open(&self, owner: Owner<'_>) -> Result<(Listener, Address, Upkeep)> {
        let mut upkeep = Upkeep::default();
        let (listener, address) = match self.listen.clone().unwrap_or_else(Address::default_socket)
        {
            Address::Unix(path) => self.socket(path, owner.mountpoint)?,
            Address::Tcp(wanted) => {
                let listener = listen::bind(&wanted).await?;
                let address = listener.local_addr()?;
                if owner.is_insecure {
                    listen::warn_if_exposed(address);
                }
                let gate = self.gate(&owner, address, &mut upkeep)?;
                (Listener::tcp(listener, gate), Address::Tcp(address.to_string()))
            }
            other => bail!("cannot listen on {other}"),
        };
        if let Some(wanted) = &self.watching.metrics {
            let readings = metrics::of_proxy(owner.proxy.clone(), listener.gate());
            let gate = |address| self.gate(&owner, address, &mut upkeep);
            upkeep._metrics = Some(metrics::serve(wanted, readings, gate).await?);
        }
        let entry = Entry {
            address: address.clone(),
            cache_dir: owner.config.cache_dir.clone(),
            server: crate::upstream::describe(&owner.config.grafts),
            log: owner.log.map(Path::to_owned),
            mountpoint: owner.mountpoint.map(Path::to_owned),
        };
        match tokio::task::spawn_blocking(|| registry::register(entry)).await? {
            Ok(()) => {}
            Err(error) => tracing::warn!(
                "plain `larder sync` may miss this proxy ({error:#}), so give it --proxy {address}"
            ),
        }
        Ok((listener, address, upkeep))
    }

    pub(crate) fn paths(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let socket = match &mut self.listen {
            Some(Address::Unix(path)) => Some(path),
            _ => None,
        };
        socket.into_iter().chain(&mut self.state_dir)
    }

    fn socket(&self, mut path: PathBuf, mountpoint: Option<&Path>) -> Result<(Listener, Address)> {
        if let Some(folder) = path.parent().filter(|_| self.listen.is_none()) {
            defaults::own_private_folder(folder)?;
        }
        let mut listener = Listener::unix(&path);
        // A second mount should not need a flag just because the first has the socket.
        if let (Err(error), Some(mountpoint), None) = (&listener, mountpoint, &self.listen)
            && error.kind() == ErrorKind::AddrInUse
        {
            path.set_file_name(format!("{}.sock", defaults::name_for(mountpoint)));
            listener = Listener::unix(&path);
        }
        let address = Address::Unix(path);
        let listener = listener.with_context(|| format!("cannot listen on {address}"))?;
        Ok((listener.limited_to(self.limits()), address))
    }

    fn gate(&self, owner: &Owner, address: SocketAddr, upkeep: &mut Upkeep) -> Result<Arc<Gate>> {
        if owner.is_insecure {
            return Ok(Gate::open(self.limits()));
        }
        if let Some((gate, _)) = &upkeep.guard {
            return Ok(gate.clone());
        }
        let usual = || defaults::proxy_state_dir(&owner.config.cache_dir);
        let state_dir = self.state_dir.clone().map_or_else(usual, Ok)?;
        let home = defaults::state_home(owner.mountpoint);
        let guard = listen::guard(&state_dir, home, (Purpose::Proxy, address), self.limits())?;
        tracing::info!(
            "others need a ticket: `larder ticket create NAME --state-dir {state_dir:?}`"
        );
        Ok(upkeep.guard.insert(guard).0.clone())
    }

    fn limits(&self) -> Limits {
        Limits { sessions: self.max_sessions, ..self.limits.limits() }
    }
}
