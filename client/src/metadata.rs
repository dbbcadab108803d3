//! What is known about an entry without reading it, and the parts of that which can be set.

use std::{ffi::OsStr, fmt, os::unix::ffi::OsStrExt, path::Path, time::SystemTime};

use larder_proto::{Attributes, Errno, Kind, Owner, XattrChanges, XattrName, wire};

use crate::{Error, Result};

/// The type, size, mode, times and version of an entry.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Metadata(pub(crate) Attributes);

/// The type of an entry. Only files can be opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FileType {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link.
    Symlink,
    /// A named pipe.
    Fifo,
    /// A Unix socket.
    Socket,
    /// A character device.
    CharDevice,
    /// A block device.
    BlockDevice,
}

/// An opaque token for one state of one file. Compare it for equality; it displays as hex.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Version(larder_proto::Version);

/// A mode, times, owner and extended attributes to set. What is not named stays as it is.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AttributeUpdate(pub(crate) larder_proto::AttributeUpdate);

impl Metadata {
    /// The type of the entry.
    pub fn file_type(&self) -> FileType {
        match self.0.kind {
            Kind::File => FileType::File,
            Kind::Directory => FileType::Directory,
            Kind::Symlink => FileType::Symlink,
            Kind::Fifo => FileType::Fifo,
            Kind::Socket => FileType::Socket,
            Kind::CharDevice => FileType::CharDevice,
            Kind::BlockDevice => FileType::BlockDevice,
        }
    }

    /// Whether this is a regular file.
    pub fn is_file(&self) -> bool {
        self.0.kind == Kind::File
    }

    /// Whether this is a directory.
    pub fn is_dir(&self) -> bool {
        self.0.kind == Kind::Directory
    }

    /// Whether this is a symlink.
    pub fn is_symlink(&self) -> bool {
        self.0.kind == Kind::Symlink
    }

    /// The size in bytes.
    #[expect(clippy::len_without_is_empty, reason = "named as in std::fs::Metadata")]
    pub fn len(&self) -> u64 {
        self.0.size
    }

    /// The permission bits, up to 07777.
    pub fn mode(&self) -> u32 {
        self.0.mode
    }

    /// When the content last changed (mtime).
    pub fn modified(&self) -> SystemTime {
        self.0.modified.into()
    }

    /// When the content was last read, as far as the server knows (atime).
    pub fn accessed(&self) -> SystemTime {
        self.0.accessed.into()
    }

    /// When the content or an attribute last changed (ctime).
    pub fn changed(&self) -> SystemTime {
        self.0.changed.into()
    }

    /// The entry's version; `None` for a file that has not been published yet.
    pub fn version(&self) -> Option<Version> {
        (!self.0.version.is_empty()).then(|| Version(self.0.version.clone()))
    }

    /// The bytes of storage that a file takes: less than its size if it has holes.
    pub fn allocated(&self) -> u64 {
        self.0.allocated_bytes()
    }

    /// The number of hard links.
    pub fn links(&self) -> u32 {
        self.0.links
    }

    /// The same for all names of a file, and different from that of any other that exists now. New
    /// content may change it.
    pub fn file_id(&self) -> u64 {
        self.0.file_id
    }

    /// The server's number for the owner, if it is known.
    pub fn uid(&self) -> Option<u32> {
        self.0.owner.uid
    }

    /// The server's number for the group, if it is known.
    pub fn gid(&self) -> Option<u32> {
        self.0.owner.gid
    }

    /// The value of one extended attribute, such as `user.colour`.
    pub fn xattr(&self, name: impl AsRef<OsStr>) -> Option<&[u8]> {
        Some(self.0.xattrs.get(&XattrName::new(name.as_ref().as_bytes()).ok()?)?)
    }

    /// The extended attributes in `user.`, by name.
    pub fn xattrs(&self) -> impl Iterator<Item = (&OsStr, &[u8])> {
        self.0.xattrs.iter().map(|(name, value)| (OsStr::from_bytes(name.as_bytes()), &value[..]))
    }

    /// The text of a symlink; `None` for everything else.
    pub fn symlink_target(&self) -> Option<&Path> {
        self.is_symlink().then(|| Path::new(OsStr::from_bytes(&self.0.target)))
    }

    pub(crate) fn from_wire(attributes: wire::Attributes) -> Result<Self> {
        attributes.try_into().map(Self).map_err(Error)
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl AttributeUpdate {
    /// An update that changes nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the permission bits. Setuid and setgid are dropped.
    pub fn mode(&mut self, mode: u32) -> &mut Self {
        self.0.mode = Some(mode & larder_proto::AttributeUpdate::MODE_MASK);
        self
    }

    /// Sets whether a directory gives its group to new entries. Anything else ignores it.
    pub fn setgid(&mut self, setgid: bool) -> &mut Self {
        self.0.setgid = Some(setgid);
        self
    }

    /// Sets the owner, the group or both, by the server's numbers. That takes a ticket made with
    /// `--owners`, and fails with `EPERM` otherwise.
    pub fn owner(&mut self, uid: Option<u32>, gid: Option<u32>) -> &mut Self {
        self.0.owner = Owner::of(uid, gid);
        self
    }

    /// Sets an extended attribute. Fails with `EOPNOTSUPP` unless its name begins with `user.`, and
    /// with `E2BIG` if it cannot fit: those of one entry take at most 4,000 bytes, where each counts
    /// with its name, its value and 24 more.
    pub fn xattr(&mut self, name: impl AsRef<OsStr>, value: impl AsRef<[u8]>) -> Result<&mut Self> {
        self.change_xattr(name.as_ref(), Some(value.as_ref()))
    }

    /// Removes an extended attribute, if the entry has it.
    pub fn remove_xattr(&mut self, name: impl AsRef<OsStr>) -> Result<&mut Self> {
        self.change_xattr(name.as_ref(), None)
    }

    fn change_xattr(&mut self, name: &OsStr, value: Option<&[u8]>) -> Result<&mut Self> {
        let xattrs = XattrName::new(name.as_bytes()).and_then(|it| XattrChanges::of(it, value));
        let later =
            larder_proto::AttributeUpdate { xattrs: xattrs.map_err(Error)?, ..Default::default() };
        self.0 = self.0.then(&later).ok_or_else(|| Error(Errno::E2BIG.into()))?;
        Ok(self)
    }

    /// Sets the mtime.
    pub fn modified(&mut self, time: SystemTime) -> &mut Self {
        self.0.modified = Some(time.into());
        self
    }

    /// Sets the atime.
    pub fn accessed(&mut self, time: SystemTime) -> &mut Self {
        self.0.accessed = Some(time.into());
        self
    }
}
