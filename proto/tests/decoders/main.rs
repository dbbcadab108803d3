//! Gives every decoder input that is mostly valid and often at or past a limit.

mod messages;
mod names;

use bytes::Bytes;
use larder_proto::limits::{CHUNK_BYTES_MAX, FILE_BYTES_MAX, PATH_DEPTH_MAX, SEGMENT_CHUNKS_MAX};
use larder_proto::wire::change::{self, Action};
use larder_proto::{segment_count, segment_index, segment_range, wire};
use proptest::collection::vec;
use proptest::option::weighted;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use prost::Message;

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::with_cases(1024)
    })]

    #[test]
    fn accepted_path_stays_inside_the_export(bytes in path()) {
        names::path(&bytes);
    }

    #[test]
    fn escaped_bytes_are_harmless_and_unambiguous(bytes in text()) {
        names::escaping(&bytes);
    }

    #[test]
    fn accepted_conflict_id_is_what_was_typed(id in prop_oneof![conflict_id(), "(?s).{0,90}"]) {
        names::conflict_id(id.as_bytes());
    }

    #[test]
    fn accepted_entry_is_valid(name in path(), attributes in weighted(0.9, attributes())) {
        messages::entry(&wire::Entry { name, attributes }.encode_to_vec());
    }

    #[test]
    fn accepted_change_is_valid(path in path(), action in weighted(0.9, action())) {
        messages::change(&wire::Change { path, action }.encode_to_vec());
    }

    #[test]
    fn accepted_conflict_is_valid(
        (id, path, reason) in (conflict_id(), path(), -1..4),
        (size, mode, modified, kept) in (size(), any::<u32>(), time(), time()),
    ) {
        let sent = wire::Conflict { id, path, reason, size, mode, modified, kept };
        messages::conflict(&sent.encode_to_vec());
    }

    #[test]
    fn segment_is_accepted_exactly_if_it_adds_up(
        chunks in vec(chunk(), 0..5),
        index in select(&[0, 1, u32::MAX]),
        excess in select(&[0, 0, 0, 1, -1]),
    ) {
        messages::segment(&wire::Segment { chunks }.encode_to_vec(), index, excess);
    }

    #[test]
    fn error_is_plain_text_and_can_be_relayed(
        errno in prop_oneof![-1..130, any::<i32>()],
        (text, copies) in (text(), select(&[1, 1, 1, 100])),
        link in weighted(0.5, (path(), path())),
    ) {
        let message = String::from_utf8_lossy(&text).repeat(copies);
        let link = link.map(|(path, target)| wire::Link { path, target });
        messages::error(&wire::Error { errno, message, link }.encode_to_vec());
    }

    #[test]
    fn every_byte_of_a_file_is_in_its_segment(size in size(), offset in size()) {
        let range = segment_range(segment_index(offset), size);
        prop_assert!(range.start <= range.end && range.end <= size);
        if offset < size && size <= FILE_BYTES_MAX {
            prop_assert!(range.contains(&offset) && segment_index(offset) < segment_count(size));
        }
    }
}

#[test]
fn number_of_chunks_in_a_segment_is_bounded() {
    for count in [SEGMENT_CHUNKS_MAX, SEGMENT_CHUNKS_MAX + 1] {
        let chunks = vec![wire::Chunk { id: vec![0; 32].into(), length: 1 }; count];
        messages::segment(&wire::Segment { chunks }.encode_to_vec(), 0, 0);
    }
}

#[test]
fn number_of_names_in_a_path_is_bounded() {
    for count in PATH_DEPTH_MAX - 1..=PATH_DEPTH_MAX + 1 {
        names::path(vec!["a"; count].join("/").as_bytes());
    }
}

fn text() -> impl Strategy<Value = Vec<u8>> {
    let tricky = ["\\", "\\x41", "\\n", "\n", "\x1b", "\x7f", "\u{9b}", "\u{2028}", "\u{202e}"];
    let part = prop_oneof![
        any::<u8>().prop_map(|byte| vec![byte]),
        any::<char>().prop_map(|c| c.to_string().into()),
        select(tricky.to_vec()).prop_map(Vec::from),
    ];
    vec(part, 0..12).prop_map(|parts| parts.concat())
}

