//! Decides about a change as the server's file system would, and works out what it leaves.
//!
//! Where the answer would depend on something that the proxy cannot know, such as who the server
//! runs as, it leaves the change to the server.

use larder_proto::limits::{OTHER_NAMES_MAX, PATH_BYTES_MAX};
use larder_proto::{
    Action, AttributeStamp, AttributeUpdate, Attributes, Change, ContentId, Errno, FileId, Kind,
    RemotePath, Timestamp, Version,
};

use crate::times::{key_of, now_after};
use crate::view::{Origin, Seen, View};
use crate::{Entry, Keep, Manifest, Miss, Operation, Second};

const STICKY: u32 = 0o1000;

/// A session's close.
#[derive(Clone)]
pub struct Put {
    pub path: RemotePath,
    /// As the session shows them. Their version is the one that it began from, if any.
    pub attributes: Attributes,
    pub update: AttributeUpdate,
    pub content: Manifest,
    pub keep: Keep,
    /// As in [`Operation::Put`].
    pub appended_from: Option<u64>,
}

/// A change that is sound.
pub(crate) struct Verdict {
    pub entry: Entry,
    /// The version that its first path had.
    pub previous: Version,
    /// The directory that it moves or alters, as that was shown.
    pub before: Option<Attributes>,
    /// The directories in which a name comes or goes.
    pub stirred: Vec<Attributes>,
    /// The link counts that directories have afterwards.
    pub links: Vec<(FileId, u32)>,
}

pub(crate) struct Judge<'a> {
    pub view: View<'a>,
    /// Of the entry to be.
    pub id: Version,
    pub now: Timestamp,
}

