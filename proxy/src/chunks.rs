//! Finds a chunk's content: in memory, on disk, or by fetching it, once however many ask.
//!
//! Everything that this returns has been checked against the chunk's hash. A hit in memory takes no
//! lock that is held during I/O, and no thread.

use std::sync::Arc;

use bytes::Bytes;
use larder_chunking::Memory;
use larder_locks::Locks;
use larder_lru::Lru;
use larder_proto::limits::{KIB, MIB};
use larder_proto::{Chunk, ChunkId, Counter, Errno, Error, Result, blocking, transport};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::cache::{Cache, Key};
use crate::stats::Counters;

/// More chunks than can be on their way at once.
const UNREAD_MAX: u64 = 1 << 14;
const IN_HAND_BYTES: usize = 8 * MIB as usize;

pub(crate) struct Chunks {
    cache: Arc<Cache>,
    pub memory: Memory,
    /// By volume, so that a silent server holds up no read of the same content from another.
    loading: Locks<(u64, ChunkId)>,
    /// Loaded for a read that is still to come, and counted as a hit of wherever they came from.
    unread: Mutex<Lru<ChunkId, ()>>,
    counters: Arc<Counters>,

    /// Without a memory tier: bytes of the chunks that readers are in the middle of.
    pub in_hand_budget: Arc<Semaphore>,
    /// Sessions that are reading ahead.
    pub streams: Counter,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Need {
    Now,
    Soon,
}

impl Chunks {
    pub(crate) fn new(cache: Arc<Cache>, memory_bytes: u64, counters: Arc<Counters>) -> Self {
        Self {
            cache,
            memory: Memory::new(memory_bytes),
            loading: Locks::default(),
            unread: Mutex::default(),
            counters,

            in_hand_budget: Arc::new(Semaphore::new(IN_HAND_BYTES)),
            streams: Counter::default(),
        }
    }

    /// `fetch` is awaited only if the chunk is nowhere on this machine. It ends with [`Self::accept`].
    pub(crate) async fn get(
        &self,
        (volume, chunk): (u64, Chunk),
        need: Need,
        fetch: impl Future<Output = Result<Bytes>>,
    ) -> Result<Bytes> {
        let hit = |tier: &Counter, content| {
            let was_counted = self.unread.lock().remove(&chunk.id).is_some();
            tier.add((!was_counted).into());
            if need == Need::Soon {
                self.await_reader(chunk.id);
            }
            Ok(content)
        };
        if let Some(content) = self.in_memory(&chunk) {
            return hit(&self.counters.chunks_from_memory, content);
        }
        let _turn = self.loading.write(&(volume, chunk.id)).await;
        if let Some(content) = self.in_memory(&chunk) {
            return hit(&self.counters.chunks_from_memory, content);
        }
        if let Some(content) = self.on_disk(chunk).await {
            return hit(&self.counters.chunks_from_disk, content);
        }
        // Before the fetch, which makes the chunk visible to a reader that does not wait its turn.
        self.await_reader(chunk.id);
        let fetched = fetch.await;
        if need == Need::Now || fetched.is_err() {
            self.unread.lock().remove(&chunk.id);
        }
        fetched
    }

    /// Counts no hit.
    pub(crate) async fn local(&self, chunk: Chunk) -> Option<Bytes> {
        match self.in_memory(&chunk) {
            None => self.on_disk(chunk).await,
            found => found,
        }
    }

    /// As [`Self::local`]. Blocks.
    pub(crate) fn read_local(&self, chunk: &Chunk) -> Option<Bytes> {
        let on_disk = || self.cache.get(&Key::Chunk(chunk.id), |read| chunk.matches(read));
        self.in_memory(chunk).or_else(on_disk)
    }

    /// Checks content that has arrived, and keeps it in both tiers.
    pub(crate) async fn accept(self: &Arc<Self>, chunk: Chunk, content: Bytes) -> Result<Bytes> {
        let chunks = self.clone();
        blocking(move || {
            if !chunk.matches(&content) {
                let message = "the file was edited in place on the server; open it again";
                return Err(Error::new(Errno::ESTALE, message));
            }
            chunks.write_through(chunk.id, &content);
            Ok(content)
        })
        .await
    }

    /// Copied, because a slice can keep a buffer of twice its size alive. False if the disk
    /// has not taken it. Blocks.
    pub(crate) fn write_through(&self, id: ChunkId, content: &[u8]) -> bool {
        if self.memory.capacity() > 0 {
            self.memory.put(id, &Bytes::copy_from_slice(content));
        }
        self.cache.put(Key::Chunk(id), content)
    }

    /// As [`larder_chunking::cut`], and keeps the chunks in both tiers. Blocks.
    pub(crate) fn cut_and_keep(&self, offset: u64, data: &[u8], is_last: bool) -> Vec<Chunk> {
        let chunks = larder_chunking::cut(offset, data, is_last);
        for chunk in &chunks {
            let content = &data[(chunk.offset - offset) as usize..][..chunk.length as usize];
            self.write_through(chunk.id, content);
        }
        chunks
    }

    pub(crate) fn await_reader(&self, id: ChunkId) {
        self.unread.lock().insert_within(id, (), 1, UNREAD_MAX);
    }

    /// Loading a chunk from disk ahead of its reader helps only if memory keeps it until then.
    pub(crate) fn is_worth_loading(&self, chunk: &Chunk) -> bool {
        self.memory.capacity() >= 2 * transport::WINDOW_BYTES
            || !self.cache.touch(&Key::Chunk(chunk.id))
    }

    /// Where a chunk can wait for its reader.
    pub(crate) fn room(&self) -> u64 {
        self.memory.capacity().max(self.cache.spare() / 2)
    }

    /// How far one session may read ahead, so that its chunks are still here when it gets to them.
    pub(crate) fn window_limit(&self) -> u64 {
        let room = self.room();
        let least = (256 * KIB).min(room / 4);
        (room / (2 * self.streams.get().max(1))).clamp(least, transport::WINDOW_BYTES)
    }

    fn in_memory(&self, chunk: &Chunk) -> Option<Bytes> {
        let content = self.memory.get(chunk)?;
        self.cache.touch(&Key::Chunk(chunk.id));
        Some(content)
    }

    async fn on_disk(&self, chunk: Chunk) -> Option<Bytes> {
        let (cache, key) = (self.cache.clone(), Key::Chunk(chunk.id));
        cache.knows(&key).then_some(())?;
        let content =
            blocking(move || Ok(cache.get(&key, |read| chunk.matches(read)))).await.ok()??;
        self.memory.put(chunk.id, &content);
        Some(content)
    }
}
