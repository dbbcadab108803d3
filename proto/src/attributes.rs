//! What is known about a directory entry without reading it.

use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;

use crate::limits::{PATH_BYTES_MAX, VERSION_BYTES_MAX};
use crate::{
    AttributeStamp, AttributeUpdate, ContentId, Errno, Error, FileId, Name, Owner, Result, Xattrs,
    required, wire,
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attributes {
    pub kind: Kind,
    pub size: u64,
    /// The bytes of storage that a file takes. `None` stands for its size.
    pub allocated: Option<u64>,
    pub mode: u32,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
    pub version: Version,
    /// The text of a symlink; empty for everything else.
    pub target: Bytes,
    /// Tells apart the inodes that exist now. A publish changes it, unlike `id`.
    pub file_id: u64,
    /// `None` if no server has given it one. Only its name tells such a file from others.
    pub id: Option<FileId>,
    pub content: ContentId,
    pub stamp: AttributeStamp,
    /// The number that programs on the server see; 0 if there is none.
    pub inode: u64,
    pub links: u32,
    /// How many of those, this name included, were made through a server and get new content together.
    pub own_links: u32,
    /// It has no other links than those, and a lease on this name covers edits through any of them.
    pub are_links_watched: bool,
    /// The server is sure that it may write this entry.
    pub is_writable: bool,
    /// Of a directory with a default ACL: the permission bits that it allows a new entry.
    pub default_mode: Option<u16>,
    /// Of a directory. Nothing can be renamed between two that differ in it.
    pub file_system: u32,
    /// The server is sure that it may set this entry's mode and times.
    pub is_settable: bool,
    pub owner: Owner,
    pub xattrs: Xattrs,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    File,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

/// An opaque token for one state of one file. Empty for content that no server has seen.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Version(Bytes);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp {
    seconds: i64,
    nanos: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub name: Name,
    pub attributes: Attributes,
}

impl Attributes {
    /// A file that no server has seen.
    pub fn of_new_file(mode: u32, now: Timestamp) -> Self {
        Self {
            kind: Kind::File,
            size: 0,
            allocated: None,
            mode: mode & AttributeUpdate::MODE_MASK,
            accessed: now,
            modified: now,
            changed: now,
            version: Version::default(),
            target: Bytes::new(),
            file_id: 0,
            id: None,
            content: ContentId::default(),
            stamp: AttributeStamp::default(),
            inode: 0,
            links: 1,
            own_links: 1,
            are_links_watched: false,
            is_writable: true,
            default_mode: None,
            file_system: 0,
            is_settable: true,
            owner: Owner::default(),
            xattrs: Xattrs::default(),
        }
    }

    /// The same file with other bytes, which go by `version`.
    #[must_use]
    pub fn with_new_content(self, version: Version) -> Self {
        let (content, stamp) = (ContentId::of(&version), AttributeStamp::of(&version));
        Self { version, content, stamp, ..self }
    }

    /// Whether both can describe one file. Where an id is lacking, the caller goes by the name.
    pub fn may_be_same_file(&self, other: &Self) -> bool {
        let ids = self.id.zip(other.id);
        self.kind == other.kind && self.target == other.target && ids.is_none_or(|(a, b)| a == b)
    }

    pub fn allocated_bytes(&self) -> u64 {
        self.allocated.unwrap_or(self.size)
    }

    /// Whether it takes less storage than its size. Otherwise nobody looks for holes in it.
    pub fn is_sparse(&self) -> bool {
        self.allocated_bytes() < self.size
    }

    /// Whether a change of this entry shows under other names too.
    pub fn is_linked(&self) -> bool {
        self.own_links > 1
    }

    /// Whether it can be edited under a name that no lease covers.
    pub fn has_unwatched_links(&self) -> bool {
        self.kind != Kind::Directory && self.links > 1 && !self.are_links_watched
    }

    /// The same file with so many more of its own names.
    #[must_use]
    pub fn with_links(self, added: i32) -> Self {
        let [links, own_links] =
            [self.links, self.own_links].map(|it| it.saturating_add_signed(added));
        Self { links, own_links, are_links_watched: !self.has_unwatched_links(), ..self }
    }

    /// Whether this is a directory whose new entries get its group.
    pub fn passes_on_group(&self) -> bool {
        self.kind == Kind::Directory && self.mode & AttributeUpdate::SETGID != 0
    }

    /// The owner of an entry that is created in this directory for `creator`, as far as that is known.
    pub fn owner_of_new_entry(&self, creator: Owner) -> Owner {
        Owner { gid: self.owner.gid.filter(|_| self.passes_on_group()).or(creator.gid), ..creator }
    }

    /// The mode of an entry that is created in this directory. A default ACL takes the umask's place.
    pub fn mode_of_new_entry(&self, mode: u32, umask: u32) -> u32 {
        let denied = self.default_mode.map_or(umask, |allowed| !u32::from(allowed));
        mode & !(denied & 0o777) & AttributeUpdate::MODE_MASK
    }
}

impl Kind {
    /// Fails as opening an entry of this kind for its content does.
    pub fn expect_file(self) -> Result<()> {
        match self {
            Self::File => Ok(()),
            Self::Directory => Err(Errno::EISDIR.into()),
            _ => Err(Error::new(Errno::EINVAL, "not a regular file")),
        }
    }
}

impl Version {
    pub fn new(token: &[u8]) -> Result<Self> {
        if token.len() > VERSION_BYTES_MAX {
            return Err(Error::protocol("version too long"));
        }
        Ok(Self(Bytes::copy_from_slice(token)))
    }

    pub fn from_digest(digest: [u8; 16]) -> Self {
        Self(Bytes::copy_from_slice(&digest))
    }

    /// A write that expects it becomes a conflict, whether or not there is a file.
    pub fn of_no_file() -> Self {
        Self::from_digest([0; 16])
    }

    pub fn to_bytes(&self) -> Bytes {
        self.0.clone()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(&self.0))
    }
}

