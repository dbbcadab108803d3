//! Where in the export a chunk was last seen, so that a copy of a large file need not travel.
//!
//! Only hints: whatever is read from such a place is checked against the chunk's hash.

use std::sync::Arc;

use larder_lru::Lru;
use larder_proto::{Chunk, ChunkId, Kind, RemotePath};
use parking_lot::Mutex;

use super::io;
use super::root::Root;

/// Chunks of about 18 GiB of content.
pub(super) const CHUNKS_MAX: usize = 1 << 17;
const FILES_MAX: u64 = 1 << 13;

#[derive(Default)]
pub(super) struct Hints(Mutex<Tables>);

#[derive(Default)]
struct Tables {
    chunks: Lru<ChunkId, (Location, u64)>,
    files: Lru<RemotePath, Location>,
}

/// Shared by the chunks of one file, so that a rename moves them all.
type Location = Arc<Mutex<RemotePath>>;

impl Hints {
    pub(super) fn learn(
        &self,
        path: &RemotePath,
        chunks: impl IntoIterator<Item = (ChunkId, u64)>,
    ) {
        let mut tables = self.0.lock();
        let location =
            tables.files.remove(path).unwrap_or_else(|| Arc::new(Mutex::new(path.clone())));
        for (id, offset) in chunks {
            tables.chunks.insert_within(id, (location.clone(), offset), 1, CHUNKS_MAX as u64);
        }
        tables.files.insert_within(path.clone(), location, 1, FILES_MAX);
    }

    pub(super) fn rename(&self, from: &RemotePath, to: &RemotePath) {
        let mut tables = self.0.lock();
        if let Some(location) = tables.files.remove(from) {
            *location.lock() = to.clone();
            tables.files.insert(to.clone(), location, 1);
        }
    }

    /// The chunk's content, if it is still where it was seen, and that is below `top`. Blocks.
    pub(super) fn read(&self, root: &Root, chunk: &Chunk, top: &RemotePath) -> Option<Vec<u8>> {
        let (location, offset) = self.0.lock().chunks.get(&chunk.id)?.clone();
        let path = Some(location.lock().clone()).filter(|path| path.is_within(top))?;
        let file = root.node(&path).ok().filter(|node| node.kind() == Kind::File)?.open().ok()?;
        io::read(&file, Chunk { offset, ..*chunk }.range()).ok().filter(|data| chunk.matches(data))
    }

    pub(super) fn knows(&self, id: &ChunkId) -> bool {
        self.0.lock().chunks.peek(id).is_some()
    }
}
