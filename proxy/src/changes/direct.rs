//! Makes a change on the server while its program waits, after the entries that it depends on.

use std::sync::Arc;

use larder_coherence::{Applied, is_held_up};
use larder_leases::{Scope, Token, Touch};
use larder_proto::{
    Action, AttributeUpdate, Attributes, Bug, Change, Errno, FileId, RemotePath, Result, Version,
    wire,
};

use crate::content::Content;
use crate::draft::{Announced, Draft, Published, Terms};
use crate::lease::Lease;
use crate::link::Outcome;
use crate::write_back::WriteBack;

pub(super) struct Direct {
    lease: Arc<Lease>,
    write_back: Arc<WriteBack>,
    content: Arc<Content>,
}

/// While it exists, no change on its paths is delayed, so none can be overtaken.
struct Way<'a>(&'a Lease, larder_coherence::Direct);

impl Direct {
    pub(super) fn new(write_back: Arc<WriteBack>, content: Arc<Content>) -> Self {
        Self { lease: write_back.lease.clone(), write_back, content }
    }

    pub(super) async fn change(
        &self,
        change: &Change,
        tokens: Vec<Token>,
        file: Option<FileId>,
    ) -> Result<Applied> {
        let touches = Touch::of(change);
        let _way = Way::begin(&self.lease, &touches);
        match self.make_way(&touches, None).await {
            Ok(()) => self.mutate(change, tokens, file).await,
            // It is how to get rid of a file that the server has no room for.
            Err(error) if change.action == Action::RemoveFile && is_held_up(&error) => {
                let moot = self.lease.coherence().moot_after_removal(&change.path).ok_or(error)?;
                let removed = match self.mutate(change, tokens, file).await {
                    Err(error) if error.is(Errno::ENOENT) && !moot.is_empty() => {
                        Applied { attributes: None, previous: Version::default() }
                    }
                    removed => removed?,
                };
                self.lease.coherence().withdraw(moot);
                self.write_back.log().await.map(|()| removed)
            }
            Err(error) => Err(error),
        }
    }

    /// `seen` is what the session began from.
    pub(super) async fn publish(
        &self,
        path: &RemotePath,
        draft: &mut Draft,
        mut terms: Terms,
        seen: &Attributes,
    ) -> Result<Published> {
        let touches = vec![Touch::deep(path.clone())];
        let _way = Way::begin(&self.lease, &touches);
        // A new file is made only if the name is free, so its reservation need not be a claim.
        self.make_way(&touches, terms.passes.filter(|_| terms.create_new)).await?;
        // A version that was only in the journal has another name on the server.
        let current = match self.lease.peek(path) {
            Some(seen) => seen.attributes,
            // The server may have restarted, and forgotten which entry made that version.
            None if draft.is_based_on_unsent() && !seen.version.is_empty() => {
                let caller = self.lease.ask(Vec::new()).caller();
                self.lease.link.lookup(caller, path, false).await.ok().and_then(|found| found.0)
            }
            None => None,
        };
        if let Some(current) = current.filter(|_| terms.seen == seen.version)
            && !seen.version.is_empty()
            && draft.is_based_on_unsent()
        {
            if current.size != seen.size {
                // An append may have landed beside a program's bytes, which this session lacks.
                terms.seen = Version::of_no_file();
            } else if current.content == seen.content {
                (terms.seen, terms.file_id) = (current.version, current.file_id);
            }
        }
        let Terms { owner, passes, file, .. } = terms;
        let (owner, passes) =
            if Bug::PublishesWithoutToken.is_planted() { (None, owner) } else { (owner, passes) };
        let announce = || {
            let asking = self.lease.change(touches.clone());
            let locks = passes.iter().flat_map(|&holder| self.lease.locks_of(holder));
            let tokens = passes.into_iter().chain(locks).collect();
            let (required, file) = (owner.map(|token| token.0), file.map(|file| file.0));
            let authority = wire::Authority { required, file, ..asking.authority(tokens) };
            Announced { authority, asking: Some(asking) }
        };
        draft.publish(terms, &announce).await
    }

    /// Lets the server know of all that this proxy has done or reserved where a change is going.
    async fn make_way(&self, touches: &[Touch], own: Option<Token>) -> Result<()> {
        let mut scopes = Vec::new();
        for touch in touches {
            self.write_back.give_back_reserving(touch);
            scopes.push(Scope::Tree(touch.path.clone()));
            // Its mode may be what lets the change in.
            scopes.extend(touch.path.parent().map(Scope::Entry));
        }
        let is_reached = |path: &RemotePath, token| {
            Some(token) != own && touches.iter().any(|touch| touch.reaches(path))
        };
        let sent = self.write_back.send(&scopes).await;
        self.lease.claim_reservations(is_reached).await.and(sent.map(drop))
    }

    async fn mutate(
        &self,
        change: &Change,
        mut tokens: Vec<Token>,
        file: Option<FileId>,
    ) -> Result<Applied> {
        let old_record = match self.lease.peek(&change.path) {
            Some(seen) if !matches!(change.action, Action::RemoveFile) => {
                self.content.record_of(&seen).await
            }
            _ => None,
        };
        let asking = self.lease.change_of(change);
        tokens.extend(self.lease.locks_reached(&Touch::of(change)));
        let authority =
            wire::Authority { file: file.map(|file| file.0), ..asking.authority(tokens) };
        let outcome = self.lease.link.mutate(authority, change).await;
        let is_recorded = match &outcome {
            Ok(outcome) => self.update_records(change, outcome, old_record.is_some()).await,
            Err(_) => false,
        };
        asking.changed(outcome.as_ref(), is_recorded);

        let Outcome { mut attributes, previous, .. } = outcome?;
        if let Some(attributes) = &mut attributes {
            let coherence = &mut *self.lease.coherence();
            match change.action {
                Action::SetAttributes(AttributeUpdate { modified: Some(_), .. }) => {
                    coherence.forget_times(attributes)
                }
                _ => coherence.show(attributes),
            }
        }
        Ok(Applied { attributes, previous })
    }

    /// Carries a file's record over to its new name and version. True if it describes them now.
    async fn update_records(&self, change: &Change, outcome: &Outcome, is_confirmed: bool) -> bool {
        let records = &self.content.records;
        let (record, path) = match &change.action {
            Action::Rename { to, .. } if *to != change.path => {
                self.lease.lock().renamed(&change.path, to);
                (records.forget(&change.path).await, to)
            }
            Action::SetAttributes(_) => (records.get(&change.path).await, &change.path),
            Action::RemoveFile => {
                self.lease.lock().unnamed(&change.path);
                self.content.forget(&change.path).await;
                return false;
            }
            _ => return false,
        };
        let (Some(record), Some(attributes)) = (record, &outcome.attributes) else { return false };
        if let Some(replaced) = records.get(path).await.filter(|_| record.is_complete()) {
            records.supersede(&replaced, Some(&record));
        }
        // Otherwise the next open finds by hash whether the content is the same.
        let is_same = record.version == outcome.previous && (record.is_settled || is_confirmed);
        let record =
            if is_same { Arc::new(record.restamped(attributes.version.clone())) } else { record };
        records.put(path, &record).await;
        is_same
    }
}

impl<'a> Way<'a> {
    fn begin(lease: &'a Lease, touches: &[Touch]) -> Self {
        Self(lease, lease.coherence().begin_direct(touches.to_vec()))
    }
}

impl Drop for Way<'_> {
    fn drop(&mut self) {
        self.0.coherence().end_direct(self.1);
    }
}
