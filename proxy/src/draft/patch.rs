//! A draft of a large file as a journal entry: its changes alone, over a version of the server's.

use std::ops::Range;
use std::sync::Arc;

use larder_chunking::{BATCH_BYTES, MIN_BYTES};
use larder_coherence::{Base, Manifest};
use larder_proto::limits::SMALL_FILE_BYTES;
use larder_proto::{Attributes, Chunk, RemotePath, wire};
use rangemap::RangeSet;

use super::Draft;
use crate::snapshot::Snapshot;

/// Each close writes the whole list to the log. One that has more goes to the server.
const CHUNKS_MAX: usize = 4096;

impl Draft {
    /// A draft that publishes `patch` over `base`, or has the server keep that as a conflict.
    pub(crate) fn of_patch(
        path: &RemotePath,
        base: Arc<Snapshot>,
        patch: &Manifest,
        file: &Attributes,
    ) -> Self {
        let mut draft = Self::of_unsent(path, base, true);
        (draft.size, draft.base_length) =
            (file.size, patch.base.as_ref().map_or(0, |base| base.kept));
        draft.began_sparse = file.is_sparse();
        for chunk in patch.chunks.iter() {
            draft.written.insert(chunk.range());
            draft.unsent.insert(chunk.range());
            draft.sealed.insert(chunk.range(), *chunk);
        }
        draft
    }

    /// The version that a patch would rest on, if the draft can be one.
    pub(crate) fn patch_base(&self) -> Option<Arc<Snapshot>> {
        let base = self.base.as_ref()?.fetchable();
        let is_worth_it =
            base.record.size > SMALL_FILE_BYTES && self.base_length > SMALL_FILE_BYTES;
        (is_worth_it
            && base.is_known_to_server()
            && self.content.link.supports(wire::Capability::LiveFiles))
        .then(|| base.clone())
    }

    /// Puts the changes since `base` into the cache, those of earlier unsent closes included.
    /// `None` if they are too many, or some are only on the server.
    pub(crate) async fn seal_patch(&mut self, base: &Snapshot) -> Option<Manifest> {
        self.cached.clear();
        let earlier = self.base.as_ref().and_then(|base| base.patched.as_ref());
        let kept = earlier.map_or(self.base_length, |it| it.kept.min(self.base_length));
        let (mut chunks, mut runs) = (Vec::new(), self.written.clone());
        for chunk in earlier.iter().flat_map(|earlier| earlier.chunks.iter()) {
            // A short chunk joins what is written next to it, or each appended line would be one.
            let is_short = (chunk.length as usize) < MIN_BYTES;
            let reach = chunk.offset..chunk.end() + u64::from(is_short);
            if chunk.end() <= self.base_length && !self.written.overlaps(&reach) {
                chunks.push(*chunk);
            } else if chunk.offset < self.base_length {
                runs.insert(chunk.offset..chunk.end().min(self.base_length));
            }
        }
        if !fits(&runs, self.content.cache.capacity()) {
            return None;
        }
        for run in runs {
            self.seal_run(run, &mut chunks).await?;
        }
        chunks.sort_by_key(|chunk| chunk.offset);
        let base = Base { version: base.record.version.clone(), size: base.record.size, kept };
        (chunks.len() <= CHUNKS_MAX).then(|| Manifest { chunks: chunks.into(), base: Some(base) })
    }

    async fn seal_run(&mut self, run: Range<u64>, chunks: &mut Vec<Chunk>) -> Option<()> {
        let mut at = run.start;
        while at < run.end {
            let end = run.end.min(at + BATCH_BYTES);
            let data = self.read_local(at..end).await?;
            let (cut, hold) = self.seal(at, data, end == run.end).await.ok()?;
            self.holds.push(hold?);
            self.cached.extend(cut.iter().map(|chunk| chunk.id));
            at = cut.last()?.end();
            chunks.extend(cut);
        }
        Some(())
    }
}

fn fits(runs: &RangeSet<u64>, cache_bytes: u64) -> bool {
    let bytes: u64 = runs.iter().map(|run| run.end - run.start).sum();
    runs.len() <= CHUNKS_MAX && bytes <= cache_bytes / 2
}
