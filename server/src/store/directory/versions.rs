//! Derives versions from what the file system records, so that they survive a restart and notice
//! edits made behind the server's back.

use std::os::fd::AsFd;
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use larder_lru::Lru;
use larder_proto::{Attributes, ChunkId, Kind, Result, Timestamp, Version};
use parking_lot::{Mutex, MutexGuard};
use rustix::fs::{self, FileType, Stat};

use super::acl;
use super::devices::Device;
use super::root::Node;

/// The inode number alone is reused, and mtime can be set back; ctime cannot.
pub(super) fn version(stat: &Stat, device: Device) -> Version {
    let (modified, changed) = (modified(stat), changed(stat));
    let identity = [
        device.0.to_le_bytes(),
        stat.st_ino.to_le_bytes(),
        stat.st_size.to_le_bytes(),
        modified.seconds().to_le_bytes(),
        u64::from(modified.nanos()).to_le_bytes(),
        changed.seconds().to_le_bytes(),
        u64::from(changed.nanos()).to_le_bytes(),
    ];
    let digest = ChunkId::of(identity.as_flattened()).0;
    Version::from_digest(std::array::from_fn(|at| digest[at]))
}

/// How long until the file system's clock is sure to have moved on from the file's ctime. Until
/// then a second edit could leave the same version. `now` must be taken before the `stat`.
pub(super) fn time_to_settle(stat: &Stat, now: SystemTime) -> Duration {
    // Twice the longest kernel tick; or, where times are whole seconds, FAT's step and a tick.
    let tick = Duration::from_millis(if stat.st_ctime_nsec == 0 { 2020 } else { 20 });
    match now.duration_since(changed(stat).into()) {
        Ok(age) => tick.saturating_sub(age),
        Err(ahead) if ahead.duration() < tick => tick + ahead.duration(),
        // The clock was set back, so an edit now gets another ctime.
        Err(_) => Duration::ZERO,
    }
}

pub(super) fn modified(stat: &Stat) -> Timestamp {
    Timestamp::new(stat.st_mtime, stat.st_mtime_nsec as u32)
}

fn changed(stat: &Stat) -> Timestamp {
    Timestamp::new(stat.st_ctime, stat.st_ctime_nsec as u32)
}

pub(super) fn kind(stat: &Stat) -> Kind {
    match FileType::from_raw_mode(stat.st_mode) {
        FileType::RegularFile => Kind::File,
        FileType::Directory => Kind::Directory,
        FileType::Symlink => Kind::Symlink,
        FileType::Fifo => Kind::Fifo,
        FileType::CharacterDevice => Kind::CharDevice,
        FileType::BlockDevice => Kind::BlockDevice,
        FileType::Socket | FileType::Unknown => Kind::Socket,
    }
}

/// The attributes of anything but a symlink or a directory.
pub(super) fn attributes(stat: &Stat, device: Device) -> Attributes {
    static USER: LazyLock<fs::Uid> = LazyLock::new(rustix::process::geteuid);
    Attributes {
        kind: kind(stat),
        size: stat.st_size as u64,
        mode: stat.st_mode & 0o7777,
        accessed: Timestamp::new(stat.st_atime, stat.st_atime_nsec as u32),
        modified: modified(stat),
        changed: changed(stat),
        version: version(stat, device),
        target: Default::default(),
        file_id: stat.st_ino ^ device.0.rotate_right(20),
        links: u32::try_from(stat.st_nlink).unwrap_or(u32::MAX),
        is_writable: USER.is_root() || (stat.st_uid == USER.as_raw() && stat.st_mode & 0o200 != 0),
        default_mode: None,
    }
}

/// The attributes of `name` in `directory`, or with no name, of that entry itself.
pub(super) fn attributes_at(
    directory: impl AsFd,
    name: &[u8],
    stat: &Stat,
    device: Device,
) -> Result<Attributes> {
    let mut attributes = attributes(stat, device);
    match attributes.kind {
        Kind::Symlink => {
            attributes.target = fs::readlinkat(directory, name, Vec::new())?.into_bytes().into();
        }
        Kind::Directory => attributes.default_mode = acl::default_mode_at(directory, name),
        _ => {}
    }
    Ok(attributes)
}

/// Remembers which versions differ only by a rename, mode or time that this server applied.
/// Those change ctime, and would otherwise look like an edit to whoever has the file pinned.
#[derive(Default)]
pub(super) struct Lineage {
    origins: Mutex<Lru<Version, Version>>,
    /// By origin: the mtime that this server last set.
    mtimes: Mutex<Lru<Version, Timestamp>>,
    /// By inode: held from such a change until it is remembered.
    stripes: [Mutex<()>; 32],
}

impl Lineage {
    const REMEMBERED_MAX: u64 = 1 << 16;

    /// The oldest version known to have the same content.
    pub(super) fn origin(&self, version: &Version) -> Version {
        self.origins.lock().get(version).map_or_else(|| version.clone(), |origin| origin.clone())
    }

    pub(super) fn same_content(&self, a: &Version, b: &Version) -> bool {
        a == b || self.origin(a) == self.origin(b)
    }

    pub(super) fn last_mtime(&self, version: &Version) -> Option<Timestamp> {
        let origin = self.origin(version);
        self.mtimes.lock().peek(&origin).copied()
    }

    /// Runs a change that leaves the content of `node` alone, and sets its mtime only if told.
    pub(super) fn follow(
        &self,
        node: &Node,
        sets_mtime: bool,
        change: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let _stripe = self.pause(&node.stat);
        let before = node.restat()?;
        change()?;
        let after = node.restat()?;
        let untouched = before.st_size == after.st_size
            && (sets_mtime || modified(&before) == modified(&after));
        if node.kind() == Kind::File && untouched {
            let origin = self.origin(&version(&before, node.device));
            if sets_mtime {
                self.mtimes.lock().insert_within(
                    origin.clone(),
                    modified(&after),
                    1,
                    Self::REMEMBERED_MAX,
                );
            }
            self.origins.lock().insert_within(
                version(&after, node.device),
                origin,
                1,
                Self::REMEMBERED_MAX,
            );
        }
        Ok(())
    }

    /// Waits for a change to this inode to be remembered, and holds off the next.
    pub(super) fn pause(&self, stat: &Stat) -> MutexGuard<'_, ()> {
        self.stripes[stat.st_ino as usize % self.stripes.len()].lock()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_is_unsettled_within_a_tick_of_its_ctime() {
        let mut stat = fs::stat("/").unwrap();
        for (nanos, age_ms, settled) in
            [(5, 0, false), (5, 10, false), (5, 25, true), (0, 1900, false), (0, 2100, true)]
        {
            stat.st_ctime_nsec = nanos;
            let now = SystemTime::from(changed(&stat)) + Duration::from_millis(age_ms);
            assert_eq!(
                time_to_settle(&stat, now).is_zero(),
                settled,
                "{nanos} ns, {age_ms} ms old"
            );
        }
    }
}
