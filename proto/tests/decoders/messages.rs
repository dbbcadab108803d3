//! What must hold for any message: if it is accepted, the value keeps its type's invariants and
//! survives the wire. Each check takes the encoded message, so that the fuzzer can share it.

use std::fmt::Debug;
use std::time::SystemTime;

use larder_proto::limits::{
    CHUNK_BYTES_MAX, PATH_BYTES_MAX, SEGMENT_BYTES, SEGMENT_CHUNKS_MAX, VERSION_BYTES_MAX,
};
use larder_proto::{
    Action, AttributeUpdate, Attributes, Change, Conflict, Entry, Error, Kind, RemotePath, Segment,
    Timestamp, sanitize, segment_range, wire,
};
use prost::Message;
use tonic::{Code, Status};

use super::names::check_confined;

pub(crate) fn entry(encoded: &[u8]) {
    let Some(Entry { name, attributes }) = accepted::<wire::Entry, _>(encoded, Entry::try_from)
    else {
        return;
    };
    assert_eq!(check_confined(&RemotePath::root().join(&name).unwrap()), 1);
    let Attributes { kind, size, mode, accessed, modified, changed, version, target, .. } =
        attributes;
    assert!(i64::try_from(size).is_ok() && mode <= 0o7777);
    assert!(version.to_bytes().len() <= VERSION_BYTES_MAX);
    assert!(kind == Kind::Symlink || target.is_empty());
    check_target(&target);
    [accessed, modified, changed].into_iter().for_each(check_time);
}

pub(crate) fn change(encoded: &[u8]) {
    let decode = |sent| Change::from_wire(sent, RemotePath::from_wire);
    let Some(change) = accepted::<wire::Change, _>(encoded, decode) else { return };
    for path in change.paths() {
        check_confined(path);
    }
    let check_mode = |mode: u32| assert_eq!(mode & !0o1777, 0, "no setuid, setgid or type");
    match change.action {
        Action::MakeDirectory { mode, .. } | Action::MakeNode { mode, .. } => check_mode(mode),
        Action::MakeSymlink { target, .. } => check_target(&target),
        Action::SetAttributes(AttributeUpdate { mode, accessed, modified, .. }) => {
            mode.into_iter().for_each(check_mode);
            accessed.into_iter().chain(modified).for_each(check_time);
        }
        Action::RemoveDirectory
        | Action::RemoveFile
        | Action::Rename { .. }
        | Action::Link { .. }
        | Action::Exchange { .. } => {}
    }
}

pub(crate) fn conflict(encoded: &[u8]) {
    let Some(conflict) = accepted::<wire::Conflict, _>(encoded, Conflict::try_from) else { return };
    check_confined(&conflict.path);
    assert!(i64::try_from(conflict.size).is_ok() && conflict.mode <= 0o7777);
    [conflict.modified, conflict.kept].into_iter().for_each(check_time);
}

/// As the last segment of a file, which is `excess` bytes longer than the chunks add up to.
pub(crate) fn segment(encoded: &[u8], index: u32, excess: i8) {
    let Ok(sent) = wire::Segment::decode(encoded) else { return };
    let total: u64 = sent.chunks.iter().map(|chunk| u64::from(chunk.length)).sum();
    let size = (u64::from(index) * SEGMENT_BYTES + total).saturating_add_signed(excess.into());
    let range = segment_range(index, size);
    let is_valid = total == range.end - range.start
        && sent.chunks.len() <= SEGMENT_CHUNKS_MAX
        && sent.chunks.iter().all(|chunk| {
            chunk.id.len() == 32 && (1..=CHUNK_BYTES_MAX).contains(&chunk.length.into())
        });
    let decoded = Segment::from_wire(range.clone(), &sent);
    assert_eq!(decoded.is_ok(), is_valid);
    assert!(total == 0 || Segment::from_wire(u64::MAX - total + 1..u64::MAX, &sent).is_err());
    let Ok(segment) = decoded else { return };
    assert_eq!(segment.to_wire(), sent);
    for chunk in segment.chunks() {
        for offset in [chunk.offset, chunk.end() - 1] {
            assert!(range.contains(&offset));
            assert_eq!(segment.chunks_from(offset).first(), Some(chunk));
        }
    }
}

pub(crate) fn error(encoded: &[u8]) {
    let mut status = Status::new(Code::Unknown, "");
    let value = tonic::metadata::MetadataValue::from_bytes(encoded);
    status.metadata_mut().insert_bin(Error::METADATA_KEY, value);
    let Some(error) = Error::from_status(&status) else { return };
    check_message(&error);
    if let Some(link) = error.link() {
        check_confined(&link.path);
    }
    let relayed = Error::from_status(&error.clone().into()).expect("it is still our error");
    assert_eq!((relayed.errno(), relayed.link()), (error.errno(), error.link()));
    let (whole, relayed) = (error.to_string(), relayed.to_string());
    assert!(whole.ends_with(relayed.trim_start_matches("...")), "the cause is at the end");
}

fn accepted<W, T>(encoded: &[u8], decode: impl Fn(W) -> Result<T, Error>) -> Option<T>
where
    W: Message + Default + From<T>,
    T: Clone + Debug + PartialEq,
{
    let value = decode(W::decode(encoded).ok()?).inspect_err(check_message).ok()?;
    assert_eq!(decode(value.clone().into()).as_ref(), Ok(&value));
    Some(value)
}

fn check_target(target: &[u8]) {
    assert!(target.len() <= PATH_BYTES_MAX && !target.contains(&0));
}

fn check_time(time: Timestamp) {
    assert!(time.nanos() < 1_000_000_000);
    assert_eq!(Timestamp::from(SystemTime::from(time)), time);
}

fn check_message(error: &Error) {
    let message = error.to_string();
    assert_eq!(sanitize(&message), message);
}
