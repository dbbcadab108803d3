//! Adds the end of a staged file to the file in the export, as a program with `O_APPEND` would.
//!
//! Other programs may be appending too, so nothing is ever written at a remembered offset, and
//! nothing is cut off unless the file ends in exactly what was written here. Every function blocks.

use std::fs::File;
use std::io::{Seek, Write};
use std::ops::Range;

use larder_proto::limits::MIB;
use larder_proto::{Attributes, Errno, Error, Result};
use rustix::fs::{self, FallocateFlags, Mode};
use rustix::io::Errno as Os;

use super::pin::IntactPins;
use super::root::Node;
use super::{Directory, changes, io, permissions, versions, watcher};
use crate::store::{Publish, Tail};

/// One write(2) is never interleaved with another's. This bounds the memory for it.
const WRITE_BYTES_MAX: u64 = 16 * MIB;
/// How much others can have appended between the server's look at the size and its own write.
const SEARCH_BYTES: u64 = MIB;

pub(super) struct Appended {
    pub before: Attributes,
    pub after: Attributes,
    /// Nothing but this append lies between the two.
    pub is_exact: bool,
}

/// Also returns the descriptor that it wrote through.
pub(super) fn append(
    directory: &Directory,
    node: &Node,
    staged: &File,
    publish: &Publish,
    tail: &Tail,
) -> Result<(Appended, File)> {
    node.kind().expect_file()?;
    let mut file = open(node)?;
    let before = node.attributes_as(&node.stat);
    let mut rest = tail.from..publish.size;
    if let Some(at) = tail.interrupted_at {
        rest.start += already_added(&file, at, staged, &rest)?;
    }
    let is_continued =
        tail.continues.as_ref().is_some_and(|it| versions::is_same_content(it, &before.version));
    let content = publish.origin.proposal.content.filter(|_| is_continued);
    let _note = directory.append_notes.write(&publish.path, &before, staged, &rest)?;
    let (length, mut added) = (rest.end - rest.start, 0..0);
    let add = || {
        reserve(&file, length)?;
        drop_privileges(&file, node);
        write(&mut file, staged, rest, &mut added)?;
        permissions::set_with_content(&file, publish)?;
        if let Some(mode) = publish.attributes.mode {
            fs::fchmod(&file, Mode::from_raw_mode(mode))?;
        }
        if is_continued && file.metadata()?.len() == publish.size {
            // Only the file's owner may set them.
            let times =
                changes::timestamps(publish.attributes.accessed, publish.attributes.modified);
            let _ = fs::futimens(&file, &times);
        }
        Ok(())
    };
    let pins = IntactPins::of(directory, node);
    let add = || pins.across_append(directory, node, length, content, add);
    // A long write would hold up the events of every other file.
    let written = if tail.is_alone && length <= WRITE_BYTES_MAX {
        watcher::unheard(directory, &publish.path, node, add)
    } else {
        add()
    };
    let written = written.and_then(|exact| Ok(file.sync_all().map(|()| exact)?));
    if written.is_err() && !added.is_empty() && file.metadata()?.len() == added.end {
        file.set_len(added.start)?;
    }
    let appended = match written? {
        Some(after) => Appended { before, after, is_exact: true },
        None => Appended { before, after: node.attributes_as(&node.restat()?), is_exact: false },
    };
    Ok((appended, file))
}

/// Completes an append that began when the file was `at` long, if that ends in a part of it. If
/// there is no room for the rest, the part goes.
pub(super) fn finish(node: &Node, at: u64, staged: &File, tail: Range<u64>) -> Result<()> {
    let mut file = open(node)?;
    let part = common_length(&file, at, staged, &tail)?;
    let (rest, mut added) = (tail.start + part..tail.end, at..at + part);
    if part == 0 || rest.is_empty() || file.metadata()?.len() != added.end {
        return Ok(());
    }
    if write(&mut file, staged, rest, &mut added).is_err() && file.metadata()?.len() == added.end {
        file.set_len(added.start)?;
    }
    Ok(file.sync_all()?)
}

