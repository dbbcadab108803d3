//! Accounts for every byte of the cache folder. No I/O: it says what to delete, and is told when.
//!
//! Invariant: `used() <= capacity`, and the folder never takes more than `used()`.

use std::collections::{HashMap, HashSet};
use std::time::{SystemTime, UNIX_EPOCH};

use larder_lru::Lru;

use super::Key;

pub(super) struct Ledger {
    capacity: u64,
    objects: Lru<Key, Condition>,
    /// The directories themselves, which grow with their entries and never shrink.
    overhead: u64,
    /// Objects being written or deleted.
    in_transit: u64,
    /// The part of that which is free once the deletions under way have ended.
    leaving: u64,
    /// Private copies.
    scratch: u64,
    /// Reports, and what is set aside.
    kept: u64,
    busy: HashSet<Key>,
    /// Uses that the files' mtimes do not show yet. At most one per object.
    uses: HashMap<Key, SystemTime>,
    evictions: u64,
    /// Until it is, the folder may hold more than is counted, and there is no room.
    is_loaded: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Condition {
    /// Left by an earlier run.
    Presumed,
    /// Written, or read and found intact, in this run.
    Checked,
    /// Failed its check. It is counted until it is replaced or evicted.
    Damaged,
}

/// Files to delete before the space that was asked for may be written.
#[must_use]
#[derive(Default)]
pub(super) struct Eviction {
    keys: Vec<Key>,
    /// What they take beyond that space.
    surplus: u64,
}

impl Eviction {
    pub(super) fn keys(&self) -> &[Key] {
        &self.keys
    }
}

impl Ledger {
    pub(super) fn new(capacity: u64) -> Self {
        let (objects, busy, uses) = Default::default();
        Self {
            capacity,
            objects,
            overhead: 0,
            in_transit: 0,
            leaving: 0,
            scratch: 0,
            kept: 0,
            busy,
            uses,
            evictions: 0,
            is_loaded: false,
        }
    }

    /// Takes over an object on disk, as the oldest so far.
    pub(super) fn load(&mut self, key: Key, footprint: u64) {
        if self.may_lack(&key) && !self.is_busy(&key) {
            self.objects.insert(key, Condition::Presumed, footprint);
            self.objects.demote(&key);
        }
    }

    pub(super) fn may_lack(&self, key: &Key) -> bool {
        !self.is_loaded && !self.knows(key)
    }

    /// Sheds what a larger capacity has left.
    pub(super) fn finish_loading(&mut self, overhead: u64) -> Eviction {
        (self.overhead, self.is_loaded) = (overhead, true);
        self.trim()
    }

    /// Sheds what is beyond the capacity, unless the journal has yet to hold what it needs.
    pub(super) fn trim(&mut self) -> Eviction {
        self.shed(if self.is_loaded { self.used().saturating_sub(self.capacity) } else { 0 })
    }

    /// Counts `new` bytes in place of `old` for files that must be kept, whatever room there is.
    pub(super) fn charge(&mut self, old: u64, new: u64) -> Eviction {
        self.kept = self.kept + new - old;
        self.trim()
    }

    pub(super) fn capacity(&self) -> u64 {
        self.capacity
    }

    pub(super) fn used(&self) -> u64 {
        self.objects.weight() + self.overhead + self.in_transit + self.scratch + self.kept
    }

    pub(super) fn spare(&self) -> u64 {
        if self.is_loaded { self.unheld() } else { 0 }
    }

    pub(super) fn unheld(&self) -> u64 {
        self.capacity.saturating_sub(self.committed() + self.in_transit)
    }

    fn committed(&self) -> u64 {
        self.objects.held_weight() + self.scratch + self.overhead + self.kept
    }

    pub(super) fn evictions(&self) -> u64 {
        self.evictions
    }

    pub(super) fn is_busy(&self, key: &Key) -> bool {
        self.busy.contains(key)
    }

    pub(super) fn knows(&self, key: &Key) -> bool {
        self.objects.peek(key).is_some()
    }

    pub(super) fn contains(&self, key: &Key) -> bool {
        self.objects.peek(key).is_some_and(|condition| *condition != Condition::Damaged)
    }

    pub(super) fn is_checked(&self, key: &Key) -> bool {
        self.objects.peek(key) == Some(&Condition::Checked)
    }

    pub(super) fn touch(&mut self, key: &Key) -> bool {
        let is_there = self.contains(key);
        if is_there {
            self.objects.get(key);
            self.uses.insert(*key, SystemTime::now());
        }
        is_there
    }

    pub(super) fn demote(&mut self, key: &Key) {
        if self.knows(key) {
            self.objects.demote(key);
            self.uses.insert(*key, UNIX_EPOCH);
        }
    }

    pub(super) fn report_read(&mut self, key: &Key, was_intact: bool) {
        if let Some(condition) = self.objects.get(key) {
            *condition = if was_intact { Condition::Checked } else { Condition::Damaged };
        }
        if !self.touch(key) {
            self.demote(key);
        }
    }

