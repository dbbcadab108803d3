//! Decides whether a file still begins with what a session has seen of it, so that the session can
//! read on in a file that has grown.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use larder_proto::Extents;
use larder_proto::limits::{FILE_BYTES_MAX, PROBES_MAX};
use larder_proto::wire::download_request as sent;
use larder_proto::{
    Attributes, Chunk, Error, RemotePath, Result, Segment, Version, blocking, required,
    segment_index, segment_range,
};

use crate::store::{Pin, Store};

/// For more probes in one segment, its manifest is cheaper than their hashes.
const HASHED_PROBES_MAX: usize = 16;

/// The checked form of `DownloadRequest.Prefix`.
pub struct Prefix {
    pub version: Version,
    pub file_id: u64,
    pub size: u64,
    /// As in [`Source`](crate::store::Source).
    pub top: RemotePath,
    probes: Vec<Chunk>,
}

/// The first bytes of a longer version.
struct Shortened {
    pin: Arc<dyn Pin>,
    attributes: Attributes,
}

impl Prefix {
    pub(crate) fn from_wire(sent: sent::Prefix, top: &RemotePath) -> Result<Self> {
        let chunk = |it: sent::Read| Chunk::from_wire(it.offset, &required(it.chunk, "chunk")?);
        let probes = sent.probes.into_iter().map(chunk).collect::<Result<Vec<_>>>()?;
        let is_sound = probes.len() <= PROBES_MAX
            && probes.is_sorted_by(|a, b| a.end() <= b.offset)
            && probes.last().is_none_or(|last| last.end() <= sent.size)
            && sent.size <= FILE_BYTES_MAX;
        if !is_sound {
            return Err(Error::protocol("the probes of a prefix must lie within it, in order"));
        }
        let version = Version::new(&sent.version)?;
        Ok(Self { version, file_id: sent.file_id, size: sent.size, top: top.clone(), probes })
    }

    pub(crate) async fn is_start_of(&self, store: &dyn Store, pin: &dyn Pin) -> bool {
        let probed: u64 = self.probes.iter().map(|probe| u64::from(probe.length)).sum();
        self.size <= pin.attributes().size
            && (probed == self.size
                || (probed > 0 && store.may_have_only_grown(self, pin.attributes()).await))
            && self.finds_probes_in(pin).await.unwrap_or(false)
    }

    /// Pins these bytes in the file at `path`, if that has grown from them.
    pub(crate) async fn pin(&self, store: &dyn Store, path: &RemotePath) -> Option<Arc<dyn Pin>> {
        let pin = store.pin_at_once(path).await.ok()??;
        if pin.attributes().size == self.size || !self.is_start_of(store, &*pin).await {
            return None;
        }
        let attributes = Attributes { size: self.size, ..pin.attributes().clone() };
        Some(Arc::new(Shortened { pin, attributes }))
    }

    async fn finds_probes_in(&self, pin: &dyn Pin) -> Result<bool> {
        let place = |chunk: &Chunk| (chunk.offset, chunk.length, chunk.id);
        let index = |chunk: &Chunk| segment_index(chunk.offset);
        for probes in self.probes.chunk_by(|a, b| index(a) == index(b)) {
            let mut listed = HashSet::new();
            if probes.len() > HASHED_PROBES_MAX {
                listed.extend(pin.segment(index(&probes[0])).await?.chunks().iter().map(place));
            }
            for probe in probes.iter().filter(|probe| !listed.contains(&place(probe))) {
                if hash(pin, probe.range()).await? != *probe {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }
}

async fn hash(pin: &dyn Pin, range: Range<u64>) -> Result<Chunk> {
    let content = pin.read(range.clone()).await?;
    blocking(move || Ok(Chunk::of(range.start, &content))).await
}

#[async_trait]
impl Pin for Shortened {
    fn attributes(&self) -> &Attributes {
        &self.attributes
    }

    fn is_settled(&self) -> bool {
        false
    }

    fn reads_at_once(&self) -> usize {
        self.pin.reads_at_once()
    }

    async fn segment(&self, index: u32) -> Result<Arc<Segment>> {
        let range = segment_range(index, self.attributes.size);
        let mut chunks = self.pin.segment(index).await?.chunks().to_vec();
        chunks.retain(|chunk| chunk.end() <= range.end);
        let rest = chunks.last().map_or(range.start, Chunk::end)..range.end;
        if !rest.is_empty() {
            chunks.push(hash(&*self.pin, rest).await?);
        }
        Segment::new(range, chunks).map(Arc::new)
    }

    async fn read(&self, range: Range<u64>) -> Result<Bytes> {
        self.pin.read(range).await
    }

    async fn extents(&self, range: Range<u64>) -> Result<Extents> {
        self.pin.extents(range).await
    }
}
