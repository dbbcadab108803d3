//! This proxy among the peers of one export: what it offers, and the server's knowledge of that.
//!
//! Invariant: only a chunk of a version that this server has published is offered. The cache also
//! holds private copies, unsent writes and other exports.

use std::collections::{BTreeSet, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use larder_lru::Lru;
use larder_proto::limits::REPORT_KEYS_MAX;
use larder_proto::wire::join_request::{Hello, Report, Request};
use larder_proto::{ChunkId, Errno, Result, wire};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{MissedTickBehavior, interval, sleep, timeout};

use super::Peers;
use crate::link::{Failure, Link};

/// As many as the server's directory has room for.
const OFFERED_MAX: u64 = 1 << 19;
const REPORT_EVERY: Duration = Duration::from_millis(100);
const REJOIN_AFTER: Duration = Duration::from_millis(250);
/// How long a start waits to be a member, so that its first reads can go to peers.
const COURTESY: Duration = Duration::from_secs(1);

pub(crate) struct Member {
    pub peers: Arc<Peers>,
    pub(super) id: u64,
    state: Mutex<State>,
    has_joined: watch::Sender<bool>,
}

#[derive(Default)]
struct State {
    offered: Lru<u64, ()>,
    /// By key: whether it is held now, if the server has yet to hear of that.
    unreported: HashMap<u64, bool>,
    last_request: u64,
    /// Requests to the server that may bring chunks.
    expected: BTreeSet<u64>,
    /// By key: dropped when the chunk arrives. Bounded by the peers' calls.
    awaited: HashMap<u64, watch::Sender<()>>,
}

/// Keeps peers waiting for chunks that a request may bring.
pub(crate) struct Expecting<'a>(&'a Member, u64);

/// A peer's wait for one chunk.
pub(super) struct Wait {
    member: Arc<Member>,
    key: u64,
    /// The last request that can have brought the peer here.
    up_to: u64,
    arrival: watch::Receiver<()>,
}

impl Member {
    pub(crate) fn new(peers: &Arc<Peers>) -> Arc<Self> {
        let (id, has_joined) = (crate::lease::random().max(1), watch::Sender::new(false));
        let member =
            Arc::new(Self { peers: peers.clone(), id, state: Mutex::default(), has_joined });
        peers.members.write().push(Arc::downgrade(&member));
        member
    }

    pub(crate) fn cooperation(&self, tried: &[u64], direct: bool) -> wire::Cooperation {
        let avoid = [tried, &self.peers.shunned()].concat();
        wire::Cooperation { member: self.id, avoid, direct }
    }