    /// Holds may take three quarters of the cache, and private copies half of the rest, so that
    /// there is always room for chunks passing through. `keys` are distinct.
    pub(super) fn hold(&mut self, keys: &[Key]) -> bool {
        let unheld = keys.iter().filter(|key| !self.objects.is_held(key));
        let extra: u64 = unheld.filter_map(|key| self.objects.weight_of(key)).sum();
        let fits = extra == 0 || self.committed() + extra <= self.capacity / 4 * 3;
        let is_possible = fits && keys.iter().all(|key| self.contains(key));
        for key in keys.iter().filter(|_| is_possible) {
            self.objects.hold(key);
            self.touch(key);
        }
        is_possible
    }

    /// Holds those of `keys` that are there, however much is held, and takes the others out.
    pub(super) fn hold_present(&mut self, keys: &mut Vec<Key>) {
        keys.retain(|key| self.objects.hold(key));
    }

    pub(super) fn release(&mut self, keys: &[Key]) {
        for key in keys {
            if self.objects.release(key) {
                self.uses.insert(*key, SystemTime::now());
            }
        }
    }

    pub(super) fn grow_scratch(&mut self, bytes: u64) -> Option<Eviction> {
        (self.committed() + bytes <= self.capacity / 8 * 7).then_some(())?;
        let eviction = self.make_room(bytes)?;
        self.scratch += bytes;
        Some(eviction)
    }

    pub(super) fn shrink_scratch(&mut self, bytes: u64) {
        self.scratch -= bytes;
    }

    /// Whether reserving `bytes` now would evict for space that a deletion is about to free.
    pub(super) fn would_evict_too_much(&self, bytes: u64) -> bool {
        self.leaving > 0 && self.used() + bytes > self.capacity && bytes <= self.spare()
    }

    /// Reserves `bytes` for writing `key`, which is not busy.
    pub(super) fn begin_write(&mut self, key: Key, bytes: u64) -> Option<Eviction> {
        // An older object of this name must not be evicted, and so deleted, under the writer.
        self.objects.hold(&key);
        let Some(eviction) = self.make_room(bytes) else {
            self.objects.release(&key);
            return None;
        };
        self.in_transit += bytes;
        self.busy.insert(key);
        Some(eviction)
    }

    /// `footprint` is `None` if the write failed.
    pub(super) fn end_write(
        &mut self,
        key: Key,
        reserved: u64,
        footprint: Option<u64>,
        overhead: u64,
    ) {
        self.objects.release(&key);
        match footprint {
            Some(footprint) => self.objects.insert(key, Condition::Checked, footprint),
            None => self.report_read(&key, false),
        }
        self.in_transit -= reserved;
        self.overhead = self.overhead.max(overhead);
        self.busy.remove(&key);
        self.uses.remove(&key);
    }

    fn make_room(&mut self, bytes: u64) -> Option<Eviction> {
        (bytes <= self.spare()).then_some(())?;
        let mut eviction = self.shed((self.used() + bytes).saturating_sub(self.capacity));
        // The caller deletes before it writes, so the two can share one reservation.
        let shared = eviction.surplus.min(bytes);
        eviction.surplus -= shared;
        self.in_transit -= shared;
        self.leaving -= shared;
        Some(eviction)
    }

    /// Evicts at least `bytes`, or all that can be.
    pub(super) fn shed(&mut self, bytes: u64) -> Eviction {
        let mut eviction = Eviction::default();
        while eviction.surplus < bytes
            && let Some((key, _, footprint)) = self.objects.evict()
        {
            self.add_to(&mut eviction, key, footprint);
            self.evictions += u64::from(key.is_chunk());
        }
        eviction
    }

    /// Evicts this object, unless it is held or being written.
    pub(super) fn remove(&mut self, key: Key) -> Eviction {
        let mut eviction = Eviction::default();
        if let Some(footprint) = self.objects.weight_of(&key)
            && self.objects.remove(&key).is_some()
        {
            self.add_to(&mut eviction, key, footprint);
        }
        eviction
    }

    fn add_to(&mut self, eviction: &mut Eviction, key: Key, footprint: u64) {
        eviction.surplus += footprint;
        eviction.keys.push(key);
        self.busy.insert(key);
        self.uses.remove(&key);
        self.in_transit += footprint;
        self.leaving += footprint;
    }

    pub(super) fn end_eviction(&mut self, eviction: Eviction) {
        self.in_transit -= eviction.surplus;
        self.leaving -= eviction.surplus;
        for key in &eviction.keys {
            self.busy.remove(key);
        }
    }

    pub(super) fn take_uses(&mut self, most: usize) -> Vec<(Key, SystemTime)> {
        let taken = self.uses.extract_if(|_, _| true).take(most).collect();
        if self.uses.len() < self.uses.capacity() / 8 {
            self.uses.shrink_to(most.min(self.uses.capacity()));
        }
        taken
    }
}
