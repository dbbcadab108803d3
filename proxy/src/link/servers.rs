//! The servers of one export, and which of them is active. A directory has only one.
//!
//! The proxy sends heartbeats to all, and follows the highest term. It then cuts its connections to
//! the former server, so that every call there is tried again at the new one. A wrong choice costs
//! only time: a server that is not active refuses.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::Duration;

use larder_access::Dialer;
use larder_proto::limits::LEASE_TERM_MAX;
use larder_proto::wire::standing::Role;
use larder_proto::{Errno, Error, wire};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};
use tonic::Status;

use super::connect::{Client, Connections};
use super::lanes::Lane;
use super::{Failure, Health, Link};

/// A standby that has failed a read gets no other for this long.
const SHUN_FOR: Duration = Duration::from_secs(10);
/// A standby that is silent for this long, and for a lease term, is taken to be frozen.
const SILENCE_MIN: Duration = Duration::from_secs(2);
const INTERVAL: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(50)..=Duration::from_secs(1);

pub(super) struct Servers {
    /// As they were given.
    pub names: String,
    all: Vec<Server>,
    active: AtomicUsize,
    /// Of the active one. Held while that changes.
    term: Mutex<u64>,
    /// 0 until a server of a cluster has answered.
    lease_term_ms: AtomicU64,
    has_moved: Notify,
    reads_from_standbys: bool,
    dialer: Dialer,
    timeout: Duration,
}

pub(super) struct Server {
    pub address: String,
    connections: Mutex<Connections>,
    is_standby: AtomicBool,
    shunned_until: Mutex<Instant>,
}

/// A standby that serves a download.
#[derive(Clone, Copy)]
pub(super) struct Standby(usize);

impl Servers {
    /// `names` are `HOST:PORT`, separated by commas, unless the dialer has a route.
    pub(super) fn new(
        names: &str,
        dialer: Dialer,
        timeout: Duration,
        reads_from_standbys: bool,
    ) -> Self {
        let server = |address: &str| Server {
            address: address.to_owned(),
            connections: Connections::new(address, &dialer, timeout).into(),
            is_standby: false.into(),
            shunned_until: Instant::now().into(),
        };
        let is_separator = |c| c == ',' && dialer.route.is_none();
        let (all, names) = (names.split(is_separator).map(server).collect(), names.to_owned());
        let (active, term, lease_term_ms, has_moved) = Default::default();
        Self {
            names,
            all,
            active,
            term,
            lease_term_ms,
            has_moved,
            reads_from_standbys,
            dialer,
            timeout,
        }
    }

    pub(super) fn are_several(&self) -> bool {
        self.all.len() > 1
    }

    pub(super) fn active(&self) -> &Server {
        &self.all[self.active.load(Relaxed)]
    }

    /// Fails unless `server` is still the active one.
    pub(super) async fn ping_active(
        &self,
        server: &Server,
        run: Option<wire::Caller>,
    ) -> Result<wire::PingReply, Status> {
        let (reply, role) = self.ping(server, run).await?;
        match role {
            Some(Role::StandbyFor(active)) => {
                let advice =
                    if self.are_several() { "" } else { "; name all servers, as --server A,B" };
                let message =
                    format!("the server at {} stands by for {active}{advice}", server.address);
                return Err(Error::new(Errno::EHOSTUNREACH, message).into());
            }
            Some(Role::Term(number)) => {
                let mut term = self.term.lock();
                if std::ptr::eq(server, self.active()) {
                    *term = number;
                }
            }
            None => {}
        }
        Ok(reply)
    }

    async fn ping(
        &self,
        server: &Server,
        run: Option<wire::Caller>,
    ) -> Result<(wire::PingReply, Option<Role>), Status> {
        let mut reply = server.control().ping(wire::PingRequest { run }).await?.into_inner();
        let role = reply.standing.take().and_then(|standing| {
            self.lease_term_ms.store(standing.lease_term_ms, Relaxed);
            standing.role
        });
        Ok((reply, role))
    }

    /// Fails the calls that are waiting for it.
    pub(super) fn reconnect(&self, server: &Server) {
        if let Some(route) = &self.dialer.route {
            route.abandon_if_silent(self.timeout / 2);
        }
        let new = Connections::new(&server.address, &self.dialer, self.timeout);
        std::mem::replace(&mut *server.connections.lock(), new).cut.cancel();
    }
}

