//! What the proxy last learned about each path: a version, and as much of its manifest as is known.
//!
//! A record is cache. It may be missing or outdated, and is trusted only once the server confirms
//! its version. On disk it is a protobuf message followed by that message's SHA-256.

mod filing;

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use larder_lru::Lru;
use larder_proto::limits::{FILE_BYTES_MAX, MIB};
use larder_proto::{
    Chunk, ChunkId, RemotePath, Segment, Version, segment_count, segment_index, segment_range, wire,
};
use parking_lot::Mutex;
use prost::Message;
use tokio_util::task::TaskTracker;

use self::filing::Filing;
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

pub(crate) struct Record {
    pub version: Version,
    pub is_settled: bool,
    pub size: u64,
    segments: Mutex<BTreeMap<u32, Arc<Segment>>>,
}

#[derive(Message)]
struct Stored {
    #[prost(bytes = "bytes", tag = "1")]
    version: Bytes,
    #[prost(bool, tag = "2")]
    is_settled: bool,
    #[prost(uint64, tag = "3")]
    size: u64,
    #[prost(btree_map = "uint32, message", tag = "4")]
    segments: BTreeMap<u32, wire::Segment>,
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
        if !self.cache.touch(&self.key(&self.name_of(path))) {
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
        let kept: HashSet<_> =
            new.into_iter().flat_map(Record::chunks).map(|chunk| chunk.id).collect();
        for chunk in old.chunks().filter(|chunk| !kept.contains(&chunk.id)) {
            self.cache.demote(&Key::Chunk(chunk.id));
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
        let segments: u64 = record.segments.lock().values().map(|segment| segment.weight()).sum();
        let weight = 512 + name.as_bytes().len() as u64 + segments;
        self.memory.lock().insert_within(name, record.clone(), weight, self.memory_bytes);
    }
}

fn key_in(top: &RemotePath, name: &[u8]) -> Key {
    let gap: &[u8] = if top.is_root() { b"" } else { b"\0" };
    Key::Record(ChunkId::of(&[top.as_bytes(), gap, name].concat()))
}

fn load(cache: &Cache, key: &Key) -> Option<Record> {
    cache.get(key, |stored| checked(stored).is_some()).and_then(Record::decode)
}

pub(crate) fn with_checksum(mut message: Vec<u8>) -> Vec<u8> {
    message.extend(ChunkId::of(&message).0);
    message
}

pub(crate) fn checked(stored: &[u8]) -> Option<&[u8]> {
    let (message, sum) = stored.split_last_chunk()?;
    (ChunkId::of(message).0 == *sum).then_some(message)
}

impl Record {
    pub(crate) fn new(version: Version, is_settled: bool, size: u64) -> Self {
        Self { version, is_settled, size, segments: Mutex::default() }
    }

    /// For a whole file, under a version that is too new to be settled.
    pub(crate) fn of_chunks(version: Version, chunks: &[Chunk]) -> Self {
        let record = Self::new(version, false, chunks.last().map_or(0, Chunk::end));
        for chunks in chunks.chunk_by(|a, b| segment_index(a.offset) == segment_index(b.offset)) {
            let index = segment_index(chunks[0].offset);
            if let Ok(segment) = Segment::new(segment_range(index, record.size), chunks.to_vec()) {
                record.learn(index, Arc::new(segment));
            }
        }
        record
    }

    /// The same content under a version that is too new to be settled.
    pub(crate) fn restamped(&self, version: Version) -> Self {
        let segments = self.segments.lock().clone().into();
        Self { segments, ..Self::new(version, false, self.size) }
    }

    pub(crate) fn segment(&self, index: u32) -> Option<Arc<Segment>> {
        self.segments.lock().get(&index).cloned()
    }

    pub(crate) fn learn(&self, index: u32, segment: Arc<Segment>) {
        self.segments.lock().insert(index, segment);
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.segments.lock().len() == segment_count(self.size) as usize
    }

