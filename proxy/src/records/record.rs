//! One version of a file, and as much of its manifest as is known.
//!
//! On disk it is a protobuf message followed by that message's SHA-256.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use larder_proto::limits::FILE_BYTES_MAX;
use larder_proto::{Chunk, Segment, Version, segment_count, segment_index, segment_range, wire};
use parking_lot::Mutex;
use prost::Message;

use super::{checked, with_checksum};
use crate::cache::Key;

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

    /// About the memory that its segments take.
    pub(super) fn weight(&self) -> u64 {
        self.segments.lock().values().map(|segment| segment.weight()).sum()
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