impl Server {
    pub(super) fn control(&self) -> Client {
        self.connections.lock().control.clone()
    }

    pub(super) fn on(&self, lane: Lane) -> Client {
        self.connections.lock().lanes[lane.0].clone()
    }
}

impl Link {
    /// Known only of a cluster.
    pub(crate) fn lease_term(&self) -> Option<Duration> {
        let term = Duration::from_millis(self.servers.lease_term_ms.load(Relaxed));
        (!term.is_zero()).then_some(term.min(LEASE_TERM_MAX))
    }

    /// Resolves when another server has become the active one.
    pub(crate) async fn moved(&self) {
        self.servers.has_moved.notified().await;
    }

    pub(crate) fn has_standby(&self) -> bool {
        self.standby().is_some()
    }

    /// Proxies spread over those that answer.
    pub(super) fn standby(&self) -> Option<Standby> {
        let Servers { all, reads_from_standbys, .. } = &self.servers;
        let mut order =
            (0..all.len()).map(|step| (self.run.proxy as usize % all.len() + step) % all.len());
        let is_ready =
            |it: &Server| it.is_standby.load(Relaxed) && *it.shunned_until.lock() <= Instant::now();
        order.find(|&index| *reads_from_standbys && is_ready(&all[index])).map(Standby)
    }

    pub(super) fn reading_from(&self, standby: Option<Standby>, lane: Lane) -> Client {
        standby.map_or(self.servers.active(), |it| &self.servers.all[it.0]).on(lane)
    }

    /// Whatever fails at a standby is tried again elsewhere.
    pub(super) fn excuse(&self, standby: Option<Standby>, failure: Failure) -> Failure {
        let Some(Standby(index)) = standby else { return failure };
        *self.servers.all[index].shunned_until.lock() = Instant::now() + SHUN_FOR;
        Error::new(Errno::EHOSTUNREACH, failure.error.to_string()).into()
    }

    /// Sends heartbeats to each server while it is not the active one.
    pub(super) async fn watch_others(&self) {
        if self.servers.are_several() {
            futures::future::join_all((0..self.servers.all.len()).map(|index| self.watch(index)))
                .await;
        }
    }

    async fn watch(&self, index: usize) {
        let (servers, server, mut has_warned) = (&self.servers, &self.servers.all[index], false);
        loop {
            if servers.active.load(Relaxed) != index {
                let patience = self.lease_term().map_or(self.timeout, |term| term.max(SILENCE_MIN));
                let answer = timeout(patience, servers.ping(server, None)).await;
                let answer =
                    answer.inspect_err(|_| servers.reconnect(server)).ok().and_then(Result::ok);
                let is_ours = |id| [0, id].contains(&self.export_id());
                let role = answer.and_then(|(reply, role)| {
                    let role = role.filter(|_| is_ours(reply.export_id));
                    if role.is_none() && !std::mem::replace(&mut has_warned, true) {
                        tracing::warn!(
                            "{} is not in one cluster with {}; it is not used",
                            server.address,
                            self.address()
                        );
                    }
                    role.zip(Some(reply.export_id))
                });
                server.is_standby.store(matches!(role, Some((Role::StandbyFor(_), _))), Relaxed);
                if let Some((Role::Term(term), export_id)) = role {
                    self.follow(index, term, export_id);
                }
            }
            let interval = self.lease_term().unwrap_or(Duration::from_secs(2)) / 20;
            sleep(interval.clamp(*INTERVAL.start(), *INTERVAL.end())).await;
        }
    }

    /// A lower term counts only once the link is down, as after a restore of the database.
    fn follow(&self, index: usize, term: u64, export_id: u64) {
        let servers = &self.servers;
        let mut known = servers.term.lock();
        if term > *known || !self.is_up() {
            *known = term;
            self.export_id.send_replace(export_id);
            servers.reconnect(&servers.all[servers.active.swap(index, Relaxed)]);
            tracing::info!(term, "the active server is {}", self.address());
            self.set_health(Health::Up);
            self.probe_now.notify_one();
            servers.has_moved.notify_waiters();
        }
    }
}
