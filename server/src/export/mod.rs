//! Orders the calls on one export.
//!
//! A call first takes its turn with the leases, which may mean waiting for proxies, and only then
//! the file's lock. The read lock covers finding a version and pinning it; the write lock covers
//! swapping it, until that is on stable storage. No lock is held during a transfer.

mod batch;
mod changes;
mod publish;

use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use larder_access::Client;
use larder_chunking::Memory;
use larder_folder::Folder;
use larder_leases::{Caller, Request, Subject};
use larder_locks::Locks;
use larder_proto::wire::{self, Lease};
use larder_proto::{Attributes, ChunkId, Errno, Error, RemotePath, Result, Version};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

pub(crate) use self::changes::Authority;
pub(crate) use self::publish::Expectation;
use crate::Config;
use crate::leases::Leases;
use crate::once::Once;
use crate::peers::Peers;
use crate::stagings::Stagings;
use crate::stats::Counters;
use crate::store::{Pages, Pin, Staging, Store};

pub(crate) struct Export {
    pub store: Arc<dyn Store>,
    pub leases: Arc<Leases>,
    pub stagings: Stagings,
    pub counters: Counters,
    /// Tells this export from one at the same path on another machine.
    pub id: u64,
    pub memory: Memory,
    pub peers: Arc<Peers>,
    locks: Locks<RemotePath>,
    once: Once,
    /// Bounds the descriptors that batches hold.
    batch_files: tokio::sync::Semaphore,
    changes: TaskTracker,
    stopping: CancellationToken,
    read_only: bool,
    space: Arc<Mutex<Option<wire::Space>>>,
    _tasks: [AbortOnDropHandle<()>; 4],
    _state: Folder,
}

impl Export {
    pub(crate) fn new(store: Arc<dyn Store>, state: Folder, config: &Config) -> Result<Arc<Self>> {
        let leases = Leases::open(&state, config.lease_term)?;
        let space = Arc::<Mutex<_>>::default();
        let tasks = [
            tokio::spawn(leases.clone().keep_time()),
            tokio::spawn(changes::pass_on_notices(store.clone(), leases.clone())),
            tokio::spawn(publish::keep_pruning_conflicts(store.clone())),
            tokio::spawn(keep_measuring(store.clone(), space.clone())),
        ];
        let folder = state.path().metadata()?;
        let origin = format!(
            "{} {:?} {}",
            folder.ino(),
            folder.created().ok(),
            rustix::system::uname().nodename().to_string_lossy()
        );
        let export = Arc::new(Self {
            id: store.id() ^ ChunkId::of(origin.as_bytes()).key(),
            store,
            leases,
            stagings: Stagings::default(),
            locks: Locks::default(),
            once: Once::open(state.subfolder("changes")?)?,
            counters: Counters::default(),
            memory: Memory::new(config.memory_cache),
            peers: Arc::default(),
            batch_files: tokio::sync::Semaphore::new(8 * larder_proto::limits::BATCH_STEPS_MAX),
            changes: TaskTracker::new(),
            stopping: CancellationToken::new(),
            read_only: config.read_only,
            space,
            _tasks: tasks.map(AbortOnDropHandle::new),
            _state: state,
        });
        // Soon, before direct edits cover the tracks.
        let recovering = export.clone();
        tokio::spawn(async move { recovering.once.recover(&*recovering.store).await });
        Ok(export)
    }

    pub(crate) fn epoch(&self) -> u64 {
        self.once.epoch()
    }

    /// Measured ahead, so that a heartbeat never waits for the disk.
    pub(crate) fn space(&self) -> Option<wire::Space> {
        *self.space.lock()
    }

    pub(crate) async fn lookup(
        &self,
        caller: Option<Caller>,
        path: &RemotePath,
        for_writing: bool,
    ) -> Result<(Option<Attributes>, Lease)> {
        let lease = self.admit_read(caller, Subject::Entry(path.clone())).await?;
        let _lock = self.locks.read(path).await;
        if for_writing {
            self.check_writable(path).await?;
        }
        Ok((self.store.lookup(path).await?, lease))
    }

    pub(crate) async fn list(
        &self,
        caller: Option<Caller>,
        path: &RemotePath,
    ) -> Result<(Pages, Lease)> {
        let lease = self.admit_read(caller, Subject::Listing(path.clone())).await?;
        Ok((self.store.list(path).await?, lease))
    }

    pub(crate) async fn open(
        &self,
        caller: Option<Caller>,
        path: &RemotePath,
        for_writing: bool,
    ) -> Result<(Option<Arc<dyn Pin>>, Lease)> {
        let lease = self.admit_read(caller, Subject::Entry(path.clone())).await?;
        let _lock = self.locks.read(path).await;
        if for_writing {
            self.check_writable(path).await?;
        }
        let pin = self.store.pin(path).await?;
        if let Some(caller) = caller.filter(|_| pin.is_some() && lease != Lease::Unspecified) {
            self.leases.note_reader(path, caller.proxy);
        }
        Ok((pin, lease))
    }

    pub(crate) async fn resume(
        &self,
        path: &RemotePath,
        version: &Version,
    ) -> Result<Arc<dyn Pin>> {
        self.store.pin_version(path, version).await
    }

    pub(crate) async fn stage(
        &self,
        path: &RemotePath,
        may_divert: bool,
    ) -> Result<Arc<dyn Staging>> {
        self.refuse_if_read_only()?;
        self.store.stage(path, may_divert).await
    }

    /// Refuses further changes and waits for those under way.
    pub(crate) async fn finish(&self) {
        self.stopping.cancel();
        self.changes.close();
        self.changes.wait().await;
    }

    /// The lease is recorded and the directory watched before anything is read, so that no change
    /// can slip in between.
    async fn admit_read(&self, caller: Option<Caller>, subject: Subject) -> Result<Lease> {
        // A lease that could not be honoured is not recorded: no eviction would ever remove it.
        let is_leasable = caller.is_some() && self.watch(&subject).await != Lease::Unspecified;
        let caller = caller.filter(|_| is_leasable);
        let admission = self.leases.submit(Request::Read { caller, subject }).admitted().await?;
        match admission.leased.first() {
            Some(subject) => Ok(self.watch(subject).await),
            None => Ok(Lease::Unspecified),
        }
    }

    async fn watch(&self, subject: &Subject) -> Lease {
        match self.store.watch(&subject.directory()).await {
            Some(watched) if watched.is_writable && !self.read_only => Lease::Write,
            Some(_) => Lease::Read,
            None => Lease::Unspecified,
        }
    }

    async fn check_writable(&self, path: &RemotePath) -> Result<()> {
        self.refuse_if_read_only()?;
        self.store.check_writable(path).await
    }

    pub(crate) fn refuse_if_read_only(&self) -> Result<()> {
        if self.read_only {
            Err(Error::new(Errno::EROFS, "the export is read-only"))
        } else {
            Ok(())
        }
    }
}

/// A lease as far as the client's ticket allows it.
pub(crate) fn lease_for(client: &Client, lease: Lease) -> i32 {
    if client.is_read_only && lease == Lease::Write { Lease::Read } else { lease }.into()
}

async fn keep_measuring(store: Arc<dyn Store>, space: Arc<Mutex<Option<wire::Space>>>) {
    loop {
        let measured = store.space().await.ok();
        *space.lock() = measured;
        tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    }
}