impl fmt::Debug for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Timestamp {
    const NANOS_PER_SECOND: u32 = 1_000_000_000;
    /// Far beyond any real date, and far from overflow in `SystemTime`.
    const SECONDS_MAX: i64 = 1 << 55;

    /// Values out of range are clamped.
    pub fn new(seconds: i64, nanos: u32) -> Self {
        Self {
            seconds: seconds.clamp(-Self::SECONDS_MAX, Self::SECONDS_MAX),
            nanos: nanos.min(Self::NANOS_PER_SECOND - 1),
        }
    }

    pub fn now() -> Self {
        crate::machine::wall_time().into()
    }

    pub fn seconds(self) -> i64 {
        self.seconds
    }

    pub fn nanos(self) -> u32 {
        self.nanos
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        let second = i128::from(Self::NANOS_PER_SECOND);
        Self::new(nanos.div_euclid(second) as i64, nanos.rem_euclid(second) as u32)
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        let whole = Duration::from_secs(time.seconds.unsigned_abs());
        let second = if time.seconds < 0 { UNIX_EPOCH - whole } else { UNIX_EPOCH + whole };
        second + Duration::from_nanos(time.nanos.into())
    }
}

impl From<wire::Timestamp> for Timestamp {
    fn from(time: wire::Timestamp) -> Self {
        Self::new(time.seconds, time.nanos)
    }
}

impl From<Timestamp> for wire::Timestamp {
    fn from(time: Timestamp) -> Self {
        Self { seconds: time.seconds, nanos: time.nanos }
    }
}

impl TryFrom<wire::Attributes> for Attributes {
    type Error = Error;

