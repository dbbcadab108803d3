//! Guesses that a program is walking a tree, and what it will want next. No I/O and no clock.
//!
//! Guessing starts with a small allowance, and each guess that is used earns more. So one open pulls
//! nothing, and a reader that is guessed wrong costs little.

use std::collections::{HashMap, HashSet, VecDeque};

use larder_proto::limits::{KIB, MIB, SMALL_FILE_BYTES};
use larder_proto::{Entry, Kind, RemotePath};

const FIRST_FILES: u64 = 32;
const FIRST_BYTES: u64 = MIB;
const FIRST_LISTINGS: u64 = 16;
/// What a guess that is used earns, as a multiple of itself.
const GROWTH: u64 = 8;
const FILE_COUNTS_AS_BYTES: u64 = 16 * KIB;
/// What a file takes in the cache beside its content: its record, and the rest of its last block.
const FILE_OVERHEAD_BYTES: u64 = 8 * KIB;
/// After this many misses in a row, the guesses that are waiting were wrong.
const LOST_AFTER_MISSES: u32 = 32;
/// Small against a window, so that a read that was not guessed never waits long.
const IN_FLIGHT_MAX: usize = 128;
const IN_FLIGHT_BYTES_MAX: u64 = 2 * MIB;
const TABLE_MAX: usize = 1 << 14;
/// Directories are listed while fewer files than this are waiting.
const FILES_IN_VIEW: usize = 1024;
/// As the server's file system counts it: some thousands of entries.
const DIRECTORY_BYTES_MAX: u64 = 256 * KIB;

#[derive(Default)]
pub(super) struct Walk {
    misses: u32,
    misses_in_a_row: u32,
    last_missed_in: Option<RemotePath>,
    /// The program's directory, while it is being listed. Files wait for it: if others took the
    /// allowance first, the program would miss every file here and earn nothing.
    awaited: Option<RemotePath>,
    /// The deepest directory that holds every miss.
    scope: Option<RemotePath>,
    wants_files: bool,
    /// Listed, or about to be, and whether that is a guess that has not been used.
    known: HashMap<RemotePath, bool>,
    directories: VecDeque<RemotePath>,
    files: VecDeque<(RemotePath, u64)>,
    /// Files that have been opened or fetched.
    taken: HashSet<RemotePath>,
    /// Fetched or being fetched, and not yet opened.
    unused: HashMap<RemotePath, u64>,
    /// Those of them that the cache did not have before.
    brought: HashSet<RemotePath>,
    unused_bytes: u64,
    listings: u64,
    earned_listings: u64,
    earned_files: u64,
    earned_bytes: u64,
    in_flight: usize,
    in_flight_bytes: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Guess {
    Listing(RemotePath),
    File(RemotePath, u64),
}

impl Walk {
    /// Whether the file was a guess.
    pub(super) fn used(&mut self, path: &RemotePath) -> bool {
        let Some(size) = self.unused.remove(path) else { return false };
        self.misses_in_a_row = 0;
        self.brought.remove(path);
        self.unused_bytes -= size;
        self.earned_files += GROWTH;
        self.earned_bytes += GROWTH * size.max(FILE_COUNTS_AS_BYTES);
        self.earned_listings += 1;
        true
    }

    pub(super) fn missed(&mut self, path: &RemotePath) {
        let Some(directory) = path.parent() else { return };
        self.misses += 1;
        self.misses_in_a_row += 1;
        self.take(path);
        let is_beside_last =
            self.last_missed_in.replace(directory.clone()).as_ref() == Some(&directory);
        self.wants_files |= is_beside_last || self.misses >= 3;
        self.widen(&directory);
        // Its files go to the front once it is listed, which its lease makes free the second time.
        if self.wants_files
            && self.directories.front() != Some(&directory)
            && !self.is_next(&directory)
        {
            self.earned_listings +=
                u64::from(self.known.insert(directory.clone(), false).is_some());
            self.directories.push_front(directory);
        }
    }

