//! Where the bytes of a staged file have come from. No I/O.

use std::ops::Range;

use larder_proto::Attributes;
use rangemap::RangeSet;

use super::manifests::Content;

/// Some tens of MiB. An upload that is more scattered is no small change.
const RANGES_MAX: usize = 1 << 19;

#[derive(Default)]
pub(super) struct Coverage {
    written: RangeSet<u64>,
    /// Where the file has the bytes of `base`, and is meant to.
    kept: RangeSet<u64>,
    base: Option<Attributes>,
    /// The file began as a copy of `base`, so what is in neither set is still to be zeroed.
    has_leftovers: bool,
    is_given_up: bool,
}

impl Coverage {
    /// What has been written, if nothing else is in the file.
    pub(super) fn only_written(&self) -> Option<&RangeSet<u64>> {
        (self.base.is_none() && !self.is_given_up).then_some(&self.written)
    }

    /// The file has become a copy of `base`, but for what has been written.
    pub(super) fn start_from(&mut self, base: &Attributes) {
        (self.base, self.has_leftovers) = (Some(base.clone()), true);
    }

    pub(super) fn write(&mut self, range: Range<u64>) {
        if !range.is_empty() && !self.is_given_up {
            self.kept.remove(range.clone());
            self.written.insert(range);
        }
    }

    /// The parts of `range` that do not have the bytes of `version` yet.
    pub(super) fn lacking(&self, version: &Attributes, range: &Range<u64>) -> Vec<Range<u64>> {
        if !self.has_leftovers || !self.is_base(version) {
            return vec![range.clone()];
        }
        let written = self.written.overlapping(range);
        written.map(|it| it.start.max(range.start)..it.end.min(range.end)).collect()
    }

    /// `range` has got the bytes of `version`.
    pub(super) fn keep(&mut self, version: &Attributes, range: Range<u64>) {
        self.base.get_or_insert_with(|| version.clone());
        if !self.is_base(version) {
            self.write(range);
        } else if !range.is_empty() && !self.is_given_up {
            self.written.remove(range.clone());
            self.kept.insert(range);
        }
    }

    /// The ranges to zero before [`Self::clear_leftovers`].
    pub(super) fn leftovers(&self) -> Vec<Range<u64>> {
        let Some(base) = self.base.as_ref().filter(|_| self.has_leftovers) else {
            return Vec::new();
        };
        (&self.written | &self.kept).gaps(&(0..base.size)).collect()
    }

    pub(super) fn clear_leftovers(&mut self) {
        self.has_leftovers = false;
    }

    pub(super) fn is_full(&self) -> bool {
        self.written.len() + self.kept.len() > RANGES_MAX
    }

    /// For a file that has no leftovers. Nothing is known of it from now on.
    pub(super) fn give_up(&mut self) {
        *self = Self { is_given_up: true, ..Self::default() };
    }

    pub(super) fn cut_to(&mut self, size: u64) {
        self.written.remove(size..u64::MAX);
        self.kept.remove(size..u64::MAX);
    }

    /// The version that a file of this size was made from, and where it may differ from that.
    pub(super) fn changes(&self, size: u64) -> Option<(&Attributes, RangeSet<u64>)> {
        let base = self.base.as_ref().filter(|_| !self.is_given_up)?;
        Some((base, self.kept.gaps(&(0..size)).collect()))
    }

    fn is_base(&self, version: &Attributes) -> bool {
        self.base.as_ref().is_some_and(|base| Content::of(base) == Content::of(version))
    }
}

pub(super) fn bytes_in(ranges: &RangeSet<u64>) -> u64 {
    ranges.iter().map(|range| range.end - range.start).sum()
}
