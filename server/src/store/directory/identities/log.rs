//! The file `identities` in the state folder, which lets the table outlast a restart.
//!
//! A record is seven little-endian words: the inode's natural id, its file id, its number, its
//! generation, its content id, the stamp at which that holds, and a checksum. Later records win.
//!
//! Crash contract: nothing is synced. It survives `kill -9`; a power cut or a full disk may cost
//! records, and a damaged one is skipped. Every method blocks.

use std::fs::{self, File};
use std::io::{self, BufReader, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use larder_proto::{AttributeStamp, ChunkId, ContentId, FileId};

use super::Entry;

const RECORD_BYTES: usize = 56;

pub(super) struct Log {
    path: PathBuf,
    /// Made with the first record.
    file: Option<File>,
    records: u64,
    has_warned: bool,
}

impl Log {
    pub(super) fn open(folder: &Path, mut take: impl FnMut(FileId, Entry)) -> Self {
        let (path, mut records) = (folder.join("identities"), 0);
        if let Ok(file) = File::open(&path) {
            let (mut reader, mut record) = (BufReader::new(file), [0; RECORD_BYTES]);
            while reader.read_exact(&mut record).is_ok() {
                records += 1;
                if let Some((inode, entry)) = decode(&record) {
                    take(inode, entry);
                }
            }
        }
        Self { path, file: None, records, has_warned: false }
    }

    pub(super) fn len(&self) -> u64 {
        self.records
    }

    pub(super) fn append(&mut self, inode: FileId, entry: Entry) {
        let at = self.records * RECORD_BYTES as u64;
        match self.file().and_then(|file| file.write_all_at(&encode(inode, entry), at)) {
            Ok(()) => self.records += 1,
            Err(error) => self.warn(&error),
        }
    }

    /// Starts the file anew. If that fails, the next records overwrite the oldest.
    pub(super) fn replace(&mut self, entries: impl Iterator<Item = (FileId, Entry)>) {
        let records: Vec<_> = entries.map(|(inode, entry)| encode(inode, entry)).collect();
        let draft = self.path.with_extension("new");
        (self.file, self.records) = (None, records.len() as u64);
        let replaced =
            fs::write(&draft, records.as_flattened()).and_then(|()| fs::rename(&draft, &self.path));
        if let Err(error) = replaced {
            // Old records behind new ones would win at the next start.
            let _ = (fs::remove_file(&draft), fs::remove_file(&self.path));
            self.records = 0;
            self.warn(&error);
        }
    }

    fn file(&mut self) -> io::Result<&File> {
        let file = match self.file.take() {
            Some(file) => file,
            None => File::options().write(true).create(true).truncate(false).open(&self.path)?,
        };
        Ok(self.file.insert(file))
    }

    fn warn(&mut self, error: &io::Error) {
        if !std::mem::replace(&mut self.has_warned, true) {
            tracing::warn!(
                "cannot write {:?} ({error}); after a restart, mounts may take edited files for new ones",
                self.path
            );
        }
    }
}

fn encode(inode: FileId, entry: Entry) -> [u8; RECORD_BYTES] {
    let Entry { file, number, generation, content, content_at, .. } = entry;
    let words = [inode.0, file.0, number, generation, content.0, content_at.0];
    let mut record = [0; RECORD_BYTES];
    let (body, sum) = record.split_at_mut(RECORD_BYTES - 8);
    body.copy_from_slice(words.map(u64::to_le_bytes).as_flattened());
    sum.copy_from_slice(&ChunkId::of(body).0[..8]);
    record
}

fn decode(record: &[u8; RECORD_BYTES]) -> Option<(FileId, Entry)> {
    let word = |index: usize| u64::from_le_bytes(record.as_chunks().0[index]);
    let entry = Entry {
        file: FileId(word(1)),
        number: word(2),
        generation: word(3),
        content: ContentId(word(4)),
        content_at: AttributeStamp(word(5)),
        modified: None,
    };
    Some((FileId(word(0)), entry)).filter(|(inode, entry)| encode(*inode, *entry) == *record)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_outlast_a_damaged_neighbour_a_torn_end_and_a_fresh_start() {
        let folder = tempfile::tempdir().unwrap();
        let record = |n| {
            let (content, content_at) = (ContentId(n + 2), AttributeStamp(n + 3));
            let (file, generation) = (FileId(n + 1), n + 4);
            (FileId(n), Entry { file, number: n, generation, content, content_at, modified: None })
        };
        let open = || {
            let mut found = Vec::new();
            (Log::open(folder.path(), |inode, entry| found.push((inode, entry))), found)
        };
        let (mut log, _) = open();
        for (inode, entry) in [10, 20, 30].map(record) {
            log.append(inode, entry);
        }
        log.file().unwrap().write_all_at(b"x", RECORD_BYTES as u64 + 9).unwrap();
        log.file().unwrap().write_all_at(b"torn", 3 * RECORD_BYTES as u64).unwrap();

        let (mut log, _) = open();
        log.append(record(40).0, record(40).1);
        assert_eq!(open().1, [10, 30, 40].map(record));
        log.replace([record(30)].into_iter());
        log.append(record(50).0, record(50).1);
        assert_eq!(open().1, [30, 50].map(record));
    }
}
