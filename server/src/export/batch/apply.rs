//! Applies the staged steps of a batch, one after the other.
//!
//! The proxy has told its programs that they succeeded, so none may fail for good and block the
//! rest. If the tree is no longer as the proxy left it, a file is kept as a conflict, and a change
//! that would hit somebody else's work is skipped. Any other failure stops the batch.

use std::sync::Arc;

use larder_leases::Touch;
use larder_proto::wire::{self, upload_request::publish::IfChanged};
use larder_proto::{Action, Change, Errno, Error, Kind, RemotePath, Result, Version};

use super::directories::Directories;
use super::step::{Deed, Staged, Step};
use crate::authorize::{Authorized, ToChange};
use crate::export::expected::Expected;
use crate::export::first_release::AtTarget;
use crate::export::{Authority, Expectation, Export, publish};
use crate::once::{Attempt, Outcome, result_to_wire};
use crate::store::Durability;

pub(super) struct Run {
    pub export: Arc<Export>,
    pub attempt: Attempt,
    /// As in the request.
    pub top: RemotePath,
    pub durability: Durability,
    pub reply: wire::BatchReply,
    pub directories: Directories,
}

impl Run {
    /// Answers a step from the mark, or else gives it a result. An error stops the batch.
    pub(super) async fn take(&mut self, step: Step<Staged>) -> Result<()> {
        let Step { authority, seen, source, deed } = step;
        let id = authority.id;
        self.export.once.recall(&self.attempt, [&seen, &source], authority.grant.realm());
        self.directories.note(match &deed {
            Deed::Change(change) => Touch::of(change),
            Deed::File(path, _) => vec![Touch::deep(RemotePath::clone(path))],
        });
        if let Some(result) = self.attempt.result_of(id.id) {
            // The leases that came with its first answer may be gone.
            self.reply.is_leased = false;
            self.reply.results.push(result_to_wire(result));
            return Ok(());
        }
        let result = match deed {
            // The proxy drops a step that is skipped, and has the only copy of a file.
            Deed::File(_, file) => Ok(self.publish_or_keep(authority, seen, file).await?),
            Deed::Change(change) => self.change_or_skip(authority, seen, source, change).await?,
        };
        if let (None, Ok(outcome)) = (id.journal(), &result) {
            self.export.makers.note_step(outcome, &self.top);
        }
        self.attempt.add(id.id, &result);
        self.reply.results.push(result_to_wire(result));
        Ok(())
    }

    /// The inner error is why the change is skipped.
    async fn change_or_skip(
        &mut self,
        authority: Authority,
        seen: Version,
        source: Version,
        change: Authorized<ToChange, Change>,
    ) -> Result<Result<Outcome>> {
        let is_of_a_journal = authority.id.journal().is_some();
        let expected = if is_of_a_journal {
            Expected::Everywhere { seen, source }
        } else {
            Expected::FirstRelease(AtTarget::new(seen, &authority, &self.top))
        };
        let result = self.change(&authority, expected, &change).await;
        if let Err(error) = &result {
            let is_taken = |path| self.export.is_taken_by_another(&authority, path);
            let gives_way = error.is(Errno::EBUSY) && change.paths().any(is_taken);
            if !gives_way && !is_lasting(error, &authority) {
                return Err(error.clone());
            }
        }
        // A mark of the first release outlasts its directory, so it gets no bars.
        if is_of_a_journal {
            if result.is_ok() {
                self.attempt.follow(&change);
            } else if let Some(directory) = self.export.too_open_without(&change).await {
                self.attempt.bar(directory);
            }
        }
        Ok(result)
    }

    async fn change(
        &mut self,
        authority: &Authority,
        expected: Expected,
        change: &Authorized<ToChange, Change>,
    ) -> Result<Outcome> {
        if change.paths().any(|path| self.attempt.bars(path)) {
            let message = "its directory is another, which more users can open";
            return Err(Error::new(Errno::ESTALE, message));
        }
        let (caller, place) = (authority.caller, change.paths().last().unwrap_or(&change.path));
        let (outcome, has_followed) =
            self.export.mutate_if(authority, change, expected, self.durability).await?;

        let is_made = matches!(change.action, Action::MakeDirectory { .. });
        let is_moved = matches!(change.action, Action::Rename { .. });
        match &outcome.attributes {
            Some(entry) if is_made && entry.kind == Kind::Directory => {
                self.reply.is_leased &=
                    self.export.lease_made(caller, place).await.unwrap_or(false);
            }
            Some(entry) if is_moved && entry.kind == Kind::Directory => {
                self.directories.follow(&change.path, place);
                self.reply.is_leased &= has_followed;
            }
            // After a doubtful rename, the proxy had better give the directory back.
            None if is_made || is_moved => self.reply.is_leased = false,
            _ => {}
        }
        Ok(outcome)
    }

    /// A file that cannot take its place, for whatever lasting reason, is kept as a conflict.
    async fn publish_or_keep(
        &self,
        authority: Authority,
        seen: Version,
        Staged { publish, append, staging }: Staged,
    ) -> Result<Outcome> {
        let seen = if self.attempt.bars(&publish.path) { Version::of_no_file() } else { seen };
        let expected = Expectation { seen, if_changed: IfChanged::Divert, append };
        let published =
            self.export.publish_once(authority.clone(), staging.clone(), publish.clone(), expected);
        let cause = match published.await {
            Err(error) if is_lasting(&error, &authority) => error,
            published => return published,
        };
        let keep = async { self.export.divert(&authority, &*staging?, &publish, cause).await };
        self.export.once_in_task(authority.id, Box::pin(keep)).await
    }
}

impl Export {
    /// The place of a skipped change, if the directory there lets in users that it would have kept out.
    async fn too_open_without<'a>(&self, change: &'a Change) -> Option<&'a RemotePath> {
        let mode = match &change.action {
            Action::MakeDirectory { mode, .. } => *mode,
            Action::SetAttributes(update) => update.mode?,
            Action::Rename { .. } => self.store.lookup(&change.path).await.ok()??.mode,
            _ => return None,
        };
        let place = change.paths().last()?;
        let found = self.store.lookup(place).await.ok()??;
        (found.kind == Kind::Directory && found.mode & 0o077 & !mode != 0).then_some(place)
    }
}

/// Whether sending the step again would not help.
fn is_lasting(error: &Error, authority: &Authority) -> bool {
    use Errno::{E2BIG, EBUSY, EINVAL, EMLINK, ENOTEMPTY, EOPNOTSUPP};
    if error.is(EBUSY) {
        // The file system's is bare, as for a mount point. The server's own says who is using the
        // file, and ends with that use. The first release would not wait for that.
        return *error == EBUSY.into() || authority.id.journal().is_none();
    }
    publish::is_final(error)
        || [ENOTEMPTY, EINVAL, EOPNOTSUPP, E2BIG, EMLINK].contains(&error.errno())
}
