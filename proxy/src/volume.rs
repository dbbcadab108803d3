//! One export, as this proxy serves it. It only puts the parts together, and starts and ends them.
//!
//! Calls go down this list, and invalidations come back up through [`Invalidations`]:
//! [`Prefetcher`] and [`Changes`]; [`Opener`]; [`Names`]; [`WriteBack`]; [`Content`] and [`Lease`]; [`Link`].

use std::sync::Arc;

use larder_leases::{ProxyId, Role};
use larder_proto::{ChunkId, RemotePath, Result};

use crate::attendant::Attendant;
use crate::cache::Cache;
use crate::changes::Changes;
use crate::chunks::Chunks;
use crate::content::Content;
use crate::invalidations::Invalidations;
use crate::lease::{self, Lease};
use crate::link::Link;
use crate::names::Names;
use crate::open::{Found, Opener};
use crate::peers::{Member, Peers};
use crate::prefetch::Prefetcher;
use crate::stats::Counters;
use crate::tasks::Tasks;
use crate::write_back::{Courier, Destination, Journal, Reporter, WriteBack};
use crate::{Config, Graft, Mode};

pub(crate) struct Volume {
    pub graft: Graft,
    pub link: Arc<Link>,
    pub lease: Arc<Lease>,
    pub content: Arc<Content>,
    pub destination: Arc<Destination>,
    pub reporter: Arc<Reporter>,
    pub write_back: Arc<WriteBack>,
    pub names: Arc<Names>,
    pub opener: Arc<Opener>,
    pub changes: Arc<Changes>,
    pub prefetcher: Arc<Prefetcher>,
    pub invalidations: Arc<Invalidations>,
    attendant: Arc<Attendant>,
    tasks: Tasks,
}

/// What all volumes have in common.
pub(crate) struct Shared {
    pub config: Config,
    pub cache: Arc<Cache>,
    pub chunks: Arc<Chunks>,
    pub counters: Arc<Counters>,
    pub tasks: Tasks,
    pub calls: crate::status::Calls,
}

impl Volume {
    /// `journal` is what an earlier run has left unsent for it.
    pub(crate) fn new(
        shared: &Shared,
        graft: Graft,
        journal: Option<Journal>,
        peers: Option<&Arc<Peers>>,
    ) -> Result<Arc<Self>> {
        let Shared { config, cache, counters, tasks, .. } = shared;
        // Two addresses may lead to one server, which must then take them for two proxies.
        let id = ProxyId(identity(cache) ^ graft.salt());
        let link = Link::new(&graft, config, id, counters.clone())?;
        let role = match config.mode {
            Mode::Check => Role::Checks,
            Mode::Lease => Role::Caches,
            Mode::Delayed => Role::Delays,
        };
        let lease = Lease::new(link.clone(), id, role);
        let content = Content::new(shared, &graft, link.clone(), peers.map(Member::new));
        let invalidations = Invalidations::new(graft.clone());
        let destination = Destination::new(&graft, lease.clone());
        let reporter = Reporter::new(shared, graft.clone(), link.clone());
        let write_back =
            WriteBack::new(shared, &graft, journal, &lease, &content, &reporter, &invalidations);
        let names = Names::new(
            shared,
            graft.clone(),
            lease.clone(),
            write_back.clone(),
            invalidations.clone(),
        );
        let opener = Opener::new(shared, names.clone(), content.clone());
        Ok(Arc::new(Self {
            changes: Changes::new(
                config,
                names.clone(),
                content.clone(),
                destination.clone(),
                invalidations.clone(),
            ),
            prefetcher: Prefetcher::new(shared, opener.clone()),
            attendant: Attendant::new(config, names.clone(), invalidations.clone()),
            tasks: tasks.clone(),
            graft,
            link,
            lease,
            content,
            destination,
            reporter,
            write_back,
            names,
            opener,
            invalidations,
        }))
    }

    /// Starts its tasks, and waits a little for the server.
    pub(crate) async fn start(&self) {
        self.tasks.spawn(self.link.clone().monitor());
        self.tasks.spawn(self.attendant.clone().attend());
        let Self { content, destination, reporter, .. } = self;
        self.write_back.start(Courier::new(content.clone(), destination.clone(), reporter.clone()));
        let joining = async {
            if let Some(member) = &self.content.member {
                self.tasks.spawn(member.clone().attend(self.link.clone()));
                member.settle_in().await;
            }
        };
        tokio::join!(self.lease.settle_in(), joining);
    }

    /// A program's open. `None` if the directory exists and the name does not.
    pub(crate) async fn open(&self, path: &RemotePath, for_writing: bool) -> Found {
        self.prefetcher.on_open(path);
        self.opener.current(path, for_writing, &|| self.prefetcher.on_miss(path)).await
    }

    /// The last word to the server, once what can be sent has been.
    pub(crate) async fn leave(&self) {
        self.write_back.finish().await;
        // With writes unsent, the lease keeps others from reading past them for a little longer.
        if self.write_back.unsent().0 == 0 {
            self.lease.leave().await;
        }
        self.link.say_goodbye().await;
        self.content.records.finish().await;
    }
}

/// So that a restarted proxy takes over its own lease at once.
fn identity(cache: &Cache) -> u64 {
    #[cfg(feature = "simulation")]
    if let Some(machine) = larder_proto::machine::simulated() {
        return ChunkId::of(&machine.boot_id()).key();
    }
    larder_folder::identity(cache.path())
        .map_or_else(|_| lease::random(), |it| ChunkId::of(&it).key())
}
