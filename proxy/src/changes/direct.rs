//! Makes a change on the server while its program waits, after the entries that it depends on.

use std::sync::Arc;

use larder_coherence::{Applied, Position, Trust, is_held_up};
use larder_leases::{Scope, Token, Touch};
use larder_proto::{
    Action, AttributeUpdate, Attributes, Bug, Change, Errno, Error, FileId, Kind, RemotePath,
    Result, Version, wire,
};

use crate::content::Content;
use crate::draft::{Announced, Draft, Published, Terms};
use crate::lease::{Lease, now, present};
use crate::link::Outcome;
use crate::write_back::WriteBack;

pub(super) struct Direct {
    lease: Arc<Lease>,
    write_back: Arc<WriteBack>,
    content: Arc<Content>,
    /// A rewrite leaves its directory's times as they are shown, as a delayed one does.
    keeps_times: bool,
}

/// While it exists, no change on its paths is delayed, so none can be overtaken.
struct Way<'a>(&'a Lease, larder_coherence::Direct);

/// The entries that a removal makes moot. While it exists they are not sent: they would find the
/// file gone, and become a conflict.
struct Moot<'a>(&'a WriteBack, Vec<Position>);

impl Direct {
    pub(super) fn new(
        write_back: Arc<WriteBack>,
        content: Arc<Content>,
        keeps_times: bool,
    ) -> Self {
        Self { lease: write_back.lease.clone(), write_back, content, keeps_times }
    }

