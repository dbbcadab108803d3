//! A writer's private copy: written ranges laid over a base version.
//!
//! A written byte is in at least one of four places, tried in this order: the local overlay, a
//! [fill](fills), a chunk in the cache, the server's staging. It leaves the overlay only for a chunk that is held,
//! or for the upload. Any other byte is the base's below `base_length`, and zero above.

mod blocks;
mod fills;
mod manifest;
mod overlay;
mod patch;
mod publish;
mod salvage;
mod send;

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use larder_proto::limits::{BLOCK_BYTES, CHUNK_BYTES_MAX, FILE_BYTES_MAX, SMALL_FILE_BYTES};
use larder_proto::{Chunk, ChunkId, Errno, Error, Extent, RemotePath, Result, Timestamp, Version};
use rangemap::{RangeMap, RangeSet};

use self::blocks::Blocks;
use self::fills::Fills;
pub(crate) use self::fills::{Fill, Shifted};
use self::overlay::Overlay;
pub(crate) use self::publish::{Announced, Published, Terms};
use crate::cache::Hold;
use crate::content::Content;
use crate::link::{ChangeId, Upload, UploadError};
use crate::snapshot::{Snapshot, concat, part_of};

/// How often an upload starts over before the caller hears of it.
const SETBACKS_MAX: u32 = 8;

pub(crate) struct Draft {
    content: Arc<Content>,
    base: Option<Arc<Snapshot>>,
    /// Whether a file was at the path when the session began.
    replaces: bool,
    size: u64,
    modified: Timestamp,
    /// How much of the base has survived truncation.
    base_length: u64,
    /// The base's size, for as long as nothing but appends has changed the file.
    appended_from: Option<u64>,
    /// The change that may have appended those bytes already. Under another id they could arrive twice.
    append_in_doubt: Option<uuid::Uuid>,
    written: RangeSet<u64>,
    overlay: Overlay,
    fills: Fills,
    /// False once the server has lacked a version to copy from.
    copies_on_server: bool,
    blocks: Blocks,
    began_sparse: bool,
    /// Written ranges that were cut into chunks. A later write may leave only part of one valid.
    sealed: RangeMap<u64, Chunk>,
    /// Keep sealed chunks in the cache, so that the upload can start over if the server restarts.
    holds: Vec<Hold>,
    /// The chunks that the latest close has written to the cache, or found intact there.
    cached: HashSet<ChunkId>,

    upload: Upload,
    /// Where the staging is out of date.
    unsent: RangeSet<u64>,
    /// Where pieces with content have gone to the upload.
    sent: RangeSet<u64>,
    /// Where the upload was told to keep the base.
    kept: RangeSet<u64>,
    /// Versions on the server that may still have the base's bytes. The last is tried first.
    keepable: Vec<Version>,
    sends_ahead: bool,
    setbacks: u32,
    /// The last attempt to send it met bytes that are to be had nowhere.
    lacks_data: bool,
    /// Of the last attempt to publish, if nothing has changed since.
    attempt: Option<(Terms, ChangeId)>,
}

/// Where the bytes from some offset on are.
enum Source {
    Overlay,
    Sealed(Chunk),
    Staging,
    /// The base, or what has been copied from another.
    Version(Shifted),
    Zeros,
}

impl Draft {
    pub(crate) fn new(
        content: &Arc<Content>,
        path: &RemotePath,
        base: Option<Arc<Snapshot>>,
        replaces: bool,
    ) -> Self {
        let size = base.as_ref().map_or(0, |base| base.record.size);
        Self {
            content: content.clone(),
            keepable: base.iter().filter_map(|base| keepable(base)).collect(),
            appended_from: (base.is_some() || !replaces).then_some(size),
            append_in_doubt: None,
            fills: Fills::default(),
            copies_on_server: true,
            blocks: Blocks::new(
                size,
                base.as_ref().map_or(0, |it| it.attributes.allocated_bytes()),
            ),
            began_sparse: base.as_ref().is_some_and(|base| base.attributes.is_sparse()),
            base,
            replaces,
            size,
            modified: Timestamp::now(),
            base_length: size,
            written: RangeSet::new(),
            overlay: Overlay::new(content.cache.clone()),
            sealed: RangeMap::new(),
            holds: Vec::new(),
            cached: HashSet::new(),
            upload: Upload::new(content.link.clone(), path.clone()),
            unsent: RangeSet::new(),
            sent: RangeSet::new(),
            kept: RangeSet::new(),
            sends_ahead: content.sends_ahead,
            setbacks: 0,
            lacks_data: false,
            attempt: None,
        }
    }

