//! New attributes for an entry, apart from its content.

use std::ops::Range;

use crate::limits::{FILE_BYTES_MAX, PREALLOCATED_MAX};
use crate::wire::attribute_update::Span;
use crate::{Attributes, Errno, Error, Kind, Owner, Result, Timestamp, XattrChanges, wire};

/// Attributes to set; `None` leaves one as it is.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AttributeUpdate {
    pub mode: Option<u32>,
    pub accessed: Option<Timestamp>,
    pub modified: Option<Timestamp>,
    /// Only a directory takes it.
    pub setgid: Option<bool>,
    pub owner: Owner,
    pub xattrs: XattrChanges,
    /// Only with new content: where that is to have storage, if there is room.
    pub preallocated: Vec<Range<u64>>,
}

impl AttributeUpdate {
    /// The bits of `mode` that count: no setuid and no setgid.
    pub const MODE_MASK: u32 = 0o1777;
    pub const SETGID: u32 = 0o2000;

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Whether it sets nothing but the mode and the times.
    pub fn is_basic(&self) -> bool {
        self.owner.is_empty() && self.xattrs.is_empty()
    }

    /// This update followed by `later`. `None` if that is too much for one.
    pub fn then(&self, later: &Self) -> Option<Self> {
        Some(Self {
            mode: later.mode.or(self.mode),
            accessed: later.accessed.or(self.accessed),
            modified: later.modified.or(self.modified),
            setgid: later.setgid.or(self.setgid),
            owner: later.owner.or(self.owner),
            xattrs: self.xattrs.then(&later.xattrs)?,
            preallocated: self.preallocated.clone(),
        })
    }

    /// Fails as setting these on `entry` would, whoever does it.
    pub fn check(&self, entry: &Attributes) -> Result<()> {
        if entry.kind == Kind::Symlink && self.mode.is_some() {
            return Err(Errno::EOPNOTSUPP.into());
        }
        if self.xattrs.is_empty() {
            return Ok(());
        }
        if !matches!(entry.kind, Kind::File | Kind::Directory) {
            return Err(Error::new(
                Errno::EPERM,
                "only files and directories have extended attributes",
            ));
        }
        entry.xattrs.check_room_for(&self.xattrs)
    }

    /// What this makes of the `mode` of an entry.
    pub fn mode_of(&self, kind: Kind, mode: u32) -> u32 {
        let new = self.mode.map_or(mode, |mode| mode & Self::MODE_MASK);
        if kind != Kind::Directory {
            return new;
        }
        let has_setgid = self.setgid.unwrap_or(mode & Self::SETGID != 0);
        (new & !Self::SETGID) | if has_setgid { Self::SETGID } else { 0 }
    }

    pub fn apply_to(&self, attributes: &mut Attributes) {
        attributes.mode = self.mode_of(attributes.kind, attributes.mode);
        attributes.accessed = self.accessed.unwrap_or(attributes.accessed);
        attributes.modified = self.modified.unwrap_or(attributes.modified);
        attributes.owner = self.owner.or(attributes.owner);
        attributes.xattrs.apply(&self.xattrs);
    }
}

impl TryFrom<wire::AttributeUpdate> for AttributeUpdate {
    type Error = Error;

    fn try_from(update: wire::AttributeUpdate) -> Result<Self> {
        if update.preallocated.len() > PREALLOCATED_MAX {
            return Err(Error::protocol("too many ranges to allocate"));
        }
        let range = |Span { offset, length }| match offset.checked_add(length) {
            Some(end) if end <= FILE_BYTES_MAX => Ok(offset..end),
            _ => Err(Error::from(Errno::EFBIG)),
        };
        Ok(Self {
            preallocated: update.preallocated.into_iter().map(range).collect::<Result<_>>()?,
            mode: update.mode.map(|mode| mode & Self::MODE_MASK),
            accessed: update.accessed.map(Into::into),
            modified: update.modified.map(Into::into),
            setgid: update.setgid,
            owner: update.owner.into(),
            xattrs: update.xattrs.try_into()?,
        })
    }
}

impl From<AttributeUpdate> for wire::AttributeUpdate {
    fn from(update: AttributeUpdate) -> Self {
        let span =
            |range: Range<u64>| Span { offset: range.start, length: range.end - range.start };
        Self {
            preallocated: update.preallocated.into_iter().map(span).collect(),
            mode: update.mode,
            accessed: update.accessed.map(Into::into),
            modified: update.modified.map(Into::into),
            setgid: update.setgid,
            owner: update.owner.into(),
            xattrs: update.xattrs.into(),
        }
    }
}
