//! Checks that the bucket has every chunk of every file and kept conflict, while the export is in use.

use futures::{StreamExt, TryStreamExt, stream};
use larder_proto::limits::SEGMENT_BYTES;
use larder_proto::{Chunk, ConflictId, RemotePath, Result, blocking};
use tokio_postgres::types::ToSql;

use crate::bucket::Object;
use crate::content::READS_AT_ONCE;
use crate::database::damaged;
use crate::{Bucket, Metadata, conflicts, garbage};

const PAGE_CHUNKS: i64 = 1000;
/// Beyond these, damage is counted and not described.
const DESCRIBED_MAX: usize = 1000;
const USERS_NAMED_MAX: i64 = 100;

#[derive(Clone, Copy)]
pub struct Check {
    /// Fetch and hash each chunk, and not only ask for its size.
    pub reads: bool,
    /// Note that a bad chunk is not stored, so that the next upload of its bytes stores it again.
    /// Any check takes that note back once the object is sound.
    pub repairs: bool,
}

#[derive(Default)]
pub struct Findings {
    pub chunks: u64,
    pub bytes: u64,
    pub bad_chunks: u64,
    pub damage: Vec<Damage>,
}

/// A chunk that is missing or wrong, and what needs it.
pub struct Damage {
    pub object: String,
    pub files: Vec<RemotePath>,
    pub conflicts: Vec<ConflictId>,
}

pub async fn fsck(metadata: &Metadata, bucket: &Bucket, check: Check) -> Result<Findings> {
    // One that nothing needs counts too while it is said to be stored: an upload would trust that.
    let sql = "SELECT hash, serial, length, is_stored, is_stored OR EXISTS (
            SELECT FROM pieces, LATERAL (
                SELECT FROM contents WHERE id = content AND held_until IS NULL LIMIT 1
            ) AS named WHERE pieces.hash = chunks.hash OFFSET 0
        ) AS is_needed FROM chunks WHERE hash > $1 ORDER BY hash LIMIT $2";
    let (mut findings, mut after) = (Findings::default(), Vec::<u8>::new());
    loop {
        let rows = metadata.database.rows(sql, &[&after, &PAGE_CHUNKS]).await?;
        let Some(last) = rows.last() else { return Ok(findings) };
        after = last.get("hash");
        let needed = rows.iter().filter(|row| row.get("is_needed"));
        let needed = needed.map(|row| {
            Ok((garbage::object(row)?, row.get::<_, i32>("length") as u32, row.get("is_stored")))
        });
        let judge = |(object, length, is_stored): (_, _, bool)| async move {
            // It may have been marked for wrong bytes of the right size.
            let is_sound = is_sound(bucket, object, length, check.reads || !is_stored).await?;
            Result::<_>::Ok((object, length, is_stored, is_sound))
        };
        let mut verdicts =
            stream::iter(needed.collect::<Result<Vec<_>>>()?).map(judge).buffered(READS_AT_ONCE);
        while let Some((object, length, is_stored, is_sound)) = verdicts.try_next().await? {
            (findings.chunks, findings.bytes) =
                (findings.chunks + 1, findings.bytes + u64::from(length));
            if is_sound {
                if !is_stored {
                    mark(metadata, object, true).await?;
                }
                continue;
            }
            // It may have been collected since its page was read.
            let key: [&(dyn ToSql + Sync); 2] = [&&object.hash.0[..], &object.serial];
            let sql = "SELECT FROM chunks WHERE hash = $1 AND serial = $2";
            if metadata.database.rows(sql, &key).await?.is_empty() {
                continue;
            }
            findings.bad_chunks += 1;
            if findings.damage.len() < DESCRIBED_MAX {
                findings.damage.push(describe(metadata, bucket, object).await?);
            }
            if check.repairs {
                mark(metadata, object, false).await?;
            }
        }
    }
}

