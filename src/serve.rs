//! `larder serve`.

use std::path::PathBuf;

use anyhow::Result;
use larder_server::{Config, Server};

use crate::{daemon, defaults, values};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The directory to export
    #[arg(long, value_name = "DIR")]
    root: PathBuf,

    /// Where to wait for proxies; port 0 picks a free one
    #[arg(long, value_name = "HOST:PORT", default_value = defaults::SERVER_ADDRESS, value_parser = values::host_and_port)]
    listen: String,

    /// The server's own folder, outside the export [default: under ~/.local/state/larder]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,

    /// Refuse every change
    #[arg(long)]
    read_only: bool,

    /// No TLS and no authentication: anyone who can connect has the export
    #[arg(long)]
    insecure: bool,
}

pub(crate) async fn run(arguments: Arguments) -> Result<()> {
    daemon::log_to_stderr("info");
    let stop = daemon::stop_on_signal()?;
    let state_dir = arguments.state_dir.map_or_else(|| defaults::state_dir(&arguments.root), Ok)?;
    let mut config = Config::new(arguments.root.clone(), state_dir);
    config.read_only = arguments.read_only;
    let server = Server::open(config)?;
    let listener = daemon::listen(&arguments.listen, arguments.insecure).await?;
    daemon::announce(format_args!("serving {:?} on {}", arguments.root, listener.local_addr()?));
    Ok(server.serve(listener, stop).await?)
}
