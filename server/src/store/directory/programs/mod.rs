//! Other programs on the server's machine, and the files that they are writing or have locked.
//!
//! A publish puts a new inode in a file's place. A program that has the old one open would go on
//! writing where nobody looks, and a lock on it would exclude nobody.
//!
//! The proof that no program is writing a file is a read lease of the kernel. The server cannot have
//! one on another user's file, nor while it has the file open for a write lock. It then goes by the
//! signs of a writer that it has, and keeps the old inode for a while in case it was wrong.
//!
//! Every function blocks.

mod held;
mod kernel_table;
mod lockable;
mod locks;
mod opens;
mod processes;
mod queue;
mod replaced;

use std::fs::File;

use larder_fcntl::Mode;
use larder_leases::LockMode;
use larder_proto::{Errno, FileId, RemotePath, Result};

use self::kernel_table::Waiters;
use self::lockable::Lockable;
use self::locks::Key;
pub(super) use self::locks::{FileLocks, Guard};
pub(super) use self::opens::Opens;
use self::processes::Openers;
pub(super) use self::replaced::Replaced;
use super::identities::Inode;
use super::root::Node;
use super::{Directory, file_system, unclosed};
use crate::store::{LockKind, LockPlace, LockWish, Usage, changed_meanwhile};

/// What programs are doing with one regular file.
pub(super) struct Probe {
    pub usage: Usage,
    /// Holds the read lease, which keeps any program from starting to write.
    leased: Option<File>,
}

/// A file's replacement, from the last look at its programs until the rename.
pub(super) struct Swap<'a> {
    directory: &'a Directory,
    path: &'a RemotePath,
    old: Option<(&'a Node, Probe)>,
    /// What a mount's lock goes by before the swap, and afterwards.
    keys: (Key, FileId),
    new: &'a File,
    /// The new file, locked because a mount has the old one locked.
    successor: Option<Lockable>,
}

impl Probe {
    pub(super) fn new(directory: &Directory, path: &RemotePath, node: &Node) -> Self {
        let own_lock = directory.locks.holds_for_writing(node);
        if own_lock == Some(true) {
            let search = || usage_under_own_lock(directory, path, node);
            return Self { usage: directory.opens.undisturbed(node, search), leased: None };
        }
        let file = node.open().ok();
        let is_locked = own_lock.is_none() && file.as_ref().is_some_and(lockable::is_locked);
        let is_leased = file.as_ref().and_then(try_read_lease);
        let usage = match is_leased {
            Some(false) => Usage::Writing,
            _ if is_locked => Usage::Locked,
            Some(true) => Usage::Idle,
            None if unclosed::has(directory, path) => Usage::Writing,
            None => Usage::Unknown,
        };
        Self { usage, leased: file.filter(|_| is_leased == Some(true)) }
    }

    /// Whether a program may have the file open for writing, or be waiting in its open.
    fn may_have_writer(&self) -> bool {
        !self.leased.as_ref().is_some_and(|file| larder_fcntl::has_lease(file).unwrap_or(false))
    }
}

