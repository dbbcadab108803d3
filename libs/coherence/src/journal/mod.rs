//! The changes that the server does not have yet, in the order in which they were made.
//!
//! Invariant: every alteration is also in a [`Record`] for the log, whole or not at all.

mod index;
mod links;
pub(crate) mod merge;
pub(crate) mod moves;
pub(crate) mod order;
pub(crate) mod overlay;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::RangeBounds;
use std::sync::Arc;

use larder_proto::{Bug, FileId, JournalId, RemotePath, Version, maker_of};

use self::index::Index;
use self::links::Links;
use crate::{Entry, Keep, Position};

pub(crate) struct Journal {
    /// New for each run: after a power cut, positions may be used again.
    id: JournalId,
    /// The export that is being served; 0 until that is known.
    export: u64,
    /// Entries that name no export were written for this server's address.
    takes_unnamed: bool,
    entries: BTreeMap<Position, Queued>,
    /// Those that wait for another export.
    foreign: BTreeMap<Position, Queued>,
    index: Index,
    positions: HashMap<Version, Position>,
    /// By the name of what an entry leaves: the one that expects it.
    successors: HashMap<Version, Position>,
    links: Links,
    /// The renames of directories.
    moves: BTreeSet<Position>,
    last: Position,
    bytes: u64,
    open: Record,
    unlogged: Vec<Record>,
}

#[derive(Clone)]
pub(crate) struct Queued {
    pub entry: Arc<Entry>,
    pub keep: Option<Keep>,
    /// No other proxy can have read or changed its paths since it was made.
    pub is_delegated: bool,
    /// The server may have applied it.
    pub is_in_doubt: bool,
    /// The directories whose link counts here are ahead of the server's while it is unsent.
    pub pins: Vec<FileId>,
}

/// One alteration of the journal.
#[derive(Default)]
pub struct Record {
    pub(crate) removed: Vec<Position>,
    /// Each takes the place of any that has its position.
    pub(crate) added: Vec<(Position, Arc<Entry>)>,
    /// Of entries that the server has. Their chunks are needed until this is written.
    pub(crate) sent: Vec<Keep>,
    /// Of entries that others have replaced. Their chunks are needed until this is synced.
    pub(crate) replaced: Vec<Keep>,
}

impl Record {
    fn remove(&mut self, position: Position) {
        // Removals are replayed first.
        self.added.retain(|(added, _)| *added != position);
        self.removed.push(position);
    }
}

impl Journal {
    pub(crate) fn new(id: JournalId) -> Self {
        Self {
            id,
            export: 0,
            takes_unnamed: false,
            entries: BTreeMap::new(),
            foreign: BTreeMap::new(),
            index: Index::default(),
            positions: HashMap::new(),
            successors: HashMap::new(),
            links: Links::default(),
            moves: BTreeSet::new(),
            last: 0,
            bytes: 0,
            open: Record::default(),
            unlogged: Vec::new(),
        }
    }

    /// Takes over what the log has from an earlier run.
    pub(crate) fn restore(
        &mut self,
        entries: impl IntoIterator<Item = (Position, Arc<Entry>, Option<Keep>)>,
        takes_unnamed: bool,
    ) {
        self.takes_unnamed = takes_unnamed;
        for (position, entry, keep) in entries {
            self.last = self.last.max(position);
            let pins = Vec::new();
            self.link(
                position,
                Queued { entry, keep, is_delegated: false, is_in_doubt: true, pins },
            );
        }
    }

    pub(crate) fn id(&self) -> JournalId {
        self.id
    }

    pub(crate) fn export(&self) -> u64 {
        self.export
    }

    /// Sets the entries for other exports aside, and brings those for this one back.
    pub(crate) fn set_export(&mut self, export: u64) {
        self.export = export;
        let mut all = std::mem::take(&mut self.foreign);
        while let Some(position) = self.first() {
            all.extend(self.unlink(position).map(|queued| (position, queued)));
        }
        for (position, queued) in all {
            let pins = Vec::new();
            self.link(position, Queued { is_delegated: false, is_in_doubt: true, pins, ..queued });
        }
    }

