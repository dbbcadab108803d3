//! What the proxy last learned about each path: a version, and as much of its manifest as is known.
//!
//! A record is cache. It may be missing or outdated, and is trusted only once the server confirms
//! its version.

mod filing;
mod record;

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use larder_lru::Lru;
use larder_proto::limits::MIB;
use larder_proto::{ChunkId, RemotePath, Version};
use parking_lot::Mutex;
use tokio_util::task::TaskTracker;

use self::filing::Filing;
pub(crate) use self::record::Record;
#[cfg(any(test, feature = "fuzzing"))]
pub use self::record::check_record;
use crate::blocking;
use crate::cache::{Cache, Key};

const MEMORY_BYTES: u64 = 24 * MIB;
/// The name of the saved [`Filing`]. No path has a NUL.
const FILING: &[u8] = b"\0filing";

pub(crate) struct Records {
    cache: Arc<Cache>,
    /// Where the export is in the tree.
    top: RemotePath,
    filing: Arc<Mutex<Filing>>,
    /// Whether a task is about to save that.
    is_filing_due: Arc<AtomicBool>,
    /// By the name that each is filed under.
    memory: Mutex<Lru<RemotePath, Arc<Record>>>,
    memory_bytes: u64,
    saving: TaskTracker,
}

impl Records {
    /// For one of so many `exports`.
    pub(crate) fn new(cache: Arc<Cache>, top: RemotePath, exports: usize) -> Self {
        let memory_bytes = MEMORY_BYTES / exports.clamp(1, 4) as u64;
        let stored = cache.get(&key_in(&top, FILING), |stored| checked(stored).is_some());
        let filing = stored.and_then(|stored| Filing::decode(&stored)).unwrap_or_default();
        let (filing, (is_filing_due, memory, saving)) =
            (Arc::new(filing.into()), Default::default());
        Self { cache, top, filing, is_filing_due, memory, memory_bytes, saving }
    }

    pub(crate) async fn get(&self, path: &RemotePath) -> Option<Arc<Record>> {
        let name = self.name_of(path);
        if let Some(record) = self.memory.lock().get(&name) {
            return Some(record.clone());
        }
        let (cache, key) = (self.cache.clone(), self.key(&name));
        cache.contains(&key).then_some(())?;
        let record = Arc::new(blocking(move || Ok(load(&cache, &key))).await.ok()??);
        self.remember(name, &record);
        Some(record)
    }

    /// Makes `record` the one for `path`. It is on disk when the returned future ends, and gets
    /// there even if that is dropped.
    pub(crate) fn put(
        &self,
        path: &RemotePath,
        record: &Arc<Record>,
    ) -> impl Future<Output = ()> + use<> {
        self.save(vec![self.file(path, record)])
    }

    /// Makes `record` the one for `path`, in memory. The result is for [`Self::save`].
    pub(crate) fn file(&self, path: &RemotePath, record: &Arc<Record>) -> (Key, Arc<Record>) {
        let name = self.name_of(path);
        let key = self.key(&name);
        self.remember(name, record);
        (key, record.clone())
    }

    /// As [`Self::put`], in one task for all.
    pub(crate) fn save(&self, filed: Vec<(Key, Arc<Record>)>) -> impl Future<Output = ()> + use<> {
        let (cache, saving) = (self.cache.clone(), self.saving.token());
        let saved = larder_proto::machine::spawn_blocking(move || {
            for (key, record) in filed {
                for part in record.parts().into_iter().filter(|part| !cache.touch(&part.key())) {
                    cache.put(part.key(), &part.encode());
                }
                cache.put(key, &record.encode());
            }
            drop(saving);
        });
        async { drop(saved.await) }
    }

    /// Whether the record of `path` is in memory, and describes this version.
    pub(crate) fn has(&self, path: &RemotePath, version: &Version) -> bool {
        let name = self.name_of(path);
        self.memory.lock().peek(&name).is_some_and(|record| record.version == *version)
    }

    /// The server has renamed a directory.
    pub(crate) fn follow(&self, from: &RemotePath, to: &RemotePath) {
        self.filing.lock().exchange(from, to);
        if self.is_filing_due.swap(true, Ordering::SeqCst) {
            return;
        }
        let (cache, key) = (self.cache.clone(), key_in(&self.top, FILING));
        let (filing, is_due) = (self.filing.clone(), self.is_filing_due.clone());
        let saving = self.saving.token();
        drop(larder_proto::machine::spawn_blocking(move || {
            let encode = || filing.lock().encode();
            // Until no rename has come meanwhile, so that one task does all the writing.
            loop {
                let encoded = encode();
                cache.put(key, &encoded);
                is_due.store(false, Ordering::SeqCst);
                if encode() == encoded || is_due.swap(true, Ordering::SeqCst) {
                    break drop(saving);
                }
            }
        }));
    }

