//! The names of the files in the cache.

use std::fmt;

use larder_proto::ChunkId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Key {
    Chunk(ChunkId),
    /// By the hash of the path that it describes.
    Record(ChunkId),
}

const RECORD_SUFFIX: &str = ".record";

impl Key {
    pub(super) fn is_chunk(&self) -> bool {
        matches!(self, Self::Chunk(_))
    }

    pub(super) fn parse(name: &str) -> Option<Self> {
        let digits = name.strip_suffix(RECORD_SUFFIX).unwrap_or(name);
        let mut id = ChunkId([0; 32]);
        hex::decode_to_slice(digits, &mut id.0).ok()?;
        Some(if digits == name { Self::Chunk(id) } else { Self::Record(id) })
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Chunk(id) => write!(f, "{id}"),
            Self::Record(id) => write!(f, "{id}{RECORD_SUFFIX}"),
        }
    }
}
