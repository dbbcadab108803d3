//! The store's files while they are read, and while they are built.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use larder_proto::AttributeUpdate;
use larder_proto::limits::{CHUNK_BYTES_MAX, SMALL_FILE_BYTES};
use larder_proto::{
    Attributes, Chunk, ChunkId, Conflict, ContentId, Errno, Error, Reason, RemotePath, Result,
    Segment,
};
use larder_server::store::Source;
use larder_server::store::{Outcome, Pin, Publish, Replacing, Staging, Tail};
use parking_lot::Mutex;

use super::{Memory, Volume, is_same_content};
use crate::kernel::moment;
use crate::trace::reach;

pub(super) struct Pinned {
    pub attributes: Attributes,
    pub bytes: Bytes,
}

pub(super) struct Staged {
    store: Memory,
    inode: u64,
    bytes: Mutex<Vec<u8>>,
}

#[async_trait]
impl Pin for Pinned {
    fn attributes(&self) -> &Attributes {
        &self.attributes
    }

    fn is_settled(&self) -> bool {
        true
    }

    async fn segment(&self, _index: u32) -> Result<Arc<Segment>> {
        let chunks = larder_chunking::cut(0, &self.bytes, true);
        Segment::new(0..self.attributes.size, chunks).map(Arc::new)
    }

    async fn read(&self, range: Range<u64>) -> Result<Bytes> {
        Ok(self.bytes.slice(within(range, &self.bytes)))
    }
}

impl Staged {
    pub(super) fn new(store: Memory) -> Self {
        Self { store, inode: moment(), bytes: Mutex::default() }
    }

    fn put(&self, offset: u64, data: &[u8]) {
        let (bytes, range) =
            (&mut *self.bytes.lock(), offset as usize..offset as usize + data.len());
        if bytes.len() < range.end {
            bytes.extend_from_slice(&vec![0; range.end - bytes.len()]);
        }
        bytes[range].copy_from_slice(data);
    }

    fn content(&self) -> Bytes {
        Bytes::copy_from_slice(&self.bytes.lock())
    }
}

#[async_trait]
impl Staging for Staged {
    fn file_id(&self) -> u64 {
        self.inode
    }

    async fn write(&self, offset: u64, data: Bytes, _: Option<ChunkId>) -> Result<()> {
        self.store.reach().await.check_room()?;
        self.put(offset, &data);
        Ok(())
    }

    async fn reuse(&self, _: Chunk, _: &RemotePath) -> Result<bool> {
        Ok(false)
    }

    async fn zero(&self, range: Range<u64>) -> Result<()> {
        self.put(range.start, &vec![0; (range.end - range.start) as usize]);
        Ok(())
    }

    async fn keep(
        &self,
        Source { path, version, .. }: Source<'_>,
        ranges: Vec<Range<u64>>,
    ) -> Result<()> {
        let old = self.store.reach().await.pin_version(path, version)?;
        if old.attributes.size > SMALL_FILE_BYTES {
            reach("large files patched");
        }
        for range in ranges {
            self.put(range.start, &old.bytes[within(range, &old.bytes)]);
        }
        Ok(())
    }

    async fn copy(
        &self,
        Source { path, version, .. }: Source<'_>,
        from: u64,
        to: Range<u64>,
    ) -> Result<()> {
        let source = self.store.reach().await.pin_version(path, version)?;
        reach("copies made on the server");
        self.put(to.start, &source.bytes[within(from..from + (to.end - to.start), &source.bytes)]);
        Ok(())
    }

    async fn read(&self, range: Range<u64>) -> Result<Bytes> {
        self.put(range.end, &[]);
        let bytes = self.bytes.lock();
        Ok(Bytes::copy_from_slice(&bytes[within(range, &bytes)]))
    }

    async fn prepare(&self, size: u64, _: Option<ContentId>) -> Result<()> {
        self.put(size, &[]);
        self.bytes.lock().truncate(size as usize);
        Ok(())
    }

    async fn equals(&self, path: &RemotePath) -> Result<bool> {
        let state = self.store.reach().await;
        Ok(state.volume.tree.find(path)?.is_some_and(|it| it.facts.bytes == *self.bytes.lock()))
    }

    async fn publish(&self, publish: Publish, replacing: Replacing) -> Result<Outcome> {
        let swap = |volume: &mut Volume| {
            let current = volume.lookup(&publish.path)?.map(|found| found.version);
            let is_as_judged = match (&current, &replacing.version) {
                (Some(current), Some(judged)) => is_same_content(current, judged),
                (current, judged) => current == judged,
            };
            if !is_as_judged && !publish.create_new {
                return Err(Error::new(Errno::EBUSY, "a program on the server keeps changing it"));
            }
            if publish.size > CHUNK_BYTES_MAX && publish.origin.proposal.content.is_some() {
                reach("large files sent alone");
            }
            let outcome =
                volume.publish(&publish, (self.inode, self.content()), replacing.is_kept)?;
            Ok(Outcome { previous: replacing.previous(), ..outcome })
        };
        self.store.commit(publish.origin, publish.durability, swap).await
    }

    async fn append(&self, publish: Publish, tail: Tail) -> Result<Outcome> {
        reach(if tail.continues.is_some() { "appends in place" } else { "appends behind others'" });
        let added = Bytes::copy_from_slice(&self.bytes.lock()[tail.from as usize..]);
        let append = |volume: &mut Volume| {
            let current = volume.lookup(&publish.path)?.ok_or(Errno::ENOENT)?.version;
            let is_continued = tail.continues.is_some_and(|it| is_same_content(&it, &current));
            let content = publish.origin.proposal.content.filter(|_| is_continued);
            volume.append(&publish.path, &added, content)?;
            let modified = publish.attributes.modified.filter(|_| is_continued);
            let update = AttributeUpdate { modified, ..publish.attributes.clone() };
            let attributes = volume.update(&publish.path, &update)?;
            Ok(Outcome { attributes, previous: current, settled: true, ..Outcome::default() })
        };
        self.store.commit(publish.origin, Default::default(), append).await
    }

    async fn divert(&self, publish: Publish) -> Result<Conflict> {
        let keep = |volume: &mut Volume| {
            let conflict = Some(volume.keep(&publish.path, Reason::Unsent, self.content()));
            Ok(Outcome { conflict, ..Outcome::default() })
        };
        let outcome = self.store.commit(publish.origin, Default::default(), keep).await?;
        larder_proto::required(outcome.conflict, "conflict")
    }
}

fn within(range: Range<u64>, bytes: &[u8]) -> Range<usize> {
    bytes.len().min(range.start as usize)..bytes.len().min(range.end as usize)
}
