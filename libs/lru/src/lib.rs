//! A least-recently-used table whose entries have a weight and a reference count. Internal.
//!
//! No I/O and no clock; every operation is O(1) on average. An entry that is held is never evicted.
//! The caller decides when to evict, so that it can delete what an entry stood for. A table that
//! empties gives its memory back.

mod queue;

use std::collections::HashMap;
use std::hash::Hash;

use self::queue::Queue;

/// A table with less room than this is not worth shrinking.
const SHRINK_FROM: usize = 1024;

#[derive(Debug)]
pub struct Lru<K, V> {
    /// Next to be evicted first.
    idle: Queue<K, Item<V>>,
    held: HashMap<K, Held<V>>,
    weight: u64,
    held_weight: u64,
}

#[derive(Debug)]
struct Item<V> {
    value: V,
    weight: u64,
}

#[derive(Debug)]
struct Held<V> {
    item: Item<V>,
    references: usize,
    demoted: bool,
}

impl<K: Hash + Eq, V> Default for Lru<K, V> {
    fn default() -> Self {
        Self { idle: Queue::default(), held: HashMap::new(), weight: 0, held_weight: 0 }
    }
}

impl<K: Hash + Eq, V> Lru<K, V> {
    /// Adds or replaces an entry, as the most recently used. A replaced entry keeps its references.
    pub fn insert(&mut self, key: K, value: V, weight: u64) {
        let item = Item { value, weight };
        self.weight += weight;
        if let Some(held) = self.held.get_mut(&key) {
            let old = std::mem::replace(&mut held.item, item);
            held.demoted = false;
            self.held_weight = self.held_weight + weight - old.weight;
            self.weight -= old.weight;
        } else if let Some(old) = self.idle.push_back(key, item) {
            self.weight -= old.weight;
        }
    }

    /// Inserts, then evicts until the table weighs at most `capacity` or only held entries remain.
    pub fn insert_within(&mut self, key: K, value: V, weight: u64, capacity: u64) {
        self.insert(key, value, weight);
        while self.weight > capacity && self.evict().is_some() {}
    }

    /// Looks an entry up and makes it the most recently used.
    pub fn get(&mut self, key: &K) -> Option<&mut V> {
        match self.held.get_mut(key) {
            Some(held) => Some(&mut held.item.value),
            None => self.idle.move_to_back(key).map(|item| &mut item.value),
        }
    }

    /// Looks an entry up without changing the order.
    pub fn peek(&self, key: &K) -> Option<&V> {
        self.item(key).map(|item| &item.value)
    }

    pub fn keys(&self) -> impl Iterator<Item = &K> {
        self.idle.keys().chain(self.held.keys())
    }

    pub fn weight_of(&self, key: &K) -> Option<u64> {
        self.item(key).map(|item| item.weight)
    }

    fn item(&self, key: &K) -> Option<&Item<V>> {
        self.idle.get(key).or_else(|| self.held.get(key).map(|held| &held.item))
    }

    pub fn is_held(&self, key: &K) -> bool {
        self.held.contains_key(key)
    }

    /// Adds a reference. False if there is no such entry.
    pub fn hold(&mut self, key: &K) -> bool {
        if let Some(held) = self.held.get_mut(key) {
            held.references += 1;
            held.demoted = false;
        } else if let Some((key, item)) = self.idle.remove(key) {
            self.held_weight += item.weight;
            self.held.insert(key, Held { item, references: 1, demoted: false });
        } else {
            return false;
        }
        true
    }

    /// Drops a reference. With the last one the entry becomes the most recently used, unless it
    /// was demoted after the newest reference was taken. True if it did.
    pub fn release(&mut self, key: &K) -> bool {
        let Some(held) = self.held.get_mut(key) else { return false };
        held.references -= 1;
        if held.references == 0
            && let Some((owned, held)) = self.held.remove_entry(key)
        {
            self.held_weight -= held.item.weight;
            if is_sparse(self.held.len(), self.held.capacity()) {
                self.held.shrink_to_fit();
            }
            self.idle.push_back(owned, held.item);
            if !held.demoted {
                return true;
            }
            self.idle.move_to_front(key);
        }
        false
    }

    /// Makes an entry the next to be evicted, as soon as nobody holds it.
    pub fn demote(&mut self, key: &K) {
        match self.held.get_mut(key) {
            Some(held) => held.demoted = true,
            None => self.idle.move_to_front(key),
        }
    }

