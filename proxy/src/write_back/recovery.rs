//! Reads the journals that an earlier run left, and holds their chunks before anything is evicted.
//!
//! Nothing leaves a journal here unless it has been set aside. Whether an entry's chunks are intact
//! shows when it is sent.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use larder_coherence::{Entry, Header, Keep, Log, Operation, Position, Replayed};
use larder_leases::Token;
use larder_proto::{Chunk, ChunkId, Errno, Error, RemotePath, Result};

use super::first_release::{self, Note};
use super::reporter::describe;
use crate::Graft;
use crate::cache::{Cache, JournalFile, Key, Report};
use crate::lease::{Lease, random};

/// Half of a chunk's id still finds the chunk.
const HALF_BYTES: usize = 16;

/// The journal of one volume, before that is running.
pub(crate) struct Journal {
    file: JournalFile,
    file_bytes: u64,
    header: Header,
    entries: BTreeMap<Position, Arc<Entry>>,
    keeps: HashMap<Position, Keep>,
}

/// Journals for servers that the proxy no longer has. They stay in the cache until the next start.
pub(crate) struct Strays(Vec<Journal>);

/// The bytes of an entry that cannot be read, and the path in the tree that it seems to be about.
type Damage = (Option<RemotePath>, Vec<u8>);

/// Fails if a file cannot be read: nobody could tell which chunks must not be evicted. Blocks.
pub(crate) fn recover(cache: &Arc<Cache>) -> Result<Strays> {
    let (mut journals, mut notes, mut damaged) = (Vec::new(), Vec::new(), Vec::new());
    let files = cache.journal_files()?;
    let is_note = |path: &&Path| path.extension().is_some_and(|it| it == first_release::EXTENSION);
    let note_files: Vec<_> = files.iter().map(AsRef::as_ref).filter(is_note).collect();
    for path in files.iter().filter(|path| JournalFile::is_one(path)) {
        journals.push(Journal::open(cache, path, &mut damaged)?);
    }
    for path in &note_files {
        let bytes = read(path)?;
        match Note::decode(&bytes) {
            Some(note) => notes.push(note),
            None => damaged.push((Note::likely_path(&bytes), bytes)),
        }
    }
    set_aside(cache, &damaged)?;
    for (graft, entries) in first_release::convert(notes) {
        let is_its =
            |it: &Journal| (&it.header.server, &it.header.top) == (&graft.server, &graft.top);
        let at = journals.iter().position(is_its).unwrap_or_else(|| {
            journals.push(Journal::new(cache, &graft));
            journals.len() - 1
        });
        journals[at].add(cache, entries);
    }

    // Only then may what has been set aside or converted go.
    if !damaged.is_empty() || !note_files.is_empty() {
        cache.reports().flush(cache)?;
        let about =
            |error| Error::from(error).about(format_args!("cache folder {:?}", cache.path()));
        for journal in &mut journals {
            journal.rewrite().map_err(about)?;
        }
        note_files.iter().try_for_each(fs::remove_file).map_err(about)?;
    }
    let count: usize = journals.iter().map(|journal| journal.entries.len()).sum();
    if count > 0 {
        tracing::warn!("sending {count} files and changes that were made before the last stop");
    }
    Ok(Strays(journals))
}

impl Journal {
    pub(super) fn new(cache: &Arc<Cache>, graft: &Graft) -> Self {
        let (file, (entries, keeps)) = (JournalFile::new(cache), Default::default());
        Self { file, file_bytes: 0, header: header_of(graft), entries, keeps }
    }

    /// Hands the entries to the lease. Returns the log, and what it takes of the cache.
    pub(super) fn resume(mut self, graft: &Graft, lease: &Lease) -> (Log, Arc<AtomicU64>) {
        // The first release could journal a write before it had heard the export's id.
        let has_unnamed = self.entries.values().any(|entry| entry.export == 0);
        let is_same_address = self.header.server == graft.server;
        let header = match has_unnamed {
            true => Header { server: self.header.server, ..header_of(graft) },
            false => header_of(graft),
        };
        let bytes = self.file.reserved();
        let log = Log::new(Box::new(self.file), header, &self.entries, self.file_bytes);
        let entries =
            self.entries.into_iter().map(|(at, entry)| (at, entry, self.keeps.remove(&at)));
        lease.restore(entries.collect(), is_same_address, Token(random()));
        (log, bytes)
    }

    fn open(cache: &Arc<Cache>, path: &Path, damage: &mut Vec<Damage>) -> Result<Self> {
        let bytes = read(path)?;
        let is_intact = |chunk: &Chunk| cache.vouches_for(chunk);
        let Replayed { header, mut entries, damaged, cut_off, may_lack_records } =
            Replayed::new(&bytes, &boot(), is_intact);
        // An append may have been merged into one that the server has. As a whole file it becomes a
        // conflict then, and is not added a second time.
        for entry in entries.values_mut().filter(|_| may_lack_records) {
            if let Operation::Put { appended_from, .. } = &mut Arc::make_mut(entry).operation {
                *appended_from = None;
            }
        }
        let in_tree = |path: &RemotePath| path.moved(&RemotePath::root(), &header.top)?.ok();
        damage.extend(
            damaged.into_iter().map(|(path, bytes)| (path.as_ref().and_then(in_tree), bytes)),
        );
        for entry in cut_off {
            let (path, what) = (in_tree(&entry.path).unwrap_or_default(), entry.describe());
            let message = format!(
                "{path}: a delayed {what} is LOST: the machine stopped before its disk had it"
            );
            let (loss, note) = (Report::of_loss(Some(&path), message), describe(&path, &entry));
            cache.reports().set_aside(
                cache,
                note.as_bytes(),
                &Vec::from_iter(keys(&entry)),
                loss,
            )?;
        }
        let keeps = entries.iter().map(|(at, entry)| (*at, keep(cache, entry))).collect();
        let (file, file_bytes) = (JournalFile::at(cache, path), bytes.len() as u64);
        larder_coherence::Disk::reserve(&file, file_bytes);
        Ok(Self { file, file_bytes, header, entries, keeps })
    }

