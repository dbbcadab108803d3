//! Stores each chunk once, and reads it back checked.
//!
//! Invariant: a chunk has a row, and a piece that refers to it, before it has an object. So the
//! collector takes no chunk of an upload, and an object without a row is never wanted.

use bytes::Bytes;
use larder_chunking::Memory;
use larder_locks::Locks;
use larder_proto::limits::MIB;
use larder_proto::{Chunk, ChunkId, Errno, Error, Result, blocking};
use std::sync::Arc;
use tokio::sync::Semaphore;

use crate::Cluster;
use crate::bucket::{Bucket, Object};
use crate::database::Writes;

/// For chunks that are read in parts, or cut anew just after they came.
const RECENT_BYTES: u64 = 16 * MIB;
/// Of all uploads together: acknowledged to their proxies, and still on their way to the bucket.
const UNSETTLED_BYTES: usize = 128 * MIB as usize;
const REQUESTS_MAX: usize = 256;

pub(crate) struct Chunks {
    pub bucket: Bucket,
    pub unsettled: Arc<Semaphore>,
    recent: Memory,
    storing: Locks<ChunkId>,
    requests: Semaphore,
}

/// Makes the piece that holds `chunk` for the upload `$1`.
macro_rules! hold_for_upload {
    ($chunk:literal) => {
        concat!(
            "WITH chunk AS (", $chunk, "), upload AS (
                INSERT INTO contents VALUES ($1, 0, clock_timestamp() + make_interval(secs => $2))
                ON CONFLICT DO NOTHING
            ), piece AS (INSERT INTO pieces SELECT $1, $3, $4 FROM chunk)
            SELECT serial, is_stored FROM chunk"
        )
    };
}

impl Chunks {
    pub(crate) fn new(bucket: Bucket) -> Self {
        Self {
            bucket,
            unsettled: Arc::new(Semaphore::new(UNSETTLED_BYTES)),
            recent: Memory::new(RECENT_BYTES),
            storing: Locks::default(),
            requests: Semaphore::new(REQUESTS_MAX),
        }
    }
}

impl Cluster {
    /// `content` is what `chunk` names. It is safe for as long as `upload` is held.
    pub(crate) async fn store_chunk(
        &self,
        upload: i64,
        chunk: Chunk,
        content: Bytes,
    ) -> Result<()> {
        let _turn = self.chunks.storing.write(&chunk.id).await;
        // The update changes nothing, but locks the row and returns it.
        let sql = hold_for_upload!(
            "INSERT INTO chunks VALUES ($4, $3, $5)
            ON CONFLICT (hash) DO UPDATE SET length = excluded.length RETURNING serial, is_stored"
        );
        if let Some((serial, false)) = self.hold_chunk(sql, upload, chunk).await? {
            let _request = self.chunks.requests.acquire().await;
            self.chunks.bucket.put(Object { hash: chunk.id, serial }, content.clone()).await?;
            let mut write = self.database.write(self.seat.term()?, Writes::Scratch).await?;
            let sql = "UPDATE chunks SET is_stored = true WHERE hash = $1 AND serial = $2";
            write.run(sql, &[&&chunk.id.0[..], &serial]).await?;
            write.commit().await?;
        }
        self.chunks.recent.put(chunk.id, &content);
        Ok(())
    }

    /// As [`Self::store_chunk`], if the export has the chunk already.
    pub(crate) async fn reuse_chunk(&self, upload: i64, chunk: Chunk) -> Result<bool> {
        let sql = hold_for_upload!(
            "SELECT serial, is_stored FROM chunks
            WHERE hash = $4 AND length = $5 AND is_stored FOR KEY SHARE"
        );
        Ok(self.hold_chunk(sql, upload, chunk).await?.is_some())
    }

    async fn hold_chunk(
        &self,
        sql: &str,
        upload: i64,
        chunk: Chunk,
    ) -> Result<Option<(i64, bool)>> {
        let (grace, number) = (self.grace.as_secs_f64(), self.seat.new_id()?);
        let (hash, length) = (&chunk.id.0[..], chunk.length as i32);
        let mut write = self.database.write(self.seat.term()?, Writes::Scratch).await?;
        let row = write.first(sql, &[&upload, &grace, &number, &hash, &length]).await?;
        write.commit().await?;
        Ok(row.map(|row| (row.get(0), row.get(1))))
    }

    /// Without its `serial`, the database is asked for that.
    pub(crate) async fn read_chunk(&self, chunk: Chunk, serial: Option<i64>) -> Result<Bytes> {
        if let Some(content) = self.chunks.recent.get(&chunk) {
            return Ok(content);
        }
        let serial = match serial {
            Some(serial) => serial,
            None => self.serial_of(chunk.id).await?.ok_or(Errno::ESTALE)?,
        };
        let object = Object { hash: chunk.id, serial };
        let found = {
            let _request = self.chunks.requests.acquire().await;
            self.chunks.bucket.get(object, chunk.length).await?
        };
        if let Some(content) = blocking(move || Ok(found.filter(|it| chunk.matches(it)))).await? {
            self.chunks.recent.put(chunk.id, &content);
            return Ok(content);
        }
        if self.serial_of(chunk.id).await? != Some(serial) {
            return Err(Errno::ESTALE.into());
        }
        let path = self.chunks.bucket.path(object);
        tracing::error!("the object {path} is missing or damaged; run `larder fsck`");
        Err(missing())
    }

    async fn serial_of(&self, hash: ChunkId) -> Result<Option<i64>> {
        let sql = "SELECT serial FROM chunks WHERE hash = $1";
        Ok(self.database.rows(sql, &[&&hash.0[..]]).await?.first().map(|row| row.get(0)))
    }
}

pub(crate) fn missing() -> Error {
    let message =
        "a chunk of the file is missing or damaged in the object store; run `larder fsck`";
    Error::new(Errno::EIO, message)
}
