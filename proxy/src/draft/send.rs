//! Moves a draft's unsent ranges into the upload, as chunks where they are long enough.

use std::collections::HashSet;
use std::ops::Range;

use bytes::Bytes;
use larder_chunking::{BATCH_BYTES, MIN_BYTES, is_zero, runs};
use larder_proto::limits::{
    BLOCK_BYTES, CHUNK_BYTES_MAX, SEGMENT_BYTES, SMALL_FILE_BYTES, UPLOAD_RANGES_MAX,
};
use larder_proto::{Chunk, ChunkId, Errno, Result, wire};

use super::{Draft, Fill, within};
use crate::blocking;
use crate::cache::{Hold, Key};
use crate::link::{Piece, UploadError};

/// What to do with the end of a run, where the content has not yet decided on a cut.
#[derive(Clone, Copy, PartialEq)]
enum Tail {
    Send,
    /// The writer is likely to continue there.
    Wait,
}

impl Draft {
    /// Uploads behind a writer of a large file, so that its close has little left to do.
    pub(super) async fn send_ahead(&mut self, written_at: u64) {
        if self.sends_ahead && self.long_run_at(written_at).is_some() {
            // The write itself has succeeded. The close will meet any lasting error again.
            let sent = self.send_long_run(written_at).await;
            self.sends_ahead = sent.or_else(|error| self.recover(error)).is_ok();
        }
    }

    /// The unsent run around `offset`, if that is worth sending.
    fn long_run_at(&self, offset: u64) -> Option<Range<u64>> {
        let run = self.unsent.get(&offset).map(|run| run.start..run.end.min(self.size))?;
        let enough = if self.sent.is_empty() { SMALL_FILE_BYTES } else { BATCH_BYTES };
        (run.end - run.start > enough).then_some(run)
    }

    async fn send_long_run(&mut self, offset: u64) -> Result<(), UploadError> {
        self.send_fills().await?;
        if let Some(run) = self.long_run_at(offset) {
            self.send_run(run, Tail::Wait, &HashSet::new()).await?;
        }
        Ok(())
    }

    /// What the server cannot fill in stays unsent, and goes as any other bytes.
    async fn send_fills(&mut self) -> Result<(), UploadError> {
        if !self.content.link.supports(wire::Capability::Posix) {
            return Ok(());
        }
        let mut pieces = Vec::new();
        for (filled, fill) in self.fills.within(0..self.size) {
            for to in within(&self.unsent, &filled) {
                let piece = match fill {
                    Fill::Zeros => Piece::Zero(to.clone()),
                    Fill::Copy(_) if !self.copies_on_server => continue,
                    Fill::Copy(copy) => Piece::Copy {
                        path: copy.source.path(),
                        version: copy.source.record.version.clone(),
                        from: copy.origin(to.clone()).start,
                        to: to.clone(),
                    },
                };
                pieces.push((to, piece));
            }
        }
        for (range, piece) in pieces {
            self.push_piece(range, piece).await?;
        }
        Ok(())
    }

    /// Empties the overlay into the upload, because the cache has no more room for it.
    pub(super) async fn spill(&mut self, writing_at: u64) -> Result<()> {
        while let Err(error) = self.send_unsent(Some(writing_at), &HashSet::new()).await {
            self.recover(error)?;
        }
        let tail = self
            .unsent
            .overlapping(0..self.size)
            .next()
            .map(|tail| tail.start..tail.end.min(self.size));
        let tail = match tail {
            Some(tail) => Some((tail.start, self.read(tail).await?)),
            None => None,
        };
        self.overlay.clear().await?;
        if let Some((offset, data)) = tail {
            self.overlay.keep_in_memory(offset, &data);
            self.written.insert(offset..offset + data.len() as u64);
        }
        // From here on the draft depends on the staging anyway.
        self.holds.clear();
        Ok(())
    }

    /// Sends everything, except the tail of a run that ends at `continues_at`. The server is
    /// likely to have the `familiar` chunks.
    pub(super) async fn send_unsent(
        &mut self,
        continues_at: Option<u64>,
        familiar: &HashSet<ChunkId>,
    ) -> Result<(), UploadError> {
        self.send_fills().await?;
        if self.content.link.supports(wire::Capability::LiveFiles) {
            self.send_short_runs(continues_at).await?;
        }
        let mut waiting = 0..0;
        loop {
            // Sought afresh each time, because a setback adds runs.
            let mut runs = self.unsent.iter().map(|run| run.start..run.end.min(self.size));
            let Some(run) = runs.find(|run| *run != waiting).filter(|run| !run.is_empty()) else {
                return Ok(());
            };
            if continues_at == Some(run.end) {
                waiting = self.send_run(run.clone(), Tail::Wait, familiar).await?..run.end;
            } else {
                self.send_run(run, Tail::Send, familiar).await?;
            }
        }
    }

