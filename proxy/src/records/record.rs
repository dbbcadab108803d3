//! One version of a file, and as much of its manifest as is known.
//!
//! On disk it is a protobuf message followed by that message's SHA-256. The segments of a file that has
//! several are *parts*: objects of their own, named by their hashes, which its versions share.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use larder_proto::limits::FILE_BYTES_MAX;
use larder_proto::{
    Chunk, ChunkId, Segment, Version, segment_count, segment_index, segment_range, wire,
};
use parking_lot::Mutex;
use prost::Message;

use super::{checked, with_checksum};
use crate::cache::Key;

pub(crate) struct Record {
    pub version: Version,
    pub is_settled: bool,
    pub size: u64,
    segments: Mutex<BTreeMap<u32, Arc<Part>>>,
}

pub(super) struct Part {
    pub segment: Arc<Segment>,
    id: OnceLock<ChunkId>,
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
    #[prost(btree_map = "uint32, bytes", tag = "5")]
    parts: BTreeMap<u32, Vec<u8>>,
}

impl Part {
    fn new(segment: Arc<Segment>) -> Arc<Self> {
        Arc::new(Self { segment, id: OnceLock::new() })
    }

    pub(super) fn key(&self) -> Key {
        Key::Record(self.id())
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        self.segment.to_wire().encode_to_vec()
    }

    fn id(&self) -> ChunkId {
        *self.id.get_or_init(|| ChunkId::of(&self.encode()))
    }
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
        self.segments.lock().get(&index).map(|part| part.segment.clone())
    }

    pub(crate) fn learn(&self, index: u32, segment: Arc<Segment>) {
        self.segments.lock().insert(index, Part::new(segment));
    }

    /// Takes over the segments of `earlier` that cover the same range, if that `is_unchanged`.
    pub(crate) fn inherit(&self, earlier: &Self, is_unchanged: impl Fn(&Range<u64>) -> bool) {
        let mut parts = earlier.segments.lock().clone();
        parts.retain(|&index, _| {
            let range = segment_range(index, earlier.size);
            range == segment_range(index, self.size) && is_unchanged(&range)
        });
        self.segments.lock().append(&mut parts);
    }

    /// Those that are known, with their indexes.
    pub(crate) fn segments(&self) -> Vec<(u32, Arc<Segment>)> {
        self.segments.lock().iter().map(|(index, part)| (*index, part.segment.clone())).collect()
    }

    /// What is stored beside the record.
    pub(super) fn parts(&self) -> Vec<Arc<Part>> {
        if self.has_parts() { self.segments.lock().values().cloned().collect() } else { Vec::new() }
    }

    /// Those of its segments that `other` does not share.
    pub(super) fn apart_from(&self, other: Option<&Self>) -> Vec<Arc<Part>> {
        let shared = other.map(|other| other.segments.lock().clone()).unwrap_or_default();
        let is_shared = |index, part| shared.get(index).is_some_and(|it| Arc::ptr_eq(it, part));
        let own = self.segments.lock().clone();
        own.iter().filter(|(index, part)| !is_shared(index, part)).map(|it| it.1.clone()).collect()
    }

    fn has_parts(&self) -> bool {
        segment_count(self.size) > 1
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.segments.lock().len() == segment_count(self.size) as usize
    }

    /// The chunks of the known segments.
    pub(crate) fn chunks(&self) -> impl Iterator<Item = Chunk> + use<> {
        self.segments().into_iter().flat_map(|(_, segment)| segment.chunks().to_vec())
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = Key> + use<> {
        self.chunks().map(|chunk| Key::Chunk(chunk.id))
    }

    /// About the memory that its segments take.
    pub(super) fn weight(&self) -> u64 {
        self.segments.lock().values().map(|part| part.segment.weight()).sum()
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let (version, is_settled) = (self.version.to_bytes(), self.is_settled);
        let mut stored = Stored { version, is_settled, size: self.size, ..Stored::default() };
        let segments = self.segments.lock().clone();
        for (index, part) in segments {
            if self.has_parts() {
                stored.parts.insert(index, part.id().0.to_vec());
            } else {
                stored.segments.insert(index, part.segment.to_wire());
            }
        }
        with_checksum(stored.encode_to_vec())
    }

    /// `load` gives the part that has this hash. One that is missing is a segment that is not known.
    pub(crate) fn decode(bytes: Bytes, load: impl Fn(ChunkId) -> Option<Bytes>) -> Option<Self> {
        let stored = Stored::decode(checked(&bytes)?).ok()?;
        if stored.size > FILE_BYTES_MAX {
            return None;
        }
        let record = Self::new(Version::new(&stored.version).ok()?, stored.is_settled, stored.size);
        let indexes = ..segment_count(stored.size);
        let segment = |index, sent: &wire::Segment| {
            Segment::from_wire(segment_range(index, stored.size), sent).ok().map(Arc::new)
        };
        for (&index, sent) in stored.segments.range(indexes) {
            record.learn(index, segment(index, sent)?);
        }
        for (&index, id) in stored.parts.range(indexes) {
            let id = ChunkId::from_wire(id).ok()?;
            if let Some(part) = load(id) {
                let segment = segment(index, &wire::Segment::decode(part).ok()?)?;
                record.segments.lock().insert(index, Arc::new(Part { segment, id: id.into() }));
            }
        }
        Some(record)
    }

    /// What a later run would read, if nothing were evicted.
    #[cfg(any(test, feature = "fuzzing"))]
    fn saved_and_loaded(&self) -> Option<Self> {
        let part = |id| self.parts().into_iter().find(|part| part.id() == id);
        Self::decode(self.encode().into(), |id| Some(part(id)?.encode().into()))
    }
}

/// Panics if `message`, given its checksum, decodes to a record that breaks an invariant.
#[cfg(any(test, feature = "fuzzing"))]
pub fn check_record(message: &[u8]) {
    let Some(record) = Record::decode(with_checksum(message.to_vec()).into(), |_| None) else {
        return;
    };
    assert!(record.size <= FILE_BYTES_MAX);
    let chunks: Vec<_> = record.chunks().collect();
    assert!(chunks.is_sorted_by(|a, b| a.end() <= b.offset));
    assert!(chunks.iter().all(|chunk| chunk.end() <= record.size));
    let covered: u64 = chunks.iter().map(|chunk| u64::from(chunk.length)).sum();
    assert_eq!(record.is_complete(), covered == record.size);

    let again = record.saved_and_loaded().expect("what we write is readable");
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
            Stored { version: version.into(), is_settled, size, segments, ..Stored::default() }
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
            let decode = |file: &[u8]| Record::decode(file.to_vec().into(), |_| None);
            let again = decode(&file).unwrap().saved_and_loaded().unwrap().segments();
            let again = again.into_iter().map(|(index, segment)| (index, segment.to_wire()));
            prop_assert_eq!(again.collect::<BTreeMap<_, _>>(), stored.segments);
            prop_assert!(decode(&file[..at.index(file.len())]).is_none());
            *at.get_mut(&mut file) ^= 1u8 << bit;
            prop_assert!(decode(&file).is_none());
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