    /// A draft that publishes `unsent` as it is, or has the server keep it as a conflict.
    pub(crate) fn of_unsent(path: &RemotePath, unsent: Arc<Snapshot>, replaces: bool) -> Self {
        let mut draft = Self::new(&unsent.content.clone(), path, Some(unsent), replaces);
        draft.stage_anywhere();
        draft
    }

    /// Lets the upload begin even if the file's directory is gone.
    pub(crate) fn stage_anywhere(&mut self) {
        self.upload.may_divert = true;
    }

    /// The file has no name, so nothing goes to the server unless the cache is full.
    pub(crate) fn orphan(&mut self) {
        self.stage_anywhere();
        self.sends_ahead = false;
    }

    /// `base` has the same bytes as the one that the draft began from.
    pub(crate) fn rebase(&mut self, base: Arc<Snapshot>) {
        self.keepable.extend(keepable(&base));
        self.base = Some(base);
    }

    /// The server's `version` has the bytes that the draft has not written.
    pub(crate) fn keep_from(&mut self, version: &Version) {
        if self.base_length > SMALL_FILE_BYTES && !self.keepable.contains(version) {
            self.keepable.push(version.clone());
        }
    }

    pub(crate) fn move_to(&mut self, path: &RemotePath) {
        self.upload.path = path.clone();
    }

    pub(crate) fn size(&self) -> u64 {
        self.size
    }

    pub(crate) fn modified(&self) -> Timestamp {
        self.modified
    }

    /// The storage that it will take, or more.
    pub(crate) fn allocated(&self) -> u64 {
        self.blocks.bytes()
    }

    /// Whether its blocks of zeros are to be holes.
    fn is_sparse(&self) -> bool {
        self.began_sparse || self.allocated() < self.size
    }

    /// Whether it has more from other files on the server than is worth sending from the journal.
    pub(crate) fn is_large_copy(&self) -> bool {
        self.fills.copied_bytes() > SMALL_FILE_BYTES
    }

    /// Where the appended bytes start, if there are any and nothing else has changed.
    pub(crate) fn appended_from(&self) -> Option<u64> {
        self.appended_from.filter(|&from| from < self.size)
    }

    /// Whether it has just the bytes of its base.
    pub(crate) fn is_as_it_began(&self) -> bool {
        self.base.is_some() && self.appended_from == Some(self.size)
    }

    pub(crate) fn is_based_on_unsent(&self) -> bool {
        self.base.as_ref().is_some_and(|base| base.is_unsent)
    }

    pub(crate) fn has_cached(&self, chunk: &Chunk) -> bool {
        self.cached.contains(&chunk.id)
    }

    /// The id that the draft's content must be published under, if it matters.
    pub(crate) fn append_in_doubt(&self) -> Option<uuid::Uuid> {
        self.append_in_doubt
    }

    /// `data` is not empty.
    pub(crate) async fn write(&mut self, offset: u64, data: Bytes) -> Result<()> {
        self.put(offset, data).await?;
        self.appended_from = None;
        Ok(())
    }

    /// `data` is not empty.
    pub(crate) async fn append(&mut self, data: Bytes) -> Result<()> {
        self.put(self.size, data).await
    }

    async fn put(&mut self, offset: u64, data: Bytes) -> Result<()> {
        let range = offset..offset + data.len() as u64;
        if !self.overlay.write(offset, &data).await? {
            self.spill(offset).await?;
            self.overlay.write_regardless(offset, &data).await?;
        }
        self.fills.remove(range.clone());
        self.blocks.fill(&range);
        self.note_written(range);
        self.send_ahead(offset).await;
        Ok(())
    }

