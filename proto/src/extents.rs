//! Where a version of a file has data, and where it has holes.

use std::ops::Range;

use crate::limits::EXTENTS_MAX;
use crate::{Error, Result, wire};

/// Data or a hole, from some offset up to `end`. More of the same kind may follow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub is_data: bool,
    pub end: u64,
}

/// Those of one stretch of a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Extents {
    stretch: Range<u64>,
    /// In order, and within the stretch.
    data: Vec<Range<u64>>,
}

impl Extent {
    pub fn data(end: u64) -> Self {
        Self { is_data: true, end }
    }

    pub fn hole(end: u64) -> Self {
        Self { is_data: false, end }
    }

    #[must_use]
    pub fn up_to(self, end: u64) -> Self {
        Self { end: self.end.min(end), ..self }
    }
}

impl Extents {
    /// Takes `data`, which is in order, as far as it lies in `stretch`. If that is more than one
    /// answer holds, the stretch ends early.
    pub fn new(mut stretch: Range<u64>, data: impl IntoIterator<Item = Range<u64>>) -> Self {
        let mut kept: Vec<Range<u64>> = Vec::new();
        for range in data {
            let start = range.start.max(kept.last().map_or(stretch.start, |last| last.end));
            let end = range.end.min(stretch.end);
            match kept.last_mut() {
                _ if start >= end => {}
                Some(last) if last.end == start => last.end = end,
                _ => kept.push(start..end),
            }
            if kept.len() == EXTENTS_MAX {
                stretch.end = kept[EXTENTS_MAX - 1].end;
                break;
            }
        }
        Self { stretch, data: kept }
    }

    /// `None` if `offset` lies outside the stretch.
    pub fn at(&self, offset: u64) -> Option<Extent> {
        if !self.stretch.contains(&offset) {
            return None;
        }
        Some(match self.data.get(self.data.partition_point(|data| data.end <= offset)) {
            Some(data) if data.start <= offset => Extent::data(data.end),
            Some(data) => Extent::hole(data.start),
            None => Extent::hole(self.stretch.end),
        })
    }

    /// `asked` runs from the offset in the request to the end of the file.
    pub fn from_wire(asked: Range<u64>, sent: wire::download_reply::Extents) -> Result<Self> {
        let data = sent.data.iter().map(|it| it.offset..it.offset.saturating_add(it.length));
        if sent.end <= asked.start || !data.clone().is_sorted_by(|a, b| a.end <= b.start) {
            return Err(Error::protocol("the extents of a file are out of order"));
        }
        Ok(Self::new(asked.start..sent.end.min(asked.end), data))
    }
}

impl From<Extents> for wire::download_reply::Extents {
    fn from(Extents { stretch, data }: Extents) -> Self {
        Self { data: data.into_iter().map(Into::into).collect(), end: stretch.end }
    }
}

impl From<Range<u64>> for wire::Range {
    fn from(range: Range<u64>) -> Self {
        Self { offset: range.start, length: range.end - range.start }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn touching_ranges_join_and_are_cut_to_the_stretch() {
        let extents = Extents::new(5..40, [0..10, 10..12, 20..30, 50..60]);
        let found = [4, 5, 12, 29, 30, 40].map(|offset| extents.at(offset));
        let (data, hole) = (|end| Some(Extent::data(end)), |end| Some(Extent::hole(end)));
        assert_eq!(found, [None, data(12), hole(20), data(30), hole(40), None]);
    }

    #[test]
    fn data_that_one_answer_cannot_hold_is_not_called_a_hole() {
        let extents = Extents::new(0..u64::MAX, (0..).map(|index| 2 * index..2 * index + 1));
        let last = 2 * (EXTENTS_MAX as u64 - 1);
        assert_eq!([last, last + 1].map(|at| extents.at(at)), [Some(Extent::data(last + 1)), None]);
    }
}
