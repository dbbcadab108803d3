//! Connections to PostgreSQL. Every wait has a bound, and every value is a bound parameter.
//!
//! A failure that may pass is EHOSTUNREACH, which a proxy takes as "try again, and do not assume
//! that the change was not made".

mod schema;
mod url;

use std::sync::Arc;
use std::time::Duration;

use deadpool_postgres::{Manager, Object, Pool, PoolError};
use larder_proto::{Errno, Error, Result, blocking};
use tokio::time::timeout;
use tokio_postgres::Row;
use tokio_postgres::config::TargetSessionAttrs;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::ToSql;
use tokio_postgres_rustls::MakeRustlsConnect;

use self::url::Target;

/// PostgreSQL allows 100 by default, which this leaves to four servers and their tools.
const CONNECTIONS: usize = 16;
/// For a connection, and for one statement. None touches more than a few thousand rows.
const PATIENCE: Duration = Duration::from_secs(10);
/// Plans are kept, and one made while a table was small must not scan it once it is large. A
/// session of a frozen server must not keep its locks.
const SESSION: &str = "-c search_path=larder -c synchronous_commit=on -c enable_seqscan=off \
    -c jit=off -c plan_cache_mode=force_generic_plan -c client_min_messages=warning \
    -c statement_timeout=10s -c idle_in_transaction_session_timeout=10s";
/// The advisory lock on the shape of the tree.
const TREE_LOCK: i64 = 0x6c61_7264_6572_0001;

type Parameters<'a> = &'a [&'a (dyn ToSql + Sync)];

/// A database that holds an export, in the schema that this release knows.
pub struct Metadata {
    pub(crate) database: Database,
    /// Of the export.
    pub id: u64,
}

#[derive(Clone)]
pub(crate) struct Database {
    pool: Pool,
    origin: Arc<(tokio_postgres::Config, MakeRustlsConnect)>,
    name: Arc<str>,
}

/// Dropping it rolls back what is not committed.
pub(crate) struct Connection {
    client: Option<Object>,
    name: Arc<str>,
    is_in_transaction: bool,
    /// A call has not returned, so nobody else can use it.
    is_busy: bool,
}

/// What a transaction writes.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Writes {
    /// Rows that a later transaction checks, so that its commit need not wait for the disk.
    Scratch,
    Rows,
    /// Entries. No directory moves or goes meanwhile.
    Entries,
    /// Moves or removes a directory, while no other entry changes.
    Shape,
}

impl Metadata {
    /// Makes the schema in a database that has none, and migrates an older one.
    pub async fn create(url: &str) -> Result<Self> {
        let database = Database::at(url).await?;
        schema::migrate(&database, schema::MIGRATIONS).await?;
        Self::of(database).await
    }

    /// Changes nothing.
    pub async fn open(url: &str) -> Result<Self> {
        let database = Database::at(url).await?;
        schema::expect_current(&database).await?;
        Self::of(database).await
    }

    async fn of(database: Database) -> Result<Self> {
        let id: i64 = database.connect().await?.one("SELECT id FROM export", &[]).await?.get(0);
        Ok(Self { database, id: id as u64 })
    }
}

impl Database {
    async fn at(url: &str) -> Result<Self> {
        let target = Target::parse(url)?;
        let (name, mut config) = (target.name(), target.config.clone());
        let options = format!("{} {SESSION}", config.get_options().unwrap_or_default());
        config.options(options).target_session_attrs(TargetSessionAttrs::ReadWrite);
        if config.get_application_name().is_none() {
            config.application_name("larder");
        }
        if config.get_connect_timeout().is_none() {
            config.connect_timeout(PATIENCE / 4);
        }
        let tls = MakeRustlsConnect::new(blocking(move || target.tls()).await?);
        Self::pooled(Arc::new((config, tls)), name.into(), CONNECTIONS)
    }

