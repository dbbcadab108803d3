//! The default store: an ordinary directory, which other programs may use at the same time.
//!
//! The directory is the only truth. Every table beside it is a bounded hint that a crash may lose.

mod acl;
mod anchor;
mod append;
mod append_notes;
mod changes;
mod conflicts;
mod coverage;
mod devices;
mod edits;
mod file_system;
mod hints;
mod identities;
mod io;
mod links;
mod listing;
mod locate;
mod manifests;
mod mounts;
mod naming;
mod overwrite;
mod permissions;
mod pin;
mod programs;
mod publish;
mod register;
mod remounts;
mod reporter;
mod root;
mod spares;
mod spool;
mod staged;
mod staging;
mod stamps;
mod unclosed;
mod versions;
mod watcher;
mod xattrs;

use std::path::Path;
use std::sync::{Arc, Once};

use async_trait::async_trait;
use bytes::Bytes;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use larder_folder::{Folder, Presence};
use larder_leases::{LockMode, Touch};
use larder_proto::limits::CHUNK_BYTES_MAX;
use larder_proto::{
    AttributeStamp, Attributes, Change, Conflict, ConflictId, RemotePath, Result, Version, wire,
};
use parking_lot::Mutex;

use self::append_notes::AppendNotes;
use self::conflicts::Conflicts;
use self::hints::Hints;
use self::locate::Moves;
use self::pin::Pins;
use self::programs::{FileLocks, Opens, Probe, Replaced};
use self::remounts::Remounts;
use self::root::Root;
use self::spares::Spares;
use self::spool::Spool;
use self::staging::StagedFile;
use self::watcher::Watcher;
use super::{
    Durability, EditReporter, FileLock, LockKind, LockPlace, LockWish, Origin, Pages, Pin, Sought,
    Staging, Store, Usage, Watched,
};
use crate::store::Outcome;
use crate::store::Source;
use crate::{Config, blocking, in_place};

const CONCURRENT_SEARCHES: usize = 4;

pub(crate) struct DirectoryStore(Arc<Directory>);

struct Directory {
    root: Root,
    remounts: Mutex<Remounts>,
    /// Nothing is changed without it: it holds what makes a change safe from a crash.
    state: Arc<Presence>,
    state_missed: Once,
    spool: Spool,
    spares: Spares,
    append_notes: AppendNotes,
    moves: Moves,
    links: links::Links,
    /// Each takes a thread for a while.
    searches: tokio::sync::Semaphore,
    pins: Pins,
    hints: Hints,
    watcher: Watcher,
    conflicts: Conflicts,
    locks: Arc<FileLocks>,
    opens: Opens,
    replaced: Replaced,
    has_xattrs: bool,
}

impl DirectoryStore {
    pub(crate) fn open(root: &Path, state: &Folder, config: &Config) -> Result<Self> {
        let remounts = Remounts::new(root)?.into();
        let root = Root::open(root, state.path())?;
        let spool = Spool::open(&state.subfolder("staging")?, &root)?;
        spool.warn_if_apart(&root)?;
        let spares = Spares::new(Spool::open(&state.subfolder("spares")?, &root)?);
        let append_notes = AppendNotes::open(state.subfolder("appends")?, &root)?;
        let (moves, pins, hints, locks, opens) = Default::default();
        let watcher = Watcher::new(config.max_watches);
        let conflicts = Conflicts::open(state.subfolder("conflicts")?, config.settings.retention)?;
        let replaced = Replaced::open(state.subfolder("replaced")?)?;
        let links = links::Links::open(state.path())?;
        let state = state.presence().clone();
        let has_xattrs = xattrs::are_supported(root.node(&RemotePath::root())?);
        let directory = Directory {
            links,
            root,
            remounts,
            state,
            state_missed: Once::new(),
            spool,
            spares,
            append_notes,
            moves,
            searches: tokio::sync::Semaphore::new(CONCURRENT_SEARCHES),
            pins,
            hints,
            watcher,
            conflicts,
            locks,
            opens,
            replaced,
            has_xattrs,
        };
        links::finish_swaps(&directory)?;
        Ok(Self(Arc::new(directory)))
    }
}

