//! `larder serve`.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use futures::{StreamExt, stream};
use larder_access::{Gate, Keyring, Limits, Purpose, STATE_FORMAT, Serving, local};
use larder_cluster::{Member, Metadata};
use larder_folder::Folder;
use larder_proto::ChunkId;
use larder_server::store::Retention;
use larder_server::{Config, Server, Settings};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::neighbours::{OnDemand, Presence};
use crate::{background, cluster, daemon, defaults, listen, metrics, values};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The directory to export
    #[arg(
        long,
        value_name = "DIR",
        required_unless_present = "metadata",
        conflicts_with = "metadata"
    )]
    root: Option<PathBuf>,

    /// Where to wait for proxies; 0.0.0.0:7423 lets other machines in, and port 0 picks a free one
    #[arg(long, value_name = "HOST:PORT", default_value = defaults::SERVER_ADDRESS, value_parser = values::host_and_port)]
    listen: String,

    /// The server's own folder, outside the export [default: under ~/.local/state/larder]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,

    /// Serve only ssh mounts, and end after this time without one
    #[arg(long, hide = true, requires = "root", value_parser = values::age)]
    on_demand: Option<Duration>,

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
    location: cluster::Location,

    /// How long content stays in the bucket once no file, conflict, reader or upload needs it; give all servers the same
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = grace)]
    gc_grace: Duration,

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
    daemon::start_logging("info,deadpool=error", arguments.watching.log_format);
    let stop = daemon::stop_on_signal()?;
    match &arguments.root {
        Some(root) => arguments.export_directory(root, stop).await,
        None => arguments.join_cluster(stop).await,
    }
}

fn grace(text: &str) -> Result<Duration, String> {
    const RANGE: std::ops::RangeInclusive<Duration> =
        Duration::from_secs(1)..=Duration::from_secs(3650 * 86_400);
    Some(values::age(text)?)
        .filter(|time| RANGE.contains(time))
        .ok_or_else(|| "the time must be between 1s and 10 years".to_owned())
}

fn warn_if_secrets_are_exported(root: &Path) {
    let own = [Purpose::Server, Purpose::Proxy].into_iter().flat_map(|it| local::find(it, None));
    let folders = own.map(|it| it.keyring.state_dir().to_owned()).chain(local::state_home());
    if let Some(folder) = folders.into_iter().find(|it| larder_server::lies_within(it, root)) {
        tracing::warn!(
            "{folder:?} is inside the export, so any ticket can read the keys that your other servers keep there"
        );
    }
}

impl Arguments {
    async fn export_directory(&self, root: &Path, stop: CancellationToken) -> Result<()> {
        let state_dir = self.state_dir.clone().map_or_else(|| defaults::state_dir(root), Ok)?;
        let config = Config {
            root: root.to_owned(),
            state_dir: state_dir.clone(),
            max_watches: self.max_watches,
            settings: self.settings(),
        };
        let presence = Presence::announce(root, &state_dir, self.on_demand.is_some()).await?;
        let (server, real_root) = (Server::open(config)?, root.canonicalize()?);
        if let Some(linger) = self.on_demand {
            let gate = Gate::open(self.limits());
            let on_demand =
                OnDemand { server: server.clone(), gate: gate.clone(), stop: stop.clone() };
            let connections = presence.open(&gate, Some(on_demand.clone()))?;
            let line = format!("serving {real_root:?} to ssh mounts");
            background::detach(background::log_of("server", &real_root)?, &line)?;
            tokio::spawn(on_demand.end_in_time(linger));
            return Ok(server.serve_connections(connections, gate, stop).await?);
        }
        warn_if_secrets_are_exported(&real_root);
        let listener = listen::bind(&self.listen).await?;
        let (home, place) =
            (defaults::state_home(Some(&real_root)), (Purpose::Server, listener.local_addr()?));
        let guard = (!self.insecure).then(|| listen::guard(&state_dir, home, place, self.limits()));
        let guard = guard.transpose()?;
        // Only a hint, which must not keep a server on a full disk from starting.
        if guard.is_some()
            && let Err(error) = Keyring::at(&state_dir).record_root(&real_root)
        {
            tracing::warn!("`larder ticket` may need --state-dir to find this server: {error}");
        }
        self.serve(server, (listener, guard), Some(presence), format!("{root:?}"), stop).await
    }

    async fn join_cluster(&self, stop: CancellationToken) -> Result<()> {
        let (url, bucket) = self.location.check()?;
        let Some(metadata) = stop.run_until_cancelled(Metadata::create(url)).await else {
            return Ok(());
        };
        let metadata = Arc::new(metadata?);
        let bucket = bucket.attach(&metadata).await?;
        let usual = || defaults::cluster_state_dir(metadata.id, &self.listen);
        let state_dir = self.state_dir.clone().map_or_else(usual, Ok)?;
        let state = Folder::claim(&state_dir, STATE_FORMAT)?;
        let listener = listen::bind(&self.listen).await?;
        let address = listener.local_addr()?;
        let guard = match self.insecure {
            true => None,
            false => {
                Some(cluster::guard(metadata.clone(), &state_dir, address, self.limits()).await?)
            }
        };
        let config = larder_cluster::Config {
            settings: self.settings(),
            grace: self.gc_grace,
            address: listen::as_others_see(address).unwrap_or_else(|| address.to_string()),
            identity: ChunkId::of(&larder_folder::identity(state.path())?).key(),
        };
        let member = Member::join(&metadata, bucket, config).await?;
        let what = format!("the export {:016x}", metadata.id);
        let served = self.serve(member.server.clone(), (listener, guard), None, what, stop).await;
        member.leave().await;
        served
    }

    async fn serve(
        &self,
        server: Server,
        (listener, guard): (TcpListener, Option<(Arc<Gate>, Serving)>),
        presence: Option<Presence>,
        what: String,
        stop: CancellationToken,
    ) -> Result<()> {
        let (address, (gate, _serving)) = (listener.local_addr()?, guard.unzip());
        let gate = gate.unwrap_or_else(|| {
            listen::warn_if_exposed(address);
            Gate::open(self.limits())
        });
        let _metrics = match &self.watching.metrics {
            Some(address) => {
                let readings = metrics::of_server(server.clone(), gate.clone());
                Some(metrics::serve(address, readings, |_| Ok(gate.clone())).await?)
            }
            None => None,
        };
        let by_door = presence.map(|presence| presence.open(&gate, None)).transpose()?;
        let connections =
            stream::select(gate.accept_tcp(listener, "h2")?, stream::iter(by_door).flatten());
        daemon::announce(format_args!("serving {what} on {address}"));
        Ok(server.serve_connections(connections, gate, stop).await?)
    }

    fn settings(&self) -> Settings {
        let Self { read_only, lease_term, memory_cache, .. } = *self;
        let retention = Retention { age: self.conflict_age, bytes: self.conflict_size };
        Settings { read_only, lease_term, retention, memory_cache }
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
