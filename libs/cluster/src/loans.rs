//! Lets a version use the untouched segments of an earlier one, so that an edit writes only the
//! pieces of its own segments.
//!
//! A *loan* says that a run of a content's segments are the pieces of their `owner`. An owner has
//! those pieces itself, so there are no chains. It keeps them for as long as they are lent.

use std::ops::Range;

use larder_proto::{Result, segment_count};
use larder_server::store::gone;
use rangemap::{RangeMap, RangeSet};

use crate::Cluster;
use crate::content::Content;
use crate::database::Writes;

/// By the index of a segment, the content that has its pieces.
pub(crate) type Owners = RangeMap<u32, i64>;

impl Cluster {
    pub(crate) async fn owners(&self, content: &Content) -> Result<Owners> {
        let (id, mut owners) = (content.hold.id, Owners::new());
        if content.size > 0 {
            owners.insert(0..segment_count(content.size), id);
        }
        let sql = "SELECT first, beyond, owner FROM loans WHERE content = $1 AND first < beyond";
        for row in self.database.rows(sql, &[&id]).await? {
            let [first, beyond] = [0, 1].map(|column| row.get::<_, i32>(column).cast_unsigned());
            owners.insert(first..beyond, row.get(2));
        }
        Ok(owners)
    }

    /// Gives `content` these segments of `base`.
    pub(crate) async fn borrow(
        &self,
        content: &Content,
        base: &Content,
        segments: &RangeSet<u32>,
    ) -> Result<()> {
        let (mut firsts, mut beyonds, mut lenders) = (Vec::new(), Vec::new(), Vec::new());
        let owners = self.owners(base).await?;
        for run in segments.iter() {
            for (Range { start, end }, owner) in owners.overlapping(run) {
                firsts.push(run.start.max(*start).cast_signed());
                beyonds.push(run.end.min(*end).cast_signed());
                lenders.push(*owner);
            }
        }
        let mut write = self.database.write(self.seat.term()?, Writes::Rows).await?;
        // While the base is not doomed, it keeps all that it has or has borrowed.
        let sql = "SELECT id FROM contents WHERE id = $1 AND NOT is_doomed FOR SHARE";
        write.first(sql, &[&base.hold.id]).await?.ok_or_else(gone)?;
        let sql = "WITH content AS (
                INSERT INTO contents VALUES ($1, $2, clock_timestamp() + make_interval(secs => $3))
                ON CONFLICT (id) DO UPDATE SET held_until = excluded.held_until
            )
            INSERT INTO loans SELECT $1, * FROM unnest($4::integer[], $5::integer[], $6::bigint[])";
        let (size, grace) = (content.size as i64, self.grace.as_secs_f64());
        write.run(sql, &[&content.hold.id, &size, &grace, &firsts, &beyonds, &lenders]).await?;
        write.commit().await
    }
}