impl Directory {
    /// Runs a short blocking step on `path`.
    async fn at<T: Send + 'static>(
        self: &Arc<Self>,
        path: &RemotePath,
        work: impl FnOnce(&Arc<Self>, &RemotePath) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (directory, path) = (self.clone(), path.clone());
        in_place(move || work(&directory, &path)).await
    }

    /// All that clients are told of `node`, which is at `path`. Blocks.
    fn describe(&self, path: &RemotePath, node: &root::Node) -> Result<Attributes> {
        links::describe(self, path, node.attributes()?)
    }

    /// Blocks.
    fn check_state(&self) -> Result<()> {
        let report = |error: &larder_proto::Error| {
            self.state_missed.call_once(|| tracing::error!("{error}"))
        };
        self.state.check().map_err(larder_proto::Error::from).inspect_err(report)
    }

    /// Keeps the loss of the state folder from passing for that of a user's directory, over which
    /// a delayed write would be given up. Blocks.
    fn explained<T>(&self, result: Result<T>) -> Result<T> {
        if result.as_ref().is_err_and(|error| error.is(larder_proto::Errno::ENOENT)) {
            self.check_state()?;
        }
        result
    }
}

#[async_trait]
impl Store for DirectoryStore {
    fn id(&self) -> u64 {
        self.0.root.id
    }

    async fn space(&self) -> Result<wire::Space> {
        self.0.at(&RemotePath::root(), |dir, _| dir.root.space()).await
    }

    async fn lookup(&self, path: &RemotePath) -> Result<Option<Attributes>> {
        self.0
            .at(path, |dir, path| {
                dir.root.find(path)?.map(|node| dir.describe(path, &node)).transpose()
            })
            .await
    }

    async fn locate(&self, sought: Sought) -> Result<Option<RemotePath>> {
        let (dir, _search) = (self.0.clone(), self.0.searches.acquire().await);
        blocking(move || locate::locate(&dir, &sought)).await
    }

    async fn check_writable(&self, path: &RemotePath) -> Result<()> {
        self.0
            .at(path, |dir, path| {
                dir.root.check_writable(path).and_then(|()| links::check_writable(dir, path))
            })
            .await
    }

    async fn list(&self, path: &RemotePath) -> Result<Pages> {
        self.0.at(path, listing::open).await
    }

    async fn pin(&self, path: &RemotePath) -> Result<Option<Arc<dyn Pin>>> {
        Ok(pin::current(&self.0, path).await?.map(|pin| Arc::new(pin) as _))
    }

    async fn pin_at_once(&self, path: &RemotePath) -> Result<Option<Arc<dyn Pin>>> {
        Ok(self.0.at(path, pin::PinnedFile::open).await?.map(|pin| Arc::new(pin) as _))
    }

    async fn pin_version(&self, source: Source<'_>) -> Result<Arc<dyn Pin>> {
        Ok(Arc::new(pin::of_version(&self.0, source).await?))
    }

    async fn stage(&self, path: &RemotePath, may_divert: bool) -> Result<Arc<dyn Staging>> {
        Ok(Arc::new(
            self.0.at(path, move |dir, path| StagedFile::create(dir, path, may_divert)).await?,
        ))
    }

    async fn apply(
        &self,
        change: Change,
        judged: Option<Version>,
        durability: Durability,
        origin: Origin,
    ) -> Result<Outcome> {
        let dir = self.0.clone();
        in_place(move || changes::apply(&dir, change, judged, durability, origin.proposal)).await
    }

    async fn has_links(&self) -> Result<bool> {
        Ok(self.0.links.exist())
    }

    async fn other_names(&self, path: &RemotePath) -> Result<Vec<RemotePath>> {
        let others = |dir: &Arc<Directory>, path: &RemotePath| match dir.root.find(path)? {
            Some(node) => links::others(dir, path, &node),
            None => Ok(Vec::new()),
        };
        self.0.at(path, others).await
    }

    async fn mode_of_new_entry(&self, path: &RemotePath, mode: u32) -> Result<u32> {
        let parent = path.parent().unwrap_or_default();
        self.0.at(&parent, move |dir, path| acl::mode_in(dir.root.node(path)?, mode)).await
    }

    async fn flush(&self, directories: Vec<RemotePath>) -> Result<()> {
        let dir = self.0.clone();
        blocking(move || dir.links.sync().and_then(|()| dir.root.sync_file_systems(&directories)))
            .await
    }

    fn is_local(&self) -> bool {
        true
    }

    async fn make_durable(&self, path: &RemotePath) -> Result<()> {
        self.0.at(path, |dir, path| dir.root.place(path, larder_proto::Errno::EBUSY)?.sync()).await
    }

    fn has_xattrs(&self) -> bool {
        self.0.has_xattrs
    }

    fn gives_any_owner(&self) -> bool {
        rustix::process::geteuid().is_root()
    }

    fn is_same_content(&self, a: &Version, b: &Version) -> bool {
        versions::is_same_content(a, b)
    }

