//! The locks that programs have, or are asleep in a request for. `/proc/locks` shows them to every
//! user. Every function blocks.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read};
use std::os::fd::AsRawFd;

use larder_leases::LockMode;

/// About 100,000 locks.
const TABLE_BYTES_MAX: u64 = 8 << 20;

/// What the kernel's table calls a file: `MAJOR:MINOR:INODE`.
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

struct Entry {
    is_waiting: bool,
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
pub(super) fn waiters_on(file: &LockedFile, own_writers: usize) -> Waiters {
    let waiters: Vec<_> =
        all().into_iter().filter(|it| it.is_waiting && it.file == *file).collect();
    let is_writer = |waiter: &&Entry| waiter.is_exclusive && !waiter.is_flock;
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
    all().into_iter().filter(|it| it.is_waiting && !it.is_flock).map(|it| it.file).collect()
}

/// The modes of programs' `flock`s on any file with this inode number. The table's device is of no
/// help: on Btrfs and overlayfs it is not the one that `stat` gives, and subvolumes share it.
pub(super) fn flocks_on(inode: u64) -> Vec<LockMode> {
    let number = format!(":{inode}");
    let is_held = |it: &Entry| it.is_flock && !it.is_waiting && it.file.0.ends_with(&number);
    let held = all().into_iter().filter(is_held);
    held.map(|it| if it.is_exclusive { LockMode::Exclusive } else { LockMode::Shared }).collect()
}

/// Without the server's own `flock`s. Takes up to 10 ms, because the kernel first stops all locking.
fn all() -> Vec<Entry> {
    let Ok(table) = File::open("/proc/locks") else { return Vec::new() };
    let own = fs::read_link("/proc/self").ok().and_then(|own| own.to_str()?.parse().ok());
    let lines = BufReader::new(table.take(TABLE_BYTES_MAX)).lines().map_while(Result::ok);
    let entries = lines.filter_map(|line| parse(&line));
    entries.filter(|entry| entry.process.is_none() || entry.process != own).collect()
}

fn parse(line: &str) -> Option<Entry> {
    let words: Vec<_> = line.split_whitespace().skip(1).collect();
    let is_waiting = words.first() == Some(&"->");
    match words[usize::from(is_waiting)..] {
        [kind @ ("POSIX" | "OFDLCK" | "FLOCK"), _, mode, process, name, ..] => Some(Entry {
            is_waiting,
            file: LockedFile(name.to_owned()),
            is_flock: kind == "FLOCK",
            is_exclusive: mode == "WRITE",
            process: process.parse().ok(),
        }),
        _ => None,
    }
}
