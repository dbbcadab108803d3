//! The Larder proxy: sessions on a server's files, through a bounded cache on local disk. Internal.
//!
//! [`Proxy`] holds all policy. A front, such as the gRPC one behind [`serve`], only adapts calls.

mod cache;
mod chunks;
mod conflicts;
mod delayed;
mod draft;
mod embedded;
mod front;
mod lease;
mod link;
mod listing;
mod open;
mod read_ahead;
mod records;
mod resolve;
mod session;
mod snapshot;
mod stats;
mod tree;

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use larder_access::Ticket;
use larder_leases::{ProxyId, Role};
use larder_proto::{ChunkId, Errno, Error, Result, blocking};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::cache::Cache;
use crate::chunks::Chunks;
use crate::delayed::Delayed;
pub use crate::embedded::{Applied, Observer};
pub use crate::front::{Listener, serve};
use crate::lease::Lease;
pub use crate::lease::Ownership;
use crate::link::Link;
pub use crate::listing::Listing;
use crate::open::Openings;
use crate::records::Records;
pub use crate::session::{OpenOptions, Session};
use crate::stats::Counters;
pub use crate::stats::Stats;
#[cfg(any(test, feature = "fuzzing"))]
pub use crate::{delayed::check_note, records::check_record};

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// `HOST:PORT`.
    pub server: String,
    /// Without one, there is no TLS either.
    pub ticket: Option<Ticket>,
    pub cache_dir: PathBuf,
    pub cache_size: u64,
    /// How long the server may stay silent before calls fail.
    pub timeout: Duration,
    pub mode: Mode,
    /// How long a delayed write waits before it is sent.
    pub write_delay: Duration,
    /// What others see when this proxy reads or owns a file.
    pub name: String,
    /// Trust the cache without asking, so that a test can show that it would notice.
    #[cfg(feature = "planted-faults")]
    pub skip_freshness_check: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Every open asks the server.
    Check,
    /// The server calls back before anything changes that the proxy has read.
    Lease,
    /// As `Lease`, and a close returns before the server has the data.
    Delayed,
}

impl Config {
    pub fn new(server: String, cache_dir: PathBuf, cache_size: u64) -> Self {
        Self {
            server,
            ticket: None,
            cache_dir,
            cache_size,
            timeout: Duration::from_secs(30),
            mode: Mode::Check,
            write_delay: Duration::from_secs(1),
            name: format!(
                "{}:{}",
                rustix::system::uname().nodename().to_string_lossy(),
                std::process::id()
            ),
            #[cfg(feature = "planted-faults")]
            skip_freshness_check: false,
        }
    }
}

#[derive(Clone)]
pub struct Proxy {
    home: Arc<Home>,
    _ends_tasks: Arc<DropGuard>,
    /// This is the observer's own handle.
    is_observer: bool,
}

/// One server, and what the proxy knows of its export.
struct Home {
    config: Config,
    link: Arc<Link>,
    lease: Arc<Lease>,
    delayed: Delayed,
    cache: Arc<Cache>,
    chunks: Arc<Chunks>,
    records: Records,
    openings: Openings,
    counters: Arc<Counters>,
    observer: OnceLock<Observer>,
    /// The steps of the end, in order: no more delayed writes, no more lease, no more tasks.
    is_stopping: CancellationToken,
    is_leaving: CancellationToken,
    is_dropped: CancellationToken,
}

impl Proxy {
    /// Opens the cache. The server need not be up yet.
    pub async fn start(config: Config) -> Result<Self> {
        let counters = Arc::new(Counters::default());
        let (folder, size) = (config.cache_dir.clone(), config.cache_size);
        let (cache, recovered) =
            blocking(move || Cache::open_with(&folder, size, delayed::recover)).await?;
        let id = identity(&cache);
        let link = Link::new(&config, id, counters.clone())?;
        let role = match config.mode {
            Mode::Check => Role::Checks,
            Mode::Lease => Role::Caches,
            Mode::Delayed => Role::Delays,
        };
        let home = Arc::new(Home {
            config,
            lease: Lease::new(link.clone(), id, role),
            link,
            delayed: Delayed::default(),
            chunks: Arc::new(Chunks::new(cache.clone())),
            records: Records::new(cache.clone()),
            cache,
            openings: Openings::default(),
            counters,
            observer: OnceLock::new(),
            is_stopping: CancellationToken::new(),
            is_leaving: CancellationToken::new(),
            is_dropped: CancellationToken::new(),
        });
        home.adopt(recovered);
        home.spawn(home.link.clone().monitor());
        home.spawn(home.cache.clone().keep_saving_order());
        home.spawn(home.clone().attend());
        let proxy = Self {
            _ends_tasks: Arc::new(home.is_dropped.clone().drop_guard()),
            home,
            is_observer: false,
        };
        proxy.home.lease.settle_in().await;
        Ok(proxy)
    }

    /// Sends unsent writes, gives the lease back, and saves what is worth keeping for the next
    /// start. Fails if a write is not where its writer expects it.
    pub async fn stop(&self) -> Result<()> {
        let home = &self.home;
        home.is_stopping.cancel();
        let synced = self.sync().await;
        // With writes unsent, the lease keeps others from reading past them for a little longer.
        if home.delayed.unsent().0 == 0 {
            home.is_leaving.cancel();
            home.lease.leave().await;
        }
        home.link.say_goodbye().await;
        home.records.finish().await;
        home.cache.save_order().await;
        match synced?
            .iter()
            .map(|conflict| format!("{} ({})", conflict.path, conflict.id))
            .collect::<Vec<_>>()
        {
            diverted if diverted.is_empty() => Ok(()),
            diverted => Err(Error::new(
                Errno::ESTALE,
                format!("not published, and kept for `larder conflicts`: {}", diverted.join(", ")),
            )),
        }
    }
}

impl Home {
    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.is_dropped.clone().run_until_cancelled_owned(task));
    }
}

/// The same for each start on one cache folder, so that a restarted proxy takes over its own lease
/// at once. Two running proxies cannot share it: the folder is locked, and a copy has another inode.
fn identity(cache: &Cache) -> ProxyId {
    let boot = std::fs::read("/proc/sys/kernel/random/boot_id");
    let (Ok(boot), Ok(folder)) = (boot, std::fs::metadata(cache.path())) else {
        return ProxyId(lease::random());
    };
    let digest = ChunkId::of(
        &[&boot[..], &folder.dev().to_le_bytes(), &folder.ino().to_le_bytes()].concat(),
    )
    .0;
    ProxyId(u64::from_le_bytes(std::array::from_fn(|at| digest[at])))
}