impl<'a> Swap<'a> {
    /// Fails if a program is using `old`, the regular file at `path`.
    pub(super) fn begin(
        directory: &'a Directory,
        path: &'a RemotePath,
        old: Option<&'a Node>,
        (new, inode): (&'a File, Inode),
    ) -> Result<Self> {
        let keys = (directory.locks.key(path, old), directory.root.identities().file_id(inode));
        let successor =
            directory.locks.mode_of(&keys.0).and_then(|mode| Lockable::locked(new, mode));
        let old = old.map(|old| (old, Probe::new(directory, path, old)));
        if old.as_ref().is_some_and(|(_, probe)| probe.usage.is_busy()) {
            return Err(changed_meanwhile());
        }
        Ok(Self { directory, path, old, keys, new, successor })
    }

    /// `is_kept` says that the old inode is a conflict already. `rename` takes so many `names` from it.
    pub(super) fn finish(
        self,
        is_kept: bool,
        names: u64,
        rename: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let Self { directory, path, old, keys, new, successor } = self;
        let (old, probe) = old.unzip();
        // An inode that has lost its last name cannot be given another, so the link comes first. It
        // changes the ctime, which a reader must not see until the rename explains it.
        let _stripe = old.map(|old| directory.root.identities().pause(old.inode()));
        let link = old
            .filter(|old| !is_kept && old.stat.st_nlink == names)
            .and_then(|old| directory.replaced.link(old));
        rename()?;
        directory.locks.pass_on(
            keys,
            (new, successor),
            old.filter(|old| old.stat.st_nlink == names),
        );
        if let Some(link) = link
            && probe.is_some_and(|probe| probe.may_have_writer())
        {
            directory.replaced.hold(link, path, &directory.conflicts);
        }
        Ok(())
    }
}

/// Locks the file at `path` for a mount. `None` if a program's lock is in the way.
pub(super) fn try_lock(
    directory: &Directory,
    path: &RemotePath,
    wish: LockWish,
) -> Result<Option<Guard>> {
    let open = |node: Node| {
        node.kind().expect_file()?;
        Ok::<_, larder_proto::Error>((Key::File(node.file_id()), node.open()?))
    };
    let (key, file) = match directory.root.node(path).and_then(open) {
        Ok(opened) => opened,
        Err(error) if error.is(Errno::EMFILE) || error.is(Errno::EIO) => return Err(error),
        Err(_) => return directory.locks.try_lock(Key::Name(path.clone()), None, wish),
    };
    directory.watcher.watch(&directory.root, &path.parent().unwrap_or_default());
    let _turn = directory.locks.attempts.lock();
    // Even a test takes the lock for a moment. A waiter that the kernel wakes just then goes back
    // to sleep, and those behind it come in any order.
    if directory.locks.is_awaited(&key, wish.mode) {
        return Ok(None);
    }
    let held = directory.locks.mode_of(&key);
    if wish.mode == LockMode::Exclusive && held < Some(LockMode::Exclusive) {
        // Asked through a reader first, since each close of a writer is reported as an edit.
        let reader = File::open(super::root::handle(&file))?;
        if held.is_none() && lockable::is_locked(&reader) {
            return Ok(None);
        }
        note_writer(directory, path, &key, &reader);
    }
    directory.locks.try_lock(key, Some(&file), wish)
}

/// Waits for a lock on the file at `path` among the programs. `None` if no lock is in the way.
pub(super) fn queue(
    directory: &Directory,
    path: &RemotePath,
    wish: LockWish,
    kind: LockKind,
) -> Result<Option<LockPlace>> {
    let node = directory.root.node(path)?;
    node.kind().expect_file()?;
    let (key, file) = (Key::File(node.file_id()), node.open()?);
    // Another file system might not let the wait be withdrawn.
    if !file_system::is_local(&file) {
        return Ok(None);
    }
    let _turn = directory.locks.attempts.lock();
    let tester = Lockable::open(&file, LockMode::Shared)?;
    let Some(kind) = tester.kind_against(wish.mode, kind) else { return Ok(None) };
    if wish.mode == LockMode::Exclusive {
        note_writer(directory, path, &key, &node.open()?);
    }
    Ok(directory.locks.queue(key, &file, wish, kind))
}

/// The last chance to ask the kernel, before the server opens the file for writing itself.
fn note_writer(directory: &Directory, path: &RemotePath, key: &Key, reader: &File) {
    if !directory.locks.has_open_for_writing(key) {
        unclosed::correct(directory, path, || try_read_lease(reader).map(|is_leased| !is_leased));
    }
}

fn usage_under_own_lock(directory: &Directory, path: &RemotePath, node: &Node) -> Usage {
    let seen = processes::openers(path, node);
    let openers = if unclosed::has(directory, path) { Some(Openers::Writer) } else { seen };
    // A reader can wait too, as `flock(1)` does.
    let waiters =
        if openers == Some(Openers::None) { Waiters::None } else { directory.locks.waiters(node) };
    match (openers, waiters) {
        (Some(Openers::Writer), Waiters::None) => Usage::Writing,
        (Some(Openers::Writer), _) | (_, Waiters::Writer) => Usage::Awaited,
        _ if directory.locks.is_contested(node) => Usage::Contested,
        (Some(_), _) => Usage::Idle,
        (None, _) => Usage::Unknown,
    }
}

/// Sees that a program's next write through a mapping changes the version, if it has an `fcntl` lock
/// on `file`, as LMDB has on its lock table. The kernel stamps such a write only if its page is clean.
pub(super) fn expose_mapped_writes(directory: &Directory, node: &Node, file: &File) {
    if larder_fcntl::lock_against(file, Mode::Write).is_ok_and(|lock| lock.is_some())
        && directory.locks.holds_for_writing(node) != Some(true)
    {
        let _ = file.sync_data();
    }
}

/// True if a program is known to have `file`, whose id that is, open for writing.
pub(super) fn has_writer(directory: &Directory, id: FileId, file: &File) -> bool {
    let is_leased = try_read_lease(file);
    let _ = larder_fcntl::end_lease(file);
    is_leased == Some(false) && !directory.locks.has_open_for_writing(&Key::File(id))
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
