//! The programs that are asleep in a request for a lock. `/proc/locks` shows them to every
//! user. Every function blocks.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read};
use std::os::fd::AsRawFd;

/// About 100,000 locks.
const TABLE_BYTES_MAX: u64 = 8 << 20;

/// What the kernel's table calls a file: `MAJOR:MINOR:INODE`. On Btrfs, `stat` gives other numbers.
#[derive(PartialEq)]
pub(super) struct LockedFile(String);

/// The programs that wait for the lock on one file.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Waiters {
    #[default]
    None,
    /// There is no telling whether they have it open for writing.
    Some,
    /// One wants an `fcntl` write lock, so it has.
    Writer,
}

struct Waiter {
    file: LockedFile,
    is_flock: bool,
    is_exclusive: bool,
    /// The kernel names none for a lock of an open file, as the server's own `fcntl` locks are.
    process: Option<u32>,
}

impl LockedFile {
    /// `None` unless `file` holds an `fcntl` lock.
    pub(super) fn of(file: &File) -> Option<Self> {
        let info = fs::read_to_string(format!("/proc/self/fdinfo/{}", file.as_raw_fd())).ok()?;
        info.lines().find_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
            ["lock:", _, "OFDLCK", _, _, _, name, ..] => Some(Self(name.to_owned())),
            _ => None,
        })
    }
}

/// `own_writers` is how many of the server's places in the queue may be waiting for a write lock.
pub(super) fn on(file: &LockedFile, own_writers: usize) -> Waiters {
    let waiters: Vec<_> = all().into_iter().filter(|waiter| waiter.file == *file).collect();
    let is_writer = |waiter: &&Waiter| waiter.is_exclusive && !waiter.is_flock;
    let (named, unnamed): (Vec<_>, Vec<_>) =
        waiters.iter().filter(is_writer).partition(|waiter| waiter.process.is_some());
    if !named.is_empty() || unnamed.len() > own_writers {
        Waiters::Writer
    } else if waiters.iter().any(|waiter| waiter.process.is_some()) {
        Waiters::Some
    } else {
        Waiters::None
    }
}

pub(super) fn files_awaited_by_fcntl() -> Vec<LockedFile> {
    all().into_iter().filter(|waiter| !waiter.is_flock).map(|waiter| waiter.file).collect()
}

/// Takes up to 10 ms, because the kernel first stops all locking.
fn all() -> Vec<Waiter> {
    let Ok(table) = File::open("/proc/locks") else { return Vec::new() };
    let own = fs::read_link("/proc/self").ok().and_then(|own| own.to_str()?.parse().ok());
    let lines = BufReader::new(table.take(TABLE_BYTES_MAX)).lines().map_while(Result::ok);
    let waiters = lines.filter_map(|line| parse(&line));
    waiters.filter(|waiter| waiter.process.is_none() || waiter.process != own).collect()
}

fn parse(line: &str) -> Option<Waiter> {
    match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, "->", kind @ ("POSIX" | "OFDLCK" | "FLOCK"), _, mode, process, name, ..] => {
            Some(Waiter {
                file: LockedFile(name.to_owned()),
                is_flock: kind == "FLOCK",
                is_exclusive: mode == "WRITE",
                process: process.parse().ok(),
            })
        }
        _ => None,
    }
}
