//! Whoever is behind a call, and what it may still take.
//!
//! A client is a ticket, over all its connections. Where there are no tickets, it is a connection.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use larder_proto::{Errno, Error, Owner, Result};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::Rights;
use crate::throttle::Throttle;

/// Refusals by every quota of this process.
pub(crate) static PAST_LIMITS: AtomicU64 = AtomicU64::new(0);
/// No ticket can have this name.
const NOBODY: &str = "-";

pub struct Client {
    /// The ticket's name, or `-`.
    pub name: String,
    pub rights: Rights,
    /// Also at its expiry.
    pub revoked: CancellationToken,
    /// The expiry, on the clock that leases go by.
    pub ends: Option<Instant>,
    pub connections: Quota,
    pub streams: Quota,
    /// At a proxy.
    pub sessions: Quota,
    /// At a server, as are those below.
    pub leases: Quota,
    pub pins: Quota,
    pub uploads: Quota,
    pub staged_bytes: Quota,
}

/// What one client may have at a time.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub connections: u64,
    pub streams: u64,
    pub sessions: u64,
    pub pins: u64,
    pub uploads: u64,
    pub staged_bytes: u64,
}

#[derive(Clone)]
pub struct Quota(Arc<Meter>);

struct Meter {
    used: AtomicU64,
    max: u64,
    refusal: Error,
    reported: Throttle,
}

/// Part of a quota, given back when dropped.
pub struct Share {
    quota: Quota,
    amount: u64,
}

impl Default for Limits {
    /// Pins and uploads are descriptors, and one client must not be able to take them all.
    fn default() -> Self {
        let descriptors = rustix::process::getrlimit(rustix::process::Resource::Nofile).maximum;
        let part = |most: u64| most.min(descriptors.unwrap_or(u64::MAX) / 4);
        Self {
            connections: part(4096),
            streams: 1 << 16,
            sessions: 1 << 14,
            pins: part(1 << 14),
            uploads: part(4096),
            staged_bytes: 4 << 40,
        }
    }
}

impl Client {
    pub fn anonymous(limits: &Limits) -> Arc<Self> {
        Self::new(NOBODY.to_owned(), Rights::default(), limits)
    }

    pub fn new(name: String, rights: Rights, limits: &Limits) -> Arc<Self> {
        let who =
            if name == NOBODY { "this client".to_owned() } else { format!("ticket \"{name}\"") };
        let quota = |max, errno, what, flag| {
            let message = format!("{who} is at its limit of {max} {what} (--max-{flag})");
            Quota(Arc::new(Meter {
                used: 0.into(),
                max,
                refusal: Error::new(errno, message),
                reported: Throttle::default(),
            }))
        };
        let staged = "bytes sent to the server and not yet published";
        Arc::new(Self {
            name,
            ends: rights.time_left().and_then(|left| Instant::now().checked_add(left)),
            rights,
            revoked: CancellationToken::new(),
            connections: quota(limits.connections, Errno::EMFILE, "connections", "connections"),
            leases: quota(limits.connections, Errno::EMFILE, "leases", "connections"),
            streams: quota(limits.streams, Errno::EMFILE, "calls at once", "streams"),
            sessions: quota(limits.sessions, Errno::EMFILE, "open sessions", "sessions"),
            pins: quota(limits.pins, Errno::EMFILE, "files open on the server", "pins"),
            uploads: quota(limits.uploads, Errno::EMFILE, "uploads at once", "uploads"),
            staged_bytes: quota(limits.staged_bytes, Errno::EDQUOT, staged, "staged"),
        })
    }

    /// The client that a gate has put in a request.
    pub fn of<T>(request: &tonic::Request<T>) -> Result<Arc<Self>> {
        request.extensions().get().cloned().ok_or_else(|| Errno::EACCES.into())
    }

    pub fn has_ticket(&self) -> bool {
        self.name != NOBODY
    }

    pub(crate) fn has_expired(&self) -> bool {
        self.rights.have_expired() || self.ends.is_some_and(|ends| ends <= Instant::now())
    }

    pub fn refuse_if_read_only(&self) -> Result<()> {
        if self.rights.is_read_only {
            return Err(Error::new(Errno::EROFS, format!("ticket \"{}\" is read-only", self.name)));
        }
        Ok(())
    }

    /// Fails with EPERM unless it may give an entry to `owner`, or that names nobody.
    pub fn check_owner(&self, owner: Owner) -> Result<()> {
        if owner.is_empty() || self.rights.sets_owners { Ok(()) } else { Err(Owner::refusal()) }
    }
}

impl Quota {
    pub fn take(&self, amount: u64) -> Result<Share> {
        let mut share = Share { quota: self.clone(), amount: 0 };
        share.grow(amount).map(|()| share)
    }
}

impl Share {
    pub fn grow(&mut self, amount: u64) -> Result<()> {
        let Meter { used, max, refusal, reported } = &*self.quota.0;
        used.fetch_update(Relaxed, Relaxed, |used| {
            used.checked_add(amount).filter(|sum| sum <= max)
        })
        .map_err(|_| {
            PAST_LIMITS.fetch_add(1, Relaxed);
            if reported.allows() {
                tracing::warn!("refused: {refusal}");
            }
            refusal.clone()
        })?;
        self.amount += amount;
        Ok(())
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.quota.0.used.fetch_sub(self.amount, Relaxed);
    }
}
