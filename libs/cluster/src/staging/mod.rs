//! A file being built. Its bytes go to the bucket as they come, and only their places stay here.

mod manifest;
mod uploads;

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use larder_proto::{
    Chunk, ChunkId, Conflict, ContentId, Errno, Error, RemotePath, Result, blocking, required,
    segment_count, segment_range,
};
use larder_server::store::{self, Outcome, Publish, Replacing, Staging, check_source, gone};
use rangemap::RangeMap;
use tokio::sync::{Mutex, MutexGuard};

use self::uploads::Uploads;
use crate::Cluster;
use crate::content::{Content, Extent, are_alike, batches};

/// About 400 MiB of memory, for 512 GiB of new data in one upload.
const EXTENTS_MAX: usize = 1 << 22;
/// Twice as many as a proxy copies from.
const BASES_MAX: usize = 128;

pub(crate) struct Staged {
    /// Of the node that it will become, if the file is new. Until then, a content of this id holds its chunks.
    id: i64,
    state: Mutex<State>,
}

struct State {
    cluster: Arc<Cluster>,
    uploads: Uploads,
    /// What none covers is zeros.
    sources: RangeMap<u64, Source>,
    bases: HashMap<i64, Content>,
    /// Its manifest is in the database, and nothing has been written since.
    finished: Option<Content>,
    is_published: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Source {
    Chunk(Chunk),
    /// The same offsets of another content.
    Base(i64),
}

impl Staged {
    pub(crate) fn new(cluster: &Arc<Cluster>) -> Result<Self> {
        let id = cluster.seat.new_id()?;
        let state = State {
            cluster: cluster.clone(),
            uploads: Uploads::new(cluster, id),
            sources: RangeMap::new(),
            bases: HashMap::new(),
            finished: None,
            is_published: false,
        };
        Ok(Self { id, state: state.into() })
    }

    async fn state(&self) -> Result<MutexGuard<'_, State>> {
        Some(self.state.lock().await).filter(|state| !state.is_published).ok_or_else(gone)
    }
}

impl State {
    fn set(&mut self, range: Range<u64>, source: Option<Source>) -> Result<()> {
        if self.sources.len() >= EXTENTS_MAX {
            let message = format!("one upload to a cluster has at most {EXTENTS_MAX} chunks");
            return Err(Error::new(Errno::EFBIG, message));
        }
        self.finished = None;
        match source {
            _ if range.is_empty() => {}
            Some(source) => self.sources.insert(range, source),
            None => self.sources.remove(range),
        }
        Ok(())
    }

    /// `chunks` were cut from `data`, which lies at `offset`.
    async fn add(&mut self, offset: u64, data: &Bytes, chunks: &[Chunk]) -> Result<()> {
        for &chunk in chunks {
            let content = &data[(chunk.offset - offset) as usize..][..chunk.length as usize];
            let is_hole = larder_chunking::is_zero(content);
            if !is_hole {
                // Copied, because a slice can keep a much larger buffer alive.
                self.uploads.start(chunk, Bytes::copy_from_slice(content)).await?;
            }
            self.set(chunk.range(), (!is_hole).then_some(Source::Chunk(chunk)))?;
        }
        Ok(())
    }

    /// Keeps a version's chunks for as long as the staging lasts. Returns the id of its content.
    async fn hold(&mut self, base: store::Source<'_>) -> Result<i64> {
        let id = self.cluster.content_within(base.version, base.top).await?;
        if !self.bases.contains_key(&id) {
            if self.bases.len() >= BASES_MAX {
                return Err(Errno::ESTALE.into());
            }
            self.bases.insert(id, Content::revive(&self.cluster, id).await?);
        }
        Ok(id)
    }

    /// Puts `range` of a base at the offsets from `start` on. Whole chunks are not read.
    async fn place(&mut self, base: i64, range: Range<u64>, start: u64) -> Result<()> {
        for extent in self.bases[&base].extents(range.clone()).await? {
            let offset = extent.range.start - range.start + start;
            if extent.is_whole() {
                let chunk = Chunk { offset, ..extent.chunk };
                self.set(chunk.range(), Some(Source::Chunk(chunk)))?;
            } else {
                let data = self.bases[&base].read(extent.range).await?;
                self.add(offset, &data, &[Chunk::of(offset, &data)]).await?;
            }
        }
        Ok(())
    }

