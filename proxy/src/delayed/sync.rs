//! Sends what is unsent on request, and says what has not become a file's content.

use std::collections::HashSet;
use std::sync::Arc;

use futures::future::join_all;
use larder_leases::Touch;
use larder_proto::{Errno, Error, RemotePath, Result, blocking};

use crate::cache::Report;
use crate::resolve::Walk;
use crate::{Home, Proxy};

pub(crate) const HOW_TO_ACKNOWLEDGE: &str = "this is reported until `larder sync --acknowledge`";

/// Which writes a sync is about.
pub(crate) enum Scope {
    Everything,
    /// Those for the server that has this path.
    ServerOf(RemotePath),
    /// Those at or below this path, on the server that has it.
    Below(RemotePath),
}

/// If it holds nothing, every write in the scope that was closed before the sync is published.
pub(crate) struct Synced {
    /// Why some writes are still with the proxy.
    pub unsent: Option<Error>,
    /// Those that stand, oldest first.
    pub reports: Vec<Report>,
}

impl Proxy {
    /// With `redirects`, writes that wait for another export go to the one that is served now.
    pub(crate) async fn sync(&self, scope: Scope, redirects: bool) -> Result<Synced> {
        let reports = self.shared.cache.reports();
        let (path, is_narrow) = match scope {
            Scope::Everything => {
                let homes = self.grafts.homes();
                let _redirects = redirect(homes, redirects).await;
                let closed = self.send_closed(None).await;
                let sent = sync_homes(homes, &RemotePath::root()).await;
                let unsent = sent.and(closed).and(self.strays.check()).err();
                return Ok(Synced { unsent, reports: reports.standing() });
            }
            Scope::ServerOf(path) => (path, false),
            Scope::Below(path) => (path, true),
        };
        let path = self.with_real_parent(&mut Walk::new(self), &path).await?;
        let (home, inner) = self.grafts.home_of(&path, false)?;
        let top = if is_narrow { inner } else { RemotePath::root() };
        let before = reports.last_serial();
        let homes = std::slice::from_ref(home);
        let _redirects = redirect(homes, redirects).await;
        let closed = self.send_closed(Some(&path)).await;
        let sent = sync_homes(homes, &top).await;
        let unsent = sent.and(closed).err();

        // An old loss elsewhere must not fail every move between servers until it is acknowledged.
        let is_in_scope = |report: &Report| match report.subject() {
            None => report.left_out > 0,
            Some(at) if self.grafts.index_of(&at) != self.grafts.index_of(&path) => false,
            Some(at) if at.is_within(&path) => true,
            Some(_) => !is_narrow && (report.conflict.is_some() || report.serial > before),
        };
        Ok(Synced { unsent, reports: reports.standing().into_iter().filter(is_in_scope).collect() })
    }

    /// Lets `reports` be acknowledged.
    pub(crate) async fn mark_told(&self, reports: &[Report]) {
        self.shared.cache.reports().mark_told(reports);
        self.save_reports().await;
    }

    /// If this fails, the next start finds more to report, and not less.
    pub(crate) async fn save_reports(&self) {
        let cache = self.shared.cache.clone();
        if let Err(error) = blocking(move || cache.reports().flush(&cache)).await {
            tracing::error!("{error}");
        }
    }

    /// Ends the reports that an earlier sync has shown, and deletes what was set aside for them.
    pub(crate) async fn acknowledge(&self) -> Result<()> {
        let cache = self.shared.cache.clone();
        blocking(move || cache.reports().acknowledge(&cache)).await
    }

    /// The sync of a shutdown. It fails if a write is unsent or a report stands.
    pub(crate) async fn last_sync(&self) -> Result<()> {
        let Synced { unsent, reports } = self.sync(Scope::Everything, false).await?;
        self.mark_told(&reports).await;
        let describe = |report: &Report| match (&report.conflict, report.subject()) {
            (Some(conflict), Some(path)) => {
                format!("{path}: not published, and kept for `larder conflicts` as {}", conflict.id)
            }
            _ => report.message.clone(),
        };
        let mut lines: Vec<_> = reports.iter().map(describe).collect();
        if !lines.is_empty() {
            lines.push(HOW_TO_ACKNOWLEDGE.to_owned());
        }
        lines.extend(unsent.as_ref().map(Error::to_string));
        if lines.is_empty() {
            return Ok(());
        }
        Err(Error::new(unsent.map_or(Errno::EIO, |error| error.errno()), lines.join("; ")))
    }
}

/// If a server cannot say which export it has, its writes fail for the same reason.
async fn redirect(homes: &[Arc<Home>], is_wanted: bool) -> Vec<Result<Arc<u64>>> {
    join_all(homes.iter().filter(|_| is_wanted).map(|home| home.redirect())).await
}

/// `top` is a path in each of the exports.
async fn sync_homes(homes: &[Arc<Home>], top: &RemotePath) -> Result<()> {
    let mut syncs = Vec::new();
    for home in homes {
        syncs.push(async move {
            let failures = home.send_all(top).await;
            home.settle_reports().await;
            failures
        });
    }
    let failures = join_all(syncs).await.concat();
    let Some(first) = failures.first() else { return Ok(()) };
    let count = failures.len();
    Err(first.clone().about(format_args!("{count} unsent, and kept in the cache to be sent later")))
}

impl Home {
    /// Sends the writes at and below `top`. Returns an error for each file or directory that stays.
    async fn send_all(self: &Arc<Self>, top: &RemotePath) -> Vec<Error> {
        self.delayed.finish_commits().await;
        let (mut sends, mut flushes) = (Vec::new(), Vec::new());
        for path in self.delayed.paths_within(top) {
            sends.push(async move {
                self.write_back(&path).await.map_err(|error| error.about(self.graft.shown(&path)))
            });
        }
        for owned in self.delayed.directories.touched_by(&Touch::deep(top.clone())) {
            flushes.push(async move {
                owned.finish_step().await;
                self.flush(&owned).await.map_err(|error| error.about(self.graft.shown(&owned.top)))
            });
        }
        let (sent, flushed) = tokio::join!(join_all(sends), join_all(flushes));
        sent.into_iter().chain(flushed).filter_map(Result::err).collect()
    }

    /// Ends the reports of conflicts that were restored or dropped through another proxy, once the
    /// writer has been shown them. If the server cannot say, they stand.
    async fn settle_reports(&self) {
        let mut reports = self.cache.reports().standing();
        reports.retain(|report| report.conflict.is_some() && report.is_told);
        if reports.is_empty() {
            return;
        }
        let Ok(export_id) = self.current_export().await else { return };
        reports.retain(|report| report.export_id == export_id);
        // The first release drops conflicts by itself, so that one is gone proves nothing.
        if reports.is_empty() || self.link.is_first_release() {
            return;
        }
        let Ok(kept) = self.link.conflicts().await else { return };
        let kept: HashSet<_> = kept.iter().map(|conflict| conflict.id.to_string()).collect();
        for conflict in reports.into_iter().filter_map(|report| report.conflict) {
            if !kept.contains(&conflict.id) {
                self.cache.reports().settle(&conflict.id);
            }
        }
    }
}
