//! The proxy's lease: what it may answer without asking, and which files it owns.
//!
//! One lock covers the [`Tenure`], the cached names and the claims, so that a callback and the
//! answer that it outdates are handled in some order and never at once.

mod asking;
mod attend;
mod claims;
mod file_lock;
mod locks;
mod names;
mod reservations;
mod revalidate;
mod times;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use larder_leases::{Caller, Millis, ProxyId, Role, Tenure, Token, Touch};
use larder_locks::Locks;
use larder_proto::wire::attend_request::Request;
use larder_proto::{Entry, RemotePath, Result, since_boot, wire};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc, watch};

pub(crate) use self::asking::Asking;
use self::claims::Claims;
pub(crate) use self::claims::{OnWait, Ownership};
pub use self::file_lock::{Fence, FileLock};
pub use self::locks::LockRequest;
use self::locks::Locks as FileLocks;
pub(crate) use self::names::Known;
use self::names::{Names, Remembered};
pub(crate) use self::times::{DirectoryTimes, Stamp, now_after};
use crate::link::Link;

pub(crate) struct Lease {
    link: Arc<Link>,
    pub proxy: ProxyId,
    role: Role,
    state: Mutex<State>,
    /// They outlast the lease, and cover answers that it does not.
    pub times: DirectoryTimes,
    /// By directory: held while its reservations are claimed, so that none is claimed twice.
    claiming: Locks<Token>,
    phase: watch::Sender<Phase>,
    /// The ids of the callbacks that the observer is still obeying.
    passing_on: watch::Sender<BTreeSet<u64>>,
    /// Wakes the attending task: to begin, or to begin anew.
    restart: Notify,
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Phase {
    Absent,
    Revalidating,
    Held,
}

#[derive(Default)]
struct State {
    tenure: Tenure,
    /// The server keeps the locks of a lease whose stream has broken until then.
    lost_lease_ends: Millis,
    names: Names,
    /// What was cached under leases that were lost, until it has been checked again.
    remembered: Remembered,
    claims: Claims,
    locks: FileLocks,
    /// From the server's welcome on.
    caller: Option<Caller>,
    /// From the hello on. Bounded by the callbacks received and the sessions open.
    outbox: Option<mpsc::UnboundedSender<wire::AttendRequest>>,
}

impl Lease {
    pub(crate) fn new(link: Arc<Link>, proxy: ProxyId, role: Role) -> Arc<Self> {
        let (state, times, claiming, passing_on, restart) = Default::default();
        Arc::new(Self {
            link,
            proxy,
            role,
            state,
            times,
            claiming,
            phase: watch::Sender::new(Phase::Absent),
            passing_on,
            restart,
        })
    }

    pub(crate) fn caches(&self) -> bool {
        self.role >= Role::Caches
    }

    pub(crate) fn is_held(&self) -> bool {
        *self.phase.borrow() == Phase::Held && self.remaining().is_some()
    }

    pub(crate) fn remaining(&self) -> Option<Duration> {
        self.state.lock().tenure.remaining(now()).map(Duration::from_millis)
    }

    /// What the lease says of `path`, if anything. An error is about a directory on the way.
    pub(crate) fn entry(&self, path: &RemotePath) -> Option<Result<Known>> {
        let mut state = self.state.lock();
        state.tenure.remaining(now())?;
        let mut known = state.names.entry(path)?;
        if let Ok(Known { attributes: Some(attributes), .. }) = &mut known {
            self.times.show(path, attributes);
        }
        Some(known)
    }

    pub(crate) fn listing(&self, path: &RemotePath) -> Option<Vec<Entry>> {
        let mut state = self.state.lock();
        state.tenure.remaining(now())?;
        let mut entries = state.names.listing(path)?;
        self.times.show_in(path, &mut entries);
        Some(entries)
    }

    /// Moves the mtime of a directory in which an entry has come or gone without the server.
    pub(crate) fn advance_mtime(&self, directory: &RemotePath) {
        let known = self.state.lock().names.entry(directory);
        self.times.advance(directory, known.and_then(|known| known.ok()?.attributes));
    }

    /// The tokens with which a change that gives no file new content passes the mount's locks.
    pub(crate) fn locks_reached(&self, touches: &[Touch]) -> Vec<Token> {
        self.state.lock().locks.claims_reached(touches)
    }

    /// The tokens with which a publish by `holder` passes its own locks.
    pub(crate) fn locks_of(&self, holder: Token) -> Vec<Token> {
        self.state.lock().locks.claims_of(holder)
    }

    /// This proxy has taken the name `path` from its file. A lock on that name must not outlast it.
    pub(crate) fn unnamed(&self, path: &RemotePath) {
        let mut state = self.state.lock();
        for token in state.locks.claims_at(path) {
            state.locks.remove(token);
            state.send(Request::Release(token.0));
        }
    }

    /// Stops answering from the cache, and starts over with a new stream.
    fn lose(&self, state: &mut State) {
        if let Some(left) = state.tenure.remaining(now()) {
            state.lost_lease_ends = now() + left;
        }
        state.tenure.lose();
        state.remembered.add(std::mem::take(&mut state.names));
        state.claims.stop_waiting();
        state.locks.stop_waiting();
        (state.caller, state.outbox) = (None, None);
        self.phase.send_replace(Phase::Absent);
    }
}

impl State {
    /// A message that is lost with its stream is made good by the next hello.
    fn send(&self, request: Request) {
        if let Some(outbox) = &self.outbox {
            let _ = outbox.send(wire::AttendRequest { request: Some(request) });
        }
    }
}

fn now() -> Millis {
    since_boot().as_millis() as Millis
}

pub(crate) fn random() -> u64 {
    let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
    // Each half has a few fixed bits, in different places.
    high ^ low
}
