//! Who is using a file.

use std::fmt;

use larder_proto::{sanitize, wire, wire::sharing::State};

/// Who is using a file, as the server sees it.
///
/// Proxies are given by their names, with control characters escaped. Names need not be unique.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sharing {
    /// The other fields in a word.
    pub state: SharingState,
    /// The proxy that owns the file, for an exclusive session or for delayed writes.
    pub owner: Option<String>,
    /// The proxies that have opened the current version under a lease that still runs.
    pub readers: Vec<String>,
    /// The proxies that wait to own the file, in order of arrival.
    pub queue: Vec<String>,
}

/// How a file is shared. It displays as `not shared`, `read-shared` and so on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum SharingState {
    /// It has no owner and no readers.
    NotShared,
    /// It has readers and no owner.
    ReadShared,
    /// It has an owner, and nobody waits.
    WriteOwned,
    /// It has an owner, and others wait to be the next.
    ChangingOwner,
    /// A state that a later release has added.
    Unknown,
}

impl Sharing {
    pub(crate) fn from_wire(sent: wire::Sharing) -> Self {
        let names = |names: &[String]| names.iter().map(|name| sanitize(name)).collect();
        Self {
            state: match sent.state() {
                State::NotShared => SharingState::NotShared,
                State::ReadShared => SharingState::ReadShared,
                State::WriteOwned => SharingState::WriteOwned,
                State::ChangingOwner => SharingState::ChangingOwner,
                State::Unspecified => SharingState::Unknown,
            },
            owner: sent.owner.as_deref().map(sanitize),
            readers: names(&sent.readers),
            queue: names(&sent.queue),
        }
    }
}

impl fmt::Display for SharingState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::NotShared => "not shared",
            Self::ReadShared => "read-shared",
            Self::WriteOwned => "write-owned",
            Self::ChangingOwner => "changing owner",
            Self::Unknown => "unknown",
        })
    }
}
