//! `larder proxy`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::error::ErrorKind;
use larder_client::Address;
use larder_proxy::{Config, Listener, Mode, Proxy};

use crate::{daemon, defaults, values};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The server to cache
    #[arg(long, value_name = "HOST:PORT", default_value = defaults::SERVER_ADDRESS, value_parser = values::host_and_port)]
    server: String,

    /// No TLS and no authentication, towards the server and on a TCP --listen
    #[arg(long)]
    insecure: bool,

    /// A new or empty folder for the cache, or one that a proxy has used [default: under ~/.cache/larder]
    #[arg(long, value_name = "DIR")]
    cache_dir: Option<PathBuf>,

    /// The most disk space that the cache folder ever takes
    #[arg(long, value_name = "SIZE", default_value = "10GiB", value_parser = values::size)]
    cache_size: u64,

    /// Where to wait for clients: unix:PATH or HOST:PORT [default: a socket that only you can open]
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<Address>,

    /// How long the server may stay silent before calls fail
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = values::duration)]
    timeout: Duration,

    /// How the proxy knows that its cache is current [default: check; lease for a mount or delayed write]
    #[arg(long, value_name = "HOW")]
    freshness: Option<Freshness>,

    /// When a close reaches the server
    #[arg(long, value_name = "WHEN", default_value = "on-close")]
    write: Write,

    /// How long a delayed write waits before it is sent
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = values::age)]
    write_delay: Duration,

    /// What others see when this proxy reads or owns a file [default: HOST:PID]
    #[arg(long, value_name = "NAME")]
    name: Option<String>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Freshness {
    /// Every open asks the server
    Check,
    /// The server calls back before a change, so a warm open asks nothing
    Lease,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Write {
    /// Before the close returns
    OnClose,
    /// Later; implies leases. Weakens Whole: until it is sent, a closed file is only in this cache, where it survives a crash of the proxy but not of its machine. Weakens Fresh if the proxy is then dead or cut off for a lease term, or the server's disk is full
    Delayed,
}

pub(crate) async fn run(arguments: Arguments) -> Result<()> {
    daemon::log_to_stderr("info");
    let stop = daemon::stop_on_signal()?;
    let proxy = Proxy::start(arguments.config(Mode::Check, defaults::cache_dir)?).await?;
    let (listener, address) = arguments.listen(None).await?;
    daemon::announce(format_args!("proxy for {} on {address}", arguments.server));
    Ok(larder_proxy::serve(proxy, listener, stop).await?)
}

impl Arguments {
    pub(crate) fn config(
        &self,
        usual_mode: Mode,
        usual_cache: impl FnOnce() -> Result<PathBuf>,
    ) -> Result<Config> {
        let cache_dir = self.cache_dir.clone().map_or_else(usual_cache, Ok)?;
        let mut config = Config::new(self.server.clone(), cache_dir, self.cache_size);
        config.timeout = self.timeout;
        config.write_delay = self.write_delay;
        config.name = self.name.clone().unwrap_or(config.name);
        config.mode = match (self.write, self.freshness) {
            (Write::Delayed, Some(Freshness::Check)) => clap::Error::raw(
                ErrorKind::ArgumentConflict,
                "--write delayed needs leases; leave out --freshness check\n",
            )
            .exit(),
            (Write::Delayed, _) => Mode::Delayed,
            (Write::OnClose, Some(Freshness::Lease)) => Mode::Lease,
            (Write::OnClose, Some(Freshness::Check)) => Mode::Check,
            (Write::OnClose, None) => usual_mode,
        };
        Ok(config)
    }

    pub(crate) async fn listen(&self, mountpoint: Option<&Path>) -> Result<(Listener, Address)> {
        let address = self.listen.clone().unwrap_or_else(Address::default_socket);
        match &address {
            Address::Unix(path) => {
                if let Some(folder) = path.parent().filter(|_| self.listen.is_none()) {
                    defaults::own_private_folder(folder)?;
                }
                let (listener, address) = match (Listener::unix(path), mountpoint) {
                    // A second mount should not need a flag just because the first has the socket.
                    (Err(error), Some(mountpoint))
                        if self.listen.is_none()
                            && error.kind() == std::io::ErrorKind::AddrInUse =>
                    {
                        let own =
                            path.with_file_name(format!("{}.sock", defaults::name_for(mountpoint)));
                        (Listener::unix(&own), Address::Unix(own))
                    }
                    (listener, _) => (listener, address.clone()),
                };
                Ok((listener.with_context(|| format!("cannot listen on {address}"))?, address))
            }

            Address::Tcp(wanted) => {
                let listener = daemon::listen(wanted, self.insecure).await?;
                let address = Address::Tcp(listener.local_addr()?.to_string());
                Ok((Listener::tcp(listener), address))
            }
            _ => bail!("cannot listen on {address}"),
        }
    }
}
