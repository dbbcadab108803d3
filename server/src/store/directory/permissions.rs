//! Decides who may use a file that is being published. It was created wherever it was staged, so
//! the group and the ACL that the kernel gave it count for nothing. Every function blocks.

use std::fs::File;
use std::os::fd::AsFd;

use larder_proto::{AttributeUpdate, Result};
use rustix::fs::{self, Gid, Mode, Uid, XattrFlags};

use super::acl::{self, Acl, XATTR_BYTES_MAX};
use super::root::Node;

/// Gives `new` the ACL of the file that it replaces, and returns the mode that goes with it.
///
/// Owner and other extended attributes are copied as far as this user may: like `sed -i`, a server
/// that is not root can replace a file that it cannot give back. If the file gets another group, that
/// group may do no more than anybody could before.
pub(super) fn inherit_from_file(new: &File, old: &Node) -> Result<u32> {
    let (mut acl, mut mode) = (Acl::of(old)?, old.stat.st_mode & AttributeUpdate::MODE_MASK);
    let _ = fs::fchown(new, None, Some(Gid::from_raw(old.stat.st_gid)));
    if fs::fstat(new)?.st_gid != old.stat.st_gid {
        let others = mode & 0o007;
        match &mut acl {
            Some(acl) => acl.limit_group(others as u8),
            None => mode &= !0o070 | (others << 3),
        }
    }
    acl::set(new, acl)?;
    let _ = fs::fchown(new, Some(Uid::from_raw(old.stat.st_uid)), None);
    copy_extended_attributes(old, new);
    Ok(mode)
}

/// Gives `new` the ACL and the group of a file that is created in `directory` with `mode`, and
/// returns the mode that such a file has.
pub(super) fn inherit_from_directory(new: &File, directory: impl AsFd, mode: u32) -> Result<u32> {
    let default = Acl::default_of(&directory)?;
    let mode = default.as_ref().map_or(mode, |acl| acl.limit(mode));
    acl::set(new, default)?;

    let parent = fs::fstat(directory)?;
    // If it has the directory's group already, a mount option may have said so.
    let group = fs::fstat(new)?.st_gid;
    let wanted = if group == parent.st_gid || parent.st_mode & Mode::SGID.bits() != 0 {
        Gid::from_raw(parent.st_gid)
    } else {
        rustix::process::getegid()
    };
    if wanted.as_raw() != group {
        let _ = fs::fchown(new, None, Some(wanted));
    }
    Ok(mode)
}

fn copy_extended_attributes(old: &Node, new: &File) {
    let handle = old.handle();
    let mut names = vec![0; XATTR_BYTES_MAX];
    let Ok(length @ 1..) = fs::listxattr(&handle, &mut names[..]) else { return };
    let mut value = vec![0; XATTR_BYTES_MAX];
    // Capabilities are privileges, as setuid is, and do not pass to new content.
    let left_out = ["security.capability", acl::ACCESS].map(str::as_bytes);
    for name in names[..length].split(|&byte| byte == 0).filter(|name| !left_out.contains(name)) {
        if let Ok(length) = fs::getxattr(&handle, name, &mut value[..]) {
            let _ = fs::fsetxattr(new, name, &value[..length], XattrFlags::empty());
        }
    }
}
