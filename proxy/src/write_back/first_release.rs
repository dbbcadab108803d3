//! Turns the unsent writes of the first release into journal entries.
//!
//! It kept one *note* for each: a file `journal/HASH.unsent`, with a protobuf message followed by its
//! SHA-256. A newer close of a file was written before the older was removed, so both may be there.

use std::collections::BTreeMap;

use bytes::Bytes;
use larder_coherence::{Entry, Operation};
use larder_proto::{Attributes, Change, ChunkId, FileId, Kind, RemotePath, Version, wire};
use prost::Message;

use crate::Graft;
use crate::records::{Record, checked};

pub(super) const EXTENSION: &str = "unsent";

pub(super) struct Note {
    entry: Entry,
    /// Counts the closes of one file. For a step in an owned directory, the upper half is its place
    /// among those.
    sequence: u64,
    server: String,
    /// Where that was in the tree.
    top: RemotePath,
}

#[derive(Message)]
struct Stored {
    #[prost(bytes = "bytes", tag = "1")]
    path: Bytes,
    /// Its version is the id of the change.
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
    /// With it, the record is empty and only gives the step its id.
    #[prost(message, optional, tag = "11")]
    change: Option<wire::Change>,
}

/// The entries for each server, in order: the steps of each owned directory, and then the files.
pub(super) fn convert(mut notes: Vec<Note>) -> Vec<(Graft, Vec<Entry>)> {
    notes.sort_by(|a, b| (a.place(), a.sequence).cmp(&(b.place(), b.sequence)));
    let mut all = BTreeMap::<_, Vec<_>>::new();
    let mut notes = notes.into_iter().peekable();
    while let Some(note) = notes.next() {
        if !notes.peek().is_some_and(|next| next.succeeds(&note)) {
            all.entry((note.server, note.top)).or_default().push(note.entry);
        }
    }
    all.into_iter()
        .map(|((server, top), entries)| (Graft { top, server, ticket: None, route: None }, entries))
        .collect()
}

impl Note {
    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let stored = Stored::decode(checked(bytes)?).ok()?;
        let record = Record::decode(stored.record, |_| None).filter(Record::is_complete)?;
        let (path, id) = (RemotePath::from_wire(stored.path).ok()?, record.version.to_bytes());
        let file = Attributes::try_from(stored.attributes?).ok()?;
        // Sessions read as far as the attributes say, from the chunks that the record names.
        if (file.kind, file.size) != (Kind::File, record.size) || path.is_root() {
            return None;
        }
        let mut entry = Entry {
            id: Version::from_digest(id[..].try_into().ok()?),
            export: stored.export_id,
            path,
            operation: Operation::Put {
                update: stored.update?.try_into().ok()?,
                appended_from: None,
            },
            expected: Version::new(&stored.seen).ok()?,
            source: Version::default(),
            result: Some(Attributes {
                id: Some(FileId::of(&id)),
                ..file.with_new_content(record.version.clone())
            }),
            content: Some(record.chunks().collect()),
            others: Vec::new(),
            second: None,
            owned_directory: stored.directory.map(RemotePath::from_wire).transpose().ok()?,
        };
        if let Some(change) = stored.change.filter(|_| entry.owned_directory.is_some()) {
            let Change { path, action } = Change::from_wire(change, RemotePath::from_wire).ok()?;
            (entry.path, entry.operation) = (path, Operation::Change(action));
            (entry.result, entry.content) = (None, None);
        }
        let top = RemotePath::from_wire(stored.top).ok()?;
        Some(Self { entry, sequence: stored.sequence, server: stored.server, top })
    }

    /// The path in the tree that a note names although it fails its checksum.
    pub(super) fn likely_path(bytes: &[u8]) -> Option<RemotePath> {
        let mut stored = Stored::default();
        // The fields before the damage are filled in all the same.
        let _ = stored.merge(&bytes[..bytes.len().saturating_sub(size_of::<ChunkId>())]);
        if stored.path.is_empty() {
            return None;
        }
        RemotePath::parse(&[&stored.top[..], b"/", &stored.path[..]].concat()).ok()
    }

    /// The same for all closes of one file, or of one step.
    fn place(&self) -> (&str, &RemotePath, bool, &RemotePath, u64) {
        match &self.entry.owned_directory {
            Some(directory) => (&self.server, &self.top, false, directory, self.sequence >> 32),
            None => (&self.server, &self.top, true, &self.entry.path, 0),
        }
    }

    fn succeeds(&self, earlier: &Self) -> bool {
        let (new, old) = (&self.entry, &earlier.entry);
        self.place() == earlier.place()
            && (&new.path, &new.expected) == (&old.path, &old.expected)
            && self.sequence > earlier.sequence
    }
}