impl Judge<'_> {
    /// With a `file`, the change fails with EREMCHG unless its path leads there.
    pub(crate) fn change(mut self, change: &Change, file: Option<FileId>) -> Result<Verdict, Miss> {
        let Change { path, action } = change;
        if change.paths().any(RemotePath::is_root) && !matches!(action, Action::SetAttributes(_)) {
            return Err(Miss::Server);
        }
        let seen = self.view.lookup(path)?;
        if file.is_some() && file != seen.attributes.as_ref().and_then(|found| found.id) {
            return Err(Errno::EREMCHG.into());
        }
        let mut verdict = self.verdict(path, Operation::Change(action.clone()), &seen);
        if let Some(found) = seen.attributes.as_ref().filter(|_| !action.makes()) {
            verdict.entry.others = self.others_of(path, found)?;
        }
        match (action, &seen.attributes) {
            (Action::MakeSymlink { target, .. }, _) if target.is_empty() => {
                return Err(Errno::ENOENT.into());
            }
            (
                Action::MakeDirectory { .. } | Action::MakeSymlink { .. } | Action::MakeNode { .. },
                Some(_),
            ) => return Err(Errno::EEXIST.into()),
            (Action::MakeDirectory { mode, owner }, None) => {
                let parent = self.directory_of(path, None)?;
                let made = Attributes {
                    kind: Kind::Directory,
                    mode: parent.mode_of_new_entry(*mode, 0)
                        | (parent.mode & AttributeUpdate::SETGID),
                    owner: parent.owner_of_new_entry(*owner),
                    size: parent.size.min(4096),
                    links: parent.links.min(2),
                    default_mode: parent.default_mode,
                    file_system: parent.file_system,
                    ..self.new_entry(0o777)
                };
                if !can_be_entered(made.mode) {
                    return Err(Miss::Server);
                }
                verdict.entry.result = Some(made);
                verdict.stir(parent, 1);
            }
            (Action::MakeSymlink { target, owner }, None) => {
                let (parent, new) = (self.directory_of(path, None)?, self.new_entry(0o777));
                let (size, target) = (target.len() as u64, target.to_vec().into());
                let owner = parent.owner_of_new_entry(*owner);
                verdict.entry.result =
                    Some(Attributes { kind: Kind::Symlink, size, target, owner, ..new });
                verdict.stir(parent, 0);
            }
            (Action::MakeNode { kind, mode, owner }, None) => {
                let parent = self.directory_of(path, None)?;
                let (new, owner) = (
                    self.new_entry(parent.mode_of_new_entry(*mode, 0)),
                    parent.owner_of_new_entry(*owner),
                );
                verdict.entry.result = Some(Attributes { kind: *kind, owner, ..new });
                verdict.stir(parent, 0);
            }
            (Action::Rename { to, no_replace }, _) => {
                self.rename(&mut verdict, &seen, to, *no_replace)?;
            }
            (Action::Exchange { other }, _) => self.exchange(&mut verdict, &seen, other)?,
            (_, None) => return Err(Errno::ENOENT.into()),
            (Action::Link { to }, Some(found)) => self.link(&mut verdict, &seen, found, to)?,
            (Action::RemoveFile, Some(found)) if found.kind == Kind::Directory => {
                return Err(Errno::EISDIR.into());
            }
            (Action::RemoveFile, Some(found)) => {
                if found.is_linked() {
                    verdict.leave_second(self.restamped(found.clone().with_links(-1)), &seen);
                }
                verdict.stir(self.directory_of(path, Some(found))?, 0);
            }
            (Action::RemoveDirectory, Some(found)) => {
                self.expect_empty(path, found)?;
                verdict.stir(self.directory_of(path, Some(found))?, -1);
            }
            (Action::SetAttributes(update), Some(found)) => {
                let result = with_update(found, update)?;
                verdict.leave(self.restamped(result), &seen);
            }
        }
        Ok(verdict)
    }

    pub(crate) fn put(mut self, put: &Put) -> Result<Verdict, Miss> {
        let seen = self.view.lookup(&put.path).map_err(|miss| match miss {
            Miss::Refused(_) => Miss::Server,
            other => other,
        })?;
        if !is_based_on(put, &seen) || seen.attributes.as_ref().is_some_and(|it| !it.is_writable) {
            return Err(Miss::Server);
        }
        let parent = self.directory_of(&put.path, seen.attributes.as_ref())?;
        let mut verdict = self.put_over(put, seen.attributes.as_ref(), seen.name.clone());
        match &seen.attributes {
            None => verdict.stir(parent, 0),
            Some(file) => {
                verdict.entry.others = self.others_of(&put.path, file)?;
                // The server swaps the new version in under each.
                for other in &verdict.entry.others {
                    self.directory_of(other, Some(file))?;
                }
            }
        }
        Ok(verdict)
    }

    /// As [`Self::put`], whatever is there. It becomes a conflict unless that is what it began from.
    pub(crate) fn park(mut self, put: &Put) -> Verdict {
        let seen = self.view.lookup(&put.path).ok().filter(|seen| is_based_on(put, seen));
        let mut verdict = match seen {
            Some(seen) => {
                let mut verdict = self.put_over(put, seen.attributes.as_ref(), seen.name.clone());
                let others = seen.attributes.map(|file| self.view.other_names(&put.path, &file));
                verdict.entry.others = others.unwrap_or_default();
                verdict
            }
            None => {
                let version = put.attributes.version.clone();
                self.put_over(
                    put,
                    Some(&put.attributes).filter(|_| !version.is_empty()),
                    version.clone(),
                )
            }
        };
        let parent = put.path.parent().and_then(|parent| self.view.directory(&parent).ok());
        verdict.stirred.extend(parent.filter(|_| verdict.entry.expected.is_empty()));
        verdict
    }

    fn put_over(&self, put: &Put, old: Option<&Attributes>, expected: Version) -> Verdict {
        let Put { attributes: shown, appended_from, .. } = put;
        // A publish keeps the identity, mode, owner and extended attributes that the file has now.
        let old = old.cloned().unwrap_or_else(|| self.new_entry(shown.mode));
        let mode = put.update.mode.unwrap_or(old.mode & AttributeUpdate::MODE_MASK);
        let mut xattrs = old.xattrs;
        xattrs.apply(&put.update.xattrs);
        let result = Attributes {
            owner: put.update.owner.or(old.owner),
            xattrs,
            id: old.id,
            file_id: old.file_id,
            mode,
            links: old.own_links,
            own_links: old.own_links,
            are_links_watched: old.are_links_watched,
            is_writable: mode & 0o200 != 0,
            ..shown.clone().with_new_content(self.id.clone())
        };
        let update = AttributeUpdate { modified: Some(shown.modified), ..put.update.clone() };
        let operation = Operation::Put { update, appended_from: *appended_from };
        let absent =
            Seen { attributes: None, origin: Origin::Journal { content: None }, name: expected };
        let mut verdict = self.verdict(&put.path, operation, &absent);
        (verdict.entry.result, verdict.entry.content) = (Some(result), Some(put.content.clone()));
        verdict
    }

    fn rename(
        &mut self,
        verdict: &mut Verdict,
        source: &Seen,
        to: &RemotePath,
        no_replace: bool,
    ) -> Result<(), Miss> {
        let (from, target) = (verdict.entry.path.clone(), self.view.lookup(to)?);
        let moved = source.attributes.as_ref().ok_or(Errno::ENOENT)?;
        let is_directory = moved.kind == Kind::Directory;
        match target.attributes.as_ref().map(|found| (found, found.kind == Kind::Directory)) {
            Some(_) if no_replace => return Err(Errno::EEXIST.into()),
            _ if from == *to => return Err(Miss::Server),
            _ if to.is_within(&from) => return Err(Errno::EINVAL.into()),
            Some((_, true)) if from.is_within(to) => return Err(Errno::ENOTEMPTY.into()),
            Some((_, true)) if !is_directory => return Err(Errno::EISDIR.into()),
            Some((_, false)) if is_directory => return Err(Errno::ENOTDIR.into()),
            Some((found, true)) => self.expect_empty(to, found)?,
            _ => {}
        }
        let old_parent = self.directory_of(&from, Some(moved))?;
        let new_parent = self.directory_of(to, target.attributes.as_ref())?;
        let stays = from.parent() == to.parent();
        // A directory that changes its parent has its ".." rewritten.
        let is_doubtful = is_directory
            && ((!stays && !moved.is_writable) || to.as_bytes().len() > PATH_BYTES_MAX / 2);
        // An entry has the other names of one file only.
        let replaces_link = target.attributes.as_ref().is_some_and(has_several_names);
        if is_doubtful || replaces_link || old_parent.file_system != new_parent.file_system {
            return Err(Miss::Server);
        }
        (verdict.entry.source, verdict.entry.expected) = (source.name.clone(), target.name.clone());
        verdict.leave(self.restamped(moved.clone()), source);
        let (leaves, is_replaced) = (i32::from(is_directory), target.attributes.is_some());
        let arrives = if is_replaced { 0 } else { leaves };
        if stays {
            verdict.stir(old_parent, arrives - leaves);
        } else {
            // The directory that it replaces may be counted only by an entry that now goes.
            if is_directory && is_replaced {
                verdict.links.push((key_of(&new_parent), new_parent.links));
            }
            verdict.stir(old_parent, -leaves);
            verdict.stir(new_parent, arrives);
        }
        Ok(())
    }

    fn link(
        &mut self,
        verdict: &mut Verdict,
        source: &Seen,
        file: &Attributes,
        to: &RemotePath,
    ) -> Result<(), Miss> {
        if self.view.lookup(to)?.attributes.is_some() {
            return Err(Errno::EEXIST.into());
        }
        if file.kind == Kind::Directory {
            return Err(Errno::EPERM.into());
        }
        let old_parent = self.view.directory(&verdict.entry.path.parent().unwrap_or_default())?;
        let new_parent = self.directory_of(to, None)?;
        // Linux may refuse a link to another user's file.
        if !file.is_settable
            || old_parent.file_system != new_parent.file_system
            || verdict.entry.others.len() >= OTHER_NAMES_MAX
        {
            return Err(Miss::Server);
        }
        (verdict.entry.source, verdict.entry.expected) = (source.name.clone(), Version::default());
        verdict.leave(self.restamped(file.clone().with_links(1)), source);
        verdict.stir(new_parent, 0);
        Ok(())
    }

    /// Only entries with one name each, and nothing below them, are exchanged here.
    fn exchange(
        &mut self,
        verdict: &mut Verdict,
        source: &Seen,
        other: &RemotePath,
    ) -> Result<(), Miss> {
        let (path, target) = (verdict.entry.path.clone(), self.view.lookup(other)?);
        let (Some(first), Some(second)) = (&source.attributes, &target.attributes) else {
            return Err(Errno::ENOENT.into());
        };
        let is_simple = |it: &Attributes| it.kind != Kind::Directory && it.links <= 1;
        if path == *other || !is_simple(first) || !is_simple(second) {
            return Err(Miss::Server);
        }
        let parents =
            [self.directory_of(&path, Some(first))?, self.directory_of(other, Some(second))?];
        if parents[0].file_system != parents[1].file_system {
            return Err(Miss::Server);
        }
        (verdict.entry.source, verdict.entry.expected) = (source.name.clone(), target.name.clone());
        verdict.leave(self.restamped(first.clone()), source);
        verdict.leave_second(self.restamped(second.clone()), &target);
        parents.into_iter().for_each(|parent| verdict.stir(parent, 0));
        Ok(())
    }

    /// A change shows under all names of its file, so it can be delayed only if all are known.
    fn others_of(
        &mut self,
        path: &RemotePath,
        found: &Attributes,
    ) -> Result<Vec<RemotePath>, Miss> {
        if !has_several_names(found) {
            return Ok(Vec::new());
        }
        let others = self.view.other_names(path, found);
        let are_all = !found.has_unwatched_links() && others.len() + 1 == found.links as usize;
        if are_all { Ok(others) } else { Err(Miss::Server) }
    }

    /// The directory of `path`, if the server is sure to let that name be given or taken from `found`.
    fn directory_of(
        &mut self,
        path: &RemotePath,
        found: Option<&Attributes>,
    ) -> Result<Attributes, Miss> {
        let directory = path.parent().ok_or(Miss::Server)?;
        let parent = self.view.directory(&directory)?;
        let is_doubtful = found.is_some_and(|found| {
            let is_guarded = parent.mode & STICKY != 0 && !parent.is_settable && !found.is_settable;
            is_guarded || (found.kind == Kind::Directory && found.file_system != parent.file_system)
        });
        if is_doubtful || !self.view.is_editable(&directory, Some(&parent))? {
            return Err(Miss::Server);
        }
        Ok(parent)
    }

    fn expect_empty(&mut self, path: &RemotePath, found: &Attributes) -> Result<(), Miss> {
        if found.kind != Kind::Directory {
            return Err(Errno::ENOTDIR.into());
        }
        if self.view.list(path)?.is_empty() { Ok(()) } else { Err(Errno::ENOTEMPTY.into()) }
    }

    fn verdict(&self, path: &RemotePath, operation: Operation, seen: &Seen) -> Verdict {
        let entry = Entry {
            id: self.id.clone(),
            export: self.view.journal.export(),
            path: path.clone(),
            operation,
            expected: seen.name.clone(),
            source: Version::default(),
            result: None,
            content: None,
            others: Vec::new(),
            second: None,
            owned_directory: None,
        };
        let previous = seen.attributes.as_ref().map(|it| it.version.clone()).unwrap_or_default();
        Verdict { entry, previous, before: None, stirred: Vec::new(), links: Vec::new() }
    }

    fn new_entry(&self, mode: u32) -> Attributes {
        let id = FileId::of(&self.id.to_bytes());
        let new = Attributes::of_new_file(mode, self.now).with_new_content(self.id.clone());
        Attributes { id: Some(id), file_id: id.0, ..new }
    }

    fn restamped(&self, attributes: Attributes) -> Attributes {
        let (stamp, changed) =
            (AttributeStamp::of(&self.id), now_after(attributes.changed, self.now));
        Attributes { stamp, changed, ..attributes }
    }
}

