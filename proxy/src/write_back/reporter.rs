//! Tells the user what has not become of their changes: in the log now, and at every `sync` until
//! they have dealt with it.

use std::collections::HashSet;
use std::sync::Arc;

use larder_coherence::{Entry, Fate};
use larder_proto::{Conflict, Errno, Error, Reason, RemotePath, Result, blocking};

use crate::Graft;
use crate::cache::{Cache, Key, Report};
use crate::link::Link;
use crate::stats::Counters;
use crate::volume::Shared;

pub(crate) struct Reporter {
    graft: Graft,
    link: Arc<Link>,
    cache: Arc<Cache>,
    counters: Arc<Counters>,
}

impl Reporter {
    pub(crate) fn new(shared: &Shared, graft: Graft, link: Arc<Link>) -> Arc<Self> {
        Arc::new(Self {
            graft,
            link,
            cache: shared.cache.clone(),
            counters: shared.counters.clone(),
        })
    }

    /// With its path in the whole tree.
    pub(crate) fn outward(&self, conflict: Conflict) -> Conflict {
        Conflict { path: self.graft.shown(&conflict.path), ..conflict }
    }

    /// Only to the log.
    pub(crate) fn report_conflict(&self, Conflict { id, path, reason, .. }: &Conflict) {
        let path = self.graft.shown(path);
        self.counters.conflicts.add(1);
        match reason {
            Reason::Replaced => tracing::warn!(
                "{path}: replaced a version that its writer never saw; that is kept as conflict {id}"
            ),
            Reason::Unsent => tracing::error!(
                "{path}: CONFLICT: a delayed write was NOT published, because the file changed elsewhere; \
                 see `larder conflicts cat {id}`"
            ),
        }
    }

    /// An unsent write has become `conflict`.
    pub(crate) fn report_unpublished(&self, conflict: &Conflict) {
        self.report_conflict(conflict);
        let conflict = self.outward(conflict.clone());
        self.cache.reports().add(Report::of_conflict(conflict, self.link.export_id()));
    }

    pub(crate) fn report_loss(&self, path: &RemotePath, what: std::fmt::Arguments) {
        let path = self.graft.shown(path);
        tracing::error!("{path}: {what}");
        self.cache.reports().add(Report::of_loss(Some(&path), format!("{path}: {what}")));
    }

    /// Call it before the rest is sent, which ends the write.
    pub(crate) async fn report_holes(&self, path: &RemotePath) -> Result<()> {
        let what = format_args!(
            "part of an unsent write is LOST: only the server had it, and has it no more; the \
             written bytes that are left go into a conflict, with zeros in place of the rest"
        );
        self.report_loss(path, what);
        self.save().await
    }

    pub(crate) async fn save(&self) -> Result<()> {
        let cache = self.cache.clone();
        blocking(move || cache.reports().flush(&cache)).await
    }

    pub(super) fn report_fate(&self, entry: &Entry, fate: &Fate) {
        match fate {
            Fate::Diverted(conflict) => self.report_unpublished(conflict),
            Fate::Skipped(error) => self.report_loss(
                &entry.path,
                format_args!("a delayed {} was not applied: {error}", entry.describe()),
            ),
            Fate::Applied { .. } | Fate::Dropped => {}
        }
    }

    pub(super) fn report_setback(&self, path: &RemotePath, error: &Error) {
        // The link says so itself, once.
        if !error.is(Errno::EHOSTUNREACH) {
            let path = self.graft.shown(path);
            tracing::error!("{path}: cannot send a delayed write, and will try again: {error}");
        }
    }

    /// Keeps what there is of a write that is damaged, and reports it. Only then may its entry go.
    pub(super) async fn set_aside(&self, entry: &Entry) -> Result<()> {
        let (cache, path) = (self.cache.clone(), self.graft.shown(&entry.path));
        let chunks: Vec<_> = entry.chunks().iter().map(|chunk| Key::Chunk(chunk.id)).collect();
        let note = describe(&path, entry);
        let message = format!("{path}: a delayed write is LOST to damage in the cache folder");
        let loss = Report::of_loss(Some(&path), message);
        blocking(move || cache.reports().set_aside(&cache, note.as_bytes(), &chunks, loss)).await
    }

    /// Ends the reports of conflicts that were restored or dropped through another proxy, once the
    /// writer has been shown them. If the server cannot say, they stand.
    pub(crate) async fn settle_reports(&self, export_id: impl Future<Output = Result<u64>>) {
        let mut reports = self.cache.reports().standing();
        reports.retain(|report| report.conflict.is_some() && report.is_told);
        if reports.is_empty() {
            return;
        }
        let Ok(export_id) = export_id.await else { return };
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

/// For whoever puts the file together again: each chunk's offset, length and hash.
pub(super) fn describe(path: &RemotePath, entry: &Entry) -> String {
    let chunks = entry.chunks().iter().map(|it| format!("{} {} {}\n", it.offset, it.length, it.id));
    format!("{} of {path}, change {}\n{}", entry.describe(), entry.id, chunks.collect::<String>())
}
