//! The content of files. Each write adds a number of its own, so content tells where it came from.

use std::fmt;

use bytes::Bytes;
use larder_proto::limits::CHUNK_BYTES_MAX;

pub(crate) type WriteId = u32;

/// What the checks need to know of a file's bytes.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(crate) struct Text {
    pub writes: Vec<WriteId>,
    pub size: u64,
}

/// Stands for bytes that no write has made.
pub(crate) const GARBAGE: WriteId = WriteId::MAX;

const FILLER: [u8; 4096] = [b'.'; 4096];

/// A little more than `filler_bytes`.
pub(crate) fn bytes_of(write: WriteId, filler_bytes: u64) -> Bytes {
    let blocks = filler_bytes as usize / FILLER.len();
    [format!("{write};").as_bytes(), &FILLER.repeat(blocks)].concat().into()
}

impl Text {
    pub(crate) fn of(mut bytes: &[u8]) -> Self {
        let mut text = Self { writes: Vec::new(), size: bytes.len() as u64 };
        while !bytes.is_empty() {
            let end = bytes.iter().position(|byte| *byte == b';').unwrap_or(bytes.len() - 1);
            let number = str::from_utf8(&bytes[..end]).ok().and_then(|it| it.parse().ok());
            text.writes.push(number.unwrap_or(GARBAGE));
            bytes = &bytes[end + 1..];
            while let Some(rest) = bytes.strip_prefix(&FILLER) {
                bytes = rest;
            }
        }
        text
    }

    pub(crate) fn followed_by(mut self, more: &Self) -> Self {
        self.writes.extend(&more.writes);
        self.size += more.size;
        self
    }
}

impl fmt::Debug for Text {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}{}", self.writes, if self.size > CHUNK_BYTES_MAX { "L" } else { "" })
    }
}
