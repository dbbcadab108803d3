//! Keeps the journal of one export on disk, and sends it: after the delay, for a recall, for room,
//! on `sync`, and at shutdown.
//!
//! The [`Outbox`] decides what goes when. This part only has the timers, the disk
//! and the server.
//!
//! Invariant: an entry leaves the log only once the server has dealt with it, or the user has undone
//! it, and only after every report made before is on disk.

mod courier;
mod destination;
mod first_release;
mod recovery;
mod reporter;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use futures::StreamExt;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use larder_coherence::{
    Flight, FlightId, Landed, Log, Outbox, Position, Recall, Reply, Sent, Stuck, WaitId, is_held_up,
};
use larder_leases::{Scope, Touch};
use larder_proto::{Bug, Errno, Error, RemotePath, Result, blocking, wire};
use tokio::sync::{Notify, RwLock, watch};
use tokio::time::{Instant, sleep, sleep_until};

pub(crate) use self::courier::Courier;
pub(crate) use self::destination::Destination;
#[cfg(any(test, feature = "fuzzing"))]
pub use self::first_release::check_note;
pub(crate) use self::recovery::{Journal, Strays, recover};
pub(crate) use self::reporter::Reporter;
use crate::Graft;
use crate::cache::Cache;
use crate::content::Content;
use crate::invalidations::Invalidations;
use crate::lease::{Lease, now, present};
use crate::tasks::Tasks;
use crate::volume::Shared;

const RETRY_MIN: Duration = Duration::from_millis(250);
const RETRY_MAX: Duration = Duration::from_secs(30);
/// How often a recall is tried against a server that answers, and takes nothing.
const REFUSALS_MAX: u32 = 20;
/// Leaves the rest of a second for the sync itself.
const SYNC_AFTER: Duration = Duration::from_millis(400);
/// About 200 MiB of memory. Sending starts at half of it, and programs wait at all of it.
const ENTRIES_MAX: u64 = 1 << 18;
/// The same for the part of the cache that the log takes. Sessions and private copies leave an eighth.
const SHARE_OF_CACHE: u64 = 16;

/// The server, as far as the journal needs it.
pub(crate) trait Remote: Send + Sync + 'static {
    /// After an error, the server may have applied any part of the flight.
    fn carry(self: Arc<Self>, flight: Flight) -> BoxFuture<'static, Result<Reply>>;
}

pub(crate) struct WriteBack {
    pub lease: Arc<Lease>,
    log: Arc<Log>,
    /// What the log takes of the cache.
    log_bytes: Arc<AtomicU64>,
    cache: Arc<Cache>,
    content: Arc<Content>,
    reporter: Arc<Reporter>,
    invalidations: Arc<Invalidations>,
    delay: Duration,
    /// There may be something to send, or to sync.
    has_news: Notify,
    is_dirty: Notify,
    has_landed: watch::Sender<()>,
    /// Shared while the observer is told of what a flight has outdated.
    invalidating: Arc<RwLock<()>>,
    is_stopping: AtomicBool,
    tasks: Tasks,
}

/// Ends a wait, also if its caller gives up.
struct Waiting<'a>(&'a WriteBack, WaitId);

impl WriteBack {
    pub(crate) fn new(
        shared: &Shared,
        graft: &Graft,
        journal: Option<Journal>,
        lease: &Arc<Lease>,
        content: &Arc<Content>,
        reporter: &Arc<Reporter>,
        invalidations: &Arc<Invalidations>,
    ) -> Arc<Self> {
        let journal = journal.unwrap_or_else(|| Journal::new(&shared.cache, graft));
        let (log, log_bytes) = journal.resume(graft, lease);
        Arc::new(Self {
            lease: lease.clone(),
            log: Arc::new(log),
            log_bytes,
            cache: shared.cache.clone(),
            content: content.clone(),
            reporter: reporter.clone(),
            invalidations: invalidations.clone(),
            delay: shared.config.write_delay,
            has_news: Notify::new(),
            is_dirty: Notify::new(),
            has_landed: watch::Sender::new(()),
            invalidating: Arc::default(),
            is_stopping: false.into(),
            tasks: shared.tasks.clone(),
        })
    }

    pub(crate) fn start(self: &Arc<Self>, remote: Arc<dyn Remote>) {
        self.tasks.spawn(self.clone().keep_sending(remote));
        self.tasks.spawn(self.clone().keep_syncing());
        if self.unsent().0 > 0 {
            self.tasks.spawn(self.clone().drain());
        }
    }

