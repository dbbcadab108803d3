//! Reads and copies ranges of open files, without using their shared offsets.

use std::fs::File;
use std::io::IoSliceMut;
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};

use larder_proto::Result;
use larder_proto::limits::{CHUNK_BYTES_MAX, MIB};
use rustix::buffer::spare_capacity;
use rustix::fs::{self, Advice, FallocateFlags, SeekFrom};
use rustix::io::{Errno as Os, ReadWriteFlags};

/// Writing to disk starts after this much, so that the fsync at the end has little left to do.
pub(super) const WRITE_OUT_BYTES: u64 = 8 * MIB;

/// In a range this short, the holes that follow its first data are not looked for.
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
    data_in(from, range).try_for_each(|data| copy_data(from, to, data.start, data))
}

/// As [`copy`], over whatever `to` has there.
pub(super) fn copy_over(from: &File, to: &File, range: Range<u64>) -> Result<()> {
    copy_over_at(from, to, range.start, range)
}

/// As [`copy_over`], to the offsets from `start` on.
pub(super) fn copy_over_at(from: &File, to: &File, start: u64, range: Range<u64>) -> Result<()> {
    let (place, mut at) = (|offset| offset - range.start + start, range.start);
    for data in data_in(from, range.clone()) {
        zero(to, place(at)..place(data.start))?;
        at = data.end;
        copy_data(from, to, place(data.start), data)?;
    }
    zero(to, place(at)..place(range.end))
}

/// The parts of `range` that are no holes. Where the file system cannot tell, that is all of it.
pub(super) fn data_in(file: &File, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let (mut at, is_short) = (range.start, range.end - range.start <= SHORT_BYTES);
    std::iter::from_fn(move || {
        let data = match fs::seek(file, SeekFrom::Data(at)) {
            _ if at >= range.end => return None,
            Err(Os::NXIO) => return None,
            Ok(start) if start >= range.end => return None,
            // The search for the next hole can cross the whole file.
            Ok(start) if is_short && !is_near_end(file, start) => start..range.end,
            Ok(start) => start..fs::seek(file, SeekFrom::Hole(start)).unwrap_or(range.end),
            Err(_) => at..range.end,
        };
        at = data.end.clamp(data.start + 1, range.end);
        Some(data.start..at)
    })
}

fn is_near_end(file: &File, offset: u64) -> bool {
    file.metadata().is_ok_and(|found| found.len() <= offset + SHORT_BYTES)
}

/// Makes `range` a hole, or else fills it with zeros as far as the file reaches.
pub(super) fn zero(file: &File, range: Range<u64>) -> Result<()> {
    if range.is_empty() {
        return Ok(());
    }
    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    match fs::fallocate(file, punch, range.start, range.end - range.start) {
        Err(Os::OPNOTSUPP | Os::FBIG) => {}
        punched => return Ok(punched?),
    }
    let end = range.end.min(file.metadata()?.len());
    for at in (range.start..end).step_by(MIB as usize) {
        file.write_all_at(&vec![0; MIB.min(end - at) as usize], at)?;
    }
    Ok(())
}

/// Gives `ranges` storage, unless the file system cannot or has no room for all of them.
pub(super) fn preallocate(file: &File, ranges: &[Range<u64>]) -> Result<()> {
    if ranges.is_empty() {
        return Ok(());
    }
    let (space, wanted) = (fs::fstatvfs(file)?, ranges.iter().map(|it| it.end - it.start).sum());
    if space.f_bavail.saturating_mul(space.f_frsize) + file.metadata()?.blocks() * 512 < wanted {
        return Err(Os::NOSPC.into());
    }
    for range in ranges.iter().filter(|range| !range.is_empty()) {
        fs::fallocate(file, FallocateFlags::KEEP_SIZE, range.start, range.end - range.start)?;
    }
    Ok(())
}

/// To the offsets from `start` on.
fn copy_data(from: &File, to: &File, start: u64, range: Range<u64>) -> Result<()> {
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
        let place = at - range.start + start;
        let (mut source, mut target) = (at, place);
        let copied = match fs::copy_file_range(
            from,
            Some(&mut source),
            to,
            Some(&mut target),
            (end - at) as usize,
        ) {
            Err(Os::XDEV | Os::INVAL | Os::NOSYS | Os::OPNOTSUPP) => {
                let data = read(from, at..end.min(at + CHUNK_BYTES_MAX))?;
                to.write_all_at(&data, place)?;
                data.len()
            }
            copied => copied?,
        };
        if copied == 0 {
            // The source shrank; the caller's check of its version reports that.
            break;
        }
        if copied as u64 == WRITE_OUT_BYTES {
            start_writing(to, place..place + WRITE_OUT_BYTES);
        }
        at += copied as u64;
    }
    Ok(())
}
