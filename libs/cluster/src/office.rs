//! Decides which server is active. The database does the deciding: one row holds the term, and
//! when it ends by the database's clock.
//!
//! Invariant: a server takes its term to end before the database does. It counts from when it
//! asked, on a clock that runs during suspend, less 2%.
//!
//! Invariant: a term that has lapsed is never taken up again. Its server stands for the next.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use larder_leases::{ProxyId, Role};
use larder_proto::{JournalId, Result, since_boot};
use larder_server::store::Outcome;
use larder_server::{Office, Roster, Server, Term, deposed};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};
use uuid::Uuid;

use crate::database::{Connection, Database, Writes, damaged};
use crate::{Cluster, Config, marks};

/// A shorter term would lapse at every hiccup of the database.
const TERM_MIN: Duration = Duration::from_secs(1);
/// A lease ends with the term at the latest, so this keeps leases near their full length.
const RENEWALS_PER_TERM: u32 = 10;
const REGISTER_EVERY: Duration = Duration::from_secs(3600);
/// An id is a term, and a count within it.
const COUNT_BITS: u32 = 40;
const ROLES: [Role; 3] = [Role::Checks, Role::Caches, Role::Delays];

/// The term that this server holds, if it does.
#[derive(Default)]
pub(crate) struct Seat(Mutex<Option<Held>>);

struct Held {
    term: u64,
    until: Duration,
    count: u64,
}

pub(crate) struct Candidate {
    cluster: Arc<Cluster>,
    server: Server,
    database: Database,
    identity: i64,
    address: String,
    length: Duration,
}

/// One term, for the server.
struct InOffice {
    cluster: Arc<Cluster>,
    term: u64,
}

impl Seat {
    pub(crate) fn term(&self) -> Result<u64> {
        self.with(|held| held.term).ok_or_else(deposed)
    }

    /// Never given before, by any server.
    pub(crate) fn new_id(&self) -> Result<i64> {
        let id = self.with(|held| {
            held.count += 1;
            if held.count >> COUNT_BITS != 0 {
                held.until = Duration::ZERO;
                return None;
            }
            Some((held.term << COUNT_BITS | held.count) as i64)
        });
        id.flatten().ok_or_else(deposed)
    }

    pub(crate) fn forfeit(&self, term: u64) {
        self.0.lock().take_if(|held| held.term == term);
    }

    fn with<T>(&self, look: impl FnOnce(&mut Held) -> T) -> Option<T> {
        self.0.lock().as_mut().filter(|held| since_boot() < held.until).map(look)
    }
}

impl Candidate {
    pub(crate) fn new(cluster: &Arc<Cluster>, server: &Server, config: Config) -> Result<Self> {
        Ok(Self {
            cluster: cluster.clone(),
            server: server.clone(),
            database: cluster.database.apart()?,
            identity: config.identity as i64,
            address: config.address,
            length: config.settings.lease_term.max(TERM_MIN),
        })
    }

    /// Lets new tickets name this server.
    pub(crate) async fn register(&self) -> Result<()> {
        let sql = "INSERT INTO servers VALUES ($1, now())
            ON CONFLICT (address) DO UPDATE SET seen = now()";
        self.database.rows(sql, &[&self.address]).await.map(drop)
    }

    pub(crate) async fn campaign(self: Arc<Self>) {
        let tick = (self.length / RENEWALS_PER_TERM).min(Duration::from_secs(1));
        let (mut pause, mut registered) = (tick, Instant::now());
        loop {
            sleep(pause).await;
            let is_due = registered.elapsed() > REGISTER_EVERY;
            if is_due && self.register().await.is_ok() {
                registered = Instant::now();
            }
            pause = match self.step().await {
                Ok(until_vacant) => tick.min(until_vacant),
                Err(error) if self.cluster.seat.term().is_ok() => {
                    tracing::warn!("cannot renew this server's term: {error}");
                    tick
                }
                Err(error) => {
                    self.server.stand_by(Err(error));
                    tick
                }
            };
        }
    }

    /// Renews the term, or takes the next if that is free. Returns how long the present one lasts.
    pub(crate) async fn step(&self) -> Result<Duration> {
        let connection = self.database.connect().await?;
        // Soon enough for a second try within the term, on a new connection.
        let patience = (self.length / 3).max(TERM_MIN);
        let stepped = timeout(patience, self.renew_or_take(connection)).await;
        stepped.unwrap_or_else(|_| Err(self.database.silent(patience)))
    }