    /// `range` is not empty. False if the caller has to write its bytes instead.
    pub(crate) async fn fill(&mut self, range: Range<u64>, fill: Fill) -> Result<bool> {
        if !self.fills.has_room_for(&fill) {
            return Ok(false);
        }
        self.overlay.remove(range.clone()).await?;
        match fill {
            Fill::Zeros if range.end >= self.size => {
                self.blocks.free(&(range.start..range.end.next_multiple_of(BLOCK_BYTES)));
            }
            Fill::Zeros => self.blocks.free(&range),
            Fill::Copy(_) => self.blocks.fill(&range),
        }
        self.fills.insert(range.clone(), fill);
        self.appended_from = None;
        self.note_written(range);
        Ok(true)
    }

    /// Counts `range` as having storage.
    pub(crate) fn preallocate(&mut self, range: &Range<u64>) {
        self.blocks.fill(range);
    }

    fn note_written(&mut self, range: Range<u64>) {
        self.sealed.remove(range.clone());
        self.written.insert(range.clone());
        self.unsent.insert(range.clone());
        self.changed(self.size.max(range.end));
    }

    pub(crate) async fn truncate(&mut self, size: u64) -> Result<()> {
        if size < self.size {
            let cut = size..FILE_BYTES_MAX;
            self.overlay.remove(cut.clone()).await?;
            self.fills.remove(cut.clone());
            self.blocks.free(&cut);
            self.sealed.remove(cut.clone());
            self.written.remove(cut.clone());
            self.unsent.remove(cut.clone());
            // If the file grows again, what the staging has there must turn into zeros.
            let stale: Vec<_> = within(&self.sent, &cut).chain(within(&self.kept, &cut)).collect();
            self.unsent.extend(stale);
            self.base_length = self.base_length.min(size);
        }
        self.appended_from = None;
        self.changed(size);
        Ok(())
    }

    fn changed(&mut self, size: u64) {
        if self.append_in_doubt.take().is_some() {
            self.appended_from = None;
        }
        (self.size, self.modified, self.attempt) = (size, Timestamp::now(), None);
    }

    /// `range` lies within the file.
    pub(crate) async fn read(&mut self, range: Range<u64>) -> Result<Bytes> {
        let mut parts = Vec::new();
        let mut at = range.start;
        while at < range.end {
            let (source, end) = self.locate(at..range.end);
            let part = match (self.read_from(&source, at..end).await?, source) {
                (Some(part), _) => part,
                (None, Source::Version(it)) => it.source.read(it.origin(at..end)).await?,
                (None, _) => self.read_staged(at..end.min(at + CHUNK_BYTES_MAX)).await?,
            };
            at += part.len() as u64;
            parts.push(part);
        }
        Ok(concat(parts))
    }

    /// As [`Self::read`], but only if that needs no server.
    async fn read_local(&self, range: Range<u64>) -> Option<Bytes> {
        let mut parts = Vec::new();
        let mut at = range.start;
        while at < range.end {
            let (source, end) = self.locate(at..range.end);
            parts.push(match &source {
                Source::Version(it) => it.source.read_local(it.origin(at..end)).await?,
                source => self.read_from(source, at..end).await.ok()??,
            });
            at = end;
        }
        Some(concat(parts))
    }

    /// What lies at `offset`, which is within the file.
    pub(crate) async fn extent_at(&self, offset: u64) -> Extent {
        match self.locate(offset..self.size) {
            (Source::Zeros, end) => Extent::hole(end),
            (Source::Version(it), end) => {
                let there = it.source.extent_at(it.origin(offset..end).start).await;
                Extent { end: there.end.wrapping_add_signed(it.shift), ..there }.up_to(end)
            }
            (_, end) => Extent::data(end),
        }
    }

    /// What the start of `range` is filled with, unless it has bytes of its own, and how far that goes.
    pub(crate) fn fill_at(&self, range: Range<u64>) -> (Option<Fill>, u64) {
        match self.locate(range) {
            (Source::Zeros, end) => (Some(Fill::Zeros), end),
            (Source::Version(it), end) => (Some(Fill::Copy(it)), end),
            (_, end) => (None, end),
        }
    }

