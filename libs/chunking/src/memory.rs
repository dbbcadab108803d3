//! Chunks in memory, under the same LRU as those on disk. Its lock is never held during I/O.

use bytes::Bytes;
use larder_lru::Lru;
use larder_proto::limits::KIB;
use larder_proto::{Chunk, ChunkId};
use parking_lot::Mutex;

/// The bookkeeping for one chunk.
const OVERHEAD_BYTES: u64 = KIB / 4;

pub struct Memory {
    capacity: u64,
    /// With whether the content has been checked against its id.
    chunks: Mutex<Lru<ChunkId, (Bytes, bool)>>,
}

impl Memory {
    /// With a capacity of 0 it keeps nothing.
    pub fn new(capacity: u64) -> Self {
        Self { capacity, chunks: Mutex::default() }
    }

    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    pub fn used(&self) -> u64 {
        self.chunks.lock().weight()
    }

    /// Only ever the content that the id names.
    pub fn get(&self, chunk: &Chunk) -> Option<Bytes> {
        let (content, is_checked) = self.chunks.lock().get(&chunk.id)?.clone();
        if !is_checked {
            self.chunks.lock().remove(&chunk.id);
            chunk.matches(&content).then_some(())?;
            self.put(chunk.id, &content);
        }
        (content.len() == chunk.length as usize).then_some(content)
    }

    /// For content that has been checked against `id`.
    pub fn put(&self, id: ChunkId, content: &Bytes) {
        self.insert(id, content, true);
    }

    /// It is checked at its first hit, so a chunk that nobody wants again is never hashed.
    pub fn put_unchecked(&self, id: ChunkId, content: &Bytes) {
        self.insert(id, content, false);
    }

    pub fn remove(&self, id: &ChunkId) {
        self.chunks.lock().remove(id);
    }

    fn insert(&self, id: ChunkId, content: &Bytes, is_checked: bool) {
        let weight = content.len() as u64 + OVERHEAD_BYTES;
        let mut chunks = self.chunks.lock();
        if weight <= self.capacity && !matches!(chunks.get(&id), Some((_, true))) {
            chunks.insert_within(id, (content.clone(), is_checked), weight, self.capacity);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chunk(fill: u8) -> (Chunk, Bytes) {
        let content = Bytes::from(vec![fill; 8 * KIB as usize]);
        (Chunk::of(0, &content), content)
    }

    #[test]
    fn least_recently_used_goes_first_and_zero_keeps_nothing() {
        for (capacity, kept) in [(20 * KIB, [true, false, true]), (0, [false; 3])] {
            let (memory, chunks) = (Memory::new(capacity), [1, 2, 3].map(chunk));
            for (chunk, content) in &chunks {
                memory.get(&chunks[0].0);
                memory.put(chunk.id, content);
                assert!(memory.used() <= capacity);
            }
            assert_eq!(chunks.map(|(chunk, _)| memory.get(&chunk).is_some()), kept);
        }
    }

    #[test]
    fn wrong_content_is_never_returned_and_displaces_nothing() {
        let (memory, (chunk, right), (_, wrong)) = (Memory::new(1 << 20), chunk(1), chunk(2));
        memory.put_unchecked(chunk.id, &wrong);
        assert_eq!(memory.get(&chunk), None);
        memory.put_unchecked(chunk.id, &right);
        assert_eq!(memory.get(&chunk).as_ref(), Some(&right));
        memory.put_unchecked(chunk.id, &wrong);
        assert_eq!(memory.get(&chunk), Some(right));
    }
}
