//! Connections to PostgreSQL, and the transactions that check the term. Every value is a bound
//! parameter.

mod connection;
mod dial;
mod schema;
mod tls;
mod url;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use deadpool::Runtime;
use deadpool::managed::{Pool, PoolError};
use larder_proto::{Errno, Error, Result, blocking};
use tokio_postgres::Row;

pub(crate) use self::connection::{Connection, damaged};
use self::connection::{PATIENCE, Parameters, unavailable};
use self::dial::Dialer;
use self::url::Target;

/// PostgreSQL allows 100 by default, which this leaves to four servers and their tools.
const CONNECTIONS: usize = 16;
/// The advisory lock on the shape of the tree.
const TREE_LOCK: i64 = 0x6c61_7264_6572_0001;

/// A database that holds an export, in the schema that this release knows.
pub struct Metadata {
    pub(crate) database: Database,
    /// Of the export.
    pub id: u64,
}

#[derive(Clone)]
pub(crate) struct Database {
    hosts: Arc<[Dialer]>,
    /// One for each host.
    pools: Arc<[Pool<Dialer>]>,
    /// The host that answered last.
    current: Arc<AtomicUsize>,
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
        let targets = Target::parse_all(url)?;
        let patience = if targets.len() > 1 { PATIENCE / 4 } else { PATIENCE };
        let dialers = move || targets.into_iter().map(|it| Dialer::new(it, patience)).collect();
        let hosts = blocking(dialers).await?;
        Self::pooled(hosts, Arc::default(), CONNECTIONS)
    }

    /// With one connection of its own, which no load on the others can take.
    pub(crate) fn apart(&self) -> Result<Self> {
        Self::pooled(self.hosts.clone(), self.current.clone(), 1)
    }

    fn pooled(hosts: Arc<[Dialer]>, current: Arc<AtomicUsize>, size: usize) -> Result<Self> {
        let pool = |host: &Dialer| {
            let pool = Pool::builder(host.clone()).runtime(Runtime::Tokio1).max_size(size);
            pool.wait_timeout(Some(PATIENCE)).build().map_err(Error::protocol)
        };
        Ok(Self { pools: hosts.iter().map(pool).collect::<Result<_>>()?, hosts, current })
    }

    /// To the host that takes writes.
    pub(crate) async fn connect(&self) -> Result<Connection> {
        let (first, mut failure) = (self.current.load(Relaxed), None);
        for index in (0..self.hosts.len()).map(|step| (first + step) % self.hosts.len()) {
            let name = self.hosts[index].name.clone();
            let error = match self.pools[index].get().await {
                Ok(client) => {
                    let _ = self.current.compare_exchange(first, index, Relaxed, Relaxed);
                    return Ok(Connection::new(client, name));
                }
                Err(PoolError::Backend(error)) => error,
                Err(_) => return Err(unavailable(&name, "all connections to it are busy")),
            };
            failure.get_or_insert(error);
        }
        Err(failure.unwrap_or_else(|| Errno::EHOSTUNREACH.into()))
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
        if connection.begin_with(fence, &[&(term as i64), &TREE_LOCK]).await?.is_empty() {
            return Err(larder_server::deposed());
        }
        Ok(connection)
    }

    pub(crate) fn silent(&self, time: Duration) -> Error {
        unavailable(
            &self.hosts[self.current.load(Relaxed)].name,
            format_args!("no answer for {time:?}"),
        )
    }
}
