//! The proxy's connections to the server of one export, and whether that server is alive.
//!
//! A slow call and a dead server look alike to the caller, so calls have no deadline of their own
//! to speak of. A heartbeat decides: once it has gone unanswered for the timeout the link is down,
//! every waiting call fails, and new ones fail quickly until the heartbeat is answered again.

mod calls;
mod connect;
mod cut;
mod download;
mod duplex;
mod export;
mod handshake;
mod lanes;
mod pace;
mod retry;
mod servers;
mod subscribed;
mod upload;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use larder_access::Dialer;
use larder_leases::ProxyId;
use larder_proto::{Attributes, Counter, Errno, Error, transport, wire};
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, watch};
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_stream::wrappers::WatchStream;
use tonic::{Code, Status};

pub(crate) use self::calls::{Outcome, Page};
use self::connect::Client;
pub(crate) use self::connect::channel;
pub(crate) use self::download::{Answer, Download, Opened, Opening};
use self::handshake::Handshake;
use self::pace::Pace;
pub(crate) use self::retry::{ChangeId, Failure, Patience};
use self::servers::Servers;
pub(crate) use self::subscribed::Subscribed;
pub(crate) use self::upload::{Piece, Upload, UploadError};
use crate::stats::Counters;
use crate::{Compress, Config, Graft};

/// How long a call waits for a link that is down to come back, in case it just has.
const SECOND_CHANCE: Duration = Duration::from_millis(250);
/// A server that answers heartbeats but not a call, perhaps stuck on its disk, gets this long.
const ANSWER_WAIT_MAX: Duration = Duration::from_secs(600);

/// Leaves time to end an interrupted call within a second.
const SILENCE_MIN: Duration = Duration::from_millis(600);

pub(crate) struct Link {
    servers: Servers,
    /// Differs between the volumes of a proxy.
    pub salt: u64,
    /// This start of this proxy.
    run: wire::Caller,
    timeout: Duration,
    /// Bytes on their way, by lane.
    loads: [Counter; 2],
    pace: Mutex<Pace>,
    compress: Compress,
    health: watch::Sender<Health>,
    probe_now: Notify,
    pings_answered: Counter,
    epoch: AtomicU64,
    export_id: watch::Sender<u64>,
    handshake: Handshake,
    space: Mutex<wire::Space>,
    /// Bytes that all uploads together may keep in memory until the server has them.
    upload_budget: Arc<Semaphore>,
    counters: Arc<Counters>,
}

#[derive(Clone, PartialEq)]
enum Health {
    Untried,
    Up,
    Down(Error),
}

impl Link {
    pub(crate) fn new(
        graft: &Graft,
        &Config { timeout, compress, ref peers, .. }: &Config,
        proxy: ProxyId,
        counters: Arc<Counters>,
    ) -> Result<Arc<Self>, Error> {
        let mut dialer = Dialer::new(graft.ticket.as_ref())?;
        dialer.route = graft.route.clone();
        Ok(Arc::new(Self {
            run: wire::Caller {
                proxy: proxy.0,
                generation: larder_proto::since_boot().as_nanos() as u64,
            },
            // Only the active server knows which peers have a chunk.
            servers: Servers::new(&graft.server, dialer, timeout, peers.is_none()),
            timeout,
            salt: graft.salt(),
            loads: Default::default(),
            pace: Mutex::default(),
            compress,
            health: watch::Sender::new(Health::Untried),
            probe_now: Notify::new(),
            pings_answered: Counter::default(),
            epoch: AtomicU64::new(0),
            export_id: watch::Sender::new(0),
            handshake: Handshake::default(),
            space: Mutex::default(),
            upload_budget: Arc::new(Semaphore::new(2 * transport::WINDOW_BYTES as usize)),
            counters,
        }))
    }

    /// Of the active server.
    pub(crate) fn address(&self) -> &str {
        &self.servers.active().address
    }

    /// Two servers may well give one id to two files.
    fn salted(&self, attributes: Attributes) -> Attributes {
        Attributes { file_id: attributes.file_id ^ self.salt, ..attributes }
    }

    /// Whether the server has stopped answering. It is asked out of turn, and has three of its
    /// recent round trips to answer, or to send anything else.
    pub(crate) async fn is_silent(&self) -> bool {
        self.probe().await.is_err()
    }

