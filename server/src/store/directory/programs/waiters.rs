//! The programs that are asleep in a request for an `fcntl` lock. `/proc/locks` shows them to every
//! user. Every function blocks.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read};
use std::os::fd::AsRawFd;

/// About 100,000 locks.
const TABLE_BYTES_MAX: u64 = 8 << 20;

/// What the kernel's table calls a file: `MAJOR:MINOR:INODE`. On Btrfs, `stat` gives other numbers.
#[derive(PartialEq)]
pub(super) struct LockedFile(String);

pub(super) struct Waiter {
    pub file: LockedFile,
    /// It wants a write lock, so it has the file open for writing.
    pub is_writer: bool,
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

/// Takes up to 10 ms, because the kernel first stops all locking.
pub(super) fn all() -> Vec<Waiter> {
    let Ok(table) = File::open("/proc/locks") else { return Vec::new() };
    let lines = BufReader::new(table.take(TABLE_BYTES_MAX)).lines().map_while(Result::ok);
    lines.filter_map(|line| parse(&line)).collect()
}

fn parse(line: &str) -> Option<Waiter> {
    match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, "->", "POSIX" | "OFDLCK", _, mode, _, name, ..] => {
            Some(Waiter { file: LockedFile(name.to_owned()), is_writer: mode == "WRITE" })
        }
        _ => None,
    }
}
