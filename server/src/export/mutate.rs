//! Changes to names and attributes.

use std::sync::Arc;

use futures::StreamExt;
use larder_leases::{Caller, Subject, Touch};
use larder_proto::limits::LINKS_MAX;
use larder_proto::wire::Lease;
use larder_proto::{
    Action, AttributeUpdate, Attributes, Change, Errno, Error, Kind, RemotePath, Result, Version,
};

use super::expected::{Expected, Verdict};
use super::{Authority, ChangeKind, Export};
use crate::authorize::{Authorized, Grant, ToChange};
use crate::once::{Intent, Outcome};
use crate::store::Durability;

impl Export {
    pub(crate) async fn mutate(
        self: &Arc<Self>,
        authority: Authority,
        change: Authorized<ToChange, Change>,
    ) -> Result<Outcome> {
        let _withdraws = authority.withdraw_on_drop();
        let is_made = matches!(change.action, Action::MakeDirectory { .. });
        let (id, caller, path) = (authority.id, authority.caller, change.path.clone());
        let apply = |export: Arc<Self>| async move {
            if export.refuse_if_not_empty(&change).await.is_err() {
                // Another proxy may have emptied it or moved the source, and not yet said so.
                let doomed = change.paths().last().unwrap_or(&change.path).clone();
                export.admit_read(caller, Subject::Listing(doomed)).await?;
                export.admit_read(caller, Subject::Entry(change.path.clone())).await?;
                export.refuse_if_not_empty(&change).await?;
            }
            export.refuse_if_taken(caller, &change).await?;
            let apply = export.apply(&authority, &change, None, Durability::Now);
            export.in_turn(&authority, Touch::of(&change), Box::pin(apply)).await
        };
        let mut outcome = self.once(id, apply).await?;
        if is_made && caller.is_some() {
            outcome.listing = self.lease_if_empty(caller, &path).await;
        }
        Ok(outcome)
    }

    /// For a step in a batch. With true if it has moved a directory, and its caller's leases there.
    pub(super) async fn mutate_if(
        &self,
        authority: &Authority,
        change: &Authorized<ToChange, Change>,
        expected: Expected,
        durability: Durability,
    ) -> Result<(Outcome, bool)> {
        let mut has_followed = false;
        let apply = async {
            // A rename's proxy has seen its target, so looking there would hardly ever pay.
            if change.action == Action::RemoveDirectory {
                self.refuse_if_not_empty(change).await?;
            }
            let apply = async {
                let outcome = self.apply(authority, change, Some(expected), durability).await?;
                has_followed = self.let_leases_follow(authority.caller, change, &outcome).await;
                Ok(outcome)
            };
            self.in_turn(authority, Touch::of(change), Box::pin(apply)).await
        };
        let outcome = self.once_in_task(authority.id, Box::pin(apply)).await?;
        Ok((outcome, has_followed))
    }

    /// Gives a delegated directory the attributes that its holder's unsent changes will, so that a
    /// reader need not wait for those. Nobody else has it cached, so there is nobody to call back.
    pub(crate) async fn foreshow(
        &self,
        grant: &Grant<ToChange>,
        caller: Caller,
        path: RemotePath,
        update: AttributeUpdate,
    ) -> Result<()> {
        let mut authority = self.shared_authority(grant, None)?;
        (authority.id.id, authority.caller) = (uuid::Uuid::new_v4(), Some(caller));
        let _lock = self.locks.write(&path).await;
        if self.store.lookup(&path).await?.is_none_or(|found| found.kind != Kind::Directory) {
            return Ok(());
        }
        if !update.is_basic() {
            return Err(Error::protocol("a cede sets only modes and times"));
        }
        let change = Change { path: path.clone(), action: Action::SetAttributes(update) };
        let kind = ChangeKind::Action(change.action.clone());
        let step = async {
            let applied =
                self.store.apply(change, None, Durability::Later, self.origin(&authority));
            Ok(Outcome { attributes: applied.await?.attributes, ..Outcome::default() })
        };
        self.commit(&authority, kind, &path, None, step).await.map(drop)
    }

