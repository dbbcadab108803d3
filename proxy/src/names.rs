//! Looks up and changes the names and attributes of one export.

use std::sync::Arc;

use larder_leases::{Subject, Token, Touch};
use larder_proto::limits::REVALIDATE_PATHS_MAX;
use larder_proto::{
    Action, AttributeUpdate, Attributes, Change, Errno, FileId, Kind, RemotePath, Result, wire,
};

use crate::delayed::is_held_up;
use crate::link::Outcome;
use crate::resolve::followed;
use crate::{Applied, Home, Proxy};

impl Proxy {
    /// For a front that shows a file before it is published: the name `path` has come or gone there.
    pub fn note_entry_change(&self, path: &RemotePath) {
        if let Some((home, inner)) = self.grafts.route(path) {
            home.note_entry_change(&inner);
        }
    }
}

impl Home {
    /// `None` if the directory exists and the name does not. `for_writing` fails as such an open would.
    pub(crate) async fn lookup(
        self: &Arc<Self>,
        path: &RemotePath,
        for_writing: bool,
    ) -> Result<Option<Attributes>> {
        if let Some(unsent) = self.unsent_at(path).await? {
            return Ok(Some(unsent.attributes.clone()));
        }
        if let Some(owned) = self.owned_at(path, for_writing).await? {
            return owned.lookup(path);
        }
        if let Some(known) =
            self.lease.entry(path).transpose()?.filter(|known| known.is_writable || !for_writing)
        {
            return Ok(known.attributes);
        }
        self.learn_from(self.ask_about(path, for_writing).await, path).await
    }

    async fn ask_about(&self, path: &RemotePath, for_writing: bool) -> Result<Option<Attributes>> {
        let asking = self.lease.ask(vec![Subject::Entry(path.clone())]);
        let (mut attributes, lease) = self.link.lookup(asking.caller(), path, for_writing).await?;
        asking.found(path, attributes.as_ref(), false, lease);
        if let Some(attributes) = &mut attributes {
            self.lease.times.show(path, attributes);
        }
        Ok(attributes)
    }

    /// Moves the mtime of the directory of `path`, a name that has changed without the server.
    /// Call it once the change shows, or a program could pair the new time with the old listing.
    pub(crate) fn note_entry_change(&self, path: &RemotePath) {
        let Some(directory) = path.parent() else { return };
        match self.delayed.directories.around(&directory) {
            Some(owned) => owned.advance_mtime(&directory),
            None => self.lease.advance_mtime(&directory),
        }
    }

    /// An error carries no lease. If a directory on the way to `path` is absent, a file or a link,
    /// this finds out which, so that the same call will not need the server again.
    pub(crate) async fn learn_from<T>(&self, result: Result<T>, path: &RemotePath) -> Result<T> {
        if let Err(error) = &result
            && matches!(error.errno(), Errno::ENOENT | Errno::ENOTDIR | Errno::ELOOP)
            && self.lease.caches()
        {
            let suspects: Vec<_> = error
                .link()
                .map_or_else(|| path.ancestors().collect(), |link| vec![link.path.clone()]);
            self.look_up_all(suspects.into_iter().take(REVALIDATE_PATHS_MAX).collect()).await.ok();
        }
        result
    }

    /// Fails if what is known here shows that `path` cannot be listed.
    pub(crate) async fn expect_directory(self: &Arc<Self>, path: &RemotePath) -> Result<()> {
        let known = match self.unsent_at(path).await? {
            Some(unsent) => Some(unsent.attributes.clone()),
            None => match self.lease.entry(path) {
                Some(known) => known?.attributes,
                None => return Ok(()),
            },
        };
        match followed(path, known)?.map(|found| found.kind) {
            Some(Kind::Directory) => Ok(()),
            Some(_) => Err(Errno::ENOTDIR.into()),
            None => Err(Errno::ENOENT.into()),
        }
    }

