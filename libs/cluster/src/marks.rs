//! The marks of journals, as rows of the table `changes`.
//!
//! A mark's id is shorter than a change's, so the two never meet, and a server of the first release
//! can share the database. A mark is dated far ahead, which keeps it from being collected with the
//! changes of the day.

use larder_proto::{JournalId, Result};

use crate::database::{Database, Writes};

/// Far more than the proxies that run at one time. Each has one journal.
const MARKS_MAX: i64 = 1 << 14;

pub(crate) async fn load(database: &Database, journal: JournalId) -> Result<Option<Vec<u8>>> {
    let sql = "SELECT outcome FROM changes WHERE id = $1";
    Ok(database.rows(sql, &[&key(journal)]).await?.first().map(|row| row.get(0)))
}

pub(crate) async fn save(
    database: &Database,
    term: u64,
    journal: JournalId,
    mark: &[u8],
) -> Result<()> {
    let mut write = database.write(term, Writes::Rows).await?;
    let sql = "INSERT INTO changes VALUES ($1, $2, now() + interval '1000 years')
        ON CONFLICT (id) DO UPDATE SET outcome = excluded.outcome, applied = excluded.applied";
    write.run(sql, &[&key(journal), &mark]).await?;
    let sql = "DELETE FROM changes WHERE applied > now() + interval '1 year' AND applied <= (
            SELECT applied FROM changes WHERE applied > now() + interval '1 year'
            ORDER BY applied DESC OFFSET $1 LIMIT 1
        )";
    write.run(sql, &[&MARKS_MAX]).await?;
    write.commit().await
}

fn key(journal: JournalId) -> Vec<u8> {
    journal.0.to_be_bytes().into()
}
