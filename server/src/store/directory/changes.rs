//! Applies a [`Change`](larder_proto::Change) to the directory, durably.

use larder_proto::Version;
use larder_proto::{
    Action, AttributeUpdate, Attributes, Change, Errno, Kind, Owner, Proposal, RemotePath, Result,
    Timestamp,
};
use rustix::fs::{self, AtFlags, FileType, Mode, Timespec, Timestamps};

use super::naming::Naming;
use super::root::{Node, Place};
use super::watcher::Movement::Arrives;
use super::{Directory, acl, links, permissions, xattrs};
use crate::store::{Durability, Outcome};

pub(super) fn apply(
    directory: &Directory,
    change: Change,
    judged: Option<Version>,
    durability: Durability,
    proposal: Proposal,
) -> Result<Outcome> {
    directory.check_state()?;
    // No system call removes a name only if its file is unchanged, so this is as near as it gets.
    if let (Some(judged), Some(doomed)) = (judged, change.paths().last())
        && let Some(node) = directory.root.find(doomed)?
        && !super::versions::is_same_content(&node.attributes_as(&node.stat).version, &judged)
    {
        return Err(crate::store::outrun(doomed));
    }
    let (path, naming) = (&change.path, Naming { directory, durability });
    let made = |place: &Place| {
        if let Some(node) = proposal.file.and_then(|_| place.node().ok()) {
            let ids = Proposal { content: None, ..proposal };
            directory.root.identities().give(node.inode(), &node.stat, ids);
        }
        naming.placed(path, place)
    };
    let attributes = match &change.action {
        Action::MakeDirectory { mode, owner } => {
            made(&make(directory, path, FileType::Directory, *mode, *owner)?)?
        }
        Action::MakeNode { kind, mode, owner } => {
            let kind = if *kind == Kind::Fifo { FileType::Fifo } else { FileType::Socket };
            made(&make(directory, path, kind, *mode, *owner)?)?
        }
        Action::MakeSymlink { target, owner } => {
            let place = directory.root.place(path, Errno::EEXIST)?;
            directory.watcher.expecting(&[(path, Arrives)], || {
                Ok(fs::symlinkat(&**target, &place.directory, place.name())?)
            })?;
            give(directory, path, &place, *owner)?;
            if proposal.modified.is_some() {
                let update = AttributeUpdate { modified: proposal.modified, ..Default::default() };
                // The link stands, so a file system that gives it no time must not fail the step.
                let _ = set_attributes(directory, path, &update, Durability::Later);
            }
            made(&place)?
        }
        Action::SetAttributes(update) => Some(set_attributes(directory, path, update, durability)?),
        Action::RemoveDirectory => return naming.remove(path, Errno::EBUSY, AtFlags::REMOVEDIR),
        Action::RemoveFile => return naming.remove(path, Errno::EISDIR, AtFlags::empty()),
        Action::Rename { to, no_replace } => naming.rename(path, to, *no_replace)?,
        Action::Link { to } => naming.link(path, to)?,
        Action::Exchange { other } => return naming.exchange(path, other, &change.moves()),
    };
    Ok(Outcome { attributes, ..Outcome::default() })
}

/// Makes a directory, a FIFO or a socket.
fn make(
    directory: &Directory,
    path: &RemotePath,
    kind: FileType,
    mode: u32,
    owner: Owner,
) -> Result<Place> {
    let place = directory.root.place(path, Errno::EEXIST)?;
    let mode = acl::mode_in(&place.directory, mode)?;
    directory.watcher.expecting(&[(path, Arrives)], || {
        let (parent, name, mode) = (&place.directory, place.name(), Mode::from_raw_mode(mode));
        Ok(match kind {
            FileType::Directory => fs::mkdirat(parent, name, mode),
            _ => fs::mknodat(parent, name, kind, mode, 0),
        }?)
    })?;
    give(directory, path, &place, owner)?;
    // The server's umask is not the client's.
    let node = place.node()?;
    if node.stat.st_mode & AttributeUpdate::MODE_MASK != mode {
        let mode = mode | (node.stat.st_mode & AttributeUpdate::SETGID);
        directory.watcher.restamping(path, &node, || set_mode(&node, mode))?;
    }
    Ok(place)
}

/// Gives a new entry to its owner, or else takes it back.
fn give(directory: &Directory, path: &RemotePath, place: &Place, owner: Owner) -> Result<()> {
    if owner.is_empty() {
        return Ok(());
    }
    let node = place.node()?;
    let given = directory.watcher.restamping(path, &node, || permissions::set_owner(&node, owner));
    given.inspect_err(|_| {
        let flags =
            if node.kind() == Kind::Directory { AtFlags::REMOVEDIR } else { AtFlags::empty() };
        let _ = fs::unlinkat(&place.directory, place.name(), flags);
    })
}

fn set_attributes(
    directory: &Directory,
    path: &RemotePath,
    update: &AttributeUpdate,
    durability: Durability,
) -> Result<Attributes> {
    let node = directory.root.node(path)?;
    // Opened first, because the new mode may forbid it. What cannot be opened cannot be synced.
    let file =
        matches!(node.kind(), Kind::File | Kind::Directory).then(|| node.open().ok()).flatten();
    let set = || {
        permissions::set_owner(&node, update.owner)?;
        xattrs::change(&node, &update.xattrs)?;
        if node.kind() != Kind::Symlink && (update.mode.is_some() || update.setgid.is_some()) {
            set_mode(&node, update.mode_of(node.kind(), node.restat()?.st_mode & 0o7777))?;
        }
        if update.accessed.is_some() || update.modified.is_some() {
            // Setting the mtime alone would be reported like a write, which is never an echo.
            let old = Timestamp::new(node.stat.st_atime, node.stat.st_atime_nsec as u32);
            let times = timestamps(update.accessed.or(Some(old)), update.modified);
            // The handle leads to a symlink itself, not to its target.
            fs::utimensat(fs::CWD, node.handle(), &times, AtFlags::empty())?;
        }
        Ok(())
    };
    node.keeping_content(update.modified.is_some(), || {
        directory.watcher.restamping(path, &node, set)
    })?;
    if let Some(file) = file.filter(|_| durability == Durability::Now) {
        file.sync_all()?;
    }
    let own = links::others(directory, path, &node)?;
    directory.watcher.names_changed(&node, node.file_id(), path, &own);
    directory.describe(path, &node)
}

fn set_mode(node: &Node, mode: u32) -> Result<()> {
    if mode != node.restat()?.st_mode & 0o7777 {
        fs::chmod(node.handle(), Mode::from_raw_mode(mode))?;
    }
    Ok(())
}

pub(super) fn timestamps(accessed: Option<Timestamp>, modified: Option<Timestamp>) -> Timestamps {
    let timespec = |time: Option<Timestamp>| match time {
        Some(time) => Timespec { tv_sec: time.seconds(), tv_nsec: time.nanos().into() },
        None => Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT },
    };
    Timestamps { last_access: timespec(accessed), last_modification: timespec(modified) }
}
