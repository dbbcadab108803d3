//! One connection, and what its failures mean. No call waits without a bound.
//!
//! A failure that may pass is EHOSTUNREACH, which a proxy takes as "try again, and do not assume
//! that the change was not made".

use std::sync::Arc;
use std::time::Duration;

use larder_proto::{Errno, Error, Result};
use tokio::time::timeout;
use tokio_postgres::Row;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::ToSql;

use super::dial::Dialer;

/// For a connection, and for one statement. None touches more than a few thousand rows.
pub(super) const PATIENCE: Duration = Duration::from_secs(10);
const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED";

type Object = deadpool::managed::Object<Dialer>;
pub(super) type Parameters<'a> = &'a [&'a (dyn ToSql + Sync)];

/// Dropping it rolls back what is not committed.
pub(crate) struct Connection {
    client: Option<Object>,
    name: Arc<str>,
    is_in_transaction: bool,
    /// A call has not returned, so nobody else can use it.
    is_busy: bool,
}

impl Connection {
    pub(super) fn new(client: Object, name: Arc<str>) -> Self {
        Self { client: Some(client), name, is_in_transaction: false, is_busy: false }
    }

    pub(crate) async fn rows(&mut self, sql: &str, parameters: Parameters<'_>) -> Result<Vec<Row>> {
        let Self { client, name, is_busy, .. } = self;
        let client = client.as_ref().ok_or(Errno::EBADF)?;
        let query = async { client.query(&client.prepare_cached(sql).await?, parameters).await };
        bounded(name, is_busy, PATIENCE, query).await
    }

    pub(crate) async fn first(&mut self, sql: &str, with: Parameters<'_>) -> Result<Option<Row>> {
        Ok(self.rows(sql, with).await?.into_iter().next())
    }

    pub(crate) async fn one(&mut self, sql: &str, parameters: Parameters<'_>) -> Result<Row> {
        self.first(sql, parameters).await?.ok_or_else(|| damaged("a row is missing"))
    }

    pub(crate) async fn run(&mut self, sql: &str, parameters: Parameters<'_>) -> Result<()> {
        self.rows(sql, parameters).await.map(drop)
    }

    pub(crate) async fn begin(&mut self) -> Result<()> {
        self.is_in_transaction = true;
        self.script(BEGIN, PATIENCE).await
    }

    /// Begins a transaction and runs its first statement, in one round trip.
    pub(super) async fn begin_with(&mut self, sql: &str, with: Parameters<'_>) -> Result<Vec<Row>> {
        self.is_in_transaction = true;
        let Self { client, name, is_busy, .. } = self;
        let client = client.as_ref().ok_or(Errno::EBADF)?;
        let both = async {
            let first = client.prepare_cached(sql).await?;
            // Each is sent when it is first polled.
            let (begun, rows) =
                futures::join!(client.batch_execute(BEGIN), client.query(&first, with));
            begun.and(rows)
        };
        bounded(name, is_busy, PATIENCE, both).await
    }

    pub(crate) async fn commit(mut self) -> Result<()> {
        self.script("COMMIT", PATIENCE).await?;
        self.is_in_transaction = false;
        Ok(())
    }

    pub(super) async fn script(&mut self, sql: &'static str, patience: Duration) -> Result<()> {
        let Self { client, name, is_busy, .. } = self;
        let client = client.as_ref().ok_or(Errno::EBADF)?;
        bounded(name, is_busy, patience, client.batch_execute(sql)).await
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let Some(client) = self.client.take() else { return };
        match tokio::runtime::Handle::try_current() {
            Ok(_) if !self.is_busy && !self.is_in_transaction => {}
            Ok(runtime) if !self.is_busy => drop(runtime.spawn(async move {
                if !matches!(timeout(PATIENCE, client.batch_execute("ROLLBACK")).await, Ok(Ok(())))
                {
                    drop(Object::take(client));
                }
            })),
            _ => drop(Object::take(client)),
        }
    }
}

async fn bounded<T>(
    name: &str,
    is_busy: &mut bool,
    patience: Duration,
    call: impl Future<Output = Result<T, tokio_postgres::Error>>,
) -> Result<T> {
    *is_busy = true;
    let silent = |_| unavailable(name, format_args!("no answer for {patience:?}"));
    let answer = timeout(patience, call).await.map_err(silent)?;
    *is_busy = false;
    answer.map_err(|error| explain(name, &error))
}

pub(super) fn explain(name: &str, error: &tokio_postgres::Error) -> Error {
    let Some(refusal) = error.as_db_error() else {
        let causes = std::iter::successors(Some(error as &dyn std::error::Error), |it| it.source());
        let cause = causes.map(ToString::to_string).collect::<Vec<_>>().join(": ");
        return unavailable(name, cause);
    };
    let refused =
        |errno| Error::new(errno, format!("the database at {name} says: {}", refusal.message()));
    match (refusal.code(), refusal.code().code().get(..2)) {
        (&SqlState::DISK_FULL, _) => refused(Errno::ENOSPC),
        // A lost connection, a race with another transaction, a lack of resources, a lock that is
        // not to be had, a shutdown or a timeout, and a primary that has become a replica.
        (_, Some("08" | "23" | "40" | "53" | "55" | "57" | "25")) => {
            unavailable(name, refusal.message())
        }
        _ => refused(Errno::EIO),
    }
}

pub(super) fn unavailable(name: &str, cause: impl std::fmt::Display) -> Error {
    Error::new(Errno::EHOSTUNREACH, format!("the database at {name} is unavailable: {cause}"))
}

pub(crate) fn damaged(what: impl std::fmt::Display) -> Error {
    Error::new(Errno::EIO, format!("the export's database is damaged: {what}"))
}
