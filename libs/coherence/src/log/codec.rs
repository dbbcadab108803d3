//! The bytes of the log: a run of *frames*, each a protobuf message that can be checked alone.
//!
//! A frame is `LRJ1`, the message's length in 4 bytes, the message, and 8 bytes of its SHA-256. The
//! first four let a reader find the next frame after one that is damaged.

use std::sync::Arc;

use bytes::Bytes;
use larder_proto::limits::FILE_BYTES_MAX;
use larder_proto::{Attributes, Change, Chunk, ChunkId, Kind, RemotePath, Version, wire};
use prost::Message;

use crate::{Base, Entry, Manifest, Operation, Position, Second};

const MAGIC: &[u8; 4] = b"LRJ1";
const HEAD_BYTES: usize = 8;
const SUM_BYTES: usize = 8;

#[derive(Message)]
pub(super) struct Frame {
    #[prost(message, repeated, tag = "1")]
    pub added: Vec<StoredEntry>,
    #[prost(uint64, repeated, tag = "2")]
    pub removed: Vec<Position>,
    #[prost(message, optional, tag = "3")]
    pub header: Option<StoredHeader>,
    /// The chunks that the frames before this offset name are on stable storage.
    #[prost(uint64, optional, tag = "4")]
    pub vouched: Option<u64>,
}

#[derive(Message)]
pub(super) struct StoredHeader {
    #[prost(string, tag = "1")]
    pub server: String,
    #[prost(bytes = "bytes", tag = "2")]
    pub top: Bytes,
    #[prost(bytes = "vec", tag = "3")]
    pub boot: Vec<u8>,
}

#[derive(Message)]
pub(super) struct StoredEntry {
    /// First, so that it can still be read if the rest is damaged.
    #[prost(bytes = "bytes", tag = "1")]
    pub path: Bytes,
    #[prost(uint64, tag = "2")]
    position: Position,
    #[prost(bytes = "bytes", tag = "3")]
    id: Bytes,
    #[prost(fixed64, tag = "4")]
    export: u64,
    /// Without its path. Absent for a put.
    #[prost(message, optional, tag = "5")]
    change: Option<wire::Change>,
    #[prost(message, optional, tag = "6")]
    update: Option<wire::AttributeUpdate>,
    #[prost(uint64, optional, tag = "7")]
    appended_from: Option<u64>,
    #[prost(bytes = "bytes", tag = "8")]
    expected: Bytes,
    #[prost(bytes = "bytes", tag = "9")]
    source: Bytes,
    #[prost(message, optional, tag = "10")]
    result: Option<wire::Attributes>,
    #[prost(message, repeated, tag = "11")]
    chunks: Vec<wire::Chunk>,
    #[prost(bytes = "bytes", optional, tag = "12")]
    owned_directory: Option<Bytes>,
    #[prost(message, optional, tag = "13")]
    patch: Option<StoredPatch>,
    #[prost(bytes = "bytes", repeated, tag = "14")]
    others: Vec<Bytes>,
    #[prost(message, optional, tag = "15")]
    second: Option<wire::Attributes>,
}

#[derive(Message)]
struct StoredPatch {
    #[prost(bytes = "bytes", tag = "1")]
    base_version: Bytes,
    #[prost(uint64, tag = "2")]
    base_size: u64,
    #[prost(uint64, tag = "3")]
    kept: u64,
    /// The bytes that lie before each chunk, and after the one before.
    #[prost(uint64, repeated, tag = "4")]
    gaps: Vec<u64>,
}

impl Frame {
    pub(super) fn write_to(&self, file: &mut Vec<u8>) {
        let message = self.encode_to_vec();
        file.extend(MAGIC);
        file.extend((message.len() as u32).to_le_bytes());
        file.extend(&message);
        file.extend(&ChunkId::of(&message).0[..SUM_BYTES]);
    }

    /// The frame that `bytes` begin with, and its length.
    pub(super) fn read(bytes: &[u8]) -> Option<(Self, usize)> {
        let length = u32::from_le_bytes(*bytes.strip_prefix(MAGIC)?.first_chunk()?) as usize;
        let (message, rest) = bytes[HEAD_BYTES..].split_at_checked(length)?;
        let is_intact = rest.get(..SUM_BYTES)? == &ChunkId::of(message).0[..SUM_BYTES];
        let frame = is_intact.then(|| Self::decode(message).ok())??;
        Some((frame, HEAD_BYTES + length + SUM_BYTES))
    }

    /// How far it is to the next place where one may begin.
    pub(super) fn skip(bytes: &[u8]) -> usize {
        let next = bytes.windows(MAGIC.len()).skip(1).position(|window| window == MAGIC);
        next.map_or(bytes.len(), |at| at + 1)
    }

