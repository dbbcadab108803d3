//! Gains a directory, and makes changes in it without telling the server.

use std::sync::Arc;

use larder_leases::{Token, Touch};
use larder_proto::{
    Action, AttributeUpdate, Attributes, Change, ContentId, Errno, FileId, JournalId, Kind,
    RemotePath, Result, Timestamp, blocking, joined,
};

use super::contents::{Contents, Node};
use super::step::journal_of;
use super::{Owned, State, Step};
use crate::delayed::journal::{Journaled, Note, Part};
use crate::lease::random;
use crate::link::Outcome;
use crate::records::Record;
use crate::snapshot::Snapshot;
use crate::{Applied, Home, Mode};

/// About 100 MiB. A directory that grows past it is given back.
const ENTRIES_MAX: usize = 200_000;
/// Sending starts at the first, and programs wait for it at the second.
const STEPS_PRESSING: usize = 2048;
const STEPS_MAX: usize = 4 * STEPS_PRESSING;

impl Home {
    /// Tries to own a name that is free, so that the directory about to be made there is this proxy's.
    pub(crate) async fn claim_directory(self: &Arc<Self>, change: &Change) -> Option<Token> {
        let is_wanted = self.config.mode == Mode::Delayed
            && matches!(change.action, Action::MakeDirectory { .. });
        (is_wanted && self.lookup(&change.path, false).await.ok()?.is_none()).then_some(())?;
        self.lease.own_to_delay(&change.path).await;
        if let Some((path, token)) = self.lease.recall_surplus() {
            tokio::spawn(self.clone().surrender(path, token));
        }
        self.lease.may_delay(&change.path, None)
    }

    /// `made` is the directory, unless making it has failed.
    pub(crate) fn settle_claim(
        self: &Arc<Self>,
        top: &RemotePath,
        token: Token,
        made: Option<&Outcome>,
    ) {
        let owned = made.and_then(|made| Contents::new(top.clone(), made)).map(|contents| {
            let state = State { contents: Some(contents), is_closed: true, ..State::default() };
            self.delayed.directories.insert(top.clone(), token, JournalId::new(random()), state)
        });
        // Checked after the insertion, from which on a callback would recall it.
        let is_empty = self.lease.listing(top).is_some_and(|entries| entries.is_empty());
        match owned.filter(|_| is_empty) {
            Some(owned) => owned.state.lock().is_closed = false,
            None => {
                self.lease.recall(token);
                tokio::spawn(self.clone().surrender(top.clone(), token));
            }
        }
    }

    /// `None` if the change has to go to the server. `tokens` are reservations that it may pass.
    pub(crate) async fn change_owned(
        self: &Arc<Self>,
        change: &Change,
        tokens: &[Token],
        file: Option<FileId>,
    ) -> Result<Option<Applied>> {
        let Some(owned) = self.delayed.directories.around(&change.path) else { return Ok(None) };
        let (home, change, tokens) = (self.clone(), change.clone(), tokens.to_vec());
        // In a task of its own, because the journal and the contents must not be left disagreeing.
        joined(
            tokio::spawn(async move { home.take_change(&owned, change, &tokens, file).await })
                .await,
        )
    }

    async fn take_change(
        self: &Arc<Self>,
        owned: &Arc<Owned>,
        change: Change,
        tokens: &[Token],
        file: Option<FileId>,
    ) -> Result<Option<Applied>> {
        self.relieve(owned).await;
        let _editing = owned.editing.lock().await;
        let is_reserved = self.lease.is_reserved_against(&Touch::of(&change), tokens);
        let (id, previous) = owned
            .lookup(&change.path)
            .ok()
            .flatten()
            .map(|it| (it.id, it.version))
            .unwrap_or_default();
        // Also without ownership: it is how to get rid of a file that the server has no room for.
        if change.action == Action::RemoveFile
            && !is_reserved
            && self.take_back(owned, &change.path).await
        {
            return Ok(Some(Applied { attributes: None, previous }));
        }
        if !self.takes_steps(owned) {
            return Ok(None);
        }
        if file.is_some() && file != id {
            return Err(Errno::EREMCHG.into());
        }
        // A change that is bound to fail does so without waiting for a reservation.
        let verdict = owned.read(|contents| contents.judge(&change))?;
        let Some(seen) = verdict.filter(|_| !is_reserved) else { return Ok(None) };
        let (seen, moot) = match change.action {
            Action::RemoveFile => owned.state.lock().stuck_writes(&change.path),
            _ => None,
        }
        .unwrap_or((seen, Vec::new()));
        let (version, now) = (owned.new_step_id(), Timestamp::now());
        let record = Arc::new(Record::new(version.clone(), false, 0));
        let source = owned.read(|contents| Ok(contents.source_of(&change)))?;
        let attributes = Attributes { version: source, ..Attributes::of_new_file(0, now) };
        let mut note =
            self.note(&change.path, record, attributes, AttributeUpdate::default(), seen);
        note.part = Some(Part { directory: owned.top.clone(), change: Some(change.clone()) });
        note.sequence = Note::first_in(owned.state.lock().last_slot + 1);
        let Some(journaled) = self.write_note(&note).await else { return Ok(None) };
        let result =
            self.add_step(owned, note, journaled, |contents| contents.apply(&change, version, now));
        let moot = owned.state.lock().take_steps(&moot);
        self.erase_steps(owned, moot).await;
        if let Action::Rename { to, .. } = &change.action {
            self.lease.renamed(&change.path, to);
        }
        Ok(Some(Applied { attributes: result.map(|node| node.attributes), previous }))
    }