    /// Saves segments that `record` has gained, unless a newer record has taken its place.
    pub(crate) fn update(&self, path: &RemotePath, record: &Arc<Record>) {
        let name = self.name_of(path);
        if self.memory.lock().peek(&name).is_none_or(|current| Arc::ptr_eq(current, record)) {
            drop(self.put(path, record));
        }
    }

    /// Keeps the record on disk as young as its chunks.
    pub(crate) fn touch(&self, path: &RemotePath, record: &Arc<Record>) {
        let has_parts = record.parts().iter().all(|part| self.cache.touch(&part.key()));
        if !self.cache.touch(&self.key(&self.name_of(path))) || !has_parts {
            self.update(path, record);
        }
    }

    /// Deletes the record of a path that no longer exists, and returns it.
    pub(crate) async fn take(&self, path: &RemotePath) -> Option<Arc<Record>> {
        let record = self.get(path).await?;
        self.forget(path, |_| {});
        Some(record)
    }

    /// Deletes the record of a path that no longer exists, and shows it to `last_use`: at once if it
    /// is in memory, and otherwise when it has been read.
    pub(crate) fn forget(
        &self,
        path: &RemotePath,
        last_use: impl FnOnce(&Record) + Send + 'static,
    ) {
        let name = self.name_of(path);
        let (cache, key, saving) = (self.cache.clone(), self.key(&name), self.saving.token());
        let remembered = self.memory.lock().remove(&name);
        let awaits_reading = match remembered {
            Some(record) => {
                last_use(&record);
                None
            }
            None if cache.contains(&key) => Some(last_use),
            None => return,
        };
        drop(larder_proto::machine::spawn_blocking(move || {
            if let Some(last_use) = awaits_reading
                && let Some(record) = load(&cache, &key)
            {
                last_use(&record);
            }
            cache.remove(key);
            drop(saving);
        }));
    }

    /// Lets the chunks that only a superseded version uses go first.
    pub(crate) fn supersede(&self, old: &Record, new: Option<&Record>) {
        let added = new.map(|new| new.apart_from(Some(old))).unwrap_or_default();
        let chunks = added.iter().flat_map(|part| part.segment.chunks());
        let kept: HashSet<_> = chunks.map(|chunk| chunk.id).collect();
        for part in old.apart_from(new) {
            for chunk in part.segment.chunks().iter().filter(|chunk| !kept.contains(&chunk.id)) {
                self.cache.demote(&Key::Chunk(chunk.id));
            }
        }
    }

    pub(crate) async fn finish(&self) {
        // It is to outlast the records that it leads to.
        self.cache.touch(&key_in(&self.top, FILING));
        self.saving.close();
        self.saving.wait().await;
    }

    fn name_of(&self, path: &RemotePath) -> RemotePath {
        self.filing.lock().name_of(path)
    }

    fn key(&self, name: &RemotePath) -> Key {
        key_in(&self.top, name.as_bytes())
    }

    fn remember(&self, name: RemotePath, record: &Arc<Record>) {
        let weight = 512 + name.as_bytes().len() as u64 + record.weight();
        self.memory.lock().insert_within(name, record.clone(), weight, self.memory_bytes);
    }
}

fn key_in(top: &RemotePath, name: &[u8]) -> Key {
    let gap: &[u8] = if top.is_root() { b"" } else { b"\0" };
    Key::Record(ChunkId::of(&[top.as_bytes(), gap, name].concat()))
}

fn load(cache: &Cache, key: &Key) -> Option<Record> {
    let part = |id| cache.get(&Key::Record(id), |stored| ChunkId::of(stored) == id);
    Record::decode(cache.get(key, |stored| checked(stored).is_some())?, part)
}

pub(crate) fn with_checksum(mut message: Vec<u8>) -> Vec<u8> {
    message.extend(ChunkId::of(&message).0);
    message
}

pub(crate) fn checked(stored: &[u8]) -> Option<&[u8]> {
    let (message, sum) = stored.split_last_chunk()?;
    (ChunkId::of(message).0 == *sum).then_some(message)
}
