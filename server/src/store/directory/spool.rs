//! Short-lived names for staged files.
//!
//! A staged file has no name, but a rename needs one. It gets it in the state folder if that is on
//! the same file system, so that the export never shows a file of ours. Otherwise it gets a hidden
//! name beside its target, and a note in the state folder lets the next start remove it.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use larder_proto::{Errno, RemotePath, Result};
use parking_lot::Mutex;
use rustix::fs::{self, AtFlags, Dir, Mode, OFlags};
use uuid::Uuid;

use super::root::{self, Place, Root};

const PREFIX: &str = ".larder-";
const NOTE_SUFFIX: &str = ".note";

pub(super) struct Spool {
    path: PathBuf,
    directory: File,
    /// Unique to this process, so that no user's file is mistaken for ours.
    prefix: String,
    /// By name, the directory of each file that has one for its whole upload. Bounded by the stagings.
    created: Mutex<HashMap<String, Weak<Mutex<OwnedFd>>>>,
}

/// Removes its name, and its note, when dropped.
pub(super) struct TemporaryName {
    directory: Arc<Mutex<OwnedFd>>,
    name: String,
    note: Option<PathBuf>,
}

impl Spool {
    /// Removes what a server that died left behind.
    pub(super) fn open(path: &Path, root: &Root) -> Result<Self> {
        for entry in std::fs::read_dir(path)? {
            let entry = entry?.path();
            let Some(name) =
                entry.file_name().and_then(OsStr::to_str).filter(|name| name.starts_with(PREFIX))
            else {
                continue;
            };
            if let Some(name) = name.strip_suffix(NOTE_SUFFIX)
                && let Ok(parent) = RemotePath::from_wire(std::fs::read(&entry)?.into())
                && let Ok(directory) = root.directory_to_edit(&parent)
            {
                // Absent if the server died after the rename.
                let _ = fs::unlinkat(directory, name, AtFlags::empty());
            }
            std::fs::remove_file(entry)?;
        }
        let prefix = format!("{PREFIX}{}-", Uuid::new_v4().simple());
        Ok(Self {
            path: path.to_owned(),
            directory: File::open(path)?,
            prefix,
            created: Mutex::default(),
        })
    }

    pub(super) fn warn_if_apart(&self, root: &Root) -> Result<()> {
        if root.node(&RemotePath::root())?.stat.st_dev != fs::fstat(&self.directory)?.st_dev {
            tracing::warn!(
                "the state folder is on another file system than the export, so each publish will show a {PREFIX}* name there for a moment, and each edit will copy its file; --state-dir avoids that"
            );
        }
        Ok(())
    }

    pub(super) fn owns(&self, name: &[u8]) -> bool {
        name.starts_with(self.prefix.as_bytes())
    }

    /// Names an unnamed file on the file system of `directory`, which is at `parent`.
    pub(super) fn link(
        &self,
        file: impl AsFd,
        directory: impl AsFd,
        parent: &RemotePath,
    ) -> Result<TemporaryName> {
        self.link_outside(&file).or_else(|_| self.beside_target(directory, parent)?.given_to(file))
    }

    /// Gives a file a name in the state folder. Fails if that is on another file system.
    pub(super) fn link_outside(&self, file: impl AsFd) -> Result<TemporaryName> {
        let directory = Arc::new(Mutex::new(self.directory.try_clone()?.into()));
        TemporaryName { directory, name: self.new_name(), note: None }.given_to(file)
    }

    /// Creates a named file, for a file system that has no unnamed ones.
    pub(super) fn create(
        &self,
        directory: impl AsFd,
        parent: &RemotePath,
    ) -> Result<(File, TemporaryName)> {
        let name = self.beside_target(directory, parent)?;
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let mut created = self.created.lock();
        created.retain(|_, directory| directory.strong_count() > 0);
        created.insert(name.name.clone(), Arc::downgrade(&name.directory));
        drop(created);
        let file = fs::openat(&*name.directory.lock(), &name.name, flags, Mode::RUSR | Mode::WUSR)?;
        Ok((file.into(), name))
    }

    /// Moves the staged files in the directory at `path` to its parent, so that it can be removed.
    /// Fails with ENOTEMPTY at the first name that is not ours.
    pub(super) fn move_out_of(&self, root: &Root, path: &RemotePath) -> Result<()> {
        let parent = path.parent().ok_or(Errno::EBUSY)?;
        for entry in Dir::new(root.directory(path)?)? {
            let name = entry?.file_name().to_string_lossy().into_owned();
            if name == "." || name == ".." {
                continue;
            }
            let staged = self.created.lock().get(&name).and_then(Weak::upgrade);
            let staged = staged.ok_or(Errno::ENOTEMPTY)?;
            let (mut directory, above) = (staged.lock(), root.directory(&parent)?);
            fs::renameat(&*directory, &name, &above, &name)?;
            *directory = above;
            std::fs::write(self.note_of(&name), parent.as_bytes())?;
        }
        Ok(())
    }

    fn note_of(&self, name: &str) -> PathBuf {
        self.path.join(format!("{name}{NOTE_SUFFIX}"))
    }

    fn beside_target(&self, directory: impl AsFd, parent: &RemotePath) -> Result<TemporaryName> {
        let name = self.new_name();
        let note = self.note_of(&name);
        let name = TemporaryName {
            directory: Arc::new(Mutex::new(directory.as_fd().try_clone_to_owned()?)),
            name,
            note: Some(note.clone()),
        };
        std::fs::write(note, parent.as_bytes())?;
        Ok(name)
    }

    fn new_name(&self) -> String {
        format!("{}{}", self.prefix, Uuid::new_v4().simple())
    }
}

impl TemporaryName {
    fn given_to(self, file: impl AsFd) -> Result<Self> {
        let (from, follow) = (root::handle(file), AtFlags::SYMLINK_FOLLOW);
        fs::linkat(fs::CWD, from, &*self.directory.lock(), &self.name, follow)?;
        Ok(self)
    }

    /// The file that has this name, located but not opened.
    pub(super) fn locate(&self) -> Result<OwnedFd> {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        Ok(fs::openat(&*self.directory.lock(), &self.name, flags, Mode::empty())?)
    }

    pub(super) fn rename_to(&self, place: &Place, no_replace: bool) -> Result<()> {
        place.take(&*self.directory.lock(), self.name.as_bytes(), no_replace)
    }
}

impl Drop for TemporaryName {
    fn drop(&mut self) {
        // The name is gone already if it was renamed into place.
        let removed = fs::unlinkat(&*self.directory.lock(), &self.name, AtFlags::empty());
        if let (Ok(()) | Err(rustix::io::Errno::NOENT), Some(note)) = (removed, &self.note) {
            let _ = std::fs::remove_file(note);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn next_start_removes_a_name_left_in_the_export() {
        let (export, state) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let count = |dir: &tempfile::TempDir| std::fs::read_dir(dir.path()).unwrap().count();
        std::fs::write(export.path().join(".larder-of-a-user"), "").unwrap();
        let disks = tempfile::tempdir().unwrap();
        let root = Root::open(export.path(), disks.path()).unwrap();
        let spool = Spool::open(state.path(), &root).unwrap();
        let top = RemotePath::root();
        std::mem::forget(spool.create(root.directory(&top).unwrap(), &top).unwrap());
        assert_eq!((count(&export), count(&state)), (2, 1));

        Spool::open(state.path(), &root).unwrap();
        assert_eq!((count(&export), count(&state)), (1, 0));
    }
}
