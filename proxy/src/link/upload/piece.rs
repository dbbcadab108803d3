//! The ways to fill part of a staged file.

use std::ops::Range;

use bytes::Bytes;
use larder_proto::wire::upload_request::{self as sent, Request};
use larder_proto::{Chunk, ChunkId, Version, wire};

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
}

impl Piece {
    pub(super) fn bytes(&self) -> u64 {
        match self {
            Self::Write { data, .. } | Self::Offer { data, .. } | Self::Scatter { data, .. } => {
                data.len() as u64
            }
            Self::Zero(_) | Self::Keep { .. } => 0,
        }
    }

    pub(super) fn ranges(&self) -> Vec<Range<u64>> {
        let range = match self {
            Self::Write { offset, data, .. } => *offset..offset + data.len() as u64,
            Self::Offer { chunk, .. } => chunk.range(),
            Self::Zero(range) => range.clone(),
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
                    ranges: ranges.iter().map(to_wire).collect(),
                    data: if packed.is_some() { Bytes::new() } else { data.clone() },
                    packed,
                })
            }
            Self::Zero(range) => Request::Zero(to_wire(range)),
            Self::Keep { version, ranges } => Request::Keep(sent::Keep {
                version: version.to_bytes(),
                ranges: ranges.iter().map(to_wire).collect(),
            }),
        }
    }
}

pub(super) fn to_wire(range: &Range<u64>) -> wire::Range {
    wire::Range { offset: range.start, length: range.end - range.start }
}
