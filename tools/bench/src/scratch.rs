//! A folder that is removed on drop, whatever the modes of the folders in it.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use bytesize::{ByteSize, MIB};
use tempfile::TempDir;
use walkdir::WalkDir;

/// Room for logs, state folders and the file system's own bookkeeping.
const SPARE_BYTES: u64 = 256 * MIB;

pub(crate) struct Scratch(TempDir);

impl Scratch {
    pub(crate) fn new(parent: &Path) -> Result<Self> {
        // Short, because the path of a Unix socket in it may have only 107 bytes.
        let folder = TempDir::with_prefix_in("bench-", parent).with_context(|| {
            format!("cannot make a folder in {} (--scratch names another)", parent.display())
        })?;
        Ok(Self(folder))
    }

    pub(crate) fn path(&self) -> &Path {
        self.0.path()
    }

    pub(crate) fn require_free(&self, bytes: u64) -> Result<()> {
        let status = rustix::fs::statvfs(self.path())?;
        let (free, needed) = (status.f_bavail * status.f_frsize, bytes + SPARE_BYTES);
        ensure!(
            free >= needed,
            "it needs {} but {} has {} free; make room, or name another folder with --scratch",
            ByteSize(needed),
            self.path().parent().unwrap_or(self.path()).display(),
            ByteSize(free),
        );
        Ok(())
    }

    /// Writes out dirty pages, so that a measurement does not pay for its own set-up.
    pub(crate) fn sync(&self) -> Result<()> {
        Ok(rustix::fs::syncfs(fs::File::open(self.path())?)?)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // A copied tree may hold read-only folders, which cannot be emptied as they are.
        let entries = WalkDir::new(self.path()).into_iter().flatten();
        for folder in entries.filter(|entry| entry.file_type().is_dir()) {
            let _ = fs::set_permissions(folder.path(), Permissions::from_mode(0o700));
        }
        if let Err(error) = fs::remove_dir_all(self.path()) {
            eprintln!("cannot remove {}: {error}; remove it by hand", self.path().display());
        }
    }
}
