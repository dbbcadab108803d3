//! Unmodified programs and plain system calls on real mounts.

mod background;
mod caches;
mod calls;
mod databases;
mod failed_closes;
mod grafts;
mod identity;
mod lifecycle;
mod locks;
mod outages;
mod plain_sync;
mod programs;
mod publishing;
mod random;
mod reserving;
mod sharing;
mod signals;
mod suspend;
mod unknown_callers;

use std::fs::File;
use std::os::unix::fs::FileExt;

/// Everything that a descriptor reads, wherever its position is.
fn content(file: &File) -> Vec<u8> {
    let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
    file.read_exact_at(&mut bytes, 0).unwrap();
    assert_eq!(file.read_at(&mut [0], bytes.len() as u64).unwrap(), 0, "bytes beyond its size");
    bytes
}
