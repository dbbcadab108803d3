//! The rule of `cp` and `mv` for where a source ends up, shared by `get`, `put` and `mv`.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt, path::Path, path::PathBuf};

use larder_client::Client;
use larder_proto::Errno;

use crate::failure::{Failure, Reach, Result};

/// The last argument of a command.
pub(crate) struct Target<'a> {
    path: &'a Path,
    is_directory: bool,
}

impl<'a> Target<'a> {
    pub(crate) fn new(path: &'a Path, is_directory: bool, sources: usize) -> Result<Self> {
        if sources > 1 && !is_directory {
            let cause = "not a directory, which it must be for several sources";
            return Err(Failure::at(path, Errno::ENOTDIR, cause));
        }
        Ok(Self { path, is_directory })
    }

    pub(crate) async fn in_export(client: &Client, path: &'a Path, sources: usize) -> Result<Self> {
        let is_directory = match client.metadata(path).await.map_err(Failure::from) {
            Ok(metadata) => metadata.is_dir(),
            Err(failure) if failure.reach == Reach::Everything => {
                return Err(failure);
            }
            // The call that makes the copy will say what is wrong, if anything is.
            Err(_) => false,
        };
        Self::new(path, is_directory, sources)
    }

    /// Whether the contents of `source` go straight into the target, which is otherwise left alone.
    pub(crate) fn merges(&self, source: &Path) -> bool {
        self.is_directory && last_name(source).is_none()
    }

    /// The path that `source` will have.
    pub(crate) fn place(&self, source: &Path, source_is_directory: bool) -> Result<PathBuf> {
        if self.is_directory {
            return Ok(last_name(source).map_or_else(|| self.path.into(), |n| self.path.join(n)));
        }
        if names_a_directory(self.path) && !source_is_directory {
            return Err(Failure::at(self.path, Errno::ENOTDIR, "not a directory; create it first"));
        }
        Ok(self.path.into())
    }
}

/// The name that `path` ends in. Unlike [`Path::file_name`], `None` for `a/.`.
pub(crate) fn last_name(path: &Path) -> Option<&OsStr> {
    let mut names = path.as_os_str().as_bytes().rsplit(|&byte| byte == b'/');
    let name = names.find(|name| !name.is_empty())?;
    (!matches!(name, b"." | b"..")).then(|| OsStr::from_bytes(name))
}

/// Whether `path` is written so that only a directory fits it.
pub(crate) fn names_a_directory(path: &Path) -> bool {
    path.as_os_str().as_bytes().ends_with(b"/") || last_name(path).is_none()
}

pub(crate) fn is_dash(path: &Path) -> bool {
    path.as_os_str() == "-"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sources_land_where_cp_puts_them() {
        let cases = [
            ("a/src", "dst", true, "dst/src"),
            ("a/src/", "dst", true, "dst/src"),
            ("a/src/.", "dst", true, "dst"),
            ("a/..", "dst", true, "dst"),
            ("/", "dst", true, "dst"),
            ("a/src", "dst", false, "dst"),
            ("a/src", "dst/", false, "dst/"),
        ];
        for (source, path, exists, placed) in cases {
            let target = Target::new(Path::new(path), exists, 1).unwrap();
            assert_eq!(target.place(Path::new(source), true).unwrap().as_os_str(), placed);
        }
    }

    #[test]
    fn absent_directory_is_not_turned_into_a_file() {
        let target = Target::new(Path::new("dst/"), false, 1).unwrap();
        assert!(target.place(Path::new("f"), false).unwrap_err().is(Errno::ENOTDIR));
        assert!(Target::new(Path::new("dst"), false, 2).is_err());
    }
}
