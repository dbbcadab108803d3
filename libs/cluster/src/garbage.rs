//! Removes what nothing refers to. The active server does it, a little at a time.
//!
//! A content that is no longer held is doomed, and then loses the pieces that it has not lent. A chunk that loses its
//! last piece leaves the table, which a foreign key allows only then. Its object goes last.
//! One that the store will not delete stays listed as garbage, and is tried again in each round.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use larder_proto::limits::SEGMENT_BYTES;
use larder_proto::{ChunkId, Errno, Error, Result};
use tokio_postgres::Row;

use crate::Cluster;
use crate::bucket::Object;
use crate::database::{Writes, damaged};

/// Rows in one transaction.
const BATCH: i64 = 1000;
const DELETES_AT_ONCE: usize = 16;
/// For so long, a change that is sent again is known to be a repeat.
const CHANGES_KEPT: Duration = Duration::from_secs(86_400);

/// What one round has done in the bucket.
#[derive(Default)]
struct Tally {
    deleted: usize,
    left: usize,
    first_refusal: Option<Error>,
}

impl Cluster {
    pub(crate) async fn keep_collecting(self: Arc<Self>) {
        let mut shard = uuid::Uuid::new_v4().as_bytes()[0];
        loop {
            // A term that began meanwhile may follow an outage, in which no hold could be renewed.
            let before = self.seat.term().ok();
            tokio::time::sleep(2 * self.renewal_interval()).await;
            let Some(term) = self.seat.term().ok().filter(|&term| Some(term) == before) else {
                continue;
            };
            shard = shard.wrapping_add(1);
            let mut tally = Tally::default();
            if let Err(error) = self.collect(term, shard, &mut tally).await {
                tracing::warn!("cannot collect garbage, and will try again: {error}");
            }
            if tally.deleted > 0 {
                tracing::info!(chunks = tally.deleted, "collected garbage");
            }
            if let Some(refusal) = tally.first_refusal {
                tracing::warn!(
                    objects = tally.left,
                    "cannot delete, and will try again: {refusal}"
                );
            }
        }
    }

