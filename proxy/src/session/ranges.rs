//! Calls on a range of a file that need none of its bytes: allocating, copying, and finding holes.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use larder_proto::limits::{BLOCK_BYTES, KIB, PREALLOCATED_MAX, SESSION_IO_BYTES};
use larder_proto::{Errno, Error, Extent, Result, wire};

use super::Session;
use crate::draft::{Fill, Shifted};
use crate::patched::Part;

/// Less than this costs the server more to copy than to receive.
const COPY_BYTES_MIN: u64 = 32 * KIB;

/// The arguments of fallocate(2).
#[derive(Clone, Copy, Debug)]
pub struct Allocation {
    pub offset: u64,
    pub length: u64,
    /// The range reads as zeros afterwards.
    pub zeros: bool,
    /// The range has storage afterwards. Zeros without it are a hole.
    pub reserves: bool,
    pub keeps_size: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sought {
    Data,
    Hole,
}

/// Part of one session's content, for another to [paste](Session::paste).
pub struct Excerpt {
    /// Where the session has it.
    range: Range<u64>,
    content: Content,
}

enum Content {
    Bytes(Bytes),
    Fill(Fill),
}

impl Allocation {
    pub fn range(&self) -> Range<u64> {
        self.offset..self.offset.saturating_add(self.length)
    }
}

impl Excerpt {
    pub fn length(&self) -> u64 {
        self.range.end - self.range.start
    }
}

impl Session {
    pub async fn allocate(&mut self, allocation: Allocation) -> Result<()> {
        self.try_allocate(allocation).await.map_err(|error| error.about(&self.path))
    }

    async fn try_allocate(&mut self, allocation: Allocation) -> Result<()> {
        let (range, size) = (allocation.range(), self.size());
        if range.is_empty() {
            return Err(Error::new(Errno::EINVAL, "the range to allocate is empty"));
        }
        self.check_writable(range.end)?;
        if allocation.reserves {
            let (space, has) = (self.volume.link.space(), self.attributes().allocated_bytes());
            if space.total_bytes > 0
                && allocation.length.saturating_sub(has) > space.available_bytes
            {
                return Err(Errno::ENOSPC.into());
            }
        }
        if allocation.zeros {
            self.preallocated.remove(range.clone());
            self.fill(range.start..range.end.min(size), Fill::Zeros).await?;
        }
        if range.end > size && !allocation.keeps_size {
            self.truncate(range.end).await?;
        }
        let has_storage = !self.is_changed() && !self.attributes.is_sparse() && range.end <= size;
        if allocation.reserves && !has_storage {
            self.preallocate(range);
        }
        Ok(())
    }

    fn preallocate(&mut self, range: Range<u64>) {
        self.draft().preallocate(&range);
        self.preallocated.insert(range);
        if self.preallocated.len() > PREALLOCATED_MAX {
            let pairs = self.preallocated.iter().zip(self.preallocated.iter().skip(1));
            let narrowest =
                pairs.map(|(a, b)| a.end..b.start).min_by_key(|gap| gap.end - gap.start);
            self.preallocated.extend(narrowest);
        }
    }

    /// As much of the start of `range` as is of one kind. `None` at the end of the file.
    pub async fn excerpt(&mut self, range: Range<u64>) -> Result<Option<Excerpt>> {
        let (start, end) = (range.start, range.end.min(self.size()));
        if start >= end {
            return Ok(None);
        }
        self.check_whole().map_err(|error| error.about(&self.path))?;
        self.adopt_sent().await;
        let (fill, end) = self.fill_at(start..end);
        if let Some(fill) = fill {
            return Ok(Some(Excerpt { range: start..end, content: Content::Fill(fill) }));
        }
        let bytes = self.read(start, SESSION_IO_BYTES.min((end - start) as usize)).await?;
        let range = start..start + bytes.len() as u64;
        Ok(Some(Excerpt { range, content: Content::Bytes(bytes) }))
    }

