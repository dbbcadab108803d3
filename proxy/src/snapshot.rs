//! One version of one file, as the sessions that opened it see it.
//!
//! It stays readable in one of two ways: the cache holds all its chunks, or a stream pins it on
//! the server. Every byte is checked against the manifest, so versions cannot mix; where both
//! ways have failed, a read fails with ESTALE.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::{Bytes, BytesMut};
use futures::future::try_join_all;
use larder_coherence::{Base, Manifest};
use larder_locks::Locks;
use larder_proto::wire::download_request::{Request, Resume};
use larder_proto::{
    Attributes, Chunk, ChunkId, Errno, Error, RemotePath, Result, Segment, segment_index, wire,
};
use larder_proto::{Extent, Extents};
use tokio::sync::OwnedSemaphorePermit;

use crate::cache::{Hold, Key};
use crate::chunks::Need;
use crate::content::Content;
use crate::growth::prefix_of;
use crate::link::{Download, Failure, Opening, Patience};
use crate::patched::Patched;
use crate::records::Record;

/// So much is searched for holes at a time.
const SCAN_BYTES: u64 = 256 << 10;

pub(crate) struct Snapshot {
    pub content: Arc<Content>,
    pub attributes: Attributes,
    pub record: Arc<Record>,
    path: parking_lot::Mutex<RemotePath>,
    /// Where it was opened. The server has it there for as long as its renames are unsent.
    first_path: RemotePath,
    /// The record that this one replaced, until this one is complete.
    previous: parking_lot::Mutex<Option<Arc<Record>>>,
    has_unsaved_segments: AtomicBool,
    /// Only the journal has it under this version and path, so its record is not worth saving.
    pub is_unsent: bool,
    /// It has [grown](crate::growth) from an older version, so only its own session may rely on it.
    pub is_presumed: bool,
    /// In place of the record, which is then empty.
    pub patched: Option<Patched>,
    /// One for each segment, so that the next version can share most of them.
    holds: Option<Vec<Arc<Hold>>>,
    pin: tokio::sync::Mutex<Option<Arc<Download>>>,
    loading: Locks<u32>,
    /// The server's latest answer about holes.
    extents: parking_lot::Mutex<Option<Extents>>,
    /// Without a memory tier: the chunk in which the last read ended, for the next.
    in_hand: parking_lot::Mutex<Option<(ChunkId, Bytes, OwnedSemaphorePermit)>>,
}

impl Snapshot {
    /// Holds the version's chunks if it can. `previous` is the path's record before this one.
    pub(crate) fn new(
        content: &Arc<Content>,
        path: &RemotePath,
        attributes: Attributes,
        record: Arc<Record>,
        previous: Option<Arc<Record>>,
    ) -> Self {
        let holds = hold(content, &record, None);
        Self::holding(content, path, attributes, record, previous, holds)
    }

    /// As [`Self::new`], for a version that shares segments with `earlier`.
    pub(crate) fn after(
        earlier: &Self,
        path: &RemotePath,
        attributes: Attributes,
        record: Arc<Record>,
        previous: Option<Arc<Record>>,
    ) -> Self {
        let holds = hold(&earlier.content, &record, Some(earlier));
        Self::holding(&earlier.content, path, attributes, record, previous, holds)
    }

    fn holding(
        content: &Arc<Content>,
        path: &RemotePath,
        attributes: Attributes,
        record: Arc<Record>,
        previous: Option<Arc<Record>>,
        holds: Option<Vec<Arc<Hold>>>,
    ) -> Self {
        let snapshot = Self {
            content: content.clone(),
            attributes,
            path: path.clone().into(),
            first_path: path.clone(),
            previous: previous.filter(|previous| !Arc::ptr_eq(previous, &record)).into(),
            has_unsaved_segments: false.into(),
            is_unsent: false,
            is_presumed: false,
            patched: None,
            holds,
            record,
            pin: Default::default(),
            loading: Locks::default(),
            in_hand: Default::default(),
            extents: Default::default(),
        };
        snapshot.retire_previous();
        snapshot
    }

