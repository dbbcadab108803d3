//! The journal together with its schedule: what is unsent, when it goes, and who is waiting for it.

use std::collections::BTreeSet;

use larder_leases::{Scope, Touch};
use larder_proto::{Action, ContentId, Errno, Error, FileId, JournalId, RemotePath, Version};

use crate::journal::overlay::{self, End};
use crate::journal::{Journal, Queued, merge, moves, order};
use crate::schedule::{Schedule, Wanted};
use crate::{Entry, Left, Manifest, Position, Recall, Record, Sent, Stuck, WaitId};

/// A lookup passes through each unsent rename of a directory above it, so more do not wait for the delay.
const MOVES_MAX: usize = 256;

pub struct Outbox {
    pub(crate) journal: Journal,
    pub(crate) schedule: Schedule,
}

/// The entries that an answer from the server will lack, and whether each is delegated.
#[derive(PartialEq)]
pub struct Lacking(Vec<(Position, bool)>);

impl Outbox {
    pub(crate) fn new(journal: JournalId) -> Self {
        Self { journal: Journal::new(journal), schedule: Schedule::default() }
    }

    /// Says which export the server has. Nothing is sent before the first call.
    pub fn set_export(&mut self, export: u64) {
        let known = self.journal.export();
        if export != known && export != 0 {
            self.journal.set_export(export);
            self.schedule.retry();
        }
    }

    /// Whether the server lacks the file at `path`, or has it under another name.
    pub fn is_only_here(&self, path: &RemotePath) -> bool {
        let End::Made(position, Left::Result) = overlay::trace(&self.journal, path).end else {
            return false;
        };
        let (positions, before) =
            merge::history(&self.journal, &self.journal.entry(position).id, |_| true);
        before.is_empty()
            || positions
                .iter()
                .any(|it| self.journal.entry(*it).action().and_then(Action::target).is_some())
    }

    /// Where the server has the content of a file that unsent entries have only moved or altered.
    pub fn source_of(&self, path: &RemotePath) -> Option<RemotePath> {
        moves::source_of(&self.journal, path)
    }

    /// What the server calls the name `path` for now, unless it lacks its directory.
    pub fn place_of(&self, path: &RemotePath) -> Option<RemotePath> {
        moves::place_of(&self.journal, path)
    }

    /// What a touch of the server's tree comes to in the one that programs see.
    pub fn as_shown(&self, touch: Touch) -> Vec<Touch> {
        moves::as_shown(&self.journal, touch)
    }

    /// Tells the entry that has moved or altered the file at `path` which chunks that has.
    pub fn learn_content(&mut self, path: &RemotePath, content: ContentId, chunks: Manifest) {
        let End::Made(position, Left::Result) = overlay::trace(&self.journal, path).end else {
            return;
        };
        let entry = self.journal.entry(position);
        if entry.content.is_none() && entry.result.as_ref().is_some_and(|it| it.content == content)
        {
            self.journal.amend(position, |entry| entry.content = Some(chunks));
            self.journal.commit();
        }
    }

    /// Whether this is what an entry of this run has called a file's content.
    pub fn has_made(&self, version: &Version) -> bool {
        JournalId::of_step(&version.to_bytes()) == Some(self.journal.id())
    }

    /// The entries that a removal of the file at `path` makes moot, if it depends on no other.
    pub fn moot_after_removal(&self, path: &RemotePath) -> Option<Vec<Position>> {
        let is_idle = |position| !self.schedule.is_in_flight(position);
        let moot = self.history_of(path, is_idle);
        let naming = path
            .ancestors()
            .filter_map(|it| overlay::last_naming(&self.journal, &it, Position::MAX));
        let mut in_the_way =
            naming.chain(self.journal.index().before(path, Position::MAX).iter().copied());
        let has_other_names = moot.iter().any(|it| !self.journal.entry(*it).others.is_empty());
        (!has_other_names && in_the_way.all(|position| moot.contains(&position))).then_some(moot)
    }

    /// They are not sent until [`Self::resume`].
    pub fn pause(&mut self, positions: &[Position]) {
        self.schedule.paused.extend(positions);
    }

    pub fn resume(&mut self, positions: &[Position]) {
        self.schedule.paused.retain(|position| !positions.contains(position));
    }

    /// Entries, and the bytes of their content. With those that wait for another export.
    pub fn unsent(&self) -> (u64, u64) {
        let foreign = self.journal.foreign();
        let bytes: u64 = foreign.values().map(|queued| queued.entry.size()).sum();
        ((self.journal.len() + foreign.len()) as u64, self.journal.bytes() + bytes)
    }

    /// Where each of those leaves its file or directory, oldest first.
    pub fn unsent_paths(&self) -> impl Iterator<Item = &RemotePath> {
        self.foreign().chain(self.journal.entries()).map(Entry::place)
    }

    /// Those that wait for another export.
    pub fn foreign(&self) -> impl Iterator<Item = &Entry> {
        self.journal.foreign().values().map(|queued| &*queued.entry)
    }

    /// Sends them to this one after all.
    pub fn redirect(&mut self) {
        self.journal.redirect();
    }

    /// Whether an entry is waiting for its delay to pass.
    pub fn has_undue(&self) -> bool {
        self.journal.positions_in(self.schedule.due() + 1..).next().is_some()
    }

    /// Ends the delay of every entry so far.
    pub fn make_due(&mut self) {
        self.schedule.make_due(self.journal.last());
    }

    /// Whether entries are waiting for [`Self::retry`].
    pub fn needs_retry(&self) -> bool {
        self.schedule.needs_retry(&self.journal)
    }

