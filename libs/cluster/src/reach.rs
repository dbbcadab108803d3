//! Whether a client that has only a subtree may use a content or a chunk, which it names by id.

use larder_lru::Lru;
use larder_proto::{ChunkId, Errno, RemotePath, Result, Version, segment_range};
use parking_lot::Mutex;
use tokio_postgres::types::ToSql;

use crate::database::Database;
use crate::{Cluster, Metadata, nodes};

/// More than the files that are open on a server.
const OPENED_MAX: u64 = 1 << 16;

/// Ends a query that begins with `found (content)`. It has a row if one of those has a name below `$1`.
/// It looks at so many names only: to miss one costs no more than sending the bytes.
macro_rules! is_below {
    ($found:literal) => {
        concat!(
            "WITH RECURSIVE found (content) AS (", $found, "), climb AS (
                (SELECT parent, name AS path FROM nodes JOIN found USING (content) LIMIT 1000)
                UNION ALL
                SELECT above.parent, above.name || '/'::bytea || path
                FROM climb JOIN nodes AS above ON above.id = climb.parent WHERE climb.parent <> 0
            )
            SELECT FROM climb WHERE parent = 0 AND position($1 || '/'::bytea IN path) = 1 LIMIT 1"
        )
    };
}

/// Where this server has opened each content lately. Its reader may go on after it has lost that name.
#[derive(Default)]
pub(crate) struct Opened(Mutex<Lru<i64, Vec<RemotePath>>>);

impl Opened {
    pub(crate) fn note(&self, content: i64, path: &RemotePath) {
        let mut opened = self.0.lock();
        let mut paths = opened.remove(&content).unwrap_or_default();
        if !paths.contains(path) {
            paths.push(path.clone());
        }
        let weight = paths.len() as u64;
        opened.insert_within(content, paths, weight, OPENED_MAX);
    }

    fn was_within(&self, content: i64, top: &RemotePath) -> bool {
        self.0.lock().get(&content).is_some_and(|paths| paths.iter().any(|it| it.is_within(top)))
    }
}

impl Cluster {
    /// The id of a version's content. Fails with ESTALE unless that is, or was opened, below `top`.
    pub(crate) async fn content_within(&self, version: &Version, top: &RemotePath) -> Result<i64> {
        let id = nodes::origin(version).ok_or(Errno::ESTALE)?;
        if self.opened.was_within(id, top)
            || finds(&self.database, is_below!("SELECT $2::bigint"), top, &[&id]).await?
        {
            return Ok(id);
        }
        Err(Errno::ESTALE.into())
    }

    /// False if no file below `top` has the chunk. For the root it is true in any case.
    pub(crate) async fn may_reuse(&self, chunk: ChunkId, top: &RemotePath) -> Result<bool> {
        let sql = is_below!(
            "SELECT content FROM pieces WHERE hash = $2
            UNION ALL
            SELECT loans.content FROM pieces JOIN loans ON owner = pieces.content
            WHERE hash = $2 AND start / $3 >= first AND start / $3 < beyond"
        );
        let segment_bytes = segment_range(0, u64::MAX).end as i64;
        finds(&self.database, sql, top, &[&&chunk.0[..], &segment_bytes]).await
    }
}

impl Metadata {
    pub async fn has_directory(&self, path: &RemotePath) -> Result<bool> {
        let sql = "SELECT id FROM nodes WHERE parent = $1 AND name = $2
            AND content IS NULL AND target IS NULL AND special IS NULL";
        let mut directory = 0i64;
        for name in path.as_bytes().split(|&byte| byte == b'/').filter(|name| !name.is_empty()) {
            match self.database.rows(sql, &[&directory, &name]).await?.first() {
                Some(row) => directory = row.get(0),
                None => return Ok(false),
            }
        }
        Ok(true)
    }
}

async fn finds(
    database: &Database,
    sql: &'static str,
    top: &RemotePath,
    values: &[&(dyn ToSql + Sync)],
) -> Result<bool> {
    if top.is_root() {
        return Ok(true);
    }
    let top = top.as_bytes();
    Ok(!database.rows(sql, &[&[&top as _], values].concat()).await?.is_empty())
}
