//! The editor's copy, alone in a folder that only the user can enter. Dropping it removes nothing.

use std::fs::{self, Permissions};
use std::io::{self, BufRead, BufReader};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::{env, ffi::OsStr, path::Path, path::PathBuf};

use sha2::{Digest, Sha256};

use crate::Report;
use crate::failure::{Result, shown};
use crate::local::{OWNER_ALL, blocking};

pub(super) struct PrivateCopy {
    folder: PathBuf,
    /// Absolute, so that no editor takes it for an option.
    path: PathBuf,
    /// The hash of the content that the editor was given.
    original: [u8; 32],
}

impl PrivateCopy {
    /// An empty copy. It has the file's own name, by which editors choose a syntax.
    pub(super) async fn create(name: &OsStr) -> Result<Self> {
        let name = name.to_owned();
        let created = blocking(&env::temp_dir(), move || {
            let folder = tempfile::Builder::new()
                .prefix("larder-edit-")
                .permissions(Permissions::from_mode(OWNER_ALL))
                .tempdir()?;
            let path = std::path::absolute(folder.path().join(name))?;
            fs::File::options().write(true).create_new(true).mode(0o600).open(&path)?;
            Ok(Self { folder: folder.keep(), path, original: [0; 32] })
        })
        .await;
        created.map_err(|failure| failure.followed_by("set TMPDIR to a folder for the copy"))
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    /// Notes the present content as the original.
    pub(super) async fn seal(&mut self, read_only: bool) -> Result<()> {
        self.original = self.hash().await?;
        let (path, mode) = (self.path.clone(), if read_only { 0o400 } else { 0o600 });
        blocking(&self.path, move || fs::set_permissions(path, Permissions::from_mode(mode))).await
    }

    pub(super) async fn is_changed(&self) -> Result<bool> {
        Ok(self.hash().await? != self.original)
    }

    /// Removes the folder, with any backups that the editor made.
    pub(super) async fn remove(&self, report: &Report) {
        let folder = self.folder.clone();
        if let Err(failure) = blocking(&self.folder, move || fs::remove_dir_all(folder)).await {
            report.say(format_args!("warning: cannot remove {failure}"));
        }
    }

    /// Spares other files: an editor that is killed leaves its unsaved work beside the copy.
    pub(super) async fn remove_unchanged(&self, report: &Report) {
        let (folder, path) = (self.folder.clone(), self.path.clone());
        let is_left = blocking(&self.folder, move || {
            let _ = fs::remove_file(path);
            Ok(fs::remove_dir(&folder).is_err() && folder.exists())
        });
        if is_left.await != Ok(false) {
            report.say(format_args!("the editor left other files in {}", shown(&self.folder)));
        }
    }

    /// Opens the path anew, because many editors save by renaming another file over it.
    async fn hash(&self) -> Result<[u8; 32]> {
        let path = self.path.clone();
        blocking(&self.path, move || {
            if !fs::metadata(&path)?.is_file() {
                return Err(io::Error::other("no longer a regular file"));
            }
            let mut content = BufReader::with_capacity(256 << 10, fs::File::open(path)?);
            let mut hash = Sha256::new();
            while let block @ [_, ..] = content.fill_buf()? {
                hash.update(block);
                let length = block.len();
                content.consume(length);
            }
            Ok(hash.finalize().into())
        })
        .await
    }
}
