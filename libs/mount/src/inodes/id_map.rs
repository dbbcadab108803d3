//! A map for the ids that the mount makes itself. A listing looks many of them up for each entry.

use std::hash::Hash;
use std::ops::Index;

use rustc_hash::FxHashMap;

/// It gives its memory back as it shrinks.
pub(super) struct IdMap<K, V>(FxHashMap<K, V>);

impl<K: Copy + Eq + Hash, V> IdMap<K, V> {
    pub(super) fn get(&self, id: K) -> Option<&V> {
        self.0.get(&id)
    }

    pub(super) fn get_mut(&mut self, id: K) -> Option<&mut V> {
        self.0.get_mut(&id)
    }

    pub(super) fn get_or_default(&mut self, id: K) -> &mut V
    where
        V: Default,
    {
        self.0.entry(id).or_default()
    }

    pub(super) fn insert(&mut self, id: K, value: V) {
        self.0.insert(id, value);
    }

    pub(super) fn remove(&mut self, id: K) -> Option<V> {
        let value = self.0.remove(&id);
        if self.0.len() < self.0.capacity() / 8 {
            self.0.shrink_to(2 * self.0.len());
        }
        value
    }

    pub(super) fn values(&self) -> impl Iterator<Item = &V> {
        self.0.values()
    }
}

impl<K, V> Default for IdMap<K, V> {
    fn default() -> Self {
        Self(FxHashMap::default())
    }
}

impl<K: Eq + Hash, V> Index<K> for IdMap<K, V> {
    type Output = V;

    fn index(&self, id: K) -> &V {
        &self.0[&id]
    }
}