    /// The chunks of the known segments.
    pub(crate) fn chunks(&self) -> impl Iterator<Item = Chunk> + use<> {
        let segments: Vec<_> = self.segments.lock().values().cloned().collect();
        segments.into_iter().flat_map(|segment| segment.chunks().to_vec())
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = Key> + use<> {
        self.chunks().map(|chunk| Key::Chunk(chunk.id))
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let segments = self
            .segments
            .lock()
            .iter()
            .map(|(&index, segment)| (index, segment.to_wire()))
            .collect();
        let stored = Stored {
            version: self.version.to_bytes(),
            is_settled: self.is_settled,
            size: self.size,
            segments,
        };
        with_checksum(stored.encode_to_vec())
    }

    pub(crate) fn decode(bytes: Bytes) -> Option<Self> {
        let stored = Stored::decode(checked(&bytes)?).ok()?;
        (stored.size <= FILE_BYTES_MAX).then_some(())?;
        let record = Self::new(Version::new(&stored.version).ok()?, stored.is_settled, stored.size);
        for (&index, segment) in stored.segments.range(..segment_count(stored.size)) {
            record.learn(
                index,
                Arc::new(Segment::from_wire(segment_range(index, stored.size), segment).ok()?),
            );
        }
        Some(record)
    }
}

/// Panics if `message`, given its checksum, decodes to a record that breaks an invariant.
#[cfg(any(test, feature = "fuzzing"))]
pub fn check_record(message: &[u8]) {
    let Some(record) = Record::decode(with_checksum(message.to_vec()).into()) else { return };
    assert!(record.size <= FILE_BYTES_MAX);
    let chunks: Vec<_> = record.chunks().collect();
    assert!(chunks.is_sorted_by(|a, b| a.end() <= b.offset));
    assert!(chunks.iter().all(|chunk| chunk.end() <= record.size));
    let covered: u64 = chunks.iter().map(|chunk| u64::from(chunk.length)).sum();
    assert_eq!(record.is_complete(), covered == record.size);

    let again = Record::decode(record.encode().into()).expect("what we write is readable");
    assert_eq!(again.chunks().collect::<Vec<_>>(), chunks);
    assert_eq!(
        (again.version, again.is_settled, again.size),
        (record.version, record.is_settled, record.size)
    );
}

#[cfg(test)]
mod tests {
    use larder_proto::limits::{CHUNK_BYTES_MAX, SEGMENT_BYTES};
    use proptest::collection::{btree_set, vec};
    use proptest::prelude::*;
    use proptest::sample::{Index, select};
    use proptest::test_runner::RngSeed;

    use super::*;

    /// Records whose segments add up, whatever their size, and of which some are missing.
    fn stored(size: impl Strategy<Value = u64>) -> impl Strategy<Value = Stored> {
        let parts = (size, vec(any::<u8>(), 0..=64), any::<bool>(), btree_set(0..2u32, 0..=2));
        parts.prop_map(|(size, version, is_settled, known)| {
            let segment = |index| {
                let range = segment_range(index, size);
                let chunk = |at: u64| wire::Chunk {
                    id: vec![(at / CHUNK_BYTES_MAX) as u8; 32].into(),
                    length: CHUNK_BYTES_MAX.min(range.end - at) as u32,
                };
                let chunks = range.clone().step_by(CHUNK_BYTES_MAX as usize).map(chunk).collect();
                (index, wire::Segment { chunks })
            };
            let known = known.into_iter().filter(|&index| index < segment_count(size));
            let segments = known.map(segment).collect();
            Stored { version: version.into(), is_settled, size, segments }
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn record_reads_back_unless_a_bit_is_flipped_or_its_end_is_lost(
            stored in stored(0..2 * SEGMENT_BYTES),
            at: Index,
            bit in 0..8u8,
        ) {
            let mut file = with_checksum(stored.encode_to_vec());
            prop_assert_eq!(&Record::decode(file.clone().into()).unwrap().encode(), &file);
            prop_assert!(Record::decode(file[..at.index(file.len())].to_vec().into()).is_none());
            *at.get_mut(&mut file) ^= 1u8 << bit;
            prop_assert!(Record::decode(file.into()).is_none());
        }

        #[test]
        fn accepted_record_describes_a_possible_file(
            mut stored in stored(prop_oneof![
                0..2 * SEGMENT_BYTES,
                select(&[0, SEGMENT_BYTES, FILE_BYTES_MAX, FILE_BYTES_MAX + 1, u64::MAX]),
            ]),
            error in select(&[0, 0, 1, -1, SEGMENT_BYTES as i64]),
            stray in proptest::option::of(select(&[0, 1, 2, u32::MAX])),
        ) {
            stored.size = stored.size.wrapping_add_signed(error);
            stored.segments.extend(stray.map(|index| (index, wire::Segment::default())));
            check_record(&stored.encode_to_vec());
        }
    }
}
