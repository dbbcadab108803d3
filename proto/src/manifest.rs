//! A version as a list of chunks. The list is cut into segments, each known on its own.

use std::{fmt, ops::Range};

use bytes::Bytes;
use sha2::{Digest, Sha256};

use crate::limits::{CHUNK_BYTES_MAX, SEGMENT_BYTES, SEGMENT_CHUNKS_MAX};
use crate::{Error, Result, wire};

/// The SHA-256 of a chunk's content.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ChunkId(pub [u8; 32]);

/// A chunk at its place in a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Chunk {
    pub id: ChunkId,
    pub offset: u64,
    pub length: u32,
}

/// Chunks that cover one segment of a file exactly, in order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Segment(Vec<Chunk>);

pub fn segment_index(offset: u64) -> u32 {
    u32::try_from(offset / SEGMENT_BYTES).unwrap_or(u32::MAX)
}

pub fn segment_count(file_size: u64) -> u32 {
    u32::try_from(file_size.div_ceil(SEGMENT_BYTES)).unwrap_or(u32::MAX)
}

/// The bytes of segment `index`; empty beyond the end of the file.
pub fn segment_range(index: u32, file_size: u64) -> Range<u64> {
    let start = u64::from(index) * SEGMENT_BYTES;
    start.min(file_size)..(start + SEGMENT_BYTES).min(file_size)
}

impl ChunkId {
    pub fn of(content: &[u8]) -> Self {
        Self(Sha256::digest(content).into())
    }

    pub fn from_wire(bytes: &[u8]) -> Result<Self> {
        bytes.try_into().map(Self).map_err(|_| Error::protocol("a chunk id is 32 bytes"))
    }

    /// The first 8 bytes, where a rare collision does no harm.
    pub fn key(self) -> u64 {
        u64::from_le_bytes(std::array::from_fn(|at| self.0[at]))
    }

    pub fn to_bytes(self) -> Bytes {
        Bytes::copy_from_slice(&self.0)
    }
}

impl fmt::Display for ChunkId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl fmt::Debug for ChunkId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(&self.0[..6]))
    }
}

impl Chunk {
    /// Hashes `content`, which is at most [`CHUNK_BYTES_MAX`] long.
    pub fn of(offset: u64, content: &[u8]) -> Self {
        Self { id: ChunkId::of(content), offset, length: content.len() as u32 }
    }

    pub fn from_wire(offset: u64, chunk: &wire::Chunk) -> Result<Self> {
        let length = u64::from(chunk.length);
        if !(1..=CHUNK_BYTES_MAX).contains(&length) || offset.checked_add(length).is_none() {
            return Err(Error::protocol("chunk length out of range"));
        }
        Ok(Self { id: ChunkId::from_wire(&chunk.id)?, offset, length: chunk.length })
    }

    pub fn to_wire(&self) -> wire::Chunk {
        wire::Chunk { id: self.id.to_bytes(), length: self.length }
    }

    pub fn end(&self) -> u64 {
        self.offset + u64::from(self.length)
    }

    pub fn range(&self) -> Range<u64> {
        self.offset..self.end()
    }

    pub fn matches(&self, content: &[u8]) -> bool {
        content.len() == self.length as usize && ChunkId::of(content) == self.id
    }
}

impl Segment {
    /// Fails unless `chunks` cover `range` with no gap and no overlap.
    pub fn new(range: Range<u64>, chunks: Vec<Chunk>) -> Result<Self> {
        let end = chunks
            .iter()
            .try_fold(range.start, |at, chunk| (chunk.offset == at).then(|| chunk.end()));
        if end != Some(range.end) || chunks.len() > SEGMENT_CHUNKS_MAX {
            return Err(Error::protocol("a manifest does not add up to its file"));
        }
        Ok(Self(chunks))
    }

    pub fn from_wire(range: Range<u64>, segment: &wire::Segment) -> Result<Self> {
        let mut chunks: Vec<Chunk> = Vec::with_capacity(segment.chunks.len());
        for chunk in &segment.chunks {
            chunks.push(Chunk::from_wire(chunks.last().map_or(range.start, Chunk::end), chunk)?);
        }
        Self::new(range, chunks)
    }

    pub fn to_wire(&self) -> wire::Segment {
        wire::Segment { chunks: self.0.iter().map(Chunk::to_wire).collect() }
    }

    pub fn chunks(&self) -> &[Chunk] {
        &self.0
    }

    /// The chunks that end after `offset`: the one that holds it, and those behind.
    pub fn chunks_from(&self, offset: u64) -> &[Chunk] {
        &self.0[self.0.partition_point(|chunk| chunk.end() <= offset)..]
    }

    /// Roughly the memory that this takes, for bounding tables of segments.
    pub fn weight(&self) -> u64 {
        (128 + size_of_val(self.0.as_slice())) as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn segment_must_cover_its_range() {
        let sent = |lengths: &[u32]| wire::Segment {
            chunks: lengths
                .iter()
                .map(|&length| wire::Chunk { id: vec![0; 32].into(), length })
                .collect(),
        };
        let segment = Segment::from_wire(10..40, &sent(&[10, 20])).unwrap();
        assert_eq!(segment.chunks_from(20)[0].range(), 20..40);
        for lengths in [&[10, 19][..], &[10, 21], &[0, 30], &[]] {
            assert!(Segment::from_wire(10..40, &sent(lengths)).is_err(), "{lengths:?}");
        }
    }
}