    /// Only a guess that is used frees its allowance, so a walk that is lost has to start again.
    pub(super) fn is_lost(&self) -> bool {
        self.misses_in_a_row >= LOST_AFTER_MISSES && !self.unused.is_empty()
    }

    /// A program has listed a directory. Returns whether that is part of a walk.
    pub(super) fn listed(&mut self, path: &RemotePath, was_fetched: bool) -> bool {
        if self.known.get(path) == Some(&true) {
            self.known.insert(path.clone(), false);
            self.earned_listings += GROWTH;
            return true;
        }
        if !was_fetched || self.known.len() >= TABLE_MAX {
            return false;
        }
        self.known.entry(path.clone()).or_insert(false);
        let Some(parent) = path.parent().filter(|parent| self.known.contains_key(parent)) else {
            return false;
        };
        self.directories.push_front(path.clone());
        if self.scope.as_ref().is_none_or(|scope| !parent.is_within(scope)) {
            self.directories.push_back(parent.clone());
            self.widen(&parent);
        }
        true
    }

    /// `limit` bounds the bytes that are fetched and not used.
    pub(super) fn next(&mut self, limit: u64) -> Option<Guess> {
        (self.in_flight < IN_FLIGHT_MAX).then_some(())?;
        let is_urgent =
            self.directories.front().is_some_and(|it| Some(it) == self.last_missed_in.as_ref());
        let may_list = self.listings < FIRST_LISTINGS + self.earned_listings
            && (self.wants_files || self.misses == 0 || self.earned_listings > 0)
            && (is_urgent || !self.wants_files || self.files.len() < FILES_IN_VIEW);
        let guess = match self.directories.pop_front_if(|_| may_list) {
            Some(directory) => {
                self.listings += 1;
                if is_urgent {
                    self.awaited = Some(directory.clone());
                }
                Guess::Listing(directory)
            }
            None => self.next_file(limit)?,
        };
        self.in_flight += 1;
        Some(guess)
    }

    /// `entries` are those of a listing.
    pub(super) fn done(&mut self, guess: &Guess, mut entries: Vec<Entry>) {
        self.in_flight -= 1;
        let directory = match guess {
            Guess::File(_, size) => return self.in_flight_bytes -= size,
            Guess::Listing(directory) => directory,
        };
        let is_urgent = Some(directory) == self.last_missed_in.as_ref();
        self.awaited.take_if(|awaited| awaited == directory);
        entries.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        let mut files = VecDeque::new();
        for Entry { name, attributes } in entries {
            let Ok(path) = directory.join(&name) else { continue };
            match attributes.kind {
                Kind::Directory if attributes.size <= DIRECTORY_BYTES_MAX => self.discover(path),
                Kind::File if attributes.size <= SMALL_FILE_BYTES && attributes.links <= 1 => {
                    files.push_back((path, attributes.size + FILE_OVERHEAD_BYTES))
                }
                _ => {}
            }
        }
        // Most programs go on from where they are.
        files.rotate_left(
            files.iter().rposition(|(path, _)| self.taken.contains(path)).unwrap_or(0),
        );
        if is_urgent {
            std::mem::swap(&mut self.files, &mut files);
        }
        self.files.extend(files);
        self.files.truncate(TABLE_MAX);
    }

    /// The guess at `path` is new to the cache.
    pub(super) fn brings(&mut self, path: &RemotePath) {
        if self.unused.contains_key(path) {
            self.brought.insert(path.clone());
        }
    }

    /// The files that are cached only because of a wrong guess.
    pub(super) fn into_unused(self) -> Vec<RemotePath> {
        self.brought.into_iter().collect()
    }

