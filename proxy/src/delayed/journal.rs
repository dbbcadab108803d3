//! Unsent writes on disk, so that they survive the death of the proxy.
//!
//! Each is a held object in the cache: a protobuf message followed by its SHA-256. A newer close
//! of the same file is written under a new name before the older is removed. Nothing is synced,
//! so this survives `kill -9`, but not a power cut.

use std::sync::Arc;

use bytes::Bytes;
use larder_proto::{
    Action, AttributeUpdate, Attributes, Change, ChunkId, ContentId, FileId, Kind, Proposal,
    RemotePath, Version, wire,
};
use prost::Message;

use crate::cache::{Cache, Hold, Key};
use crate::records::{Record, checked, with_checksum};

/// What is needed to publish an unsent write.
#[derive(Clone)]
pub(super) struct Note {
    pub path: RemotePath,
    pub record: Arc<Record>,
    pub attributes: Attributes,
    pub update: AttributeUpdate,
    /// The server's version that it replaces; empty if there was no file.
    pub seen: Version,
    /// Counts the closes since then. For a step, the upper half is its slot in the order.
    pub sequence: u64,
    /// Which export it is for.
    pub export_id: u64,
    pub server: String,
    /// Where that was in the tree.
    pub top: RemotePath,
    pub part: Option<Part>,
    /// Where the new bytes start, if all that was done to `seen` is to append them.
    pub appended_from: Option<u64>,
}

/// Makes a note a step in an owned directory.
#[derive(Clone)]
pub(super) struct Part {
    pub directory: RemotePath,
    /// If there is one, the note's file is empty and only gives the step its id.
    pub change: Option<Change>,
}

/// A note's place in the cache.
pub(super) struct Journaled {
    key: Key,
    hold: Hold,
}

#[derive(Message)]
struct Stored {
    #[prost(bytes = "bytes", tag = "1")]
    path: Bytes,
    #[prost(bytes = "bytes", tag = "2")]
    record: Bytes,
    #[prost(message, optional, tag = "3")]
    attributes: Option<wire::Attributes>,
    #[prost(message, optional, tag = "4")]
    update: Option<wire::AttributeUpdate>,
    #[prost(bytes = "bytes", tag = "5")]
    seen: Bytes,
    #[prost(uint64, tag = "6")]
    sequence: u64,
    #[prost(fixed64, tag = "7")]
    export_id: u64,
    #[prost(string, tag = "8")]
    server: String,
    #[prost(bytes = "bytes", tag = "9")]
    top: Bytes,
    #[prost(bytes = "bytes", optional, tag = "10")]
    directory: Option<Bytes>,
    #[prost(message, optional, tag = "11")]
    change: Option<wire::Change>,
    #[prost(uint64, optional, tag = "20")]
    appended_from: Option<u64>,
}

impl Note {
    pub(super) fn first_in(slot: u64) -> u64 {
        slot << 32
    }

    pub(super) fn slot(&self) -> u64 {
        self.sequence >> 32
    }

    pub(super) fn change(&self) -> Option<&Change> {
        self.part.as_ref()?.change.as_ref()
    }

    pub(super) fn is_file(&self) -> bool {
        self.change().is_none()
    }

    /// The ids that programs have been shown for what this makes.
    pub(super) fn proposal(&self) -> Proposal {
        let version = &self.record.version;
        match self.change().map(|change| &change.action) {
            None => Proposal { file: self.attributes.id, content: Some(ContentId::of(version)) },
            Some(Action::MakeDirectory { .. } | Action::MakeSymlink { .. }) => {
                Proposal { file: Some(FileId::of(&version.to_bytes())), content: None }
            }
            Some(_) => Proposal::default(),
        }
    }

    pub(super) fn is_based_on(&self, earlier: &Self) -> bool {
        self.export_id == earlier.export_id && self.seen == earlier.record.version
    }

    /// Takes the place of an unsent write that this one is based on.
    pub(super) fn succeed(&mut self, earlier: Self) {
        (self.seen, self.sequence) = (earlier.seen, earlier.sequence.saturating_add(1));
        self.update = earlier.update.then(self.update);
        self.appended_from = self.appended_from.and(earlier.appended_from);
    }

    /// Whether [`Self::succeed`] has put this in the place of `earlier`.
    pub(super) fn has_succeeded(&self, earlier: &Self) -> bool {
        self.path == earlier.path && self.seen == earlier.seen && self.sequence > earlier.sequence
    }

    pub(super) fn key(&self) -> Key {
        Key::Unsent(ChunkId::of(&self.record.version.to_bytes()))
    }

    /// `None` if the cache lacks a chunk, or has no room to hold them and the note. Blocks.
    pub(super) fn write(&self, cache: &Arc<Cache>) -> Option<Journaled> {
        if !self.record.chunks().all(|chunk| cache.vouches_for(&chunk)) {
            return None;
        }
        let key = self.key();
        cache.put(key, &self.encode());
        let hold = cache.hold(self.record.keys().chain([key]));
        if hold.is_none() {
            cache.remove(key);
        }
        Some(Journaled { key, hold: hold? })
    }

    fn encode(&self) -> Vec<u8> {
        let stored = Stored {
            path: self.path.to_bytes(),
            record: self.record.encode().into(),
            attributes: Some(self.attributes.clone().into()),
            update: Some(self.update.into()),
            seen: self.seen.to_bytes(),
            sequence: self.sequence,
            export_id: self.export_id,
            server: self.server.clone(),
            top: self.top.to_bytes(),
            directory: self.part.as_ref().map(|part| part.directory.to_bytes()),
            change: self.change().cloned().map(Into::into),
            appended_from: self.appended_from,
        };
        with_checksum(stored.encode_to_vec())
    }