    /// Call it in the change's turn.
    async fn apply(
        &self,
        authority: &Authority,
        change: &Change,
        expected: Option<Expected>,
        durability: Durability,
    ) -> Result<Outcome> {
        let found = self.store.lookup(&change.path).await;
        // Any error is left for the change itself to meet.
        let current = found.as_ref().ok().and_then(Option::as_ref);
        // The first attempt passed the check, and may itself have changed the version.
        let is_resumed = matches!(change.action, Action::SetAttributes(_))
            && current.is_some_and(|it| self.once.was_interrupted(authority.id, it));
        // A program may write to the file between the check and the change. Later steps must not
        // take that for their own content.
        let checked = current.filter(|it| it.kind == Kind::File && expected.is_some());
        let judged = match &change.action {
            _ if expected.is_none() || !self.store.is_shared_with_programs() => None,
            Action::RemoveFile => version_unless_directory(current),
            Action::Rename { to, no_replace: false } => {
                version_unless_directory(self.store.lookup(to).await.unwrap_or_default().as_ref())
            }
            _ => None,
        };
        let verdict = match expected.filter(|_| !is_resumed) {
            Some(expected) => expected.check(self, authority.grant.realm(), change, &found).await?,
            None => Verdict::Holds,
        };
        let is_doubtful = match verdict {
            Verdict::Done(attributes) => {
                return Ok(Outcome { attributes: attributes.map(|it| *it), ..Outcome::default() });
            }
            Verdict::Doubtful => true,
            Verdict::Holds => false,
        };
        let others = self.other_names(&change.path, current).await?;
        match (&change.action, current) {
            (Action::SetAttributes(update), Some(current)) => update.check(current)?,
            (Action::Link { .. }, _) if others.len() + 1 >= LINKS_MAX as usize => {
                return Err(Error::new(
                    Errno::EMLINK,
                    format!("a file has at most {LINKS_MAX} names"),
                ));
            }
            _ => {}
        }
        let survivor = others.first().filter(|_| change.action == Action::RemoveFile);
        let previous = current.map(|current| current.version.clone()).unwrap_or_default();
        let step = async {
            let applied =
                self.store.apply(change.clone(), judged, durability, self.origin(authority));
            let Outcome { attributes, second, .. } = applied.await?;
            let is_as_checked = |after: &Attributes| {
                !is_doubtful && checked.is_none_or(|before| before.content == after.content)
            };
            let second = second.filter(|it| survivor.is_none() || is_as_checked(it));
            Ok(Outcome {
                attributes: attributes.filter(is_as_checked),
                second,
                previous,
                ..Outcome::default()
            })
        };
        let kind = ChangeKind::Action(change.action.clone());
        let intent = Intent::to_apply(change, current).leaving(survivor);
        let outcome = self.commit(authority, kind, &change.path, Some(intent), step).await?;
        for (from, to) in change.moves() {
            self.leases.renamed(&from, &to);
        }
        if change.action == Action::RemoveFile {
            let locks = self.leases.locks_reached(&Touch::of(change));
            self.leases.removed(&change.path);
            for (proxy, lock) in locks.into_iter().filter(|_| survivor.is_some()) {
                self.leases.move_lock(proxy, lock.token, survivor.cloned());
            }
        }
        Ok(outcome)
    }

    /// Lets the maker of a directory fill it without asking which names are free.
    async fn lease_if_empty(&self, caller: Option<Caller>, path: &RemotePath) -> Lease {
        let Ok((mut pages, lease)) = self.leased_list(caller, path).await else {
            return Lease::Unspecified;
        };
        let is_empty = pages.next().await.is_none_or(|page| page.is_ok_and(|it| it.is_empty()));
        if is_empty { lease } else { Lease::Unspecified }
    }

    /// A change that would take away a directory with something in it is bound to fail. It must not
    /// first wait for every owner and holder below.
    async fn refuse_if_not_empty(&self, change: &Change) -> Result<()> {
        let doomed = match &change.action {
            Action::RemoveDirectory if !change.path.is_root() => &change.path,
            Action::Rename { to, no_replace: false }
                if !to.is_within(&change.path) && !to.is_root() =>
            {
                to
            }
            _ => return Ok(()),
        };
        // Any other error is left for the change itself to meet.
        let Ok(mut pages) = self.store.list(doomed).await else { return Ok(()) };
        if !pages.next().await.is_some_and(|page| page.is_ok_and(|entries| !entries.is_empty())) {
            return Ok(());
        }
        let source = self.store.lookup(&change.path).await?;
        // No lock is held, so the directory may have become the source meanwhile.
        if !matches!(self.store.lookup(doomed).await, Ok(Some(_))) {
            return Ok(());
        }
        match source {
            Some(found) if found.kind == Kind::Directory || change.path.is_within(doomed) => {
                Err(Errno::ENOTEMPTY.into())
            }
            Some(_) => Err(Errno::EISDIR.into()),
            None => Err(Errno::ENOENT.into()),
        }
    }

    /// Nor must making a directory that is there. Only an admitted read proves that: an owner may
    /// have removed it, and not yet said so.
    async fn refuse_if_taken(&self, caller: Option<Caller>, change: &Change) -> Result<()> {
        let is_taken = matches!(change.action, Action::MakeDirectory { .. })
            && matches!(self.store.lookup(&change.path).await, Ok(Some(_)))
            && matches!(self.leased_lookup(caller, &change.path, false).await, Ok((Some(_), _)));
        if is_taken { Err(Errno::EEXIST.into()) } else { Ok(()) }
    }
}

/// Only an empty directory can be replaced, so that holds nothing to lose.
fn version_unless_directory(entry: Option<&Attributes>) -> Option<Version> {
    match entry {
        Some(entry) if entry.kind == Kind::Directory => None,
        Some(entry) => Some(entry.version.clone()),
        None => Some(Version::default()),
    }
}