    /// Entries, and the bytes of their content.
    pub(crate) fn unsent(&self) -> (u64, u64) {
        self.lease.coherence().outbox.unsent()
    }

    /// Call it after anything that may have given the sender something to do.
    pub(crate) fn wake(&self) {
        self.has_news.notify_one();
        self.has_landed.send_replace(());
    }

    /// Starts sending everything now.
    pub(crate) fn hurry(&self) {
        self.lease.coherence().outbox.make_due();
        self.wake();
    }

    /// No change is delayed from now on.
    pub(crate) fn stop_delaying(&self) {
        self.is_stopping.store(true, Ordering::Relaxed);
    }

    pub(crate) fn has_room(&self) -> bool {
        let capacity = self.cache.capacity();
        self.unsent().0 < ENTRIES_MAX
            && self.log_bytes.load(Ordering::Relaxed) <= capacity / SHARE_OF_CACHE
            && self.cache.spare() >= capacity / 8 + self.cache.footprint_of_file(0)
    }

    /// Holds a program back while the journal is long or crowds the cache. False if it has no room
    /// for another entry even so.
    pub(crate) async fn make_room(&self) -> bool {
        let ((entries, bytes), capacity) = (self.unsent(), self.cache.capacity());
        let spare = self.cache.spare();
        if entries > 0 && (!self.has_room() || (bytes > 0 && spare < capacity / 8 * 3)) {
            let half = entries.div_ceil(2) as usize;
            // An error is left for the change to meet.
            let _ = Box::pin(self.wait(|outbox| outbox.wait_for_first(half))).await;
            let (log, _) = (self.log.clone(), self.log().await);
            let _ = blocking(move || Ok(log.compact()?)).await;
        } else if entries >= ENTRIES_MAX / 2
            || (bytes > 0 && spare < capacity / 2)
            || self.log_bytes.load(Ordering::Relaxed) > capacity / SHARE_OF_CACHE / 4 * 3
        {
            self.hurry();
        }
        self.has_room() && !self.is_stopping.load(Ordering::Relaxed)
    }

    /// Writes all alterations of the journal so far to the log. Dropping the future does not stop that.
    pub(crate) fn log(&self) -> impl Future<Output = Result<()>> + use<> {
        let (log, lease, cache) = (self.log.clone(), self.lease.clone(), self.cache.clone());
        let written = larder_proto::machine::spawn_blocking(move || write(&log, &lease, &cache));
        self.has_news.notify_one();
        self.is_dirty.notify_one();
        async { larder_proto::joined(written.await).map(drop) }
    }

    /// Returns once the server has the entries that `scopes` depend on.
    pub(crate) async fn send(&self, scopes: &[Scope]) -> Result<Sent> {
        self.wait(|outbox| outbox.wait_for(scopes)).await.map_err(|stuck| stuck.error)
    }

    /// As [`Self::send`], for all at and below `top`. When it returns, the log and the observer know.
    pub(crate) async fn send_all(&self, top: &RemotePath) -> Result<(), Stuck> {
        let sent = self.wait(|outbox| match top.is_root() {
            true => outbox.wait_for_first(usize::MAX),
            false => outbox.wait_for(&[Scope::Tree(top.clone())]),
        });
        let sent = sent.await;
        // If this fails, the next start sends more, which the server knows to be repeats.
        let _ = self.log().await;
        drop(self.invalidating.write().await);
        sent.map(drop)
    }

    /// Gives up the unsent content of the file at `path`. False if there is none.
    pub(crate) async fn discard(&self, path: &RemotePath) -> Result<bool> {
        let mut has_landed = self.has_landed.subscribe();
        loop {
            let discarded = self.lease.coherence().discard(path, present());
            match discarded {
                Err(error) if error.is(Errno::EBUSY) => drop(has_landed.changed().await),
                Err(_) => return Ok(false),
                Ok(()) => return self.log().await.map(|()| true),
            }
        }
    }

