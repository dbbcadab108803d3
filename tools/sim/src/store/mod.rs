//! An export in memory, behind the server's own traits.
//!
//! As in a cluster, a change is recorded together with its outcome. As in a directory, programs
//! can edit the files, and a power cut takes back what was not flushed.

mod files;
mod office;
mod volume;

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use larder_leases::Touch;
use larder_proto::{
    Action, Attributes, Change, Conflict, ConflictId, Entry, Errno, Error, JournalId, Proposal,
    RemotePath, Result, Version, wire,
};
use larder_server::store::Source;
use larder_server::store::{
    Durability, Origin, Outcome, Pages, Pin, Publish, Sought, Staging, Store, Watched,
    unknown_conflict,
};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

use self::files::{Pinned, Staged};
use self::office::Books;
pub(crate) use self::volume::Volume;
use crate::kernel::{moment, wait_for_disk};
use crate::trace::{fail, note, reach};

#[derive(Clone)]
pub(crate) struct Memory {
    id: u64,
    state: Arc<Mutex<State>>,
    has_notices: Arc<Notify>,
}

#[derive(Default)]
pub(crate) struct State {
    pub volume: Volume,
    /// What a power cut would leave, unless that is `volume`.
    flushed: Option<Volume>,
    pub books: Books,
    /// The versions that this run of the server has pinned.
    pinned: HashMap<Version, Arc<Pinned>>,
    notices: Vec<Touch>,
    pub is_full: bool,
    /// The next flush after a change reports an error, though the change stays.
    pub fails_flush: bool,
    /// By proxies.
    pub changes: u64,
}

/// What a program on the server does.
#[derive(Debug)]
pub(crate) enum Edit {
    Change(Change),
    Replace(RemotePath, Bytes),
    Append(RemotePath, Bytes),
}

impl Memory {
    pub(crate) fn new(id: u64) -> Self {
        let memory = Self { id, state: Arc::default(), has_notices: Arc::default() };
        memory.lock().volume.format();
        memory
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub(crate) fn edit(&self, edit: &Edit) -> Result<()> {
        let state = &mut *self.lock();
        let paths = match edit {
            Edit::Change(change) => Vec::from_iter(change.paths()),
            Edit::Replace(path, _) | Edit::Append(path, _) => vec![path],
        };
        let names = Vec::from_iter(paths.into_iter().map(|path| state.volume.tree.names_of(path)));
        let linked = names.into_iter().filter(|names| names.len() > 1).flatten();
        let touches = match edit {
            Edit::Change(change) => {
                state.volume.apply(change, Proposal::default())?;
                Touch::of(change)
            }
            Edit::Replace(path, bytes) => {
                let (attributes, durability, origin) = Default::default();
                let publish = Publish {
                    path: path.clone(),
                    size: bytes.len() as u64,
                    create_new: false,
                    default_mode: 0o644,
                    attributes,
                    durability,
                    origin,
                };
                state.volume.publish(&publish, (moment(), bytes.clone()), false)?;
                vec![Touch::deep(path.clone())]
            }
            Edit::Append(path, bytes) => {
                state.volume.append(path, bytes, None)?;
                vec![Touch::shallow(path.clone())]
            }
        };
        state.flushed = None;
        state.notices.extend(touches.into_iter().chain(linked.map(Touch::shallow)));
        self.has_notices.notify_one();
        Ok(())
    }

    /// The server's process has ended, and if it `has_lost_power`, its machine.
    pub(crate) fn crash(&self, has_lost_power: bool) {
        let state = &mut *self.lock();
        (state.pinned, state.notices) = Default::default();
        if has_lost_power && let Some(flushed) = state.flushed.take() {
            reach("unflushed changes lost");
            state.volume = flushed;
        }
        // Only the mark has to know a step for ever.
        for (id, (_, is_remembered)) in &mut state.volume.outcomes {
            *is_remembered &= !state.books.has_marked(*id);
        }
    }

    /// Takes the time that a disk does.
    async fn reach(&self) -> MutexGuard<'_, State> {
        wait_for_disk().await;
        self.lock()
    }

    async fn commit(
        &self,
        origin: Origin,
        durability: Durability,
        change: impl FnOnce(&mut Volume) -> Result<Outcome>,
    ) -> Result<Outcome> {
        let outcome = {
            let state = &mut *self.reach().await;
            if durability == Durability::Later && state.flushed.is_none() {
                state.flushed = Some(state.volume.clone());
            }
            let outcome = change(&mut state.volume)?;
            let id = origin.change;
            if state.volume.outcomes.insert(id, (outcome.clone(), true)).is_some() {
                fail!("a change is applied twice: {id}");
            }
            if let Some(position) = JournalId::position_of(id.as_bytes()) {
                reach("journal entries applied");
                note!("applies entry {position} of journal {:04x}", id.as_fields().0 >> 16);
            }
            state.changes += 1;
            state.flushed.take_if(|_| durability == Durability::Now);
            outcome
        };
        wait_for_disk().await;
        Ok(outcome)
    }
}

impl State {
    fn check_room(&self) -> Result<()> {
        if self.is_full {
            reach("refusals for lack of room");
            return Err(Errno::ENOSPC.into());
        }
        Ok(())
    }

    fn pin(&mut self, path: &RemotePath) -> Result<Option<Arc<Pinned>>> {
        let Some(file) = self.volume.tree.file(path)? else { return Ok(None) };
        let attributes = self.volume.lookup(path)?.ok_or(Errno::ENOENT)?;
        let pinned = Arc::new(Pinned { attributes, bytes: file.facts.bytes.clone() });
        self.pinned.insert(pinned.attributes.version.clone(), pinned.clone());
        Ok(Some(pinned))
    }

