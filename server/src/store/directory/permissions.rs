//! Decides who may use a file that is being published. It was created wherever it was staged, so
//! the group and the ACL that the kernel gave it count for nothing. Every function blocks.

use std::fs::File;
use std::os::fd::AsFd;

use larder_proto::{AttributeUpdate, Owner, Result};
use rustix::fs::{self, AtFlags, Gid, Mode, Uid};

use super::acl::{self, Acl};
use super::root::Node;
use super::xattrs;
use crate::store::Publish;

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
    xattrs::inherit(old, new);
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

/// Fails with EPERM where this user may not give it away.
pub(super) fn set_owner(entry: impl AsFd, owner: Owner) -> Result<()> {
    if !owner.is_empty() {
        let (uid, gid) = (owner.uid.map(Uid::from_raw), owner.gid.map(Gid::from_raw));
        fs::chownat(entry, "", uid, gid, AtFlags::EMPTY_PATH)?;
    }
    Ok(())
}

/// Sets the owner and the extended attributes that go with new content. That matters more than they
/// do, so it is published even where the file system does not take an attribute.
pub(super) fn set_with_content(file: &File, publish: &Publish) -> Result<()> {
    if let Err(error) = xattrs::change(file, &publish.attributes.xattrs) {
        tracing::warn!("{}: cannot set its extended attributes: {error}", publish.path);
    }
    set_owner(file, publish.attributes.owner)
}
