//! Turns a staging into a manifest of whole chunks, and writes that to the database under no name.
//! The publish is then a few rows, whatever the size of the file.

use std::collections::BTreeSet;
use std::ops::Range;

use larder_chunking::{BATCH_BYTES, MIN_BYTES};
use larder_proto::limits::SEGMENT_BYTES;
use larder_proto::{
    Chunk, ContentId, Result, blocking, segment_count, segment_index, segment_range,
};
use larder_server::store::gone;
use rangemap::RangeSet;

use super::{Source, State};
use crate::content::{Content, Extent};
use crate::database::Writes;

impl State {
    /// Returns the id of the content.
    pub(super) async fn finish(&mut self, size: u64, proposed: Option<ContentId>) -> Result<i64> {
        if let Some(finished) = self.finished.as_ref().filter(|it| it.size == size) {
            return Ok(finished.hold.id);
        }
        let content = self.new_content(size, proposed).await?;
        let ranges = self.sources.iter().map(|(range, _)| range.start..range.end.min(size));
        let mut indices: BTreeSet<_> = ranges
            .filter(|range| !range.is_empty())
            .flat_map(|range| segment_index(range.start)..=segment_index(range.end - 1))
            .collect();
        // A crash of the database must leave all of the manifest or none.
        let writes = if indices.len() > 1 { Writes::Rows } else { Writes::Scratch };
        if indices.is_empty() {
            self.record(&content, Vec::new(), writes).await?;
        }
        let mut holes = size;
        for (id, base) in &self.bases {
            let untouched = self.untouched_segments(*id, size.min(base.size));
            if !untouched.is_empty() {
                self.cluster.borrow(&content, base, &untouched).await?;
                indices.retain(|index| !untouched.contains(index));
                let segments: u64 =
                    untouched.iter().map(|run| u64::from(run.end - run.start)).sum();
                let borrowed = segments * SEGMENT_BYTES;
                holes -= borrowed.saturating_sub(self.cluster.holes_in(base, &untouched).await?);
            }
        }
        for index in indices {
            let segment = segment_range(index, size);
            for run in ragged_runs(&self.extents(segment.clone()).await?) {
                self.cut_anew(run).await?;
            }
            self.uploads.settle().await?;
            let extents = self.extents(segment).await?;
            holes -= extents.iter().map(|it| it.range.end - it.range.start).sum::<u64>();
            self.record(&content, extents, writes).await?;
        }
        if holes > 0 {
            self.cluster.note_holes(&content, holes).await?;
        }
        Ok(self.finished.insert(content).hold.id)
    }

    /// The full segments below `size` that are wholly those of the base with this id.
    fn untouched_segments(&self, base: i64, size: u64) -> RangeSet<u32> {
        let kept = self.sources.iter().filter(|(_, source)| **source == Source::Base(base));
        let runs =
            kept.map(|(range, _)| segment_count(range.start)..segment_index(range.end.min(size)));
        runs.filter(|run| !run.is_empty()).collect()
    }

    /// With the proposed id, unless an earlier attempt has taken that.
    async fn new_content(&self, size: u64, proposed: Option<ContentId>) -> Result<Content> {
        let cluster = &self.cluster;
        if let Some(id) = proposed.map(|id| id.0.cast_signed()) {
            let sql = "INSERT INTO contents
                VALUES ($1, $2, clock_timestamp() + make_interval(secs => $3))
                ON CONFLICT DO NOTHING RETURNING id";
            let (content, grace) = (Content::new(cluster, id, size), cluster.grace.as_secs_f64());
            let mut write = cluster.database.write(cluster.seat.term()?, Writes::Scratch).await?;
            let made = write.first(sql, &[&id, &(size as i64), &grace]).await?;
            write.commit().await?;
            if made.is_some() {
                return Ok(content);
            }
        }
        Ok(Content::new(cluster, cluster.seat.new_id()?, size))
    }

    async fn cut_anew(&mut self, run: Range<u64>) -> Result<()> {
        let mut at = run.start;
        while at < run.end {
            let end = run.end.min(at + BATCH_BYTES);
            let data = self.read(at..end).await?;
            let (batch, is_last) = (data.clone(), end == run.end);
            let chunks = blocking(move || Ok(larder_chunking::cut(at, &batch, is_last))).await?;
            self.add(at, &data, &chunks).await?;
            at = chunks.last().map_or(run.end, Chunk::end);
        }
        Ok(())
    }

    /// Fails unless every chunk is in the bucket. The foreign key then keeps it there.
    async fn record(&self, content: &Content, extents: Vec<Extent>, writes: Writes) -> Result<()> {
        let sql = "WITH content AS (
                INSERT INTO contents VALUES ($1, $2, clock_timestamp() + make_interval(secs => $3))
                ON CONFLICT (id) DO UPDATE SET held_until = excluded.held_until
            ), piece AS (
                INSERT INTO pieces SELECT $1, start, hash
                FROM unnest($4::bigint[], $5::bytea[]) AS sent (start, hash), LATERAL (
                    SELECT FROM chunks WHERE chunks.hash = sent.hash AND is_stored LIMIT 1
                ) AS stored ORDER BY hash RETURNING start
            )
            SELECT ARRAY(SELECT unnest($4) EXCEPT SELECT start FROM piece)";
        let (starts, hashes): (Vec<_>, Vec<_>) = extents
            .iter()
            .map(|Extent { chunk, .. }| (chunk.offset as i64, &chunk.id.0[..]))
            .unzip();
        let (size, grace) = (content.size as i64, self.cluster.grace.as_secs_f64());
        let mut write = self.cluster.database.write(self.cluster.seat.term()?, writes).await?;
        let row = write.one(sql, &[&content.hold.id, &size, &grace, &starts, &hashes]).await?;
        let lacking: Vec<i64> = row.get(0);
        let is_kept =
            |it: &Extent| it.serial.is_some() && lacking.contains(&(it.range.start as i64));
        match lacking.is_empty() {
            true => write.commit().await,
            // The proxy can send its own chunks again, but not those that it has asked to be kept.
            false if extents.iter().any(is_kept) => Err(crate::chunks::missing()),
            false => Err(gone()),
        }
    }
}

/// The stretches that have to be cut anew: parts of chunks, and short chunks close together.
/// What is left has few enough chunks for a segment, however it was written.
fn ragged_runs(extents: &[Extent]) -> Vec<Range<u64>> {
    let is_ragged =
        |it: &Extent| !it.is_whole() || it.range.end - it.range.start < MIN_BYTES as u64;
    let runs = extents.chunk_by(|one, next| {
        is_ragged(one) && is_ragged(next) && next.range.start - one.range.end < MIN_BYTES as u64
    });
    let runs = runs.filter(|run| run.len() > 1 || !run[0].is_whole());
    runs.map(|run| run[0].range.start..run[run.len() - 1].range.end).collect()
}
