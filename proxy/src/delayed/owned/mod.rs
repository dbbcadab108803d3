//! Owned directories. Under delayed write, a proxy owns a directory that it has made, with all below it.
//!
//! While that lasts, the [`Contents`] here are the truth, and a change is only a *step* in the
//! journal. Steps reach the server in order. Once ownership is recalled or in doubt, the directory
//! is *dissolved* before anything in it is read again: its steps are sent, and it is forgotten.

mod contents;
mod editing;
mod removal;
mod sending;
mod step;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use larder_leases::{Token, Touch, within};
use larder_proto::limits::BATCH_STEPS_MAX;
use larder_proto::{Attributes, Entry, Errno, JournalId, Kind, RemotePath, Result};
use parking_lot::Mutex;
use tokio::sync::Notify;

use self::contents::{Contents, Node};
use self::step::Step;
use super::is_no_room;
use crate::Home;
use crate::records::Record;
use crate::resolve::followed;

#[derive(Default)]
pub(crate) struct OwnedDirectories {
    /// By their tops, none of which lies within another.
    all: Mutex<BTreeMap<RemotePath, Arc<Owned>>>,
    /// The journals that have ended since the last batch, which tells the server.
    finished: Mutex<Vec<JournalId>>,
}

pub(crate) struct Owned {
    pub top: RemotePath,
    pub token: Token,
    /// Every new step's id begins with it.
    journal: JournalId,
    state: Mutex<State>,
    /// Held from the check of ownership until a step is in the journal and the contents.
    editing: tokio::sync::Mutex<()>,
    /// Held while steps are sent, and through a dissolution. It comes before `editing`.
    sending: tokio::sync::Mutex<()>,
    /// So much is waiting that the delay is cut short.
    pressure: Notify,
}

#[derive(Default)]
struct State {
    /// `None` for steps that an earlier run has left.
    contents: Option<Contents>,
    steps: VecDeque<Step>,
    bytes: u64,
    last_slot: u64,
    has_timer: bool,
    /// The server had no room for the first step.
    is_stuck: bool,
    /// It takes no more steps.
    is_closed: bool,
    /// The server's directory may differ from what a mount's kernel was told, or change unreported.
    is_spoiled: bool,
}

impl OwnedDirectories {
    pub(crate) fn around(&self, path: &RemotePath) -> Option<Arc<Owned>> {
        let all = self.all.lock();
        (!all.is_empty()).then_some(())?;
        path.ancestors().find_map(|above| all.get(&above).cloned())
    }

    /// Those that a touch lies in, or reaches.
    pub(crate) fn touched_by(&self, touch: &Touch) -> Vec<Arc<Owned>> {
        match self.around(&touch.path) {
            Some(owned) => vec![owned],
            None if touch.is_deep => {
                within(&self.all.lock(), &touch.path).map(|(_, it)| it.clone()).collect()
            }
            None => Vec::new(),
        }
    }

    pub(crate) fn all(&self) -> Vec<Arc<Owned>> {
        self.all.lock().values().cloned().collect()
    }

    /// Steps, and the bytes of their files.
    pub(crate) fn unsent(&self) -> (u64, u64) {
        let add = |sum: (u64, u64), owned: &Arc<Owned>| {
            let state = owned.state.lock();
            (sum.0 + state.steps.len() as u64, sum.1 + state.bytes)
        };
        self.all().iter().fold((0, 0), add)
    }

    fn insert(
        &self,
        top: RemotePath,
        token: Token,
        journal: JournalId,
        state: State,
    ) -> Arc<Owned> {
        let (editing, sending, pressure) = Default::default();
        let owned = Arc::new(Owned {
            top: top.clone(),
            token,
            journal,
            state: state.into(),
            editing,
            sending,
            pressure,
        });
        self.all.lock().insert(top, owned.clone());
        owned
    }

    /// For one whose steps are all sent.
    fn remove(&self, owned: &Owned) {
        self.all.lock().remove(&owned.top);
        let has_sent = owned.state.lock().last_slot > 0;
        if has_sent {
            self.finish_journal(owned.journal);
        }
    }

    fn take_finished(&self) -> Vec<u64> {
        self.finished.lock().drain(..).map(|journal| journal.0).collect()
    }

    fn finish_journal(&self, journal: JournalId) {
        let mut finished = self.finished.lock();
        // A mark that the server is not told about only stays there for longer.
        if finished.len() < BATCH_STEPS_MAX {
            finished.push(journal);
        }
    }
}

impl Owned {
    /// `None` if the directory exists and the name does not.
    pub(crate) fn lookup(&self, path: &RemotePath) -> Result<Option<Attributes>> {
        self.read(|contents| Ok(contents.find(path)?.map(|node| node.attributes.clone())))
    }