    /// Of what a journal entry has left at `path`. `None` for a patch whose base nobody has open.
    pub(crate) fn of_unsent(
        content: &Arc<Content>,
        path: &RemotePath,
        attributes: Attributes,
        Manifest { chunks, base }: &Manifest,
    ) -> Option<Self> {
        let version = attributes.version.clone();
        let mut snapshot = match base {
            None => {
                let record = Arc::new(Record::of_chunks(version, chunks));
                Self::new(content, path, attributes, record, None)
            }
            Some(Base { version: under, kept, .. }) => {
                let base = content.bases.get(under)?;
                let hold = content.cache.hold(chunks.iter().map(|chunk| Key::Chunk(chunk.id)))?;
                let record = Arc::new(Record::new(version, false, attributes.size));
                let holds = Some(vec![Arc::new(hold)]);
                let mut snapshot = Self::holding(content, path, attributes, record, None, holds);
                snapshot.patched = Some(Patched { base, kept: *kept, chunks: chunks.clone() });
                snapshot
            }
        };
        snapshot.is_unsent = true;
        Some(snapshot)
    }

    /// Of a file that a session has found empty.
    pub(crate) fn of_empty(content: &Arc<Content>, path: &RemotePath, file: &Attributes) -> Self {
        let record = Arc::new(Record::new(file.version.clone(), false, 0));
        let mut snapshot = Self::new(content, path, file.clone(), record, None);
        snapshot.is_presumed = true;
        snapshot
    }

    /// Keeps the stream that opened the file as a pin, unless the cache holds everything.
    pub(crate) fn pinned_by(mut self, pin: Download) -> Self {
        if !self.is_held() {
            *self.pin.get_mut() = Some(Arc::new(pin));
        }
        self
    }

    pub(crate) fn is_held(&self) -> bool {
        self.holds.is_some() && self.patched.as_ref().is_none_or(|patched| patched.base.is_held())
    }

    /// Whether it stays readable without being opened on the server. The base of a patch is open.
    pub(crate) fn needs_no_open(&self) -> bool {
        self.holds.is_some()
    }

    /// The version whose manifest and chunks the server can supply.
    pub(crate) fn fetchable(self: &Arc<Self>) -> &Arc<Self> {
        self.patched.as_ref().map_or(self, |patched| &patched.base)
    }

    /// Whether the server can tell these very bytes by their version.
    pub(crate) fn is_known_to_server(&self) -> bool {
        self.record.is_settled && !self.is_unsent && !self.is_presumed
    }

    pub(crate) fn path(&self) -> RemotePath {
        self.path.lock().clone()
    }

    pub(crate) fn move_to(&self, path: &RemotePath) {
        *self.path.lock() = path.clone();
    }

    /// Pins the version now if the cache does not hold it. If that fails, a later read says so.
    pub(crate) async fn secure(&self) {
        let version = self.patched.as_ref().map_or(self, |patched| &patched.base);
        if !version.is_held() {
            let _ = self.content.link.retrying(Patience::Brief, || version.pin()).await;
        }
    }

    /// `range` lies within the file.
    pub(crate) async fn read(&self, range: Range<u64>) -> Result<Bytes> {
        if let Some(patched) = &self.patched {
            return Box::pin(patched.read(range)).await;
        }
        let chunks = self.chunks_in(range.clone()).await?;
        let contents =
            try_join_all(chunks.iter().map(|&chunk| self.chunk(chunk, Need::Now))).await?;
        if let (0, Some(last), Some(content)) =
            (self.content.chunks.memory.capacity(), chunks.last(), contents.last())
        {
            let permit =
                self.content.chunks.in_hand_budget.clone().try_acquire_many_owned(last.length).ok();
            let permit = permit.filter(|_| last.end() > range.end);
            *self.in_hand.lock() = permit.map(|permit| (last.id, content.clone(), permit));
        }
        Ok(concat(
            chunks
                .iter()
                .zip(contents)
                .map(|(chunk, content)| part_of(chunk, &content, &range))
                .collect(),
        ))
    }

    /// As [`Self::read`], but only if that needs no server.
    pub(crate) async fn read_local(&self, range: Range<u64>) -> Option<Bytes> {
        if let Some(patched) = &self.patched {
            return Box::pin(patched.read_local(range)).await;
        }
        let mut parts = Vec::new();
        let mut at = range.start;
        while at < range.end {
            let chunk = self.known_chunk_at(at)?;
            parts.push(part_of(&chunk, &self.content.chunks.local(chunk).await?, &range));
            at = chunk.end();
        }
        Some(concat(parts))
    }

