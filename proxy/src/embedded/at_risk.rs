//! Marks for closed files whose changes would not survive the process, so that their loss is told.
//!
//! A mark is a symlink in the cache folder, `at-risk-RUN-ID`, whose text is the file's path. One
//! that another run has left stands for a loss. Like the journal, it survives `kill -9`, but not a
//! power cut. Every function blocks.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::{fs, io};

use larder_proto::RemotePath;

use crate::lease::random;

const PREFIX: &str = "at-risk-";
static OWN_PREFIX: LazyLock<String> = LazyLock::new(|| format!("{PREFIX}{:016x}-", random()));

/// Drop it once the changes are safe, or discarded.
pub(crate) struct Mark(PathBuf);

/// A mark that an earlier run has left.
pub(super) struct Loss {
    pub path: RemotePath,
    pub mark: PathBuf,
}

impl Mark {
    pub(crate) fn make(cache_folder: &Path, path: &RemotePath) -> io::Result<Self> {
        let mark = cache_folder.join(format!("{}{:016x}", *OWN_PREFIX, random()));
        std::os::unix::fs::symlink(OsStr::from_bytes(path.as_bytes()), &mark)?;
        Ok(Self(mark))
    }
}

impl Drop for Mark {
    /// Not left to a task, which the end of the process could overtake.
    fn drop(&mut self) {
        if let Err(error) = tokio::task::block_in_place(|| fs::remove_file(&self.0)) {
            tracing::warn!("cannot remove {:?}, so a loss will be reported: {error}", self.0);
        }
    }
}

pub(super) fn losses(cache_folder: &Path) -> io::Result<Vec<Loss>> {
    let mut losses = Vec::new();
    for entry in fs::read_dir(cache_folder)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        if name.starts_with(PREFIX) && !name.starts_with(&*OWN_PREFIX) {
            let text = fs::read_link(entry.path()).unwrap_or_default();
            let path = RemotePath::parse(text.as_os_str().as_bytes()).unwrap_or_default();
            losses.push(Loss { path, mark: entry.path() });
        }
    }
    Ok(losses)
}

impl Loss {
    pub(super) fn message(&self) -> String {
        format!(
            "{}: its changes are LOST: the mount was killed before the cache or the server had \
             confirmed them; look at the file, and write it again if need be",
            self.path
        )
    }
}