    /// With one connection of its own, which no load on the others can take.
    pub(crate) fn apart(&self) -> Result<Self> {
        Self::pooled(self.origin.clone(), self.name.clone(), 1)
    }

    fn pooled(
        origin: Arc<(tokio_postgres::Config, MakeRustlsConnect)>,
        name: Arc<str>,
        size: usize,
    ) -> Result<Self> {
        let manager = Manager::new(origin.0.clone(), origin.1.clone());
        let pool = Pool::builder(manager).max_size(size).build().map_err(Error::protocol)?;
        Ok(Self { pool, origin, name })
    }

    pub(crate) async fn connect(&self) -> Result<Connection> {
        let client = match timeout(PATIENCE, self.pool.get()).await {
            Ok(Ok(client)) => client,
            Ok(Err(PoolError::Backend(error))) => return Err(explain(&self.name, &error)),
            Ok(Err(error)) => return Err(unavailable(&self.name, error)),
            Err(_) => return Err(self.silent(PATIENCE)),
        };
        let name = self.name.clone();
        Ok(Connection { client: Some(client), name, is_in_transaction: false, is_busy: false })
    }

    pub(crate) async fn rows(&self, sql: &str, parameters: Parameters<'_>) -> Result<Vec<Row>> {
        self.connect().await?.rows(sql, parameters).await
    }

    /// Starts a transaction that commits in `term` or not at all: a takeover waits for its lock
    /// on the term, or ends it.
    pub(crate) async fn write(&self, term: u64, writes: Writes) -> Result<Connection> {
        macro_rules! fenced {
            ($select:literal) => {
                concat!(
                    "SELECT ",
                    $select,
                    " FROM (SELECT FROM office ",
                    "WHERE term = $1 AND expires > clock_timestamp() FOR KEY SHARE) AS held"
                )
            };
        }
        let fence = match writes {
            Writes::Scratch => fenced!("$2::bigint, set_config('synchronous_commit', 'off', true)"),
            Writes::Rows => fenced!("$2::bigint"),
            Writes::Entries => fenced!("pg_advisory_xact_lock_shared($2)"),
            Writes::Shape => fenced!("pg_advisory_xact_lock($2)"),
        };
        let mut connection = self.connect().await?;
        connection.begin().await?;
        if connection.rows(fence, &[&(term as i64), &TREE_LOCK]).await?.is_empty() {
            return Err(larder_server::deposed());
        }
        Ok(connection)
    }

    pub(crate) fn silent(&self, time: Duration) -> Error {
        unavailable(&self.name, format_args!("no answer for {time:?}"))
    }
}

impl Connection {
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
        self.script("BEGIN ISOLATION LEVEL READ COMMITTED", PATIENCE).await
    }

    pub(crate) async fn commit(mut self) -> Result<()> {
        self.script("COMMIT", PATIENCE).await?;
        self.is_in_transaction = false;
        Ok(())
    }

    async fn script(&mut self, sql: &'static str, patience: Duration) -> Result<()> {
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

fn explain(name: &str, error: &tokio_postgres::Error) -> Error {
    let Some(refusal) = error.as_db_error() else {
        let causes = std::iter::successors(Some(error as &dyn std::error::Error), |it| it.source());
        let cause = causes.map(ToString::to_string).collect::<Vec<_>>().join(": ");
        let advice = match cause.contains("TLS") {
            true => {
                "; give its authority as ?sslrootcert=FILE, or do without TLS by ?sslmode=disable"
            }
            false => "",
        };
        return unavailable(name, format_args!("{cause}{advice}"));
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

fn unavailable(name: &str, cause: impl std::fmt::Display) -> Error {
    Error::new(Errno::EHOSTUNREACH, format!("the database at {name} is unavailable: {cause}"))
}

pub(crate) fn damaged(what: impl std::fmt::Display) -> Error {
    Error::new(Errno::EIO, format!("the export's database is damaged: {what}"))
}
