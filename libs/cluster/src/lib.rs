//! An export whose names and manifests are in PostgreSQL, and whose chunks are in S3. Internal.
//!
//! Several servers share it. The one in [`office`] makes changes and grants leases.
//!
//! Crash contract: a change is one transaction, committed after its chunks are in the bucket. It
//! records its own id and outcome, so a repeat applies once on any server. What a crash leaves
//! behind is referred to by nothing, and is collected as [`garbage`].

mod bucket;
mod changes;
mod chunks;
mod conflicts;
mod content;
mod database;
mod fsck;
mod garbage;
mod holds;
mod holes;
mod loans;
mod marks;
mod nodes;
mod office;
mod reach;
mod staging;
mod store;
mod tickets;

use std::sync::Arc;
use std::time::Duration;

use larder_proto::Result;
use larder_server::store::Retention;
use larder_server::{Server, Settings};
use tokio_util::task::AbortOnDropHandle;

pub use crate::bucket::{Bucket, BucketConfig};
use crate::chunks::Chunks;
use crate::content::Manifests;
use crate::database::Database;
pub use crate::database::Metadata;
pub use crate::fsck::{Check, Damage, Findings, fsck};
use crate::holds::Holds;
use crate::office::{Candidate, Seat};
use crate::store::ClusterStore;

pub struct Config {
    pub settings: Settings,
    /// How long content outlives its last name and its last reader.
    pub grace: Duration,
    /// Where proxies find this server.
    pub address: String,
    /// The same only for two servers that cannot both be running.
    pub identity: u64,
}

/// One server's part in the cluster.
pub struct Member {
    pub server: Server,
    candidate: Arc<Candidate>,
    tasks: [AbortOnDropHandle<()>; 3],
}

/// What all parts of one server share.
struct Cluster {
    id: u64,
    database: Database,
    seat: Arc<Seat>,
    chunks: Chunks,
    manifests: Manifests,
    opened: reach::Opened,
    holds: Arc<Holds>,
    grace: Duration,
    retention: Retention,
}

impl Member {
    /// Returns once this server is the active one, or knows that another is.
    pub async fn join(metadata: &Metadata, bucket: Bucket, config: Config) -> Result<Self> {
        let cluster = Arc::new(Cluster {
            id: metadata.id,
            database: metadata.database.clone(),
            seat: Arc::default(),
            chunks: Chunks::new(bucket),
            manifests: Manifests::default(),
            opened: Default::default(),
            holds: Arc::default(),
            grace: config.grace,
            retention: config.settings.retention,
        });
        let store = Arc::new(ClusterStore::new(cluster.clone()));
        let server = Server::standing_by(store, config.settings);
        let candidate = Arc::new(Candidate::new(&cluster, &server, config)?);
        candidate.register().await?;
        if let Err(error) = candidate.step().await {
            server.stand_by(Err(error));
        }
        let tasks = [
            tokio::spawn(candidate.clone().campaign()),
            tokio::spawn(cluster.clone().keep_holding()),
            tokio::spawn(cluster.keep_collecting()),
        ];
        Ok(Self { server, candidate, tasks: tasks.map(AbortOnDropHandle::new) })
    }

    /// Once the server has stopped: lets another take over at once.
    pub async fn leave(self) {
        drop(self.tasks);
        self.candidate.resign().await;
    }
}
