//! The Larder server: one export, offered to proxies over gRPC. Internal.
//!
//! [`service`] adapts calls, [`authorize`] admits them, [`export`] orders them, and a
//! [`store::Store`] carries them out.

mod authorize;
mod commons;
mod download;
mod export;
mod feed;
mod in_place;
mod leases;
mod office;
mod once;
mod peers;
mod prefix;
mod service;
mod stagings;
mod stats;
pub mod store;
mod subscribe;
mod upload;

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures::Stream;
use larder_access::{Client, Connection, Gate, Limits, STATE_FORMAT};
use larder_folder::Folder;
use larder_proto::standard::{HealthReporter, ServingStatus, with_standard_services};
use larder_proto::wire::export_server::{ExportServer, SERVICE_NAME};
use larder_proto::{ChunkId, Errno, Error, Result, blocking};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

use crate::commons::Commons;
use crate::export::Export;
pub use crate::export::{ChangeKind, ChangeRecord};
use crate::in_place::in_place;
use crate::leases::{Leases, RosterFolder};
use crate::office::Standing;
pub use crate::office::{Earlier, Office, Roster, Term, deposed};
use crate::once::Once;
use crate::service::Service;
pub use crate::stats::Stats;
use crate::store::{DirectoryStore, Retention, Store};

/// How long a stopping server waits for the replies to its last changes to leave.
const FAREWELL: Duration = Duration::from_millis(50);

/// For the export of a directory.
#[derive(Clone, Debug)]
pub struct Config {
    pub root: PathBuf,
    pub state_dir: PathBuf,
    /// How many directories may be watched, and so be under lease.
    pub max_watches: usize,
    pub settings: Settings,
}

/// For any store.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub read_only: bool,
    pub lease_term: Duration,
    pub retention: Retention,
    /// For chunks; 0 keeps none.
    pub memory_cache: u64,
}

impl Config {
    /// Small, since a directory has the page cache behind it, and a larger tier measures no faster.
    pub const MEMORY_CACHE: u64 = 16 << 20;

    pub fn new(root: PathBuf, state_dir: PathBuf) -> Self {
        let settings = Settings {
            read_only: false,
            lease_term: Duration::from_secs(10),
            retention: Retention { age: Duration::from_secs(30 * 86_400), bytes: 10 << 30 },
            memory_cache: Self::MEMORY_CACHE,
        };
        Self { root, state_dir, max_watches: 1 << 18, settings }
    }
}

#[derive(Clone)]
pub struct Server {
    commons: Arc<Commons>,
    standing: watch::Sender<Standing>,
}

impl Server {
    /// Opens the export. Nothing in it is read until a proxy asks. Needs a Tokio runtime.
    pub fn open(config: Config) -> Result<Self> {
        let about_root =
            |error| Error::from(error).about(format_args!("cannot export {:?}", config.root));
        let root = config.root.canonicalize().map_err(about_root)?;
        if lies_within(&config.state_dir, &root) {
            let message = format!(
                "the state folder {:?} is inside the export; give --state-dir a folder outside it",
                config.state_dir
            );
            return Err(Error::new(Errno::EINVAL, message));
        }
        std::fs::read_dir(&root).map_err(about_root)?;
        let state = Folder::claim(&config.state_dir, STATE_FORMAT)
            .map_err(|error| Error::new(Errno::EINVAL, error.to_string()))?;
        let store = DirectoryStore::open(&root, &state, &config)?;
        let (roster, earlier) = RosterFolder::open(state.subfolder("leases")?)?;
        let leases = Leases::new(Arc::new(roster), earlier, config.settings.lease_term);
        let (once, folder) = (Once::open(state.subfolder("changes")?)?, state.path().metadata()?);
        let origin = format!(
            "{} {:?} {}",
            folder.ino(),
            folder.created().ok(),
            rustix::system::uname().nodename().to_string_lossy()
        );
        let id = store.id() ^ ChunkId::of(origin.as_bytes()).key();
        let commons = Commons::new(Arc::new(store), config.settings, id, Some(state));
        let export = Export::new(&commons, leases, once, None);
        Ok(Self::new(commons, Standing::Active(export)))
    }

    fn new(commons: Arc<Commons>, standing: Standing) -> Self {
        Self { commons, standing: watch::Sender::new(standing) }
    }

    /// Whether the directory that it has started with is no longer at its path.
    pub async fn has_lost_root(&self) -> bool {
        self.commons.store.lookup(&Default::default()).await.is_err_and(|it| it.is(Errno::EIO))
    }

    /// The `Export` service with no gate before it, for a caller that adds layers of its own.
    pub fn routes(&self) -> Routes {
        let client = Client::anonymous(&Limits::default());
        let admit = move |mut request: tonic::Request<()>| {
            request.extensions_mut().insert(client.clone());
            Ok(request)
        };
        Routes::new(ExportServer::with_interceptor(Service(self.clone()), admit))
    }

    /// Serves until `stop`, then finishes the changes that are under way.
    pub async fn serve(
        self,
        listener: TcpListener,
        gate: Arc<Gate>,
        stop: CancellationToken,
    ) -> Result<()> {
        let connections = gate.accept_tcp(listener, "h2")?;
        self.serve_connections(connections, gate, stop).await
    }

    /// As [`Self::serve`], for any connections that have come through `gate`.
    pub async fn serve_connections(
        self,
        connections: impl Stream<Item = Connection>,
        gate: Arc<Gate>,
        stop: CancellationToken,
    ) -> Result<()> {
        let health = HealthReporter::new();
        let routes = Routes::new(ExportServer::new(Service(self.clone())));
        let routes = with_standard_services(routes, SERVICE_NAME, health.clone())?;
        let serving = gate.serve(connections, routes);

        // A pinned version is a stream that never ends, so waiting for all streams would hang.
        let finished = async {
            stop.run_until_cancelled(self.keep_reporting(&health)).await;
            for service in ["", SERVICE_NAME] {
                health.set_service_status(service, ServingStatus::NotServing).await;
            }
            self.finish().await;
            tokio::time::sleep(FAREWELL).await;
        };
        tokio::select! {
            biased;
            () = finished => {}
            served = serving => served?,
        }
        self.finish().await;
        Ok(())
    }

    async fn keep_reporting(&self, health: &HealthReporter) {
        let mut standing = self.standing.subscribe();
        loop {
            let is_active = matches!(*standing.borrow_and_update(), Standing::Active(_));
            let status = if is_active { ServingStatus::Serving } else { ServingStatus::NotServing };
            health.set_service_status(SERVICE_NAME, status).await;
            // The sender is a field of `self`, so it cannot be gone.
            let _ = standing.changed().await;
        }
    }

    async fn finish(&self) {
        if let Ok(export) = self.export() {
            export.finish().await;
        }
    }
}

/// Whether `path`, which need not exist yet, is or would be inside the canonical `root`.
pub fn lies_within(path: &std::path::Path, root: &std::path::Path) -> bool {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let existing = path.ancestors().find_map(|ancestor| ancestor.canonicalize().ok());
    existing.is_some_and(|existing| existing.starts_with(root))
}
