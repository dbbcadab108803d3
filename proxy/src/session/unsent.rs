//! What becomes of a session's changes when its close has failed, and no program waits to hear.
//!
//! They go into the journal if they fit. Otherwise they are sent from the session, on the same
//! terms: only to their own export, never over work that their writer has not seen, and with a
//! saved report unless they become the file's content.

use std::sync::Arc;

use larder_proto::wire::upload_request::publish::IfChanged;
use larder_proto::{ConflictId, Errno, Error, Proposal, Result, Version, blocking};

use super::Session;
use crate::changes::Closing;
use crate::draft::{Published, Terms};
use crate::embedded::Mark;
use crate::records::Record;
use crate::snapshot::Snapshot;

impl Session {
    /// Leaves changes that could not be published to be sent later, as a delayed write is. False
    /// if the cache cannot hold them.
    pub async fn park(&mut self) -> bool {
        self.park_over(Some(self.attributes.version.clone())).await
    }

    /// As [`Self::park`], but they will become a kept conflict and not the file's content.
    pub async fn park_as_conflict(&mut self) -> bool {
        self.park_over(None).await
    }

    /// Until the result is dropped, the death of this process is reported as the loss of the file's
    /// changes, by the next one that has this cache.
    pub async fn mark_at_risk(&self) -> Result<Box<dyn Send>> {
        let (cache, path) = (self.volume.content.cache.clone(), self.path.clone());
        Ok(Box::new(blocking(move || Ok(Mark::make(cache.path(), &path)?)).await?))
    }

    /// As [`Self::publish`], but fails with ESTALE rather than replace what the session has not seen.
    pub async fn publish_if_unchanged(&mut self) -> Result<()> {
        self.publish_or(IfChanged::Fail).await
    }

    /// Sends the changes as the journal would, however large they are. Returns the conflict if they
    /// have become one, and the session then stands on a version that the file never had.
    pub async fn send_unsent(&mut self) -> Result<Option<ConflictId>> {
        let sent = self.send_over(Some(self.attributes.version.clone())).await;
        sent.map_err(|error| error.about(&self.path))
    }

    /// As [`Self::send_unsent`], but they become a conflict unless the file has just that content.
    pub async fn send_as_conflict(&mut self) -> Result<Option<ConflictId>> {
        self.send_over(None).await.map_err(|error| error.about(&self.path))
    }

    /// Gives the changes up. The session then stands on a version that the file never had.
    pub async fn discard(&mut self) {
        let snapshot = self.stray_version().await;
        self.rebase(Arc::new(snapshot));
    }

    async fn park_over(&mut self, seen: Option<Version>) -> bool {
        let (mut attributes, (version, appended_from)) =
            (self.attributes(), self.expectation(seen));
        let update = self.update_with_content();
        let Some(draft) = &mut self.draft else { return true };
        if version != attributes.version {
            attributes = attributes.with_new_content(version);
        }
        let closing = Closing { path: &self.inner, draft, attributes, update, appended_from };
        let parked = self.volume.changes.park(closing, self.export_id).await;
        parked.map(|snapshot| self.rebase(snapshot)).is_some()
    }

    async fn send_over(&mut self, seen: Option<Version>) -> Result<Option<ConflictId>> {
        let Published { snapshot, outcome, real_size } = match self.try_send(seen).await {
            Err(error) if error.is(Errno::ESTALE) && self.lacks_data() => {
                self.give_up_missing().await?;
                self.try_send(None).await?
            }
            sent => sent?,
        };
        let snapshot = match (snapshot, &outcome.conflict) {
            (Some(snapshot), _) => snapshot,
            (None, Some(conflict)) => {
                self.volume.reporter.report_unpublished(conflict);
                self.volume.reporter.save().await?;
                self.stray_version().await
            }
            (None, None) => return Err(Error::new(Errno::ENOSPC, "the server cannot keep it")),
        };
        self.rebase(Arc::new(snapshot));
        self.may_have_diverged = real_size.is_some();
        self.trace_content("publish", format_args!(""));
        Ok(outcome.conflict.map(|conflict| conflict.id))
    }

    async fn try_send(&mut self, seen: Option<Version>) -> Result<Published> {
        self.enter_export(self.volume.destination.current().await?)?;
        let (seen, appended_from) = self.expectation(seen);
        let terms = Terms {
            create_new: false,
            mode: self.attributes.mode,
            update: self.update_with_content(),
            seen,
            if_changed: IfChanged::Divert,
            owner: None,
            passes: self.token().or(self.holder),
            id: None,
            appended_from,
            file_id: self.attributes.file_id,
            file: None,
            proposal: Proposal::default(),
        };
        let (volume, path, seen) =
            (self.volume.clone(), self.inner.clone(), self.attributes.clone());
        let draft = self.draft();
        draft.stage_anywhere();
        volume.changes.publish(&path, draft, terms, &seen).await
    }

    /// The version that the changes may replace, and where their bytes start if they are an append.
    /// Without `seen` there is none.
    fn expectation(&self, seen: Option<Version>) -> (Version, Option<u64>) {
        match seen.filter(|_| !self.has_holes) {
            Some(seen) => (seen, self.draft.as_ref().and_then(|draft| draft.appended_from())),
            None => (Version::of_no_file(), None),
        }
    }

    fn lacks_data(&self) -> bool {
        self.draft.as_ref().is_some_and(|draft| draft.lacks_data())
    }

    async fn give_up_missing(&mut self) -> Result<()> {
        // What another export lacks, the session's own may still have.
        self.enter_export(self.volume.link.learn_export().await?)?;
        self.draft().give_up_missing().await;
        match std::mem::replace(&mut self.has_holes, true) {
            true => self.volume.reporter.save().await,
            false => self.volume.reporter.report_holes(&self.inner).await,
        }
    }

    /// Lets open descriptors go on reading the changes, as far as the cache has them.
    async fn stray_version(&mut self) -> Snapshot {
        let version = Version::from_digest(uuid::Uuid::new_v4().into_bytes());
        let record = Arc::new(Record::new(version.clone(), false, self.size()));
        let attributes = self.attributes().with_new_content(version);
        if !self.has_holes {
            self.draft().fill_manifest(&record).await;
        }
        Snapshot::new(&self.volume.content, &self.inner, attributes, record, None)
    }
}
