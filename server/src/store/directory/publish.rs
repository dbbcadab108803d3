//! Swaps a staged file into place: attributes, fsync, rename, fsync of the directory.

use std::fs::File;

use larder_proto::{Conflict, Errno, Kind, Proposal, Reason, Result, Timestamp};
use rustix::fs::{self, Mode, Stat};

use super::identities::Inode;
use super::links::Siblings;
use super::programs::Swap;
use super::root::{Node, Place};
use super::spool::TemporaryName;
use super::watcher::Movement;
use super::{Directory, changes, io, permissions, versions};
use crate::store::{Durability, Publish, Replacing, changed_meanwhile};

/// `name` is the file's temporary name, if it has one. It keeps one after a failure, because a
/// file that has lost its last name cannot be given another. `swapped` is called at the point
/// from which readers of the directory can see the file, and `retire` with the old one just before.
pub(super) fn swap(
    directory: &Directory,
    (file, inode): (&File, Inode),
    name: &mut Option<TemporaryName>,
    publish: &Publish,
    replacing: &Replacing,
    retire: impl FnOnce(&Node),
    swapped: impl FnOnce(),
) -> Result<(Stat, Option<Conflict>)> {
    let place = directory.root.place(&publish.path, Errno::EISDIR)?;
    let old = place.find()?;
    match old.as_ref().map(Node::kind) {
        Some(_) if publish.create_new => return Err(Errno::EEXIST.into()),
        Some(Kind::Directory) => return Err(Errno::EISDIR.into()),
        _ => {}
    }
    let old = old.filter(|node| node.kind() == Kind::File);
    // Named before it is given away: the kernel may refuse to link another user's file.
    let temporary = match name {
        Some(name) => name,
        None => {
            let parent = publish.path.parent().unwrap_or_default();
            name.insert(directory.spool.link(file, &place.directory, &parent)?)
        }
    };
    let mode = match &old {
        Some(old) => permissions::inherit_from_file(file, old)?,
        None => permissions::inherit_from_directory(file, &place.directory, publish.default_mode)?,
    };
    // The content matters more than the room beside it.
    if let Err(error) = io::preallocate(file, &publish.attributes.preallocated) {
        tracing::warn!("{}: cannot allocate storage ahead of its data: {error}", publish.path);
    }
    permissions::set_with_content(file, publish)?;
    set_attributes(file, publish, mode)?;
    if publish.durability == Durability::Now {
        file.sync_all()?;
    }
    let mut conflict = None;
    if let Some(old) = old.as_ref().filter(|_| replacing.is_kept) {
        // The new link changes its ctime, under whoever is reading it.
        old.keeping_content(false, || {
            conflict =
                Some(directory.conflicts.keep(&old.open()?, &publish.path, Reason::Replaced)?);
            Ok(())
        })?;
    }

    let before = fs::fstat(file)?;
    let mut other_names = Vec::new();
    // Before the rename, so that neither a reader nor a kill finds the file under another id.
    let (identities, proposal) = (directory.root.identities(), publish.origin.proposal);
    let id = old.as_ref().map(Node::file_id).or(proposal.file);
    if id.is_some() {
        identities.give(inode, &before, Proposal { file: id, ..Proposal::default() });
    }
    let rename = || {
        let prepare = |old| Siblings::prepare(directory, &publish.path, old, file, inode);
        let mut siblings = old.as_ref().map(prepare).transpose()?.flatten();
        other_names = siblings.as_ref().map(Siblings::paths).unwrap_or_default();
        let swap = Swap::begin(directory, &publish.path, old.as_ref(), (file, inode))?;
        if !publish.create_new && !is_as_judged(&place, replacing)? {
            return Err(changed_meanwhile());
        }
        let rename = || match temporary
            .rename_to(&place, publish.create_new || replacing.version.is_none())
        {
            Err(error) if error.is(Errno::EEXIST) && !publish.create_new => {
                Err(changed_meanwhile())
            }
            renamed => renamed,
        };
        let arrival = [(&publish.path, Movement::Arrives)];
        swap.finish(replacing.is_kept, 1 + other_names.len() as u64, || {
            if let Some(old) = &old {
                retire(old);
            }
            directory.watcher.expecting(&arrival, rename)?;
            if let Some(siblings) = &mut siblings {
                siblings.swap();
                place.sync().unwrap_or_else(|error| tracing::error!("{}: {error}", publish.path));
            }
            Ok(())
        })
    };
    rename().inspect_err(|_| {
        conflict.iter().for_each(|needless| drop(directory.conflicts.remove(needless.id)));
        // By the next attempt, the old file may have taken its id to another name.
        if id.is_some() {
            identities.supersede(inode, true);
        }
    })?;
    swapped();
    // A program may have edited it already. What the writer sent is then a version of the past.
    let content = |stat: &Stat| (stat.st_size, versions::modified(stat));
    let stat =
        fs::fstat(file).ok().filter(|now| content(now) == content(&before)).unwrap_or(before);
    if id.is_some() || proposal.content.is_some() {
        identities.give(inode, &stat, Proposal { file: None, ..proposal });
    }
    if let Some(old) = &old {
        identities.supersede(old.inode(), old.stat.st_nlink > 1 + other_names.len() as u64);
        directory.watcher.names_changed(
            old,
            id.unwrap_or(old.file_id()),
            &publish.path,
            &other_names,
        );
    }
    *name = None;
    if publish.durability == Durability::Now {
        place.sync()?;
    }
    Ok((stat, conflict))
}

/// A program may have opened, written and closed the file since the publish was decided on.
fn is_as_judged(place: &Place, replacing: &Replacing) -> Result<bool> {
    Ok(match (place.find()?, &replacing.version) {
        (Some(now), Some(judged)) => {
            versions::is_same_content(&now.attributes_as(&now.stat).version, judged)
        }
        (now, judged) => now.is_none() && judged.is_none(),
    })
}

/// `mode` applies unless the writer has set one.
pub(super) fn set_attributes(file: &File, publish: &Publish, mode: u32) -> Result<()> {
    let mode = publish.attributes.mode.unwrap_or(mode);
    fs::fchmod(file, Mode::from_raw_mode(mode))?;
    // Finer than the kernel's tick, so that two publishes on a reused inode differ in version.
    let modified = publish.attributes.modified.or_else(|| Some(Timestamp::now()));
    Ok(fs::futimens(file, &changes::timestamps(publish.attributes.accessed, modified))?)
}
