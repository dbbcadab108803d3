//! The mount point: checking it, and clearing what a killed process left there.

use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;

use larder_proto::{Errno, Error, Result};
use rustix::io::Errno as Os;
use rustix::mount::UnmountFlags;

use crate::Options;

/// What `mount` and `df` show for it.
pub(crate) const SOURCE: &str = "larder";

/// Returns the canonical path of a directory that is ready to be mounted on. Blocks.
pub fn prepare(path: &Path) -> Result<PathBuf> {
    let refuse = |why: &dyn std::fmt::Display| {
        Error::new(Errno::EINVAL, format!("cannot mount on {path:?}: {why}"))
    };
    let path = locate(path).map_err(|error| refuse(&error))?;
    while is_ours(&path) {
        // Unlike stat, statfs is never answered from the kernel's cache.
        if !matches!(rustix::fs::statfs(&path), Err(Os::NOTCONN | Os::CONNABORTED)) {
            return Err(refuse(&"a running Larder is mounted there"));
        }
        tracing::info!("clearing the mount that a dead Larder left on {path:?}");
        detach(&path).map_err(|error| refuse(&error))?;
    }
    std::fs::read_dir(&path).map_err(|error| refuse(&error))?;
    Ok(path)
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
    matches!(topmost.as_deref(), Some([source, _, kind, ..]) if *source == SOURCE.as_bytes() && kind.starts_with(b"fuse"))
}

/// Takes the mount away at once, even if it is in use. Blocks.
pub(crate) fn detach(path: &Path) -> io::Result<()> {
    if !is_ours(path) {
        return Ok(());
    }
    match rustix::mount::unmount(path, UnmountFlags::DETACH | UnmountFlags::NOFOLLOW) {
        Err(Os::PERM) => {
            let helper = Command::new("fusermount3").args(["-u", "-z", "--"]).arg(path).output()?;
            let complaint =
                || io::Error::other(String::from_utf8_lossy(&helper.stderr).trim().to_owned());
            helper.status.success().then_some(()).ok_or_else(complaint)
        }
        unmounted => Ok(unmounted?),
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
