//! Derives versions from what the file system records, so that they survive a restart and notice
//! edits made behind the server's back.
//!
//! A version is the inode's fingerprint. If the bytes are older than that, their id follows it.

use std::fs::File;
use std::os::fd::AsFd;
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use larder_proto::{
    AttributeStamp, Attributes, ChunkId, ContentId, FileId, Kind, Owner, Result, Timestamp, Version,
};
use rustix::fs::{self, FileType, Stat};

use super::devices::Device;
use super::{acl, xattrs};

const FINGERPRINT_BYTES: usize = 16;

/// The inode number alone is reused, and mtime can be set back; ctime cannot.
pub(super) fn fingerprint(stat: &Stat, device: Device) -> Version {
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

/// `content` is the id that the bytes had before the inode got this fingerprint.
pub(super) fn version(fingerprint: Version, content: Option<ContentId>) -> Version {
    let Some(content) = content else { return fingerprint };
    let token = [&fingerprint.to_bytes()[..], &content.0.to_be_bytes()].concat();
    Version::new(&token).unwrap_or(fingerprint)
}

/// It also knows the version that a proxy gives a delayed write, which is as long as a fingerprint.
pub(super) fn content_of(version: &Version) -> ContentId {
    let token = version.to_bytes();
    match token.get(FINGERPRINT_BYTES..).map(<[u8; 8]>::try_from) {
        Some(Ok(id)) => ContentId(u64::from_be_bytes(id)),
        _ => ContentId::of(version),
    }
}

/// Equal fingerprints count too, since the server may have forgotten the id of the bytes.
pub(super) fn is_same_content(a: &Version, b: &Version) -> bool {
    let fingerprint =
        |version: &Version| version.to_bytes().first_chunk::<FINGERPRINT_BYTES>().copied();
    content_of(a) == content_of(b) || fingerprint(a).is_some_and(|it| Some(it) == fingerprint(b))
}

/// Tells apart the inodes that exist now.
pub(super) fn inode_key(stat: &Stat, device: Device) -> u64 {
    stat.st_ino ^ device.0.rotate_right(20)
}

/// How long until the file system's clock is sure to have moved on from the file's ctime. Until
/// then a second edit could leave the same version. `now` must be taken before the `stat`.
pub(super) fn time_to_settle(stat: &Stat, now: SystemTime) -> Duration {
    time_to_settle_from(changed(stat), now)
}

pub(super) fn time_to_settle_from(changed: Timestamp, now: SystemTime) -> Duration {
    // Twice the longest kernel tick; or, where times are whole seconds, FAT's step and a tick.
    let tick = Duration::from_millis(if changed.nanos() == 0 { 2020 } else { 20 });
    match now.duration_since(changed.into()) {
        Ok(age) => tick.saturating_sub(age),
        Err(ahead) if ahead.duration() < tick => tick + ahead.duration(),
        // The clock was set back, so an edit now gets another ctime.
        Err(_) => Duration::ZERO,
    }
}

/// Whether the file system of `scratch` gives a file another ctime at each change that follows a
/// stat, as ext4, XFS, btrfs and tmpfs do from Linux 6.13 on. It sets that file's times. Blocks.
pub(super) fn has_fine_stamps(scratch: &File) -> bool {
    // No kernel's tick is this short.
    const STEP_MAX: Duration = Duration::from_micros(900);
    let stamp = || {
        scratch.set_modified(SystemTime::now()).ok()?;
        Some(SystemTime::from(changed(&fs::fstat(scratch).ok()?)))
    };
    let stamps: Vec<_> = std::iter::repeat_with(stamp).take(8).flatten().collect();
    let is_fine = |pair: &[SystemTime]| {
        pair[1].duration_since(pair[0]).is_ok_and(|step| !step.is_zero() && step < STEP_MAX)
    };
    stamps.windows(4).any(|run| run.windows(2).all(is_fine))
}

pub(super) fn modified(stat: &Stat) -> Timestamp {
    Timestamp::new(stat.st_mtime, stat.st_mtime_nsec as u32)
}

pub(super) fn changed(stat: &Stat) -> Timestamp {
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

/// As far as `stat` has them.
pub(super) fn attributes(stat: &Stat, device: Device, id: FileId, version: Version) -> Attributes {
    static USER: LazyLock<fs::Uid> = LazyLock::new(rustix::process::geteuid);
    Attributes {
        kind: kind(stat),
        size: stat.st_size as u64,
        allocated: (kind(stat) == Kind::File).then_some(stat.st_blocks as u64 * 512),
        mode: stat.st_mode & 0o7777,
        accessed: Timestamp::new(stat.st_atime, stat.st_atime_nsec as u32),
        modified: modified(stat),
        changed: changed(stat),
        id: Some(id),
        content: content_of(&version),
        stamp: AttributeStamp::of(&version),
        inode: stat.st_ino,
        version,
        target: Default::default(),
        file_id: inode_key(stat, device),
        links: u32::try_from(stat.st_nlink).unwrap_or(u32::MAX),
        is_writable: USER.is_root() || (stat.st_uid == USER.as_raw() && stat.st_mode & 0o200 != 0),
        default_mode: None,
        file_system: if kind(stat) == Kind::Directory { file_system(device) } else { 0 },
        is_settable: USER.is_root() || stat.st_uid == USER.as_raw(),
        own_links: 1,
        are_links_watched: false,
        owner: Owner::new(stat.st_uid, stat.st_gid),
        xattrs: Default::default(),
    }
}

fn file_system(device: Device) -> u32 {
    (device.0 ^ (device.0 >> 32)) as u32
}

/// Adds what a `stat` does not say. `name` is in `directory`, or empty for that itself.
pub(super) fn complete(
    mut attributes: Attributes,
    directory: impl AsFd,
    name: &[u8],
) -> Result<Attributes> {
    if matches!(attributes.kind, Kind::File | Kind::Directory) {
        attributes.xattrs = xattrs::read(&directory, name);
    }
    match attributes.kind {
        Kind::Symlink => {
            attributes.target = fs::readlinkat(directory, name, Vec::new())?.into_bytes().into();
        }
        Kind::Directory => attributes.default_mode = acl::default_mode_at(directory, name),
        _ => {}
    }
    Ok(attributes)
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
