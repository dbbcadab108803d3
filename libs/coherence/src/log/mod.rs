//! The journal on disk: one append-only file of checksummed [records](Record).
//!
//! Crash contract: what [`Log::write`] has written survives the death of the process. What was
//! written before a [`Log::sync`] survives a power cut too, with its chunks. Of the rest, a power
//! cut leaves some first part, and no entry is lost to a later one that is not whole.
//!
//! The file exists only while the journal has entries. Every method blocks.

mod codec;
mod replay;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use larder_proto::{ChunkId, RemotePath};
use parking_lot::Mutex;
use prost::Message;

use self::codec::{Frame, StoredEntry, StoredHeader};
pub use self::replay::Replayed;
use crate::{Entry, Keep, Position, Record};

/// What a frame adds to an entry, at most.
const FRAME_BYTES: u64 = 24;
/// Less than this is not worth two syncs.
const GARBAGE_BYTES_MIN: u64 = 1 << 20;

/// Where the log's file and the chunks are.
pub trait Disk: Send + Sync {
    /// The file and a new copy of it may take this much together from now on.
    fn reserve(&self, bytes: u64);
    fn append(&self, bytes: &[u8]) -> io::Result<()>;
    /// Gives the file this content in one step. If it `is_durable`, also across a power cut.
    fn replace(&self, bytes: &[u8], is_durable: bool) -> io::Result<()>;
    fn remove(&self) -> io::Result<()>;
    /// Puts the file, or its absence, on stable storage.
    fn sync(&self) -> io::Result<()>;
    fn sync_chunks(&self, chunks: &[ChunkId]) -> io::Result<()>;
}

/// Whose journal it is. Each entry also names its export.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Header {
    pub server: String,
    /// Where that server was grafted.
    pub top: RemotePath,
    /// Different after each start of the machine.
    pub boot: Vec<u8>,
}

pub struct Log {
    disk: Box<dyn Disk>,
    header: Header,
    /// Not held during an ordinary sync.
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// With the bytes that each takes.
    entries: BTreeMap<Position, (Arc<Entry>, u64)>,
    entry_bytes: u64,
    /// 0 if there is no file.
    file_bytes: u64,
    /// Counts the files, since an offset means something only in one.
    generation: u64,
    /// The file does not say what `entries` do, so it cannot be appended to.
    is_outdated: bool,
    is_dirty: bool,
    unsynced_chunks: Vec<ChunkId>,
    /// Until the next write that succeeds, and the next sync.
    sent: Vec<Keep>,
    replaced: Vec<Keep>,
}

impl Log {
    /// Goes on from the entries of a file of `file_bytes`, which the first write or sync replaces.
    pub fn new(
        disk: Box<dyn Disk>,
        header: Header,
        entries: &BTreeMap<Position, Arc<Entry>>,
        file_bytes: u64,
    ) -> Self {
        let is_outdated = file_bytes > 0 || !entries.is_empty();
        let mut state =
            State { file_bytes, is_outdated, is_dirty: is_outdated, ..State::default() };
        for (position, entry) in entries {
            state.add(*position, entry.clone());
        }
        disk.reserve(state.room());
        Self { disk, header, state: state.into() }
    }

    /// Writes the records that `take` gives, which is called in the order of the writes. After an
    /// error they are not lost: the next write or sync puts the whole journal into a new file.
    pub fn write<T>(&self, take: impl FnOnce() -> io::Result<(Vec<Record>, T)>) -> io::Result<T> {
        let state = &mut *self.state.lock();
        let (records, rest) = take()?;
        let mut bytes = Vec::new();
        for Record { removed, added, sent, replaced } in records {
            removed.iter().for_each(|position| state.remove(*position));
            let added =
                added.into_iter().map(|(position, entry)| state.add(position, entry)).collect();
            Frame { added, removed, ..Frame::default() }.write_to(&mut bytes);
            state.sent.extend(sent);
            state.replaced.extend(replaced);
            state.is_dirty = true;
        }
        if !bytes.is_empty() || state.is_outdated {
            let written = self.store(state, &bytes);
            state.is_outdated = written.is_err();
            self.disk.reserve(state.room());
            written?;
            state.sent.clear();
        }
        Ok(rest)
    }

