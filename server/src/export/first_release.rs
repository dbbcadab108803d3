//! What only the batches of the first release need.
//!
//! Its steps name no journal, no directory and no source of a rename. So each owned directory counts
//! as a journal, and the server remembers who made the latest versions, to tell whether a rename is
//! about to move its sender's own file.

use larder_leases::Token;
use larder_lru::Lru;
use larder_proto::{
    Action, Attributes, Change, ChunkId, Errno, JournalId, Kind, RemotePath, Result, Version,
};
use parking_lot::Mutex;

use super::expected::{Verdict, expect, is_removal};
use super::{Authority, Export};
use crate::authorize::Realm;
use crate::once::{Attempt, Outcome};

/// A rename follows the making of its file closely.
const VERSIONS_MAX: u64 = 1 << 16;

#[derive(Default)]
pub(super) struct Makers(Mutex<Lru<Version, Maker>>);

#[derive(Clone, PartialEq)]
enum Maker {
    /// A step in a batch for the owned directory at this path.
    Step(RemotePath),
    /// A change under this ownership, as the publish of a large file is.
    Owner(Token),
}

/// What a step expects. A file counts as its sender's if one of `makers` has made it.
pub(super) struct AtTarget {
    seen: Version,
    makers: Vec<Maker>,
}

pub(super) fn journal_of(top: &RemotePath) -> JournalId {
    JournalId(ChunkId::of(top.as_bytes()).key())
}

impl Makers {
    pub(super) fn note_step(&self, outcome: &Outcome, top: &RemotePath) {
        self.note(outcome, Maker::Step(top.clone()));
    }

    /// Of earlier batches, which the server may have forgotten since.
    pub(super) fn note_marked(&self, attempt: &Attempt, top: &RemotePath) {
        attempt.for_each_applied(|outcome| self.note_step(outcome, top));
    }

    pub(super) fn note_owner(&self, outcome: &Outcome, authority: &Authority) {
        if let (None, Some(&token)) = (authority.id.journal(), authority.tokens.first()) {
            self.note(outcome, Maker::Owner(token));
        }
    }

    fn note(&self, outcome: &Outcome, maker: Maker) {
        if let Some(made) = &outcome.attributes {
            self.0.lock().insert_within(made.version.clone(), maker, 1, VERSIONS_MAX);
        }
    }

    fn is_among(&self, version: &Version, makers: &[Maker]) -> bool {
        self.0.lock().peek(version).is_some_and(|maker| makers.contains(maker))
    }
}

impl AtTarget {
    pub(super) fn new(seen: Version, authority: &Authority, top: &RemotePath) -> Self {
        let owner = authority.tokens.first().copied().map(Maker::Owner);
        Self { seen, makers: owner.into_iter().chain([Maker::Step(top.clone())]).collect() }
    }

    /// `at_target` is at the change's last path, and `at_source` at its first.
    pub(super) async fn check(
        &self,
        export: &Export,
        realm: Realm,
        change: &Change,
        at_source: Option<&Attributes>,
        at_target: Option<&Attributes>,
    ) -> Result<Verdict> {
        match at_target {
            None if is_removal(change) => return Ok(Verdict::Done(None)),
            None => {}
            Some(found) if found.kind != Kind::Directory => {
                let target = change.paths().last().unwrap_or(&change.path);
                expect(export, realm, target, found, &self.seen).await?;
            }
            Some(found) if matches!(change.action, Action::MakeDirectory { .. }) => {
                return Ok(Verdict::Done(Some(found.clone().into())));
            }
            Some(_) => {}
        }
        if matches!(change.action, Action::Rename { .. }) {
            let found = at_source.ok_or(Errno::ENOENT)?;
            let is_own = export.makers.is_among(&found.version, &self.makers);
            if found.kind != Kind::Directory && !is_own {
                return Ok(Verdict::Doubtful);
            }
        }
        Ok(Verdict::Holds)
    }
}
