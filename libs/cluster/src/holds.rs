//! Keeps the contents that this server is reading or building from being collected.
//!
//! A content that loses its name is held for the grace. Each server renews that for those that it
//! still uses, so an open writes nothing to the database.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use larder_proto::Result;
use parking_lot::Mutex;

use crate::Cluster;
use crate::database::Connection;

const RENEWALS_PER_GRACE: u32 = 4;
const INTERVAL_MAX: Duration = Duration::from_secs(150);
const IDS_PER_STATEMENT: usize = 4096;

/// Counts by content. Bounded by the limits on pins and uploads.
#[derive(Default)]
pub(crate) struct Holds(Mutex<HashMap<i64, usize>>);

pub(crate) struct Hold {
    pub id: i64,
    holds: Arc<Holds>,
}

impl Holds {
    pub(crate) fn take(self: &Arc<Self>, id: i64) -> Hold {
        *self.0.lock().entry(id).or_default() += 1;
        Hold { id, holds: self.clone() }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let mut holds = self.holds.0.lock();
        if let Some(count @ 2..) = holds.remove(&self.id) {
            holds.insert(self.id, count - 1);
        }
    }
}

impl Cluster {
    pub(crate) async fn keep_holding(self: Arc<Self>) {
        loop {
            tokio::time::sleep(self.renewal_interval()).await;
            if let Err(error) = self.renew_holds().await {
                tracing::warn!("cannot keep open files from being collected: {error}");
            }
        }
    }

    pub(crate) fn renewal_interval(&self) -> Duration {
        (self.grace / RENEWALS_PER_GRACE).min(INTERVAL_MAX)
    }

    pub(crate) async fn renew_holds(&self) -> Result<()> {
        let ids: Vec<_> = self.holds.0.lock().keys().copied().collect();
        for ids in ids.chunks(IDS_PER_STATEMENT) {
            self.extend_holds(ids).await?;
        }
        Ok(())
    }

    /// Needs no term: a standby has readers too, and this can only keep more.
    pub(crate) async fn extend_holds(&self, ids: &[i64]) -> Result<()> {
        // Whoever has a row locked is renewing it, naming it or dooming it.
        let sql = "UPDATE contents SET held_until = clock_timestamp() + make_interval(secs => $2)
            WHERE id = ANY (ARRAY(
                SELECT id FROM contents
                WHERE id = ANY ($1) AND held_until IS NOT NULL AND NOT is_doomed
                FOR NO KEY UPDATE SKIP LOCKED
            ))";
        self.database.rows(sql, &[&ids, &self.grace.as_secs_f64()]).await.map(drop)
    }

    /// In the transaction that takes a content's name away.
    pub(crate) async fn release(&self, write: &mut Connection, content: i64) -> Result<()> {
        let sql = "UPDATE contents SET held_until = clock_timestamp() + make_interval(secs => $2)
            WHERE id = $1";
        write.run(sql, &[&content, &self.grace.as_secs_f64()]).await
    }
}

/// In the transaction that gives a new content its name.
/// Returns how many of its bytes are holes.
pub(crate) async fn adopt(write: &mut Connection, content: i64) -> Result<u64> {
    let sql = "UPDATE contents SET held_until = NULL
        WHERE id = $1 AND held_until IS NOT NULL AND NOT is_doomed RETURNING holes";
    let row = write.first(sql, &[&content]).await?.ok_or_else(larder_server::store::gone)?;
    Ok(row.get::<_, i64>(0) as u64)
}
