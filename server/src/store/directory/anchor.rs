//! Holds the export's top directory open, and only lends it while its path still leads to it.
//!
//! A descriptor alone would go on leading to a directory that a mount has hidden, or to a disk that
//! has been detached, where nobody would look for what is written. Every method blocks.

use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use larder_proto::{ChunkId, Errno, Error, Result};
use parking_lot::Mutex;
use rustix::fs::{self, AtFlags, Mode, OFlags, StatxFlags};

use super::file_system::{self, Identity};
use super::mounts::MountTable;
use super::register::Register;

pub(super) struct Anchor {
    pub path: PathBuf,
    pub identity: Identity,
    top: Mutex<Arc<Top>>,
}

pub(super) struct Top {
    pub fd: OwnedFd,
    location: Location,
}

/// No other directory can have it while this one is open.
#[derive(PartialEq)]
struct Location {
    mount: u64,
    st_dev: u64,
    inode: u64,
}

impl Anchor {
    pub(super) fn open(path: &Path) -> Result<Self> {
        let top = Top::open(path)?;
        let identity = file_system::identity_of_directory(&top.fd, path)?;
        Ok(Self { path: path.to_owned(), identity, top: Arc::new(top).into() })
    }

    /// Follows the directory if its disk has been mounted again. Fails with EIO while anything
    /// else is at its path: a proxy then keeps its unsent writes, and tries again.
    pub(super) fn get(&self) -> Result<Arc<Top>> {
        let held = self.top.lock().clone();
        if Location::of(fs::CWD, &self.path).is_ok_and(|now| now == held.location) {
            return Ok(held);
        }
        let cause = match Top::open(&self.path) {
            Ok(top)
                if file_system::identity_of_directory(&top.fd, &self.path)? == self.identity =>
            {
                let top = Arc::new(top);
                *self.top.lock() = top.clone();
                return Ok(top);
            }
            Ok(_) => "a disk was mounted or unmounted there, or it was replaced".to_owned(),
            Err(error) => error.to_string(),
        };
        let message = format!(
            "{:?} is no longer the directory that the server exports ({cause}); put that back, or restart the server to export what is there now",
            self.path
        );
        Err(Error::new(Errno::EIO, message))
    }

    /// The export's id. It comes from the path and the inode, which the tops of two disks share, so
    /// only the first directory that had those gets it.
    pub(super) fn export_id(&self, register: &mut Register) -> u64 {
        let inode = self.top.lock().location.inode.to_le_bytes();
        let wanted = ChunkId::of(&[self.path.as_os_str().as_encoded_bytes(), &inode].concat());
        register.number(&[self.identity], wanted.key())
    }

    /// Fails if the directory is only what the disk of the last start was mounted over.
    pub(super) fn refuse_bare_mount_point(&self, register: &mut Register) -> Result<()> {
        let path = &self.path;
        let points = MountTable::open()?.read()?.into_iter().map(|mount| mount.point);
        // In a chroot, the table may have no entry above it.
        let nearest = points.filter(|point| path.starts_with(point)).max().unwrap_or("/".into());
        if let Some(last) = register.last_mount_point(path)
            && !nearest.starts_with(last)
            && std::fs::read_dir(path)?.next().is_none()
        {
            let message = format!(
                "cannot export {path:?}: it is empty, and the disk that it was on is not mounted on {last:?}; mount that, or put a file in it to export it as it is"
            );
            return Err(Error::new(Errno::EINVAL, message));
        }
        register.set_mount_point(path, &nearest);
        Ok(())
    }
}

impl Top {
    fn open(path: &Path) -> Result<Self> {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let fd = fs::open(path, flags, Mode::empty())?;
        Ok(Self { location: Location::of(&fd, Path::new(""))?, fd })
    }

    pub(super) fn st_dev(&self) -> u64 {
        self.location.st_dev
    }
}

impl Location {
    fn of(from: impl AsFd, path: &Path) -> Result<Self> {
        let flags = AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW | AtFlags::STATX_DONT_SYNC;
        let found = fs::statx(from, path, flags, StatxFlags::INO | StatxFlags::MNT_ID)?;
        let st_dev = fs::makedev(found.stx_dev_major, found.stx_dev_minor);
        Ok(Self { mount: found.stx_mnt_id, st_dev, inode: found.stx_ino })
    }
}
