//! The ranges of a draft that are filled without their bytes: with zeros, or from a version that the
//! server has. Either takes one short request, however long it is.

use std::ops::Range;
use std::sync::{Arc, Weak};

use larder_proto::Chunk;
use rangemap::RangeMap;

use crate::snapshot::Snapshot;

/// Each may be a pin on the server.
const SOURCES_MAX: usize = 64;
/// Bounds the bookkeeping to some MiB.
const RANGES_MAX: usize = 1 << 16;

#[derive(Default)]
pub(super) struct Fills {
    ranges: RangeMap<u64, Fill>,
    sources: Vec<Weak<Snapshot>>,
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Fill {
    Zeros,
    Copy(Shifted),
}

/// A version whose bytes appear `shift` further on.
#[derive(Clone)]
pub(crate) struct Shifted {
    pub source: Arc<Snapshot>,
    pub shift: i64,
}

impl Fills {
    pub(super) fn has_room_for(&mut self, fill: &Fill) -> bool {
        self.sources.retain(|source| source.strong_count() > 0);
        let is_new = matches!(fill, Fill::Copy(copy) if !self.knows(&copy.source));
        self.ranges.len() < RANGES_MAX && (!is_new || self.sources.len() < SOURCES_MAX)
    }

    pub(super) fn insert(&mut self, range: Range<u64>, fill: Fill) {
        if let Fill::Copy(copy) = &fill
            && !self.knows(&copy.source)
        {
            self.sources.push(Arc::downgrade(&copy.source));
        }
        self.ranges.insert(range, fill);
    }

    pub(super) fn remove(&mut self, range: Range<u64>) {
        self.ranges.remove(range);
    }

    /// Cut to `range`, in order.
    pub(super) fn within(&self, range: Range<u64>) -> impl Iterator<Item = (Range<u64>, &Fill)> {
        let overlapping = self.ranges.overlapping(range.clone());
        overlapping.map(move |(it, fill)| (it.start.max(range.start)..it.end.min(range.end), fill))
    }

    pub(super) fn copied_bytes(&self) -> u64 {
        let copies = self.ranges.iter().filter(|(_, fill)| **fill != Fill::Zeros);
        copies.map(|(range, _)| range.end - range.start).sum()
    }

    /// The chunk of a source that starts at `offset` here as it does there, if it is copied whole.
    pub(super) fn chunk_at(&self, offset: u64) -> Option<Chunk> {
        let (range, Fill::Copy(Shifted { source, shift: 0 })) =
            self.ranges.get_key_value(&offset)?
        else {
            return None;
        };
        source
            .known_chunk_at(offset)
            .filter(|chunk| chunk.offset == offset && chunk.end() <= range.end)
    }

    fn knows(&self, source: &Arc<Snapshot>) -> bool {
        self.sources.iter().any(|known| known.as_ptr() == Arc::as_ptr(source))
    }
}

impl Shifted {
    pub(crate) fn in_place(source: &Arc<Snapshot>) -> Self {
        Self { source: source.clone(), shift: 0 }
    }

    /// Where the source has `range`.
    pub(crate) fn origin(&self, range: Range<u64>) -> Range<u64> {
        range.start.wrapping_add_signed(-self.shift)..range.end.wrapping_add_signed(-self.shift)
    }
}

impl PartialEq for Shifted {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.source, &other.source) && self.shift == other.shift
    }
}

impl Eq for Shifted {}
