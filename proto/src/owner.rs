//! The user and the group that an entry belongs to.

use crate::{Errno, Error, wire};

/// In the server's numbers. `None` is what is not known, or is to stay as it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Owner {
    pub uid: Option<u32>,
    pub gid: Option<u32>,
}

impl Owner {
    pub fn new(uid: u32, gid: u32) -> Self {
        Self::of(Some(uid), Some(gid))
    }

    /// As for chown(2), -1 stands for no id.
    pub fn of(uid: Option<u32>, gid: Option<u32>) -> Self {
        let [uid, gid] = [uid, gid].map(|id| id.filter(|id| *id != u32::MAX));
        Self { uid, gid }
    }

    /// For a client that may set none.
    pub fn refusal() -> Error {
        Error::new(Errno::EPERM, "setting an owner takes a ticket that was made with --owners")
    }

    pub fn is_empty(self) -> bool {
        self == Self::default()
    }

    /// With the ids of `other` where it has none.
    #[must_use]
    pub fn or(self, other: Self) -> Self {
        Self { uid: self.uid.or(other.uid), gid: self.gid.or(other.gid) }
    }
}

impl From<Option<wire::Owner>> for Owner {
    fn from(sent: Option<wire::Owner>) -> Self {
        let wire::Owner { uid, gid } = sent.unwrap_or_default();
        Self::of(uid, gid)
    }
}

impl From<Owner> for Option<wire::Owner> {
    fn from(owner: Owner) -> Self {
        (!owner.is_empty()).then_some(wire::Owner { uid: owner.uid, gid: owner.gid })
    }
}
