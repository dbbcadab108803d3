//! The one place where the export changes, and the record that each change leaves.

use std::sync::Arc;

use larder_leases::ProxyId;
use larder_proto::{
    Action, Attributes, Conflict, ConflictId, Errno, Error, Event, RemotePath, Result, Version,
};
use tokio::sync::broadcast;

use super::{Authority, Export};
use crate::Server;
use crate::once::{Intent, Outcome};

/// Sixteen full batches. A subscriber that falls further behind is told how many it has missed.
pub(crate) const RECORDS_MAX: usize = 4096;

/// One change that a proxy has made. A repeat, a skipped step and a direct edit leave none.
///
/// The records of one path come in the order of its changes. That of a step in a batch may come
/// before the step is on stable storage.
#[derive(Clone, Debug)]
pub struct ChangeRecord {
    pub kind: ChangeKind,
    pub path: RemotePath,
    /// Its name, or `-`.
    pub ticket: String,
    /// `None` if the call has named none.
    pub proxy: Option<ProxyId>,
    /// Of the entry that was made, moved or altered.
    pub attributes: Option<Attributes>,
    /// What was kept: the file that was replaced, or the content that was diverted.
    pub conflict: Option<Conflict>,
    /// The conflict whose content this has put back.
    pub restored: Option<ConflictId>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum ChangeKind {
    /// To names or attributes. That of a rename has its second path.
    Action(Action),
    /// A new file was swapped in.
    Publish,
    Append,
    /// The inode that was there got new content.
    Overwrite,
    /// The content could not be published, for this reason, and is kept as a conflict.
    Divert(Error),
}

impl Server {
    /// The changes from now on, in every term of this server.
    pub fn subscribe(&self) -> broadcast::Receiver<Arc<ChangeRecord>> {
        self.commons.records.subscribe()
    }
}

impl Export {
    /// Runs `step`, the call that changes the store, and reports it. Call it within [`Self::once`].
    /// All but a divert have their paths locked. By the `intent`, a restart can tell whether a change
    /// that must not be repeated has applied.
    pub(super) async fn commit(
        &self,
        authority: &Authority,
        kind: ChangeKind,
        path: &RemotePath,
        intent: Option<Intent>,
        step: impl Future<Output = Result<Outcome>>,
    ) -> Result<Outcome> {
        let ticket = &authority.client().name;
        let is_new = intent.as_ref().is_some_and(|it| it.file_before().is_none());
        let others = match kind {
            ChangeKind::Action(_) | ChangeKind::Divert(_) => Vec::new(),
            _ if !self.feed.has_subscribers() || !self.store.has_links().await? => Vec::new(),
            _ => self.store.other_names(path).await.unwrap_or_default(),
        };
        let expected = kind.events(path, is_new, &Outcome::default());
        let changing = self.feed.begin(expected.iter().flat_map(Event::paths).chain(&others));
        let outcome = match intent {
            Some(intent) => self.once.intending(authority.id, intent.by(ticket), step).await?,
            None => step.await?,
        };
        let record = ChangeRecord {
            kind,
            path: path.clone(),
            ticket: ticket.clone(),
            proxy: authority.uploader.or(authority.caller.map(|caller| caller.proxy)),
            attributes: outcome.attributes.clone(),
            conflict: outcome.conflict.clone(),
            restored: authority.restores,
        };
        if !expected.is_empty() {
            let mut events = record.kind.events(path, is_new, &outcome);
            events.extend(others.iter().map(|other| Event::of_publish(other, false)));
            let is_crossed =
                record.kind == ChangeKind::Append && self.is_crossed(path, &outcome).await;
            changing.finish(events, authority.maker.or(record.proxy), is_crossed).await;
        }
        self.counters.count(&record);
        record.log();
        // It fails if nobody has subscribed.
        let _ = self.records.send(Arc::new(record));
        Ok(outcome)
    }

    /// Whether a program has written to the file during an append.
    async fn is_crossed(&self, path: &RemotePath, appended: &Outcome) -> bool {
        let version = |file: Option<&Attributes>| file.map(|file| file.version.clone());
        self.feed.has_subscribers()
            && (appended.previous == Version::of_no_file()
                || version(self.store.lookup(path).await.ok().flatten().as_ref())
                    != version(appended.attributes.as_ref()))
    }
}

impl ChangeKind {
    /// What watchers are told. `is_new` says that `path` had no entry.
    fn events(&self, path: &RemotePath, is_new: bool, outcome: &Outcome) -> Vec<Event> {
        match self {
            Self::Action(action) => Event::of_change(
                path,
                action,
                outcome.attributes.as_ref(),
                outcome.second.as_deref(),
            ),
            Self::Publish => vec![Event::of_publish(path, is_new)],
            Self::Append | Self::Overwrite => vec![Event::of_publish(path, false)],
            Self::Divert(_) => Vec::new(),
        }
    }
}

impl ChangeRecord {
    fn log(&self) {
        let (ticket, path) = (&self.ticket, self.path.to_string());
        match &self.kind {
            ChangeKind::Action(action) => {
                tracing::info!(
                    ticket,
                    path,
                    to = action.target().map(ToString::to_string),
                    "{}",
                    action.word()
                );
            }
            ChangeKind::Publish | ChangeKind::Append | ChangeKind::Overwrite => {
                let size = self.attributes.as_ref().map(|file| file.size);
                tracing::info!(ticket, path, size, "publish");
            }
            ChangeKind::Divert(_) => {}
        }
        let Some(conflict) = self.conflict.as_ref().map(|it| it.id.to_string()) else { return };
        let message = match &self.kind {
            ChangeKind::Divert(cause) if !matches!(cause.errno(), Errno::ESTALE | Errno::EBUSY) => {
                format!("kept as a conflict, since it cannot be published: {cause}")
            }
            _ => "written from two places; one is kept as a conflict".to_owned(),
        };
        tracing::warn!(ticket, path, conflict, "{message}");
    }
}

#[cfg(test)]
mod tests;