    /// As [`Self::commit`]. `seen` is the content that the closing session began from, and `session`
    /// its reservation.
    pub(in crate::delayed) async fn commit_owned(
        self: Arc<Self>,
        owned: Arc<Owned>,
        mut note: Note,
        seen: ContentId,
        session: Option<Token>,
    ) -> Option<Arc<Snapshot>> {
        self.relieve(&owned).await;
        let _editing = owned.editing.lock().await;
        let path = note.path.clone();
        (self.takes_steps(&owned) && self.lease.reservation(&path) == session && path != owned.top)
            .then_some(())?;
        let current = owned
            .read(|it| Ok(it.is_open(&path, true).then_some(it.find(&path)?.cloned())))
            .ok()??;
        let is_as_seen = |node: &Node| {
            node.attributes.kind == Kind::File
                && (node.attributes.content == seen || node.known_as() == note.seen)
        };
        current.as_ref().map_or(note.seen.is_empty(), is_as_seen).then_some(())?;
        if let Some(node) = current {
            // A publish keeps the mode that the file has now.
            (note.seen, note.attributes.mode) =
                (node.known_as(), note.update.mode.unwrap_or(node.attributes.mode));
            note.attributes.id = node.attributes.id;
            note.attributes.is_writable = note.attributes.mode & 0o200 != 0;
        }
        // The note may be older than the ownership, under which the export is known for sure.
        note.export_id = self.link.export_id();
        note.attributes = note.attributes.with_new_content(owned.new_step_id());
        note.record = Arc::new(note.record.restamped(note.attributes.version.clone()));
        note.part = Some(Part { directory: owned.top.clone(), change: None });
        let replaces = {
            let state = owned.state.lock();
            note.sequence = Note::first_in(state.last_slot + 1);
            let last = state
                .steps
                .back()
                .filter(|last| !last.was_tried && last.note.is_file() && last.note.path == path);
            last.map(|last| note.succeed(last.note.clone())).is_some()
        };
        let journaled = self.write_note(&note).await?;
        let replaced = replaces.then(|| owned.state.lock().steps.pop_back()).flatten();
        let node = Node::new(note.attributes.clone(), Some(note.record.clone()));
        let snapshot =
            Snapshot::new(&self, &path, node.attributes.clone(), note.record.clone(), None);
        self.add_step(&owned, note, journaled, |contents| {
            contents.add(&path, node.clone());
            Some(node)
        });
        self.erase_steps(&owned, Vec::from_iter(replaced)).await;
        Some(Arc::new(snapshot))
    }

    fn takes_steps(&self, owned: &Owned) -> bool {
        let has_room = owned.read(|contents| Ok(contents.len() < ENTRIES_MAX)).unwrap_or(false);
        has_room
            && owned.state.lock().steps.len() < 2 * STEPS_MAX
            && self.still_owns(owned)
            && !self.is_stopping.is_cancelled()
    }

    /// Holds a program back while the journal is long or crowds the cache.
    async fn relieve(self: &Arc<Self>, owned: &Arc<Owned>) {
        let (steps, spare, capacity) =
            (owned.state.lock().steps.len(), self.cache.spare(), self.cache.capacity());
        if steps >= STEPS_MAX || (steps > 0 && spare < capacity / 8 * 3) {
            let _ = self.flush(owned).await;
        } else if steps >= STEPS_PRESSING || (steps > 0 && spare < capacity / 2) {
            owned.pressure.notify_one();
        }
    }

    async fn write_note(&self, note: &Note) -> Option<Journaled> {
        let (cache, note) = (self.cache.clone(), note.clone());
        blocking(move || Ok(note.write(&cache))).await.ok()?
    }

    fn add_step(
        self: &Arc<Self>,
        owned: &Arc<Owned>,
        note: Note,
        journaled: Journaled,
        apply: impl FnOnce(&mut Contents) -> Option<Node>,
    ) -> Option<Node> {
        let mut state = owned.state.lock();
        let result = state.contents.as_mut().and_then(apply);
        (state.last_slot, state.bytes) =
            (state.last_slot.max(note.slot()), state.bytes + note.record.size);
        state.steps.push_back(Step { note, journaled, result: result.clone(), was_tried: false });
        if !std::mem::replace(&mut state.has_timer, true) {
            self.spawn(self.clone().flush_later(owned.clone()));
        }
        result
    }

    /// Takes over the steps that an earlier run left unsent, in order. Call before attending.
    pub(in crate::delayed) fn adopt_steps(
        self: &Arc<Self>,
        top: RemotePath,
        steps: Vec<(Note, Journaled)>,
    ) {
        let state = State { is_closed: true, is_spoiled: true, ..State::default() };
        let journal = steps.first().and_then(|(note, _)| journal_of(note));
        let journal = journal.unwrap_or_else(|| JournalId::new(random()));
        let token = self.lease.reclaim(&top);
        let owned = self.delayed.directories.insert(top, token, journal, state);
        for (note, journaled) in steps {
            self.add_step(&owned, note, journaled, |_| None);
        }
        owned.pressure.notify_one();
    }
}
