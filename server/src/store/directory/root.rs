//! The only way into the export. The kernel resolves every path beneath the root and through no
//! symlink (`openat2`), so no race can lead outside.

use std::collections::HashSet;
use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::{Arc, OnceLock};

use larder_proto::{Attributes, Errno, Error, FileId, Kind, Link, Name, RemotePath, Result, wire};
use rustix::fs::{self, Access, AtFlags, Mode, OFlags, RenameFlags, ResolveFlags, Stat};
use rustix::io::Errno as Os;

use super::anchor::{Anchor, Top};
use super::devices::{Device, Devices};
use super::identities::{Identities, Inode};
use super::register::Register;
use super::versions;

pub(super) struct Root {
    anchor: Anchor,
    ids: Arc<Ids>,
    /// The same for as long as this directory of this disk is exported.
    pub id: u64,
}

/// What turns the kernel's numbers into ids that last.
struct Ids {
    devices: Devices,
    identities: Identities,
}

/// An entry that is located but not opened, so it may be a device or a FIFO.
pub(super) struct Node {
    fd: OwnedFd,
    pub stat: Stat,
    pub device: Device,
    /// Costs a system call, which most nodes can do without.
    inode: OnceLock<Inode>,
    ids: Arc<Ids>,
}

/// An open directory, and a name in it that may or may not exist.
pub(super) struct Place {
    pub directory: OwnedFd,
    pub name: Name,
    ids: Arc<Ids>,
}

impl Root {
    /// `state` is the folder that remembers the export's disks.
    pub(super) fn open(path: &Path, state: &Path) -> Result<Self> {
        let (anchor, mut register) = (Anchor::open(path)?, Register::open(state)?);
        anchor.refuse_bare_mount_point(&mut register)?;
        let id = anchor.export_id(&mut register);
        let (devices, identities) = (Devices::new(&anchor, register)?, Identities::open(state));
        let root = Self { anchor, ids: Arc::new(Ids { devices, identities }), id };

        let usable = root.node(&RemotePath::root()).and_then(|node| node.open());
        usable.map_err(|error| {
            error.about("the server needs Linux 5.6 or later, with /proc mounted")
        })?;
        Ok(root)
    }

    /// Fails, as every path then does, if the export is no longer at its place.
    pub(super) fn check(&self) -> Result<()> {
        self.top().map(drop)
    }

    fn top(&self) -> Result<Arc<Top>> {
        let top = self.anchor.get()?;
        self.ids.devices.root_is_on(top.st_dev());
        Ok(top)
    }

    pub(super) fn device_of(&self, entry: impl AsFd) -> Result<Device> {
        self.ids.devices.of(&entry, &fs::fstat(&entry)?)
    }

    pub(super) fn identities(&self) -> &Identities {
        &self.ids.identities
    }

    pub(super) fn space(&self) -> Result<wire::Space> {
        let disk = fs::fstatvfs(&self.top()?.fd)?;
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
        Node::new(self.resolve(path, OFlags::PATH | OFlags::NOFOLLOW)?, &self.ids)
    }

    /// `directory` is one that [`Self::directory`] gave.
    pub(super) fn node_in(&self, directory: impl AsFd, name: &Name) -> Result<Node> {
        Node::at(directory, name, &self.ids)
    }

    pub(super) fn directory(&self, path: &RemotePath) -> Result<OwnedFd> {
        self.resolve(path, OFlags::RDONLY | OFlags::DIRECTORY)
    }

    /// As [`Self::directory`], to make and remove names in. That needs no permission to list it.
    pub(super) fn directory_to_edit(&self, path: &RemotePath) -> Result<OwnedFd> {
        match self.directory(path) {
            Err(error) if error.is(Errno::EACCES) => {
                self.resolve(path, OFlags::PATH | OFlags::DIRECTORY)
            }
            opened => opened,
        }
    }

    /// The root has no place; `at_root` is the error for it.
    pub(super) fn place(&self, path: &RemotePath, at_root: Errno) -> Result<Place> {
        let (parent, name) = path.split().ok_or(at_root)?;
        Ok(Place { directory: self.directory_to_edit(&parent)?, name, ids: self.ids.clone() })
    }

    /// Syncs, once each, the file systems of the nearest directories at or above these paths.
    pub(super) fn sync_file_systems(&self, paths: &[RemotePath]) -> Result<()> {
        self.check()?;
        let mut synced = HashSet::new();
        for path in paths {
            let nearest = self.nearest_directory(path)?;
            if synced.insert(fs::fstat(&nearest)?.st_dev) {
                fs::syncfs(nearest)?;
            }
        }
        Ok(())
    }

    fn nearest_directory(&self, path: &RemotePath) -> Result<OwnedFd> {
        use Errno::{EACCES, ELOOP, ENAMETOOLONG, ENOENT, ENOTDIR, EPERM};
        for near in path.ancestors() {
            match self.directory(&near) {
                Err(error)
                    if matches!(
                        error.errno(),
                        ENOENT | ENOTDIR | ELOOP | EACCES | EPERM | ENAMETOOLONG
                    ) => {}
                opened => return opened,
            }
        }
        Err(EACCES.into())
    }

    /// A publish swaps the file, so it needs to write the directory too.
    pub(super) fn check_writable(&self, path: &RemotePath) -> Result<()> {
        if let Some(node) = self.find(path)? {
            if node.kind() != Kind::File {
                return Ok(());
            }
            fs::accessat(fs::CWD, node.handle(), Access::WRITE_OK, AtFlags::EACCESS)?;
        }
        self.check_directory_writable(path)
    }