    /// What lies at `offset`, which is within the file. Where nobody can tell, that is data.
    pub(crate) async fn extent_at(&self, offset: u64) -> Extent {
        let size = self.record.size;
        if let Some(patched) = &self.patched {
            return Box::pin(patched.extent_at(offset..size)).await;
        }
        if !self.attributes.is_sparse() {
            return Extent::data(size);
        }
        let told = if self.is_known_to_server() { self.ask_for_extent(offset).await } else { None };
        match told {
            Some(extent) => extent,
            // Of a sparse file that a proxy has written, the server makes each block of zeros a hole.
            None => {
                let end = size.min(offset + SCAN_BYTES);
                self.read_local(offset..end)
                    .await
                    .map_or(Extent::data(size), |it| first_run(offset, &it))
            }
        }
    }

    async fn ask_for_extent(&self, offset: u64) -> Option<Extent> {
        if let Some(known) = self.extents.lock().as_ref().and_then(|known| known.at(offset)) {
            return Some(known);
        }
        let ask = || async { self.pin().await?.extents(offset..self.record.size).await };
        let extents = self.content.link.retrying(Patience::Brief, ask).await.ok()?;
        self.extents.lock().insert(extents).at(offset)
    }

    pub(crate) fn known_chunk_at(&self, offset: u64) -> Option<Chunk> {
        self.record.segment(segment_index(offset))?.chunks_from(offset).first().copied()
    }

    pub(crate) async fn chunks_in(&self, range: Range<u64>) -> Result<Vec<Chunk>> {
        let mut chunks: Vec<Chunk> = Vec::new();
        let mut at = range.start;
        while at < range.end {
            let segment = self.segment(segment_index(at)).await?;
            chunks.extend(
                segment.chunks_from(at).iter().take_while(|chunk| chunk.offset < range.end),
            );
            at = chunks.last().map(Chunk::end).filter(|&end| end > at).ok_or(Errno::EINVAL)?;
        }
        Ok(chunks)
    }

    pub(crate) async fn chunk(&self, chunk: Chunk, need: Need) -> Result<Bytes> {
        let is_it = |(id, content, _): &&(ChunkId, Bytes, _)| {
            (*id, content.len()) == (chunk.id, chunk.length as usize)
        };
        if let Some((_, content, _)) = self.in_hand.lock().as_ref().filter(is_it) {
            return Ok(content.clone());
        }
        let ask = |how: Option<wire::Cooperation>| {
            self.content.link.retrying(Patience::Full, move || {
                let how = how.clone();
                async move {
                    if segment_index(chunk.offset) > 0 {
                        self.prefer_a_standby().await;
                    }
                    self.pin().await?.read(chunk, how).await
                }
            })
        };
        // Boxed, or every hit would pay for the size of a fetch.
        let fetch = async { Box::pin(self.content.fetch(chunk, None, ask)).await };
        self.content.chunks.get((self.content.link.salt, chunk), need, fetch).await
    }

    pub(crate) async fn segment(&self, index: u32) -> Result<Arc<Segment>> {
        if let Some(segment) = self.record.segment(index) {
            return Ok(segment);
        }
        let _turn = self.loading.write(&index).await;
        if let Some(segment) = self.record.segment(index) {
            return Ok(segment);
        }
        let fetch = || async { self.pin().await?.segment(index, self.record.size).await };
        let segment = Arc::new(self.content.link.retrying(Patience::Full, fetch).await?);
        // Fetching the new chunks must not evict the old ones that are about to be needed.
        for chunk in segment.chunks() {
            self.content.cache.touch(&Key::Chunk(chunk.id));
        }
        self.record.learn(index, segment.clone());
        let is_complete = self.record.is_complete();
        self.has_unsaved_segments.store(!is_complete, Ordering::Relaxed);
        if is_complete && !self.is_presumed {
            self.content.records.update(&self.path(), &self.record);
            self.retire_previous();
        }
        Ok(segment)
    }

    fn retire_previous(&self) {
        if let Some(previous) = self.previous.lock().take_if(|_| self.record.is_complete()) {
            self.content.records.supersede(&previous, Some(&self.record));
        }
    }

