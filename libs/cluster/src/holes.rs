//! The holes of a content: the stretches that none of its pieces covers.

use std::ops::Range;

use larder_proto::limits::{CHUNK_BYTES_MAX, EXTENTS_MAX, SEGMENT_BYTES};
use larder_proto::{Errno, Extents, Result};
use rangemap::RangeSet;

use crate::Cluster;
use crate::content::Content;
use crate::database::Writes;

/// The places in `pieces` of the content $1, from the offset $2 to just before $3. $4 is the length
/// of a segment.
macro_rules! parts {
    () => {
        "(SELECT $1::bigint AS owner, $2::bigint AS low, $3::bigint AS high
        UNION ALL SELECT owner, greatest(first * $4::bigint, $2), least(beyond * $4::bigint, $3)
        FROM loans WHERE content = $1) AS part"
    };
}

impl Cluster {
    /// Describes the start of `range` at least.
    pub(crate) async fn extents(&self, content: &Content, range: Range<u64>) -> Result<Extents> {
        // One snapshot: of a doomed content, some pieces may be gone, and would look like holes.
        let sql = concat!(
            "SELECT start, length FROM contents LEFT JOIN (SELECT piece.* FROM ", parts!(),
            ", LATERAL (
                SELECT start, hash FROM pieces WHERE content = owner AND start >= low AND start < high
                ORDER BY start LIMIT $5
            ) AS piece ORDER BY start LIMIT $5) AS piece ON true LEFT JOIN LATERAL (
                SELECT length FROM chunks WHERE chunks.hash = piece.hash LIMIT 1
            ) AS chunk ON true WHERE id = $1 AND NOT is_doomed ORDER BY start"
        );
        // Twice as many as a segment has, so that some of them reach into the range.
        let most = 2 * EXTENTS_MAX;
        let [low, high] =
            [range.start.saturating_sub(CHUNK_BYTES_MAX), range.end].map(|at| at as i64);
        let rows = self
            .database
            .rows(sql, &[&content.hold.id, &low, &high, &(SEGMENT_BYTES as i64), &(most as i64)])
            .await?;
        rows.first().ok_or(Errno::ESTALE)?;
        let data = Vec::from_iter(rows.iter().filter_map(|row| {
            let start = row.get::<_, Option<i64>>(0)? as u64;
            Some(start..start + row.get::<_, i32>(1) as u64)
        }));
        let end = data.get(most - 1).map_or(range.end, |last| last.end);
        Ok(Extents::new(range.start..end, data))
    }

    /// The bytes of holes in these segments of `content`, or fewer. It looks only at the others, which
    /// are few after an edit.
    pub(crate) async fn holes_in(
        &self,
        content: &Content,
        segments: &RangeSet<u32>,
    ) -> Result<u64> {
        let id = content.hold.id;
        let rows = self.database.rows("SELECT holes FROM contents WHERE id = $1", &[&id]).await?;
        let mut holes = rows.first().map_or(0, |row| row.get::<_, i64>(0));
        let sql = concat!(
            "SELECT coalesce(sum(length), 0) FROM ",
            parts!(),
            " JOIN pieces ON content = owner AND start >= low AND start < high, LATERAL (
                SELECT length FROM chunks WHERE chunks.hash = pieces.hash LIMIT 1
            ) AS chunk"
        );
        for others in segments.gaps(&(0..u32::MAX)) {
            let [low, high] = [others.start, others.end]
                .map(|index| content.size.min(u64::from(index) * SEGMENT_BYTES) as i64);
            if holes > 0 && low < high {
                let rows =
                    self.database.rows(sql, &[&id, &low, &high, &(SEGMENT_BYTES as i64)]).await?;
                holes -= high - low - rows.first().map_or(0, |row| row.get::<_, i64>(0));
            }
        }
        Ok(holes.max(0) as u64)
    }

    pub(crate) async fn note_holes(&self, content: &Content, bytes: u64) -> Result<()> {
        let mut write = self.database.write(self.seat.term()?, Writes::Scratch).await?;
        let sql = "UPDATE contents SET holes = $2 WHERE id = $1";
        write.run(sql, &[&content.hold.id, &(bytes as i64)]).await?;
        write.commit().await
    }
}
