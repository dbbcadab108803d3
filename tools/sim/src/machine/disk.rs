//! Remembers what a proxy has synced in its cache folder, so that a power cut can tear the rest.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::kernel::{between, one_in, pick};
use crate::trace::{note, reach};

type Inode = u64;

#[derive(Default)]
pub(crate) struct Disk {
    /// Of the logs. An object is written once, so it is enough to know that it was synced.
    contents: BTreeMap<Inode, Vec<u8>>,
    files: BTreeSet<Inode>,
    folders: BTreeMap<PathBuf, Names>,
}

type Names = BTreeMap<PathBuf, Inode>;

pub(crate) fn journal_in(cache: &Path) -> PathBuf {
    cache.join("larder-cache-v1/journal")
}

pub(crate) fn objects_in(cache: &Path) -> PathBuf {
    cache.join("larder-cache-v1/objects")
}

/// It leads to the file even if that has lost its name.
pub(super) fn path_of(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

impl Disk {
    pub(super) fn sync_file(&mut self, path: &Path) -> io::Result<()> {
        let inode = fs::metadata(path)?.ino();
        self.files.insert(inode);
        if fs::read_link(path)?.parent().is_some_and(|folder| folder.ends_with("journal")) {
            self.contents.insert(inode, fs::read(path)?);
        }
        Ok(())
    }

    pub(super) fn sync_folder(&mut self, path: &Path) -> io::Result<()> {
        let folder = fs::read_link(path)?;
        self.folders.insert(folder.clone(), names_in(&folder)?);
        Ok(())
    }

    pub(super) fn sync_all_in(&mut self, path: &Path) -> io::Result<()> {
        self.files.extend(names_in(path)?.into_values());
        self.sync_folder(path)
    }

    /// Leaves of the logs and the objects what a disk may have kept. All of that is stable then.
    pub(crate) fn cut_power(&mut self, cache: &Path) -> io::Result<()> {
        let (journal, objects) = (journal_in(cache), objects_in(cache));
        self.tear_logs(&journal)?;
        let stable_names = self.folders.remove(&objects).unwrap_or_default();
        for (path, inode) in names_in(&objects)? {
            if !stable_names.contains_key(&path) && one_in(4) {
                fs::remove_file(path)?;
            } else if !self.files.contains(&inode) && one_in(3) {
                let file = File::options().write(true).open(path)?;
                file.set_len(between(0..=file.metadata()?.len()))?;
            }
        }
        for folder in [journal.clone(), objects] {
            let names = names_in(&folder)?;
            self.files.extend(names.values());
            self.folders.insert(folder, names);
        }
        for (path, inode) in names_in(&journal)? {
            self.contents.insert(inode, fs::read(path)?);
        }
        Ok(())
    }

    fn tear_logs(&mut self, journal: &Path) -> io::Result<()> {
        let names = names_in(journal)?;
        let mut written = BTreeMap::new();
        for (path, inode) in &names {
            written.insert(*inode, fs::read(path)?);
            fs::remove_file(path)?;
        }
        let stable_names = self.folders.remove(journal).unwrap_or_default();
        for (path, inode) in if one_in(2) { names } else { stable_names } {
            let mut kept = self.contents.remove(&inode).unwrap_or_default();
            let rest = written.get(&inode).map_or(&[][..], |all| &all[kept.len()..]);
            let length = pick(&[0, rest.len(), between(0..=rest.len() as u64) as usize]);
            note!("its log keeps {} synced bytes, and {length} of {}", kept.len(), rest.len());
            if length < rest.len() {
                reach("torn logs");
            }
            kept.extend(&rest[..length]);
            // Some file systems have the length on disk before the bytes.
            if one_in(4) {
                kept.resize(kept.len() + rest.len() - length, 0);
            }
            fs::write(path, kept)?;
        }
        Ok(())
    }

    /// Flips one bit in a log. False if there is none.
    pub(crate) fn damage_log(&mut self, cache: &Path) -> io::Result<bool> {
        let Some((path, inode)) = names_in(&journal_in(cache))?.pop_first() else {
            return Ok(false);
        };
        let mut bytes = fs::read(&path)?;
        if bytes.is_empty() {
            return Ok(false);
        }
        let at = between(0..=bytes.len() as u64 - 1) as usize;
        bytes[at] ^= 1 << between(0..=7);
        self.contents.insert(inode, bytes.clone());
        fs::write(path, bytes).map(|()| true)
    }
}

fn names_in(folder: &Path) -> io::Result<Names> {
    use std::os::unix::fs::DirEntryExt;
    fs::read_dir(folder)?.map(|entry| entry.map(|it| (it.path(), it.ino()))).collect()
}
