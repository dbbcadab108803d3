//! One server, and what the proxy knows of its export.

use std::sync::{Arc, OnceLock};

use larder_leases::{ProxyId, Role};
use larder_proto::transport::WINDOW_BYTES;
use larder_proto::{ChunkId, Result};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use crate::cache::Cache;
use crate::chunks::Chunks;
use crate::delayed::Delayed;
use crate::lease::{self, Lease};
use crate::link::Link;
use crate::open::Openings;
use crate::peers::{Member, Peers};
use crate::prefetch::Prefetcher;
use crate::records::Records;
use crate::stats::Counters;
use crate::{Config, Graft, Mode, Observer};

pub(crate) struct Home {
    pub graft: Graft,
    pub link: Arc<Link>,
    pub lease: Arc<Lease>,
    pub member: Option<Arc<Member>>,
    pub delayed: Delayed,
    pub records: Records,
    pub openings: Openings,
    pub prefetcher: Prefetcher,
    /// Bytes that all read-ahead together may have in flight.
    pub ahead_budget: Arc<Semaphore>,
    pub observer: OnceLock<Arc<dyn Observer>>,
    /// The first steps of the end, in order: no more delayed writes, no more lease.
    pub is_stopping: CancellationToken,
    pub is_leaving: CancellationToken,
    shared: Arc<Shared>,
}

/// What all homes have in common. A home derefs to it.
pub(crate) struct Shared {
    pub config: Config,
    pub cache: Arc<Cache>,
    pub chunks: Arc<Chunks>,
    pub counters: Arc<Counters>,
    /// The last step of the end: no more tasks.
    pub is_dropped: CancellationToken,
}

impl Home {
    pub(crate) fn new(
        shared: &Arc<Shared>,
        graft: Graft,
        peers: Option<&Arc<Peers>>,
    ) -> Result<Arc<Self>> {
        let Shared { config, cache, counters, .. } = &**shared;
        // Two addresses may lead to one server, which must then take them for two proxies.
        let id = ProxyId(identity(cache) ^ graft.salt());
        let link = Link::new(&graft, config, id, counters.clone())?;
        let role = match config.mode {
            Mode::Check => Role::Checks,
            Mode::Lease => Role::Caches,
            Mode::Delayed => Role::Delays,
        };
        Ok(Arc::new(Self {
            lease: Lease::new(link.clone(), id, role),
            link,
            member: peers.map(Member::new),
            delayed: Delayed::default(),
            records: Records::new(cache.clone(), graft.top.clone(), config.grafts.len()),
            openings: Openings::default(),
            prefetcher: Prefetcher::default(),
            ahead_budget: Arc::new(Semaphore::new(2 * WINDOW_BYTES as usize)),
            observer: OnceLock::new(),
            is_stopping: CancellationToken::new(),
            is_leaving: CancellationToken::new(),
            graft,
            shared: shared.clone(),
        }))
    }

    /// Starts its tasks, and waits a little for the server.
    pub(crate) async fn start(self: &Arc<Self>) {
        self.spawn(self.link.clone().monitor());
        self.spawn(self.clone().attend());
        let joining = async {
            if let Some(member) = &self.member {
                self.spawn(member.clone().attend(self.link.clone()));
                member.settle_in().await;
            }
        };
        tokio::join!(self.lease.settle_in(), joining);
    }

    /// The last word to the server, once what can be sent has been.
    pub(crate) async fn leave(&self) {
        // With writes unsent, the lease keeps others from reading past them for a little longer.
        if self.delayed.unsent().0 == 0 {
            self.is_leaving.cancel();
            self.lease.leave().await;
        }
        self.link.say_goodbye().await;
        self.records.finish().await;
    }
}

impl std::ops::Deref for Home {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.shared
    }
}

impl Shared {
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.is_dropped.clone().run_until_cancelled_owned(task));
    }
}

/// So that a restarted proxy takes over its own lease at once.
fn identity(cache: &Cache) -> u64 {
    larder_folder::identity(cache.path())
        .map_or_else(|_| lease::random(), |it| ChunkId::of(&it).key())
}