    /// Puts all that has been written on stable storage. Call it from one thread at a time.
    pub fn sync(&self) -> io::Result<()> {
        self.write(|| Ok((Vec::new(), ())))?;
        let (chunks, replaced, file) = {
            let state = &mut *self.state.lock();
            if !std::mem::take(&mut state.is_dirty) {
                return Ok(());
            }
            let file = (state.generation, state.file_bytes);
            (std::mem::take(&mut state.unsynced_chunks), std::mem::take(&mut state.replaced), file)
        };
        let synced = self.disk.sync_chunks(&chunks).and_then(|()| self.vouch(file, &chunks));
        let synced = synced.and_then(|()| self.disk.sync());
        if synced.is_err() {
            let state = &mut *self.state.lock();
            state.unsynced_chunks.extend(chunks);
            state.replaced.extend(replaced);
            // After a failed sync, the kernel may have dropped the pages.
            (state.is_dirty, state.is_outdated) = (true, true);
        }
        synced
    }

    /// Makes the file no larger than its entries need.
    pub fn compact(&self) -> io::Result<()> {
        let state = &mut *self.state.lock();
        state.is_outdated |= state.file_bytes > 2 * state.entry_bytes;
        if state.is_outdated {
            self.store(state, &[])?;
            state.is_outdated = false;
            self.disk.reserve(state.room());
        }
        Ok(())
    }

    fn store(&self, state: &mut State, frames: &[u8]) -> io::Result<()> {
        if state.entries.is_empty() {
            self.disk.remove()?;
            (state.file_bytes, state.generation) = (0, state.generation + 1);
            state.unsynced_chunks = Vec::new();
            return Ok(());
        }
        let garbage = state.file_bytes.saturating_sub(state.entry_bytes);
        if state.is_outdated || garbage > state.entry_bytes.max(GARBAGE_BYTES_MIN) {
            return self.rewrite(state);
        }
        if state.file_bytes > 0 {
            state.file_bytes += frames.len() as u64;
            self.disk.reserve(state.room());
            return self.disk.append(frames);
        }
        let file = [&self.head(), frames].concat();
        state.file_bytes = file.len() as u64;
        self.disk.reserve(state.room());
        self.disk.replace(&file, false)
    }

    fn rewrite(&self, state: &mut State) -> io::Result<()> {
        let mut file = self.head();
        for (position, (entry, _)) in &state.entries {
            Frame { added: vec![StoredEntry::new(*position, entry)], ..Frame::default() }
                .write_to(&mut file);
        }
        Frame { vouched: Some(file.len() as u64), ..Frame::default() }.write_to(&mut file);
        self.disk.reserve(state.file_bytes + file.len() as u64);
        // A sync that is under way may have taken some, and not have got to them yet.
        let chunks = state.entries.values().flat_map(|(entry, _)| entry.chunks());
        self.disk.sync_chunks(&Vec::from_iter(chunks.map(|chunk| chunk.id)))?;
        self.disk.replace(&file, true)?;
        (state.file_bytes, state.generation) = (file.len() as u64, state.generation + 1);
        (state.unsynced_chunks, state.replaced) = (Vec::new(), Vec::new());
        Ok(())
    }

    /// Notes that the `chunks` of a file, by generation and up to an offset, are on stable storage.
    fn vouch(&self, (generation, offset): (u64, u64), chunks: &[ChunkId]) -> io::Result<()> {
        let state = &mut *self.state.lock();
        if chunks.is_empty() || state.generation != generation || state.is_outdated {
            return Ok(());
        }
        let mut frame = Vec::new();
        Frame { vouched: Some(offset), ..Frame::default() }.write_to(&mut frame);
        state.file_bytes += frame.len() as u64;
        self.disk.reserve(state.room());
        self.disk.append(&frame)
    }

    fn head(&self) -> Vec<u8> {
        let Header { server, top, boot } = self.header.clone();
        let (header, mut bytes) =
            (Some(StoredHeader { server, top: top.to_bytes(), boot }), Vec::new());
        Frame { header, ..Frame::default() }.write_to(&mut bytes);
        bytes
    }
}

impl State {
    fn add(&mut self, position: Position, entry: Arc<Entry>) -> StoredEntry {
        self.remove(position);
        let stored = StoredEntry::new(position, &entry);
        let bytes = stored.encoded_len() as u64 + FRAME_BYTES;
        self.unsynced_chunks.extend(entry.chunks().iter().map(|chunk| chunk.id));
        self.entry_bytes += bytes;
        self.entries.insert(position, (entry, bytes));
        stored
    }

    fn remove(&mut self, position: Position) {
        self.entry_bytes -= self.entries.remove(&position).map_or(0, |(_, bytes)| bytes);
    }

    /// With room to write the entries anew.
    fn room(&self) -> u64 {
        self.file_bytes + self.entry_bytes
    }
}
