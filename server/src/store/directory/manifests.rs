//! The manifests of large files, by segment, so that a change costs the hashing of its own chunks.
//!
//! After a change of the server's own, the untouched segments pass to the new version unread. After a
//! program's, nothing says which bytes it has changed. Each chunk therefore has a checksum too, which
//! is several times cheaper than cutting and hashing it, and shows whether it is still there.

use std::ops::Range;
use std::sync::{Arc, LazyLock, Weak};

use larder_chunking::BATCH_BYTES;
use larder_lru::Lru;
use larder_proto::limits::MIB;
use larder_proto::{
    Attributes, Chunk, ContentId, FileId, Result, Segment, segment_count, segment_range,
};
use parking_lot::Mutex;
use rangemap::RangeSet;
use uuid::Uuid;

/// Manifests of about 80 GiB of content.
const BYTES_MAX: u64 = 32 * MIB;
/// More than fit in that.
const SEGMENTS_MAX: u32 = 1 << 13;

#[derive(Default)]
pub(super) struct Manifests(Mutex<Tables>);

#[derive(Default)]
struct Tables {
    described: Lru<(Content, u32), Arc<Described>>,
    /// Of any version of the file.
    latest: Lru<(Option<FileId>, u32), Weak<Described>>,
}

/// An inode and its bytes. The inode is part of it because proxies may choose content ids.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Content(u64, u64);

pub(super) struct Described {
    pub segment: Arc<Segment>,
    /// One for each chunk.
    checksums: Vec<u64>,
}

pub(super) fn checksum(bytes: &[u8]) -> u64 {
    // So that nobody can prepare two chunks that pass for each other.
    static SEED: LazyLock<u64> = LazyLock::new(|| Uuid::new_v4().as_u64_pair().1);
    xxhash_rust::xxh3::xxh3_64_with_seed(bytes, *SEED)
}

impl Content {
    pub(super) fn of(file: &Attributes) -> Self {
        let ContentId(content) = file.content;
        Self(file.file_id, content)
    }

    pub(super) fn unique() -> Self {
        let (high, low) = Uuid::new_v4().as_u64_pair();
        Self(high, low)
    }
}

impl Manifests {
    pub(super) fn get(&self, content: Content, index: u32) -> Option<Arc<Described>> {
        self.0.lock().described.get(&(content, index)).cloned()
    }

    pub(super) fn latest(&self, file: Option<FileId>, index: u32) -> Option<Arc<Described>> {
        self.0.lock().latest.peek(&(file, index))?.upgrade()
    }

    pub(super) fn put(&self, file: Option<FileId>, content: Content, index: u32, new: Described) {
        let (tables, new) = (&mut *self.0.lock(), Arc::new(new));
        tables.latest.insert_within((file, index), Arc::downgrade(&new), 1, SEGMENTS_MAX.into());
        tables.insert(content, index, new);
    }

    /// `new` differs from `old` only in the `changed` ranges and in its size.
    pub(super) fn carry(&self, old: &Attributes, new: &Attributes, changed: &RangeSet<u64>) {
        let tables = &mut *self.0.lock();
        for index in 0..segment_count(new.size).min(SEGMENTS_MAX) {
            let range = segment_range(index, new.size);
            if range == segment_range(index, old.size)
                && !changed.overlaps(&range)
                && let Some(described) = tables.described.remove(&(Content::of(old), index))
            {
                tables.insert(Content::of(new), index, described);
            }
        }
    }
}

impl Tables {
    fn insert(&mut self, content: Content, index: u32, described: Arc<Described>) {
        let weight = described.segment.weight() + size_of_val(&*described.checksums) as u64;
        self.described.insert_within((content, index), described, weight, BYTES_MAX);
    }
}

impl Described {
    /// Of the segment at `range`. It takes over those chunks of an `earlier` one that are still there.
    pub(super) fn new(
        range: Range<u64>,
        earlier: Option<&Self>,
        read: impl Fn(Range<u64>) -> Result<Vec<u8>>,
    ) -> Result<Self> {
        let (mut chunks, mut checksums) = (Vec::<Chunk>::new(), Vec::new());
        let mut at = range.start;
        while at < range.end {
            match earlier.and_then(|earlier| earlier.chunk_at(at, range.end)) {
                Some((chunk, sum)) if checksum(&read(chunk.range())?) == sum => {
                    chunks.push(chunk);
                    checksums.push(sum);
                }
                _ => {
                    let end = range.end.min(at + BATCH_BYTES);
                    let batch = read(at..end)?;
                    for chunk in larder_chunking::cut(at, &batch, end == range.end) {
                        let content = &batch[(chunk.offset - at) as usize..];
                        checksums.push(checksum(&content[..chunk.length as usize]));
                        chunks.push(chunk);
                    }
                }
            }
            at = chunks.last().map_or(range.end, Chunk::end);
        }
        Ok(Self { segment: Arc::new(Segment::new(range, chunks)?), checksums })
    }

    /// Whether the file still has all its chunks.
    pub(super) fn holds(&self, read: impl Fn(Range<u64>) -> Result<Vec<u8>>) -> bool {
        let mut chunks = self.segment.chunks().iter().zip(&self.checksums);
        chunks.all(|(chunk, sum)| read(chunk.range()).is_ok_and(|now| checksum(&now) == *sum))
    }

    /// The chunk that starts at `offset`, if a segment that ends at `end` would be cut alike.
    fn chunk_at(&self, offset: u64, end: u64) -> Option<(Chunk, u64)> {
        let chunks = self.segment.chunks();
        let index = chunks.binary_search_by_key(&offset, |chunk| chunk.offset).ok()?;
        let chunk = chunks[index];
        // The last one was cut by the end, and not by its content.
        let fits = if index + 1 == chunks.len() { chunk.end() == end } else { chunk.end() <= end };
        fits.then_some((chunk, self.checksums[index]))
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn noise(length: usize, seed: u64) -> Vec<u8> {
        let word = |at: u64| xxhash_rust::xxh3::xxh3_64_with_seed(&at.to_le_bytes(), seed);
        (0..).flat_map(|at| word(at).to_le_bytes()).take(length).collect()
    }

    /// Also returns how many batches it has had to cut.
    fn describe(content: &[u8], earlier: Option<&Described>) -> (Described, u32) {
        let batches = Cell::new(0);
        let read = |range: Range<u64>| {
            batches.set(batches.get() + u32::from(range.end - range.start == BATCH_BYTES));
            Ok(content[range.start as usize..range.end as usize].to_vec())
        };
        (Described::new(0..content.len() as u64, earlier, read).unwrap(), batches.get())
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1), cases: 6, ..Default::default()
        })]

        #[test]
        fn changed_segment_gets_its_true_manifest_and_is_cut_only_around_the_change(
            edit in 0..5usize << 20,
            length in 5usize << 20..9 << 20,
        ) {
            let mut content = noise(9 << 20, 1);
            let (earlier, _) = describe(&content[..8 << 20], None);
            content.truncate(length);
            content[edit] ^= 1;
            let (described, batches) = describe(&content, Some(&earlier));
            prop_assert_eq!(described.segment.chunks(), larder_chunking::cut(0, &content, true));
            prop_assert!(batches <= 1, "{batches}");
        }
    }
}
