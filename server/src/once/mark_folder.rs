//! The marks of journals in the state folder: one file each, named by its journal.
//!
//! A file is appended to or replaced whole, and synced. Its mtime is its place in the order in which
//! marks make room. Every method blocks.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;

use larder_lru::Lru;
use larder_proto::limits::{KIB, MIB};
use larder_proto::{Error, JournalId, Result};
use parking_lot::Mutex;

/// Hundreds of marks of the busiest journals, or 16,000 of quiet ones.
const BYTES_MAX: u64 = 64 * MIB;
const BLOCK_BYTES: u64 = 4 * KIB;
const UNFINISHED: &str = "new";

pub(super) struct MarkFolder {
    folder: PathBuf,
    /// Weighted by the room that each takes.
    order: Mutex<Lru<JournalId, ()>>,
}

impl MarkFolder {
    pub(super) fn open(folder: PathBuf) -> Result<Self> {
        let marks = Self { folder, order: Mutex::default() };
        marks.scan().map_err(|error| marks.about(error))?;
        Ok(marks)
    }

    pub(super) fn load(&self, journal: JournalId) -> Result<Option<Vec<u8>>> {
        match fs::read(self.path_of(journal)) {
            Ok(mark) => Ok(Some(mark)),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(self.about(error)),
        }
    }

    /// One journal's marks are saved one at a time.
    pub(super) fn save(&self, journal: JournalId, mark: &[u8]) -> Result<()> {
        let path = self.path_of(journal);
        let unfinished = path.with_extension(UNFINISHED);
        let write = || {
            let mut file = File::create(&unfinished)?;
            file.write_all(mark)?;
            file.sync_all()?;
            // Before the rename, so that the new mark is not taken for the oldest.
            self.order.lock().insert(journal, (), footprint(mark.len() as u64));
            fs::rename(&unfinished, &path)?;
            File::open(&self.folder)?.sync_all()?;
            self.trim()
        };
        write().map_err(|error| {
            let _ = fs::remove_file(&unfinished);
            self.about(error)
        })
    }

    /// One flush, where [`Self::save`] takes two. After a failure the file may end in a part.
    pub(super) fn append(&self, journal: JournalId, update: &[u8]) -> Result<()> {
        let write = || {
            let mut file = File::options().append(true).open(self.path_of(journal))?;
            file.write_all(update)?;
            file.sync_data()?;
            self.order.lock().insert(journal, (), footprint(file.metadata()?.len()));
            self.trim()
        };
        write().map_err(|error| self.about(error))
    }

    fn scan(&self) -> io::Result<()> {
        larder_folder::create_private(&self.folder)?;
        let mut found = Vec::new();
        for entry in fs::read_dir(&self.folder)? {
            let path = entry?.path();
            let stem = path.file_stem().and_then(|stem| stem.to_str());
            let Some(Ok(id)) = stem.map(|stem| u64::from_str_radix(stem, 16)) else { continue };
            let own = self.path_of(JournalId(id));
            if path == own {
                let metadata = fs::metadata(path)?;
                found.push((metadata.modified()?, id, metadata.len()));
            } else if path == own.with_extension(UNFINISHED) {
                fs::remove_file(path)?;
            }
        }
        found.sort_unstable();
        let mut order = self.order.lock();
        for (_, id, length) in found {
            order.insert(JournalId(id), (), footprint(length));
        }
        Ok(())
    }

    fn trim(&self) -> io::Result<()> {
        let mut order = self.order.lock();
        while order.weight() > BYTES_MAX
            && let Some((oldest, ..)) = order.evict()
        {
            unless_gone(fs::remove_file(self.path_of(oldest)))?;
        }
        Ok(())
    }

    fn path_of(&self, journal: JournalId) -> PathBuf {
        self.folder.join(format!("{:016x}", journal.0))
    }

    fn about(&self, error: io::Error) -> Error {
        Error::from(error).about(format_args!("the server's folder {:?}", self.folder))
    }
}

fn footprint(length: u64) -> u64 {
    length.max(1).next_multiple_of(BLOCK_BYTES)
}

fn unless_gone(result: io::Result<()>) -> io::Result<()> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        result => result,
    }
}

#[cfg(test)]
mod tests {
    use std::time::UNIX_EPOCH;

    use super::*;

    #[test]
    fn oldest_marks_make_room_also_after_a_restart() {
        let home = tempfile::tempdir().unwrap();
        let open = || MarkFolder::open(home.path().join("marks")).unwrap();
        let marks = open();
        // Sparse, so that the folder is full at no cost.
        for id in 1..=4 {
            let file = File::create(marks.path_of(JournalId(id))).unwrap();
            file.set_len(BYTES_MAX / 4).unwrap();
            file.set_modified(UNIX_EPOCH + std::time::Duration::from_secs(id)).unwrap();
        }
        let marks = open();
        let kept =
            || (1..=6).filter(|&id| marks.path_of(JournalId(id)).exists()).collect::<Vec<_>>();

        marks.save(JournalId(5), b"five").unwrap();
        assert_eq!(kept(), [2, 3, 4, 5]);
        marks.save(JournalId(6), &vec![0; BYTES_MAX as usize / 4]).unwrap();
        assert_eq!(kept(), [3, 4, 5, 6]);
        assert_eq!(open().load(JournalId(5)).unwrap().unwrap(), b"five");
    }
}
