//! What a delayed change expects at the paths that it touches, and whether that still holds.
//!
//! A step names what an earlier one has left by that step's id. A skipped step has left nothing, so
//! whatever builds on it is skipped too, or becomes a conflict.

use larder_proto::{
    Action, Attributes, Change, Errno, Error, Kind, RemotePath, Result, Version, name_in_steps,
};

use crate::export::Export;
use crate::once::Maker;

/// `seen` is what the change removes, replaces or alters; empty if there was nothing.
pub(in crate::export) enum Expected {
    /// `source` is what a rename moves.
    Everywhere { seen: Version, source: Version },
    /// A step of the first release, which names neither a rename's source nor any directory.
    /// A file counts as its sender's if one of `makers` has made it.
    AtTarget { seen: Version, makers: Vec<Maker> },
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
    /// Fails if the change would hit an entry that its proxy never saw. Call it with the paths locked.
    pub(super) async fn check(&self, export: &Export, change: &Change) -> Result<Verdict> {
        let place = change.paths().last().unwrap_or(&change.path);
        let is_mkdir = matches!(change.action, Action::MakeDirectory { .. });
        match (export.store.lookup(place).await?, self) {
            (None, _) if matches!(change.action, Action::RemoveFile | Action::RemoveDirectory) => {
                return Ok(Verdict::Done(None));
            }
            (None, _) => {}
            (Some(found), Self::AtTarget { .. }) if found.kind == Kind::Directory && is_mkdir => {
                return Ok(Verdict::Done(Some(found.into())));
            }
            (Some(found), Self::AtTarget { .. }) if found.kind == Kind::Directory => {}
            (Some(found), Self::Everywhere { seen, .. } | Self::AtTarget { seen, .. }) => {
                expect(export, place, &found, seen).await?;
            }
        }
        if !matches!(change.action, Action::Rename { .. }) {
            return Ok(Verdict::Holds);
        }
        let found = export.store.lookup(&change.path).await?.ok_or(Errno::ENOENT)?;
        match self {
            Self::Everywhere { source, .. } => expect(export, &change.path, &found, source).await?,
            Self::AtTarget { makers, .. } => {
                let is_own = export.once.makers.is_among(&found.version, makers);
                if found.kind != Kind::Directory && !is_own {
                    return Ok(Verdict::Doubtful);
                }
            }
        }
        Ok(Verdict::Holds)
    }
}

/// Fails unless `found` is the entry that a step calls `name`.
async fn expect(
    export: &Export,
    path: &RemotePath,
    found: &Attributes,
    name: &Version,
) -> Result<()> {
    let name_of = |entry: &Attributes| name_in_steps(entry.kind, entry.file_id, &entry.version);
    let expected = export.once.made_by(name).await?.map_or_else(|| name.clone(), |it| name_of(&it));
    if export.store.is_same_content(&name_of(found), &expected) {
        return Ok(());
    }
    let what = if name.is_empty() { "made" } else { "changed" };
    Err(Error::new(Errno::ESTALE, format!("{path} was {what} elsewhere meanwhile")))
}
