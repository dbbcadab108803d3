//! The Larder proxy: sessions on servers' files, through a bounded cache on local disk. Internal.
//!
//! [`Proxy`] holds all policy. A front, such as the gRPC one behind [`serve`], only adapts calls.

mod cache;
mod chunks;
mod config;
mod conflicts;
mod delayed;
mod draft;
mod embedded;
mod fetch;
mod front;
mod grafts;
mod home;
mod lease;
mod link;
mod listing;
mod names;
mod open;
mod peers;
mod prefetch;
mod read_ahead;
mod records;
mod reserving;
mod resolve;
mod session;
mod snapshot;
mod stats;
mod trace;
mod tree;
mod warm;

use std::sync::Arc;

use futures::future::join_all;
use larder_proto::{Errno, Error, Result, blocking};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::cache::Cache;
use crate::chunks::Chunks;
pub use crate::config::{Compress, Config, Mode};
use crate::delayed::Strays;
pub use crate::embedded::{Applied, Observer};
pub use crate::front::{Listener, serve};
pub use crate::grafts::Graft;
use crate::grafts::Grafts;
use crate::home::{Home, Shared};
pub use crate::lease::{Fence, FileLock, LockRequest};
pub use crate::listing::Listing;
pub use crate::peers::PeerConfig;
use crate::peers::Peers;
pub use crate::session::{OpenOptions, Session};
use crate::stats::Counters;
pub use crate::stats::Stats;
use crate::trace::Trace;
#[cfg(any(test, feature = "fuzzing"))]
pub use crate::{delayed::check_note, records::check_record};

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
        let (cache, mut recovered) =
            blocking(move || Cache::open_with(&folder, size, delayed::recover)).await?;
        let trace = config.trace.as_deref().map(Trace::start).transpose()?;
        let (counters, is_dropped) = (Arc::new(Counters::default()), CancellationToken::new());
        let _ends_tasks = Arc::new(is_dropped.clone().drop_guard());
        let chunks = Arc::new(Chunks::new(cache.clone(), config.memory_cache, counters.clone()));
        let shared = Arc::new(Shared { config, cache, chunks, counters, is_dropped });
        shared.spawn(shared.cache.clone().keep_saving_order());

        let peers = shared.start_peers().await?;
        let home = |graft: &Graft| Home::new(&shared, graft.clone(), peers.as_ref());
        let grafts = Grafts::new(shared.config.grafts.iter().map(home).collect::<Result<_>>()?);
        let grafts = Arc::new(grafts);
        shared.spawn(grafts.clone().learn_modes());
        let strays = Arc::new(recovered.hand_out(grafts.homes()));
        join_all(grafts.homes().iter().map(Home::start)).await;
        Ok(Self { shared, grafts, strays, trace, _ends_tasks, is_observer: false })
    }

    /// Sends unsent writes, gives the leases back, and saves what is worth keeping for the next
    /// start. Fails if a write is not where its writer expects it.
    pub async fn stop(&self) -> Result<()> {
        let homes = self.grafts.homes();
        homes.iter().for_each(|home| home.is_stopping.cancel());
        let synced = self.last_sync().await;
        join_all(homes.iter().map(|home| home.leave())).await;
        self.shared.cache.save_order().await;
        if let Some(trace) = &self.trace {
            trace.finish().await;
        }
        synced
    }
}

impl Shared {
    async fn start_peers(&self) -> Result<Option<Arc<Peers>>> {
        let Some(config) = self.config.peers.clone() else { return Ok(None) };
        if config.is_insecure && self.config.grafts.iter().any(|graft| graft.ticket.is_some()) {
            return Err(Error::new(
                Errno::EINVAL,
                "an --insecure peer would hand out what a ticket guards; leave out one of them",
            ));
        }
        let (peers, serving) =
            Peers::start(config, self.chunks.clone(), self.counters.clone()).await?;
        self.spawn(serving);
        let told = Arc::downgrade(&peers);
        self.cache
            .on_eviction(move |keys| told.upgrade().into_iter().for_each(|it| it.evicted(keys)));
        Ok(Some(peers))
    }
}
