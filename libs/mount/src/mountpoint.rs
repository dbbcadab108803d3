//! The mount point: checking it, and clearing what a killed process left there.

use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;

use larder_proto::{Errno, Error, Result};
use rustix::io::Errno as Os;
use rustix::mount::UnmountFlags;

use crate::Options;

/// The type of a mount is `fuse.larder`.
pub(crate) const SUBTYPE: &str = "larder";

#[derive(Clone, Copy, PartialEq)]
pub enum Unmount {
    /// It fails with EBUSY while a program uses the mount.
    IfUnused,
    /// The mount goes at once, and such programs keep what they have open.
    Lazily,
}

/// Returns the canonical path of a directory that is ready to be mounted on. Blocks.
pub fn prepare(path: &Path) -> Result<PathBuf> {
    let refuse = |why: &dyn std::fmt::Display| {
        Error::new(Errno::EINVAL, format!("cannot mount on {path:?}: {why}"))
    };
    let path = locate(path).map_err(|error| refuse(&error))?;
    while is_ours(&path) {
        if !is_dead(&path) {
            return Err(refuse(&"a running Larder is mounted there"));
        }
        tracing::info!("clearing the mount that a dead Larder left on {path:?}");
        detach(&path).map_err(|error| refuse(&error))?;
    }
    std::fs::read_dir(&path).map_err(|error| refuse(&error))?;
    Ok(path)
}

/// The canonical path of a Larder's mount point, if `path` leads to one. Blocks.
pub fn find(path: &Path) -> io::Result<Option<PathBuf>> {
    // Looking at it could wait for the server.
    let absolute: PathBuf = std::path::absolute(path)?.components().collect();
    let path = if is_ours(&absolute) { absolute } else { locate(path)? };
    Ok(Some(path).filter(|path| is_ours(path)))
}

/// Whether a Larder is mounted there, and its process has gone. Blocks.
pub fn is_dead(mountpoint: &Path) -> bool {
    // Unlike stat, statfs is never answered from the kernel's cache.
    is_ours(mountpoint)
        && matches!(rustix::fs::statfs(mountpoint), Err(Os::NOTCONN | Os::CONNABORTED))
}

/// As `canonicalize`, but also for a dead mount, which cannot be looked at.
fn locate(path: &Path) -> io::Result<PathBuf> {
    path.canonicalize().or_else(|error| {
        let absolute = std::path::absolute(path)?;
        match (absolute.parent(), absolute.file_name()) {
            (Some(parent), Some(name)) => Ok(parent.canonicalize()?.join(name)),
            _ => Err(error),
        }
    })
}

/// Whether the topmost mount on `path` is a Larder.
fn is_ours(path: &Path) -> bool {
    let escape = |&byte: &u8| match byte {
        b' ' | b'\t' | b'\n' | b'\\' => format!("\\{byte:03o}").into_bytes(),
        byte => vec![byte],
    };
    let wanted: Vec<u8> = path.as_os_str().as_encoded_bytes().iter().flat_map(escape).collect();
    let table = std::fs::read("/proc/self/mounts").unwrap_or_default();
    let mut rows = table
        .split(|&byte| byte == b'\n')
        .map(|row| row.split(|&byte| byte == b' ').collect::<Vec<_>>());
    let topmost = rows.rfind(|row| row.get(1) == Some(&&wanted[..]));
    match topmost.as_deref() {
        // As the first release mounts, when it is root.
        Some([source, _, b"fuse", ..]) => *source == SUBTYPE.as_bytes(),
        Some([_, _, kind, ..]) => kind.strip_prefix(b"fuse.") == Some(SUBTYPE.as_bytes()),
        _ => false,
    }
}

/// Takes the mount away at once, even if it is in use. Blocks.
pub(crate) fn detach(path: &Path) -> io::Result<()> {
    if is_ours(path) { unmount(path, Unmount::Lazily) } else { Ok(()) }
}

/// `path` comes from [`find`]. Blocks.
pub fn unmount(path: &Path, how: Unmount) -> io::Result<()> {
    let mut flags = UnmountFlags::NOFOLLOW;
    flags.set(UnmountFlags::DETACH, how == Unmount::Lazily);
    match rustix::mount::unmount(path, flags) {
        Err(Os::PERM) => {}
        unmounted => return Ok(unmounted?),
    }
    let flags = if how == Unmount::Lazily { "-uz" } else { "-u" };
    let helper =
        Command::new("fusermount3").args([flags, "--"]).arg(path).env("LC_ALL", "C").output()?;
    match String::from_utf8_lossy(&helper.stderr).trim() {
        _ if helper.status.success() => Ok(()),
        complaint if complaint.ends_with("busy") => Err(Os::BUSY.into()),
        complaint => Err(io::Error::other(complaint)),
    }
}

pub(crate) fn explain(path: &Path, options: Options, error: &io::Error) -> Error {
    let advice = if options.allow_other && !rustix::process::geteuid().is_root() {
        "--allow-other needs the line user_allow_other in /etc/fuse.conf"
    } else {
        "a mount needs access to /dev/fuse, and root or fusermount3 (package fuse3)"
    };
    Error::new(
        Errno::EIO,
        format!("cannot mount on {path:?}: {}; {advice}", error.to_string().trim()),
    )
}