    /// What stands for the start of `range` on the server, if anything does, and how far that holds.
    fn fill_at(&self, range: Range<u64>) -> (Option<Fill>, u64) {
        let (fill, end) = match &self.draft {
            Some(draft) => draft.fill_at(range.clone()),
            None => (self.base.as_ref().map(|it| Fill::Copy(Shifted::in_place(it))), range.end),
        };
        let Some(Fill::Copy(mut copy)) = fill else { return (fill, end) };
        let mut there = copy.origin(range.start..end);
        if let Some(patched) = &copy.source.patched {
            let part;
            (there, part) = patched.first_part(there);
            if let Part::Base = part {
                copy.source = patched.base.clone();
            }
        }
        let length = there.end - there.start;
        let is_worth_it = length >= COPY_BYTES_MIN
            && copy.source.is_known_to_server()
            && self.volume.link.supports(wire::Capability::Posix);
        (is_worth_it.then_some(Fill::Copy(copy)), range.start + length)
    }

    pub async fn paste(&mut self, offset: u64, excerpt: &Excerpt) -> Result<()> {
        let fill = match &excerpt.content {
            Content::Bytes(bytes) => return self.write(offset, bytes.clone()).await,
            Content::Fill(Fill::Zeros) => Fill::Zeros,
            Content::Fill(Fill::Copy(copy)) => {
                let further = offset.wrapping_sub(excerpt.range.start).cast_signed();
                Fill::Copy(Shifted { shift: copy.shift.wrapping_add(further), ..copy.clone() })
            }
        };
        let range = offset..offset.saturating_add(excerpt.length());
        let pasted = async {
            self.check_writable(range.end)?;
            self.fill(range, fill).await
        };
        pasted.await.map_err(|error| error.about(&self.path))?;
        self.trace("truncate", format_args!(" {}", self.size()));
        Ok(())
    }

    async fn fill(&mut self, range: Range<u64>, fill: Fill) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        let is_on_this_server = match &fill {
            Fill::Zeros => true,
            Fill::Copy(copy) => {
                // The source may lose its name before this file is closed.
                copy.source.secure().await;
                Arc::ptr_eq(&copy.source.content, &self.volume.content)
            }
        };
        if is_on_this_server && self.draft().fill(range.clone(), fill.clone()).await? {
            return Ok(());
        }
        for at in range.clone().step_by(SESSION_IO_BYTES) {
            let end = range.end.min(at + SESSION_IO_BYTES as u64);
            let data = match &fill {
                Fill::Zeros => vec![0; (end - at) as usize].into(),
                Fill::Copy(copy) => {
                    let there = copy.origin(at..end);
                    self.read_ahead.on_read(&copy.source, &there);
                    copy.source.read(there).await?
                }
            };
            self.draft().write(at, data).await?;
        }
        Ok(())
    }

    /// As lseek(2). A block with any data in it is data, and the end of the file is a hole.
    pub async fn seek(&self, offset: u64, sought: Sought) -> Result<u64> {
        let size = self.size();
        let nothing = || Error::new(Errno::ENXIO, "there is no more data").about(&self.path);
        if offset >= size {
            return Err(nothing());
        }
        let block_of = |offset| offset - offset % BLOCK_BYTES;
        let (mut at, mut hole) = (block_of(offset), block_of(offset));
        while at < size {
            let Extent { is_data, end } = self.extent_at(at).await;
            match (sought, is_data) {
                (Sought::Data, true) => return Ok(offset.max(block_of(at))),
                (Sought::Hole, true) => hole = end.next_multiple_of(BLOCK_BYTES),
                (Sought::Hole, false) if end >= hole + BLOCK_BYTES => break,
                (_, false) => {}
            }
            at = end;
        }
        match sought {
            Sought::Data => Err(nothing()),
            Sought::Hole => Ok(hole.clamp(offset, size)),
        }
    }

    async fn extent_at(&self, offset: u64) -> Extent {
        match (&self.draft, &self.base) {
            (Some(draft), _) => draft.extent_at(offset).await,
            (None, Some(base)) => base.extent_at(offset).await,
            (None, None) => Extent::data(self.size()),
        }
    }
}
