//! Swaps a staged file into place: attributes, fsync, rename, fsync of the directory.

use std::fs::File;

use larder_proto::{AttributeUpdate, Conflict, Errno, Kind, Reason, Result, Timestamp};
use rustix::fs::{self, Mode, Stat};

use super::root::Node;
use super::spool::TemporaryName;
use super::watcher::Movement;
use super::{Directory, changes, permissions, programs};
use crate::store::{Durability, Publish};

/// `name` is the file's temporary name, if it has one. It keeps one after a failure, because a
/// file that has lost its last name cannot be given another. `swapped` is called at the point
/// from which readers of the directory can see the file.
pub(super) fn swap(
    directory: &Directory,
    file: &File,
    name: &mut Option<TemporaryName>,
    publish: &Publish,
    keep_replaced: bool,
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
        None => permissions::inherit_from_directory(
            file,
            &place.directory,
            publish.default_mode,
            publish.attributes.umasked,
        )?,
    };
    set_attributes(file, publish, mode)?;
    if publish.durability == Durability::Now {
        file.sync_all()?;
    }
    let mut conflict = None;
    if let Some(old) = old.as_ref().filter(|_| keep_replaced) {
        // The new link changes its ctime, under whoever is reading it.
        directory.lineage.follow(old, false, || {
            conflict =
                Some(directory.conflicts.keep(&old.open()?, &publish.path, Reason::Replaced)?);
            Ok(())
        })?;
    }

    let rename = || temporary.rename_to(&place, publish.create_new);
    let rename = || directory.watcher.expecting(&[(&publish.path, Movement::Arrives)], rename);
    programs::replacing(directory, &publish.path, old.as_ref(), file, conflict.is_some(), rename)
        .inspect_err(|_| {
        conflict.iter().for_each(|needless| drop(directory.conflicts.remove(needless.id)));
    })?;
    swapped();
    let stat = fs::fstat(file)?;
    *name = None;
    if publish.durability == Durability::Now {
        place.sync()?;
    }
    Ok((stat, conflict))
}

/// `mode` applies unless the writer has set one.
pub(super) fn set_attributes(file: &File, publish: &Publish, mode: u32) -> Result<()> {
    let mode = publish.attributes.mode.unwrap_or(mode);
    fs::fchmod(file, Mode::from_raw_mode(mode))?;
    // Finer than the kernel's tick, so that two publishes on a reused inode differ in version.
    let modified = publish.attributes.modified.or_else(|| Some(Timestamp::now()));
    Ok(fs::futimens(
        file,
        &changes::timestamps(&AttributeUpdate { modified, ..publish.attributes }),
    )?)
}