    fn pin_version(&mut self, path: &RemotePath, version: &Version) -> Result<Arc<Pinned>> {
        let current = self.pin(path).ok().flatten();
        let current = current.filter(|it| is_same_content(&it.attributes.version, version));
        let pinned = self.pinned.get(version).cloned().or(current);
        pinned.ok_or_else(|| Errno::ESTALE.into())
    }
}

#[async_trait]
impl Store for Memory {
    fn id(&self) -> u64 {
        self.id
    }

    async fn space(&self) -> Result<wire::Space> {
        Ok(wire::Space::default())
    }

    async fn lookup(&self, path: &RemotePath) -> Result<Option<Attributes>> {
        self.reach().await.volume.lookup(path)
    }

    async fn locate(&self, sought: Sought) -> Result<Option<RemotePath>> {
        let volume = &self.reach().await.volume;
        let id_at = |path| volume.lookup(path).ok().flatten().and_then(|found| found.id);
        Ok(volume.tree.0.keys().find(|path| id_at(path) == Some(sought.file)).cloned())
    }

    async fn check_writable(&self, path: &RemotePath) -> Result<()> {
        self.lock().volume.tree.find(path).map(drop)
    }

    async fn list(&self, path: &RemotePath) -> Result<Pages> {
        let volume = &self.reach().await.volume;
        volume.tree.directory(path)?;
        let mut entries = Vec::new();
        for (name, below) in volume.tree.children(path) {
            entries.extend(volume.lookup(below)?.map(|attributes| Entry { name, attributes }));
        }
        Ok(stream::iter([Ok(entries)]).boxed())
    }

    async fn pin(&self, path: &RemotePath) -> Result<Option<Arc<dyn Pin>>> {
        Ok(self.reach().await.pin(path)?.map(|pinned| pinned as _))
    }

    async fn pin_version(&self, Source { path, version, .. }: Source<'_>) -> Result<Arc<dyn Pin>> {
        Ok(self.reach().await.pin_version(path, version)?)
    }

    async fn stage(&self, path: &RemotePath, may_divert: bool) -> Result<Arc<dyn Staging>> {
        let state = self.reach().await;
        if !may_divert {
            state.volume.tree.find(path)?;
        }
        state.check_room()?;
        Ok(Arc::new(Staged::new(self.clone())))
    }

    async fn apply(
        &self,
        change: Change,
        judged: Option<Version>,
        durability: Durability,
        origin: Origin,
    ) -> Result<Outcome> {
        if change.action.makes() {
            self.lock().check_room()?;
        }
        if JournalId::of_step(origin.change.as_bytes()).is_some() {
            match change.action {
                Action::Link { .. } => reach("links sent late"),
                Action::Exchange { .. } => reach("exchanges sent late"),
                _ => {}
            }
        }
        let apply = |volume: &mut Volume| {
            if let (Some(judged), Some(doomed)) = (judged, change.paths().last())
                && volume.lookup(doomed)?.is_some_and(|it| !is_same_content(&it.version, &judged))
            {
                return Err(larder_server::store::outrun(doomed));
            }
            volume.apply(&change, origin.proposal)
        };
        self.commit(origin, durability, apply).await
    }

    async fn has_links(&self) -> Result<bool> {
        Ok(self.lock().volume.tree.0.values().any(|node| node.first_name.is_some()))
    }

    async fn other_names(&self, path: &RemotePath) -> Result<Vec<RemotePath>> {
        let mut names = self.reach().await.volume.tree.names_of(path);
        names.retain(|name| name != path);
        Ok(names)
    }

    async fn make_durable(&self, _: &RemotePath) -> Result<()> {
        self.reach().await.flushed = None;
        Ok(())
    }

    async fn flush(&self, _: Vec<RemotePath>) -> Result<()> {
        let state = &mut *self.reach().await;
        if state.flushed.is_some() && std::mem::take(&mut state.fails_flush) {
            reach("failed flushes");
            return Err(Error::new(Errno::EIO, "the flush has failed"));
        }
        state.flushed = None;
        Ok(())
    }

    fn is_same_content(&self, a: &Version, b: &Version) -> bool {
        is_same_content(a, b)
    }

    async fn watch(&self, directory: &RemotePath) -> Option<Watched> {
        self.reach().await.volume.tree.directory(directory).ok()?;
        Some(Watched { is_writable: true })
    }

    async fn unwatch(&self, _: Vec<RemotePath>) {}

    async fn stirred(&self) {
        self.has_notices.notified().await;
    }

    async fn notices(&self) -> Vec<Touch> {
        std::mem::take(&mut self.lock().notices)
    }

    fn is_shared_with_programs(&self) -> bool {
        true
    }

    async fn conflicts(&self) -> Result<Vec<Conflict>> {
        Ok(self.lock().volume.conflicts.iter().map(|(conflict, _)| conflict.clone()).collect())
    }

    async fn read_conflict(
        &self,
        id: ConflictId,
    ) -> Result<(Conflict, BoxStream<'static, Result<Bytes>>)> {
        let found = self.lock().volume.conflicts.iter().find(|(it, _)| it.id == id).cloned();
        let (conflict, bytes) = found.ok_or_else(|| unknown_conflict(id))?;
        Ok((conflict, stream::iter([Ok(bytes)]).boxed()))
    }

    async fn drop_conflict(&self, id: ConflictId) -> Result<()> {
        self.lock().volume.conflicts.retain(|(conflict, _)| conflict.id != id);
        Ok(())
    }
}

fn is_same_content(a: &Version, b: &Version) -> bool {
    let (a, b) = (a.to_bytes(), b.to_bytes());
    a.len() == b.len() && a.first_chunk::<8>() == b.first_chunk()
}