    /// As [`Self::is_silent`]: the round trip if the heartbeat is answered, or why the server counts as silent.
    pub(crate) async fn probe(&self) -> Result<Option<Duration>, Error> {
        let (patience, received, sent) = (self.probe_patience(), self.received(), Instant::now());
        let error = match timeout(patience, self.ask_export()).await {
            Ok(Ok(_)) => return Ok(Some(sent.elapsed())),
            _ if self.received() != received => return Ok(None),
            Ok(Err(failure)) => failure.error,
            Err(_) => self.unreachable(&format!("no answer for {} ms", patience.as_millis())),
        };
        // So that the end of the silence is heard at once.
        self.probe_now.notify_one();
        Err(error)
    }

    pub(crate) fn probe_patience(&self) -> Duration {
        SILENCE_MIN.max(3 * self.pace.lock().recent_round_trip())
    }

    /// Waits for the first heartbeat's outcome, and fails if the link is down.
    pub(crate) async fn check(&self) -> Result<(), Error> {
        let _ = self.health.subscribe().wait_for(|health| *health != Health::Untried).await;
        self.ready().await
    }

    /// Stays the same for as long as the server is silent.
    pub(crate) fn heard(&self) -> u64 {
        self.salt.wrapping_add(self.received()).wrapping_add(self.pings_answered.get())
    }

    /// Of content, to any server.
    pub(crate) fn bytes_sent(&self) -> u64 {
        self.counters.bytes_to_server.get()
    }

    fn received(&self) -> u64 {
        self.counters.bytes_from_server.get()
    }

    pub(crate) fn is_up(&self) -> bool {
        *self.health.borrow() == Health::Up
    }

    /// Whether the server runs the first release, as of its latest heartbeat.
    pub(crate) fn is_first_release(&self) -> bool {
        self.handshake.is_first_release()
    }

    /// Whether the server named `capability` in its latest heartbeat.
    pub(crate) fn supports(&self, capability: wire::Capability) -> bool {
        self.handshake.supports(capability)
    }

    /// False until the server has answered.
    pub(crate) fn is_known_to_lack(&self, capability: wire::Capability) -> bool {
        self.handshake.lacks(capability)
    }

    pub(crate) fn space(&self) -> wire::Space {
        *self.space.lock()
    }

    pub(crate) fn count_request(&self) {
        self.counters.server_rpcs.add(1);
    }

    pub(crate) async fn until_up(&self) {
        let _ = self.health.subscribe().wait_for(|health| *health == Health::Up).await;
    }

    /// Waits for the server to do `what`, within the timeout.
    pub(crate) async fn unless_down<T>(
        &self,
        what: &str,
        done: impl Future<Output = T>,
    ) -> Result<T, Error> {
        self.ready().await?;
        tokio::select! {
            done = timeout(self.timeout, done) => done.map_err(|_| self.unreachable(&format!("it did not {what} in time"))),
            error = self.down() => Err(error),
        }
    }

    /// Sends heartbeats for ever.
    pub(crate) async fn monitor(self: Arc<Self>) {
        tokio::join!(self.watch_active(), self.watch_others());
    }

    async fn watch_active(&self) {
        let started = Instant::now();
        let interval = (self.timeout / 10).min(Duration::from_secs(1));
        // Counted from the first heartbeat without an answer, so that a pause of this process
        // does not count against the server.
        let mut deadline = None;
        let mut run = Some(self.run);
        loop {
            let give_up = *deadline.get_or_insert_with(|| Instant::now() + self.timeout - interval);
            let sent = Instant::now();
            let server = self.servers.active();
            // The first address need not be the active one.
            let is_searching = self.servers.are_several()
                && *self.health.borrow() == Health::Untried
                && started.elapsed() < self.brief_patience();
            match timeout_at(give_up, self.servers.ping_active(server, run)).await {
                Ok(Ok(reply)) => {
                    self.pace.lock().pinged(sent.elapsed());
                    if run.take().is_some() || sent.elapsed() > SILENCE_MIN {
                        // It had to connect or may have met a stall, so it says little about the round trip.
                        self.probe_now.notify_one();
                    }
                    self.epoch.store(reply.epoch, Ordering::Relaxed);
                    self.export_id.send_replace(reply.export_id);
                    self.handshake.hear(&server.address, &reply);
                    *self.space.lock() = reply.space.unwrap_or_default();
                    self.pings_answered.add(1);
                    self.set_health(Health::Up);
                    deadline = None;
                }
                // The server is alive. The calls that are past the limit get this error themselves.
                Ok(Err(status)) if self.is_up() && status.code() == Code::ResourceExhausted => {
                    deadline = None
                }
                Ok(Err(status))
                    if !(self.is_up() || is_searching)
                        || status.code() == Code::Unauthenticated
                        || Instant::now() + interval >= give_up =>
                {
                    self.set_health(Health::Down(self.failure(&status).error));
                    deadline = None;
                }
                Ok(Err(_)) => {}
                Err(_) => {
                    self.servers.reconnect(server);
                    self.set_health(Health::Down(
                        self.unreachable(&format!("no answer for {:?}", self.timeout)),
                    ));
                    deadline = None;
                    continue;
                }
            }
            let _ = timeout(interval, self.probe_now.notified()).await;
        }
    }

