//! The cache folder: chunks and records as one file each, under one LRU and one size bound.
//!
//! Space is reserved before it is written and counted until it is deleted, so the folder is within
//! its size at every moment. The ledger's lock is never held during I/O.
//!
//! Crash contract: nothing here is synced, and any file may be torn or missing afterwards. So
//! whoever reads an object checks it, and a bad one is a miss.

mod key;
mod ledger;
mod scan;
mod scratch;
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
use larder_proto::{Errno, Error, Result};
use parking_lot::{Condvar, Mutex};
use tokio::sync::watch;

pub(crate) use self::key::Key;
use self::ledger::{Eviction, Ledger};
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
    /// `rescue` gets the journal's keys, and holds what must survive a smaller capacity. Blocks.
    pub(crate) fn open_with<T>(
        path: &Path,
        capacity: u64,
        rescue: impl FnOnce(&Arc<Self>, Vec<Key>) -> T,
    ) -> Result<(Arc<Self>, T)> {
        let folder = Folder::claim(path, FORMAT)
            .map_err(|error| Error::new(Errno::EINVAL, error.to_string()))?;
        let about_folder = |error| Error::from(error).about(format_args!("cache folder {path:?}"));
        let cache = Arc::new(Self::new(path, folder, capacity).map_err(about_folder)?);
        let journal = cache.load_journal().map_err(about_folder)?;
        let (has_journal, rescued) = (!journal.is_empty(), rescue(&cache, journal));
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

    /// Stores an object as the most recently used. False if there is no room. Blocks.
    pub(crate) fn put(&self, key: Key, content: &[u8]) -> bool {
        match self.try_put(key, content) {
            Err(error) if is_disk_full(&error) => {
                // The disk is smaller than the cache's size says. Make room that is real.
                let eviction = self.ledger.lock().shed(MIB.max(4 * content.len() as u64));
                self.delete(eviction);
                self.try_put(key, content).unwrap_or(false)
            }
            stored => stored
                .inspect_err(|error| tracing::warn!("cannot write to the cache: {error}"))
                .unwrap_or(false),
        }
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
        let path = self.path_of(&key);
        let written = write_object(&path, content).inspect_err(|_| drop(fs::remove_file(&path)));
        let overhead = self.overhead_after(&key).unwrap_or(0);
        self.ledger.lock().end_write(key, needed, written.is_ok().then_some(footprint), overhead);
        self.settled.notify_all();
        written.map(|()| true)
    }

    /// Reads an object that `is_intact` accepts, and makes it the most recently used. Blocks.
    pub(crate) fn get(&self, key: &Key, is_intact: impl FnOnce(&[u8]) -> bool) -> Option<Bytes> {
        self.probe(key);
        self.ledger.lock().knows(key).then_some(())?;
        let content = fs::read(self.path_of(key)).ok().filter(|content| is_intact(content));
        self.ledger.lock().report_read(key, content.is_some());
        content.map(Bytes::from)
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

    /// Deletes an object that nobody holds. Blocks.
    pub(crate) fn remove(&self, key: Key) {
        let eviction = self.ledger.lock().remove(key);
        self.delete(eviction);
    }

    /// Makes an object the first to go.
    pub(crate) fn demote(&self, key: &Key) {
        self.ledger.lock().demote(key);
    }

    /// Holds all of `keys` or none: none if one is missing, or too much of the cache is held.
    pub(crate) fn hold(self: &Arc<Self>, keys: impl IntoIterator<Item = Key>) -> Option<Hold> {
        self.take_hold(keys, false)
    }

    /// As [`Self::hold`], however much is held.
    pub(crate) fn hold_regardless(
        self: &Arc<Self>,
        keys: impl IntoIterator<Item = Key>,
    ) -> Option<Hold> {
        self.take_hold(keys, true)
    }

    fn take_hold(
        self: &Arc<Self>,
        keys: impl IntoIterator<Item = Key>,
        regardless: bool,
    ) -> Option<Hold> {
        let mut seen = HashSet::new();
        let keys: Vec<_> = keys.into_iter().filter(|key| seen.insert(*key)).collect();
        keys.iter().for_each(|key| self.probe(key));
        let is_held = self.ledger.lock().hold(&keys, regardless);
        is_held.then(|| Hold { cache: self.clone(), keys })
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
        let _ = tokio::task::spawn_blocking(move || {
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
        if matches!(key, Key::Unsent(_)) { &self.journal } else { &self.objects }
            .join(key.to_string())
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

    fn overhead_after(&self, written: &Key) -> io::Result<u64> {
        if matches!(written, Key::Unsent(_)) { self.overhead() } else { self.known_overhead() }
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

fn write_object(path: &Path, content: &[u8]) -> io::Result<()> {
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
