//! Properties of the log, on a disk in memory that knows what has been synced.

use std::collections::HashSet;

use larder_proto::{Action, Attributes, Chunk, JournalId, Timestamp, Version};
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use super::*;
use crate::Operation;

const BOOT: &[u8] = b"first";
const NEXT_BOOT: &[u8] = b"second";

type Entries = BTreeMap<Position, Arc<Entry>>;

#[derive(Clone, Default)]
struct Memory(Arc<Mutex<Stored>>);

#[derive(Default)]
struct Stored {
    file: Option<Vec<u8>>,
    /// What a power cut may leave instead of `file`.
    synced: Option<Vec<u8>>,
    synced_chunks: HashSet<ChunkId>,
    /// The next append or replacement fails halfway.
    is_failing: bool,
}

#[derive(Clone, Debug)]
enum Step {
    /// A put or a rename, perhaps in place of an earlier entry.
    Add {
        is_put: bool,
        replaces: Option<Index>,
    },
    Settle(Index),
    Sync,
    Compact,
    FailNextWrite,
}

/// A log, and what it should hold.
struct Rig {
    disk: Memory,
    log: Log,
    entries: Entries,
    last: Position,
    /// The journal as of the latest sync, and after each record since.
    since_sync: Vec<Entries>,
}

impl Disk for Memory {
    fn reserve(&self, _: u64) {}

    fn append(&self, bytes: &[u8]) -> io::Result<()> {
        let stored = &mut *self.0.lock();
        let file = stored.file.as_mut().ok_or(io::ErrorKind::NotFound)?;
        if std::mem::take(&mut stored.is_failing) {
            file.extend(&bytes[..bytes.len() / 2]);
            return Err(io::ErrorKind::StorageFull.into());
        }
        file.extend(bytes);
        Ok(())
    }

    fn replace(&self, bytes: &[u8], is_durable: bool) -> io::Result<()> {
        if std::mem::take(&mut self.0.lock().is_failing) {
            return Err(io::ErrorKind::StorageFull.into());
        }
        self.0.lock().file = Some(bytes.to_vec());
        if is_durable { self.sync() } else { Ok(()) }
    }

    fn remove(&self) -> io::Result<()> {
        self.0.lock().file = None;
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let stored = &mut *self.0.lock();
        stored.synced = stored.file.clone();
        Ok(())
    }

    fn sync_chunks(&self, chunks: &[ChunkId]) -> io::Result<()> {
        self.0.lock().synced_chunks.extend(chunks);
        Ok(())
    }
}

impl Rig {
    fn after(steps: &[Step]) -> Self {
        let disk = Memory::default();
        let log = Log::new(Box::new(disk.clone()), header(), &Entries::new(), 0);
        let since_sync = vec![Entries::new()];
        let mut rig = Self { disk, log, entries: Entries::new(), last: 0, since_sync };
        steps.iter().for_each(|step| rig.take(step));
        // A write that has failed is made good by the next.
        rig.disk.0.lock().is_failing = false;
        rig.log.write(|| Ok((Vec::new(), ()))).unwrap();
        rig
    }

    fn take(&mut self, step: &Step) {
        match step {
            Step::Add { is_put, replaces } => {
                self.last += 1;
                self.write(*replaces, vec![(self.last, entry(self.last, *is_put))]);
            }
            Step::Settle(which) => self.write(Some(*which), Vec::new()),
            Step::Sync if self.log.sync().is_ok() => self.since_sync = vec![self.entries.clone()],
            Step::Sync => {}
            Step::Compact => drop(self.log.compact()),
            Step::FailNextWrite => self.disk.0.lock().is_failing = true,
        }
    }

    fn write(&mut self, removed: Option<Index>, added: Vec<(Position, Arc<Entry>)>) {
        let positions = Vec::from_iter(self.entries.keys().copied());
        let removed = removed.filter(|_| !positions.is_empty()).map(|it| *it.get(&positions));
        self.entries.retain(|position, _| Some(*position) != removed);
        self.entries.extend(added.clone());
        self.since_sync.push(self.entries.clone());
        let record = Record { removed: Vec::from_iter(removed), added, ..Record::default() };
        let _ = self.log.write(|| Ok((vec![record], ())));
    }

    fn file(&self) -> Option<Vec<u8>> {
        self.disk.0.lock().file.clone()
    }
}

fn header() -> Header {
    Header { server: "server:1".to_owned(), top: path("top"), boot: BOOT.to_vec() }
}

fn path(text: &str) -> RemotePath {
    RemotePath::parse(text.as_bytes()).unwrap()
}

