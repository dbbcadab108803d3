//! What is going on in a proxy just now.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::time::Duration;

use larder_proto::wire::{self, status_reply};
use larder_proto::{Errno, sanitize};

use crate::{Conflict, Error, Result, Stats};

/// The result of [`Client::status`](crate::Client::status). Its paths have a leading `/`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// The proxy's counts.
    pub stats: Stats,
    /// `None` from a proxy of the first release, which also leaves the lists after `links` empty.
    pub mode: Option<Mode>,
    /// One for each server.
    pub links: Vec<LinkStatus>,
    /// The paths with changes that a server lacks, oldest first; at most 500.
    pub unsent: Vec<PathBuf>,
    /// The latest 100 that are kept, as far as the proxy can tell just now.
    pub conflicts: Vec<Conflict>,
    /// How many are kept.
    pub conflict_count: u64,
    /// Changes that will never be applied, until they are acknowledged.
    pub losses: Vec<Error>,
    /// The calls that have taken 100 ms so far, longest first; at most 64.
    pub waiting: Vec<WaitingCall>,
    /// What keeps calls from working or writes from being sent, although the server is in reach.
    pub problems: Vec<String>,
}

/// How a proxy stays fresh, and when it writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    /// Every open asks the server.
    Check,
    /// The server calls back before a change.
    Lease,
    /// As `Lease`, and a close returns before the server has the data.
    Delayed,
}

/// How a proxy stands with one server, as a heartbeat has just shown.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LinkStatus {
    /// Where its export is in the tree.
    pub path: PathBuf,
    /// `HOST:PORT`, or `[USER@]HOST:PATH`.
    pub address: String,
    /// That of the heartbeat, if it was answered.
    pub round_trip: Option<Duration>,
    /// Why the server is out of reach, if it is.
    pub error: Option<Error>,
    /// Whether the proxy holds a lease from it.
    pub lease_held: bool,
}

/// A call that has no answer yet.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct WaitingCall {
    /// Such as `open`, `close` or `lock`.
    pub call: String,
    /// What it is about.
    pub path: PathBuf,
    /// The calling process and its name, for a call on a mount.
    pub caller: Option<(u32, String)>,
    /// How long it has taken so far.
    pub waited: Duration,
    /// Whom it waits for, in words.
    pub on: Vec<String>,
}

impl Status {
    pub(crate) fn from_wire(reply: wire::StatusReply) -> Result<Self> {
        let mode = match reply.mode() {
            status_reply::Mode::Unspecified => None,
            status_reply::Mode::Check => Some(Mode::Check),
            status_reply::Mode::Lease => Some(Mode::Lease),
            status_reply::Mode::Delayed => Some(Mode::Delayed),
        };
        let link = |sent: status_reply::Link| LinkStatus {
            path: rooted(&sent.path),
            address: sanitize(&sent.address),
            round_trip: sent.round_trip_us.map(Duration::from_micros),
            error: sent.error.map(|error| Error(error.into())),
            lease_held: sent.lease_held,
        };
        let call = |sent: status_reply::Waiting| WaitingCall {
            call: sanitize(&sent.call),
            path: rooted(&sent.path),
            caller: (sent.pid != 0).then(|| (sent.pid, sanitize(&sent.program))),
            waited: Duration::from_millis(sent.waited_ms),
            on: sent.on.iter().map(|words| sanitize(words)).collect(),
        };
        Ok(Self {
            stats: Stats::from_wire(reply.stats.unwrap_or_default()),
            mode,
            links: reply.links.into_iter().map(link).collect(),
            unsent: reply.unsent.iter().map(|path| rooted(path)).collect(),
            conflicts: reply
                .conflicts
                .into_iter()
                .map(Conflict::from_wire)
                .collect::<Result<_>>()?,
            conflict_count: reply.conflict_count,
            losses: reply.losses.into_iter().map(|loss| Error::new(Errno::EIO, loss)).collect(),
            waiting: reply.waiting.into_iter().map(call).collect(),
            problems: reply.problems.iter().map(|words| sanitize(words)).collect(),
        })
    }

    /// As much as a proxy of the first release can tell.
    pub(crate) fn from_stats(stats: Stats) -> Self {
        let link = |server: &crate::ServerStats| LinkStatus {
            path: server.path.clone(),
            address: server.address.clone(),
            round_trip: None,
            error: (!server.reachable)
                .then(|| Error::new(Errno::EHOSTUNREACH, "server unreachable")),
            lease_held: server.lease_held,
        };
        let (mode, unsent, conflicts, conflict_count, losses, waiting, problems) =
            Default::default();
        let links = stats.servers.iter().map(link).collect();
        Self { stats, mode, links, unsent, conflicts, conflict_count, losses, waiting, problems }
    }
}

pub(crate) fn rooted(path: &[u8]) -> PathBuf {
    OsString::from_vec([b"/", path].concat()).into()
}
