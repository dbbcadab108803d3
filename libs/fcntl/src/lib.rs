//! The calls of fcntl(2) that rustix lacks: file leases, and locks that belong to an open file
//! rather than to a process. Internal.
//!
//! Each covers the whole file, and ends when the file is closed.

mod sleeper;

use std::fs::File;
use std::io::{Error, ErrorKind, Result};
use std::os::fd::AsRawFd;

use libc::c_int;

pub use self::sleeper::Sleeper;

/// The libc crate lacks it. It is the same on every architecture that Larder runs on.
const F_SETSIG: c_int = 10;

#[derive(Clone, Copy)]
pub enum Mode {
    Read,
    Write,
}

/// Takes a lease, which needs the file's owner or CAP_LEASE. False if anybody has the file open
/// for writing or, for [`Mode::Write`], if anybody else has it open at all.
pub fn try_lease(file: &File, mode: Mode) -> Result<bool> {
    // A broken lease is announced with SIGIO, which would kill the process. SIGURG is ignored.
    with_number(file, F_SETSIG, libc::SIGURG)?;
    unless_refused(with_number(file, libc::F_SETLEASE, mode.number()))
}

pub fn end_lease(file: &File) -> Result<()> {
    with_number(file, libc::F_SETLEASE, libc::F_UNLCK).map(drop)
}

/// False from the moment that somebody begins an open that the lease holds up.
pub fn has_lease(file: &File) -> Result<bool> {
    Ok(with_number(file, libc::F_GETLEASE, 0)? != libc::F_UNLCK)
}

/// Takes a lock, or changes its mode. False if another's lock is in the way.
pub fn try_lock(file: &File, mode: Mode) -> Result<bool> {
    unless_refused(with_lock(file, libc::F_OFD_SETLK, mode.number()))
}

/// Sleeps in the kernel's queue until it has the lock, or a signal comes.
pub fn wait_for_lock(file: &File, mode: Mode) -> Result<()> {
    with_lock(file, libc::F_OFD_SETLKW, mode.number()).map(drop)
}

pub fn unlock(file: &File) -> Result<()> {
    with_lock(file, libc::F_OFD_SETLK, libc::F_UNLCK).map(drop)
}

/// The mode of a lock that was not taken through `file`, and is in the way of one with `mode`.
pub fn lock_against(file: &File, mode: Mode) -> Result<Option<Mode>> {
    Ok(match with_lock(file, libc::F_OFD_GETLK, mode.number())? {
        libc::F_UNLCK => None,
        libc::F_RDLCK => Some(Mode::Read),
        _ => Some(Mode::Write),
    })
}

impl Mode {
    fn number(self) -> c_int {
        match self {
            Self::Read => libc::F_RDLCK,
            Self::Write => libc::F_WRLCK,
        }
    }
}

fn unless_refused(result: Result<c_int>) -> Result<bool> {
    match result {
        Ok(_) => Ok(true),
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(false),
        Err(error) => Err(error),
    }
}

#[allow(unsafe_code)]
fn with_number(file: &File, command: c_int, number: c_int) -> Result<c_int> {
    // SAFETY: the descriptor is open, and these commands take no pointer.
    match unsafe { libc::fcntl(file.as_raw_fd(), command, number) } {
        -1 => Err(Error::last_os_error()),
        result => Ok(result),
    }
}

/// Returns the type that the kernel leaves in the lock's description.
#[allow(unsafe_code)]
fn with_lock(file: &File, command: c_int, kind: c_int) -> Result<c_int> {
    // SAFETY: `flock` is plain numbers. Zeros mean the whole file.
    let mut lock: libc::flock = unsafe { std::mem::zeroed() };
    lock.l_type = kind as _;
    // SAFETY: the descriptor is open, and these commands read and write one `flock`.
    match unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) } {
        -1 => Err(Error::last_os_error()),
        _ => Ok(lock.l_type.into()),
    }
}
