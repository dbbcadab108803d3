//! Answers `Sync`.
//!
//! A report stands until the user has dealt with it, because any process may be its writer's. A
//! program that keeps its connection is told each only once, unless it asks for them in full.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Weak};

use larder_access::Line;
use larder_proto::{Errno, Error, Result, wire};
use parking_lot::Mutex;

use crate::Proxy;
use crate::cache::Report;
use crate::sync::{HOW_TO_ACKNOWLEDGE, Scope, Synced};

/// A status carries only the last KiB of its message.
const LOSSES_BYTES_MAX: usize = 800;

/// What each connection has been told, by its address in memory.
#[derive(Default)]
pub(super) struct Told(Mutex<HashMap<usize, Connection>>);

struct Connection {
    /// Keeps the address from being used again.
    line: Weak<Line>,
    serials: HashSet<u64>,
}

pub(super) async fn serve(
    proxy: &Proxy,
    told: &Told,
    line: &Arc<Line>,
    request: &wire::SyncRequest,
) -> Result<wire::SyncReply> {
    let scope = match &request.server_of {
        None => Scope::Everything,
        Some(path) if request.only_below => Scope::Below(proxy.resolve(path).await?),
        Some(path) => Scope::ServerOf(proxy.resolve(path).await?),
    };
    if request.acknowledge {
        proxy.acknowledge().await?;
    }
    let Synced { unsent, mut reports } = proxy.sync(scope, request.redirect).await?;
    if request.in_full {
        proxy.mark_told(&reports).await;
        let mut reply = wire::SyncReply { unsent: unsent.map(Into::into), ..Default::default() };
        for report in reports {
            match report.conflict {
                Some(conflict) => reply.conflicts.push(conflict),
                None => reply.losses.push(report.message),
            }
        }
        return Ok(reply);
    }

    if let Some(error) = unsent {
        return Err(error);
    }
    told.keep_news(line, &mut reports);
    let (conflicts, mut losses): (Vec<_>, Vec<_>) =
        reports.into_iter().partition(|report| report.conflict.is_some());
    let failure = as_one_error(&mut losses);
    let given = if failure.is_some() { losses } else { conflicts };
    proxy.mark_told(&given).await;
    told.add(line, &given, &proxy.shared.cache.reports().standing());
    let conflicts = given.into_iter().filter_map(|report| report.conflict).collect();
    failure.map_or(Ok(wire::SyncReply { conflicts, ..Default::default() }), Err)
}

/// Leaves in `losses` those that the error names.
fn as_one_error(losses: &mut Vec<Report>) -> Option<Error> {
    let mut message = losses.first()?.message.clone();
    let mut named = 1;
    while let Some(next) = losses.get(named)
        && message.len() + next.message.len() <= LOSSES_BYTES_MAX
    {
        message += &format!("; {}", next.message);
        named += 1;
    }
    if named < losses.len() {
        message += &format!("; and {} more", losses.len() - named);
    }
    losses.truncate(named);
    Some(Error::new(Errno::EIO, format!("{message}; {HOW_TO_ACKNOWLEDGE}")))
}

impl Told {
    fn keep_news(&self, line: &Arc<Line>, reports: &mut Vec<Report>) {
        if let Some(Connection { serials, .. }) = self.0.lock().get(&Arc::as_ptr(line).addr()) {
            reports.retain(|report| !serials.contains(&report.serial));
        }
    }

    /// Also forgets the connections that have ended, and the reports that no longer stand.
    fn add(&self, line: &Arc<Line>, given: &[Report], standing: &[Report]) {
        if given.is_empty() {
            return;
        }
        let mut lines = self.0.lock();
        lines.retain(|_, connection| connection.line.strong_count() > 0);
        let Connection { serials, .. } = lines
            .entry(Arc::as_ptr(line).addr())
            .or_insert_with(|| Connection { line: Arc::downgrade(line), serials: HashSet::new() });
        serials.extend(given.iter().map(|report| report.serial));
        serials.retain(|serial| standing.iter().any(|report| report.serial == *serial));
    }
}
