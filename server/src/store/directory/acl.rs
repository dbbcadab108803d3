//! POSIX ACLs, in the form that Linux gives them as extended attributes. Every function blocks.
//!
//! A mode is a view of three entries of the ACL: the owner's, the mask (or with none, the group's)
//! and the others'. So `chmod` sets those, and the rest say who else has access.

use std::fs::File;
use std::os::fd::AsFd;

use larder_proto::{Error, Result};
use rustix::fs::{self, Mode, OFlags, XattrFlags};
use rustix::io::Errno as Os;

use super::root;

pub(super) const ACCESS: &str = "system.posix_acl_access";
const DEFAULT: &str = "system.posix_acl_default";

/// `XATTR_SIZE_MAX` and `XATTR_LIST_MAX` of Linux.
pub(super) const KERNEL_BYTES_MAX: usize = 1 << 16;
/// A version, and then entries: a tag and permissions of two bytes each, and an id of four.
const HEADER_BYTES: usize = 4;
const ENTRY_BYTES: usize = 8;
const OWNER: u8 = 0x01;
const GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHERS: u8 = 0x20;

#[derive(PartialEq)]
pub(super) struct Acl(Vec<u8>);

impl Acl {
    /// `None` if the mode says it all.
    pub(super) fn of(entry: impl AsFd) -> Result<Option<Self>> {
        Self::read(entry, ACCESS)
    }

    /// What `directory` passes on to its new entries.
    pub(super) fn default_of(directory: impl AsFd) -> Result<Option<Self>> {
        Self::read(directory, DEFAULT)
    }

    fn read(entry: impl AsFd, name: &str) -> Result<Option<Self>> {
        let handle = root::handle(&entry);
        // Most have none, and asking for the size needs no buffer.
        let read = fs::getxattr(&handle, name, &mut [0_u8; 0][..]).and_then(|_| {
            let mut value = vec![0; KERNEL_BYTES_MAX];
            let length = fs::getxattr(&handle, name, &mut value[..])?;
            value.truncate(length);
            Ok(value)
        });
        match read {
            Err(Os::NODATA | Os::OPNOTSUPP) => Ok(None),
            read => Ok(Some(Self(read?)).filter(|acl| acl.0.len() > HEADER_BYTES)),
        }
    }

    /// The mode of an entry that is created with `mode` under this default ACL.
    pub(super) fn limit(&self, mode: u32) -> u32 {
        let bits = |tag| self.permissions(tag).map(u32::from);
        let [owner, group, others] =
            [bits(OWNER), bits(MASK).or(bits(GROUP)), bits(OTHERS)].map(|it| it.unwrap_or(0));
        mode & (!0o777 | (owner << 6) | (group << 3) | others)
    }

    /// Leaves the file's own group no permissions but `allowed`.
    pub(super) fn limit_group(&mut self, allowed: u8) {
        for entry in self.0[HEADER_BYTES..].as_chunks_mut::<ENTRY_BYTES>().0 {
            if entry[0] == GROUP {
                entry[2] &= allowed;
            }
        }
    }

    fn permissions(&self, tag: u8) -> Option<u8> {
        let mut entries = self.0[HEADER_BYTES..].as_chunks::<ENTRY_BYTES>().0.iter();
        entries.find(|entry| entry[0] == tag).map(|entry| entry[2])
    }

    /// The same under mode 0600. `None` if that mode says it all.
    fn closed(mut self) -> Option<Self> {
        self.permissions(MASK)?;
        for entry in self.0[HEADER_BYTES..].as_chunks_mut::<ENTRY_BYTES>().0 {
            match entry[0] {
                OWNER => entry[2] = 0o6,
                MASK | OTHERS => entry[2] = 0,
                _ => {}
            }
        }
        Some(self)
    }
}

/// The mode of an entry that is created in `directory` with `mode`.
pub(super) fn mode_in(directory: impl AsFd, mode: u32) -> Result<u32> {
    Ok(Acl::default_of(directory)?.map_or(mode, |acl| acl.limit(mode)))
}

/// The permission bits that the default ACL of `name` in `parent` allows, or with no name, that of
/// `parent` itself. One that cannot be read counts as none, which leaves the umask in force.
pub(super) fn default_mode_at(parent: impl AsFd, name: &[u8]) -> Option<u16> {
    let acl = if name.is_empty() {
        Acl::default_of(parent)
    } else {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        Acl::default_of(fs::openat(parent, name, flags, Mode::empty()).ok()?)
    };
    Some(acl.ok()??.limit(0o777) as u16)
}

/// Gives a staged file this ACL or none, in place of the one from where it was staged. Its entries
/// take effect once the caller sets the mode.
pub(super) fn set(file: &File, acl: Option<Acl>) -> Result<()> {
    let wanted = acl.and_then(Acl::closed);
    if Acl::of(file)?.and_then(Acl::closed) == wanted {
        return Ok(());
    }
    let set = match wanted {
        Some(acl) => fs::fsetxattr(file, ACCESS, &acl.0, XattrFlags::empty()),
        None => fs::fremovexattr(file, ACCESS),
    };
    set.map_err(|errno| Error::from(errno).about("the server cannot set the file's ACL"))
}
