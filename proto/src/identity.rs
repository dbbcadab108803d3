//! Three answers about an entry: which file it is, which bytes it holds, and which attributes it has.

use crate::{ChunkId, Timestamp, Version, wire};

/// Stays with a file through publishes, renames and new attributes. It is unique within an export.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileId(pub u64);

/// Equal for two versions of one file only if their bytes are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct ContentId(pub u64);

/// Changes whenever anything about an entry does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct AttributeStamp(pub u64);

/// What a proxy has shown for a delayed change, which the server is asked to keep.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Proposal {
    /// For an entry that replaces no file.
    pub file: Option<FileId>,
    pub content: Option<ContentId>,
    /// Of a new symlink.
    pub modified: Option<Timestamp>,
}

/// Set in every id that is derived from a digest, so that none meets a serial number.
const DERIVED: u64 = 1 << 63;

impl FileId {
    /// For the file that `origin` stands for.
    pub fn of(origin: &[u8]) -> Self {
        Self(ChunkId::of(origin).key() | DERIVED)
    }
}

impl ContentId {
    /// For the bytes that first appeared with `version`.
    pub fn of(version: &Version) -> Self {
        Self(AttributeStamp::of(version).0 | DERIVED)
    }
}

impl AttributeStamp {
    pub fn of(version: &Version) -> Self {
        Self(ChunkId::of(&version.to_bytes()).key())
    }
}

impl From<wire::Proposal> for Proposal {
    fn from(sent: wire::Proposal) -> Self {
        let derived = |id: u64| Some(id).filter(|id| id & DERIVED != 0);
        Self {
            file: derived(sent.file).map(FileId),
            content: derived(sent.content).map(ContentId),
            modified: sent.modified.map(Into::into),
        }
    }
}

impl From<Proposal> for wire::Proposal {
    fn from(Proposal { file, content, modified }: Proposal) -> Self {
        Self {
            file: file.map_or(0, |id| id.0),
            content: content.map_or(0, |id| id.0),
            modified: modified.map(Into::into),
        }
    }
}
