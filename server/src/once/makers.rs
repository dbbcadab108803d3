//! Who made the latest versions. It tells whether a rename that does not name its source, as the
//! first release sends them, is about to move its sender's own file.

use larder_leases::Token;
use larder_lru::Lru;
use larder_proto::{RemotePath, Version};
use parking_lot::Mutex;

use super::{Outcome, REMEMBERED_MAX};

#[derive(Default)]
pub(crate) struct Makers(Mutex<Lru<Version, Maker>>);

#[derive(Clone, PartialEq)]
pub(crate) enum Maker {
    /// A step in a batch for the owned directory at this path.
    Step(RemotePath),
    /// A change under this ownership, as the publish of a large file is.
    Owner(Token),
}

impl Makers {
    pub(crate) fn note(&self, outcome: &Outcome, maker: Maker) {
        if let Some(made) = &outcome.attributes {
            self.0.lock().insert_within(made.version.clone(), maker, 1, REMEMBERED_MAX);
        }
    }

    pub(crate) fn is_among(&self, version: &Version, makers: &[Maker]) -> bool {
        self.0.lock().peek(version).is_some_and(|maker| makers.contains(maker))
    }
}
