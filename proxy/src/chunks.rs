//! Finds a chunk's content: in memory, on disk, or by fetching it, once however many ask.
//!
//! Everything that this returns has been checked against the chunk's hash.

use std::sync::Arc;

use bytes::Bytes;
use larder_locks::Locks;
use larder_lru::Lru;
use larder_proto::limits::{KIB, MIB};
use larder_proto::{Chunk, ChunkId, Counter, Errno, Error, Result, transport};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::blocking;
use crate::cache::{Cache, Key};

/// Where read-ahead waits for its reader: a full window, and as much again for what was just read.
const MEMORY_BYTES: u64 = 40 * MIB;
/// A received chunk keeps its receive buffer alive, which is at least this large.
const MEMORY_OVERHEAD_BYTES: u64 = 8 * KIB;

pub(crate) struct Chunks {
    cache: Arc<Cache>,
    memory: Mutex<Lru<ChunkId, Bytes>>,
    loading: Locks<ChunkId>,
    /// Bytes that all read-ahead together may have in flight.
    pub ahead_budget: Arc<Semaphore>,
    /// Sessions that are reading ahead.
    pub streams: Counter,
}

impl Chunks {
    pub(crate) fn new(cache: Arc<Cache>) -> Self {
        Self {
            cache,
            memory: Mutex::default(),
            loading: Locks::default(),
            ahead_budget: Arc::new(Semaphore::new(2 * transport::WINDOW_BYTES as usize)),
            streams: Counter::default(),
        }
    }

    /// `fetch` is awaited only if the chunk is nowhere on this machine.
    pub(crate) async fn get(
        self: &Arc<Self>,
        chunk: Chunk,
        fetch: impl Future<Output = Result<Bytes>>,
    ) -> Result<Bytes> {
        if let Some(content) = self.in_memory(&chunk) {
            return Ok(content);
        }
        let _turn = self.loading.write(&chunk.id).await;
        match self.local(chunk).await {
            Some(content) => Ok(content),
            None => self.accept(chunk, fetch.await?).await,
        }
    }

    pub(crate) async fn local(&self, chunk: Chunk) -> Option<Bytes> {
        if let Some(content) = self.in_memory(&chunk) {
            return Some(content);
        }
        let cache = self.cache.clone();
        cache.contains(&Key::Chunk(chunk.id)).then_some(())?;
        let content =
            blocking(move || Ok(cache.get(&Key::Chunk(chunk.id), |read| chunk.matches(read))))
                .await
                .ok()??;
        self.remember(chunk.id, &content);
        Some(content)
    }

    /// Checks content that the server sent, and keeps it.
    pub(crate) async fn accept(self: &Arc<Self>, chunk: Chunk, content: Bytes) -> Result<Bytes> {
        let chunks = self.clone();
        blocking(move || {
            if !chunk.matches(&content) {
                return Err(Error::new(
                    Errno::ESTALE,
                    "the file was edited in place on the server; open it again",
                ));
            }
            chunks.remember(chunk.id, &content);
            chunks.cache.put(Key::Chunk(chunk.id), &content);
            Ok(content)
        })
        .await
    }

    /// How far one session may read ahead, so that its chunks are still here when it gets to them.
    pub(crate) fn window_limit(&self) -> u64 {
        let room = MEMORY_BYTES.max(self.cache.spare() / 2);
        (room / (2 * self.streams.get().max(1))).clamp(256 * KIB, transport::WINDOW_BYTES)
    }

    fn in_memory(&self, chunk: &Chunk) -> Option<Bytes> {
        let content = self.memory.lock().get(&chunk.id)?.clone();
        self.cache.touch(&Key::Chunk(chunk.id));
        (content.len() == chunk.length as usize).then_some(content)
    }

    fn remember(&self, id: ChunkId, content: &Bytes) {
        let weight = content.len() as u64 + MEMORY_OVERHEAD_BYTES;
        self.memory.lock().insert_within(id, content.clone(), weight, MEMORY_BYTES);
    }
}