    /// The path in the tree that an entry names although it fails its checksum.
    pub(super) fn likely_path(entry: &[u8]) -> Option<RemotePath> {
        let mut stored = Stored::default();
        // The fields before the damage are filled in all the same.
        let _ = stored.merge(&entry[..entry.len().saturating_sub(size_of::<ChunkId>())]);
        if stored.path.is_empty() {
            return None;
        }
        RemotePath::parse(&[&stored.top[..], b"/", &stored.path[..]].concat()).ok()
    }

    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let stored = Stored::decode(checked(bytes)?).ok()?;
        let change = stored
            .change
            .map(|it| Change::from_wire(it, RemotePath::from_wire))
            .transpose()
            .ok()?;
        let directory = stored.directory.map(RemotePath::from_wire).transpose().ok()?;
        let note = Self {
            part: directory.map(|directory| Part { directory, change }),
            path: RemotePath::from_wire(stored.path).ok()?,
            record: Arc::new(Record::decode(stored.record).filter(Record::is_complete)?),
            attributes: stored.attributes?.try_into().ok()?,
            update: stored.update?.into(),
            seen: Version::new(&stored.seen).ok()?,
            sequence: stored.sequence,
            export_id: stored.export_id,
            server: stored.server,
            top: RemotePath::from_wire(stored.top).ok()?,
            appended_from: stored.appended_from,
        };
        // Sessions read as far as the attributes say, from the chunks that the record names.
        let Attributes { kind, size, .. } = note.attributes;
        (kind == Kind::File && size == note.record.size && !note.path.is_root()).then_some(note)
    }
}

impl Journaled {
    /// For an entry that an earlier run left. It holds what there is of `chunks`.
    pub(super) fn found(
        cache: &Arc<Cache>,
        key: Key,
        chunks: impl IntoIterator<Item = Key>,
    ) -> Self {
        Self { key, hold: cache.hold_present(chunks.into_iter().chain([key])) }
    }

    /// Only for a write that the server has, that is set aside, or that the user has replaced or
    /// removed. What has been reported of it is saved first. Blocks.
    pub(super) fn erase(self, cache: &Cache) {
        cache.reports().erase_entry(cache, self.key, self.hold);
    }
}

/// Panics if `message` and `record`, given their checksums, decode to a note that cannot be sent.
#[cfg(any(test, feature = "fuzzing"))]
pub fn check_note(message: &[u8], record: &[u8]) {
    // Of two values for one field, protobuf takes the later.
    let record = Stored { record: with_checksum(record.to_vec()).into(), ..Stored::default() };
    let file = with_checksum([message, &record.encode_to_vec()].concat());
    let Some(note) = Note::decode(&file) else { return };
    assert!(note.path.parent().is_some());
    assert_eq!(note.attributes.kind, Kind::File);
    let covered: u64 = note.record.chunks().map(|chunk| u64::from(chunk.length)).sum();
    assert_eq!(covered, note.attributes.size);

    let mut next = Note::decode(&note.encode()).expect("what we write is readable");
    assert_eq!(next.encode(), note.encode());
    next.succeed(note.clone());
    assert!(next.sequence >= note.sequence);
}

#[cfg(test)]
mod tests {
    use larder_proto::{Chunk, Segment, Timestamp};
    use proptest::prelude::*;
    use proptest::sample::{Index, select};
    use proptest::test_runner::RngSeed;

    use super::*;

    prop_compose! {
        fn note()(
            path in "[a-zé]{1,8}(/[a-z ]{1,8}){0,3}",
            content in proptest::collection::vec(any::<u8>(), 1..64),
            mode in 0..0o1000u32,
            time: (i64, u32),
            versions: [[u8; 16]; 2],
            sequence in prop_oneof![any::<u64>(), Just(u64::MAX)],
            export_id: u64,
            server in ".{0,20}",
        ) -> Vec<u8> {
            let (size, time) = (content.len() as u64, Timestamp::new(time.0, time.1));
            let [version, seen] = versions.map(Version::from_digest);
            let record = Arc::new(Record::new(version, false, size));
            record.learn(0, Segment::new(0..size, vec![Chunk::of(0, &content)]).unwrap().into());
            let path = RemotePath::parse(path.as_bytes()).unwrap();
            let attributes = Attributes { size, ..Attributes::of_new_file(mode, time) };
            let update = AttributeUpdate { mode: Some(mode), accessed: None, modified: Some(time) };
            Note { path, record, attributes, update, seen, sequence, export_id, server, part: None, appended_from: None, top: RemotePath::root() }.encode()
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn note_reads_back_unless_it_is_damaged(mut file in note(), at: Index, flip in 1..=u8::MAX) {
            prop_assert_eq!(&Note::decode(&file).unwrap().encode(), &file);
            prop_assert!(Note::decode(&file[..at.index(file.len())]).is_none());
            *at.get_mut(&mut file) ^= flip;
            prop_assert!(Note::decode(&file).is_none());
        }

        #[test]
        fn accepted_note_can_be_sent(
            file in note(),
            size in proptest::option::of(select(&[0, 64, i64::MAX as u64, u64::MAX])),
            kind in proptest::option::of(0..9),
            path in proptest::option::of(select(&["", "..", "/a", "a//b"])),
        ) {
            let mut stored = Stored::decode(checked(&file).unwrap()).unwrap();
            let attributes = stored.attributes.as_mut().unwrap();
            attributes.size = size.unwrap_or(attributes.size);
            attributes.kind = kind.unwrap_or(attributes.kind);
            stored.path = path.map_or(stored.path, Bytes::from);
            check_note(&stored.encode_to_vec(), checked(&stored.record).unwrap());
        }
    }
}