fn entry(position: Position, is_put: bool) -> Arc<Entry> {
    let (id, chunk) = (JournalId::new(7).step(position), Chunk::of(0, &position.to_le_bytes()));
    let file = Attributes::of_new_file(0o644, Timestamp::new(1, 2)).with_new_content(id.clone());
    let operation = match is_put {
        true => Operation::Put { update: Default::default(), appended_from: Some(3) },
        false => Operation::Change(Action::Rename { to: path("b/c"), no_replace: true }),
    };
    Arc::new(Entry {
        id,
        export: 9,
        path: path(&format!("a/{position}")),
        operation,
        expected: Version::from_digest([1; 16]),
        source: Version::default(),
        result: Some(Attributes { size: chunk.end(), id: Some(larder_proto::FileId(4)), ..file }),
        content: is_put.then(|| [chunk].into_iter().collect()),
        others: Vec::new(),
        second: None,
        owned_directory: None,
    })
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let step = prop_oneof![
        8 => any::<(bool, Option<Index>)>().prop_map(|(is_put, replaces)| Step::Add { is_put, replaces }),
        2 => any::<Index>().prop_map(Step::Settle),
        2 => Just(Step::Sync),
        1 => Just(Step::Compact),
        1 => Just(Step::FailNextWrite),
    ];
    proptest::collection::vec(step, 1..30)
}

/// Where each frame of an intact file lies.
fn frames(file: &[u8]) -> Vec<std::ops::Range<usize>> {
    let after = |at: usize| Frame::read(&file[at..]).map(|(_, length)| at..at + length);
    std::iter::successors(after(0), |frame| after(frame.end)).collect()
}

fn replay(file: &[u8]) -> Replayed {
    Replayed::new(file, BOOT, |_| true)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 500, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn replay_gives_the_journal_back(steps in steps()) {
        let rig = Rig::after(&steps);
        prop_assert_eq!(rig.file().is_none(), rig.entries.is_empty());
        let Some(file) = rig.file() else { return Ok(()) };
        // Without a restart of the machine, no chunk is looked at.
        let replayed = Replayed::new(&file, BOOT, |_| false);
        prop_assert!(replayed.damaged.is_empty() && replayed.cut_off.is_empty());
        prop_assert_eq!((replayed.header, replayed.entries), (header(), rig.entries));
    }

    #[test]
    fn truncation_loses_only_the_end_and_a_part_of_a_frame_is_reported(steps in steps(), at: Index) {
        let Some(file) = Rig::after(&steps).file() else { return Ok(()) };
        let length = at.index(file.len());
        let whole = frames(&file).into_iter().find(|it| it.contains(&length)).unwrap().start;
        let replayed = replay(&file[..length]);
        prop_assert_eq!(replayed.entries, replay(&file[..whole]).entries);
        let damaged = Vec::from_iter(replayed.damaged.iter().map(|(_, bytes)| &bytes[..]));
        let cut = (length > whole || length == 0).then_some(&file[whole..length]);
        prop_assert_eq!(damaged, Vec::from_iter(cut));
    }

    #[test]
    fn flipped_bit_loses_only_its_frame_and_is_reported(steps in steps(), at: Index, bit in 0..8u8) {
        let Some(mut file) = Rig::after(&steps).file() else { return Ok(()) };
        let at: usize = at.index(file.len());
        let frame = frames(&file).into_iter().find(|it| it.contains(&at)).unwrap();
        file[at] ^= 1u8 << bit;
        let (replayed, others) = (replay(&file), [&file[..frame.start], &file[frame.end..]].concat());
        prop_assert_eq!(replayed.entries, replay(&others).entries);
        let damaged = Vec::from_iter(replayed.damaged.into_iter().map(|(_, bytes)| bytes));
        prop_assert_eq!(damaged, [&file[frame]]);
    }

    #[test]
    fn power_cut_leaves_the_journal_as_it_was_at_some_time_since_the_sync(
        steps in steps(),
        at: Index,
        keeps_old_name: bool,
        lucky_chunks: u8,
    ) {
        let rig = Rig::after(&steps);
        let stored = rig.disk.0.lock();
        let left = match (&stored.file, &stored.synced) {
            (Some(file), synced) if !keeps_old_name => {
                let safe = synced.as_ref().filter(|it| file.starts_with(it)).map_or(0, Vec::len);
                Some(&file[..safe + at.index(file.len() - safe + 1)])
            }
            (_, synced) => synced.as_deref().filter(|_| keeps_old_name),
        };
        let is_intact =
            |chunk: &Chunk| stored.synced_chunks.contains(&chunk.id) || chunk.id.0[0] < lucky_chunks;
        let entries = left.map(|file| Replayed::new(file, NEXT_BOOT, is_intact).entries);
        let entries = entries.unwrap_or_default();
        prop_assert!(rig.since_sync.contains(&entries), "{:?}", entries.keys());
        prop_assert!(entries.values().flat_map(|entry| entry.chunks()).all(is_intact));
    }
}
