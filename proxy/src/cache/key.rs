//! The names of the files in the cache.

use std::fmt;

use larder_proto::ChunkId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Key {
    Chunk(ChunkId),
    /// By the hash of the path that it describes.
    Record(ChunkId),
    /// A journal entry. Not cache: it is held for as long as it exists.
    Unsent(ChunkId),
}

impl Key {
    pub(super) fn is_chunk(&self) -> bool {
        matches!(self, Self::Chunk(_))
    }

    pub(super) fn parse(name: &str) -> Option<Self> {
        let (digits, suffix) = name.split_at_checked(64)?;
        let mut id = ChunkId([0; 32]);
        hex::decode_to_slice(digits, &mut id.0).ok()?;
        match suffix {
            "" => Some(Self::Chunk(id)),
            ".record" => Some(Self::Record(id)),
            ".unsent" => Some(Self::Unsent(id)),
            _ => None,
        }
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Chunk(id) => write!(f, "{id}"),
            Self::Record(id) => write!(f, "{id}.record"),
            Self::Unsent(id) => write!(f, "{id}.unsent"),
        }
    }
}
