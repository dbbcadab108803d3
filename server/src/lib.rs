//! The Larder server: one export, offered to proxies over gRPC. Internal.
//!
//! [`service`] adapts calls, [`export`] orders them, and a [`store::Store`] carries them out.

mod download;
mod export;
mod leases;
mod once;
mod service;
mod stagings;
mod store;
mod upload;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use larder_folder::{Folder, Format};
use larder_proto::wire::export_server::ExportServer;
use larder_proto::{Errno, Error, Result, transport};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic::transport::server::TcpIncoming;

use crate::export::Export;
use crate::service::Service;
use crate::store::DirectoryStore;

const STATE_FORMAT: Format = Format { kind: "state", version: 1 };

/// How long a stopping server waits for the replies to its last changes to leave.
const FAREWELL: Duration = Duration::from_millis(50);

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    pub root: PathBuf,
    pub state_dir: PathBuf,
    pub read_only: bool,
    pub lease_term: Duration,
    /// How many directories may be watched, and so be under lease.
    pub max_watches: usize,
    /// Limits on kept conflicts: the age of each, and the size of all.
    pub conflict_age: Duration,
    pub conflict_size: u64,
}

impl Config {
    pub fn new(root: PathBuf, state_dir: PathBuf) -> Self {
        Self {
            root,
            state_dir,
            read_only: false,
            lease_term: Duration::from_secs(10),
            max_watches: 1 << 18,
            conflict_age: Duration::from_secs(30 * 86_400),
            conflict_size: 10 << 30,
        }
    }
}

pub struct Server {
    export: Arc<Export>,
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
        Ok(Self { export: Arc::new(Export::new(Arc::new(store), state, &config)?) })
    }

    /// The gRPC services, for a caller that adds layers of its own.
    pub fn routes(&self) -> Routes {
        Routes::new(ExportServer::new(Service(self.export.clone())))
    }

    /// Serves until `stop`, then finishes the changes that are under way.
    pub async fn serve(self, listener: TcpListener, stop: CancellationToken) -> Result<()> {
        let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
        let serving = transport::server()
            .add_routes(self.routes())
            .serve_with_incoming_shutdown(incoming, stop.cancelled());
        // A pinned version is a stream that never ends, so waiting for all streams would hang.
        let finished = async {
            stop.cancelled().await;
            self.export.finish().await;
            tokio::time::sleep(FAREWELL).await;
        };
        tokio::select! {
            served = serving => served.map_err(|error| Error::new(Errno::EIO, error.to_string()))?,
            () = finished => {}
        }
        self.export.finish().await;
        Ok(())
    }
}

/// Whether `path`, which need not exist yet, is or would be inside the canonical `root`.
pub fn lies_within(path: &std::path::Path, root: &std::path::Path) -> bool {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let existing = path.ancestors().find_map(|ancestor| ancestor.canonicalize().ok());
    existing.is_some_and(|existing| existing.starts_with(root))
}

/// Runs blocking work off the async runtime.
async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    joined(tokio::task::spawn_blocking(work).await)
}

fn joined<T>(outcome: Result<Result<T>, tokio::task::JoinError>) -> Result<T> {
    outcome.map_err(|error| Error::new(Errno::EIO, format!("the server's task failed: {error}")))?
}
