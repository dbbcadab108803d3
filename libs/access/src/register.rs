//! Where a listener's tickets are recorded: a [`Keyring`](crate::Keyring), or a cluster's database.

use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use larder_proto::{Errno, Error, RemotePath, Result, Timestamp};
use subtle::ConstantTimeEq;

use crate::TicketName;

pub const TICKETS_MAX: usize = 10_000;

#[async_trait]
pub trait Register: Send + Sync {
    async fn find(&self, name: &TicketName) -> Result<Option<Issued>>;
    /// Differs after every revocation. `None` promises nothing.
    async fn edition(&self) -> Result<Option<u128>>;
}

/// What a ticket's holder may do. The default is to read and write the whole export, for ever.
#[derive(Clone, Debug, Default)]
pub struct Rights {
    pub is_read_only: bool,
    pub sets_owners: bool,
    /// The directory of the export that is the holder's root.
    pub top: RemotePath,
    pub expires: Option<Timestamp>,
    /// It makes no call at all.
    pub is_metrics_only: bool,
}

/// What is remembered of a ticket. Its secret is not.
pub struct Issued {
    pub name: TicketName,
    pub rights: Rights,
    pub created: Timestamp,
    pub digest: Vec<u8>,
}

impl Rights {
    /// Whether they have a limit that the first release would ignore. A register keeps the digest of
    /// such a ticket where that release does not look, so that it refuses the ticket.
    pub fn are_limited(&self) -> bool {
        !self.top.is_root() || self.expires.is_some() || self.is_metrics_only
    }

    /// `None` if they never end.
    pub fn time_left(&self) -> Option<Duration> {
        let expires = SystemTime::from(self.expires?);
        Some(expires.duration_since(SystemTime::now()).unwrap_or_default())
    }

    pub fn have_expired(&self) -> bool {
        self.time_left() == Some(Duration::ZERO)
    }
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
