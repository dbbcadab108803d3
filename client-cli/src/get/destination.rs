//! The local end of `get`. A file takes its name only once it is complete.

use std::ffi::{OsStr, OsString};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};
use std::{fs, io};

use bytes::Bytes;
use larder_client::Metadata;
use larder_proto::{AttributeUpdate, Errno, Timestamp};
use rustix::fs::{self as sys, AtFlags, Mode, OFlags, Timespec, Timestamps};

use super::temporary::TemporaryName;
use crate::Keep;
use crate::failure::{Failure, Result};
use crate::links::LocalKey;
use crate::local::{HOLE_BYTES, OWNER_ALL, Stream, blocking, is_zeros};

/// A file without a name can be given one only through this directory.
const OWN_DESCRIPTORS: &str = "/proc/self/fd";
static CAN_LINK_UNNAMED: LazyLock<bool> = LazyLock::new(|| Path::new(OWN_DESCRIPTORS).is_dir());

/// Where a file that the user named goes.
pub(super) enum Destination {
    File(Place),
    /// A device or FIFO, which is written to and never replaced.
    Stream(Stream),
}

#[derive(Clone)]
pub(super) struct Directory {
    fd: Arc<OwnedFd>,
    /// Nothing is written by way of it.
    path: Arc<Path>,
}

/// One name in an open directory.
#[derive(Clone)]
pub(super) struct Place {
    parent: Directory,
    name: OsString,
}

/// A file that is being received. Dropping it leaves nothing behind.
pub(super) struct Partial {
    place: Place,
    file: Arc<fs::File>,
    /// Only on a file system that has no unnamed files.
    name: Option<TemporaryName>,
    size: u64,
}

/// A file that is complete. It holds no directory open, since a tree can have very many.
#[derive(Clone)]
pub(super) struct Saved {
    path: PathBuf,
    key: LocalKey,
}

impl Destination {
    /// Follows a symlink at `path` only if the user wrote all of `path`. Otherwise it is replaced:
    /// the export may have put it there, even for an earlier argument of this command.
    pub(super) async fn find(path: PathBuf, is_spelled_out: bool) -> Result<Self> {
        let is_descriptor = ["/dev/stderr", "/dev/fd", OWN_DESCRIPTORS]
            .iter()
            .any(|prefix| path.starts_with(prefix));
        let named = path.clone();
        let examine = if is_spelled_out { fs::metadata } else { fs::symlink_metadata };
        let file = blocking(&path, move || match examine(named.clone()) {
            Ok(found) if found.is_symlink() => Ok(Some(named)),
            Ok(found) if is_descriptor || !found.is_file() => Ok(None),
            Ok(_) if is_spelled_out && named.is_symlink() => fs::canonicalize(named).map(Some),
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => Ok(Some(named)),
        });
        Ok(match file.await? {
            Some(path) => Self::File(Place::at(path).await?),
            None => Self::Stream(Stream::open(&path).await?),
        })
    }
}

impl Directory {
    /// Opens a directory that the user named. The empty path is the current one.
    pub(super) async fn open(path: PathBuf) -> Result<Self> {
        let full = Path::new(".").join(&path);
        // O_PATH needs no read permission, which a drop box does not give.
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let fd = blocking(&path, move || Ok(sys::open(full, flags, Mode::empty())?)).await?;
        Ok(Self { fd: Arc::new(fd), path: path.into() })
    }

    pub(super) fn place(&self, name: &OsStr) -> Place {
        Place { parent: self.clone(), name: name.into() }
    }

    pub(super) async fn finish(self, metadata: Metadata, keep: Keep) -> Result<()> {
        blocking(&self.path.clone(), move || set_attributes(&*self.fd, &metadata, keep)).await
    }
}

impl Place {
    pub(super) async fn at(path: PathBuf) -> Result<Self> {
        let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else {
            return Err(Failure::at(&path, Errno::ENOENT, "no such directory"));
        };
        Ok(Directory::open(parent.into()).await?.place(name))
    }

    /// Makes a directory or takes the one that exists, writable either way.
    pub(super) async fn make_directory(self, mode: u32) -> Result<Directory> {
        let path = self.path();
        let mode = Mode::from_raw_mode(mode & AttributeUpdate::MODE_MASK | OWNER_ALL);
        let made = blocking(&path, move || {
            match sys::mkdirat(&self.parent.fd, &self.name, mode) {
                Err(rustix::io::Errno::EXIST) => {}
                result => result?,
            }
            let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
            let fd = sys::openat(&self.parent.fd, &self.name, flags, Mode::empty())?;
            if sys::fstat(&fd)?.st_mode & OWNER_ALL != OWNER_ALL {
                sys::fchmod(&fd, mode)?;
            }
            Ok(Arc::new(fd))
        });
        match made.await {
            Err(failure) if failure.is(Errno::ENOTDIR) || failure.is(Errno::ELOOP) => {
                Err(Failure::not_replaced_by_directory(&path))
            }
            result => Ok(Directory { fd: result?, path: path.into() }),
        }
    }