    /// For the directory that `path` is in.
    pub(super) fn check_directory_writable(&self, path: &RemotePath) -> Result<()> {
        let parent = self.node(&path.parent().ok_or(Errno::EISDIR)?)?;
        Ok(fs::accessat(fs::CWD, parent.handle(), Access::WRITE_OK, AtFlags::EACCESS)?)
    }

    fn resolve(&self, path: &RemotePath, flags: OFlags) -> Result<OwnedFd> {
        let top = self.top()?;
        Self::openat2(&top, path, flags).map_err(|errno| match errno {
            Os::LOOP => Self::first_link(&top, path).map_or_else(|| errno.into(), Error::at_link),
            errno => errno.into(),
        })
    }

    fn openat2(top: &Top, path: &RemotePath, flags: OFlags) -> rustix::io::Result<OwnedFd> {
        let path = if path.is_root() { b"." } else { path.as_bytes() };
        let confined = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS;
        fs::openat2(&top.fd, path, flags | OFlags::CLOEXEC, Mode::empty(), confined)
    }

    /// The longest part of `path` that resolves ends at the link that stopped the rest.
    fn first_link(top: &Top, path: &RemotePath) -> Option<Link> {
        let (path, fd) = path.ancestors().find_map(|path| {
            Self::openat2(top, &path, OFlags::PATH | OFlags::NOFOLLOW).ok().map(|fd| (path, fd))
        })?;
        let target = fs::readlinkat(fd, "", Vec::new()).ok()?;
        Some(Link { path, target: target.into_bytes().into() })
    }
}

impl Node {
    fn new(fd: OwnedFd, ids: &Arc<Ids>) -> Result<Self> {
        let stat = fs::fstat(&fd)?;
        let device = ids.devices.of(&fd, &stat)?;
        Ok(Self { device, stat, fd, inode: OnceLock::new(), ids: ids.clone() })
    }

    fn at(directory: impl AsFd, name: &Name, ids: &Arc<Ids>) -> Result<Self> {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        Self::new(fs::openat(directory, name.as_bytes(), flags, Mode::empty())?, ids)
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
        self.completed(self.attributes_as(&self.restat()?))
    }

    /// Adds what a `stat` does not say.
    pub(super) fn completed(&self, attributes: Attributes) -> Result<Attributes> {
        versions::complete(attributes, &self.fd, b"")
    }

    /// What `stat` says of a regular file.
    pub(super) fn attributes_as(&self, stat: &Stat) -> Attributes {
        self.ids.identities.attributes(self.inode(), stat)
    }

    pub(super) fn inode(&self) -> Inode {
        *self.inode.get_or_init(|| Inode::at(&self.fd, b"", &self.stat, self.device))
    }

    pub(super) fn file_id(&self) -> FileId {
        self.ids.identities.file_id(self.inode())
    }

    /// Runs a change that leaves the content alone, and sets the mtime only if told.
    pub(super) fn keeping_content(
        &self,
        sets_mtime: bool,
        change: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        self.ids.identities.keeping_content(&[(self.fd.as_fd(), self.inode())], sets_mtime, change)
    }

    /// As [`Self::keeping_content`], for a change of both names.
    pub(super) fn keeping_content_with(
        &self,
        other: &Self,
        change: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let both = [self, other].map(|node| (node.fd.as_fd(), node.inode()));
        self.ids.identities.keeping_content(&both, false, change)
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

impl AsFd for Node {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

impl Place {
    pub(super) fn name(&self) -> &[u8] {
        self.name.as_bytes()
    }

    pub(super) fn find(&self) -> Result<Option<Node>> {
        match self.node() {
            Err(error) if error.is(Errno::ENOENT) => Ok(None),
            found => found.map(Some),
        }
    }

    pub(super) fn node(&self) -> Result<Node> {
        Node::at(&self.directory, &self.name, &self.ids)
    }

    /// Renames `name` in `directory` to this place.
    ///
    /// Where the file system cannot refuse to replace (NFS, CephFS, many on FUSE), this looks first.
    /// That is exact among proxies, since the caller has the path's lock. A link and an unlink would
    /// be exact for everybody, but there an unlink of an open file leaves a hidden name behind.
    pub(super) fn take(&self, directory: impl AsFd, name: &[u8], no_replace: bool) -> Result<()> {
        let rename =
            |flags| fs::renameat_with(&directory, name, &self.directory, self.name(), flags);
        if no_replace {
            match rename(RenameFlags::NOREPLACE) {
                Err(Os::INVAL | Os::NOSYS | Os::OPNOTSUPP) => {}
                renamed => return Ok(renamed?),
            }
            if self.find()?.is_some() {
                return Err(Errno::EEXIST.into());
            }
        }
        Ok(rename(RenameFlags::empty())?)
    }

    pub(super) fn sync(&self) -> Result<()> {
        match fs::fsync(&self.directory) {
            // It could not be opened for reading. Any file in it leads to its file system.
            Err(Os::BADF) => {
                let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
                Ok(fs::syncfs(fs::openat(&self.directory, ".", flags, Mode::empty())?)?)
            }
            synced => Ok(synced?),
        }
    }
}

pub(super) fn handle(fd: impl AsFd) -> String {
    format!("/proc/self/fd/{}", fd.as_fd().as_raw_fd())
}