    async fn still_has_content(&self, current: &Version, seen: &Version) -> bool {
        versions::is_same_content(current, seen) || pin::is_now(&self.0, seen, current).await
    }

    async fn watch(&self, directory: &RemotePath) -> Option<Watched> {
        match self.0.watcher.watched(directory) {
            None => self
                .0
                .at(directory, |dir, path| Ok(dir.watcher.watch(&dir.root, path)))
                .await
                .ok()?,
            watched => watched,
        }
    }

    async fn unwatch(&self, tops: Vec<RemotePath>) {
        let dir = self.0.clone();
        if dir.watcher.may_watch_below(&tops) {
            let _ = tokio::task::spawn_blocking(move || dir.watcher.unwatch(&tops)).await;
        }
    }

    async fn stirred(&self) {
        self.0.watcher.stirred().await;
    }

    async fn notices(&self) -> Vec<Touch> {
        let dir = self.0.clone();
        let drained = blocking(move || {
            // For the log: without that folder, tickets and leases are refused before any change.
            let _ = dir.check_state();
            dir.locks.tidy();
            dir.pins.edits.review();
            dir.replaced.review_latest(&dir.conflicts);
            dir.spares.review(&dir.root);
            Ok(watcher::drain(&dir))
        })
        .await;
        drained.unwrap_or_else(|_| vec![Touch::deep(RemotePath::root())])
    }

    fn is_shared_with_programs(&self) -> bool {
        true
    }

    fn report_edits(&self) -> Result<Option<Arc<dyn EditReporter>>> {
        Ok(Some(Arc::new(reporter::Reporter::new(&self.0)?)))
    }

    async fn usage(&self, path: &RemotePath) -> Usage {
        let probed = self.0.at(path, |dir, path| {
            let node = dir.root.node(path)?;
            node.kind().expect_file()?;
            Ok(Probe::new(dir, path, &node).usage)
        });
        probed.await.unwrap_or(Usage::Idle)
    }

    async fn try_lock(&self, path: &RemotePath, wish: LockWish) -> Result<Option<FileLock>> {
        let guard = self.0.at(path, move |dir, path| programs::try_lock(dir, path, wish)).await?;
        Ok(guard.map(|guard| Box::new(guard) as _))
    }

    async fn queue_for_lock(
        &self,
        path: &RemotePath,
        wish: LockWish,
        kind: LockKind,
    ) -> Option<LockPlace> {
        self.0.at(path, move |dir, path| programs::queue(dir, path, wish, kind)).await.ok()?
    }

    async fn programs_stamp(&self, sought: Sought) -> Option<AttributeStamp> {
        let stamp = async |path: &RemotePath, file| {
            let found = self.0.at(path, move |dir, path| {
                let node = dir.root.node(path)?;
                let stamp = dir.root.identities().programs_stamp(node.inode(), &node.stat);
                Ok((node.file_id() == file).then_some(stamp))
            });
            found.await.ok()?
        };
        let file = sought.file;
        match stamp(&sought.last_path, file).await {
            Some(stamp) => stamp,
            None => stamp(&self.locate(sought).await.ok()??, file).await?,
        }
    }

    async fn programs_lock(&self, path: &RemotePath, mode: LockMode) -> Option<LockMode> {
        let held =
            self.0.at(path, move |dir, path| dir.locks.programs_lock(&dir.root.node(path)?, mode));
        held.await.ok()?
    }

    async fn conflicts(&self) -> Result<Vec<Conflict>> {
        let dir = self.0.clone();
        blocking(move || {
            dir.replaced.review(&dir.conflicts);
            Ok(dir.conflicts.list().into_iter().map(|it| dir.conflicts.as_now(it)).collect())
        })
        .await
    }

    async fn read_conflict(
        &self,
        id: ConflictId,
    ) -> Result<(Conflict, BoxStream<'static, Result<Bytes>>)> {
        let dir = self.0.clone();
        let (conflict, file) = blocking(move || dir.explained(dir.conflicts.read(id))).await?;
        let (file, size) = (Arc::new(file), conflict.size);
        let content = stream::iter((0..size).step_by(CHUNK_BYTES_MAX as usize)).then(move |at| {
            let file = file.clone();
            blocking(move || io::read(&file, at..size.min(at + CHUNK_BYTES_MAX)).map(Bytes::from))
        });
        Ok((conflict, content.boxed()))
    }

    async fn drop_conflict(&self, id: ConflictId) -> Result<()> {
        let dir = self.0.clone();
        blocking(move || dir.conflicts.remove(id)).await
    }
}
