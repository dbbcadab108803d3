//! A map whose entries are also in a queue, all in one allocation.
//!
//! A linked map has an allocation for each entry. Those of a long-lived table end up scattered among
//! short-lived ones, and keep the allocator from giving any of their pages back.

use std::hash::Hash;

use indexmap::IndexMap;

use crate::is_sparse;

/// In place of an index, at either end.
const NONE: u32 = u32::MAX;

#[derive(Debug)]
pub(crate) struct Queue<K, V> {
    slots: IndexMap<K, Slot<V>>,
    front: u32,
    back: u32,
}

#[derive(Debug)]
struct Slot<V> {
    value: V,
    before: u32,
    after: u32,
}

impl<K, V> Default for Queue<K, V> {
    fn default() -> Self {
        Self { slots: IndexMap::default(), front: NONE, back: NONE }
    }
}

impl<K: Hash + Eq, V> Queue<K, V> {
    /// Returns the value that it replaces.
    pub(crate) fn push_back(&mut self, key: K, value: V) -> Option<V> {
        if let Some(old) = self.move_to_back(&key) {
            return Some(std::mem::replace(old, value));
        }
        let (at, _) = self.slots.insert_full(key, Slot { value, before: NONE, after: NONE });
        self.link(self.back, at as u32, NONE);
        None
    }

    pub(crate) fn get(&self, key: &K) -> Option<&V> {
        self.slots.get(key).map(|slot| &slot.value)
    }

    pub(crate) fn move_to_back(&mut self, key: &K) -> Option<&mut V> {
        let at = self.slots.get_index_of(key)?;
        self.unlink(at);
        self.link(self.back, at as u32, NONE);
        Some(&mut self.slots[at].value)
    }

    pub(crate) fn move_to_front(&mut self, key: &K) {
        if let Some(at) = self.slots.get_index_of(key) {
            self.unlink(at);
            self.link(NONE, at as u32, self.front);
        }
    }

    pub(crate) fn remove(&mut self, key: &K) -> Option<(K, V)> {
        self.remove_at(self.slots.get_index_of(key)?)
    }

    pub(crate) fn pop_front(&mut self) -> Option<(K, V)> {
        self.remove_at(self.front as usize)
    }

    /// From front to back.
    pub(crate) fn keys(&self) -> impl Iterator<Item = &K> {
        let at = |index: u32| self.slots.get_index(index as usize);
        std::iter::successors(at(self.front), move |(_, slot)| at(slot.after)).map(|(key, _)| key)
    }

    #[cfg(test)]
    pub(crate) fn capacity(&self) -> usize {
        self.slots.capacity()
    }

    fn remove_at(&mut self, at: usize) -> Option<(K, V)> {
        self.slots.get_index(at)?;
        self.unlink(at);
        let (key, slot) = self.slots.swap_remove_index(at)?;
        // The last slot has filled the gap.
        if let Some((_, &Slot { before, after, .. })) = self.slots.get_index(at) {
            self.link(before, at as u32, after);
        }
        if is_sparse(self.slots.len(), self.slots.capacity()) {
            self.slots.shrink_to_fit();
        }
        Some((key, slot.value))
    }

    fn link(&mut self, before: u32, at: u32, after: u32) {
        self.join(before, at);
        self.join(at, after);
    }

    fn unlink(&mut self, at: usize) {
        let Slot { before, after, .. } = self.slots[at];
        self.join(before, after);
    }

    fn join(&mut self, first: u32, second: u32) {
        match first {
            NONE => self.front = second,
            first => self.slots[first as usize].after = second,
        }
        match second {
            NONE => self.back = first,
            second => self.slots[second as usize].before = first,
        }
    }
}
