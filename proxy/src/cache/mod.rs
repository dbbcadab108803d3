//! The cache folder: chunks and records as one file each, under one LRU and one size bound.
//!
//! Space is reserved before it is written and counted until it is deleted, so the folder is within
//! its size at every moment. The ledger's lock is never held during I/O.
//!
//! Crash contract: no object is synced, and any may be torn or missing afterwards. So whoever reads
//! an object checks it, and a bad one is a miss. A kill alone tears no chunk that a journal entry
//! names, and the journal syncs those itself.

mod journal_file;
mod key;
mod ledger;
mod reports;
mod scan;
mod scratch;
mod set_aside;
#[cfg(test)]
mod tests;
mod writers;

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use larder_folder::{Folder, Format};
use larder_proto::limits::{KIB, MIB};
use larder_proto::{Chunk, Errno, Error, Result};
use parking_lot::{Condvar, Mutex};
use tokio::sync::watch;

pub(crate) use self::journal_file::JournalFile;
pub(crate) use self::key::Key;
use self::ledger::{Eviction, Ledger};
pub(crate) use self::reports::Report;
use self::reports::Reports;
pub(crate) use self::scratch::Scratch;
use self::writers::{WRITERS_MAX, Writers};

const FORMAT: Format = Format { kind: "cache", version: 1 };
/// One new name can split a leaf and two index levels of a directory.
const DIRECTORY_GROWTH_BLOCKS: u64 = 3;
/// The size of a directory of about 50,000 objects.
const LOAD_BEHIND_FROM_BYTES: u64 = 5 * MIB;
const SAVE_ORDER_EVERY: Duration = Duration::from_secs(1);
/// A warm walk uses objects far faster than their mtimes can be written. The rest wait their turn.
const SAVES_PER_ROUND: usize = 1000;
/// Begins the name of an object until it is whole.
const UNFINISHED: &str = "new.";

pub(crate) struct Cache {
    folder: Folder,
    objects: PathBuf,
    /// Apart, because a start must list it before it answers anything.
    journal: PathBuf,
    journal_bytes: AtomicU64,
    /// The folders around those two, which do not grow.
    fixed_bytes: u64,
    block: u64,
    ledger: Mutex<Ledger>,
    /// Signalled when a write or a deletion ends.
    settled: Condvar,
    writers: Writers,
    reports: Reports,
    on_eviction: OnceLock<OnEviction>,
    is_scanning: watch::Sender<bool>,
}

type OnEviction = Box<dyn Fn(&[Key]) + Send + Sync>;

/// References to objects, which keep them from being evicted.
pub(crate) struct Hold {
    cache: Arc<Cache>,
    keys: Vec<Key>,
}

impl Cache {
    /// `rescue` reads the journals, and holds what must survive a smaller capacity. Blocks.
    pub(crate) fn open_with<T>(
        path: &Path,
        capacity: u64,
        rescue: impl FnOnce(&Arc<Self>) -> Result<T>,
    ) -> Result<(Arc<Self>, T)> {
        let folder = Folder::claim(path, FORMAT)
            .map_err(|error| Error::new(Errno::EINVAL, error.to_string()))?;
        let about_folder = |error| Error::from(error).about(format_args!("cache folder {path:?}"));
        let cache = Arc::new(Self::new(path, folder, capacity).map_err(about_folder)?);
        cache.reports.load(&cache).map_err(about_folder)?;
        let rescued = rescue(&cache)?;
        let has_journal = !cache.journal_files().map_err(about_folder)?.is_empty();
        // Only a large cache is left to load behind: until it has, no write can be delayed.
        let may_load_behind =
            disk_usage(&cache.objects)? > LOAD_BEHIND_FROM_BYTES && !cache.is_outgrown()?;
        let ((done, loaded), loading) = (std::sync::mpsc::channel(), cache.clone());
        std::thread::Builder::new().name("scan".into()).spawn(move || {
            let result = loading.load_objects(has_journal);
            loading.is_scanning.send_replace(false);
            drop(loading);
            if let Err(std::sync::mpsc::SendError(Err(error))) = done.send(result) {
                tracing::error!("cannot list the cache, so nothing more is added to it: {error}");
            }
        })?;
        if !may_load_behind {
            loaded.recv().unwrap_or(Ok(())).map_err(about_folder)?;
        }

        Ok((cache, rescued))
    }

