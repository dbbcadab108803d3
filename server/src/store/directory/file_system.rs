//! What the server can rely on in each kind of file system. Every function blocks.

use std::os::fd::AsFd;
use std::path::Path;

use larder_proto::{ChunkId, Result};
use rustix::fs::{self, AtFlags, StatxFlags};

// The `f_type` of statfs(2).
const BCACHEFS: u32 = 0xca45_1a4e;
const BTRFS: u32 = 0x9123_683e;
/// Also ext2 and ext3.
const EXT4: u32 = 0xef53;
const F2FS: u32 = 0xf2f5_2010;
const TMPFS: u32 = 0x0102_1994;
const XFS: u32 = 0x5846_5342;
const ZFS: u32 = 0x2fc1_2fc1;

/// Only this kernel changes these, so inotify hears of every edit.
const LOCAL: [u32; 20] = [
    BCACHEFS,
    BTRFS,
    EXT4,
    F2FS,
    TMPFS,
    XFS,
    ZFS,
    0xe0f5_e1e2, // EROFS
    0x2011_bab0, // exFAT
    0x4d44,      // FAT
    0x482b,      // HFS+
    0x9660,      // ISO 9660
    0x3153_464a, // JFS
    0x3434,      // NILFS
    0x7366_746e, // NTFS3
    0x794c_7630, // overlayfs
    0x8584_58f6, // ramfs
    0x5265_4973, // ReiserFS
    0x7371_7368, // SquashFS
    0x2405_1905, // UBIFS
];
/// Their `f_fsid` comes from a UUID. That of most others is the device number, or zero.
const WITH_LASTING_ID: [u32; 5] = [BCACHEFS, BTRFS, EXT4, TMPFS, ZFS];
/// Elsewhere a birth time can change: on overlayfs with the first write, on NFS with the kernel.
const WITH_LASTING_BIRTH_TIMES: [u32; 6] = [BCACHEFS, BTRFS, EXT4, F2FS, XFS, ZFS];

/// A digest of facts that outlast a restart of the machine. A device number is no such fact.
pub(super) type Identity = u64;

pub(super) fn is_local(entry: impl AsFd) -> bool {
    kind(entry).is_ok_and(|kind| LOCAL.contains(&kind))
}

/// Of the file system that `entry` is on, if that has one of its own.
pub(super) fn identity(entry: impl AsFd) -> Result<Option<Identity>> {
    let kind = kind(&entry)?;
    let id = if WITH_LASTING_ID.contains(&kind) { fs::fstatvfs(&entry)?.f_fsid } else { 0 };
    Ok((id != 0).then(|| digest(&[kind.into(), id])))
}

/// Of `directory` at `path`. Another disk there has another, though its top has the same inode.
pub(super) fn identity_of_directory(directory: impl AsFd, path: &Path) -> Result<Identity> {
    let kind = kind(&directory)?;
    let found =
        fs::statx(&directory, "", AtFlags::EMPTY_PATH, StatxFlags::INO | StatxFlags::BTIME)?;
    let mut facts = vec![
        ChunkId::of(path.as_os_str().as_encoded_bytes()).key(),
        kind.into(),
        identity(&directory)?.unwrap_or(0),
        found.stx_ino,
    ];
    if WITH_LASTING_BIRTH_TIMES.contains(&kind) && found.stx_mask & StatxFlags::BTIME.bits() != 0 {
        facts.extend([found.stx_btime.tv_sec as u64, found.stx_btime.tv_nsec.into()]);
    }
    Ok(digest(&facts))
}

pub(super) fn digest(facts: &[u64]) -> u64 {
    ChunkId::of(&facts.iter().flat_map(|fact| fact.to_le_bytes()).collect::<Vec<_>>()).key()
}

fn kind(entry: impl AsFd) -> Result<u32> {
    Ok(fs::fstatfs(entry)?.f_type as u32)
}
