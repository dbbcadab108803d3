//! A folder that belongs to one Larder process: a proxy's cache or a server's state. Internal.
//!
//! Everything lives in one subfolder whose name carries the format version, such as
//! `larder-cache-v1`. A name cannot be torn or corrupted as a marker file's content can.

mod presence;

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use self::presence::Presence;

/// Holds the folder's lock until it is dropped.
#[derive(Debug)]
pub struct Folder {
    presence: Arc<Presence>,
    _lock: File,
}

#[derive(Clone, Copy, Debug)]
pub struct Format {
    /// `cache` or `state`. The flag that names the folder is `--KIND-dir`.
    pub kind: &'static str,
    pub version: u32,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot use {path:?} as the {} folder: {}", format.kind, self.advice())]
pub struct Error {
    path: PathBuf,
    format: Format,
    cause: Cause,
}

#[derive(Debug)]
enum Cause {
    Foreign,
    OtherVersion(String),
    InUse,
    Io(io::Error),
}

impl Folder {
    /// Creates the folder if need be, private to this user, and locks it.
    pub fn claim(path: &Path, format: Format) -> Result<Self, Error> {
        let claimed = Self::try_prepare(path, format).and_then(|inner| Self::lock(inner, format));
        claimed.map_err(|cause| Error { path: path.to_owned(), format, cause })
    }

    /// As [`Self::claim`], without the lock.
    pub fn prepare(path: &Path, format: Format) -> Result<(), Error> {
        let prepared = Self::try_prepare(path, format).map(drop);
        prepared.map_err(|cause| Error { path: path.to_owned(), format, cause })
    }

    fn try_prepare(path: &Path, format: Format) -> Result<PathBuf, Cause> {
        create_private(path)?;

        let prefix = format!("larder-{}-v", format.kind);
        let inner = format.inside(path);
        if !inner.is_dir() {
            let mut foreign = false;
            for entry in fs::read_dir(path)? {
                let name = entry?.file_name().to_string_lossy().into_owned();
                // Another process may have made it just now.
                if path.join(&name) == inner {
                    return Ok(inner);
                }
                if let Some(version) = name.strip_prefix(&prefix) {
                    return Err(Cause::OtherVersion(version.escape_debug().to_string()));
                }
                foreign |= name != "lost+found";
            }
            if foreign {
                return Err(Cause::Foreign);
            }
            create_private(&inner)?;
            File::open(path)?.sync_all()?;
        }
        Ok(inner)
    }

    fn lock(inner: PathBuf, format: Format) -> Result<Self, Cause> {
        let lock = File::open(&inner)?;
        match lock.try_lock() {
            Ok(()) => {
                let presence = Arc::new(Presence::new(inner, format.kind, lock.metadata()?));
                Ok(Self { presence, _lock: lock })
            }
            Err(TryLockError::WouldBlock) => Err(Cause::InUse),
            Err(TryLockError::Error(error)) => Err(error.into()),
        }
    }

    /// The versioned subfolder.
    pub fn path(&self) -> &Path {
        self.presence.folder()
    }

    /// Holds no lock.
    pub fn presence(&self) -> &Arc<Presence> {
        &self.presence
    }

    /// The path of a folder inside this one, created if need be.
    pub fn subfolder(&self, name: &str) -> io::Result<PathBuf> {
        let path = self.path().join(name);
        create_private(&path)?;
        self.presence.expect(path.clone());
        Ok(path)
    }
}

impl Format {
    /// The versioned subfolder of the folder at `path`.
    pub fn inside(self, path: &Path) -> PathBuf {
        path.join(format!("larder-{}-v{}", self.kind, self.version))
    }
}

/// The same for each process that claims the folder at `path` until the machine restarts. Two that
/// are running cannot share it: the folder is locked, and a copy has another inode.
pub fn identity(path: &Path) -> io::Result<Vec<u8>> {
    let (boot, folder) = (fs::read("/proc/sys/kernel/random/boot_id")?, fs::metadata(path)?);
    Ok([&boot[..], &folder.dev().to_le_bytes(), &folder.ino().to_le_bytes()].concat())
}

/// Creates a folder and its missing parents with mode 0700.
pub fn create_private(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

impl Error {
    fn advice(&self) -> String {
        let Format { kind, version } = self.format;
        match &self.cause {
            Cause::Foreign => format!(
                "it holds files that Larder did not put there; give --{kind}-dir a new or empty folder"
            ),
            Cause::OtherVersion(found) => format!(
                "it has format {found} and this Larder reads format {version}; use the release that wrote it"
            ),
            Cause::InUse => {
                format!("another Larder process is using it; give this one its own --{kind}-dir")
            }
            Cause::Io(error) => error.to_string(),
        }
    }
}

impl From<io::Error> for Cause {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FORMAT: Format = Format { kind: "cache", version: 1 };

    fn refusal(path: &Path) -> String {
        Folder::claim(path, FORMAT).unwrap_err().to_string()
    }

    #[test]
    fn folder_has_one_user_at_a_time() {
        let dir = tempfile::tempdir().unwrap();
        let first = Folder::claim(dir.path(), FORMAT).unwrap();
        assert!(refusal(dir.path()).contains("another Larder process"));
        drop(first);
        assert!(Folder::claim(dir.path(), FORMAT).is_ok());
    }

    #[test]
    fn somebody_elses_folder_is_refused_untouched() {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join("thesis.tex"), "mine").unwrap();
        assert!(refusal(dir.path()).contains("did not put there"));
        assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 1);
    }

    #[test]
    fn newer_format_is_refused() {
        let dir = tempfile::tempdir().unwrap();
        drop(Folder::claim(dir.path(), Format { version: 2, ..FORMAT }).unwrap());
        assert!(refusal(dir.path()).contains("has format 2"));
    }
}