    fn new(path: &Path, folder: Folder, capacity: u64) -> io::Result<Self> {
        Ok(Self {
            objects: folder.subfolder("objects")?,
            journal: folder.subfolder("journal")?,
            journal_bytes: AtomicU64::new(0),
            fixed_bytes: disk_usage(path)? + disk_usage(folder.path())?,
            block: rustix::fs::statvfs(path)?.f_frsize.clamp(4 * KIB, 128 * KIB),
            reports: Reports::new(folder.path(), capacity),
            folder,
            ledger: Mutex::new(Ledger::new(capacity)),
            settled: Condvar::new(),
            writers: Writers::default(),
            on_eviction: OnceLock::new(),
            is_scanning: watch::Sender::new(true),
        })
    }

    pub(crate) fn on_eviction(&self, tell: impl Fn(&[Key]) + Send + Sync + 'static) {
        let _ = self.on_eviction.set(Box::new(tell));
    }

    pub(crate) fn path(&self) -> &Path {
        self.folder.path()
    }

    pub(crate) fn reports(&self) -> &Reports {
        &self.reports
    }

    /// Stores an object as the most recently used. False if there is no room. Blocks.
    pub(crate) fn put(&self, key: Key, content: &[u8]) -> bool {
        // The caller may be about to let go of its own copy, so one that is there is compared.
        if key.is_chunk() && self.get(&key, |found| found == content).is_some() {
            return true;
        }
        match self.try_put(key, content) {
            Err(error) if is_disk_full(&error) => {
                self.make_real_room(content.len() as u64);
                self.try_put(key, content).unwrap_or(false)
            }
            stored => stored
                .inspect_err(|error| tracing::warn!("cannot write to the cache: {error}"))
                .unwrap_or(false),
        }
    }

    /// For when the disk is smaller than the cache's size says.
    fn make_real_room(&self, bytes: u64) {
        let eviction = self.ledger.lock().shed(MIB.max(4 * bytes));
        self.delete(eviction);
    }

    fn try_put(&self, key: Key, content: &[u8]) -> io::Result<bool> {
        let footprint = self.footprint(content.len() as u64);
        let needed = footprint + DIRECTORY_GROWTH_BLOCKS * self.block;
        let _turn = self.writers.join();
        let eviction = {
            let mut ledger = self.ledger.lock();
            while ledger.is_busy(&key) || ledger.would_evict_too_much(needed) {
                self.settled.wait(&mut ledger);
            }
            if key.is_chunk() && ledger.touch(&key) {
                return Ok(true);
            }
            match ledger.begin_write(key, needed) {
                Some(eviction) => eviction,
                None => return Ok(false),
            }
        };
        self.delete(eviction);
        let written = self.write_object(&key, content);
        let overhead = self.known_overhead().unwrap_or(0);
        self.ledger.lock().end_write(key, needed, written.is_ok().then_some(footprint), overhead);
        self.settled.notify_all();
        written.map(|()| true)
    }

    fn write_object(&self, key: &Key, content: &[u8]) -> io::Result<()> {
        let path = self.path_of(key);
        // A chunk that could not be read may be intact, and an unsent write's only copy.
        let must_be_whole = key.is_chunk() && self.ledger.lock().knows(key);
        if !must_be_whole {
            return write_file(&path, content).inspect_err(|_| drop(fs::remove_file(&path)));
        }
        let new = path.with_file_name(format!("{UNFINISHED}{key}"));
        let written = write_file(&new, content).and_then(|()| fs::rename(&new, path));
        written.inspect_err(|_| drop(fs::remove_file(new)))
    }

