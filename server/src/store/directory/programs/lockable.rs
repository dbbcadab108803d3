//! One inode, locked against both kinds of lock that a program can take: `flock` and `fcntl`.

use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};

use larder_fcntl::Mode;
use larder_proto::Result;
use rustix::fs::{self, FlockOperation, OFlags};
use rustix::io::Errno as Os;

use crate::store::directory::root::{self, Node};

/// A file system without locks refuses the calls, and then no program has a lock either.
pub(super) struct Locked {
    /// Holds the `flock`, and a read lock while there is no writer.
    reader: File,
    /// Holds the write lock, which only a descriptor for writing can.
    writer: Option<File>,
}

impl Locked {
    /// Opens the inode of `file` afresh. `None` if a program has a lock on it.
    pub(super) fn take(file: impl AsFd) -> Result<Option<Self>> {
        let reader = File::open(root::handle(&file))?;
        if larder_fcntl::is_locked(&reader).unwrap_or(false)
            || !try_flock(&reader)
            || !larder_fcntl::try_lock(&reader, Mode::Read).unwrap_or(true)
        {
            return Ok(None);
        }
        let mut locked = Self { reader, writer: None };
        Ok(locked.strengthen().then_some(locked))
    }

    pub(super) fn is_of(&self, node: &Node) -> bool {
        fs::fstat(&self.reader).is_ok_and(|stat| node.is_same_file(&stat))
    }

    /// Turns the read lock into a write lock, if the file can be opened for that. False if a
    /// program has taken a read lock first.
    pub(super) fn strengthen(&mut self) -> bool {
        // A program that is open for writing cannot be run.
        if self.writer.is_some() || !self.reader.metadata().is_ok_and(|it| it.mode() & 0o111 == 0) {
            return true;
        }
        let mut options = File::options();
        options.read(true).write(true).custom_flags(OFlags::NONBLOCK.bits().cast_signed());
        let Ok(writer) = options.open(root::handle(&self.reader)) else { return true };
        if !larder_fcntl::try_lock(&writer, Mode::Read).unwrap_or(false) {
            return true;
        }
        let _ = larder_fcntl::unlock(&self.reader);
        larder_fcntl::try_lock(self.writer.insert(writer), Mode::Write).unwrap_or(true)
    }

    /// Closes the writer, which a lease would take for a program's. A read lock stays throughout.
    pub(super) fn weaken(&mut self) {
        if let Some(writer) = self.writer.take() {
            let _ = larder_fcntl::try_lock(&writer, Mode::Read);
            let _ = larder_fcntl::try_lock(&self.reader, Mode::Read);
        }
    }

    /// Keeps only the `flock`.
    pub(super) fn into_flock(self) -> File {
        let _ = larder_fcntl::unlock(&self.reader);
        self.reader
    }
}

/// Whether a program has a lock on it. If none has, `file` holds a `flock` until it is closed.
pub(super) fn is_locked(file: &File) -> bool {
    larder_fcntl::is_locked(file).unwrap_or(false) || !try_flock(file)
}

pub(super) fn try_flock(file: &File) -> bool {
    fs::flock(file, FlockOperation::NonBlockingLockExclusive) != Err(Os::WOULDBLOCK)
}

pub(super) fn release_flock(file: &File) {
    let _ = fs::flock(file, FlockOperation::Unlock);
}
