//! Sends what is unsent on request, and says what has not become a file's content.

use std::sync::Arc;

use futures::future::join_all;
use larder_coherence::Stuck;
use larder_leases::Touch;
use larder_proto::{Errno, Error, RemotePath, Result, blocking};

use crate::cache::Report;
use crate::resolve::Walk;
use crate::{Proxy, Volume};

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
                let volumes = self.grafts.volumes();
                let _redirects = redirect(volumes, redirects).await;
                let closed = self.send_closed(None).await;
                let sent = sync_volumes(volumes, &RemotePath::root()).await;
                let unsent = sent.and(closed).and(self.strays.check()).err();
                return Ok(Synced { unsent, reports: reports.standing() });
            }
            Scope::ServerOf(path) => (path, false),
            Scope::Below(path) => (path, true),
        };
        let path = self.with_real_parent(&mut Walk::new(self), &path).await?;
        let (volume, inner) = self.grafts.volume_of(&path, false)?;
        let top = if is_narrow { inner } else { RemotePath::root() };
        let before = reports.last_serial();
        let volumes = std::slice::from_ref(volume);
        let _redirects = redirect(volumes, redirects).await;
        let closed = self.send_closed(Some(&path)).await;
        let sent = sync_volumes(volumes, &top).await;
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

    /// Gives up an unsent write at the user's request. The server is not asked, and its file stays.
    pub(crate) async fn discard_write(&self, path: &RemotePath) -> Result<()> {
        let (volume, inner) = self.grafts.volume_of(path, false)?;
        let was_observers = self.discard_closed(path).await?;
        if !volume.write_back.discard(&inner).await? && !was_observers {
            let cause = "it has no unsent write that can be discarded; `larder sync` names those \
                         that cannot be sent";
            return Err(Error::new(Errno::ENOENT, cause).about(path));
        }
        tracing::warn!("{path}: its unsent write was discarded, as asked");
        volume.invalidations.tell(vec![Touch::deep(inner)]).await;
        Ok(())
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

    /// Sends everything, as at a shutdown. It fails if a write is unsent or a report stands.
    pub async fn sync_all(&self) -> Result<()> {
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
async fn redirect(volumes: &[Arc<Volume>], is_wanted: bool) -> Vec<Result<Arc<u64>>> {
    join_all(volumes.iter().filter(|_| is_wanted).map(|volume| volume.destination.redirect())).await
}

/// `top` is a path in each of the exports.
async fn sync_volumes(volumes: &[Arc<Volume>], top: &RemotePath) -> Result<()> {
    let stuck = join_all(volumes.iter().map(|volume| sync_volume(volume, top))).await.concat();
    let Some(first) = stuck.first() else { return Ok(()) };
    let count: usize = stuck.iter().map(|stuck| stuck.count).sum();
    let error = first.error.clone().about(&first.path);
    Err(error.about(format_args!("{count} unsent, and kept in the cache to be sent later")))
}

/// Returns what stays, with paths in the whole tree.
async fn sync_volume(volume: &Volume, top: &RemotePath) -> Vec<Stuck> {
    // Their export may be back.
    if volume.lease.coherence().outbox.foreign().next().is_some() {
        let _ = volume.link.learn_export().await;
    }
    let mut stuck = Vec::from_iter(volume.write_back.send_all(top).await.err());
    let foreign: Vec<_> = volume
        .lease
        .coherence()
        .outbox
        .foreign()
        .map(|it| it.path.clone())
        .filter(|it| it.is_within(top))
        .collect();
    if let Some(path) = foreign.first() {
        stuck.push(Stuck {
            error: volume.destination.wrong_export(),
            path: path.clone(),
            count: foreign.len(),
        });
    }
    volume.reporter.settle_reports(volume.destination.current()).await;
    stuck.iter_mut().for_each(|stuck| stuck.path = volume.graft.shown(&stuck.path));
    stuck
}
