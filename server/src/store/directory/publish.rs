//! Swaps a staged file into place: attributes, fsync, rename, fsync of the directory.

use std::fs::File;

use larder_proto::{AttributeUpdate, Conflict, Errno, Kind, Reason, Result, Timestamp};
use rustix::fs::{self, Gid, Mode, RenameFlags, Stat, Uid, XattrFlags};

use super::root::Node;
use super::spool::TemporaryName;
use super::watcher::Movement;
use super::{Directory, changes, programs};
use crate::store::{Durability, Publish};

/// `XATTR_SIZE_MAX` and `XATTR_LIST_MAX` of Linux.
const XATTR_BYTES_MAX: usize = 1 << 16;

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
    if let Some(old) = &old {
        inherit(old, file);
    }
    set_attributes(file, publish, old.as_ref())?;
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

    let flags = if publish.create_new { RenameFlags::NOREPLACE } else { RenameFlags::empty() };
    let rename = || {
        Ok(fs::renameat_with(
            &temporary.directory,
            &temporary.name,
            &place.directory,
            place.name(),
            flags,
        )?)
    };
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

pub(super) fn set_attributes(file: &File, publish: &Publish, old: Option<&Node>) -> Result<()> {
    let inherited = old.map(|old| old.stat.st_mode & AttributeUpdate::MODE_MASK);
    let mode = publish.attributes.mode.or(inherited).unwrap_or(publish.default_mode);
    fs::fchmod(file, Mode::from_raw_mode(mode))?;
    // Finer than the kernel's tick, so that two publishes on a reused inode differ in version.
    let modified = publish.attributes.modified.or_else(|| Some(Timestamp::now()));
    Ok(fs::futimens(
        file,
        &changes::timestamps(&AttributeUpdate { modified, ..publish.attributes }),
    )?)
}

/// Copies owner and extended attributes, as far as this user may: like `sed -i`, a server that is
/// not root can replace a file that it cannot give back.
fn inherit(old: &Node, new: &File) {
    let (owner, group) = (Uid::from_raw(old.stat.st_uid), Gid::from_raw(old.stat.st_gid));
    let _ =
        fs::fchown(new, Some(owner), Some(group)).or_else(|_| fs::fchown(new, None, Some(group)));

    let handle = old.handle();
    let mut names = vec![0; XATTR_BYTES_MAX];
    let Ok(length @ 1..) = fs::listxattr(&handle, &mut names[..]) else { return };
    let mut value = vec![0; XATTR_BYTES_MAX];
    // Capabilities are privileges, as setuid is, and do not pass to new content.
    for name in
        names[..length].split(|&byte| byte == 0).filter(|name| *name != b"security.capability")
    {
        if let Ok(length) = fs::getxattr(&handle, name, &mut value[..]) {
            let _ = fs::fsetxattr(new, name, &value[..length], XattrFlags::empty());
        }
    }
}