    /// `None` for a version, and for what is not on this machine.
    async fn read_from(&self, source: &Source, range: Range<u64>) -> Result<Option<Bytes>> {
        Ok(match source {
            Source::Overlay => Some(self.overlay.read(range).await?),
            Source::Sealed(chunk) => {
                self.content.chunks.local(*chunk).await.map(|whole| part_of(chunk, &whole, &range))
            }
            Source::Zeros => Some(vec![0; (range.end - range.start) as usize].into()),
            Source::Version(_) | Source::Staging => None,
        })
    }

    async fn read_staged(&mut self, range: Range<u64>) -> Result<Bytes> {
        while self.sent.gaps(&range).next().is_none() {
            match self.upload.read(range.clone()).await {
                Ok(data) => return Ok(data),
                Err(error) => self.recover(error)?,
            }
        }
        let message =
            "the server has lost part of this session's data, which did not fit in the cache";
        Err(Error::new(Errno::ESTALE, message))
    }

    /// The source of the first byte of `range`, and how far into `range` it reaches.
    fn locate(&self, range: Range<u64>) -> (Source, u64) {
        let (at, mut end) = (range.start, range.end);
        match self.written.overlapping(&range).next() {
            Some(written) if written.start <= at => end = end.min(written.end),
            next => {
                let end = next.map_or(end, |written| written.start);
                return match &self.base {
                    Some(base) if at < self.base_length => {
                        (Source::Version(Shifted::in_place(base)), end.min(self.base_length))
                    }
                    _ => (Source::Zeros, end),
                };
            }
        }
        match self.overlay.first_in(&(at..end)) {
            Some(local) if local.start <= at => return (Source::Overlay, local.end.min(end)),
            Some(local) => end = local.start,
            None => {}
        }
        match self.fills.within(at..end).next() {
            Some((filled, _)) if filled.start > at => end = filled.start,
            Some((filled, Fill::Zeros)) => return (Source::Zeros, filled.end),
            Some((filled, Fill::Copy(it))) => return (Source::Version(it.clone()), filled.end),
            None => {}
        }
        match self.sealed.overlapping(at..end).next() {
            Some((valid, chunk)) if valid.start <= at => {
                (Source::Sealed(*chunk), valid.end.min(end))
            }
            next => (Source::Staging, next.map_or(end, |(valid, _)| valid.start)),
        }
    }

    /// Takes note of what the server no longer has. Returns the error if sending again cannot help.
    fn recover(&mut self, error: UploadError) -> Result<()> {
        match error {
            UploadError::Failed(error) => return Err(error),
            UploadError::BaseGone => {
                self.keepable.pop();
                let kept = std::mem::take(&mut self.kept);
                // Otherwise the next attempt finds them missing, and has them kept from that one.
                if self.keepable.is_empty() {
                    self.unsent.extend(kept);
                }
            }
            UploadError::SourceGone(ranges) => {
                self.copies_on_server = false;
                self.unsent.extend(ranges);
            }
            UploadError::StagingLost(ref in_flight) => {
                let lost =
                    self.sent.iter().flat_map(|sent| in_flight.gaps(sent).collect::<Vec<_>>());
                self.unsent.extend(lost);
                self.sent = self.sent.intersection(in_flight).collect();
                self.kept = self.kept.intersection(in_flight).collect();
            }
        }
        self.setbacks += 1;
        if self.setbacks > SETBACKS_MAX {
            self.setbacks = 0;
            return Err(Error::new(Errno::EIO, "the server keeps losing this upload"));
        }
        Ok(())
    }
}

/// The server can vouch for an old version by its token only if that is settled.
fn keepable(base: &Snapshot) -> Option<Version> {
    base.record.is_settled.then(|| base.record.version.clone())
}

/// The parts of `set` that lie in `range`.
fn within<'a>(
    set: &'a RangeSet<u64>,
    range: &'a Range<u64>,
) -> impl Iterator<Item = Range<u64>> + 'a {
    set.overlapping(range).map(|part| part.start.max(range.start)..part.end.min(range.end))
}
