//! What is going on just now, for people. It answers within a few round trips, whatever the servers do.

mod calls;

use std::collections::HashSet;
use std::time::Duration;

use futures::future::join_all;
use larder_proto::wire::status_reply::{self as sent, Waiting};
use larder_proto::{Conflict, Error, RemotePath, sanitize, wire};
use tokio::time::timeout;

pub(crate) use self::calls::Calls;
pub use self::calls::WaitingCall;
use crate::conflicts::conflicts_of;
use crate::{Mode, Proxy, Volume};

/// With the longest paths, so many of each still fit in one message.
const UNSENT_MAX: usize = 500;
const CONFLICTS_MAX: usize = 100;
const WAITING_MAX: usize = 64;
const WAITED_MIN: Duration = Duration::from_millis(100);

/// What one server has said.
struct Seen {
    link: sent::Link,
    conflicts: Vec<Conflict>,
    problems: Vec<Error>,
}

impl Proxy {
    pub(crate) async fn status(&self) -> wire::StatusReply {
        let volumes = self.grafts.volumes();
        let (mut links, mut conflicts) = (Vec::new(), Vec::new());
        let mut problems = Vec::from_iter(self.strays.check().err());
        for seen in join_all(volumes.iter().map(|it| look_at(it))).await {
            links.push(seen.link);
            conflicts.extend(seen.conflicts);
            problems.extend(seen.problems);
        }
        let waiting = self.waiting_calls().await.into_iter().map(|call| self.explain(call, &links));
        let waiting = join_all(waiting).await;

        let reports = self.shared.cache.reports().standing();
        // A server that has answered knows best which of its conflicts are left.
        let is_unasked = |conflict: &Conflict| {
            links
                .get(self.grafts.index_of(&conflict.path))
                .is_none_or(|it| it.round_trip_us.is_none())
        };
        let reported =
            reports.iter().filter_map(|it| Conflict::try_from(it.conflict.clone()?).ok());
        conflicts.extend(reported.filter(is_unasked));
        conflicts.sort_by_key(|conflict| conflict.kept);
        let conflict_count = conflicts.len();
        let mode = match self.shared.config.mode {
            Mode::Check => sent::Mode::Check,
            Mode::Lease => sent::Mode::Lease,
            Mode::Delayed => sent::Mode::Delayed,
        };
        wire::StatusReply {
            stats: Some(self.stats()),
            mode: mode.into(),
            links,
            unsent: self.unsent_paths().iter().map(RemotePath::to_bytes).collect(),
            conflicts: conflicts
                .drain(conflict_count.saturating_sub(CONFLICTS_MAX)..)
                .map(Into::into)
                .collect(),
            conflict_count: conflict_count as u64,
            losses: reports
                .into_iter()
                .filter(|it| it.conflict.is_none())
                .map(|it| it.message)
                .collect(),
            waiting,
            problems: problems.iter().map(Error::to_string).collect(),
        }
    }

    fn unsent_paths(&self) -> Vec<RemotePath> {
        let mut seen = HashSet::new();
        let mut is_new = |path: &RemotePath| seen.insert(path.clone());
        let mut paths = Vec::from_iter(self.strays.paths().filter(&mut is_new).take(UNSENT_MAX));
        for volume in self.grafts.volumes() {
            let coherence = volume.lease.coherence();
            let own = coherence.outbox.unsent_paths().map(|path| volume.graft.shown(path));
            paths.extend(own.filter(&mut is_new).take(UNSENT_MAX - paths.len()));
        }
        let held = self.observer().map(|observer| observer.unsent()).unwrap_or_default();
        paths.extend(
            held.into_iter().map(|(path, _)| path).filter(is_new).take(UNSENT_MAX - paths.len()),
        );
        paths
    }

    async fn waiting_calls(&self) -> Vec<WaitingCall> {
        let mut calls = self.shared.calls.all();
        if let Some(observer) = self.observer() {
            calls.extend(observer.waiting(WAITING_MAX).await);
        }
        calls.retain(|call| call.waited >= WAITED_MIN);
        calls.sort_by_key(|call| std::cmp::Reverse(call.waited));
        calls.truncate(WAITING_MAX);
        calls
    }

    async fn explain(&self, call: WaitingCall, links: &[sent::Link]) -> Waiting {
        let is_silent =
            links.get(self.grafts.index_of(&call.path)).is_some_and(|it| it.error.is_some());
        let mut on = Vec::new();
        if let Some((volume, inner)) = self.grafts.route(&call.path).filter(|_| !is_silent) {
            let asked = timeout(volume.link.probe_patience(), volume.link.blockers(&inner)).await;
            let blockers = asked.ok().and_then(Result::ok).unwrap_or_default();
            let own = &self.shared.config.name;
            let others = blockers.awaited.iter().filter(|name| *name != own);
            on.extend(
                others.map(|name| format!("{}, which has not answered the server", sanitize(name))),
            );
            let mut lockers = blockers.lockers;
            // A close passes this proxy's own locks, and a lock waits for them only if nobody else has one.
            let is_only_own = lockers.iter().all(|name| name == own) && call.word != "close";
            lockers.retain(|name| call.heeds_locks && (is_only_own || name != own));
            on.extend(lockers.iter().map(|name| match name {
                name if name == own => "another program here, which has it locked".to_owned(),
                name => format!("{}, which has it locked", sanitize(name)),
            }));
        }
        if on.is_empty() {
            on.push(
                if is_silent { "the server, which is out of reach" } else { "the server" }
                    .to_owned(),
            );
        }
        let (pid, program) = call.caller.unwrap_or_default();
        let waited_ms = call.waited.as_millis() as u64;
        Waiting {
            call: call.word.to_owned(),
            path: call.path.to_bytes(),
            pid,
            program,
            waited_ms,
            on,
        }
    }
}

async fn look_at(volume: &Volume) -> Seen {
    let (link, probed) = (&volume.link, volume.link.probe().await);
    let (mut conflicts, mut problems) = (Vec::new(), Vec::new());
    if matches!(probed, Ok(Some(_))) {
        let (patience, root) = (2 * link.probe_patience(), RemotePath::root());
        let (kept, blockers) = tokio::join!(
            timeout(patience, conflicts_of(volume)),
            timeout(patience, link.blockers(&root))
        );
        conflicts = kept.ok().and_then(Result::ok).unwrap_or_default();
        problems.extend(blockers.ok().and_then(|it| it.ok()?.obstacle).map(Error::from));
    }
    let foreign = volume.lease.coherence().outbox.foreign().next().map(|it| it.path.clone());
    problems.extend(
        foreign.map(|path| volume.destination.wrong_export().about(volume.graft.shown(&path))),
    );
    let described = sent::Link {
        path: volume.graft.top.to_bytes(),
        address: volume.graft.server.clone(),
        round_trip_us: probed.clone().ok().flatten().map(|time| time.as_micros() as u64),
        error: probed.err().map(Into::into),
        lease_held: volume.lease.is_held(),
    };
    Seen { link: described, conflicts, problems }
}
