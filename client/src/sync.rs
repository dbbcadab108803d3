//! A sync that tells all: what is unsent, what has become a conflict, and what is lost.

use std::path::{Path, PathBuf};

use larder_proto::{Errno, wire};

use crate::client::path_bytes;
use crate::{Conflict, Error, Result};

/// How [`Client::sync_with`](crate::Client::sync_with) syncs. By default it sends every delayed
/// write, and changes nothing else.
#[derive(Clone, Debug, Default)]
pub struct SyncOptions {
    below: Option<PathBuf>,
    acknowledge: bool,
    redirect: bool,
}

/// What keeps delayed writes from being their files' content.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SyncReport {
    /// Why some writes could not be sent. They stay with the proxy, which tries again.
    pub unsent: Option<Error>,
    /// Writes that the server keeps as conflicts, because their files had changed elsewhere. Each
    /// is reported until it is restored, dropped or acknowledged.
    pub conflicts: Vec<Conflict>,
    /// Changes that will never be applied. Each is reported until it is acknowledged.
    pub losses: Vec<Error>,
}

impl SyncOptions {
    /// The default options.
    pub fn new() -> Self {
        Self::default()
    }

    /// Only the writes at or below `path`, on the one server that has it. A proxy of the first
    /// release covers that whole server.
    pub fn below(&mut self, path: impl AsRef<Path>) -> &mut Self {
        self.below = Some(path.as_ref().to_owned());
        self
    }

    /// First end the reports that any earlier sync or shutdown has given. This **deletes** what the
    /// proxy has set aside of lost writes. Conflicts stay on the server.
    pub fn acknowledge(&mut self, acknowledge: bool) -> &mut Self {
        self.acknowledge = acknowledge;
        self
    }

    /// Send the writes that wait for another export to the one that is served in its place.
    pub fn redirect(&mut self, redirect: bool) -> &mut Self {
        self.redirect = redirect;
        self
    }

    pub(crate) fn request(&self) -> Result<wire::SyncRequest> {
        Ok(wire::SyncRequest {
            server_of: self.below.as_ref().map(path_bytes).transpose()?,
            only_below: self.below.is_some(),
            in_full: true,
            acknowledge: self.acknowledge,
            redirect: self.redirect,
        })
    }
}

impl SyncReport {
    pub(crate) fn from_wire(reply: wire::SyncReply) -> Result<Self> {
        Ok(Self {
            unsent: reply.unsent.map(|error| Error(error.into())),
            conflicts: reply
                .conflicts
                .into_iter()
                .map(Conflict::from_wire)
                .collect::<Result<_>>()?,
            losses: reply.losses.into_iter().map(|loss| Error::new(Errno::EIO, loss)).collect(),
        })
    }
}
