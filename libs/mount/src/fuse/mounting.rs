//! Makes the mount: directly as root, and through `fusermount3` as anybody else. Every function blocks.

use std::ffi::{CString, OsStr};
use std::fs::File;
use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;

use rustix::mount::MountFlags;
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};

use super::reply::OWNER;
use crate::Options;
use crate::mountpoint::SUBTYPE;

/// Returns the connection, on which the kernel's first message is waiting.
pub(crate) fn mount(source: &OsStr, mountpoint: &Path, options: Options) -> io::Result<OwnedFd> {
    // The kernel checks the modes.
    let access =
        if options.allow_other { "default_permissions,allow_other" } else { "default_permissions" };
    match mount_directly(source, mountpoint, options, access) {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            mount_with_helper(source, mountpoint, options, access)
        }
        mounted => mounted,
    }
}

fn mount_directly(
    source: &OsStr,
    mountpoint: &Path,
    options: Options,
    access: &str,
) -> io::Result<OwnedFd> {
    let device = File::options().read(true).write(true).open("/dev/fuse")?;
    let (fd, (uid, gid)) = (device.as_raw_fd(), *OWNER);
    let data =
        format!("fd={fd},rootmode={:o},user_id={uid},group_id={gid},{access}", libc::S_IFDIR);
    let mut flags = MountFlags::NODEV | MountFlags::NOSUID | MountFlags::NOATIME;
    flags.set(MountFlags::RDONLY, options.read_only);
    flags.set(MountFlags::NOEXEC, options.no_exec);
    rustix::mount::mount(
        source,
        mountpoint,
        format!("fuse.{SUBTYPE}"),
        flags,
        &*CString::new(data)?,
    )?;
    Ok(device.into())
}

/// The helper opens the device, and sends it over the socket that its environment names.
fn mount_with_helper(
    source: &OsStr,
    mountpoint: &Path,
    options: Options,
    access: &str,
) -> io::Result<OwnedFd> {
    let (ours, theirs) = UnixStream::pair()?;
    let mode = if options.read_only { "ro" } else { "rw" };
    let exec = if options.no_exec { "noexec" } else { "exec" };
    let mut words =
        format!("subtype={SUBTYPE},nodev,nosuid,noatime,{mode},{exec},{access},fsname=")
            .into_bytes();
    for &byte in source.as_bytes() {
        if b",\\".contains(&byte) {
            words.push(b'\\');
        }
        words.push(byte);
    }
    let helper = Command::new("fusermount3")
        .args(["-o".as_ref(), OsStr::from_bytes(&words), "--".as_ref()])
        .arg(mountpoint)
        .env("_FUSE_COMMFD", "0")
        .stdin(OwnedFd::from(theirs))
        .output()
        .map_err(|error| io::Error::other(format!("cannot run fusermount3: {error}")))?;
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let flags = RecvFlags::CMSG_CLOEXEC | RecvFlags::DONTWAIT;
    let _ = recvmsg(&ours, &mut [IoSliceMut::new(&mut [0])], &mut control, flags);
    let device = control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
        _ => None,
    });
    device.ok_or_else(|| io::Error::other(String::from_utf8_lossy(&helper.stderr).into_owned()))
}