    /// Follows no symlink, but fails as an open would that met one.
    pub(crate) fn file(&self, path: &RemotePath) -> Result<Option<(Attributes, Arc<Record>)>> {
        let node = self.read(|contents| Ok(contents.find(path)?.cloned()))?;
        let Some(Node { attributes, record, .. }) = node else { return Ok(None) };
        followed(path, Some(attributes.clone()))?;
        attributes.kind.expect_file()?;
        Ok(record.map(|record| (attributes, record)))
    }

    pub(crate) fn list(&self, path: &RemotePath) -> Result<Vec<Entry>> {
        match followed(path, self.lookup(path)?)?.ok_or(Errno::ENOENT)?.kind {
            Kind::Directory => self.read(|contents| Ok(contents.entries(path))),
            _ => Err(Errno::ENOTDIR.into()),
        }
    }

    /// The record of the unsent step that has last written the file at `path`.
    pub(super) fn last_step_at(&self, path: &RemotePath) -> Option<Arc<Record>> {
        let (_, record) = self.file(path).ok()??;
        let is_unsent =
            self.state.lock().steps.iter().any(|it| Arc::ptr_eq(&it.note.record, &record));
        is_unsent.then_some(record)
    }

    pub(crate) fn advance_mtime(&self, directory: &RemotePath) {
        if let Some(contents) = &mut self.state.lock().contents {
            contents.advance_mtime(directory);
        }
    }

    fn new_step_id(&self) -> larder_proto::Version {
        self.journal.step(crate::lease::random())
    }

    /// Waits for a step that has already passed its check of ownership.
    pub(crate) async fn finish_step(&self) {
        drop(self.editing.lock().await);
    }

    /// Whether any server would let `path` be opened for writing, or tell why not.
    fn is_writable(&self, path: &RemotePath) -> bool {
        let is_protected =
            |node: &Node| node.attributes.kind == Kind::File && !node.attributes.is_writable;
        self.read(|it| Ok(it.is_open(path, true) && !it.find(path)?.is_some_and(is_protected)))
            .unwrap_or(true)
    }

    fn read<T>(&self, read: impl FnOnce(&Contents) -> Result<T>) -> Result<T> {
        read(self.state.lock().contents.as_ref().ok_or(Errno::ESTALE)?)
    }
}

impl Home {
    /// The owned directory that has `path`, if that is the truth now.
    pub(crate) async fn owned_at(
        self: &Arc<Self>,
        path: &RemotePath,
        for_writing: bool,
    ) -> Result<Option<Arc<Owned>>> {
        let Some(owned) = self.delayed.directories.around(path) else { return Ok(None) };
        if self.still_owns(&owned) && (!for_writing || owned.is_writable(path)) {
            return Ok(Some(owned));
        }
        match Box::pin(self.leave_directories(&[Touch::shallow(path.clone())])).await {
            Ok(()) => Ok(None),
            // It still holds the last closes.
            Err(error) if is_no_room(&error) && !for_writing => {
                let has_contents = owned.state.lock().contents.is_some();
                Ok(has_contents.then_some(owned))
            }
            // Its steps wait for their own export, and are no part of this one.
            Err(error) if error.is(Errno::EXDEV) && !for_writing => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub(crate) fn still_owns(&self, owned: &Owned) -> bool {
        self.lease.still_delays(&owned.top, owned.token) && !owned.state.lock().is_closed
    }

    /// The tops of those directly in `directory`, whose attributes may be ahead of the server's.
    pub(crate) async fn owned_in(self: &Arc<Self>, directory: &RemotePath) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        for owned in self.delayed.directories.touched_by(&Touch::deep(directory.clone())) {
            if let Some((_, name)) = owned.top.split().filter(|(parent, _)| parent == directory)
                && let Some(owned) = self.owned_at(&owned.top, false).await?
            {
                entries
                    .extend(owned.lookup(&owned.top)?.map(|attributes| Entry { name, attributes }));
            }
        }
        Ok(entries)
    }

    /// Dissolves and gives back the owned directories that stand in the way of a call to the server.
    pub(crate) async fn leave_directories(self: &Arc<Self>, touches: &[Touch]) -> Result<()> {
        for owned in touches
            .iter()
            .flat_map(|touch| self.delayed.directories.touched_by(touch))
            .collect::<Vec<_>>()
        {
            tracing::debug!("giving {} back, for {touches:?}", owned.top);
            self.lease.recall(owned.token);
            self.surrender_now(owned.top.clone(), owned.token).await?;
        }
        Ok(())
    }
}