    /// Sends the runs that are too short for a chunk, many in a request.
    async fn send_short_runs(&mut self, continues_at: Option<u64>) -> Result<(), UploadError> {
        let is_short = |run: &Range<u64>| {
            let is_whole_file = *run == (0..self.size);
            run.end - run.start < MIN_BYTES as u64
                && Some(run.end) != continues_at
                && !is_whole_file
                // It may have a hole, which scattered zeros would fill.
                && !(self.is_sparse() && run.end - run.start >= BLOCK_BYTES && !self.overlay.has(run))
        };
        let runs: Vec<_> = within(&self.unsent, &(0..self.size)).filter(is_short).collect();
        let mut runs = runs.into_iter().peekable();
        while runs.peek().is_some() {
            let (mut ranges, mut data) = (Vec::new(), Vec::new());
            while ranges.len() < UPLOAD_RANGES_MAX
                && let Some(run) =
                    runs.next_if(|run| data.len() as u64 + run.end - run.start <= CHUNK_BYTES_MAX)
            {
                data.extend_from_slice(&self.read_unsent(run.clone()).await?);
                ranges.push(run);
            }
            self.upload.push(Piece::Scatter { ranges: ranges.clone(), data: data.into() }).await?;
            for range in ranges {
                self.unsent.remove(range.clone());
                self.sent.insert(range);
            }
        }
        Ok(())
    }

    async fn read_unsent(&mut self, range: Range<u64>) -> Result<Bytes> {
        let read = self.read(range).await;
        self.lacks_data = read.as_ref().is_err_and(|error| error.is(Errno::ESTALE));
        read
    }

    /// Returns how far it has sent.
    async fn send_run(
        &mut self,
        run: Range<u64>,
        tail: Tail,
        familiar: &HashSet<ChunkId>,
    ) -> Result<u64, UploadError> {
        // Asking first costs a round trip, which only a long upload can hide.
        let is_long = self.size > SMALL_FILE_BYTES
            && (run.end - run.start > CHUNK_BYTES_MAX || self.base_length == 0);
        let mut at = run.start;
        while at < run.end {
            let segment_end = (at + 1).next_multiple_of(SEGMENT_BYTES);
            let batch = at..run.end.min(segment_end).min(at + BATCH_BYTES);
            let data = self.read_unsent(batch.clone()).await?;
            let slice = |part: Range<u64>| {
                data.slice((part.start - batch.start) as usize..(part.end - batch.start) as usize)
            };
            let is_last =
                batch.end == segment_end || (tail == Tail::Send && batch.end == self.size);
            let (chunks, hold) = self.seal(at, data.clone(), is_last).await?;
            for chunk in chunks {
                let content = slice(chunk.range());
                let piece = if is_long || familiar.contains(&chunk.id) {
                    Piece::Offer { chunk, data: content.clone() }
                } else {
                    Piece::Write { offset: chunk.offset, data: content.clone(), id: Some(chunk.id) }
                };
                self.push(chunk.range(), &content, piece).await?;
                self.sealed.insert(chunk.range(), chunk);
                at = chunk.end();
            }
            if let Some(hold) = hold.filter(|_| at > batch.start) {
                self.holds.push(hold);
                self.overlay.remove(batch.start..at).await?;
            }
            if batch.end == run.end && at < run.end {
                if tail == Tail::Wait {
                    break;
                }
                let rest = slice(at..run.end);
                self.push(
                    at..run.end,
                    &rest,
                    Piece::Write { offset: at, data: rest.clone(), id: None },
                )
                .await?;
                at = run.end;
            }
        }
        Ok(at)
    }

    async fn push(
        &mut self,
        range: Range<u64>,
        content: &Bytes,
        piece: Piece,
    ) -> Result<(), UploadError> {
        if is_zero(content) {
            return self.push_piece(range.clone(), Piece::Zero(range)).await;
        }
        let runs = if self.is_sparse() { runs(range.start, content) } else { Vec::new() };
        if !runs.iter().any(|(run, is_data)| !is_data && run.end - run.start >= BLOCK_BYTES) {
            return self.push_piece(range, piece).await;
        }
        for (run, is_data) in runs {
            let data =
                content.slice((run.start - range.start) as usize..(run.end - range.start) as usize);
            let piece = if is_data {
                Piece::Write { offset: run.start, data, id: None }
            } else {
                Piece::Zero(run.clone())
            };
            self.push_piece(run, piece).await?;
        }
        Ok(())
    }

    async fn push_piece(&mut self, range: Range<u64>, piece: Piece) -> Result<(), UploadError> {
        self.upload.push(piece).await?;
        self.unsent.remove(range.clone());
        self.sent.insert(range);
        Ok(())
    }

    /// Cuts `data` into chunks and caches them. The hold covers them all, if there is room.
    pub(super) async fn seal(
        &self,
        offset: u64,
        data: Bytes,
        is_last: bool,
    ) -> Result<(Vec<Chunk>, Option<Hold>)> {
        let (cache, tiers) = (self.content.cache.clone(), self.content.chunks.clone());
        blocking(move || {
            let chunks = tiers.cut_and_keep(offset, &data, is_last);
            let hold = cache.hold(chunks.iter().map(|chunk| Key::Chunk(chunk.id)));
            Ok((chunks, hold))
        })
        .await
    }
}
