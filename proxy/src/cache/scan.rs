//! Rebuilds the ledger from the folder at start. There is no index that could disagree with it.
//!
//! A large cache takes seconds to list, so the proxy does not wait for that. Until it is done, an
//! object is entered when it is asked for, and nothing is written or evicted.

use std::path::PathBuf;
use std::time::SystemTime;
use std::{fs, io};

use larder_proto::ChunkId;

use super::{Cache, Key, UNFINISHED};

/// Objects entered for each taking of the ledger's lock.
const SLICE: usize = 4096;

impl Cache {
    /// All files in the folder of the journals. Deletes what a killed run had not finished writing.
    pub(crate) fn journal_files(&self) -> io::Result<Vec<PathBuf>> {
        let mut files = Vec::new();
        for entry in fs::read_dir(&self.journal)? {
            let entry = entry?;
            match entry.file_name().as_encoded_bytes().starts_with(UNFINISHED.as_bytes()) {
                true => fs::remove_file(entry.path())?,
                false => files.push(entry.path()),
            }
        }
        files.sort_unstable();
        Ok(files)
    }

    /// The chunks in the folder, for use before the scan. Blocks.
    pub(crate) fn list_chunks(&self) -> io::Result<Vec<ChunkId>> {
        let chunk = |(_, key, _)| if let Key::Chunk(id) = key { Some(id) } else { None };
        Ok(self.list()?.into_iter().filter_map(chunk).collect())
    }

    pub(super) fn load_objects(&self, has_journal: bool) -> io::Result<()> {
        let mut found = self.list()?;
        if self.is_outgrown()? && !has_journal {
            found.drain(..).try_for_each(|(_, key, _)| fs::remove_file(self.path_of(&key)))?;
            for folder in [&self.objects, &self.journal] {
                fs::remove_dir(folder)?;
                larder_folder::create_private(folder)?;
            }
            self.journal_bytes.store(0, std::sync::atomic::Ordering::Relaxed);
        }
        self.enter(&found);
        let overhead = self.overhead()?;
        let eviction = self.ledger.lock().finish_loading(overhead);
        self.delete(eviction);
        Ok(())
    }

    /// A directory never shrinks. One left by a much larger cache has to be made anew, and nothing
    /// may rely on an object until it is.
    pub(super) fn is_outgrown(&self) -> io::Result<bool> {
        Ok(self.overhead()? > self.capacity() / 2)
    }

    /// Returns once the scan has ended, well or not.
    pub(crate) async fn scanned(&self) {
        self.is_scanning.subscribe().wait_for(|is_scanning| !is_scanning).await.ok();
    }

    /// Enters an object that the scan has not reached.
    pub(super) fn probe(&self, key: &Key) {
        if self.ledger.lock().may_lack(key)
            && let Ok(found) = fs::metadata(self.path_of(key))
        {
            self.ledger.lock().load(*key, self.footprint(found.len()));
        }
    }

    /// Newest first. Deletes what a killed run had not finished writing.
    fn list(&self) -> io::Result<Vec<(SystemTime, Key, u64)>> {
        let mut found = Vec::new();
        for entry in fs::read_dir(&self.objects)? {
            let entry = entry?;
            let name = entry.file_name();
            // A file by another name is not ours to count or delete.
            let Some(name) = name.to_str() else { continue };
            if name.strip_prefix(UNFINISHED).and_then(Key::parse).is_some() {
                fs::remove_file(entry.path())?;
            }
            if let Some(key) = Key::parse(name) {
                let metadata = entry.metadata()?;
                found.push((metadata.modified()?, key, self.footprint(metadata.len())));
            }
        }
        found.sort_unstable_by_key(|&(used, ..)| std::cmp::Reverse(used));
        Ok(found)
    }

    fn enter(&self, found: &[(SystemTime, Key, u64)]) {
        for slice in found.chunks(SLICE) {
            let mut ledger = self.ledger.lock();
            slice.iter().for_each(|&(_, key, footprint)| ledger.load(key, footprint));
        }
    }
}
