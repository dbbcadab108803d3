//! What a delayed change expects at the paths that it touches, and whether that still holds.
//!
//! A step names what an earlier one has left by that step's id. A skipped step has left nothing, so
//! whatever builds on it is skipped too, or becomes a conflict.

use larder_proto::{
    Action, Attributes, Bug, Change, Errno, Error, RemotePath, Result, Version, name_in_steps,
};

use super::Export;
use super::first_release::AtTarget;
use crate::authorize::Realm;

/// `seen` is what the change removes, replaces or alters; empty if there was nothing.
pub(super) enum Expected {
    /// `source` is what a change with two paths has at the first.
    Everywhere {
        seen: Version,
        source: Version,
    },
    FirstRelease(AtTarget),
}

pub(super) enum Verdict {
    Holds,
    /// The rename destroys nothing, but may move somebody else's file. Its outcome must not name
    /// that file, so that no later step can remove, replace or alter it.
    Doubtful,
    /// There is nothing left to do. With the entry that it would have made.
    Done(Option<Box<Attributes>>),
}

impl Expected {
    /// Fails if the change would hit an entry that its proxy never saw. Call it with the paths
    /// locked, and with what is `current` at the first.
    pub(super) async fn check(
        &self,
        export: &Export,
        realm: Realm,
        change: &Change,
        current: &Result<Option<Attributes>>,
    ) -> Result<Verdict> {
        let (target, replaced) = match change.action.target() {
            Some(to) => (to, Some(export.store.lookup(to).await?)),
            None => (&change.path, None),
        };
        let at_source = current.as_ref().map_err(Error::clone)?.as_ref();
        let at_target = replaced.as_ref().map_or(at_source, Option::as_ref);
        let (seen, source) = match self {
            Self::Everywhere { seen, source } => (seen, source),
            Self::FirstRelease(it) => {
                return it.check(export, realm, change, at_source, at_target).await;
            }
        };
        match at_target {
            None if is_removal(change) => return Ok(Verdict::Done(None)),
            None => {}
            Some(found) => expect(export, realm, target, found, seen).await?,
        }
        if change.action.target().is_some() {
            expect(export, realm, &change.path, at_source.ok_or(Errno::ENOENT)?, source).await?;
        }
        Ok(Verdict::Holds)
    }
}

pub(super) fn is_removal(change: &Change) -> bool {
    matches!(change.action, Action::RemoveFile | Action::RemoveDirectory)
}

/// Fails unless `found` is the entry that a step calls `name`.
pub(super) async fn expect(
    export: &Export,
    realm: Realm,
    path: &RemotePath,
    found: &Attributes,
    name: &Version,
) -> Result<()> {
    let name_of = |entry: &Attributes| name_in_steps(entry.kind, entry.file_id, &entry.version);
    let expected =
        export.once.made_by(name, realm).await?.map_or_else(|| name.clone(), |it| name_of(&it));
    if export.store.is_same_content(&name_of(found), &expected)
        || Bug::RemovesUnchecked.is_planted()
    {
        return Ok(());
    }
    let what = if name.is_empty() { "made" } else { "changed" };
    Err(Error::new(Errno::ESTALE, format!("{path} was {what} elsewhere meanwhile")))
}