    /// `tokens` and `file` are as for [`Proxy::change`].
    pub(crate) async fn apply(
        self: &Arc<Self>,
        change: &Change,
        tokens: Vec<Token>,
        file: Option<FileId>,
    ) -> Result<Applied> {
        if let Some(applied) = self.change_owned(change, &tokens, file).await? {
            return Ok(applied);
        }
        if let Action::SetAttributes(AttributeUpdate { modified: Some(_), .. }) = change.action {
            // `cp -a` and tar set a directory's mtime last. A file that arrived later would change it.
            self.write_back_in(&change.path).await?;
        }
        match self.make_way(&Touch::of(change)).await {
            Ok(()) if matches!(change.action, Action::MakeDirectory { .. }) => {
                // In a task, so that a claim is always settled.
                larder_proto::joined(
                    tokio::spawn(self.clone().make_directory(change.clone(), tokens)).await,
                )
            }
            Ok(()) => self.mutate(change, tokens, file).await,
            Err(error) if change.action == Action::RemoveFile && is_held_up(&error) => {
                let removal = self.discard_unsent(&change.path, self.mutate(change, tokens, file));
                let removed = Box::pin(self.remove_ahead_of_steps(&change.path, removal)).await;
                removed.unwrap_or(Err(error))
            }
            Err(error) => Err(error),
        }
    }

    async fn make_directory(
        self: Arc<Self>,
        change: Change,
        mut tokens: Vec<Token>,
    ) -> Result<Applied> {
        if self.would_reserve_in(&change.path) {
            let make =
                async |token| self.mutate(&change, [tokens, vec![token]].concat(), None).await;
            return self.make_and_claim(&change.path, make).await;
        }
        let claim = self.claim_directory(&change).await;
        tokens.extend(claim);
        let made = self.send_change(&change, tokens, None).await;
        if let Some(token) = claim {
            self.settle_claim(&change.path, token, made.as_ref().ok());
        }
        Ok(self.applied(&change, made?))
    }

    async fn mutate(
        &self,
        change: &Change,
        tokens: Vec<Token>,
        file: Option<FileId>,
    ) -> Result<Applied> {
        Ok(self.applied(change, self.send_change(change, tokens, file).await?))
    }

    fn applied(&self, change: &Change, outcome: Outcome) -> Applied {
        let Outcome { mut attributes, previous, .. } = outcome;
        match (&change.action, &mut attributes) {
            (Action::SetAttributes(AttributeUpdate { modified: None, .. }), Some(attributes)) => {
                self.lease.times.show(&change.path, attributes);
            }
            _ => change.paths().for_each(|path| self.lease.times.forget(path)),
        }
        Applied { attributes, previous }
    }

    async fn send_change(
        &self,
        change: &Change,
        tokens: Vec<Token>,
        file: Option<FileId>,
    ) -> Result<Outcome> {
        let is_confirmed = self
            .lease
            .entry(&change.path)
            .is_some_and(|known| known.is_ok_and(|known| known.is_confirmed));
        let asking = self.lease.change_of(change);
        // A rename could take even its own reservation out of the directory.
        let passes = self.lease.passes_for(&Touch::of(change), &[]);
        let locks = self.lease.locks_reached(&Touch::of(change));
        let tokens = [tokens, passes, locks].concat().iter().map(|token| token.0).collect();
        let (caller, file) = (asking.caller(), file.map(|file| file.0));
        let authority = wire::Authority { caller, tokens, file, ..Default::default() };
        let outcome = self.link.mutate(authority, change).await;
        let is_recorded = match &outcome {
            Ok(outcome) => self.update_records(change, outcome, is_confirmed).await,
            Err(_) => false,
        };
        asking.changed(outcome.as_ref(), is_recorded);
        outcome
    }

    /// Carries a file's record over to its new name and version. True if it describes them now.
    async fn update_records(&self, change: &Change, outcome: &Outcome, is_confirmed: bool) -> bool {
        let (record, path) = match &change.action {
            Action::Rename { to, .. } if *to != change.path => {
                self.lease.renamed(&change.path, to);
                (self.records.forget(&change.path).await, to)
            }
            Action::SetAttributes(_) => (self.records.get(&change.path).await, &change.path),
            Action::RemoveFile => {
                self.lease.unnamed(&change.path);
                self.forget(&change.path).await;
                return false;
            }
            _ => return false,
        };
        let (Some(record), Some(attributes)) = (record, &outcome.attributes) else { return false };
        if let Some(replaced) = self.records.get(path).await.filter(|_| record.is_complete()) {
            self.records.supersede(&replaced, Some(&record));
        }
        // Otherwise the next open finds by hash whether the content is the same.
        let is_same = record.version == outcome.previous && (record.is_settled || is_confirmed);
        let record =
            if is_same { Arc::new(record.restamped(attributes.version.clone())) } else { record };
        self.records.put(path, &record).await;
        is_same
    }
}
