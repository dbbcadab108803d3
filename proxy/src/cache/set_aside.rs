//! The folder `set-aside`: what is left of delayed writes that damage has made impossible to send.
//!
//! Each has `NAME.entry`, which says what it was, and `NAME.part-NNNNNN`, its chunks in order, so that
//! `cat NAME.part-*` gives as much of the file as there is. The parts are hard links, which need no room
//! on the disk. They count against the cache's size, and are never evicted. Every method blocks.

use std::collections::HashSet;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use larder_proto::ChunkId;

use super::reports::absent_is_fine;
use super::{Cache, DIRECTORY_GROWTH_BLOCKS, Key, disk_usage, write_file};

/// Of the entry's hash.
const NAME_CHARS: usize = 16;
/// What one name may add to a directory whose blocks are half full.
const BYTES_PER_NAME: u64 = 128;

pub(super) struct SetAside {
    /// Made at its first use.
    folder: PathBuf,
    /// What the ledger counts for it.
    charged: u64,
}

impl SetAside {
    pub(super) fn new(cache_folder: &Path) -> Self {
        let folder = cache_folder.join("set-aside");
        Self { folder: std::path::absolute(&folder).unwrap_or(folder), charged: 0 }
    }

    pub(super) fn folder(&self) -> &Path {
        &self.folder
    }

    /// Keeps those of the files that exist, and returns NAME. Doing it again changes nothing.
    pub(super) fn keep(
        &mut self,
        cache: &Cache,
        entry: &[u8],
        chunks: &[Key],
    ) -> io::Result<String> {
        let mut name = ChunkId::of(entry).to_string();
        name.truncate(NAME_CHARS);
        let parts = chunks.iter().zip(1..).map(|(key, at)| (*key, format!("{name}.part-{at:06}")));
        let files: Vec<_> = parts.collect();

        let mut bytes = cache.footprint(entry.len() as u64);
        for key in files.iter().map(|(key, _)| key).collect::<HashSet<_>>() {
            let found = absent_is_fine(fs::metadata(cache.path_of(key)))?;
            bytes += found.map_or(0, |found| cache.footprint(found.len()));
        }
        let before = absent_is_fine(disk_usage(&self.folder))?.unwrap_or(0);
        let growth = DIRECTORY_GROWTH_BLOCKS * cache.block + files.len() as u64 * BYTES_PER_NAME;
        let total = self.charged + bytes;
        cache.charge(&mut self.charged, total + growth);

        larder_folder::create_private(&self.folder)?;
        // It must not stand in the way of the parts on a full disk.
        let _ = write_file(&self.folder.join(format!("{name}.entry")), entry);
        for (key, name) in &files {
            let (from, to) = (cache.path_of(key), self.folder.join(name));
            match fs::hard_link(&from, &to) {
                Err(error) if error.kind() != io::ErrorKind::AlreadyExists => {
                    // Not every file system has hard links.
                    absent_is_fine(fs::copy(from, to))?;
                }
                _ => {}
            }
        }
        cache.charge(&mut self.charged, total + disk_usage(&self.folder)?.saturating_sub(before));
        Ok(name)
    }

    /// `spared` are NAMEs.
    pub(super) fn delete_all_but(&mut self, cache: &Cache, spared: &[&str]) -> io::Result<()> {
        for file in self.files()? {
            let name = file.file_name();
            if !spared.iter().any(|it| name.as_encoded_bytes().starts_with(it.as_bytes())) {
                absent_is_fine(fs::remove_file(file.path()))?;
            }
        }
        if spared.is_empty() {
            absent_is_fine(fs::remove_dir(&self.folder))?;
        }
        self.recount(cache)
    }

    /// Tells the ledger what is there. The user may have taken files away.
    pub(super) fn recount(&mut self, cache: &Cache) -> io::Result<()> {
        let mut bytes = absent_is_fine(disk_usage(&self.folder))?.unwrap_or(0);
        let mut inodes = HashSet::new();
        for file in self.files()? {
            let found = file.metadata()?;
            if inodes.insert(found.ino()) {
                bytes += cache.footprint(found.len());
            }
        }
        cache.charge(&mut self.charged, bytes);
        Ok(())
    }

    fn files(&self) -> io::Result<Vec<fs::DirEntry>> {
        absent_is_fine(fs::read_dir(&self.folder))?.into_iter().flatten().collect()
    }
}
