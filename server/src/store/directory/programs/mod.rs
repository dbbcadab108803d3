//! Other programs on the server's machine, and the files that they are writing or have locked.
//!
//! A publish puts a new inode in a file's place. A program that has the old one open would go on
//! writing where nobody looks, and a lock on it would exclude nobody.
//!
//! The proof that no program is writing a file is a read lease of the kernel. Where the server
//! cannot have one, it goes by the writes that inotify has reported, and keeps the old inode for
//! a while in case it was wrong. Every function blocks.

mod locked;
mod locks;
mod replaced;

use std::fs::File;

use larder_fcntl::Mode;
use larder_proto::{RemotePath, Result};

use self::locked::Locked;
pub(super) use self::locks::FileLocks;
use self::locks::Paused;
pub(super) use self::replaced::Replaced;
use super::root::Node;
use super::{Directory, file_system, watcher};
use crate::store::Usage;

/// What programs are doing with one regular file. While it lasts and is [`Usage::Idle`], none can
/// start writing.
pub(super) struct Probe<'a> {
    pub usage: Usage,
    /// Holds the lease, and so must be closed before the pause ends.
    file: Option<File>,
    _paused: Option<Paused<'a>>,
}

impl<'a> Probe<'a> {
    pub(super) fn new(directory: &'a Directory, path: &'a RemotePath, node: &Node) -> Self {
        let paused = directory.locks.pause(path, node);
        let file = node.open().ok();
        let is_locked = paused.is_none() && file.as_ref().is_some_and(locked::is_locked);
        let usage = match file.as_ref().and_then(try_read_lease) {
            Some(false) => Usage::Writing,
            _ if is_locked => Usage::Locked,
            Some(true) => Usage::Idle,
            None if watcher::is_being_written(directory, path) => Usage::Writing,
            None => Usage::Unknown,
        };
        Self { usage, file, _paused: paused }
    }

    /// Whether a program may have the file open for writing, or be waiting in its open.
    fn may_have_writer(&self) -> bool {
        let has_lease = |file| larder_fcntl::has_lease(file).unwrap_or(false);
        self.usage != Usage::Idle || !self.file.as_ref().is_some_and(has_lease)
    }
}

/// Runs `rename`, which puts `new` at `path`, unless a program is using `old`, the regular file
/// there. A mount's lock passes to `new`. `is_kept` says that `old` is a conflict already.
pub(super) fn replacing(
    directory: &Directory,
    path: &RemotePath,
    old: Option<&Node>,
    new: &File,
    is_kept: bool,
    rename: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let successor =
        if directory.locks.is_held(path) { Locked::take(new).unwrap_or(None) } else { None };
    let probe = old.map(|old| Probe::new(directory, path, old));
    if let Some(probe) = &probe {
        probe.usage.refuse_swap()?;
    }
    // An inode that has lost its last name cannot be given another, so the link comes first. It
    // changes the ctime, which a reader must not see until the rename explains it.
    let _stripe = old.map(|old| directory.lineage.pause(&old.stat));
    let link = old
        .filter(|old| !is_kept && old.stat.st_nlink == 1)
        .and_then(|old| directory.replaced.link(old));
    rename()?;
    directory.locks.pass_on(path, successor);
    if let Some(link) = link
        && probe.is_some_and(|probe| probe.may_have_writer())
    {
        directory.replaced.hold(link, path, &directory.conflicts);
    }
    Ok(())
}

/// `None` if the kernel will not say whether the file has a writer.
fn try_read_lease(file: &File) -> Option<bool> {
    // NFS and SMB refuse a lease for reasons of their own, and do not know other machines' writers.
    if !file_system::is_local(file) {
        return None;
    }
    larder_fcntl::try_lease(file, Mode::Read).ok()
}

/// Whether anybody else has the file open; `None` if the kernel will not say. Only for a file that
/// has left the export: for a moment it fails other programs' opens.
fn is_open_elsewhere(file: &File) -> Option<bool> {
    let is_alone = larder_fcntl::try_lease(file, Mode::Write).ok()?;
    if is_alone {
        larder_fcntl::end_lease(file).ok()?;
    }
    Some(!is_alone)
}