    pub(crate) fn expect(&self) -> Expecting<'_> {
        let mut state = self.state.lock();
        state.last_request += 1;
        let request = state.last_request;
        state.expected.insert(request);
        Expecting(self, request)
    }

    /// The server may have listed this proxy as only fetching it, so this is always reported.
    pub(crate) fn arrived(&self, id: ChunkId) {
        self.state.lock().offer(id.key());
    }

    /// For published chunks that were in the cache already.
    pub(crate) fn offer(&self, ids: impl IntoIterator<Item = ChunkId>) {
        for key in ids.into_iter().map(ChunkId::key) {
            let mut state = self.state.lock();
            if state.offered.get(&key).is_none() {
                state.offer(key);
            }
        }
    }

    pub(super) fn withdraw(&self, id: ChunkId) {
        let mut state = self.state.lock();
        if state.offered.remove(&id.key()).is_some() {
            state.note(id.key(), false);
        }
    }

    /// A peer was sent here in vain.
    pub(super) fn correct(&self, id: ChunkId) {
        let mut state = self.state.lock();
        state.offered.remove(&id.key());
        state.note(id.key(), false);
    }

    pub(super) fn offers(&self, id: ChunkId) -> bool {
        self.state.lock().offered.peek(&id.key()).is_some()
    }

    pub(super) fn wait_for(self: &Arc<Self>, id: ChunkId) -> Wait {
        let (mut state, key) = (self.state.lock(), id.key());
        let arrival = state.awaited.entry(key).or_default().subscribe();
        Wait { member: self.clone(), key, up_to: state.last_request, arrival }
    }

    pub(crate) fn has_joined(&self) -> bool {
        *self.has_joined.borrow()
    }

    pub(crate) async fn settle_in(&self) {
        let _ = timeout(COURTESY, self.has_joined.subscribe().wait_for(|&joined| joined)).await;
    }

    /// Stays a member for ever.
    pub(crate) async fn attend(self: Arc<Self>, link: Arc<Link>) {
        let mut last_refusal = None;
        loop {
            link.until_up().await;
            if let Err(Failure { error, .. }) = self.attend_once(&link).await
                && !error.is(Errno::EHOSTUNREACH)
                && last_refusal.replace(error.clone()) != Some(error.clone())
            {
                tracing::warn!("cannot share chunks with peers: {error}");
            }
            self.has_joined.send_replace(false);
            sleep(REJOIN_AFTER).await;
        }
    }

    async fn attend_once(&self, link: &Arc<Link>) -> Result<(), Failure> {
        let peers = &self.peers;
        let fingerprint = peers.identity.as_ref().map(|identity| identity.fingerprint().0.to_vec());
        let hello = Hello {
            member: self.id,
            site: peers.config.site.clone(),
            address: self.address(link).await?,
            fingerprint: fingerprint.unwrap_or_default().into(),
        };
        let mut stream = link.join();
        let requests = stream.requests.clone();
        let send = |request| drop(requests.send(wire::JoinRequest { request: Some(request) }));
        send(Request::Hello(hello));
        self.state.lock().start_over();
        let mut ticks = interval(REPORT_EVERY);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut _pass = None;
        loop {
            tokio::select! {
                reply = stream.replies.recv() => {
                    let Some(reply) = reply.transpose()? else { return Ok(()) };
                    _pass = Some(peers.passes.accept(self.id.to_string(), &reply.pass));
                    self.has_joined.send_replace(true);
                }
                _ = ticks.tick() => if let Some(report) = self.state.lock().take_report() {
                    link.count_request();
                    send(Request::Report(report));
                },
            }
        }
    }

    /// For a listener on every interface, the address of the one that leads to the server.
    async fn address(&self, link: &Link) -> Result<String> {
        let bound = self.peers.address;
        match &self.peers.config.advertise {
            Some(given) => Ok(given.clone()),
            None if !bound.ip().is_unspecified() => Ok(bound.to_string()),
            None => {
                // Connecting a datagram socket picks a route, and sends nothing.
                let probe = tokio::net::UdpSocket::bind((bound.ip(), 0)).await?;
                probe.connect(link.address()).await?;
                Ok(SocketAddr::new(probe.local_addr()?.ip().to_canonical(), bound.port())
                    .to_string())
            }
        }
    }
}

impl State {
    fn offer(&mut self, key: u64) {
        self.offered.insert_within(key, (), 1, OFFERED_MAX);
        self.note(key, true);
        self.awaited.remove(&key);
    }

    fn note(&mut self, key: u64, is_held: bool) {
        if self.unreported.len() < OFFERED_MAX as usize {
            self.unreported.insert(key, is_held);
        }
    }

    /// The server knows nothing of a new member.
    fn start_over(&mut self) {
        self.unreported = self.offered.keys().map(|&key| (key, true)).collect();
    }

    fn take_report(&mut self) -> Option<Report> {
        let mut report = Report::default();
        for (key, is_held) in self.unreported.extract_if(|_, _| true).take(REPORT_KEYS_MAX) {
            if is_held { &mut report.held } else { &mut report.dropped }.push(key);
        }
        (report != Report::default()).then_some(report)
    }
}

impl Drop for Expecting<'_> {
    fn drop(&mut self) {
        self.0.state.lock().expected.remove(&self.1);
    }
}

impl Wait {
    /// Whether the chunk has not arrived, and yet may.
    pub(super) fn goes_on(&self) -> bool {
        let state = self.member.state.lock();
        state.offered.peek(&self.key).is_none()
            && state.expected.first().is_some_and(|&it| it <= self.up_to)
    }

    pub(super) async fn arrival(&mut self) {
        let _ = self.arrival.changed().await;
    }
}

impl Drop for Wait {
    fn drop(&mut self) {
        let awaited = &mut self.member.state.lock().awaited;
        if self.arrival.has_changed().is_ok()
            && awaited.get(&self.key).is_some_and(|it| it.receiver_count() <= 1)
        {
            awaited.remove(&self.key);
        }
    }
}
