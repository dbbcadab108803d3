//! The byte-range locks on one file, among the programs of one mount. No I/O.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use rangemap::RangeInclusiveMap;

/// Bounds what one program can make the mount remember about one file.
const RANGES_MAX: usize = 1 << 16;

#[derive(Default)]
pub(super) struct Table(HashMap<u64, Held>);

/// One owner's locks: a process's for fcntl, an open file's for flock.
struct Held {
    ranges: RangeInclusiveMap<u64, Mode>,
    pid: u32,
    family: Family,
    /// The handle through which it last locked. Its release ends the locks, if nothing else has.
    handle: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    Shared,
    Exclusive,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Lock {
    pub owner: u64,
    pub pid: u32,
    pub range: RangeInclusive<u64>,
    pub mode: Mode,
    pub family: Family,
}

/// The call that took a lock. As on a local file system, flock and fcntl locks do not meet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Family {
    Flock,
    Fcntl,
    /// It may be either, so it meets both.
    Unknown,
}

impl Family {
    fn meets(self, other: Self) -> bool {
        self == other || self == Self::Unknown || other == Self::Unknown
    }
}

impl Table {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn is_full(&self) -> bool {
        self.0.values().map(|held| held.ranges.len()).sum::<usize>() >= RANGES_MAX
    }

    /// Another owner's lock that stands in the way.
    pub(super) fn conflict(&self, wanted: &Lock) -> Option<Lock> {
        let mut others = self
            .0
            .iter()
            .filter(|(owner, held)| **owner != wanted.owner && held.family.meets(wanted.family));
        others.find_map(|(&owner, held)| {
            let mut overlapping = held.ranges.overlapping(&wanted.range);
            let (range, &mode) = overlapping
                .find(|(_, mode)| **mode == Mode::Exclusive || wanted.mode == Mode::Exclusive)?;
            Some(Lock { owner, pid: held.pid, range: range.clone(), mode, family: held.family })
        })
    }

    pub(super) fn lock(&mut self, Lock { owner, pid, range, mode, family }: Lock, handle: u64) {
        let held = self.0.entry(owner).or_insert(Held {
            ranges: RangeInclusiveMap::new(),
            pid,
            family,
            handle,
        });
        held.ranges.insert(range, mode);
        held.handle = handle;
    }

    /// False if the owner had no lock in the range.
    pub(super) fn unlock(&mut self, owner: u64, range: RangeInclusive<u64>) -> bool {
        let held = self.0.get_mut(&owner).filter(|held| held.ranges.overlaps(&range));
        let Some(held) = held else { return false };
        held.ranges.remove(range);
        if held.ranges.is_empty() {
            self.0.remove(&owner);
        }
        true
    }

    pub(super) fn drop_handle(&mut self, handle: u64) -> bool {
        self.0.extract_if(|_, held| held.handle == handle).count() > 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lock(owner: u64, range: RangeInclusive<u64>, mode: Mode) -> Lock {
        Lock { owner, pid: owner as u32, range, mode, family: Family::Fcntl }
    }

    #[test]
    fn unlocking_the_middle_leaves_both_ends() {
        let mut table = Table::default();
        table.lock(lock(1, 0..=99, Mode::Exclusive), 1);
        assert!(table.unlock(1, 10..=19));
        assert!(!table.unlock(1, 10..=19), "nothing was left to release");
        assert_eq!(table.conflict(&lock(2, 10..=19, Mode::Exclusive)), None);
        assert_eq!(
            table.conflict(&lock(2, 15..=20, Mode::Shared)),
            Some(lock(1, 20..=99, Mode::Exclusive))
        );
    }

    #[test]
    fn only_writers_of_the_same_family_and_another_owner_conflict() {
        let mut table = Table::default();
        table.lock(lock(1, 0..=9, Mode::Shared), 1);
        let writer = lock(2, 0..=9, Mode::Exclusive);
        assert!(table.conflict(&writer).is_some());
        for harmless in [
            Lock { mode: Mode::Shared, ..writer.clone() },
            Lock { owner: 1, ..writer.clone() },
            Lock { family: Family::Flock, ..writer },
        ] {
            assert_eq!(table.conflict(&harmless), None);
        }
    }

    #[test]
    fn lock_of_unknown_family_meets_every_other() {
        for family in [Family::Flock, Family::Fcntl, Family::Unknown] {
            for [held, wanted] in [[family, Family::Unknown], [Family::Unknown, family]] {
                let mut table = Table::default();
                table.lock(Lock { family: held, ..lock(1, 0..=9, Mode::Exclusive) }, 1);
                let wanted = Lock { family: wanted, ..lock(2, 0..=9, Mode::Exclusive) };
                assert!(table.conflict(&wanted).is_some(), "{held:?} {wanted:?}");
            }
        }
    }
}
