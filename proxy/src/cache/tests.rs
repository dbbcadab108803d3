//! The cache on a real folder, against a list.

use larder_proto::ChunkId;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const CAPACITY: u64 = 160 * KIB;

fn open(path: &Path, capacity: u64) -> Arc<Cache> {
    Cache::open_with(path, capacity, |_| Ok(())).unwrap().0
}

fn object(number: u8) -> (Key, Vec<u8>) {
    let content = vec![number; 1 + usize::from(number) * 2500];
    (Key::Chunk(ChunkId::of(&content)), content)
}

fn du(path: &Path) -> u64 {
    let inside = fs::read_dir(path).into_iter().flatten().map(|entry| du(&entry.unwrap().path()));
    disk_usage(path).unwrap() + inside.sum::<u64>()
}

/// Objects by age, oldest first, and one number for each reference.
#[derive(Default)]
struct Model {
    order: Vec<u8>,
    references: Vec<u8>,
}

impl Model {
    fn touch(&mut self, number: u8) -> bool {
        let at = self.order.iter().position(|&other| other == number);
        at.map(|at| self.order[at..].rotate_left(1)).is_some()
    }

    fn weight(&self, cache: &Cache, counts: impl Fn(u8) -> bool) -> u64 {
        let counted = self.order.iter().filter(|&&number| counts(number));
        let objects: u64 =
            counted.map(|&number| cache.footprint(object(number).1.len() as u64)).sum();
        objects + cache.overhead().unwrap()
    }

    fn put(&mut self, cache: &Cache, number: u8) -> bool {
        let needed =
            cache.footprint(object(number).1.len() as u64) + DIRECTORY_GROWTH_BLOCKS * cache.block;
        if self.touch(number) {
            return true;
        }
        if self.weight(cache, |other| self.references.contains(&other)) + needed > CAPACITY {
            return false;
        }
        while self.weight(cache, |_| true) + needed > CAPACITY {
            let oldest = self.order.iter().position(|other| !self.references.contains(other));
            self.order.remove(oldest.unwrap());
        }
        self.order.push(number);
        true
    }

    fn hold(&mut self, cache: &Cache, number: u8) -> bool {
        let held = self.weight(cache, |other| other == number || self.references.contains(&other));
        let is_held = held <= CAPACITY / 4 * 3 && self.touch(number);
        self.references.extend(is_held.then_some(number));
        is_held
    }

    fn release(&mut self) {
        if let Some(number) =
            self.references.pop().filter(|number| !self.references.contains(number))
        {
            self.touch(number);
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn order_references_and_bound_match_a_list(steps in prop::collection::vec((0..12u8, 0..14u8), 0..120)) {
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let dir = tempfile::tempdir().unwrap();
        let mut cache = open(dir.path(), CAPACITY);
        let (mut model, mut holds) = (Model::default(), Vec::new());
        for (operation, number) in steps {
            let (key, content) = object(number);
            match operation {
                0..5 => prop_assert_eq!(model.put(&cache, number), cache.put(key, &content)),
                5..7 => prop_assert_eq!(cache.get(&key, |read| read == content).is_some(), model.touch(number)),
                7..9 => {
                    let hold = cache.hold([key]);
                    prop_assert_eq!(hold.is_some(), model.hold(&cache, number));
                    holds.extend(hold);
                }
                9..11 => {
                    holds.pop();
                    model.release();
                }
                _ if holds.is_empty() => {
                    runtime.block_on(cache.save_order());
                    drop(cache);
                    cache = open(dir.path(), CAPACITY);
                }
                _ => {}
            }
            for number in 0..14 {
                prop_assert_eq!(cache.contains(&object(number).0), model.order.contains(&number));
            }
            prop_assert!(du(dir.path()) <= cache.used() && cache.used() <= CAPACITY);
        }
    }
}

#[test]
fn private_copies_evict_chunks_and_give_their_space_back() {
    let dir = tempfile::tempdir().unwrap();
    let cache = open(dir.path(), CAPACITY);
    let empty = cache.used();
    for (key, content) in [object(12), object(13)] {
        assert!(cache.put(key, &content));
    }
    let mut scratch = Scratch::new(cache.clone());
    assert!(scratch.write(1 << 30, &[1; 120 << 10]).unwrap());
    assert!(!scratch.write(0, &[1; 40 << 10]).unwrap());
    assert_eq!(cache.evictions(), 2);
    drop(scratch);
    assert_eq!(cache.used(), empty);
}

#[test]
fn smaller_size_at_restart_keeps_the_newest() {
    let dir = tempfile::tempdir().unwrap();
    let cache = open(dir.path(), CAPACITY);
    for (key, content) in [object(11), object(12), object(13)] {
        assert!(cache.put(key, &content));
    }
    drop(cache);
    let cache = open(dir.path(), crate::Config::CACHE_SIZE_MIN);
    assert_eq!([11, 12, 13].map(|number| cache.contains(&object(number).0)), [false, false, true]);
    assert!(du(dir.path()) <= crate::Config::CACHE_SIZE_MIN);
}

#[test]
fn many_writers_at_once_evict_nothing_while_all_of_it_fits() {
    for _ in 0..150 {
        let home = tempfile::tempdir().unwrap();
        let cache = open(&home.path().join("cache"), MIB);
        fill_from_many_threads(&cache);
        assert_eq!(cache.evictions(), 0);
    }
}

#[test]
fn writers_share_the_room_that_one_eviction_makes() {
    let home = tempfile::tempdir().unwrap();
    let cache = open(&home.path().join("cache"), MIB);
    assert!(cache.put(Key::Chunk(ChunkId::of(b"old")), &vec![7; 512 * KIB as usize]));
    // A slow deletion, during which the other writers find the cache full.
    cache.on_eviction(|_| std::thread::sleep(Duration::from_millis(50)));
    fill_from_many_threads(&cache);
    assert_eq!(cache.evictions(), 1);
}

fn fill_from_many_threads(cache: &Cache) {
    const THREADS: u64 = 64;
    let count = cache.room_to_fill() / cache.footprint(8 * KIB);
    let key = |number: u64| Key::Chunk(ChunkId::of(&number.to_le_bytes()));
    let put = |number| cache.put(key(number), &[7; 8 * KIB as usize]);
    assert!((THREADS..count).all(put));
    let start = std::sync::Barrier::new(THREADS as usize);
    std::thread::scope(|scope| {
        for number in 0..THREADS {
            let (start, put) = (&start, &put);
            scope.spawn(move || {
                start.wait();
                assert!(put(number));
            });
        }
    });
}
