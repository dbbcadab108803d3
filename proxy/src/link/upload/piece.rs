//! The ways to fill part of a staged file.

use std::ops::Range;

use bytes::Bytes;
use larder_proto::wire::upload_request::{self as sent, Request};
use larder_proto::{Chunk, ChunkId, RemotePath, Version};

pub(crate) enum Piece {
    Write {
        offset: u64,
        data: Bytes,
        id: Option<ChunkId>,
    },
    /// Sent as a `Write` only if the server lacks the chunk.
    Offer {
        chunk: Chunk,
        data: Bytes,
    },
    /// The bytes of all the ranges, one after the other.
    Scatter {
        ranges: Vec<Range<u64>>,
        data: Bytes,
    },
    Zero(Range<u64>),
    Keep {
        version: Version,
        ranges: Vec<Range<u64>>,
    },
    /// From the offset `from` of a version that was at `path`.
    Copy {
        path: RemotePath,
        version: Version,
        from: u64,
        to: Range<u64>,
    },
}

impl Piece {
    pub(super) fn bytes(&self) -> u64 {
        match self {
            Self::Write { data, .. } | Self::Offer { data, .. } | Self::Scatter { data, .. } => {
                data.len() as u64
            }
            Self::Zero(_) | Self::Keep { .. } | Self::Copy { .. } => 0,
        }
    }

    pub(super) fn is_copy(&self) -> bool {
        matches!(self, Self::Copy { .. })
    }

    pub(super) fn ranges(&self) -> Vec<Range<u64>> {
        let range = match self {
            Self::Write { offset, data, .. } => *offset..offset + data.len() as u64,
            Self::Offer { chunk, .. } => chunk.range(),
            Self::Zero(range) | Self::Copy { to: range, .. } => range.clone(),
            Self::Keep { ranges, .. } | Self::Scatter { ranges, .. } => return ranges.clone(),
        };
        vec![range]
    }

    pub(super) fn request(&self, compress: bool) -> Request {
        match self {
            Self::Write { offset, data, id } => {
                let packed = larder_chunking::pack(data, compress);
                Request::Write(sent::Write {
                    offset: *offset,
                    data: if packed.is_some() { Bytes::new() } else { data.clone() },
                    chunk_id: id.map(ChunkId::to_bytes).unwrap_or_default(),
                    packed,
                })
            }
            Self::Offer { chunk, .. } => {
                Request::Offer(sent::Offer { offset: chunk.offset, chunk: Some(chunk.to_wire()) })
            }
            Self::Scatter { ranges, data } => {
                let packed = larder_chunking::pack(data, compress);
                Request::Scatter(sent::Scatter {
                    ranges: ranges.iter().cloned().map(Into::into).collect(),
                    data: if packed.is_some() { Bytes::new() } else { data.clone() },
                    packed,
                })
            }
            Self::Zero(range) => Request::Zero(range.clone().into()),
            Self::Copy { path, version, from, to } => Request::Copy(sent::Copy {
                path: path.to_bytes(),
                version: version.to_bytes(),
                from: *from,
                to: Some(to.clone().into()),
            }),
            Self::Keep { version, ranges } => Request::Keep(sent::Keep {
                version: version.to_bytes(),
                ranges: ranges.iter().cloned().map(Into::into).collect(),
            }),
        }
    }
}
