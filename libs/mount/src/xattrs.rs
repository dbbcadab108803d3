//! The calls on extended attributes, in terms of those that an entry has. No I/O.

use bytes::Bytes;
use larder_proto::{AttributeUpdate, Errno, Result, XattrChanges, XattrName, Xattrs};

/// setxattr(2) or removexattr(2).
#[derive(Debug)]
pub(crate) struct XattrEdit {
    pub name: XattrName,
    /// `None` removes it.
    pub value: Option<Bytes>,
    /// The call fails unless the name is there, or unless it is not.
    pub expects_presence: Option<bool>,
}

impl XattrEdit {
    /// What it comes to for an entry that has these.
    pub(crate) fn update_of(self, present: &Xattrs) -> Result<AttributeUpdate> {
        match (self.expects_presence, present.get(&self.name)) {
            (Some(true), None) => return Err(Errno::ENODATA.into()),
            (Some(false), Some(_)) => return Err(Errno::EEXIST.into()),
            _ => {}
        }
        let xattrs = XattrChanges::of(self.name, self.value.as_deref())?;
        present.check_room_for(&xattrs)?;
        Ok(AttributeUpdate { xattrs, ..Default::default() })
    }
}

/// The value of `name`, or without one, all names as listxattr(2) gives them.
pub(crate) fn read(present: &Xattrs, name: Option<&XattrName>) -> Result<Bytes> {
    match name {
        Some(name) => present.get(name).cloned().ok_or_else(|| Errno::ENODATA.into()),
        None => {
            let names = present.iter().flat_map(|(name, _)| name.as_bytes().iter().chain(&[0]));
            Ok(names.copied().collect())
        }
    }
}