    /// Answers a recall in a task of its own, for as long as the delegation stands.
    pub(crate) fn answer(self: &Arc<Self>, recall: Recall) {
        let write_back = self.clone();
        self.tasks.spawn(async move {
            let mut refusals = 0;
            while write_back.lease.coherence().delegations.is_owed(&recall.cede) {
                match write_back.prepare_cede(&recall).await {
                    Err(error) if error.is(Errno::EHOSTUNREACH) => {}
                    // Others must not wait for ever on a full disk. The entries stay unsent.
                    Err(error) if !is_held_up(&error) && refusals < REFUSALS_MAX => refusals += 1,
                    _ => break,
                }
                sleep(RETRY_MIN).await;
            }
            write_back.lease.cede(&recall);
            write_back.wake();
        });
    }

    pub(crate) fn give_back_needless(self: &Arc<Self>) {
        let recalls = self.lease.coherence().give_back_needless();
        recalls.into_iter().for_each(|recall| self.answer(recall));
    }

    /// For a change that may take a directory away in which names are reserved.
    pub(crate) fn give_back_reserving(self: &Arc<Self>, touch: &Touch) {
        let recalls = self.lease.coherence().give_back_reserving(touch);
        recalls.into_iter().for_each(|recall| self.answer(recall));
    }

    /// Puts the log on stable storage for the last time.
    pub(crate) async fn finish(&self) {
        if let Err(error) = self.sync().await {
            tracing::error!("{error}");
        }
    }

    async fn prepare_cede(&self, recall: &Recall) -> Result<()> {
        let scope = &recall.cede.scope;
        let is_in_scope = |path: &RemotePath, _| scope.contains(&Scope::Entry(path.clone()));
        if self.lease.has_reserved(is_in_scope) {
            // The server must know them by these paths, and before it lets anybody else in.
            let reserved = self.lease.reserved(is_in_scope).into_iter().map(Scope::Entry);
            let sent = self.send(&Vec::from_iter(reserved)).await;
            self.lease.claim_reservations(is_in_scope).await.and(sent)?;
        }
        if Bug::CedesBeforeSending.is_planted() {
            return Ok(());
        }
        self.wait(|outbox| outbox.wait_for_recall(recall)).await.map_err(|stuck| stuck.error)?;
        drop(self.invalidating.write().await);
        Ok(())
    }

    /// `begin` gives `None` if there is nothing to wait for.
    async fn wait(&self, begin: impl FnOnce(&mut Outbox) -> Option<WaitId>) -> Result<Sent, Stuck> {
        let mut has_landed = self.has_landed.subscribe();
        let Some(id) = begin(&mut self.lease.coherence().outbox) else {
            return Ok(Sent { is_applied: true });
        };
        let _waiting = Waiting(self, id);
        let link = &self.lease.link;
        if link.export_id() == 0
            && let Err(error) = link.learn_export().await
        {
            self.lease.coherence().outbox.halt(error);
        }
        self.has_news.notify_one();
        loop {
            if let Some(outcome) = self.lease.coherence().outbox.poll(id) {
                return outcome;
            }
            // The sender is a field of `self`, so it cannot be gone.
            let _ = has_landed.changed().await;
        }
    }

    /// The one task that sends the journal.
    async fn keep_sending(self: Arc<Self>, remote: Arc<dyn Remote>) {
        let (link, mut flights, mut cancels) =
            (&self.lease.link, FuturesUnordered::new(), BTreeMap::new());
        let (mut due_at, mut retry_at, mut pause) = (None, None, RETRY_MIN);
        loop {
            let (export, can_follow) =
                (link.export_id(), link.supports(wire::Capability::Delegations));
            {
                let mut coherence = self.lease.coherence();
                while let Some(flight) = coherence.flights().depart(can_follow, now()) {
                    let (id, reply) =
                        (flight.id, tokio::spawn(self.clone().fly(remote.clone(), flight)));
                    cancels.insert(id, reply.abort_handle());
                    flights.push(async move { (id, reply.await) });
                }
                // The delay counts from the first change, or a busy file would never be sent.
                due_at = due_at.or_else(|| Instant::now().checked_add(self.delay));
                due_at = due_at.filter(|_| coherence.outbox.has_undue());
                retry_at = retry_at.or_else(|| Some(Instant::now() + pause));
                retry_at = retry_at.filter(|_| coherence.outbox.needs_retry());
                if coherence.outbox.unsent().0 == 0 {
                    pause = RETRY_MIN;
                }
            }
            tokio::select! {
                Some((id, reply)) = flights.next() => {
                    if cancels.remove(&id).is_some() {
                        let abandoned = self.land(id, larder_proto::joined(reply));
                        abandoned.iter().filter_map(|id| cancels.remove(id)).for_each(|it| it.abort());
                    }
                }
                () = self.has_news.notified() => {}
                () = link.until_export(|id| id != export) => self.wake(),
                () = until(due_at) => {
                    self.lease.coherence().outbox.make_due();
                    due_at = None;
                }
                () = until(retry_at) => {
                    self.lease.coherence().outbox.retry();
                    (retry_at, pause) = (None, RETRY_MAX.min(pause * 2));
                }
            }
        }
    }