impl Verdict {
    fn stir(&mut self, directory: Attributes, subdirectories: i32) {
        // Some file systems do not count them.
        if subdirectories != 0 && directory.links >= 2 {
            self.links
                .push((key_of(&directory), directory.links.saturating_add_signed(subdirectories)));
        }
        self.stirred.push(directory);
    }

    /// The result is what was `seen`, under a new name or with new attributes.
    fn leave(&mut self, result: Attributes, seen: &Seen) {
        if result.kind == Kind::Directory {
            self.links.push((key_of(&result), result.links));
            self.before = seen.attributes.clone();
        }
        if let Origin::Journal { content } = &seen.origin {
            self.entry.content = content.clone();
        }
        self.entry.result = Some(result);
    }

    /// Likewise, for what else it leaves.
    fn leave_second(&mut self, attributes: Attributes, seen: &Seen) {
        let content = match &seen.origin {
            Origin::Journal { content } => content.clone(),
            Origin::Server { .. } => None,
        };
        self.entry.second = Some(Box::new(Second { attributes, content }));
    }
}

fn has_several_names(found: &Attributes) -> bool {
    found.kind != Kind::Directory && found.links > 1
}

fn is_based_on(put: &Put, seen: &Seen) -> bool {
    let began_from: Option<ContentId> =
        Some(put.attributes.content).filter(|_| !put.attributes.version.is_empty());
    match &seen.attributes {
        Some(file) => file.kind == Kind::File && Some(file.content) == began_from,
        None => began_from.is_none(),
    }
}

fn with_update(found: &Attributes, update: &AttributeUpdate) -> Result<Attributes, Miss> {
    let is_directory = found.kind == Kind::Directory;
    update.check(found)?;
    let mut result = found.clone();
    update.apply_to(&mut result);
    if update.mode.is_some() {
        result.is_writable = result.mode & 0o200 != 0;
    }
    // What is below it is asked for on the server, which goes by the mode that it has.
    let is_doubtful = is_directory && !(can_be_entered(found.mode) && can_be_entered(result.mode));
    let is_allowed = found.is_settable && (found.is_writable || update.xattrs.is_empty());
    if is_doubtful || !is_allowed { Err(Miss::Server) } else { Ok(result) }
}

/// Whether everything below a directory with this mode stays within its owner's reach.
fn can_be_entered(mode: u32) -> bool {
    mode & 0o500 == 0o500
}
