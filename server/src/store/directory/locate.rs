//! Finds a file that is no longer where a proxy last saw it.
//!
//! The server's own renames and removals are remembered for a while. What a program has moved is
//! searched for by its inode number, outwards from the old place. Every function blocks.

use std::collections::{HashSet, VecDeque};

use larder_lru::Lru;
use larder_proto::{FileId, Name, RemotePath, Result};
use parking_lot::Mutex;
use rustix::fs::{Dir, FileType};

use super::Directory;
use crate::store::Sought;

const RENAMES_MAX: usize = 1024;
const REMOVALS_MAX: u64 = 1 << 14;
/// More than a file is renamed between two looks at it.
const GUESSES_MAX: usize = 64;
/// Reading so many names takes about a tenth of a second, if the kernel has them cached.
const NAMES_SEARCHED_MAX: usize = 200_000;
/// Opening a directory costs as much as reading this many names.
const NAMES_PER_DIRECTORY: usize = 16;

#[derive(Default)]
pub(super) struct Moves {
    /// Oldest first.
    renames: Mutex<VecDeque<(RemotePath, RemotePath)>>,
    removed: Mutex<Lru<FileId, ()>>,
}

impl Moves {
    pub(super) fn renamed(&self, from: &RemotePath, to: &RemotePath) {
        let mut renames = self.renames.lock();
        if renames.len() == RENAMES_MAX {
            renames.pop_front();
        }
        renames.push_back((from.clone(), to.clone()));
    }

    pub(super) fn removed(&self, file: FileId) {
        self.removed.lock().insert_within(file, (), 1, REMOVALS_MAX);
    }

    /// Where the renames may have taken what was at `path`, if it was there before any of them.
    fn guesses(&self, path: &RemotePath) -> Vec<RemotePath> {
        let mut guesses = vec![path.clone()];
        for (from, to) in self.renames.lock().iter() {
            let moved = guesses.iter().filter_map(|guess| guess.moved(from, to)?.ok());
            let moved: Vec<_> = moved.filter(|path| !guesses.contains(path)).collect();
            guesses.extend(moved);
            // The first is the old place itself.
            guesses.drain(1..guesses.len().saturating_sub(GUESSES_MAX).max(1));
        }
        guesses
    }
}

pub(super) fn locate(directory: &Directory, sought: &Sought) -> Result<Option<RemotePath>> {
    directory.root.check()?;
    let has_it = |path: &RemotePath| {
        directory.root.node(path).is_ok_and(|node| node.file_id() == sought.file)
    };
    if let Some(path) = directory.moves.guesses(&sought.last_path).into_iter().find(has_it) {
        return Ok(Some(path));
    }
    if directory.moves.removed.lock().peek(&sought.file).is_some() {
        return Ok(None);
    }
    let mut numbers = directory.root.identities().numbers_of(sought.file);
    numbers.push(sought.inode);
    Ok(search(directory, &sought.last_path, |number, path| {
        numbers.contains(&number) && has_it(path)
    }))
}

/// Looks through all that is below each directory above `last_path`, nearest first.
pub(super) fn search(
    directory: &Directory,
    last_path: &RemotePath,
    is_it: impl Fn(u64, &RemotePath) -> bool,
) -> Option<RemotePath> {
    let mut waiting: VecDeque<_> = last_path.ancestors().skip(1).collect();
    let above: HashSet<_> = waiting.iter().cloned().collect();
    let mut budget = NAMES_SEARCHED_MAX;
    while let Some(parent) = waiting.pop_front() {
        budget = budget.checked_sub(NAMES_PER_DIRECTORY)?;
        let Ok(Ok(entries)) = directory.root.directory(&parent).map(Dir::new) else { continue };
        for entry in entries.map_while(Result::ok) {
            budget = budget.checked_sub(1)?;
            let Ok(path) = Name::new(entry.file_name().to_bytes()).and_then(|it| parent.join(&it))
            else {
                continue;
            };
            if is_it(entry.ino(), &path) {
                return Some(path);
            }
            if matches!(entry.file_type(), FileType::Directory | FileType::Unknown)
                && !above.contains(&path)
            {
                waiting.push_back(path);
            }
        }
    }
    None
}