    /// Makes the entries that wait for another export this one's.
    pub(crate) fn redirect(&mut self) {
        for (position, mut queued) in std::mem::take(&mut self.foreign) {
            Arc::make_mut(&mut queued.entry).export = self.export;
            self.insert(position, queued);
        }
        self.commit();
    }

    pub(crate) fn index(&self) -> &Index {
        &self.index
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    /// Of the content of the entries for this export.
    pub(crate) fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.entries.values().map(|queued| &*queued.entry)
    }

    pub(crate) fn foreign(&self) -> &BTreeMap<Position, Queued> {
        &self.foreign
    }

    pub(crate) fn first(&self) -> Option<Position> {
        self.entries.keys().next().copied()
    }

    /// The latest position that has been given out.
    pub(crate) fn last(&self) -> Position {
        self.last
    }

    /// No entry below it will ever be sent again.
    pub(crate) fn floor(&self) -> Position {
        let firsts = self.first().into_iter().chain(self.foreign.keys().next().copied());
        firsts.min().unwrap_or(self.last + 1)
    }

    pub(crate) fn get(&self, position: Position) -> Option<&Queued> {
        self.entries.get(&position)
    }

    /// For a position from the index.
    pub(crate) fn entry(&self, position: Position) -> &Arc<Entry> {
        &self.entries[&position].entry
    }

    pub(crate) fn positions_in(
        &self,
        range: impl RangeBounds<Position>,
    ) -> impl Iterator<Item = Position> {
        self.entries.range(range).map(|(position, _)| *position)
    }

    pub(crate) fn position_of(&self, id: &Version) -> Option<Position> {
        self.positions.get(id).copied()
    }

    /// The entry that leaves what later ones call `name`.
    pub(crate) fn maker_of(&self, name: &Version) -> Option<Position> {
        self.position_of(&Version::from_digest(maker_of(name)?.0))
    }

    /// The entry that expects what is called `name`, the result of one that is or was here.
    pub(crate) fn successor_of(&self, name: &Version) -> Option<Position> {
        self.successors.get(name).copied()
    }

    pub(crate) fn links(&self) -> &Links {
        &self.links
    }

    pub(crate) fn moves(&self) -> &BTreeSet<Position> {
        &self.moves
    }

    /// What the entries from `first` on that are not delegated add to a directory's link count.
    pub(crate) fn links_added(&self, directory: &RemotePath, first: Position) -> i32 {
        let exposed = self.links.exposed(directory).iter().filter(|position| **position >= first);
        exposed.map(|position| links::added_by(self.entry(*position), directory)).sum()
    }

    /// The id that the next entry gets.
    pub(crate) fn next_id(&self) -> Version {
        self.id.step(self.last + 1)
    }

    pub(crate) fn push(&mut self, queued: Queued) {
        self.last += 1;
        self.insert(self.last, queued);
    }

    /// Uses up the next id for a change that has left no entry of its own.
    pub(crate) fn skip(&mut self) {
        self.last += 1;
    }

    /// Alters an entry, but not its id or its paths.
    pub(crate) fn amend(&mut self, position: Position, amend: impl FnOnce(&mut Entry)) {
        let Some(mut queued) = self.entries.get(&position).cloned() else { return };
        amend(Arc::make_mut(&mut queued.entry));
        self.links.pin(&queued.pins);
        self.unlink(position);
        let pins = queued.pins.clone();
        self.insert(position, queued);
        self.links.unpin(&pins);
    }

    /// Takes out an entry whose effect is no longer wanted.
    pub(crate) fn withdraw(&mut self, position: Position) -> Option<Queued> {
        let queued = self.unlink(position).or_else(|| self.foreign.remove(&position))?;
        self.open.remove(position);
        self.open.replaced.extend(queued.keep.clone());
        Some(queued)
    }