    /// Skips those that an interrupted start has added already.
    fn add(&mut self, cache: &Arc<Cache>, entries: Vec<Entry>) {
        let known: std::collections::HashSet<_> =
            self.entries.values().map(|it| it.id.clone()).collect();
        for entry in entries.into_iter().filter(|entry| !known.contains(&entry.id)) {
            let position = self.entries.keys().next_back().map_or(1, |last| last + 1);
            self.keeps.insert(position, keep(cache, &entry));
            self.entries.insert(position, Arc::new(entry));
        }
    }

    fn rewrite(&mut self) -> std::io::Result<()> {
        self.header.boot = boot();
        let file = Box::new(self.file.clone());
        Log::new(file, self.header.clone(), &self.entries, self.file_bytes.max(1)).sync()?;
        self.file_bytes = self.file.len();
        Ok(())
    }
}

impl Strays {
    /// Takes out the journal of each graft. Whether its server has their export is checked before
    /// anything is sent.
    pub(crate) fn hand_out(&mut self, grafts: &[Graft]) -> Vec<Option<Journal>> {
        let mut journals = Vec::from_iter(grafts.iter().map(|_| None));
        self.0.sort_by_key(|journal| journal.entries.is_empty());
        for likeness in [(true, true), (true, false), (false, true)] {
            for (graft, own) in grafts.iter().zip(&mut journals).filter(|(_, own)| own.is_none()) {
                let is_like = |it: &Journal| {
                    (it.header.server == graft.server, it.header.top == graft.top) == likeness
                };
                *own = self.0.iter().position(is_like).map(|at| self.0.remove(at));
            }
        }
        self.check().unwrap_or_else(|error| tracing::error!("{error}"));
        journals
    }

    /// Entries, and the bytes of their content.
    pub(crate) fn unsent(&self) -> (u64, u64) {
        let entries = || self.0.iter().flat_map(|journal| journal.entries.values());
        (entries().count() as u64, entries().map(|entry| entry.size()).sum())
    }

    /// As they would be in the tree.
    pub(crate) fn paths(&self) -> impl Iterator<Item = RemotePath> {
        self.0.iter().flat_map(|Journal { header, entries, .. }| {
            entries
                .values()
                .filter_map(|it| it.place().moved(&RemotePath::root(), &header.top)?.ok())
        })
    }

    pub(crate) fn check(&self) -> Result<()> {
        let first = self.0.iter().find_map(|it| Some((&it.header, it.entries.values().next()?)));
        let Some((Header { server, top, .. }, entry)) = first else { return Ok(()) };
        let message = format!(
            "{} unsent, and kept in the cache: {} was written for the export at {server}; \
             start the proxy with that server grafted at {top}",
            self.unsent().0,
            entry.path
        );
        Err(Error::new(Errno::EXDEV, message))
    }
}

fn header_of(graft: &Graft) -> Header {
    Header { server: graft.server.clone(), top: graft.top.clone(), boot: boot() }
}

/// If the kernel does not say, every start counts as one after a power cut.
fn boot() -> Vec<u8> {
    larder_proto::machine::boot_id().unwrap_or_else(|_| random().to_le_bytes().into())
}

fn keys(entry: &Entry) -> impl Iterator<Item = Key> {
    entry.chunks().iter().map(|chunk| Key::Chunk(chunk.id))
}

fn keep(cache: &Arc<Cache>, entry: &Entry) -> Keep {
    Arc::new(cache.hold_present(keys(entry)))
}

fn read(path: &Path) -> Result<Vec<u8>> {
    fs::read(path).map_err(|error| {
        let path = std::path::absolute(path).unwrap_or(path.to_owned());
        let advice = "it stands for an unsent write; make it readable, or remove it to give up what it holds";
        Error::new(Errno::EIO, format!("cannot read {path:?}: {error}; {advice}"))
    })
}

/// Keeps entries that fail their checksum, with every chunk that they still seem to name.
fn set_aside(cache: &Arc<Cache>, damaged: &[Damage]) -> Result<()> {
    if damaged.is_empty() {
        return Ok(());
    }
    // Each half of each cached chunk's id, and where in the id it begins.
    let mut halves = HashMap::new();
    let cached = cache.list_chunks()?;
    for id in &cached {
        halves.extend([0, HALF_BYTES].map(|at| (&id.0[at..at + HALF_BYTES], (at, *id))));
    }
    for (path, entry) in damaged {
        let mut named = BTreeMap::<usize, ChunkId>::new();
        for (offset, window) in entry.windows(HALF_BYTES).enumerate() {
            if let Some(&(at, id)) = halves.get(window) {
                named.insert(offset.saturating_sub(at), id);
            }
        }
        let chunks: Vec<_> = named.into_values().map(Key::Chunk).collect();
        let subject = path.as_ref().map_or("an unknown file".to_owned(), ToString::to_string);
        let message = format!("{subject}: a delayed change is LOST to damage in its journal entry");
        cache.reports().set_aside(
            cache,
            entry,
            &chunks,
            Report::of_loss(path.as_ref(), message),
        )?;
    }
    Ok(())
}
