//! `larder proxy`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use larder_client::Address;
use larder_proxy::{Config, Listener, Proxy};

use crate::{daemon, defaults, values};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The server to cache
    #[arg(long, value_name = "HOST:PORT", default_value = defaults::SERVER_ADDRESS, value_parser = values::host_and_port)]
    server: String,

    /// No TLS and no authentication, towards the server and on a TCP --listen
    #[arg(long)]
    insecure: bool,

    /// A new or empty folder for the cache, or one that a proxy has used [default: ~/.cache/larder/proxy]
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
}

pub(crate) async fn run(arguments: Arguments) -> Result<()> {
    daemon::log_to_stderr("info");
    let stop = daemon::stop_on_signal()?;
    let proxy = Proxy::start(arguments.config()?).await?;
    let (listener, address) = arguments.listen().await?;
    daemon::announce(format_args!("proxy for {} on {address}", arguments.server));
    Ok(larder_proxy::serve(proxy, listener, stop).await?)
}

impl Arguments {
    fn config(&self) -> Result<Config> {
        let cache_dir = self.cache_dir.clone().map_or_else(defaults::cache_dir, Ok)?;
        let mut config = Config::new(self.server.clone(), cache_dir, self.cache_size);
        config.timeout = self.timeout;
        Ok(config)
    }

    async fn listen(&self) -> Result<(Listener, Address)> {
        let address = self.listen.clone().unwrap_or_else(Address::default_socket);
        match &address {
            Address::Unix(path) => {
                if let Some(folder) = path.parent().filter(|_| self.listen.is_none()) {
                    defaults::own_private_folder(folder)?;
                }
                let listener =
                    Listener::unix(path).with_context(|| format!("cannot listen on {address}"))?;
                Ok((listener, address))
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