    /// Reads an object that `is_intact` accepts, and makes it the most recently used. Blocks.
    pub(crate) fn get(&self, key: &Key, is_intact: impl FnOnce(&[u8]) -> bool) -> Option<Bytes> {
        self.knows(key).then_some(())?;
        let content = fs::read(self.path_of(key)).ok().filter(|content| is_intact(content));
        self.ledger.lock().report_read(key, content.is_some());
        content.map(Bytes::from)
    }

    /// Reads an object, unchecked. The error names its file. Blocks.
    fn read(&self, key: &Key) -> io::Result<Vec<u8>> {
        let path = self.path_of(key);
        fs::read(&path).map_err(|error| {
            let path = std::path::absolute(&path).unwrap_or(path);
            io::Error::new(error.kind(), format!("cannot read {path:?}: {error}"))
        })
    }

    /// Reads a chunk that is held, to tell damage from trouble that may pass, which is the error.
    /// A file that has gone since the start may only have been moved away. Blocks.
    pub(crate) fn is_intact(&self, chunk: &Chunk) -> io::Result<bool> {
        let key = Key::Chunk(chunk.id);
        if !self.knows(&key) {
            return Ok(false);
        }
        let is_intact = chunk.matches(&self.read(&key)?);
        self.ledger.lock().report_read(&key, is_intact);
        Ok(is_intact)
    }

    /// Whether a write may rest on a chunk. It is read unless this run has checked it. Blocks.
    pub(crate) fn vouches_for(&self, chunk: &Chunk) -> bool {
        let key = Key::Chunk(chunk.id);
        let is_checked = self.ledger.lock().is_checked(&key);
        let is_whole = |found: fs::Metadata| found.len() == u64::from(chunk.length);
        (is_checked && fs::metadata(self.path_of(&key)).is_ok_and(is_whole))
            || self.get(&key, |found| chunk.matches(found)).is_some()
    }

    /// As [`Self::contains`], and also if the last attempt to read it failed.
    pub(crate) fn knows(&self, key: &Key) -> bool {
        self.probe(key);
        self.ledger.lock().knows(key)
    }

    pub(crate) fn contains(&self, key: &Key) -> bool {
        self.probe(key);
        self.ledger.lock().contains(key)
    }

    /// Makes an object the most recently used. False if it is not there.
    pub(crate) fn touch(&self, key: &Key) -> bool {
        self.probe(key);
        self.ledger.lock().touch(key)
    }

    /// Makes an object the first to go.
    pub(crate) fn demote(&self, key: &Key) {
        self.ledger.lock().demote(key);
    }

    /// Deletes an object that nobody holds. Blocks.
    pub(crate) fn remove(&self, key: Key) {
        let eviction = self.ledger.lock().remove(key);
        self.delete(eviction);
    }

    /// Holds all of `keys` or none: none if one is missing, or too much of the cache is held.
    pub(crate) fn hold(self: &Arc<Self>, keys: impl IntoIterator<Item = Key>) -> Option<Hold> {
        let keys = self.probe_distinct(keys);
        let is_held = self.ledger.lock().hold(&keys);
        is_held.then(|| Hold { cache: self.clone(), keys })
    }

    /// Holds those of `keys` that are there, however much is held.
    pub(crate) fn hold_present(self: &Arc<Self>, keys: impl IntoIterator<Item = Key>) -> Hold {
        let mut keys = self.probe_distinct(keys);
        self.ledger.lock().hold_present(&mut keys);
        Hold { cache: self.clone(), keys }
    }

    fn probe_distinct(&self, keys: impl IntoIterator<Item = Key>) -> Vec<Key> {
        let mut seen = HashSet::new();
        keys.into_iter().filter(|key| seen.insert(*key)).inspect(|key| self.probe(key)).collect()
    }

    /// Makes room for files that must be kept. `charged` is what has been counted for them so far.
    fn charge(&self, charged: &mut u64, bytes: u64) {
        let eviction = self.ledger.lock().charge(std::mem::replace(charged, bytes), bytes);
        self.delete(eviction);
    }