    /// The pin, made anew if there is none or its connection broke.
    async fn pin(&self) -> Result<Arc<Download>, Failure> {
        let mut pin = self.pin.lock().await;
        if let Some(pin) = pin.as_ref().filter(|pin| !pin.is_broken()) {
            return Ok(pin.clone());
        }
        Ok(pin.insert(self.resume().await?).clone())
    }

    /// Spares the active server a long read. Read-ahead hides the round trip.
    async fn prefer_a_standby(&self) {
        if self.content.link.has_standby() {
            let mut pin = self.pin.lock().await;
            if pin.as_ref().is_some_and(|pin| !pin.is_at_a_standby())
                && let Ok(moved) = self.resume().await
            {
                *pin = Some(moved);
            }
        }
    }

    async fn resume(&self) -> Result<Arc<Download>, Failure> {
        let path = self.path();
        match self.resume_at(&path).await {
            Err(failure) if failure.error.is(Errno::ESTALE) && path != self.first_path => {
                Box::pin(self.resume_at(&self.first_path)).await
            }
            resumed => resumed,
        }
    }

    async fn resume_at(&self, path: &RemotePath) -> Result<Arc<Download>, Failure> {
        let is_bulk = self.record.size > larder_proto::limits::SMALL_FILE_BYTES;
        let start = |prefix| {
            let (path, version) = (path.to_bytes(), self.record.version.to_bytes());
            let request = Request::Resume(Resume { path, version, prefix });
            Opening::start(&self.content.link, is_bulk, request, None)
        };
        let (opened, _) = match start(None).await {
            // It may have grown. What shows that is long, so it is not sent at first.
            Err(failure) if failure.error.is(Errno::ESTALE) && !self.is_unsent => {
                start(Some(prefix_of(self))).await?
            }
            started => started?,
        };
        match opened {
            Some((stream, _)) => Ok(Arc::new(stream.into_pin())),
            None => Err(Error::from(Errno::ESTALE).into()),
        }
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        // Released first, so that the record ends up younger than its chunks.
        self.holds = None;
        if self.is_unsent || self.is_presumed || tokio::runtime::Handle::try_current().is_err() {
            return;
        }
        if *self.has_unsaved_segments.get_mut() {
            self.content.records.update(&self.path(), &self.record);
        } else {
            self.content.records.touch(&self.path(), &self.record);
        }
    }
}

/// Holds all chunks of a version, or none. The segments that it shares with `earlier` cost nothing.
fn hold(content: &Content, record: &Record, earlier: Option<&Snapshot>) -> Option<Vec<Arc<Hold>>> {
    if !record.is_complete() {
        return None;
    }
    let shared = |index: u32, segment: &Arc<Segment>| {
        let earlier = earlier.filter(|earlier| earlier.patched.is_none())?;
        let hold = earlier.holds.as_ref()?.get(index as usize)?;
        Arc::ptr_eq(&earlier.record.segment(index)?, segment).then(|| hold.clone())
    };
    let hold = |(index, segment): (u32, Arc<Segment>)| {
        let keys = segment.chunks().iter().map(|chunk| Key::Chunk(chunk.id));
        shared(index, &segment).or_else(|| content.cache.hold(keys).map(Arc::new))
    };
    record.segments().into_iter().map(hold).collect()
}

/// The extent with which `content` begins, if its blocks of zeros are holes. It lies at `offset`.
pub(crate) fn first_run(offset: u64, content: &[u8]) -> Extent {
    let end = offset + content.len() as u64;
    let first = larder_chunking::runs(offset, content).into_iter().next();
    first.map_or(Extent::data(end), |(run, is_data)| Extent { is_data, end: run.end })
}

/// The part of a chunk's content that lies in `range` of the file.
pub(crate) fn part_of(chunk: &Chunk, content: &Bytes, range: &Range<u64>) -> Bytes {
    let (start, end) = (range.start.max(chunk.offset), range.end.min(chunk.end()));
    content.slice((start - chunk.offset) as usize..(end - chunk.offset) as usize)
}

pub(crate) fn concat(mut parts: Vec<Bytes>) -> Bytes {
    if parts.len() <= 1 {
        return parts.pop().unwrap_or_default();
    }
    let mut whole = BytesMut::with_capacity(parts.iter().map(Bytes::len).sum());
    parts.iter().for_each(|part| whole.extend_from_slice(part));
    whole.freeze()
}
