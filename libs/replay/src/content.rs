//! Made-up content: any range of it can be computed alone, and it neither repeats nor compresses.

use std::ops::Range;

use larder_proto::limits::{CHUNK_BYTES_MAX, MIB, SEGMENT_BYTES, SMALL_FILE_BYTES};
use rangemap::RangeSet;
use sha2::{Digest, Sha256};

/// As in the proxy's read-ahead, which must find content and not holes.
const AHEAD_GROWTH: u64 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Seed(u64);

/// The content of a file that the trace did not write.
pub(crate) struct Content {
    pub seed: Seed,
    pub size: u64,
    /// In whole blocks, so that many small reads make few ranges.
    read: RangeSet<u64>,
}

impl Seed {
    pub(crate) fn of(name: &[u8]) -> Self {
        let digest = Sha256::digest(name);
        Self(u64::from_le_bytes(std::array::from_fn(|at| digest[at])))
    }

    /// The output of SplitMix64, in little-endian words.
    pub(crate) fn bytes(self, range: Range<u64>) -> Vec<u8> {
        let (skipped, length) = ((range.start % 8) as usize, (range.end - range.start) as usize);
        let mut bytes = vec![0; (skipped + length).next_multiple_of(8)];
        for (word, index) in bytes.as_chunks_mut().0.iter_mut().zip(range.start / 8 + 1..) {
            let mut mixed = self.0.wrapping_add(index.wrapping_mul(0x9e37_79b9_7f4a_7c15));
            mixed = (mixed ^ (mixed >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
            mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
            *word = (mixed ^ (mixed >> 31)).to_le_bytes();
        }
        bytes.truncate(skipped + length);
        bytes.drain(..skipped);
        bytes
    }
}

impl Content {
    pub(crate) fn new(seed: Seed, size: u64) -> Self {
        Self { seed, size, read: RangeSet::new() }
    }

    pub(crate) fn note_read(&mut self, range: &Range<u64>) {
        if self.size > SMALL_FILE_BYTES && range.start < range.end.min(self.size) {
            let start = range.start - range.start % (CHUNK_BYTES_MAX / 8);
            self.read.insert(start..range.end.next_multiple_of(CHUNK_BYTES_MAX / 8).min(self.size));
        }
    }

    pub(crate) fn ranges_read(&self) -> usize {
        self.read.len()
    }

    /// What a proxy may fetch of it. The rest is left as holes.
    pub(crate) fn filled(&self) -> RangeSet<u64> {
        if (1..=SMALL_FILE_BYTES).contains(&self.size) {
            return std::iter::once(0..self.size).collect();
        }
        let widened = |read: &Range<u64>| {
            let ahead = ((read.end - read.start) * AHEAD_GROWTH).min(SEGMENT_BYTES);
            read.start.saturating_sub(CHUNK_BYTES_MAX)
                ..self.size.min(read.end + ahead + CHUNK_BYTES_MAX)
        };
        self.read.iter().map(widened).collect()
    }

    pub(crate) fn filled_bytes(&self) -> u64 {
        self.filled().iter().map(|range| range.end - range.start).sum()
    }
}

/// A range in parts that are small enough to hold in memory.
pub(crate) fn pieces(range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let end = range.end;
    range.step_by(MIB as usize).map(move |start| start..end.min(start + MIB))
}