    pub(super) async fn make_symlink(self, metadata: Metadata) -> Result<()> {
        blocking(&self.path(), move || {
            let (parent, target) =
                (&self.parent.fd, metadata.symlink_target().unwrap_or(Path::new("")));
            let (name, ()) = TemporaryName::make(parent, |name| {
                sys::symlinkat(target, parent, name)?;
                sys::utimensat(parent, name, &times(&metadata), AtFlags::SYMLINK_NOFOLLOW)
            })?;
            name.rename_to(&self.name)
        })
        .await
    }

    /// Becomes another name of `first`, in place of whatever has this one.
    pub(super) async fn link(self, first: Saved) -> Result<()> {
        blocking(&self.path(), move || {
            let parent = &self.parent.fd;
            let is_first = |name: &OsStr| {
                sys::statat(parent, name, AtFlags::SYMLINK_NOFOLLOW)
                    .is_ok_and(|it| (it.st_dev, it.st_ino) == first.key)
            };
            if is_first(&self.name) {
                return Ok(());
            }
            let (name, is_linked) = TemporaryName::make(parent, |name| {
                sys::linkat(sys::CWD, &first.path, parent, name, AtFlags::empty())
                    .map(|()| is_first(name))
            })?;
            if !is_linked {
                return Err(io::Error::other("the copy of its other name has been replaced"));
            }
            name.rename_to(&self.name)
        })
        .await
    }

    pub(super) async fn start_file(self) -> Result<Partial> {
        blocking(&self.path(), move || {
            let (parent, private) = (&self.parent.fd, Mode::RUSR | Mode::WUSR);
            let flags = OFlags::WRONLY | OFlags::CLOEXEC;
            // An unnamed file leaves no litter even after SIGKILL.
            let unnamed = CAN_LINK_UNNAMED
                .then(|| sys::openat(parent, ".", flags | OFlags::TMPFILE, private).ok());
            let (name, fd) = match unnamed.flatten() {
                Some(fd) => (None, fd),
                None => {
                    let flags = flags | OFlags::CREATE | OFlags::EXCL;
                    let (name, fd) = TemporaryName::make(parent, |name| {
                        sys::openat(parent, name, flags, private)
                    })?;
                    (Some(name), fd)
                }
            };
            Ok(Partial { place: self, file: Arc::new(fd.into()), name, size: 0 })
        })
        .await
    }

    fn path(&self) -> PathBuf {
        self.parent.path.join(&self.name)
    }
}

impl Partial {
    pub(super) async fn append(&mut self, block: Bytes) -> Result<()> {
        let (file, offset) = (Arc::clone(&self.file), self.size);
        self.size += block.len() as u64;
        blocking(&self.place.path(), move || write_sparse(&file, offset, &block)).await
    }

    /// Sets the mode and mtime, and replaces whatever has the name.
    pub(super) async fn finish(self, metadata: Metadata, keep: Keep) -> Result<Saved> {
        let Self { place, file, name, size } = self;
        blocking(&place.path(), move || {
            let written = file.metadata()?;
            if written.len() < size {
                file.set_len(size)?;
            }
            set_attributes(&*file, &metadata, keep)?;
            let saved = Saved { path: place.path(), key: (written.dev(), written.ino()) };
            if let Some(name) = name {
                return name.rename_to(&place.name).map(|()| saved);
            }
            let (parent, unnamed) =
                (&place.parent.fd, format!("{OWN_DESCRIPTORS}/{}", file.as_raw_fd()));
            let link = |name: &OsStr| {
                sys::linkat(sys::CWD, &unnamed, parent, name, AtFlags::SYMLINK_FOLLOW)
            };
            match link(&place.name) {
                Err(rustix::io::Errno::EXIST) => {
                    TemporaryName::make(parent, link)?.0.rename_to(&place.name)?;
                }
                result => result?,
            }
            Ok(saved)
        })
        .await
    }
}

/// Writes `data` but for its long runs of zeros, which stay holes.
fn write_sparse(file: &fs::File, offset: u64, data: &[u8]) -> io::Result<()> {
    let mut start = 0;
    for (index, part) in data.chunks_exact(HOLE_BYTES).enumerate() {
        if is_zeros(part) {
            file.write_all_at(&data[start..index * HOLE_BYTES], offset + start as u64)?;
            start = (index + 1) * HOLE_BYTES;
        }
    }
    file.write_all_at(&data[start..], offset + start as u64)
}

fn set_attributes(fd: impl AsFd, metadata: &Metadata, keep: Keep) -> io::Result<()> {
    // First, because it takes the write bit.
    for (name, value) in metadata.xattrs().filter(|_| keep.xattrs) {
        sys::fsetxattr(&fd, name, value, sys::XattrFlags::empty())?;
    }
    // The copy belongs to whoever runs `get`, so a setuid bit would hand out that user's rights.
    let mode = Mode::from_raw_mode(metadata.mode() & AttributeUpdate::MODE_MASK);
    sys::futimens(&fd, &times(metadata))?;
    Ok(sys::fchmod(&fd, mode)?)
}

fn times(metadata: &Metadata) -> Timestamps {
    let modified = Timestamp::from(metadata.modified());
    Timestamps {
        last_access: Timespec { tv_sec: 0, tv_nsec: sys::UTIME_OMIT },
        last_modification: Timespec {
            tv_sec: modified.seconds(),
            tv_nsec: modified.nanos().into(),
        },
    }
}
