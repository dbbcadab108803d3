//! Chooses each file's `st_ino`.
//!
//! It is the server's inode number if that is free, and then stays, although every publish gives
//! the file another on the server. Two inodes have one number only if they were one file there.

use std::collections::{BTreeMap, BTreeSet};

use larder_lru::Lru;
use larder_proto::Attributes;

use super::FileKey;

/// About 25 MiB.
const KEPT_MAX: u64 = 1 << 18;
pub(super) const OF_ROOT: u64 = 1;
/// Far above the numbers of a file system, and positive as a signed number.
const MADE_UP: u64 = 1 << 62;

#[derive(Default)]
pub(super) struct Numbers {
    /// Those of the inodes in the table, and the kept ones.
    taken: BTreeSet<u64>,
    /// By number: how many more inodes have it, since they are one on the server.
    shared: BTreeMap<u64, u32>,
    /// Of files that the kernel has forgotten, and whose number the server could not tell again.
    kept: Lru<FileKey, u64>,
}

impl Numbers {
    /// The number that [`Self::take`] would give.
    pub(super) fn peek(&self, key: Option<FileKey>, attributes: &Attributes, seed: u64) -> u64 {
        if let Some(&kept) = key.and_then(|key| self.kept.peek(&key)) {
            return kept;
        }
        let seed = key.map_or(seed, |(_, id)| id.0);
        let made_up =
            |step: u64| seed.wrapping_add(step).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 2 | MADE_UP;
        let mut number = attributes.inode;
        for step in 0.. {
            if number > OF_ROOT && !self.taken.contains(&number) {
                break;
            }
            number = made_up(step);
        }
        number
    }

    /// `seed` is used for a file without a key.
    pub(super) fn take(&mut self, key: Option<FileKey>, attributes: &Attributes, seed: u64) -> u64 {
        let number = self.peek(key, attributes, seed);
        if let Some(key) = key {
            self.kept.remove(&key);
        }
        self.taken.insert(number);
        number
    }

    /// Takes a number once more.
    pub(super) fn share(&mut self, number: u64) -> u64 {
        *self.shared.entry(number).or_default() += 1;
        number
    }

    pub(super) fn free(&mut self, number: u64) {
        match self.shared.remove(&number) {
            None => drop(self.taken.remove(&number)),
            Some(more) => self.shared.extend((more > 1).then_some((number, more - 1))),
        }
    }

    /// Saves a number that is taken for the file's return.
    pub(super) fn keep(&mut self, key: FileKey, number: u64) {
        if let Some(earlier) = self.kept.remove(&key) {
            self.free(earlier);
        }
        self.kept.insert(key, number, 1);
        if self.kept.weight() > KEPT_MAX
            && let Some((_, oldest, _)) = self.kept.evict()
        {
            self.free(oldest);
        }
    }
}
