//! Reads and copies ranges of open files, without using their shared offsets.

use std::fs::File;
use std::io::IoSliceMut;
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use larder_proto::Result;
use larder_proto::limits::{CHUNK_BYTES_MAX, MIB};
use rustix::buffer::spare_capacity;
use rustix::fs::{self, Advice, FallocateFlags, SeekFrom};
use rustix::io::{Errno as Os, ReadWriteFlags};

/// Writing to disk starts after this much, so that the fsync at the end has little left to do.
pub(super) const WRITE_OUT_BYTES: u64 = 8 * MIB;

/// A range this short is copied with whatever holes follow its first data.
const SHORT_BYTES: u64 = 64 << 10;

/// On dirty pages this advice starts the write and keeps the pages.
pub(super) fn start_writing(file: &File, range: Range<u64>) {
    let _ =
        fs::fadvise(file, range.start, NonZeroU64::new(range.end - range.start), Advice::DontNeed);
}

/// Shorter than `range` if the file is.
pub(super) fn read(file: &File, range: Range<u64>) -> Result<Vec<u8>> {
    let length = (range.end - range.start) as usize;
    let mut data = Vec::with_capacity(length);
    while data.len() < length {
        let at = range.start + data.len() as u64;
        if rustix::io::retry_on_intr(|| rustix::io::pread(file, spare_capacity(&mut data), at))?
            == 0
        {
            break;
        }
    }
    data.truncate(length);
    Ok(data)
}

/// As [`read`], if the whole range is in the page cache. Does not block.
pub(super) fn read_cached(file: &File, range: &Range<u64>) -> Option<Vec<u8>> {
    let mut data = vec![0; (range.end - range.start) as usize];
    let read = rustix::io::preadv2(
        file,
        &mut [IoSliceMut::new(&mut data)],
        range.start,
        ReadWriteFlags::NOWAIT,
    );
    (read == Ok(data.len())).then_some(data)
}

pub(super) fn equal(a: &File, b: &File) -> Result<bool> {
    let mut at = 0;
    loop {
        // Holes that both have are equal, and may be terabytes long.
        let next_data = |file| match fs::seek(file, SeekFrom::Data(at)) {
            Err(Os::NXIO) => None,
            found => Some(found.unwrap_or(at)),
        };
        match [a, b].into_iter().filter_map(next_data).min() {
            Some(next) => at = next,
            None => return Ok(a.metadata()?.len() == b.metadata()?.len()),
        }
        let block = read(a, at..at + MIB)?;
        let is_equal = block == read(b, at..at + MIB)?;
        if !is_equal || block.is_empty() {
            return Ok(is_equal);
        }
        at += MIB;
    }
}

/// Copies `range` to the same offsets of `to`, where it is still a hole. Holes stay holes.
pub(super) fn copy(from: &File, to: &File, range: Range<u64>) -> Result<()> {
    copy_or(from, to, range, |_| Ok(()))
}

/// As [`copy`], over whatever `to` has there.
pub(super) fn copy_over(from: &File, to: &File, range: Range<u64>) -> Result<()> {
    copy_or(from, to, range, |hole| zero(to, hole))
}

/// Makes `range` a hole, or else fills it with zeros.
pub(super) fn zero(file: &File, range: Range<u64>) -> Result<()> {
    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    match fs::fallocate(file, punch, range.start, range.end - range.start) {
        Err(Os::OPNOTSUPP) => {}
        punched => return Ok(punched?),
    }
    for at in range.clone().step_by(MIB as usize) {
        file.write_all_at(&vec![0; MIB.min(range.end - at) as usize], at)?;
    }
    Ok(())
}

fn copy_or(
    from: &File,
    to: &File,
    range: Range<u64>,
    on_hole: impl Fn(Range<u64>) -> Result<()>,
) -> Result<()> {
    let mut at = range.start;
    while at < range.end {
        let (start, end) = match fs::seek(from, SeekFrom::Data(at)) {
            // The search for the next hole can cross the whole file.
            Ok(start) if range.end.saturating_sub(start) <= SHORT_BYTES => (start, range.end),
            Ok(start) => (start, fs::seek(from, SeekFrom::Hole(start))?),
            Err(Os::NXIO) => (range.end, range.end),
            Err(_) => (at, range.end),
        };
        if start > at {
            on_hole(at..start.min(range.end))?;
        }
        at = end.clamp(at + 1, range.end);
        copy_data(from, to, start..at)?;
    }
    Ok(())
}

fn copy_data(from: &File, to: &File, range: Range<u64>) -> Result<()> {
    // A file system that shares blocks between files does so only for aligned ranges.
    const BLOCK: u64 = 4096;
    let mut at = range.start;
    while at < range.end {
        let aligned = if at.is_multiple_of(BLOCK) {
            range.end / BLOCK * BLOCK
        } else {
            at.next_multiple_of(BLOCK)
        };
        let end =
            if aligned > at { aligned.min(range.end).min(at + WRITE_OUT_BYTES) } else { range.end };
        let (mut source, mut target) = (at, at);
        let copied = match fs::copy_file_range(
            from,
            Some(&mut source),
            to,
            Some(&mut target),
            (end - at) as usize,
        ) {
            Err(Os::XDEV | Os::INVAL | Os::NOSYS | Os::OPNOTSUPP) => {
                let data = read(from, at..end.min(at + CHUNK_BYTES_MAX))?;
                to.write_all_at(&data, at)?;
                data.len()
            }
            copied => copied?,
        };
        if copied == 0 {
            // The source shrank; the caller's check of its version reports that.
            break;
        }
        if copied as u64 == WRITE_OUT_BYTES {
            start_writing(to, at..end);
        }
        at += copied as u64;
    }
    Ok(())
}
