//! Keeps apart the numbers that tickets with different tops use, so that none can name another's.

use larder_proto::{ChunkId, FileId, RemotePath};
use uuid::Uuid;

/// The same for all tickets with one top. That of the whole export changes no number.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Realm(u64);

impl Realm {
    pub(crate) fn of(top: &RemotePath) -> Self {
        Self(if top.is_root() { 0 } else { ChunkId::of(top.as_bytes()).key() })
    }

    /// Each subtree counts as an export of its own, so that unsent writes never land in another.
    pub(crate) fn export_id(self, whole: u64) -> u64 {
        whole ^ self.0
    }

    /// The server's id for a change. Its version, and a step's position, stay as they are.
    pub(crate) fn change(self, sent: Uuid) -> Uuid {
        let (high, low) = sent.as_u64_pair();
        Uuid::from_u64_pair(high ^ (self.0 << 16), low)
    }

    /// Stands for a file that is not, or no longer, below the top.
    pub(crate) fn stranger(self, file: FileId) -> FileId {
        FileId(file.0 ^ self.0)
    }

    /// What a peer's site mixes into the keys of its chunks.
    pub(crate) fn site(self, name: &str) -> u64 {
        ChunkId::of(name.as_bytes()).key() ^ self.0
    }
}