    async fn extents(&self, range: Range<u64>) -> Result<Vec<Extent>> {
        let mut extents = Vec::new();
        for (part, source) in self.sources.overlapping(&range) {
            let part = part.start.max(range.start)..part.end.min(range.end);
            match *source {
                Source::Chunk(chunk) => extents.push(Extent { range: part, chunk, serial: None }),
                Source::Base(id) => extents.extend(self.bases[&id].extents(part).await?),
            }
        }
        Ok(extents)
    }

    async fn read(&mut self, range: Range<u64>) -> Result<Bytes> {
        self.uploads.settle().await?;
        self.cluster.assemble(&range, self.extents(range.clone()).await?).await
    }
}

#[async_trait]
impl Staging for Staged {
    fn file_id(&self) -> u64 {
        self.id as u64 + 1
    }

    /// The id is only a claim: it says that `data` is one chunk, and that is hashed all the same.
    async fn write(&self, offset: u64, data: Bytes, id: Option<ChunkId>) -> Result<()> {
        let content = data.clone();
        let chunks = blocking(move || {
            Ok(match id {
                Some(_) => vec![Chunk::of(offset, &content)],
                None => larder_chunking::cut(offset, &content, true),
            })
        });
        self.state().await?.add(offset, &data, &chunks.await?).await
    }

    async fn reuse(&self, chunk: Chunk, top: &RemotePath) -> Result<bool> {
        let mut state = self.state().await?;
        let is_there = state.cluster.may_reuse(chunk.id, top).await?
            && state.cluster.reuse_chunk(self.id, chunk).await?;
        if is_there {
            state.set(chunk.range(), Some(Source::Chunk(chunk)))?;
        }
        Ok(is_there)
    }

    async fn zero(&self, range: Range<u64>) -> Result<()> {
        self.state().await?.set(range, None)
    }

    async fn keep(&self, base: store::Source<'_>, ranges: Vec<Range<u64>>) -> Result<()> {
        let mut state = self.state().await?;
        let id = state.hold(base).await?;
        ranges.into_iter().try_for_each(|range| state.set(range, Some(Source::Base(id))))
    }

    async fn copy(&self, base: store::Source<'_>, from: u64, to: Range<u64>) -> Result<()> {
        let mut state = self.state().await?;
        let (id, end) = (state.hold(base).await?, from + (to.end - to.start));
        check_source(end, state.bases[&id].size)?;
        if from == to.start {
            return state.set(to, Some(Source::Base(id)));
        }
        state.set(to.clone(), None)?;
        let mut at = from;
        while at < end {
            // Passes over holes, which may be terabytes long.
            let extents = state.cluster.extents(&state.bases[&id], at..end).await?;
            while let Some(extent) = extents.at(at) {
                if extent.is_data {
                    state.place(id, at..extent.end, at - from + to.start).await?;
                }
                at = extent.end;
            }
        }
        Ok(())
    }

    async fn read(&self, range: Range<u64>) -> Result<Bytes> {
        self.state().await?.read(range).await
    }

    async fn prepare(&self, size: u64, proposed: Option<ContentId>) -> Result<()> {
        self.state().await?.finish(size, proposed).await.map(drop)
    }

    /// Reads only where the two manifests differ.
    async fn equals(&self, path: &RemotePath) -> Result<bool> {
        let mut state = self.state().await?;
        let node = state.cluster.find(path).await?.ok_or(Errno::ENOENT)?;
        let other = Content::new(&state.cluster, node.expect_content()?, node.size);
        for segment in (0..segment_count(node.size)).map(|index| segment_range(index, node.size)) {
            for range in batches(segment) {
                let theirs = other.extents(range.clone()).await?;
                if !are_alike(&state.extents(range.clone()).await?, &theirs)
                    && state.read(range.clone()).await? != other.read(range).await?
                {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    async fn publish(&self, publish: Publish, replacing: Replacing) -> Result<Outcome> {
        let mut state = self.state().await?;
        let content = state.finish(publish.size, publish.origin.proposal.content).await?;
        state.cluster.opened.note(content, &publish.path);
        let outcome = state.cluster.publish((self.id, content), &publish, &replacing).await?;
        state.is_published = true;
        Ok(outcome)
    }

    async fn divert(&self, publish: Publish) -> Result<Conflict> {
        let mut state = self.state().await?;
        let content = state.finish(publish.size, None).await?;
        let _admitting = state.cluster.admit_unsent(publish.size).await?;
        let outcome = state.cluster.divert((self.id, content), &publish).await?;
        state.is_published = true;
        required(outcome.conflict, "conflict")
    }
}
