//! The Larder proxy: sessions on servers' files, through a bounded cache on local disk. Internal.
//!
//! [`Proxy`] holds all policy. A front, such as the gRPC one behind [`serve`], only adapts calls.

mod attendant;
mod cache;
mod changes;
mod chunks;
mod config;
mod conflicts;
mod content;
mod draft;
mod embedded;
mod front;
mod grafts;
mod growth;
mod invalidations;
mod lease;
mod link;
mod listing;
mod names;
mod open;
mod patched;
mod peers;
mod prefetch;
mod read_ahead;
mod records;
mod resolve;
mod session;
mod snapshot;
mod stats;
mod status;
mod sync;
mod tasks;
mod trace;
mod tree;
mod volume;
mod warm;
mod watch;
mod write_back;

use std::sync::Arc;

use futures::future::{join_all, try_join_all};
pub use larder_coherence::Applied;
use larder_proto::{Errno, Error, Result, blocking};
use tokio_util::sync::DropGuard;

use crate::cache::Cache;
use crate::chunks::Chunks;
pub use crate::config::{Compress, Config, Mode};
pub use crate::embedded::Observer;
pub use crate::front::{Listener, serve};
pub use crate::grafts::Graft;
use crate::grafts::Grafts;
pub use crate::growth::Growth;
pub use crate::lease::{Fence, FileLock, LockRequest};
pub use crate::listing::Listing;
pub use crate::peers::PeerConfig;
use crate::peers::Peers;
pub use crate::session::{Allocation, Excerpt, OpenOptions, Session, Sought};
use crate::stats::Counters;
pub use crate::stats::Stats;
pub use crate::status::WaitingCall;
use crate::tasks::Tasks;
use crate::trace::Trace;
use crate::volume::{Shared, Volume};
pub use crate::watch::Watch;
use crate::write_back::Strays;
#[cfg(any(test, feature = "fuzzing"))]
pub use crate::{records::check_record, write_back::check_note};

#[derive(Clone)]
pub struct Proxy {
    shared: Arc<Shared>,
    grafts: Arc<Grafts>,
    strays: Arc<Strays>,
    trace: Option<Arc<Trace>>,
    _ends_tasks: Arc<DropGuard>,
    /// This is the observer's own handle.
    is_observer: bool,
}

impl Proxy {
    /// Opens the cache. The servers need not be up yet.
    pub async fn start(config: Config) -> Result<Self> {
        Graft::check_all(&config.grafts)?;
        let (folder, size) = (config.cache_dir.clone(), config.cache_size);
        let (cache, mut strays) =
            blocking(move || Cache::open_with(&folder, size, write_back::recover)).await?;
        let trace = config.trace.as_deref().map(Trace::start).transpose()?;
        let (counters, (tasks, ends_tasks)) = (Arc::new(Counters::default()), Tasks::new());
        let chunks = Arc::new(Chunks::new(cache.clone(), config.memory_cache, counters.clone()));
        let shared =
            Arc::new(Shared { config, cache, chunks, counters, tasks, calls: Default::default() });
        shared.tasks.spawn(shared.cache.clone().keep_saving_order());

        let peers = start_peers(&shared).await?;
        let journals = shared.config.grafts.iter().zip(strays.hand_out(&shared.config.grafts));
        let volume = |(graft, journal): (&Graft, _)| {
            Volume::new(&shared, graft.clone(), journal, peers.as_ref())
        };
        let grafts = Arc::new(Grafts::new(journals.map(volume).collect::<Result<_>>()?));
        shared.tasks.spawn(grafts.clone().learn_modes());
        join_all(grafts.volumes().iter().map(|volume| volume.start())).await;
        let (strays, _ends_tasks) = (Arc::new(strays), Arc::new(ends_tasks));
        Ok(Self { shared, grafts, strays, trace, _ends_tasks, is_observer: false })
    }

    /// Fails unless every server has let this proxy in.
    pub async fn check_reachable(&self) -> Result<()> {
        try_join_all(self.grafts.volumes().iter().map(|volume| volume.link.check())).await.map(drop)
    }

    /// Sends unsent writes, gives the leases back, and saves what is worth keeping for the next
    /// start. Fails if a write is not where its writer expects it.
    pub async fn stop(&self) -> Result<()> {
        let volumes = self.grafts.volumes();
        volumes.iter().for_each(|volume| volume.write_back.stop_delaying());
        let synced = self.sync_all().await;
        join_all(volumes.iter().map(|volume| volume.leave())).await;
        self.shared.cache.save_order().await;
        if let Some(trace) = &self.trace {
            trace.finish().await;
        }
        synced
    }
}

async fn start_peers(shared: &Shared) -> Result<Option<Arc<Peers>>> {
    let Some(config) = shared.config.peers.clone() else { return Ok(None) };
    let is_guarded = |graft: &Graft| graft.ticket.is_some() || graft.route.is_some();
    if config.is_insecure && shared.config.grafts.iter().any(is_guarded) {
        return Err(Error::new(
            Errno::EINVAL,
            "an --insecure peer would hand out what a ticket or ssh guards; leave out one of them",
        ));
    }
    let (peers, serving) =
        Peers::start(config, shared.chunks.clone(), shared.counters.clone()).await?;
    shared.tasks.spawn(serving);
    let told = Arc::downgrade(&peers);
    shared
        .cache
        .on_eviction(move |keys| told.upgrade().into_iter().for_each(|it| it.evicted(keys)));
    Ok(Some(peers))
}