    async fn fly(self: Arc<Self>, remote: Arc<dyn Remote>, flight: Flight) -> Result<Reply> {
        // Or a kill would bring back the entries that these have replaced, as conflicts. If the disk
        // takes nothing, sending is the only way to save them.
        let _ = self.log().await;
        remote.carry(flight).await
    }

    /// Returns the flights to cancel.
    fn land(&self, id: FlightId, reply: Result<Reply>) -> Vec<FlightId> {
        let Landed { stale, setbacks, abandoned, .. } = {
            let mut coherence = self.lease.coherence();
            let landed = coherence.flights().land(id, reply, now());
            // Under the lock, so that the log gets no record of an entry before its report.
            landed.settled.iter().for_each(|(entry, fate)| self.reporter.report_fate(entry, fate));
            // Likewise, so that no open finds the names without their records.
            self.content.record(&landed.settled);
            landed
        };
        setbacks.iter().for_each(|(path, error)| self.reporter.report_setback(path, error));
        if !stale.is_empty() {
            // Not waited for: a call of the observer may be waiting for this flight, and hold it up.
            let (invalidations, lock) = (self.invalidations.clone(), self.invalidating.clone());
            let turn = lock.clone().try_read_owned();
            self.tasks.spawn(async move {
                let _turn = match turn {
                    Ok(turn) => turn,
                    Err(_) => lock.read_owned().await,
                };
                invalidations.tell(stale).await;
            });
        }
        drop(self.log());
        self.has_landed.send_replace(());
        abandoned
    }

    /// Sends what an earlier run has left, and then lets others past.
    async fn drain(self: Arc<Self>) {
        while let Err(stuck) = self.wait(|outbox| outbox.wait_for_first(usize::MAX)).await
            && stuck.error.is(Errno::EHOSTUNREACH)
        {
            self.lease.link.until_up().await;
            sleep(RETRY_MIN).await;
        }
        self.give_back_needless();
    }

    async fn keep_syncing(self: Arc<Self>) {
        let mut last_error = None;
        loop {
            match self.sync().await {
                Ok(()) => last_error = None,
                Err(error) if last_error.as_ref() == Some(&error) => {}
                Err(error) => {
                    tracing::error!("{error}; changes are not delayed until that works");
                    last_error = Some(error);
                }
            }
            if last_error.is_none() {
                self.is_dirty.notified().await;
            }
            sleep(SYNC_AFTER).await;
        }
    }

    async fn sync(&self) -> Result<()> {
        let (log, lease, cache) = (self.log.clone(), self.lease.clone(), self.cache.clone());
        blocking(move || {
            let floor = write(&log, &lease, &cache)?;
            log.sync().map_err(|error| about_log(&cache, error))?;
            lease.coherence().outbox.synced(floor);
            Ok(())
        })
        .await
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.lease.coherence().outbox.end_wait(self.1);
        self.0.has_news.notify_one();
    }
}

/// Returns the position below which the log now has no entry. Blocks.
fn write(log: &Log, lease: &Lease, cache: &Cache) -> Result<Position> {
    let (reports, mut unsaved) = (cache.reports(), None);
    let take = || {
        loop {
            let serial = reports.last_serial();
            if let Err(error) = reports.flush(cache) {
                unsaved = Some(error);
                return Err(std::io::ErrorKind::Other.into());
            }
            let mut coherence = lease.coherence();
            if reports.last_serial() == serial {
                return Ok(coherence.outbox.take_records());
            }
        }
    };
    let floor = log.write(take);
    // Holds may have kept the cache above a size that has been lowered.
    cache.trim();
    floor.map_err(|error| unsaved.unwrap_or_else(|| about_log(cache, error)))
}

fn about_log(cache: &Cache, error: std::io::Error) -> Error {
    Error::from(error).about(format_args!("cannot write the journal in {:?}", cache.path()))
}

async fn until(time: Option<Instant>) {
    match time {
        Some(time) => sleep_until(time).await,
        None => std::future::pending().await,
    }
}