    /// Lets the server drop what this proxy's open sessions have sent ahead.
    pub(crate) async fn say_goodbye(&self) {
        let run = Some(wire::Caller { generation: self.run.generation + 1, ..self.run });
        if self.is_up() {
            let _ = timeout(SECOND_CHANCE, self.control().ping(wire::PingRequest { run })).await;
        }
    }

    /// Yields now, and whenever the server comes into reach or goes out of it.
    pub(crate) fn changes(&self) -> futures::stream::BoxStream<'static, ()> {
        use futures::StreamExt;
        WatchStream::new(self.health.subscribe()).map(drop).boxed()
    }

    fn set_health(&self, health: Health) {
        self.health.send_if_modified(|current| {
            match (&*current, &health) {
                (Health::Down(_), Health::Up) => {
                    tracing::info!("server {} is back", self.address())
                }
                (Health::Up | Health::Untried, Health::Down(error)) => tracing::warn!("{error}"),
                _ => {}
            }
            std::mem::replace(current, health.clone()) != health
        });
    }

    /// Fails if the link is down, and stays so for a moment more.
    async fn ready(&self) -> Result<(), Error> {
        if matches!(*self.health.borrow(), Health::Down(_)) {
            self.probe_now.notify_one();
            let mut health = self.health.subscribe();
            let _ = timeout(SECOND_CHANCE, health.wait_for(|health| *health == Health::Up)).await;
        }
        match &*self.health.borrow() {
            Health::Down(error) => Err(error.clone()),
            _ => Ok(()),
        }
    }

    /// Resolves once the link is down.
    async fn down(&self) -> Error {
        let mut health = self.health.subscribe();
        loop {
            if let Health::Down(error) = &*health.borrow_and_update() {
                return error.clone();
            }
            // The sender is a field of `self`, so it cannot be gone.
            let _ = health.changed().await;
        }
    }

    /// Waits for an answer, for as long as the server is alive and within reason.
    async fn answer<T>(&self, call: impl Future<Output = Result<T, Status>>) -> Result<T, Failure> {
        self.within_reason(self.while_up(call)).await
    }

    async fn while_up<T>(
        &self,
        call: impl Future<Output = Result<T, Status>>,
    ) -> Result<T, Failure> {
        tokio::select! {
            biased;
            answer = call => answer.map_err(|status| self.failure(&status)),
            error = self.down() => Err(Failure::in_doubt(error)),
        }
    }

    async fn within_reason<T>(
        &self,
        wait: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let limit = ANSWER_WAIT_MAX.max(self.timeout);
        tokio::select! {
            biased;
            answer = wait => answer,
            () = sleep(limit) => {
                let message = format!("the server is up, but gave no answer for {limit:?}");
                Err(Failure::in_doubt(Error::new(Errno::ETIMEDOUT, message)))
            }
        }
    }

    fn failure(&self, status: &Status) -> Failure {
        match Error::from_status(status) {
            Some(error) => error.into(),
            None => Failure {
                error: self.unreachable(&transport::root_cause(status)),
                is_in_doubt: !connect::never_connected(status),
            },
        }
    }

    fn broken_stream(&self) -> Failure {
        Failure::in_doubt(self.unreachable("the connection was lost"))
    }

    fn unreachable(&self, cause: &str) -> Error {
        Error::new(
            Errno::EHOSTUNREACH,
            format!("server unreachable at {}: {cause}", self.servers.names),
        )
    }

    fn control(&self) -> Client {
        self.servers.active().control()
    }
}