    pub(super) async fn change(
        &self,
        change: &Change,
        tokens: Vec<Token>,
        file: Option<FileId>,
    ) -> Result<Applied> {
        let touches = self.lease.with_other_names(&Touch::of(change));
        let _way = Way::begin(&self.lease, &touches);
        match self.make_way(&touches, None).await {
            Ok(()) => self.mutate(change, touches, tokens, file).await,
            // It is how to get rid of a file that the server has no room for.
            Err(error) if change.action == Action::RemoveFile && is_held_up(&error) => {
                let moot = Moot::after_removal(&self.write_back, &change.path).ok_or(error)?;
                let removed = match self.mutate(change, touches, tokens, file).await {
                    Err(error) if error.is(Errno::ENOENT) && !moot.1.is_empty() => Applied {
                        attributes: None,
                        previous: Version::default(),
                        others: Vec::new(),
                    },
                    removed => removed?,
                };
                // The name may never have been on the server, and moved no time there.
                let directory = self.ask_about(&change.path.parent().unwrap_or_default()).await;
                {
                    let coherence = &mut *self.lease.coherence();
                    coherence.withdraw(moot.1.clone());
                    coherence.named_directly(None, directory.as_ref(), present());
                    directory.iter().for_each(|directory| coherence.stir(directory, present()));
                }
                // The file is gone, so the errno must not say that nothing has happened.
                self.write_back.log().await.map(|()| removed).map_err(|unlogged| {
                    Error::new(Errno::EIO, format!("the removal is only in memory: {unlogged}"))
                })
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
        let touches = self.lease.with_other_names(&[Touch::deep(path.clone())]);
        let way = Way::begin(&self.lease, &touches);
        if self.keeps_times && !seen.version.is_empty() {
            self.lease.coherence().begin_rewrite(way.1, path, now());
        }
        // A new file is made only if the name is free, so its reservation need not be a claim.
        self.make_way(&touches, terms.passes.filter(|_| terms.create_new)).await?;
        // A version that was only in the journal has another name on the server.
        let is_entrys =
            draft.is_based_on_unsent() || self.lease.coherence().outbox.has_made(&seen.version);
        let current = match self.lease.peek(path) {
            Some(seen) => seen.attributes,
            // The server may have restarted, and forgotten which entry made that version.
            None if is_entrys && !seen.version.is_empty() => self.ask_about(path).await,
            None => None,
        };
        if let Some(current) = current.filter(|_| terms.seen == seen.version)
            && !seen.version.is_empty()
            && is_entrys
        {
            if current.size != seen.size {
                // An append may have landed beside a program's bytes, which this session lacks.
                terms.seen = Version::of_no_file();
            } else if current.content == seen.content {
                draft.keep_from(&current.version);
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
        let directories = self.directories_of(&touches);
        let is_append = terms.appended_from.is_some();
        let published = draft.publish(terms, &announce).await?;
        if let Some(snapshot) = &published.snapshot {
            for other in &touches[1..] {
                self.content.records.put(&other.path, &snapshot.record).await;
            }
        }
        let outcome = &published.outcome;
        let is_same_file = outcome.attributes.as_ref().is_some_and(|file| file.id == seen.id);
        let after = described(outcome, &path.parent().unwrap_or_default()).filter(|_| is_same_file);
        let times = outcome.directory_before.as_deref().zip(after);
        let is_in_place =
            is_append && outcome.attributes.as_ref().is_some_and(|it| it.file_id == seen.file_id);
        if !times
            .is_some_and(|(before, after)| self.lease.coherence().end_rewrite(way.1, before, after))
            && !is_in_place
        {
            self.note_names(directories, outcome).await;
        }
        Ok(published)
    }

    async fn ask_about(&self, path: &RemotePath) -> Option<Attributes> {
        let caller = self.lease.ask(Vec::new()).caller();
        self.lease.link.lookup(caller, path, false).await.ok()?.0
    }

    /// Those in which a change gives or takes a name, as far as the lease knows them.
    fn directories_of(&self, touches: &[Touch]) -> Vec<(RemotePath, Option<Attributes>)> {
        let paths = touches.iter().filter(|it| it.is_naming).filter_map(|it| it.path.parent());
        let known = |path: RemotePath| {
            let seen = self.lease.coherence().lookup(&path, false, Trust::HeldUp, now());
            (path, seen.ok().and_then(|seen| seen.attributes))
        };
        paths.map(known).collect()
    }

    /// Moves their times once it is made.
    async fn note_names(
        &self,
        directories: Vec<(RemotePath, Option<Attributes>)>,
        outcome: &Outcome,
    ) {
        for (path, before) in directories {
            let mut after = described(outcome, &path).cloned();
            // It has had no lease. A flight's reply may have passed the change off as its own.
            if self.keeps_times && before.is_none() && outcome.leased.is_empty() {
                after = Box::pin(self.ask_about(&path)).await;
            }
            self.lease.coherence().named_directly(before.as_ref(), after.as_ref(), present());
        }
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
        touches: Vec<Touch>,
        mut tokens: Vec<Token>,
        file: Option<FileId>,
    ) -> Result<Applied> {
        let old_record = match self.lease.peek(&change.path) {
            Some(seen) if change.action != Action::RemoveFile || touches.len() > 1 => {
                self.content.record_of(&seen).await
            }
            _ => None,
        };
        let others = touches.iter().skip(change.paths().count()).map(|touch| touch.path.clone());
        let others: Vec<_> = others.collect();
        let directories = self.directories_of(&touches);
        let asking = self.lease.change_of(change, touches.clone());
        tokens.extend(self.lease.locks_reached(&touches));
        let authority =
            wire::Authority { file: file.map(|file| file.0), ..asking.authority(tokens.clone()) };
        let outcome = self.lease.link.mutate(authority, change).await;
        let is_recorded = match &outcome {
            Ok(outcome) => {
                self.update_claims(change, &tokens);
                self.update_records(change, &others, outcome, old_record.is_some()).await
            }
            Err(_) => false,
        };
        asking.changed(outcome.as_ref(), is_recorded);

        let (outcome, place) = (outcome?, change.paths().last().unwrap_or(&change.path));
        if !has_moved_nothing(change, &outcome) {
            self.note_names(directories, &outcome).await;
        }
        let Outcome { mut attributes, previous, .. } = outcome;
        if let Some(attributes) = &mut attributes {
            let coherence = &mut *self.lease.coherence();
            match change.action {
                Action::SetAttributes(AttributeUpdate { modified: Some(_), .. }) => {
                    coherence.adopt_times(attributes)
                }
                _ => coherence.show(place, attributes),
            }
        }
        Ok(Applied { attributes, previous, others })
    }

    /// Does to the claims and locks here what the server has done to its own.
    fn update_claims(&self, change: &Change, passed: &[Token]) {
        let state = &mut *self.lease.lock();
        change.moves().iter().for_each(|(from, to)| state.renamed(from, to, passed));
        if change.action == Action::RemoveFile {
            state.unnamed(&change.path);
        }
    }

    /// Carries a file's record over to its new name and version, and to its `others`. True if it
    /// describes them now.
    async fn update_records(
        &self,
        change: &Change,
        others: &[RemotePath],
        outcome: &Outcome,
        is_confirmed: bool,
    ) -> bool {
        let (records, from) = (&self.content.records, &change.path);
        let (record, file, mut paths) = match &change.action {
            Action::Rename { to, .. } if to == from => return false,
            Action::Rename { to, .. }
                if outcome.attributes.as_ref().is_none_or(|it| it.kind != Kind::Directory) =>
            {
                (records.take(from).await, outcome.attributes.as_ref(), vec![to])
            }
            Action::Rename { to, .. } | Action::Exchange { other: to } => {
                if !to.is_within(from) && !from.is_within(to) {
                    records.follow(from, to);
                }
                return false;
            }
            Action::SetAttributes(_) | Action::Link { .. } => {
                (records.get(from).await, outcome.attributes.as_ref(), change.paths().collect())
            }
            Action::RemoveFile if !others.is_empty() => {
                (records.take(from).await, outcome.second.as_deref(), Vec::new())
            }
            Action::RemoveFile => {
                self.content.forget(from);
                return false;
            }
            _ => return false,
        };
        let (Some(record), Some(file)) = (record, file) else { return false };
        if let Some(place) = paths.last().filter(|_| record.is_complete())
            && let Some(replaced) = records.get(place).await
        {
            records.supersede(&replaced, Some(&record));
        }
        // Otherwise the next open finds by hash whether the content is the same.
        let is_same = record.version == outcome.previous && (record.is_settled || is_confirmed);
        let record =
            if is_same { Arc::new(record.restamped(file.version.clone())) } else { record };
        paths.extend(
            others.iter().filter(|_| file.is_linked() || change.action == Action::RemoveFile),
        );
        records.save(paths.into_iter().map(|path| records.file(path, &record)).collect()).await;
        is_same
    }
}

/// Whether it was a rename or an exchange within the names of one file.
fn has_moved_nothing(change: &Change, outcome: &Outcome) -> bool {
    let ids = [described(outcome, &change.path), outcome.attributes.as_ref()].map(|it| it?.id);
    let is_move = matches!(change.action, Action::Rename { .. } | Action::Exchange { .. });
    change.action.target() == Some(&change.path)
        || (is_move && ids[0].is_some() && ids[0] == ids[1])
}

fn described<'a>(outcome: &'a Outcome, path: &RemotePath) -> Option<&'a Attributes> {
    outcome.leased.iter().find(|(at, ..)| at == path)?.1.as_ref()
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

impl<'a> Moot<'a> {
    fn after_removal(write_back: &'a WriteBack, path: &RemotePath) -> Option<Self> {
        let outbox = &mut write_back.lease.coherence().outbox;
        let positions = outbox.moot_after_removal(path)?;
        outbox.pause(&positions);
        Some(Self(write_back, positions))
    }
}

impl Drop for Moot<'_> {
    fn drop(&mut self) {
        self.0.lease.coherence().outbox.resume(&self.1);
        self.0.wake();
    }
}
