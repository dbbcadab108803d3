//! The Larder proxy: sessions on a server's files, through a bounded cache on local disk. Internal.
//!
//! [`Proxy`] holds all policy. A front, such as the gRPC one behind [`serve`], only adapts calls.

mod cache;
mod chunks;
mod draft;
mod front;
mod link;
mod open;
mod read_ahead;
mod records;
mod resolve;
mod session;
mod snapshot;
mod stats;
mod tree;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use larder_proto::{Errno, Error, Result};
use tokio_util::task::AbortOnDropHandle;

use crate::cache::Cache;
use crate::chunks::Chunks;
pub use crate::front::{Listener, serve};
use crate::link::Link;
use crate::open::Openings;
use crate::records::Records;
pub use crate::session::{OpenOptions, Session};
use crate::stats::Counters;
pub use crate::stats::Stats;
pub use crate::tree::Listing;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// `HOST:PORT`.
    pub server: String,
    pub cache_dir: PathBuf,
    pub cache_size: u64,
    /// How long the server may stay silent before calls fail.
    pub timeout: Duration,
    /// Trust the cache without asking, so that a test can show that it would notice.
    #[cfg(feature = "planted-faults")]
    pub skip_freshness_check: bool,
}

impl Config {
    pub fn new(server: String, cache_dir: PathBuf, cache_size: u64) -> Self {
        Self {
            server,
            cache_dir,
            cache_size,
            timeout: Duration::from_secs(30),
            #[cfg(feature = "planted-faults")]
            skip_freshness_check: false,
        }
    }
}

#[derive(Clone)]
pub struct Proxy {
    home: Arc<Home>,
    _tasks: Arc<[AbortOnDropHandle<()>]>,
}

/// One server, and what the proxy knows of its export.
struct Home {
    #[cfg(feature = "planted-faults")]
    config: Config,
    link: Arc<Link>,
    cache: Arc<Cache>,
    chunks: Arc<Chunks>,
    records: Records,
    openings: Openings,
    counters: Arc<Counters>,
}

impl Proxy {
    /// Opens the cache. The server need not be up yet.
    pub async fn start(config: Config) -> Result<Self> {
        let counters = Arc::new(Counters::default());
        let (folder, size) = (config.cache_dir.clone(), config.cache_size);
        let cache = blocking(move || Cache::open(&folder, size)).await?;
        let link = Link::new(&config, counters.clone());
        let tasks =
            [tokio::spawn(link.clone().monitor()), tokio::spawn(cache.clone().keep_saving_order())];
        let home = Home {
            #[cfg(feature = "planted-faults")]
            config,
            link,
            chunks: Arc::new(Chunks::new(cache.clone())),
            records: Records::new(cache.clone()),
            cache,
            openings: Openings::default(),
            counters,
        };
        Ok(Self { home: Arc::new(home), _tasks: tasks.map(AbortOnDropHandle::new).into() })
    }

    /// Saves what is worth keeping for the next start.
    pub async fn stop(&self) -> Result<()> {
        self.home.records.finish().await;
        self.home.cache.save_order().await;
        Ok(())
    }
}

/// Runs blocking work off the async runtime.
async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let outcome = tokio::task::spawn_blocking(work).await;
    outcome.map_err(|error| Error::new(Errno::EIO, format!("the proxy's task failed: {error}")))?
}
