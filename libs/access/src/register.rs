//! Where a listener's tickets are recorded: a [`Keyring`](crate::Keyring), or a cluster's database.

use async_trait::async_trait;
use larder_proto::{Errno, Error, Result, Timestamp};
use subtle::ConstantTimeEq;

use crate::TicketName;

pub const TICKETS_MAX: usize = 10_000;

#[async_trait]
pub trait Register: Send + Sync {
    async fn find(&self, name: &TicketName) -> Result<Option<Issued>>;
    /// Differs after every revocation. `None` promises nothing.
    async fn edition(&self) -> Result<Option<u128>>;
}

/// What a ticket's holder may do besides reading.
#[derive(Clone, Copy, Debug, Default)]
pub struct Rights {
    pub is_read_only: bool,
    pub sets_owners: bool,
}

/// What is remembered of a ticket. Its secret is not.
pub struct Issued {
    pub name: TicketName,
    pub rights: Rights,
    pub created: Timestamp,
    pub digest: Vec<u8>,
}

impl Issued {
    pub fn matches(&self, digest: &[u8; 32]) -> bool {
        self.digest.ct_eq(digest).into()
    }
}

/// The ways in which a register refuses.
impl TicketName {
    pub fn too_many() -> Error {
        Error::new(Errno::EDQUOT, format!("there are {TICKETS_MAX} tickets already; revoke some"))
    }

    pub fn taken(&self) -> Error {
        let message =
            format!("there is a ticket \"{self}\"; revoke it first, or take another name");
        Error::new(Errno::EEXIST, message)
    }

    pub fn unknown(&self) -> Error {
        let message = format!("there is no ticket \"{self}\"; `larder ticket list` shows them");
        Error::new(Errno::ENOENT, message)
    }
}