    /// Takes out an entry that the server has dealt with.
    pub(crate) fn settle(&mut self, position: Position) {
        let Some(queued) = self.unlink(position) else { return };
        self.open.remove(position);
        self.open.sent.extend(queued.keep);
    }

    /// Notes the link counts that directories have now. Each lasts while an entry pins it.
    pub(crate) fn with_links(&mut self, counts: &[(FileId, u32)], alter: impl FnOnce(&mut Self)) {
        counts.iter().for_each(|&(directory, links)| self.links.set(directory, links));
        alter(self);
        self.links.unpin(&Vec::from_iter(counts.iter().map(|(directory, _)| *directory)));
    }

    pub(crate) fn set_in_doubt(&mut self, position: Position, is_in_doubt: bool) {
        if let Some(queued) = self.entries.get_mut(&position) {
            queued.is_in_doubt = is_in_doubt;
        }
    }

    /// Other proxies may go past these entries from now on.
    pub(crate) fn expose(&mut self, positions: impl IntoIterator<Item = Position>) {
        for position in positions {
            if let Some(queued) = self.entries.get_mut(&position) {
                self.links.remove(position, queued);
                (queued.is_delegated, queued.pins) = (false, Vec::new());
                self.links.add(position, queued);
            }
        }
    }

    /// The deepest directory that holds every path that an entry touches.
    pub(crate) fn common_directory(&self) -> Option<RemotePath> {
        let mut paths = self.entries.values().flat_map(|queued| queued.entry.paths());
        let mut common = paths.next()?.parent().unwrap_or_default();
        for path in paths {
            let directory = path.parent().unwrap_or_default();
            common = common.ancestors().find(|top| directory.is_within(top)).unwrap_or_default();
        }
        Some(common)
    }

    /// Ends the record of an alteration.
    pub(crate) fn commit(&mut self) {
        if !self.open.removed.is_empty() || !self.open.added.is_empty() {
            self.unlogged.push(std::mem::take(&mut self.open));
        }
        if self.entries.is_empty() {
            self.positions.shrink_to(64);
            self.successors.shrink_to(64);
            self.links.shrink();
        }
    }

    pub(crate) fn take_records(&mut self) -> Vec<Record> {
        std::mem::take(&mut self.unlogged)
    }

    fn insert(&mut self, position: Position, queued: Queued) {
        self.open.added.push((position, queued.entry.clone()));
        self.link(position, queued);
    }

    fn link(&mut self, position: Position, queued: Queued) {
        let entry = &queued.entry;
        let is_ours = entry.export == self.export || (entry.export == 0 && self.takes_unnamed);
        if !is_ours && self.export != 0 && !Bug::SendsToAnyExport.is_planted() {
            self.foreign.insert(position, queued);
            return;
        }
        entry.paths().for_each(|path| self.index.insert(path, position));
        self.positions.insert(entry.id.clone(), position);
        for name in [&entry.expected, &entry.source] {
            if self.maker_of(name).is_some() {
                self.successors.insert(name.clone(), position);
            }
        }
        self.moves.extend(entry.moves_directory().then_some(position));
        self.bytes += entry.size();
        self.links.add(position, &queued);
        self.entries.insert(position, queued);
    }

    fn unlink(&mut self, position: Position) -> Option<Queued> {
        let queued = self.entries.remove(&position)?;
        let entry = &queued.entry;
        entry.paths().for_each(|path| self.index.remove(path, position));
        self.positions.remove(&entry.id);
        for name in [&entry.expected, &entry.source] {
            if self.successors.get(name) == Some(&position) {
                self.successors.remove(name);
            }
        }
        self.moves.remove(&position);
        self.bytes -= entry.size();
        self.links.remove(position, &queued);
        Some(queued)
    }
}
