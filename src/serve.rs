//! `larder serve`.

use std::path::PathBuf;
use std::time::Duration;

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

    /// How long a proxy may trust its cache without hearing from the server, and so the longest that a dead one holds up a writer
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = values::duration)]
    lease_term: Duration,

    /// How many directories may be watched for direct edits; others are served without leases
    #[arg(long, value_name = "COUNT", default_value_t = 1 << 18)]
    max_watches: usize,

    /// How long a conflict is kept
    #[arg(long, value_name = "TIME", default_value = "30d", value_parser = values::age)]
    conflict_age: Duration,

    /// How much space all kept conflicts may take; the newest stays even if it is larger
    #[arg(long, value_name = "SIZE", default_value = "10GiB", value_parser = values::size)]
    conflict_size: u64,
}

pub(crate) async fn run(arguments: Arguments) -> Result<()> {
    daemon::log_to_stderr("info");
    let stop = daemon::stop_on_signal()?;
    let state_dir = arguments.state_dir.map_or_else(|| defaults::state_dir(&arguments.root), Ok)?;
    let mut config = Config::new(arguments.root.clone(), state_dir);
    config.read_only = arguments.read_only;
    (config.lease_term, config.max_watches) = (arguments.lease_term, arguments.max_watches);
    (config.conflict_age, config.conflict_size) = (arguments.conflict_age, arguments.conflict_size);
    let server = Server::open(config)?;
    let listener = daemon::listen(&arguments.listen, arguments.insecure).await?;
    daemon::announce(format_args!("serving {:?} on {}", arguments.root, listener.local_addr()?));
    Ok(server.serve(listener, stop).await?)
}