    /// Gets back within the capacity, which holds may have stood in the way of.
    pub(crate) fn trim(&self) {
        let eviction = self.ledger.lock().trim();
        self.delete(eviction);
    }

    pub(crate) fn capacity(&self) -> u64 {
        self.ledger.lock().capacity()
    }

    pub(crate) fn used(&self) -> u64 {
        self.ledger.lock().used()
    }

    /// Space that is free or could be freed.
    pub(crate) fn spare(&self) -> u64 {
        self.ledger.lock().spare()
    }

    /// How much can be added without any of it pushing the rest out. The directory grows too.
    pub(crate) fn room_to_fill(&self) -> u64 {
        let reserved_by_writers = WRITERS_MAX * DIRECTORY_GROWTH_BLOCKS * self.block;
        self.ledger.lock().unheld().saturating_sub(reserved_by_writers) / 32 * 31
    }

    /// About what a file takes, with its record.
    pub(crate) fn footprint_of_file(&self, size: u64) -> u64 {
        let chunks = size / (128 * KIB);
        self.footprint(size).saturating_add(self.block + chunks * (self.block * 3 / 2))
    }

    pub(crate) fn evictions(&self) -> u64 {
        self.ledger.lock().evictions()
    }

    pub(crate) async fn keep_saving_order(self: Arc<Self>) {
        loop {
            tokio::time::sleep(SAVE_ORDER_EVERY).await;
            self.save_uses(SAVES_PER_ROUND).await;
        }
    }

    /// Writes each object's last use as its mtime, which is how the order survives a restart.
    pub(crate) async fn save_order(self: &Arc<Self>) {
        self.save_uses(usize::MAX).await;
    }

    async fn save_uses(self: &Arc<Self>, most: usize) {
        let cache = self.clone();
        let _ = larder_proto::machine::spawn_blocking(move || {
            let uses = cache.ledger.lock().take_uses(most);
            for (key, time) in uses {
                // An object that was evicted meanwhile has no place in the order.
                let _ = File::open(cache.path_of(&key)).and_then(|file| file.set_modified(time));
            }
        })
        .await;
    }

    fn delete(&self, eviction: Eviction) {
        if eviction.keys().is_empty() {
            return;
        }
        self.on_eviction.get().into_iter().for_each(|tell| tell(eviction.keys()));
        for key in eviction.keys() {
            match fs::remove_file(self.path_of(key)) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => {
                    tracing::warn!("cannot remove {key} from the cache: {error}");
                }
                _ => {}
            }
        }
        self.ledger.lock().end_eviction(eviction);
        self.settled.notify_all();
    }

    fn path_of(&self, key: &Key) -> PathBuf {
        self.objects.join(key.to_string())
    }

    /// What `du` may count for a file: whole blocks, and one for the map of a scattered file.
    fn footprint(&self, length: u64) -> u64 {
        let blocks = length.div_ceil(self.block).max(1);
        (blocks + u64::from(blocks > 4)) * self.block
    }

    fn overhead(&self) -> io::Result<u64> {
        self.journal_bytes.fetch_max(disk_usage(&self.journal)?, Ordering::Relaxed);
        self.known_overhead()
    }

    fn known_overhead(&self) -> io::Result<u64> {
        Ok(self.fixed_bytes
            + self.journal_bytes.load(Ordering::Relaxed)
            + disk_usage(&self.objects)?)
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.cache.ledger.lock().release(&self.keys);
    }
}

fn write_file(path: &Path, content: &[u8]) -> io::Result<()> {
    let mut file =
        File::options().write(true).create(true).truncate(true).mode(0o600).open(path)?;
    file.write_all(content)?;
    // The kernel's own stamp is too coarse to order objects by.
    file.set_modified(SystemTime::now())
}

fn disk_usage(path: &Path) -> io::Result<u64> {
    Ok(fs::metadata(path)?.blocks() * 512)
}

fn is_disk_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}