    pub fn retry(&mut self) {
        self.schedule.retry();
    }

    /// Nothing can be sent for now. Every wait ends with this error.
    pub fn halt(&mut self, error: Error) {
        self.schedule.halt(error);
    }

    /// Rises with each entry that the server has dealt with.
    pub fn progress(&self) -> u64 {
        self.schedule.settled()
    }

    /// Whether the server lacks an entry that `scope` depends on.
    pub fn has_unsent(&self, scope: &Scope) -> bool {
        !self.needed_for(scope).is_empty()
    }

    /// The journal can be laid over an answer about `scope` if this is the same before and after it.
    pub fn lacking_in(&self, scope: &Scope) -> Lacking {
        let needed = self.needed_for(scope).into_iter();
        Lacking(needed.filter_map(|it| Some((it, self.journal.get(it)?.is_delegated))).collect())
    }

    /// Whether a link count that the server gives for `directory` may or may not include an entry.
    pub fn blurs_link_count(&self, directory: &RemotePath) -> bool {
        let mut exposed = self.journal.links().exposed(directory).iter();
        exposed.any(|position| self.journal.get(*position).is_some_and(|it| it.is_in_doubt))
    }

    /// Has the entries sent that `scopes` depend on, ahead of the others. `None` if there are none.
    pub fn wait_for(&mut self, scopes: &[Scope]) -> Option<WaitId> {
        let needed: BTreeSet<_> = scopes.iter().flat_map(|scope| self.needed_for(scope)).collect();
        (!needed.is_empty()).then(|| self.schedule.begin_wait(Wanted::These(needed), None))
    }

    pub fn wait_for_recall(&mut self, recall: &Recall) -> Option<WaitId> {
        let has_entries =
            recall.needed.iter().any(|position| self.journal.get(*position).is_some());
        let (needed, cede) = (recall.needed.clone(), Some(recall.cede.clone()));
        has_entries.then(|| self.schedule.begin_wait(Wanted::These(needed), cede))
    }

    /// Has the first `count` entries sent, in order.
    pub fn wait_for_first(&mut self, count: usize) -> Option<WaitId> {
        let last = self.journal.positions_in(..).take(count).last()?;
        Some(self.schedule.begin_wait(Wanted::UpTo(last), None))
    }

    /// `None` until the wait is over.
    pub fn poll(&self, wait: WaitId) -> Option<Result<Sent, Stuck>> {
        self.schedule.poll(&self.journal, wait)
    }

    /// Call it for every wait, whether or not it is over.
    pub fn end_wait(&mut self, wait: WaitId) {
        self.schedule.end_wait(wait);
    }

    /// What the log has to write, in order. The position is for [`Self::synced`].
    pub fn take_records(&mut self) -> (Vec<Record>, Position) {
        (self.journal.take_records(), self.journal.floor())
    }

    /// The records that were taken with `floor`, and all before them, are on stable storage.
    pub fn synced(&mut self, floor: Position) {
        self.schedule.raise_floor(floor);
    }

    /// Adds an entry, in place of those that it makes needless. `links` are the link counts that it
    /// leaves directories with.
    pub(crate) fn add(&mut self, queued: Queued, links: &[(FileId, u32)]) {
        let Self { journal, schedule } = self;
        let is_delegated = queued.is_delegated;
        journal.with_links(links, |journal| merge::add(journal, queued, |it| schedule.is_free(it)));
        journal.commit();
        if !is_delegated || journal.moves().len() > MOVES_MAX {
            self.make_due();
        }
    }

    /// Other proxies may go past these entries from now on, so they are due at once.
    pub(crate) fn expose(&mut self, positions: Vec<Position>) {
        self.journal.expose(positions);
        self.make_due();
    }

    /// The same for all entries from `first` on.
    pub(crate) fn expose_from(&mut self, first: Position) {
        self.expose(self.journal.positions_in(first..).collect());
    }

    /// The entries that make up the unsent content of the file at `path`. EBUSY while they are being
    /// sent, and ENOENT if there is no such content.
    pub(crate) fn content_at(&self, path: &RemotePath) -> Result<Vec<Position>, Error> {
        let is_it = |queued: &Queued| queued.entry.is_put() && queued.entry.path == *path;
        let foreign = self.journal.foreign().iter().filter(|(_, queued)| is_it(queued));
        let mut found: Vec<_> = foreign.map(|(position, _)| *position).collect();
        found.extend(self.history_of(path, |_| true));
        if found.iter().any(|position| self.schedule.is_in_flight(*position)) {
            return Err(Error::new(Errno::EBUSY, "it is being sent"));
        }
        let mut has_content = false;
        for &position in &found {
            has_content |= self.journal.get(position).is_none_or(|queued| queued.entry.is_put());
        }
        if !has_content {
            return Err(Errno::ENOENT.into());
        }
        Ok(found)
    }

    fn needed_for(&self, scope: &Scope) -> BTreeSet<Position> {
        order::needed_for(&self.journal, scope, &BTreeSet::new())
    }

    /// The latest entries that have only brought about the file at `path`.
    fn history_of(&self, path: &RemotePath, is_free: impl Fn(Position) -> bool) -> Vec<Position> {
        match overlay::trace(&self.journal, path).end {
            End::Made(position, Left::Result)
                if !self.journal.entry(position).may_leave_directory() =>
            {
                merge::history(&self.journal, &self.journal.entry(position).id, is_free).0
            }
            _ => Vec::new(),
        }
    }
}
