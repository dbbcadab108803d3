//! Cuts content into chunks at places that the content decides, so that an insertion changes only
//! the chunks around it. Internal.
//!
//! Server and proxy must cut alike to share chunks. They need not for correctness: any list of
//! chunks that covers a file is a valid manifest.

mod memory;
mod packing;

use std::ops::Range;
use std::sync::LazyLock;

use fastcdc::v2020::FastCDC;
use larder_proto::limits::{BLOCK_BYTES, CHUNK_BYTES_MAX};
use larder_proto::{Chunk, ChunkId};

pub use self::memory::Memory;
pub use self::packing::{pack, unpack};

/// An insertion also changes about two chunks at each later segment boundary. At this average
/// that stays near 1% of a file; twice the size would pass 2%.
const AVERAGE_BYTES: usize = 128 << 10;
pub const MIN_BYTES: usize = AVERAGE_BYTES / 4;
const MAX_BYTES: usize = CHUNK_BYTES_MAX as usize;

/// How much to hand to [`cut`] at a time: enough to make the repeated tail cheap, and still
/// within a processor's cache.
pub const BATCH_BYTES: u64 = 4 * CHUNK_BYTES_MAX;

/// Cuts and hashes `content`, which lies at `offset` of a file and within one segment.
///
/// Unless `is_last` says that the segment ends here, the final piece is left out, because more
/// content could lengthen it. Pass it again at the front of the next batch.
pub fn cut(offset: u64, content: &[u8], is_last: bool) -> Vec<Chunk> {
    static ZERO_CHUNK: LazyLock<ChunkId> = LazyLock::new(|| ChunkId::of(&vec![0; MAX_BYTES]));

    let cutter = FastCDC::new(content, MIN_BYTES, AVERAGE_BYTES, MAX_BYTES);
    let mut chunks = Vec::new();
    let mut start = 0;
    while start < content.len() {
        // Zeros never match the cutter's mask, so a hole needs neither cutting nor hashing.
        let is_hole = content.get(start..start + MAX_BYTES).is_some_and(is_zero);
        let end =
            if is_hole { start + MAX_BYTES } else { cutter.cut(start, content.len() - start).1 };
        if end == content.len() && !is_last {
            break;
        }
        let id = if is_hole { *ZERO_CHUNK } else { ChunkId::of(&content[start..end]) };
        chunks.push(Chunk { id, offset: offset + start as u64, length: (end - start) as u32 });
        start = end;
    }
    chunks
}

pub fn is_zero(content: &[u8]) -> bool {
    static ZEROS: [u8; 4096] = [0; 4096];
    content.chunks(ZEROS.len()).all(|block| *block == ZEROS[..block.len()])
}

/// Splits `content`, which lies at `offset` of a file, into runs of blocks that are all zeros and
/// runs of the others. True goes with the others.
pub fn runs(offset: u64, content: &[u8]) -> Vec<(Range<u64>, bool)> {
    let mut runs: Vec<(Range<u64>, bool)> = Vec::new();
    let (mut at, end) = (offset, offset + content.len() as u64);
    while at < end {
        let block = at..end.min((at + 1).next_multiple_of(BLOCK_BYTES));
        let is_data = !is_zero(&content[(at - offset) as usize..(block.end - offset) as usize]);
        at = block.end;
        match runs.last_mut() {
            Some((run, was_data)) if *was_data == is_data => run.end = at,
            _ => runs.push((block, is_data)),
        }
    }
    runs
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Vec<u8> {
        let mut content = vec![0; 9 << 20];
        let mut rng = fastrand::Rng::with_seed(7);
        rng.fill(&mut content[..3 << 20]);
        rng.fill(&mut content[6 << 20..]);
        content
    }

    #[test]
    fn shortcut_for_holes_cuts_as_the_library_does() {
        let content = sample();
        let plain: Vec<_> = FastCDC::new(&content, MIN_BYTES, AVERAGE_BYTES, MAX_BYTES)
            .map(|piece| Chunk::of(piece.offset as u64, &content[piece.offset..][..piece.length]))
            .collect();
        assert_eq!(cut(0, &content, true), plain);
    }

    #[test]
    fn batches_give_the_same_chunks_as_one_pass() {
        let content = sample();
        let mut chunks: Vec<Chunk> = Vec::new();
        let mut start = 0;
        while start < content.len() {
            let end = content.len().min(start + BATCH_BYTES as usize);
            chunks.extend(cut(start as u64, &content[start..end], end == content.len()));
            start = chunks.last().unwrap().end() as usize;
        }
        assert_eq!(chunks, cut(0, &content, true));
    }
}
