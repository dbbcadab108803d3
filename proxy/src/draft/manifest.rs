//! Works out the manifest of what was just published, so that reading it back is a hit.
//!
//! Best effort, from local bytes only. A segment left unknown is fetched when somebody needs it.

use std::ops::Range;
use std::sync::Arc;

use larder_chunking::BATCH_BYTES;
use larder_coherence::Manifest;
use larder_proto::limits::CHUNK_BYTES_MAX;
use larder_proto::{Chunk, Segment, Version, segment_count, segment_range};

use super::Draft;
use crate::records::Record;
use crate::snapshot::Snapshot;

/// Bounds what a file with scattered edits or vast holes adds to its close: about a second.
const CUTS_MAX: u32 = 1024;

impl Draft {
    pub(crate) async fn fill_manifest(&mut self, record: &Record) {
        self.describe(record, CUTS_MAX).await;
    }

    /// Puts the whole content into the cache, if that needs no server. The chunks that only the base
    /// has then go first, once nothing holds them.
    pub(crate) async fn seal_all(&mut self) -> Option<Manifest> {
        self.cached.clear();
        let record = Record::new(Version::default(), false, self.size);
        if self.fits_in_cache() {
            self.describe(&record, u32::MAX).await;
        }
        if !record.is_complete() {
            return None;
        }
        if let Some(base) = &self.base {
            self.content.records.supersede(&base.record, Some(&record));
        }
        Some(record.chunks().collect())
    }

    pub(crate) fn can_be_sealed_whole(&self) -> bool {
        let is_cached = |base: &Arc<Snapshot>| base.is_held() && base.patched.is_none();
        self.fits_in_cache() && self.base.as_ref().is_none_or(is_cached)
    }

    fn fits_in_cache(&self) -> bool {
        self.size <= self.content.cache.capacity() / 2
    }

    async fn describe(&mut self, record: &Record, mut cuts_left: u32) {
        if let Some(base) = &self.base {
            record.inherit(&base.record, |range| self.is_base(range));
        }
        let base_size = self.base.as_ref().map_or(0, |base| base.record.size);
        for index in 0..segment_count(self.size) {
            let range = segment_range(index, self.size);
            let is_untouched = self.is_base(&range) && range == segment_range(index, base_size);
            if !is_untouched && let Some(segment) = self.walk(range, &mut cuts_left).await {
                record.learn(index, Arc::new(segment));
            }
        }
    }

    /// Follows the chunks that are known, and cuts anew only until it is back in step with them.
    async fn walk(&mut self, range: Range<u64>, cuts_left: &mut u32) -> Option<Segment> {
        let mut chunks: Vec<Chunk> = Vec::new();
        let mut at = range.start;
        let mut fresh = Vec::new().into_iter().peekable();
        while at < range.end {
            let cut = fresh.next_if(|chunk: &Chunk| chunk.offset == at);
            let Some(chunk) = self.intact_chunk_at(at).or(cut) else {
                *cuts_left = cuts_left.checked_sub(1)?;
                // Beyond the written bytes, no more is read than one cut needs.
                let written_end = self.written.get(&at).map_or(at, |written| written.end);
                let end =
                    range.end.min(written_end.clamp(at + CHUNK_BYTES_MAX + 1, at + BATCH_BYTES));
                let (data, is_last) = match self.read_local(at..end).await {
                    Some(data) => (data, end == range.end),
                    // The next chunk is not cached, so this one keeps its end.
                    None => {
                        let old = self.base.as_ref()?.known_chunk_at(at)?;
                        (self.read_local(at..old.end().min(range.end)).await?, true)
                    }
                };
                let (cut, hold) = self.seal(at, data, is_last).await.ok()?;
                self.cached.extend(cut.iter().map(|chunk| chunk.id).filter(|_| hold.is_some()));
                self.holds.extend(hold);
                fresh = cut.into_iter().peekable();
                continue;
            };
            at = chunk.end();
            chunks.push(chunk);
        }

        Segment::new(range, chunks).ok()
    }

    fn intact_chunk_at(&self, offset: u64) -> Option<Chunk> {
        if let Some((valid, chunk)) = self.sealed.get_key_value(&offset) {
            return (chunk.offset == offset && *valid == chunk.range()).then_some(*chunk);
        }
        if let Some(chunk) = self.fills.chunk_at(offset) {
            return Some(chunk);
        }
        let base = self.base.as_ref()?;
        let chunk = base.known_chunk_at(offset)?;
        // The base's last chunk was cut by its end, not by its content.
        let is_cut_alike = chunk.end() < base.record.size || self.size == base.record.size;
        (chunk.offset == offset && is_cut_alike && self.is_base(&chunk.range())).then_some(chunk)
    }

    fn is_base(&self, range: &Range<u64>) -> bool {
        range.end <= self.base_length && !self.written.overlaps(range)
    }
}