fn path() -> impl Strategy<Value = Bytes> {
    let name = prop_oneof![
        6 => select(&["a", "b", "...", " "]).prop_map(Vec::from),
        2 => select(&["", ".", "..", "a\0"]).prop_map(Vec::from),
        1 => (255..=256usize).prop_map(|length| vec![b'n'; length]),
        1 => text(),
    ];
    let long = |length| (1..=length).map(|at| if at % 250 == 0 { b'/' } else { b'n' }).collect();
    prop_oneof![
        9 => vec(name, 0..4).prop_map(|names| names.join(&b'/')),
        1 => (4090..4100).prop_map(long),
    ]
    .prop_map(Bytes::from)
}

fn conflict_id() -> impl Strategy<Value = String> {
    prop_oneof![3 => " ?[0-9a-fA-F]{12}\n?", 1 => "[0-9a/.é]{11,13}"]
}

fn size() -> impl Strategy<Value = u64> {
    let edge = (select(&[0, FILE_BYTES_MAX, 1 << 63]), -2..=2i64);
    prop_oneof![0..FILE_BYTES_MAX, edge.prop_map(|(edge, by)| edge.wrapping_add_signed(by))]
}

fn time() -> impl Strategy<Value = Option<wire::Timestamp>> {
    let seconds = prop_oneof![any::<i64>(), -2..2i64, select(&[i64::MIN, i64::MAX])];
    let nanos = prop_oneof![any::<u32>(), select(&[0, 999_999_999, 1_000_000_000, u32::MAX])];
    weighted(0.9, (seconds, nanos).prop_map(|(seconds, nanos)| wire::Timestamp { seconds, nanos }))
}

fn chunk() -> impl Strategy<Value = wire::Chunk> {
    let most = CHUNK_BYTES_MAX as u32;
    let length = prop_oneof![4 => 1..=most, 1 => select(vec![0, 1, most, most + 1, u32::MAX])];
    (prop_oneof![9 => Just(32), 1 => 0..34usize], any::<u8>(), length)
        .prop_map(|(bytes, id, length)| wire::Chunk { id: vec![id; bytes].into(), length })
}

prop_compose! {
    fn attributes()(
        (kind, size, target) in (-1..9, size(), path()),
        (accessed, modified, changed) in (time(), time(), time()),
        version in select(&[0, 16, 16, 64, 65]).prop_map(|length| Bytes::from(vec![7; length])),
        (mode, file_id, links, writable) in any::<(u32, u64, u32, bool)>(),
        default_mode in any::<Option<u32>>(),
        ids in any::<Option<[u64; 4]>>(),
    ) -> wire::Attributes {
        let identity =
            ids.map(|[file, content, stamp, inode]| wire::Identity { file, content, stamp, inode });
        wire::Attributes {
            kind, size, mode, accessed, modified, changed, version, target, file_id, links, writable,
            default_mode, identity, file_system: mode, settable: writable, ..Default::default()
        }
    }
}

fn action() -> impl Strategy<Value = Action> {
    prop_oneof![
        any::<u32>()
            .prop_map(|mode| Action::MakeDirectory(change::MakeDirectory { mode, owner: None })),
        Just(Action::RemoveDirectory(change::RemoveDirectory {})),
        Just(Action::RemoveFile(change::RemoveFile {})),
        (path(), any::<bool>())
            .prop_map(|(to, no_replace)| Action::Rename(change::Rename { to, no_replace })),
        path().prop_map(|target| Action::MakeSymlink(change::MakeSymlink { target, owner: None })),
        (any::<Option<u32>>(), time(), time()).prop_map(|(mode, accessed, modified)| {
            Action::SetAttributes(wire::AttributeUpdate {
                mode,
                accessed,
                modified,
                ..Default::default()
            })
        }),
    ]
}
