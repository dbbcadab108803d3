//! Kept conflicts. Each is a row that refers to a content, as a file does.

use std::sync::Arc;

use larder_proto::{Conflict, ConflictId, Reason, RemotePath, Result, Timestamp, wire};
use larder_server::store::{Retention, new_conflict_id, unknown_conflict};
use prost::Message;
use tokio::sync::{Mutex, MutexGuard};
use tokio_postgres::Row;

use crate::Cluster;
use crate::content::Content;
use crate::database::{Connection, Writes, damaged};
use crate::nodes::Node;

/// Only the active server keeps conflicts, so a lock in its process is enough.
static ADMITTING: Mutex<()> = Mutex::const_new(());

/// `file` has no row, or loses it in this transaction.
pub(crate) async fn keep(
    write: &mut Connection,
    file: &Node,
    path: &RemotePath,
    reason: Reason,
) -> Result<Conflict> {
    let Node { size, mode, modified, .. } = *file;
    let (id, path, kept) = (new_conflict_id(), path.clone(), Timestamp::now());
    let conflict = Conflict { id, path, reason, size, mode, modified, kept };
    let info = wire::Conflict::from(conflict.clone()).encode_to_vec();
    write
        .run("INSERT INTO conflicts VALUES ($1, $2, $3)", &[&&id.0[..], &file.content, &info])
        .await?;
    Ok(conflict)
}

impl Cluster {
    /// Oldest first. Drops those beyond the limits.
    pub(crate) async fn conflicts(&self) -> Result<Vec<Conflict>> {
        let most = 2 * Retention::COUNT_MAX as i64;
        let rows = self.database.rows("SELECT info FROM conflicts LIMIT $1", &[&most]).await?;
        let (kept, surplus) =
            self.retention.divide(rows.iter().map(decode).collect::<Result<_>>()?);
        for conflict in surplus {
            if self.try_drop_conflict(conflict.id).await? {
                Retention::report_dropped(&conflict);
            }
        }
        Ok(kept)
    }

    /// Fails unless an unsent write of this size may be kept. Hold the result until it is.
    pub(crate) async fn admit_unsent(&self, size: u64) -> Result<MutexGuard<'static, ()>> {
        let admitting = ADMITTING.lock().await;
        self.retention.admit_unsent(&self.conflicts().await?, size)?;
        Ok(admitting)
    }

    pub(crate) async fn conflict(self: &Arc<Self>, id: ConflictId) -> Result<(Conflict, Content)> {
        let sql = "SELECT info, content FROM conflicts WHERE id = $1";
        let rows = self.database.rows(sql, &[&&id.0[..]]).await?;
        let row = rows.first().ok_or_else(|| unknown_conflict(id))?;
        let conflict = decode(row)?;
        let content = Content::new(self, row.get(1), conflict.size);
        Ok((conflict, content))
    }

    /// False if there is none.
    pub(crate) async fn try_drop_conflict(&self, id: ConflictId) -> Result<bool> {
        let mut write = self.database.write(self.seat.term()?, Writes::Rows).await?;
        let sql = "DELETE FROM conflicts WHERE id = $1 RETURNING content";
        let Some(row) = write.first(sql, &[&&id.0[..]]).await? else { return Ok(false) };
        self.release(&mut write, row.get(0)).await?;
        write.commit().await.map(|()| true)
    }
}

pub(crate) fn decode(row: &Row) -> Result<Conflict> {
    wire::Conflict::decode(row.get::<_, &[u8]>("info")).map_err(damaged)?.try_into()
}