    async fn renew_or_take(&self, mut connection: Connection) -> Result<Duration> {
        let (seat, seconds) = (&self.cluster.seat, self.length.as_secs_f64());
        if let Ok(term) = seat.term() {
            let until = self.end_of_term();
            let sql = "UPDATE office
                SET expires = greatest(expires, clock_timestamp() + make_interval(secs => $2))
                WHERE term = $1 AND expires > clock_timestamp() RETURNING term";
            let is_renewed = connection.first(sql, &[&(term as i64), &seconds]).await?.is_some();
            if is_renewed && seat.with(|held| held.until = until).is_some() {
                return Ok(self.length);
            }
        }
        *seat.0.lock() = None;

        let sql = "SELECT term, address, holder IS NULL OR holder = $1,
            greatest(0, extract(epoch FROM expires - clock_timestamp()))::float8 FROM office";
        let office = connection.one(sql, &[&self.identity]).await?;
        let (last, is_free): (i64, bool) = (office.get(0), office.get(2));
        let left = Duration::try_from_secs_f64(office.get(3)).map_err(damaged)?;
        if !is_free && !left.is_zero() {
            self.server.stand_by(Ok(office.get(1)));
            return Ok(left);
        }
        // A frozen server may be in the middle of a transaction, with its lock on the term.
        let sql = "SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid)
            WHERE relation = 'office'::regclass AND mode = 'RowShareLock' AND database = datid
            AND datname = current_database() AND usename = current_user
            AND EXISTS (SELECT FROM office WHERE term = $1 AND (expires <= clock_timestamp() OR $2))";
        connection.run(sql, &[&last, &is_free]).await?;

        let until = self.end_of_term();
        let sql = "UPDATE office SET term = term + 1, holder = $2, address = $3,
                expires = greatest(expires, clock_timestamp() + make_interval(secs => $4))
            WHERE term = $1 AND (holder IS NULL OR holder = $2 OR expires <= clock_timestamp())
            RETURNING term";
        let taken =
            connection.first(sql, &[&last, &self.identity, &self.address, &seconds]).await?;
        let Some(term) = taken.map(|row| row.get::<_, i64>(0) as u64) else {
            return Ok(Duration::ZERO);
        };
        // Every lease ends with `left`. Beyond that, waiting only lets owners keep their files.
        let wait = left.max(self.length * 3 / 4).as_millis() as u64 + 1;
        let leases = connection.rows("SELECT proxy, role FROM leases", &[]).await?;
        let earlier = leases.iter().map(|row| {
            let role = ROLES.get(row.get::<_, i16>(1) as usize).unwrap_or(&Role::Delays);
            (ProxyId(row.get::<_, i64>(0) as u64), *role, wait)
        });
        // A database that is restored from a backup gives out its terms again.
        let count = Uuid::new_v4().as_u64_pair().1 % (1 << (COUNT_BITS - 1));
        *seat.0.lock() = Some(Held { term, until, count });
        let office = Arc::new(InOffice { cluster: self.cluster.clone(), term });
        self.server.take_office(Term { number: term, office, earlier: earlier.collect() });
        Ok(self.length)
    }

    /// The term keeps its end, which tells the next server how long the leases may last.
    pub(crate) async fn resign(&self) {
        *self.cluster.seat.0.lock() = None;
        let sql = "UPDATE office SET holder = NULL WHERE holder = $1";
        let _ = timeout(TERM_MIN, self.cluster.database.rows(sql, &[&self.identity])).await;
    }

    fn end_of_term(&self) -> Duration {
        since_boot() + self.length - self.length / 50
    }
}

#[async_trait]
impl Office for InOffice {
    fn remaining(&self) -> Option<Duration> {
        let remaining = |held: &mut Held| (held.term, held.until.saturating_sub(since_boot()));
        self.cluster.seat.with(remaining).filter(|(term, _)| *term == self.term).map(|it| it.1)
    }

    async fn outcomes_of(&self, changes: &[Uuid]) -> Result<Vec<(Uuid, Outcome)>> {
        self.cluster.outcomes_of(changes).await
    }

    async fn load_mark(&self, journal: JournalId) -> Result<Option<Vec<u8>>> {
        marks::load(&self.cluster.database, journal).await
    }

    async fn save_mark(&self, journal: JournalId, mark: Vec<u8>) -> Result<()> {
        marks::save(&self.cluster.database, self.term, journal, &mark).await
    }
}

#[async_trait]
impl Roster for InOffice {
    async fn set(&self, proxy: ProxyId, lease: Option<(Role, Duration)>) -> Result<()> {
        let proxy = proxy.0 as i64;
        let mut write = self.cluster.database.write(self.term, Writes::Rows).await?;
        match lease.and_then(|(role, _)| ROLES.iter().position(|&known| known == role)) {
            Some(role) => {
                let sql = "INSERT INTO leases VALUES ($1, $2)
                    ON CONFLICT (proxy) DO UPDATE SET role = $2";
                write.run(sql, &[&proxy, &(role as i16)]).await?;
            }
            None => write.run("DELETE FROM leases WHERE proxy = $1", &[&proxy]).await?,
        }
        write.commit().await
    }
}