    async fn collect(&self, term: u64, shard: u8, tally: &mut Tally) -> Result<()> {
        self.renew_holds().await?;
        let forget = "DELETE FROM changes WHERE id = ANY (ARRAY(
                SELECT id FROM changes WHERE applied < now() - make_interval(secs => $2) LIMIT $1
            )) RETURNING id";
        let doom = "UPDATE contents SET is_doomed = true WHERE id = ANY (ARRAY(
                SELECT id FROM contents
                WHERE held_until < now() - make_interval(secs => $2) AND NOT is_doomed
                LIMIT $1 FOR NO KEY UPDATE SKIP LOCKED
            )) RETURNING id";
        for (sql, age) in [(forget, CHANGES_KEPT), (doom, Duration::ZERO)] {
            let mut count = BATCH;
            while count == BATCH {
                let mut write = self.database.write(term, Writes::Rows).await?;
                count = write.rows(sql, &[&BATCH, &age.as_secs_f64()]).await?.len() as i64;
                write.commit().await?;
            }
        }
        while self.take_apart(term).await? {}
        self.delete_garbage(term, tally).await?;
        self.sweep(shard, tally).await
    }

    /// Removes some pieces of doomed contents, and what that sets free. False if there were none.
    async fn take_apart(&self, term: u64) -> Result<bool> {
        let mut write = self.database.write(term, Writes::Rows).await?;
        let sql = "SELECT ARRAY(
                SELECT id FROM contents WHERE is_doomed AND held_until IS NOT NULL ORDER BY id LIMIT $1
            )";
        let doomed: Vec<i64> = write.one(sql, &[&BATCH]).await?.get(0);
        let sql = "WITH ended AS (DELETE FROM loans WHERE content = ANY ($1) RETURNING owner)
            UPDATE contents SET held_until = now() WHERE is_doomed AND id IN (SELECT owner FROM ended)";
        write.run(sql, &[&doomed]).await?;
        let sql = "DELETE FROM pieces WHERE ctid = ANY (ARRAY(
                SELECT ctid FROM pieces WHERE content = ANY ($1) AND NOT EXISTS (
                    SELECT FROM loans WHERE owner = pieces.content
                    AND first <= start / $3 AND beyond > start / $3 OFFSET 0
                ) LIMIT $2
            )) RETURNING hash";
        let freed = write.rows(sql, &[&doomed, &BATCH, &(SEGMENT_BYTES as i64)]).await?;
        let hashes: Vec<&[u8]> = freed.iter().map(|row| row.get(0)).collect();
        // Locked first, so that the next statement sees every piece that will ever name these rows.
        let sql = "SELECT FROM chunks WHERE hash = ANY ($1) ORDER BY hash FOR UPDATE";
        write.run(sql, &[&hashes]).await?;
        let sql = "WITH unused AS (
                DELETE FROM chunks WHERE hash = ANY ($1)
                AND NOT EXISTS (SELECT FROM pieces WHERE pieces.hash = chunks.hash OFFSET 0)
                RETURNING serial, hash
            ) INSERT INTO garbage SELECT * FROM unused";
        write.run(sql, &[&hashes]).await?;
        let sql = "DELETE FROM contents WHERE id = ANY ($1)
            AND NOT EXISTS (SELECT FROM pieces WHERE content = id OFFSET 0)
            AND NOT EXISTS (SELECT FROM loans WHERE owner = id OFFSET 0)";
        write.run(sql, &[&doomed]).await?;
        if freed.len() < BATCH as usize {
            let sql = "UPDATE contents SET held_until = NULL WHERE id = ANY ($1)";
            write.run(sql, &[&doomed]).await?;
        }
        write.commit().await.map(|()| !doomed.is_empty())
    }

    async fn delete_garbage(&self, term: u64, tally: &mut Tally) -> Result<()> {
        let mut after = i64::MIN;
        loop {
            let sql = "SELECT * FROM garbage WHERE serial > $2 ORDER BY serial LIMIT $1";
            let rows = self.database.rows(sql, &[&BATCH, &after]).await?;
            let objects = rows.iter().map(object).collect::<Result<Vec<_>>>()?;
            let Some(last) = objects.last() else { return Ok(()) };
            after = last.serial;
            let serials = self.delete_objects(objects, tally).await?;
            let mut write = self.database.write(term, Writes::Rows).await?;
            write.run("DELETE FROM garbage WHERE serial = ANY ($1)", &[&serials]).await?;
            write.commit().await?;
        }
    }

    /// Deletes the objects without a row in a 256th of the bucket. They are rare: a put that
    /// arrived after its delete, or one whose row a crash of the database took. They too get the
    /// grace: after a restore of the database, they are what the later backups need.
    async fn sweep(&self, shard: u8, tally: &mut Tally) -> Result<()> {
        let mut pages = self.chunks.bucket.list(shard, self.grace).try_chunks(BATCH as usize);
        while let Some(mut objects) = pages.try_next().await.map_err(|failed| failed.1)? {
            let hashes: Vec<_> = objects.iter().map(|object| object.hash.0.to_vec()).collect();
            let sql = "SELECT hash, serial FROM chunks WHERE hash = ANY ($1)";
            let rows = self.database.rows(sql, &[&hashes]).await?;
            let known = rows.iter().map(object).collect::<Result<HashSet<_>>>()?;
            objects.retain(|object| !known.contains(object));
            self.delete_objects(objects, tally).await?;
        }
        Ok(())
    }

    /// Returns the serials of those that are gone. Fails only if the store as a whole does.
    async fn delete_objects(&self, objects: Vec<Object>, tally: &mut Tally) -> Result<Vec<i64>> {
        let bucket = &self.chunks.bucket;
        let delete = |object| async move {
            let outcome = bucket.delete(object).await;
            if outcome.as_ref().is_err_and(|error| error.is(Errno::EHOSTUNREACH)) {
                // Tells an outage, in which every delete would wait in vain, from one bad object.
                bucket.has_marker().await?;
            }
            Ok::<_, Error>((object, outcome))
        };
        let mut deletes = stream::iter(objects).map(delete).buffer_unordered(DELETES_AT_ONCE);
        let mut gone = Vec::new();
        while let Some((object, outcome)) = deletes.try_next().await? {
            match outcome {
                Ok(()) => {
                    tally.deleted += 1;
                    gone.push(object.serial);
                }
                Err(error) => {
                    tally.left += 1;
                    tally.first_refusal.get_or_insert_with(|| error.about(bucket.path(object)));
                }
            }
        }
        Ok(gone)
    }
}

pub(crate) fn object(row: &Row) -> Result<Object> {
    Ok(Object {
        hash: ChunkId::from_wire(row.get("hash")).map_err(damaged)?,
        serial: row.get("serial"),
    })
}