/// A program that is running cannot be written, nor can every file that may be replaced.
fn open(node: &Node) -> Result<File> {
    let opened = File::options().read(true).append(true).open(node.handle());
    opened.map_err(|error| match Error::from(error) {
        error if matches!(error.errno(), Errno::ETXTBSY | Errno::EACCES) => {
            Errno::EOPNOTSUPP.into()
        }
        error => error,
    })
}

/// The kernel does so at a write, but not for root.
pub(super) fn drop_privileges(file: &File, node: &Node) {
    if node.stat.st_mode & 0o6000 != 0 {
        let _ = fs::fchmod(file, Mode::from_raw_mode(node.stat.st_mode & 0o1777));
    }
}

/// So that a full disk refuses the append before any of it shows.
pub(super) fn reserve(file: &File, length: u64) -> Result<()> {
    match fs::fallocate(file, FallocateFlags::KEEP_SIZE, file.metadata()?.len(), length) {
        Err(full @ (Os::NOSPC | Os::DQUOT | Os::FBIG)) => Err(full.into()),
        _ => Ok(()),
    }
}

/// Leaves in `added` the last unbroken stretch of the file that it has written.
fn write(file: &mut File, staged: &File, tail: Range<u64>, added: &mut Range<u64>) -> Result<()> {
    let mut at = tail.start;
    while at < tail.end {
        let data = io::read(staged, at..tail.end.min(at + WRITE_BYTES_MAX))?;
        let length = file.write(&data)? as u64;
        if length == 0 {
            return Err(Errno::EIO.into());
        }
        let end = file.stream_position()?;
        *added = if end - length == added.end { added.start..end } else { end - length..end };
        at += length;
    }
    Ok(())
}

/// How much of `tail` an append that began at `at` has left: all of it, or the part that the file
/// ends in.
fn already_added(file: &File, at: u64, staged: &File, tail: &Range<u64>) -> Result<u64> {
    const HEAD_BYTES: u64 = 4096;
    const CANDIDATES_MAX: usize = 16;
    let part = common_length(file, at, staged, tail)?;
    if at + part == file.metadata()?.len() {
        return Ok(part);
    }
    let length = tail.end - tail.start;
    let head = io::read(staged, tail.start..tail.end.min(tail.start + HEAD_BYTES))?;
    let later = io::read(file, at..at + SEARCH_BYTES + HEAD_BYTES)?;
    let candidates = (at..).zip(later.windows(head.len().max(1))).filter(|(_, it)| *it == head);
    for (start, _) in candidates.take(CANDIDATES_MAX) {
        if common_length(file, start, staged, tail)? == length {
            return Ok(length);
        }
    }
    Ok(0)
}

/// For how many bytes the file, from `start` on, is the same as `tail`.
fn common_length(file: &File, start: u64, staged: &File, tail: &Range<u64>) -> Result<u64> {
    let mut same = 0;
    loop {
        let ours = io::read(staged, tail.start + same..tail.end.min(tail.start + same + MIB))?;
        let theirs = io::read(file, start + same..start + same + ours.len() as u64)?;
        let run = ours.iter().zip(&theirs).take_while(|(a, b)| a == b).count() as u64;
        same += run;
        if run < MIB {
            return Ok(same);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn holding(content: &str) -> File {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(content.as_bytes()).unwrap();
        file
    }

    #[test]
    fn interrupted_append_counts_only_if_it_is_whole_or_ends_the_file() {
        let staged = holding("old note\n");
        for (content, expected) in [
            ("old ", 0),
            ("old no", 2),
            ("old note\n", 5),
            ("old note\njob\n", 5),
            ("old job\nnote\njob\n", 5),
            ("old job\n", 0),
            ("old nojob\n", 0),
            ("", 0),
        ] {
            let added = already_added(&holding(content), 4, &staged, &(4..9)).unwrap();
            assert_eq!(added, expected, "{content:?}");
        }
    }
}
