//! Counts the storage that a draft will take. No I/O.
//!
//! Where the holes of the base lie is not known here, so the count can be too high. It is never too
//! low, which would make `tar` take data for a hole.

use std::ops::Range;

use larder_proto::limits::BLOCK_BYTES;
use rangemap::RangeMap;

pub(super) struct Blocks {
    /// By index, those that are no longer the base's, and whether they have storage.
    changed: RangeMap<u64, bool>,
    /// How many of those have.
    own: u64,
    /// How many are still the base's. They all lie below `base_end`.
    inherited: u64,
    base_end: u64,
    /// The storage of the whole base.
    base_bytes: u64,
}

impl Blocks {
    pub(super) fn new(base_size: u64, base_bytes: u64) -> Self {
        let base_end = base_size.div_ceil(BLOCK_BYTES);
        Self { changed: RangeMap::new(), own: 0, inherited: base_end, base_end, base_bytes }
    }

    pub(super) fn bytes(&self) -> u64 {
        let inherited = self.inherited.min(self.base_bytes.div_ceil(BLOCK_BYTES));
        (self.own + inherited) * BLOCK_BYTES
    }

    /// Those that `range` touches have storage.
    pub(super) fn fill(&mut self, range: &Range<u64>) {
        self.set(range.start / BLOCK_BYTES..range.end.div_ceil(BLOCK_BYTES), true);
    }

    /// Those that lie wholly in `range` have none.
    pub(super) fn free(&mut self, range: &Range<u64>) {
        self.set(range.start.div_ceil(BLOCK_BYTES)..range.end / BLOCK_BYTES, false);
    }

    fn set(&mut self, blocks: Range<u64>, has_storage: bool) {
        if blocks.is_empty() {
            return;
        }
        for (run, _) in self.changed.overlapping(&blocks).filter(|(_, had_storage)| **had_storage) {
            self.own -= run.end.min(blocks.end) - run.start.max(blocks.start);
        }
        for gap in self.changed.gaps(&blocks) {
            self.inherited -= gap.end.min(self.base_end).saturating_sub(gap.start);
        }
        if has_storage {
            self.own += blocks.end - blocks.start;
        }
        self.changed.insert(blocks, has_storage);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn count_is_exact_for_a_dense_base_and_never_low_for_a_sparse_one() {
        for seed in 0..200 {
            let (mut rng, is_dense) = (fastrand::Rng::with_seed(seed), seed % 2 == 0);
            let mut real = [false; 24];
            real[..16].fill_with(|| is_dense || rng.bool());
            let bytes = |real: &[bool]| real.iter().filter(|it| **it).count() as u64 * BLOCK_BYTES;
            let mut blocks = Blocks::new(16 * BLOCK_BYTES, bytes(&real));
            for _ in 0..20 {
                let start = rng.u64(..20 * BLOCK_BYTES);
                let (range, fills) = (start..start + rng.u64(1..4 * BLOCK_BYTES), rng.bool());
                if fills {
                    blocks.fill(&range)
                } else {
                    blocks.free(&range)
                }
                for (block, at) in real.iter_mut().zip((0..).step_by(BLOCK_BYTES as usize)) {
                    let is_touched = at < range.end && range.start < at + BLOCK_BYTES;
                    let is_covered = range.start <= at && at + BLOCK_BYTES <= range.end;
                    *block = if fills { *block || is_touched } else { *block && !is_covered };
                }
                assert!(blocks.bytes() >= bytes(&real), "seed {seed}");
                assert!(!is_dense || blocks.bytes() == bytes(&real), "seed {seed}");
            }
        }
    }
}
