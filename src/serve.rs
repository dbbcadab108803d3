//! `larder serve`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use larder_access::{Gate, Limits, Purpose, local};
use larder_server::{Config, Server};

use crate::{daemon, defaults, listen, metrics, values};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The directory to export
    #[arg(long, value_name = "DIR")]
    root: PathBuf,

    /// Where to wait for proxies; 0.0.0.0:7423 lets other machines in, and port 0 picks a free one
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

    /// How much memory holds chunks that were sent or received lately; 0 turns that off
    #[arg(long, value_name = "SIZE", default_value = values::size_text(Config::MEMORY_CACHE), value_parser = values::size)]
    memory_cache: u64,

    /// How many directories may be watched for direct edits; others are served without leases
    #[arg(long, value_name = "COUNT", default_value_t = 1 << 18)]
    max_watches: usize,

    /// How long a conflict is kept
    #[arg(long, value_name = "TIME", default_value = "30d", value_parser = values::age)]
    conflict_age: Duration,

    /// How much space all kept conflicts may take; the newest stays even if it is larger
    #[arg(long, value_name = "SIZE", default_value = "10GiB", value_parser = values::size)]
    conflict_size: u64,

    #[command(flatten)]
    watching: daemon::Watching,

    #[command(flatten)]
    limits: listen::ClientLimits,

    /// Files open on the server, which are those that a proxy has not cached whole [default: 16384, or a quarter of `ulimit -Hn`]
    #[arg(long, value_name = "COUNT", value_parser = values::count)]
    max_pins: Option<u64>,

    /// Files on their way to the server [default: 4096, or a quarter of `ulimit -Hn`]
    #[arg(long, value_name = "COUNT", value_parser = values::count)]
    max_uploads: Option<u64>,

    /// The size of those files together, each counted in whole MiB
    #[arg(long, value_name = "SIZE", default_value = "4TiB", value_parser = values::size_from(1 << 20))]
    max_staged: u64,
}

pub(crate) async fn run(arguments: Arguments) -> Result<()> {
    daemon::start_logging("info", arguments.watching.log_format);
    let stop = daemon::stop_on_signal()?;
    let config = arguments.config()?;
    let server = Server::open(config.clone())?;
    warn_if_secrets_are_exported(&config.root.canonicalize()?);
    let listener = listen::bind(&arguments.listen).await?;
    let address = listener.local_addr()?;
    let (gate, _serving) = if arguments.insecure {
        listen::warn_if_exposed(address);
        (Gate::open(arguments.limits()), None)
    } else {
        let home = defaults::state_home(Some(&config.root.canonicalize()?));
        let (gate, serving) =
            listen::guard(&config.state_dir, home, (Purpose::Server, address), arguments.limits())?;
        (gate, Some(serving))
    };
    let _metrics = match &arguments.watching.metrics {
        Some(address) => {
            let readings = metrics::of_server(server.clone(), gate.clone());
            Some(metrics::serve(address, readings, |_| Ok(gate.clone())).await?)
        }
        None => None,
    };
    daemon::announce(format_args!("serving {:?} on {address}", arguments.root));
    Ok(server.serve(listener, gate, stop).await?)
}

fn warn_if_secrets_are_exported(root: &std::path::Path) {
    let own = [Purpose::Server, Purpose::Proxy].into_iter().flat_map(|it| local::find(it, None));
    let folders = own.map(|it| it.keyring.state_dir().to_owned()).chain(local::state_home());
    if let Some(folder) = folders.into_iter().find(|it| larder_server::lies_within(it, root)) {
        tracing::warn!(
            "{folder:?} is inside the export, so any ticket can read the keys that your other servers keep there"
        );
    }
}

impl Arguments {
    fn config(&self) -> Result<Config> {
        let state_dir =
            self.state_dir.clone().map_or_else(|| defaults::state_dir(&self.root), Ok)?;
        let mut config = Config::new(self.root.clone(), state_dir);
        (config.read_only, config.memory_cache) = (self.read_only, self.memory_cache);
        (config.lease_term, config.max_watches) = (self.lease_term, self.max_watches);
        (config.conflict_age, config.conflict_size) = (self.conflict_age, self.conflict_size);
        Ok(config)
    }

    fn limits(&self) -> Limits {
        let usual = self.limits.limits();
        Limits {
            pins: self.max_pins.unwrap_or(usual.pins),
            uploads: self.max_uploads.unwrap_or(usual.uploads),
            staged_bytes: self.max_staged,
            ..usual
        }
    }
}