    fn next_file(&mut self, limit: u64) -> Option<Guess> {
        let allowance = limit.min(FIRST_BYTES + self.earned_bytes);
        let has_room =
            (self.unused.len() as u64) < (FIRST_FILES + self.earned_files).min(TABLE_MAX as u64);
        let is_time = self.wants_files && self.awaited.is_none();
        (is_time && has_room && self.in_flight_bytes < IN_FLIGHT_BYTES_MAX).then_some(())?;
        while self
            .files
            .pop_front_if(|(path, size)| *size > allowance || self.taken.contains(path))
            .is_some()
        {}
        let (path, size) =
            self.files.pop_front_if(|(_, size)| self.unused_bytes + *size <= allowance)?;
        self.take(&path);
        self.unused.insert(path.clone(), size);
        self.unused_bytes += size;
        self.in_flight_bytes += size;
        Some(Guess::File(path, size))
    }

    fn is_next(&self, directory: &RemotePath) -> bool {
        self.files.front().is_some_and(|(path, _)| path.parent().as_ref() == Some(directory))
    }

    fn widen(&mut self, directory: &RemotePath) {
        let holds_all =
            |above: &RemotePath| self.scope.as_ref().is_none_or(|scope| scope.is_within(above));
        let scope = directory.ancestors().find(holds_all).unwrap_or_default();
        self.scope = Some(scope.clone());
        self.discover(scope);
    }

    fn discover(&mut self, directory: RemotePath) {
        if self.known.len() >= TABLE_MAX {
            self.known.retain(|_, is_unused| *is_unused);
        }
        if self.known.len() < TABLE_MAX
            && self.directories.len() < TABLE_MAX
            && !self.known.contains_key(&directory)
        {
            self.known.insert(directory.clone(), true);
            self.directories.push_back(directory);
        }
    }

    fn take(&mut self, path: &RemotePath) {
        if self.taken.len() >= 2 * TABLE_MAX {
            self.taken = self.unused.keys().cloned().collect();
        }
        self.taken.insert(path.clone());
    }
}

#[cfg(test)]
mod tests {
    use larder_proto::{Attributes, Name, Timestamp};

    use super::*;

    fn files(count: u32, size: u64) -> Vec<Entry> {
        let entry = |number: u32| Entry {
            name: Name::new(format!("{number:03}").as_bytes()).unwrap(),
            attributes: Attributes { size, ..Attributes::of_new_file(0o644, Timestamp::now()) },
        };
        (0..count).map(entry).collect()
    }

    fn start_all(walk: &mut Walk) -> Vec<Guess> {
        std::iter::from_fn(|| walk.next(64 * MIB)).collect()
    }

    #[test]
    fn the_first_guesses_are_beside_the_program_whichever_listing_came_first() {
        let path = |text: &str| RemotePath::parse(text.as_bytes()).unwrap();
        let mut walk = Walk::default();
        for directory in ["top", "top/other"] {
            walk.listed(&path(directory), true);
        }
        for listing in start_all(&mut walk) {
            walk.done(&listing, files(100, KIB));
        }
        walk.missed(&path("top/here/000"));
        walk.missed(&path("top/here/001"));
        for guess in start_all(&mut walk) {
            walk.done(&guess, files(20, KIB));
        }

        start_all(&mut walk);
        for number in 2..20 {
            assert!(walk.used(&path(&format!("top/here/{number:03}"))), "file {number}");
        }
    }

    #[test]
    fn guesses_leave_the_link_to_other_reads_however_much_they_have_earned() {
        let mut walk = Walk::default();
        for path in [b"d/000", b"d/001"] {
            walk.missed(&RemotePath::parse(path).unwrap());
        }
        for listing in start_all(&mut walk) {
            walk.done(&listing, files(100, 256 * KIB - FILE_OVERHEAD_BYTES));
        }
        for guess in start_all(&mut walk) {
            let Guess::File(path, _) = &guess else { panic!("{guess:?}") };
            walk.done(&guess, Vec::new());
            assert!(walk.used(path));
        }

        let on_the_link = start_all(&mut walk);
        assert_eq!(on_the_link.len(), 8, "2 MiB, though 9 MiB are allowed");
        walk.done(&on_the_link[0], Vec::new());
        assert_eq!(start_all(&mut walk).len(), 1);
    }
}
