//! All that the lease's one lock covers. No I/O.

use std::collections::{HashMap, HashSet};

use larder_coherence::Coherence;
use larder_leases::{Caller, Millis, Purpose, Role, Scope, Token, Touch};
use larder_proto::wire::attend_request::{Hello, Request, hello};
use larder_proto::{RemotePath, wire};
use tokio::sync::{mpsc, oneshot};

use super::claims::Claims;
use super::locks::Locks;
use super::now;

pub(crate) struct State {
    pub coherence: Coherence,
    /// The server keeps the locks of a lease whose stream has broken until then.
    pub(super) lost_lease_ends: Millis,
    pub claims: Claims,
    pub locks: Locks,
    /// By the token of a delegation that is asked for. Dropping one ends its wait.
    pub delegating: HashMap<Token, oneshot::Sender<()>>,
    /// From the server's welcome on.
    pub caller: Option<Caller>,
    /// From the hello on. Bounded by the callbacks received and the sessions open.
    outbox: Option<mpsc::UnboundedSender<wire::AttendRequest>>,
}

impl State {
    pub(super) fn new(coherence: Coherence) -> Self {
        let (lost_lease_ends, claims, locks, delegating, caller, outbox) = Default::default();
        Self { coherence, lost_lease_ends, claims, locks, delegating, caller, outbox }
    }

    /// A message that is lost with its stream is made good by the next hello.
    pub(crate) fn send(&self, request: Request) {
        if let Some(outbox) = &self.outbox {
            let _ = outbox.send(wire::AttendRequest { request: Some(request) });
        }
    }

    /// Begins a stream by saying what this proxy means to keep.
    pub(crate) fn say_hello(
        &mut self,
        outbox: mpsc::UnboundedSender<wire::AttendRequest>,
        caller: Caller,
        role: Role,
        name: String,
    ) {
        // Entries that an earlier run left must be recalled, whatever the mode is now.
        let is_draining =
            self.coherence.delegations.standing().any(|it| it.purpose == Purpose::Drain);
        let mut hello = Hello {
            caller: Some(caller.into()),
            role: hello::Role::from(if is_draining { Role::Delays } else { role }).into(),
            name,
            claims: self.claims.to_wire(),
            locks: Vec::new(),
            delegations: self.coherence.delegations.standing().map(Into::into).collect(),
        };
        self.locks.add_to(&mut hello);
        self.outbox = Some(outbox);
        self.send(Request::Hello(hello));
    }

    /// Forgets what the server has not confirmed.
    pub(crate) fn retain(&mut self, standing: &HashSet<Token>) {
        self.coherence.welcomed(|token| standing.contains(&token));
        let is_withheld = |path: &RemotePath| {
            let entry = Scope::Entry(path.clone());
            self.coherence.delegations.standing().any(|it| it.withholds(&entry).is_some())
        };
        self.claims.retain(standing, is_withheld);
        self.locks.retain(standing);
    }

    /// Whether a close of `path` would pass the sessions and locks here. `session` is its own.
    pub(crate) fn may_close(&self, path: &RemotePath, session: Option<Token>) -> bool {
        self.claims.holder_of(path) == session && self.locks.token_at(path).is_none()
    }

    /// Whether a change has to wait for a session here, or move a claim that the server keeps.
    pub(crate) fn is_taken(&self, touches: &[Touch], passes: &[Token]) -> bool {
        let is_in_the_way = |path: &RemotePath, token| {
            !passes.contains(&token) && touches.iter().any(|touch| touch.reaches(path))
        };
        self.claims.reached(touches).next().is_some()
            || !self.claims.reservations(is_in_the_way).is_empty()
    }

    /// Ownership and locks follow this proxy's own rename, as they do on the server.
    pub(crate) fn renamed(&mut self, from: &RemotePath, to: &RemotePath, passed: &[Token]) {
        self.unnamed(to);
        self.locks.renamed(from, to);
        self.claims.renamed(from, to, passed);
    }

    /// This proxy has taken the name `path` from its file. A lock on that name must not outlast it.
    pub(crate) fn unnamed(&mut self, path: &RemotePath) {
        for token in self.locks.claims_at(path) {
            self.locks.remove(token);
            self.send(Request::Release(token.0));
        }
    }

    pub(super) fn lose(&mut self) {
        if let Some(left) = self.coherence.remaining(now()) {
            self.lost_lease_ends = now() + left;
        }
        self.coherence.lose();
        self.claims.stop_waiting();
        self.locks.stop_waiting();
        self.delegating.clear();
        (self.caller, self.outbox) = (None, None);
    }
}
