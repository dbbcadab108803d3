//! Locks an inode against both kinds of lock that a program can take: `flock` and `fcntl`.
//!
//! A file system without locks refuses the calls, and then no program has a lock either.

use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};

use larder_fcntl::Mode;
use larder_leases::LockMode;
use larder_proto::Result;
use rustix::fs::{self, FlockOperation, OFlags};
use rustix::io::Errno as Os;

use crate::store::LockKind;
use crate::store::directory::root::{self, Node};

/// An inode that the server has open in order to lock it.
pub(super) struct Lockable {
    pub file: File,
    /// Only a descriptor for writing can hold a write lock. Any other holds a read lock.
    pub is_for_writing: bool,
}

impl Lockable {
    /// Opens the inode of `file` afresh.
    pub(super) fn open(file: &File, mode: LockMode) -> Result<Self> {
        let mut options = File::options();
        options.read(true).write(true).custom_flags(OFlags::NONBLOCK.bits().cast_signed());
        // A program that is open for writing cannot be run.
        if mode == LockMode::Exclusive
            && file.metadata()?.mode() & 0o111 == 0
            && let Ok(file) = options.open(root::handle(file))
        {
            return Ok(Self { file, is_for_writing: true });
        }
        Ok(Self { file: File::open(root::handle(file))?, is_for_writing: false })
    }

    /// `None` if a program's lock is in the way.
    pub(super) fn locked(file: &File, mode: LockMode) -> Option<Self> {
        Self::open(file, mode).ok().filter(|inode| inode.try_lock(mode))
    }

    pub(super) fn is_of(&self, node: &Node) -> bool {
        fs::fstat(&self.file).is_ok_and(|stat| node.is_same_file(&stat))
    }

    /// False if a program's lock is in the way. The caller must then unlock or close it.
    pub(super) fn try_lock(&self, mode: LockMode) -> bool {
        let is_free = match mode {
            LockMode::Exclusive => !is_locked(&self.file),
            LockMode::Shared => self.share_flock(),
        };
        is_free && self.try_record_lock(self.record_mode())
    }

    /// Sleeps in the kernel's queue until it has a lock of this `kind`. False after a signal.
    pub(super) fn wait_for(&self, kind: LockKind, mode: LockMode) -> bool {
        let operation = match mode {
            LockMode::Exclusive => FlockOperation::LockExclusive,
            LockMode::Shared => FlockOperation::LockShared,
        };
        let waited = match kind {
            LockKind::Flock => fs::flock(&self.file, operation).map_err(Into::into),
            LockKind::Fcntl => larder_fcntl::wait_for_lock(&self.file, self.record_mode()),
        };
        !waited.is_err_and(|error| error.kind() == ErrorKind::Interrupted)
    }

    /// A kind of lock that is in the way of one with this `mode`: the `preferred` one, if both are.
    pub(super) fn kind_against(self, mode: LockMode, preferred: LockKind) -> Option<LockKind> {
        [preferred, preferred.other()].into_iter().find(|kind| match kind {
            LockKind::Fcntl => self.record_lock_against(mode).is_some(),
            LockKind::Flock => self.is_flock_refused(mode),
        })
    }

    /// If not, it holds that `flock` until it is closed.
    pub(super) fn is_flock_refused(&self, mode: LockMode) -> bool {
        match mode {
            LockMode::Shared => !self.share_flock(),
            LockMode::Exclusive => !try_exclusive_flock(&self.file),
        }
    }

    /// Turns a shared lock into an exclusive one. False, with the shared one kept, if a program
    /// shares it.
    pub(super) fn upgrade(&mut self) -> bool {
        let is_upgraded = !is_locked(&self.file) && self.take_write_lock();
        if !is_upgraded {
            // A `flock` that cannot be converted is dropped.
            self.share_flock();
        }
        is_upgraded
    }

    /// Turns an exclusive lock into a shared one, and stops having the file open for writing.
    pub(super) fn downgrade(&mut self) {
        self.share_flock();
        self.try_record_lock(Mode::Read);
        if self.is_for_writing
            && let Ok(reader) = Self::open(&self.file, LockMode::Shared)
            && reader.try_lock(LockMode::Shared)
        {
            *self = reader;
        }
    }

    /// The mode of a program's `fcntl` lock that is in the way of one with this `mode`.
    pub(super) fn record_lock_against(&self, mode: LockMode) -> Option<LockMode> {
        let wanted = if mode == LockMode::Shared { Mode::Read } else { Mode::Write };
        match larder_fcntl::lock_against(&self.file, wanted).ok()?? {
            Mode::Read => Some(LockMode::Shared),
            Mode::Write => Some(LockMode::Exclusive),
        }
    }

    pub(super) fn end_flock(&self) {
        let _ = fs::flock(&self.file, FlockOperation::Unlock);
    }

    pub(super) fn end_fcntl_lock(&self) {
        let _ = larder_fcntl::unlock(&self.file);
    }

    /// Moves the locks to a descriptor for writing, if the file allows one.
    fn take_write_lock(&mut self) -> bool {
        let writer = Self::open(&self.file, LockMode::Exclusive);
        let Some(writer) = writer.ok().filter(|it| it.is_for_writing) else { return true };
        // One of the two has both shared locks at every moment, so no waiter gets in between.
        writer.try_record_lock(Mode::Read);
        self.share_flock();
        writer.share_flock();
        self.end_fcntl_lock();
        self.end_flock();
        if writer.try_lock(LockMode::Exclusive) {
            *self = writer;
            return true;
        }
        writer.share_flock();
        self.share_flock();
        self.try_record_lock(Mode::Read);
        false
    }

    /// A replaced inode keeps the write lock that it has.
    fn record_mode(&self) -> Mode {
        if self.is_for_writing { Mode::Write } else { Mode::Read }
    }

    fn try_record_lock(&self, mode: Mode) -> bool {
        larder_fcntl::try_lock(&self.file, mode).unwrap_or(true)
    }

    fn share_flock(&self) -> bool {
        fs::flock(&self.file, FlockOperation::NonBlockingLockShared) != Err(Os::WOULDBLOCK)
    }
}

/// Whether a program has a lock on it. If none has, `file` holds a `flock` until it is closed.
pub(super) fn is_locked(file: &File) -> bool {
    larder_fcntl::lock_against(file, Mode::Write).is_ok_and(|lock| lock.is_some())
        || !try_exclusive_flock(file)
}

fn try_exclusive_flock(file: &File) -> bool {
    fs::flock(file, FlockOperation::NonBlockingLockExclusive) != Err(Os::WOULDBLOCK)
}