    fn try_from(sent: wire::Attributes) -> Result<Self> {
        let kind = match sent.kind() {
            wire::Kind::File => Kind::File,
            wire::Kind::Directory => Kind::Directory,
            wire::Kind::Symlink => Kind::Symlink,
            wire::Kind::Fifo => Kind::Fifo,
            wire::Kind::Socket => Kind::Socket,
            wire::Kind::CharDevice => Kind::CharDevice,
            wire::Kind::BlockDevice => Kind::BlockDevice,
            wire::Kind::Unspecified => return Err(Error::protocol("unknown kind of entry")),
        };
        let target = if kind == Kind::Symlink { &sent.target[..] } else { &[] };
        if target.len() > PATH_BYTES_MAX || target.contains(&0) {
            return Err(Error::protocol("a symlink's target is too long or holds a NUL"));
        }
        let version = Version::new(&sent.version)?;
        let (id, content, stamp, inode) = match sent.identity {
            Some(wire::Identity { file, content, stamp, inode }) => {
                (Some(FileId(file)), ContentId(content), AttributeStamp(stamp), inode)
            }
            None => (None, ContentId::of(&version), AttributeStamp::of(&version), sent.file_id),
        };
        Ok(Self {
            kind,
            size: checked_size(sent.size)?,
            allocated: sent.allocated.map(checked_size).transpose()?,
            mode: sent.mode & 0o7777,
            accessed: sent.accessed.unwrap_or_default().into(),
            modified: sent.modified.unwrap_or_default().into(),
            changed: sent.changed.unwrap_or_default().into(),
            version,
            target: Bytes::copy_from_slice(target),
            file_id: sent.file_id,
            id,
            content,
            stamp,
            inode,
            links: sent.links,
            own_links: sent.own_links.clamp(1, sent.links.max(1)),
            are_links_watched: sent.links_watched,
            is_writable: sent.writable,
            default_mode: sent.default_mode.map(|mode| (mode & 0o777) as u16),
            file_system: sent.file_system,
            is_settable: sent.settable,
            owner: sent.owner.into(),
            xattrs: sent.xattrs.into(),
        })
    }
}

/// Any size that `off_t` holds. A file too large to open can still be listed and removed.
pub(crate) fn checked_size(size: u64) -> Result<u64> {
    i64::try_from(size).map(|_| size).map_err(|_| Error::protocol("a size is out of range"))
}

impl From<Kind> for wire::Kind {
    fn from(kind: Kind) -> Self {
        match kind {
            Kind::File => Self::File,
            Kind::Directory => Self::Directory,
            Kind::Symlink => Self::Symlink,
            Kind::Fifo => Self::Fifo,
            Kind::Socket => Self::Socket,
            Kind::CharDevice => Self::CharDevice,
            Kind::BlockDevice => Self::BlockDevice,
        }
    }
}

impl From<Attributes> for wire::Attributes {
    fn from(attributes: Attributes) -> Self {
        Self {
            kind: wire::Kind::from(attributes.kind).into(),
            size: attributes.size,
            allocated: attributes.allocated,
            mode: attributes.mode,
            accessed: Some(attributes.accessed.into()),
            modified: Some(attributes.modified.into()),
            changed: Some(attributes.changed.into()),
            version: attributes.version.0,
            target: attributes.target,
            file_id: attributes.file_id,
            identity: attributes.id.map(|id| wire::Identity {
                file: id.0,
                content: attributes.content.0,
                stamp: attributes.stamp.0,
                inode: attributes.inode,
            }),
            links: attributes.links,
            own_links: if attributes.own_links > 1 { attributes.own_links } else { 0 },
            links_watched: attributes.are_links_watched,
            writable: attributes.is_writable,
            default_mode: attributes.default_mode.map(Into::into),
            file_system: attributes.file_system,
            settable: attributes.is_settable,
            owner: attributes.owner.into(),
            xattrs: attributes.xattrs.into(),
        }
    }
}

impl TryFrom<wire::Entry> for Entry {
    type Error = Error;

    fn try_from(entry: wire::Entry) -> Result<Self> {
        Ok(Self {
            name: Name::new(&entry.name).map_err(Error::protocol)?,
            attributes: required(entry.attributes, "attributes")?.try_into()?,
        })
    }
}

impl From<Entry> for wire::Entry {
    fn from(entry: Entry) -> Self {
        Self { name: entry.name.to_bytes(), attributes: Some(entry.attributes.into()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_before_1970_keep_their_nanoseconds() {
        let time = UNIX_EPOCH - Duration::new(1, 250);
        assert_eq!(Timestamp::from(time), Timestamp::new(-2, 999_999_750));
        assert_eq!(SystemTime::from(Timestamp::from(time)), time);
    }
}
