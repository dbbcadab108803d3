//! Locks an inode against both kinds of lock that a program can take: `flock` and `fcntl`.
//!
//! A file system without locks refuses the calls, and then no program has a lock either.

use std::fs::File;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};

use larder_fcntl::Mode;
use larder_proto::Result;
use rustix::fs::{self, FlockOperation, OFlags};
use rustix::io::Errno as Os;

use crate::store::directory::root::{self, Node};

/// An inode that the server has open in order to lock it.
pub(super) struct Lockable {
    pub file: File,
    /// Only a descriptor for writing can hold a write lock. Any other holds a read lock.
    pub is_for_writing: bool,
}

impl Lockable {
    /// Opens the inode of `file` afresh.
    pub(super) fn open(file: &File) -> Result<Self> {
        let mut options = File::options();
        options.read(true).write(true).custom_flags(OFlags::NONBLOCK.bits().cast_signed());
        // A program that is open for writing cannot be run.
        if file.metadata()?.mode() & 0o111 == 0
            && let Ok(file) = options.open(root::handle(file))
        {
            return Ok(Self { file, is_for_writing: true });
        }
        Ok(Self { file: File::open(root::handle(file))?, is_for_writing: false })
    }

    pub(super) fn is_of(&self, node: &Node) -> bool {
        fs::fstat(&self.file).is_ok_and(|stat| node.is_same_file(&stat))
    }

    /// False if a program has a lock. The caller must then unlock or close it.
    pub(super) fn try_lock(&self) -> bool {
        let mode = if self.is_for_writing { Mode::Write } else { Mode::Read };
        !is_locked(&self.file) && larder_fcntl::try_lock(&self.file, mode).unwrap_or(true)
    }

    pub(super) fn end_flock(&self) {
        let _ = fs::flock(&self.file, FlockOperation::Unlock);
    }

    pub(super) fn end_fcntl_lock(&self) {
        let _ = larder_fcntl::unlock(&self.file);
    }
}

/// Whether a program has a lock on it. If none has, `file` holds a `flock` until it is closed.
pub(super) fn is_locked(file: &File) -> bool {
    larder_fcntl::is_locked(file).unwrap_or(false)
        || fs::flock(file, FlockOperation::NonBlockingLockExclusive) == Err(Os::WOULDBLOCK)
}