async fn mark(metadata: &Metadata, object: Object, is_stored: bool) -> Result<()> {
    let sql = "UPDATE chunks SET is_stored = $3 WHERE hash = $1 AND serial = $2";
    metadata.database.rows(sql, &[&&object.hash.0[..], &object.serial, &is_stored]).await.map(drop)
}

async fn is_sound(bucket: &Bucket, object: Object, length: u32, reads: bool) -> Result<bool> {
    // A size can be outdated, so only a read condemns a chunk.
    if !reads && bucket.size(object).await? == Some(length.into()) {
        return Ok(true);
    }
    let (found, chunk) =
        (bucket.get(object, length).await?, Chunk { id: object.hash, offset: 0, length });
    blocking(move || Ok(found.is_some_and(|content| chunk.matches(&content)))).await
}

async fn describe(metadata: &Metadata, bucket: &Bucket, object: Object) -> Result<Damage> {
    let sql = "WITH RECURSIVE places AS (
            SELECT content, start / $4 AS segment FROM pieces JOIN chunks USING (hash)
            WHERE hash = $1 AND serial = $2
        ), users AS (
            SELECT content FROM places UNION SELECT loans.content FROM loans JOIN places
            ON owner = places.content AND first <= segment AND beyond > segment
        ), climb AS (
            (SELECT parent, name AS path FROM nodes JOIN users USING (content) LIMIT $3)
            UNION ALL
            SELECT above.parent, above.name || '/'::bytea || path
            FROM climb JOIN nodes AS above ON above.id = climb.parent WHERE climb.parent <> 0
        )
        (SELECT path, NULL AS info FROM climb WHERE parent = 0 ORDER BY path)
        UNION ALL (SELECT NULL, info FROM conflicts JOIN users USING (content) LIMIT $3)";
    let hash = &object.hash.0[..];
    let mut damage = Damage {
        object: bucket.path(object).to_string(),
        files: Vec::new(),
        conflicts: Vec::new(),
    };
    let values: [&(dyn ToSql + Sync); 4] =
        [&hash, &object.serial, &USERS_NAMED_MAX, &(SEGMENT_BYTES as i64)];
    for row in metadata.database.rows(sql, &values).await? {
        match row.get::<_, Option<Vec<u8>>>("path") {
            Some(path) => damage.files.push(RemotePath::from_wire(path.into()).map_err(damaged)?),
            None => damage.conflicts.push(conflicts::decode(&row)?.id),
        }
    }
    Ok(damage)
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
    use tokio::net::TcpListener;

    use super::*;
    use crate::BucketConfig;

    /// Its answers take turns: the object is empty, and it is "soup".
    async fn serve_with_outdated_sizes(listener: TcpListener) {
        for body in ["", "soup"].iter().cycle() {
            let (mut stream, _) = listener.accept().await.unwrap();
            let mut lines = BufReader::new(&mut stream).lines();
            while lines.next_line().await.unwrap().is_some_and(|line| !line.is_empty()) {}
            let reply = format!(
                "HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{body}",
                body.len()
            );
            stream.write_all(reply.as_bytes()).await.unwrap();
        }
    }

    #[tokio::test]
    #[ignore = "needs the keys of libs/cluster/run"]
    async fn wrong_size_is_damage_only_if_another_read_agrees() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let config = BucketConfig {
            url: "s3://larder/any".to_owned(),
            endpoint: Some(format!("http://{}", listener.local_addr().unwrap())),
            region: None,
            asks_the_instance: false,
        };
        let bucket = Bucket::new(&config).unwrap();
        tokio::spawn(serve_with_outdated_sizes(listener));
        for (content, expected) in [(b"soup", true), (b"stew", false)] {
            let object = Object { hash: larder_proto::ChunkId::of(content), serial: 1 };
            for reads in [false, true] {
                assert_eq!(is_sound(&bucket, object, 4, reads).await, Ok(expected), "{reads}");
            }
        }
    }
}