    /// The path that a damaged frame seems to be about.
    pub(super) fn likely_path(damaged: &[u8]) -> Option<RemotePath> {
        // Past the tag and length of the first entry, whose fields before the damage are filled in.
        let mut rest = damaged.get(HEAD_BYTES + 1..).filter(|_| damaged[HEAD_BYTES] == 0x0a)?;
        prost::decode_length_delimiter(&mut rest).ok()?;
        let mut rest = rest.strip_prefix(&[0x0a])?;
        let length = prost::decode_length_delimiter(&mut rest).ok()?;
        RemotePath::from_wire(Bytes::copy_from_slice(rest.get(..length)?)).ok()
    }
}

impl StoredEntry {
    pub(super) fn new(position: Position, entry: &Entry) -> Self {
        let mut stored = Self {
            path: entry.path.to_bytes(),
            position,
            id: entry.id.to_bytes(),
            export: entry.export,
            expected: entry.expected.to_bytes(),
            source: entry.source.to_bytes(),
            result: entry.result.clone().map(Into::into),
            chunks: entry.chunks().iter().map(Chunk::to_wire).collect(),
            owned_directory: entry.owned_directory.as_ref().map(RemotePath::to_bytes),
            patch: entry.base().map(|base| StoredPatch::new(base, entry.chunks())),
            others: entry.others.iter().map(RemotePath::to_bytes).collect(),
            second: entry.second.as_ref().map(|second| second.attributes.clone().into()),
            ..Self::default()
        };
        match entry.operation.clone() {
            Operation::Put { update, appended_from } => {
                (stored.update, stored.appended_from) = (Some(update.into()), appended_from);
            }
            Operation::Change(action) => {
                stored.change = Some(Change { path: RemotePath::root(), action }.into());
            }
        }
        stored
    }

    /// `None` unless it is an entry that can be sent.
    pub(super) fn check(self) -> Option<(Position, Arc<Entry>)> {
        let result = self.result.map(Attributes::try_from).transpose().ok()?;
        let path = RemotePath::from_wire(self.path).ok()?;
        let (operation, content) = match self.change {
            Some(change) => {
                let action = Change::from_wire(change, RemotePath::from_wire).ok()?.action;
                (Operation::Change(action), None)
            }
            None => {
                let file = result.as_ref()?;
                if file.kind != Kind::File || file.size > FILE_BYTES_MAX || path.is_root() {
                    return None;
                }
                let content = manifest(&self.chunks, self.patch, file.size)?;
                let (update, appended_from) = (self.update?.try_into().ok()?, self.appended_from);
                (Operation::Put { update, appended_from }, Some(content))
            }
        };
        let second = self.second.map(Attributes::try_from).transpose().ok()?;
        let others = self.others.into_iter().map(|other| RemotePath::from_wire(other).ok());
        let entry = Entry {
            others: others.collect::<Option<_>>()?,
            second: second.map(|attributes| Box::new(Second { attributes, content: None })),
            id: Version::from_digest(*self.id.first_chunk()?),
            export: self.export,
            path,
            operation,
            expected: Version::new(&self.expected).ok()?,
            source: Version::new(&self.source).ok()?,
            result,
            content,
            owned_directory: self.owned_directory.map(RemotePath::from_wire).transpose().ok()?,
        };
        // Far from where counting on would overflow.
        (self.position < Position::MAX / 2).then(|| (self.position, Arc::new(entry)))
    }
}

impl StoredPatch {
    fn new(base: &Base, chunks: &[Chunk]) -> Self {
        let ends = std::iter::once(0).chain(chunks.iter().map(Chunk::end));
        let gaps = chunks.iter().zip(ends).map(|(chunk, end)| chunk.offset - end).collect();
        Self { base_version: base.version.to_bytes(), base_size: base.size, kept: base.kept, gaps }
    }
}

/// `None` unless it makes a file of `size`: sessions read as far as the attributes say.
fn manifest(stored: &[wire::Chunk], patch: Option<StoredPatch>, size: u64) -> Option<Manifest> {
    let (mut chunks, mut end) = (Vec::with_capacity(stored.len()), 0u64);
    for (index, chunk) in stored.iter().enumerate() {
        let gap = patch.as_ref().map_or(Some(&0), |patch| patch.gaps.get(index))?;
        let chunk = Chunk::from_wire(end.checked_add(*gap)?, chunk).ok()?;
        end = chunk.end();
        chunks.push(chunk);
    }
    let base = match patch {
        None if end == size => None,
        Some(StoredPatch { base_version, base_size, kept, .. })
            if end <= size && kept <= size.min(base_size) && base_size <= FILE_BYTES_MAX =>
        {
            Some(Base { version: Version::new(&base_version).ok()?, size: base_size, kept })
        }
        _ => return None,
    };
    Some(Manifest { chunks: chunks.into(), base })
}
