//! Publishes a small change into the file's own inode, for a program that waits there for its lock.
//!
//! That program would be stranded by a swap, and cannot close the file until the holder is done. One
//! write(2) makes the whole change, and touches one page of the old bytes, so only a crash of the
//! machine can leave a part of it. A program that reads without the lock can see it halfway, as it
//! can the other holders' writes. Every function blocks.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use larder_proto::limits::SMALL_FILE_BYTES;
use larder_proto::{Errno, Proposal, Result, Timestamp, Version};
use rustix::fs::{self, Mode, Stat};

use super::root::Node;
use super::{Directory, append, changes, io, permissions, unclosed, versions};
use crate::once::Outcome;
use crate::store::{Publish, changed_meanwhile};

const PAGE_BYTES: usize = 4096;

/// Fails with EOPNOTSUPP if one write cannot make the change. `judged` is the version that it is meant to replace.
pub(super) fn overwrite(
    directory: &Directory,
    staged: &File,
    publish: &Publish,
    judged: &Version,
) -> Result<Outcome> {
    let node = directory.root.node(&publish.path)?;
    node.kind().expect_file()?;
    // A reader of a large file relies on its inode, and another link must keep the old content.
    if publish.size.max(node.stat.st_size as u64) > SMALL_FILE_BYTES || node.stat.st_nlink > 1 {
        return Err(Errno::EOPNOTSUPP.into());
    }
    let old = io::read(&node.open()?, 0..SMALL_FILE_BYTES)?;
    let new = io::read(staged, 0..publish.size)?;
    let range = one_write(&old, &new).ok_or(Errno::EOPNOTSUPP)?;
    let had_writer = unclosed::has(directory, &publish.path);
    let file = File::options().write(true).open(node.handle()).map_err(|_| Errno::EOPNOTSUPP)?;
    let written = write(directory, (&node, &file), (&old, &new), range, publish, judged);
    unclosed::close_own(directory, &publish.path, file, had_writer);
    written
}

fn write(
    directory: &Directory,
    (node, file): (&Node, &File),
    (old, new): (&[u8], &[u8]),
    range: Range<usize>,
    publish: &Publish,
    judged: &Version,
) -> Result<Outcome> {
    let previous = node.attributes_as(&node.stat);
    let now = node.restat()?;
    let is_unchanged = (now.st_size, versions::modified(&now))
        == (node.stat.st_size, versions::modified(&node.stat));
    if !is_unchanged || !versions::is_same_content(&previous.version, judged) {
        return Err(changed_meanwhile());
    }
    // It sets the mtime, so it comes after the check.
    append::reserve(file, publish.size.saturating_sub(previous.size))?;
    append::drop_privileges(file, node);
    let set_mode = |mode| fs::fchmod(file, Mode::from_raw_mode(mode));
    let changed = (|| -> Result<Stat> {
        permissions::set_with_content(file, publish)?;
        publish.attributes.mode.filter(|mode| *mode != previous.mode).map_or(Ok(()), set_mode)?;
        file.write_all_at(&new[range.clone()], range.start as u64)?;
        let modified = publish.attributes.modified.or_else(|| Some(Timestamp::now()));
        let times = changes::timestamps(publish.attributes.accessed, modified);
        // Only the file's owner may set them.
        let _ = fs::futimens(file, &times);
        let stat = node.restat()?;
        file.sync_all()?;
        Ok(stat)
    })();
    let stat = changed.inspect_err(|_| {
        let _ = set_mode(previous.mode);
        let _ = file.write_all_at(&old[range.start..range.end.min(old.len())], range.start as u64);
        if file.metadata().is_ok_and(|now| now.len() <= publish.size) {
            let _ = file.set_len(previous.size);
        }
    })?;
    // A program that takes no lock may have added to it.
    if stat.st_size as u64 == publish.size {
        let content = publish.origin.proposal.content;
        directory.root.identities().give(
            node.inode(),
            &stat,
            Proposal { content, ..Proposal::default() },
        );
    }
    Ok(Outcome {
        attributes: Some(node.completed(node.attributes_as(&stat))?),
        ..Outcome::default()
    })
}

/// The part of `new` to write over `old`, if that shortens nothing and changes one of its pages at most.
fn one_write(old: &[u8], new: &[u8]) -> Option<Range<usize>> {
    if new.len() < old.len() {
        return None;
    }
    let differs = |at: &usize| old[*at] != new[*at];
    let first = (0..old.len()).find(differs).unwrap_or(old.len());
    let end = if new.len() > old.len() {
        new.len()
    } else {
        (first..old.len()).rfind(differs).map_or(first, |last| last + 1)
    };
    let old_end = end.min(old.len());
    (first == old_end || first / PAGE_BYTES == (old_end - 1) / PAGE_BYTES).then_some(first..end)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_write_changes_a_page_of_the_old_bytes_at_most() {
        const PAGE: usize = PAGE_BYTES;
        for (old_length, new_length, changed, expected) in [
            (9, 9, vec![], Some(9..9)),
            (9, 9, vec![2, 4], Some(2..5)),
            (9, 12, vec![2], Some(2..12)),
            (0, 2 * PAGE, vec![0, PAGE], Some(0..2 * PAGE)),
            (2 * PAGE, 2 * PAGE, vec![PAGE, 2 * PAGE - 1], Some(PAGE..2 * PAGE)),
            (2 * PAGE, 2 * PAGE, vec![PAGE - 1, PAGE], None),
            (2 * PAGE, 2 * PAGE + 1, vec![0], None),
            (9, 8, vec![], None),
        ] {
            let mut new = vec![0; new_length];
            changed.iter().for_each(|&at| new[at] = 1);
            assert_eq!(one_write(&vec![0; old_length], &new), expected, "{changed:?}");
        }
    }
}