/// Panics if `message` and `record`, given their checksums, decode to a note that cannot be sent.
#[cfg(any(test, feature = "fuzzing"))]
pub fn check_note(message: &[u8], record: &[u8]) {
    use crate::records::with_checksum;

    // Of two values for one field, protobuf takes the later.
    let record = Stored { record: with_checksum(record.to_vec()).into(), ..Stored::default() };
    let file = with_checksum([message, &record.encode_to_vec()].concat());
    let Some(Note { entry, .. }) = Note::decode(&file) else { return };
    let covered: u64 = entry.chunks().iter().map(|chunk| u64::from(chunk.length)).sum();
    assert_eq!(covered, entry.size());
    assert!(!entry.is_put() || entry.path.parent().is_some());
}

#[cfg(test)]
mod tests {
    use larder_proto::{AttributeUpdate, Chunk, Timestamp};
    use proptest::prelude::*;
    use proptest::sample::{Index, select};
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::records::with_checksum;

    fn stored(
        path: &'static str,
        id: u8,
        sequence: u64,
        directory: Option<&'static str>,
    ) -> Stored {
        let record = Record::of_chunks(Version::from_digest([id; 16]), &[Chunk::of(0, b"soup")]);
        let file = Attributes { size: 4, ..Attributes::of_new_file(0o644, Timestamp::default()) };
        Stored {
            path: path.into(),
            record: record.encode().into(),
            attributes: Some(file.into()),
            update: Some(AttributeUpdate::default().into()),
            sequence,
            directory: directory.map(Bytes::from),
            ..Stored::default()
        }
    }

    fn file_of(stored: &Stored) -> Vec<u8> {
        with_checksum(stored.encode_to_vec())
    }

    #[test]
    fn steps_come_in_order_before_files_and_only_a_replaced_close_is_left_out() {
        let unrelated = Stored { seen: "other".into(), ..stored("own/a", 6, 2, None) };
        let notes = [
            stored("own/a", 5, 1, None),
            stored("own/a", 4, 0, None),
            unrelated,
            stored("own/a", 3, (2 << 32) + 1, Some("own")),
            stored("own/a", 2, 2 << 32, Some("own")),
            stored("own/z", 1, 1 << 32, Some("own")),
        ];
        let notes = notes.iter().map(|note| Note::decode(&file_of(note)).unwrap()).collect();
        let [(_, entries)] = &convert(notes)[..] else { panic!("one server") };
        assert_eq!(Vec::from_iter(entries.iter().map(|it| it.id.to_bytes()[0])), [1, 3, 5, 6]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn damaged_note_is_refused(at: Index, flip in 1..=u8::MAX) {
            let mut file = file_of(&stored("menu", 1, 0, None));
            prop_assert!(Note::decode(&file).is_some());
            prop_assert!(Note::decode(&file[..at.index(file.len())]).is_none());
            *at.get_mut(&mut file) ^= flip;
            prop_assert!(Note::decode(&file).is_none());
        }

        #[test]
        fn accepted_note_can_be_sent(
            size in select(&[0, 4, 64, i64::MAX as u64, u64::MAX]),
            kind in 0..9,
            path in select(&["menu", "", "..", "/a", "a//b"]),
        ) {
            let mut stored = stored(path, 1, 0, None);
            let attributes = stored.attributes.as_mut().unwrap();
            (attributes.size, attributes.kind) = (size, kind);
            check_note(&stored.encode_to_vec(), checked(&stored.record).unwrap());
        }
    }
}
