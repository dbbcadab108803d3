//! The only way into the export. The kernel resolves every path beneath the root and through no
//! symlink (`openat2`), so no race can lead outside.

use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::Path;

use larder_proto::{Attributes, ChunkId, Errno, Error, Kind, Link, Name, RemotePath, Result, wire};
use rustix::fs::{self, Access, AtFlags, Mode, OFlags, ResolveFlags, Stat};
use rustix::io::Errno as Os;

use super::versions;

pub(super) struct Root {
    fd: OwnedFd,
    /// From the path and the inode.
    pub id: u64,
}

/// An entry that is located but not opened, so it may be a device or a FIFO.
pub(super) struct Node {
    fd: OwnedFd,
    pub stat: Stat,
}

/// An open directory, and a name in it that may or may not exist.
pub(super) struct Place {
    pub directory: OwnedFd,
    pub name: Name,
}

impl Root {
    pub(super) fn open(path: &Path) -> Result<Self> {
        let fd = fs::open(path, OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
        let id = ChunkId::of(
            &[path.as_os_str().as_encoded_bytes(), &fs::fstat(&fd)?.st_ino.to_le_bytes()].concat(),
        )
        .key();
        let root = Self { fd, id };

        let usable = root.node(&RemotePath::root()).and_then(|node| node.open());
        usable.map_err(|error| {
            error.about("the server needs Linux 5.6 or later, with /proc mounted")
        })?;
        Ok(root)
    }

    pub(super) fn space(&self) -> Result<wire::Space> {
        let disk = fs::fstatvfs(&self.fd)?;
        let [total_bytes, free_bytes, available_bytes] =
            [disk.f_blocks, disk.f_bfree, disk.f_bavail]
                .map(|blocks| blocks.saturating_mul(disk.f_frsize));
        Ok(wire::Space {
            total_bytes,
            free_bytes,
            available_bytes,
            total_files: disk.f_files,
            free_files: disk.f_ffree,
        })
    }

    /// `None` if the directory exists and the name does not.
    pub(super) fn find(&self, path: &RemotePath) -> Result<Option<Node>> {
        match (self.node(path), path.parent()) {
            (Err(error), Some(parent)) if error.is(Errno::ENOENT) => {
                self.node(&parent).map(|_| None)
            }
            (found, _) => found.map(Some),
        }
    }

    pub(super) fn node(&self, path: &RemotePath) -> Result<Node> {
        Node::new(self.resolve(path, OFlags::PATH | OFlags::NOFOLLOW)?)
    }

    pub(super) fn directory(&self, path: &RemotePath) -> Result<OwnedFd> {
        self.resolve(path, OFlags::RDONLY | OFlags::DIRECTORY)
    }

    /// The root has no place; `at_root` is the error for it.
    pub(super) fn place(&self, path: &RemotePath, at_root: Errno) -> Result<Place> {
        let (parent, name) = path.split().ok_or(at_root)?;
        Ok(Place { directory: self.directory(&parent)?, name })
    }

    /// A publish swaps the file, so it needs to write the directory too.
    pub(super) fn check_writable(&self, path: &RemotePath) -> Result<()> {
        if let Some(node) = self.find(path)? {
            if node.kind() != Kind::File {
                return Ok(());
            }
            fs::accessat(fs::CWD, node.handle(), Access::WRITE_OK, AtFlags::EACCESS)?;
        }
        let parent = self.node(&path.parent().ok_or(Errno::EISDIR)?)?;
        Ok(fs::accessat(fs::CWD, parent.handle(), Access::WRITE_OK, AtFlags::EACCESS)?)
    }

    fn resolve(&self, path: &RemotePath, flags: OFlags) -> Result<OwnedFd> {
        self.openat2(path, flags).map_err(|errno| match errno {
            Os::LOOP => self.first_link(path).map_or_else(|| errno.into(), Error::at_link),
            errno => errno.into(),
        })
    }

    fn openat2(&self, path: &RemotePath, flags: OFlags) -> rustix::io::Result<OwnedFd> {
        let path = if path.is_root() { b"." } else { path.as_bytes() };
        let confined = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS;
        fs::openat2(&self.fd, path, flags | OFlags::CLOEXEC, Mode::empty(), confined)
    }

    /// The longest part of `path` that resolves ends at the link that stopped the rest.
    fn first_link(&self, path: &RemotePath) -> Option<Link> {
        let (path, fd) = path.ancestors().find_map(|path| {
            self.openat2(&path, OFlags::PATH | OFlags::NOFOLLOW).ok().map(|fd| (path, fd))
        })?;
        let target = fs::readlinkat(fd, "", Vec::new()).ok()?;
        Some(Link { path, target: target.into_bytes().into() })
    }
}

impl Node {
    fn new(fd: OwnedFd) -> Result<Self> {
        Ok(Self { stat: fs::fstat(&fd)?, fd })
    }

    pub(super) fn kind(&self) -> Kind {
        versions::kind(&self.stat)
    }

    pub(super) fn is_same_file(&self, other: &Stat) -> bool {
        (self.stat.st_dev, self.stat.st_ino) == (other.st_dev, other.st_ino)
    }

    pub(super) fn restat(&self) -> Result<Stat> {
        Ok(fs::fstat(&self.fd)?)
    }

    pub(super) fn attributes(&self) -> Result<Attributes> {
        versions::attributes_at(&self.fd, b"", &self.restat()?)
    }

    /// Opens the entry for reading. The caller has checked its kind.
    pub(super) fn open(&self) -> Result<File> {
        Ok(File::open(self.handle())?)
    }

    /// A path that names exactly this entry, wherever it has moved.
    pub(super) fn handle(&self) -> String {
        handle(&self.fd)
    }
}

impl Place {
    pub(super) fn name(&self) -> &[u8] {
        self.name.as_bytes()
    }

    pub(super) fn find(&self) -> Result<Option<Node>> {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        match fs::openat(&self.directory, self.name(), flags, Mode::empty()) {
            Err(Os::NOENT) => Ok(None),
            found => Node::new(found?).map(Some),
        }
    }

    pub(super) fn node(&self) -> Result<Node> {
        self.find()?.ok_or_else(|| Errno::ENOENT.into())
    }

    pub(super) fn sync(&self) -> Result<()> {
        Ok(fs::fsync(&self.directory)?)
    }
}

pub(super) fn handle(fd: impl AsFd) -> String {
    format!("/proc/self/fd/{}", fd.as_fd().as_raw_fd())
}
