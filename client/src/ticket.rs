//! The credential for a proxy that listens on TCP.

use std::{fmt, path::Path, str::FromStr};

use larder_access::Purpose;

use crate::{Address, Error, Result};

/// A proxy's address and identity, and a secret that it accepts.
///
/// `larder ticket create NAME --state-dir DIR` prints one, given the proxy's state folder.
/// `Debug` leaves the secret out.
#[derive(Clone, PartialEq, Eq)]
pub struct Ticket(pub(crate) larder_access::Ticket);

impl Ticket {
    /// Reads a ticket from a file, however it was encoded or wrapped. Blocks.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        Self::checked(larder_access::Ticket::load(path.as_ref()))
    }

    /// Where the proxy listened when the ticket was made.
    pub fn address(&self) -> Address {
        Address::Tcp(self.0.addresses.first().cloned().unwrap_or_default())
    }

    fn checked(read: larder_proto::Result<larder_access::Ticket>) -> Result<Self> {
        read.and_then(|ticket| ticket.expect(Purpose::Proxy)).map(Self).map_err(Error)
    }
}

impl FromStr for Ticket {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::checked(larder_access::Ticket::parse(text.as_bytes()))
    }
}

impl fmt::Debug for Ticket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.0, f)
    }
}