    /// Removes an entry that nobody holds.
    pub fn remove(&mut self, key: &K) -> Option<V> {
        let (_, item) = self.idle.remove(key)?;
        self.weight -= item.weight;
        Some(item.value)
    }

    /// Removes the least recently used entry that nobody holds, and returns it with its weight.
    pub fn evict(&mut self) -> Option<(K, V, u64)> {
        let (key, item) = self.idle.pop_front()?;
        self.weight -= item.weight;
        Some((key, item.value, item.weight))
    }

    /// The weight of all entries, held or not.
    pub fn weight(&self) -> u64 {
        self.weight
    }

    pub fn held_weight(&self) -> u64 {
        self.held_weight
    }
}

fn is_sparse(length: usize, room: usize) -> bool {
    room >= SHRINK_FROM && length < room / 8
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[derive(Clone, Copy)]
    struct Row {
        key: u8,
        weight: u64,
        references: usize,
        demoted: bool,
    }

    /// The same table as a list, oldest first.
    #[derive(Default)]
    struct Model(Vec<Row>);

    impl Model {
        fn take(&mut self, key: u8) -> Option<Row> {
            self.0.iter().position(|row| row.key == key).map(|at| self.0.remove(at))
        }

        fn put(&mut self, row: Row) {
            if row.demoted && row.references == 0 {
                self.0.insert(0, Row { demoted: false, ..row });
            } else {
                self.0.push(row);
            }
        }

        fn update(&mut self, key: u8, change: impl FnOnce(Row) -> Row) -> bool {
            self.take(key).map(|row| self.put(change(row))).is_some()
        }

        fn evict(&mut self) -> Option<u8> {
            let key = self.0.iter().find(|row| row.references == 0)?.key;
            self.take(key).map(|row| row.key)
        }

        fn weight(&self, counts: impl Fn(&Row) -> bool) -> u64 {
            self.0.iter().filter(|row| counts(row)).map(|row| row.weight).sum()
        }
    }

    #[test]
    fn table_that_empties_gives_its_room_back_and_keeps_its_order() {
        let mut lru = Lru::default();
        (0..100_000).for_each(|key| lru.insert(key, (), 1));
        (0..50_000).for_each(|key| assert!(lru.hold(&key)));
        (0..50_000).for_each(|key| assert!(lru.release(&key)));
        (3..100_000).for_each(|key| assert!(lru.remove(&key).is_some()));
        assert!(lru.idle.capacity().max(lru.held.capacity()) <= 2 * SHRINK_FROM);
        assert!(std::iter::from_fn(|| lru.evict()).map(|(key, ..)| key).eq(0..3));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn order_references_and_weights_match_a_list(
            steps in prop::collection::vec((0..7u8, 0..10u8, 1..20u64), 0..200),
        ) {
            const CAPACITY: u64 = 60;
            let (mut lru, mut model) = (Lru::default(), Model::default());
            for (operation, key, weight) in steps {
                let is_held = model.0.iter().any(|row| row.key == key && row.references > 0);
                match operation {
                    0 | 1 => {
                        lru.insert_within(key, (), weight, CAPACITY);
                        let references = model.take(key).map_or(0, |row| row.references);
                        model.put(Row { key, weight, references, demoted: false });
                        while model.weight(|_| true) > CAPACITY && model.evict().is_some() {}
                    }
                    2 => prop_assert_eq!(lru.get(&key).is_some(), model.update(key, |row| row)),
                    3 => {
                        let hold = |row: Row| Row { references: row.references + 1, demoted: false, ..row };
                        prop_assert_eq!(lru.hold(&key), model.update(key, hold));
                    }
                    4 if is_held => {
                        lru.release(&key);
                        model.update(key, |row| Row { references: row.references - 1, ..row });
                    }
                    4 => prop_assert_eq!(lru.remove(&key).is_some(), model.take(key).is_some()),
                    5 => {
                        lru.demote(&key);
                        model.update(key, |row| Row { demoted: true, ..row });
                    }
                    _ => prop_assert_eq!(lru.evict().map(|(key, ..)| key), model.evict()),
                }
                prop_assert_eq!(lru.weight(), model.weight(|_| true));
                prop_assert_eq!(lru.held_weight(), model.weight(|row| row.references > 0));
            }
            while let Some(key) = model.evict() {
                prop_assert_eq!(lru.evict().map(|(key, ..)| key), Some(key));
            }
            prop_assert!(lru.evict().is_none());
        }
    }
}
