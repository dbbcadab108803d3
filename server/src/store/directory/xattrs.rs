//! Reads and writes extended attributes. ACLs have [a module](super::acl) of their own. Every function blocks.

use std::fs::File;
use std::os::fd::AsFd;

use larder_proto::limits::XATTR_BYTES_MAX;
use larder_proto::{Errno, Error, Result, XattrChanges, XattrName, Xattrs};
use rustix::buffer::spare_capacity;
use rustix::fs::{self, XattrFlags};
use rustix::io::Errno as Os;

use super::acl::{self, KERNEL_BYTES_MAX};
use super::root::{self, Node};

/// Whether the file system of `entry` has them.
pub(super) fn are_supported(entry: impl AsFd) -> bool {
    fs::getxattr(root::handle(entry), "user.larder", &mut [0_u8; 0][..]) != Err(Os::OPNOTSUPP)
}

/// Those that clients see of the directory or regular file `name` in `directory`, or with no name,
/// of that entry itself. What the server may not read is left out.
pub(super) fn read(directory: impl AsFd, name: &[u8]) -> Xattrs {
    // Only the handle itself is a link to follow.
    let (handle, is_own) = (root::handle(directory), name.is_empty());
    let path = [handle.as_bytes(), if is_own { b"" } else { b"/" }, name].concat();
    let list = |names: &mut [u8]| {
        if is_own { fs::listxattr(&path, names) } else { fs::llistxattr(&path, names) }
    };
    let value_of = |name: XattrName| {
        let mut value = [0; XATTR_BYTES_MAX];
        let length = match is_own {
            true => fs::getxattr(&path, name.as_bytes(), &mut value),
            false => fs::lgetxattr(&path, name.as_bytes(), &mut value),
        };
        Some((name, value[..length.ok()?].to_vec().into()))
    };
    names(list).iter().filter_map(|name| value_of(XattrName::new(name).ok()?)).collect()
}

pub(super) fn change(entry: impl AsFd, changes: &XattrChanges) -> Result<()> {
    let handle = root::handle(entry);
    for (name, value) in changes.iter() {
        let changed = match value {
            Some(value) => fs::setxattr(&handle, name.as_bytes(), value, XattrFlags::empty()),
            None => fs::removexattr(&handle, name.as_bytes()),
        };
        match changed {
            Ok(()) | Err(Os::NODATA) => {}
            // It means the entry's own room, which no removal of files would add to.
            Err(Os::NOSPC) if fs::statvfs(&handle).is_ok_and(|disk| disk.f_bavail > 0) => {
                let message = "the server's file system has no room for this extended attribute";
                return Err(Error::new(Errno::E2BIG, message));
            }
            Err(errno) => return Err(errno.into()),
        }
    }
    Ok(())
}

/// Gives `new` those of every namespace that `old` has, as far as this user may.
pub(super) fn inherit(old: &Node, new: &File) {
    let handle = old.handle();
    // Capabilities are privileges, as setuid is, and do not pass to new content.
    let left_out = ["security.capability", acl::ACCESS].map(str::as_bytes);
    for name in names(|names| fs::listxattr(&handle, names)) {
        let mut value = Vec::with_capacity(KERNEL_BYTES_MAX);
        if !left_out.contains(&&name[..])
            && fs::getxattr(&handle, &name, spare_capacity(&mut value)).is_ok()
        {
            let _ = fs::fsetxattr(new, &name, &value, XattrFlags::empty());
        }
    }
}

/// Removes those that clients can set, from an inode that is to hold another version.
pub(super) fn clear(file: &File) -> Result<()> {
    for name in names(|names| fs::flistxattr(file, names)) {
        if XattrName::new(&name).is_ok() {
            fs::fremovexattr(file, &name)?;
        }
    }
    Ok(())
}

/// In order, so that the same ones are left out each time if they do not all fit.
fn names(list: impl Fn(&mut [u8]) -> rustix::io::Result<usize>) -> Vec<Vec<u8>> {
    // Most have none, and need no large buffer.
    let mut all = vec![0; 256];
    let mut length = list(&mut all);
    if length == Err(Os::RANGE) {
        all.resize(KERNEL_BYTES_MAX, 0);
        length = list(&mut all);
    }
    let names = all[..length.unwrap_or(0)].split(|&byte| byte == 0).filter(|name| !name.is_empty());
    let mut names: Vec<_> = names.map(<[u8]>::to_vec).collect();
    names.sort();
    names
}
