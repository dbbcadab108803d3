//! The content of one export's files: their records, and their chunks from a peer that the server
//! names, or from the server.

use std::collections::HashSet;
use std::sync::Arc;

use bytes::Bytes;
use larder_coherence::{Entry, Fate, Manifest, Origin, Seen};
use larder_proto::transport::WINDOW_BYTES;
use larder_proto::{Chunk, Error, Kind, RemotePath, Result, wire};
use tokio::sync::Semaphore;

use crate::cache::{Cache, Key};
use crate::chunks::Chunks;
use crate::link::{Answer, Link};
use crate::patched::Bases;
use crate::peers::Member;
use crate::records::{Record, Records};
use crate::stats::Counters;
use crate::volume::Shared;
use crate::{Graft, Mode};

/// Each that fails costs a round trip to the server.
const PEERS_TRIED_MAX: usize = 2;

pub(crate) struct Content {
    pub link: Arc<Link>,
    pub cache: Arc<Cache>,
    pub chunks: Arc<Chunks>,
    pub records: Records,
    pub bases: Bases,
    pub member: Option<Arc<Member>>,
    pub counters: Arc<Counters>,
    /// Bytes that all read-ahead together may have in flight.
    pub ahead_budget: Arc<Semaphore>,
    /// A large file is uploaded while it is still being written.
    pub sends_ahead: bool,
}

impl Content {
    pub(crate) fn new(
        shared: &Shared,
        graft: &Graft,
        link: Arc<Link>,
        member: Option<Arc<Member>>,
    ) -> Arc<Self> {
        let Shared { config, cache, chunks, counters, .. } = shared;
        Arc::new(Self {
            link,
            cache: cache.clone(),
            chunks: chunks.clone(),
            records: Records::new(cache.clone(), graft.top.clone(), config.grafts.len()),
            bases: Bases::default(),
            member,
            counters: counters.clone(),
            ahead_budget: Arc::new(Semaphore::new(2 * WINDOW_BYTES as usize)),
            sends_ahead: config.mode != Mode::Delayed,
        })
    }

    /// The record of a file on the server, if it is sure to describe what the lease has `seen`.
    pub(crate) async fn record_of(&self, seen: &Seen) -> Option<Arc<Record>> {
        let (Some(file), Origin::Server { path, is_confirmed }) = (&seen.attributes, &seen.origin)
        else {
            return None;
        };
        if file.has_unwatched_links() || file.kind.expect_file().is_err() {
            return None;
        }
        let record = self.records.get(path).await?;
        (record.version == file.version && (record.is_settled || *is_confirmed)).then_some(record)
    }

    /// Lets the files that these entries have left on the server be opened from the cache.
    pub(crate) fn record(&self, settled: &[(Arc<Entry>, Fate)]) {
        let built_on: HashSet<_> =
            settled.iter().flat_map(|(it, _)| [&it.expected, &it.source]).collect();
        let mut filed = Vec::new();
        for (entry, fate) in settled {
            if entry.moves_directory()
                && fate.result_of(entry).is_some_and(|it| it.kind == Kind::Directory)
            {
                self.records.follow(&entry.path, entry.place());
            }
            for (path, left) in entry.paths().map(|path| (path, entry.left_at(path))) {
                if let Some(Manifest { chunks, base: None }) = entry.content_of(left)
                    && let Some(real) = fate.attributes_of(entry, left)
                    && !built_on.contains(&entry.name_of(left))
                    // An upload has recorded its own file.
                    && !self.records.has(path, &real.version)
                {
                    let record = Arc::new(Record::of_chunks(real.version.clone(), chunks));
                    filed.push(self.records.file(path, &record));
                    self.offer(&record);
                }
            }
        }
        if !filed.is_empty() {
            drop(self.records.save(filed));
        }
    }

    /// Lets peers have what the cache has of a version that the server has published.
    pub(crate) fn offer(&self, record: &Record) {
        if let Some(member) = &self.member {
            let ids = record.chunks().map(|chunk| chunk.id);
            member.offer(ids.filter(|&id| self.cache.contains(&Key::Chunk(id))));
        }
    }

    pub(crate) fn has_all(&self, record: &Record) -> bool {
        record.is_complete() && record.keys().all(|key| self.cache.contains(&key))
    }

    /// For a file that is gone. Its chunks leave memory, and are the first to leave the disk. Other
    /// files may have them too.
    pub(crate) fn forget(&self, path: &RemotePath) {
        let (cache, chunks) = (self.cache.clone(), self.chunks.clone());
        self.records.forget(path, move |record| {
            for chunk in record.chunks() {
                cache.demote(&Key::Chunk(chunk.id));
                chunks.memory.remove(&chunk.id);
            }
        });
    }

    /// `ask` puts the question to the server. `holder` is its answer, if it has given one already.
    pub(crate) async fn fetch<F>(
        &self,
        chunk: Chunk,
        mut holder: Option<wire::Holder>,
        ask: impl Fn(Option<wire::Cooperation>) -> F,
    ) -> Result<Bytes>
    where
        F: Future<Output = Result<Answer>>,
    {
        let mut tried = Vec::new();
        loop {
            if let (Some(holder), Some(member)) = (holder.take(), &self.member) {
                if let Some(content) = member.peers.fetch(&holder, chunk).await {
                    member.arrived(chunk.id);
                    return Ok(content);
                }
                tried.push(holder.member);
            }
            let direct = tried.len() >= PEERS_TRIED_MAX;
            let cooperation = self.member.as_ref().map(|member| member.cooperation(&tried, direct));
            let _expecting = self.member.as_ref().map(|member| member.expect());
            match ask(cooperation).await? {
                Answer::Content(content) => return self.accept(chunk, content).await,
                Answer::Elsewhere(other) if self.member.is_some() && !direct => {
                    holder = Some(other)
                }
                Answer::Elsewhere(_) => {
                    return Err(Error::protocol("the server withholds a chunk"));
                }
            }
        }
    }

    /// Checks and keeps content that the server has sent.
    pub(crate) async fn accept(&self, chunk: Chunk, content: Bytes) -> Result<Bytes> {
        let content = self.chunks.accept(chunk, content).await?;
        self.member.iter().for_each(|member| member.arrived(chunk.id));
        Ok(content)
    }
}
