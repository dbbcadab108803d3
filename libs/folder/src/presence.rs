//! Tells whether a folder has been removed from under the process that has claimed it.

use std::collections::BTreeSet;
use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{PoisonError, RwLock};

/// The folder and its subfolders as they were, to compare with what is there now.
#[derive(Debug)]
pub struct Presence {
    folder: PathBuf,
    kind: &'static str,
    locked: Metadata,
    subfolders: RwLock<BTreeSet<PathBuf>>,
}

impl Presence {
    pub(crate) fn new(folder: PathBuf, kind: &'static str, locked: Metadata) -> Self {
        Self { folder, kind, locked, subfolders: RwLock::default() }
    }

    pub(crate) fn folder(&self) -> &Path {
        &self.folder
    }

    pub(crate) fn expect(&self, subfolder: PathBuf) {
        self.subfolders.write().unwrap_or_else(PoisonError::into_inner).insert(subfolder);
    }

    /// Fails if any of it is gone, or the folder is another by now. The error names the folder, and
    /// is never `NotFound`, which a caller would take to be about the user's own file. Blocks.
    pub fn check(&self) -> io::Result<()> {
        let inode = |found: &Metadata| (found.dev(), found.ino());
        let subfolders = self.subfolders.read().unwrap_or_else(PoisonError::into_inner);
        if fs::metadata(&self.folder).is_ok_and(|now| inode(&now) == inode(&self.locked))
            && subfolders.iter().all(|subfolder| subfolder.is_dir())
        {
            return Ok(());
        }
        let given = self.folder.parent().unwrap_or(&self.folder);
        Err(io::Error::other(format!(
            "the {} folder {:?}, or a part of it, was removed while in use; put it back, or restart the Larder process that uses it",
            self.kind,
            std::path::absolute(given).as_deref().unwrap_or(given),
        )))
    }
}
