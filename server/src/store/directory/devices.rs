//! Gives each file system in the export a number that lasts, for its files' versions and ids.
//!
//! The kernel's `st_dev` depends on the order in which disks appear. A [`Device`] is the `st_dev`
//! that the file system had when this server first saw it. Every method blocks.

use std::collections::HashMap;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};

use larder_proto::Result;
use parking_lot::Mutex;
use rustix::fs::{self, Mode, OFlags, Stat};

use super::anchor::Anchor;
use super::file_system::{self, Identity};
use super::mounts::MountTable;
use super::register::Register;

/// Far more file systems than an export has in use. Past it, each is identified again.
const KNOWN_MAX: usize = 4096;

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Device(pub u64);

pub(super) struct Devices {
    root: PathBuf,
    of_root: Device,
    /// The root is held open, so the kernel gives its `st_dev` to no other file system.
    st_dev_of_root: AtomicU64,
    others: Mutex<Others>,
}

struct Others {
    register: Register,
    mounts: MountTable,
    /// By `st_dev`, which an unmount frees for another file system.
    known: HashMap<u64, Device>,
}

impl Devices {
    pub(super) fn new(anchor: &Anchor, mut register: Register) -> Result<Self> {
        let root = anchor.get()?;
        let identity = match file_system::identity(&root.fd)? {
            Some(identity) => identity,
            // Apart from the export's own entry in the register.
            None => file_system::digest(&[anchor.identity]),
        };
        let of_root = Device(register.number(&[identity], root.st_dev()));
        let others = Others { register, mounts: MountTable::open()?, known: HashMap::new() };
        Ok(Self {
            root: anchor.path.clone(),
            of_root,
            st_dev_of_root: root.st_dev().into(),
            others: others.into(),
        })
    }

    /// The root may have been mounted again, from another device.
    pub(super) fn root_is_on(&self, st_dev: u64) {
        self.st_dev_of_root.store(st_dev, Ordering::Relaxed);
    }

    /// The device of `entry`, which has this `stat`.
    pub(super) fn of(&self, entry: impl AsFd, stat: &Stat) -> Result<Device> {
        if stat.st_dev == self.st_dev_of_root.load(Ordering::Relaxed) {
            return Ok(self.of_root);
        }
        if let Some(device) = self.others.lock().find(stat.st_dev) {
            return Ok(device);
        }
        // Without the lock, since a remote file system may be slow to answer.
        let identities = self.identify(entry, stat.st_dev)?;
        let mut others = self.others.lock();
        if let Some(device) = others.find(stat.st_dev) {
            return Ok(device);
        }
        let mut device = Device(others.register.number(&identities, stat.st_dev));
        // A snapshot of a disk has its UUID and its inodes, and may be mounted beside it.
        if device == self.of_root || others.known.values().any(|other| *other == device) {
            device = Device(file_system::digest(&[device.0, stat.st_dev]));
        }
        others.known.insert(stat.st_dev, device);
        Ok(device)
    }

    /// A file system with no identity of its own is known by the directories that the export has of it.
    fn identify(&self, entry: impl AsFd, st_dev: u64) -> Result<Vec<Identity>> {
        if let Some(identity) = file_system::identity(entry)? {
            return Ok(vec![identity]);
        }
        let mut identities = Vec::new();
        for mount in MountTable::open()?.read()? {
            let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
            // Another mount may cover it.
            if mount.device == st_dev
                && mount.point.starts_with(&self.root)
                && let Ok(top) = fs::open(&mount.point, flags, Mode::empty())
                && fs::fstat(&top)?.st_dev == st_dev
            {
                identities.push(file_system::identity_of_directory(&top, &mount.point)?);
            }
        }
        Ok(identities)
    }
}

impl Others {
    fn find(&mut self, st_dev: u64) -> Option<Device> {
        if self.mounts.has_changed() || self.known.len() >= KNOWN_MAX {
            self.known.clear();
        }
        self.known.get(&st_dev).copied()
    }
}
