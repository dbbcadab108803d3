//! Keeps apart the numbers that tickets with different tops use, so that none can name another's.
//!
//! A client knows its top, so each number passes through a hash: it cannot be chosen to come out as a given one.

use larder_proto::{ChunkId, FileId, JournalId, Proposal, RemotePath};
use uuid::Uuid;

/// Where the first half of a UUID has its version.
const VERSION_BITS: u64 = 0xf000;
/// A step keeps the id that an earlier one gave its file, if it has taken that one's place.
const STEPS_BACK_MAX: u64 = 4096;

/// The same for all tickets with one top. That of the whole export changes no number.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Realm(Option<ChunkId>);

impl Realm {
    pub(crate) fn of(top: &RemotePath) -> Self {
        Self((!top.is_root()).then(|| ChunkId::of(top.as_bytes())))
    }

    /// Each subtree counts as an export of its own, so that unsent writes never land in another.
    pub(crate) fn export_id(self, whole: u64) -> u64 {
        self.own(whole)
    }

    /// The server's id for a change. Its version, and a step's position, stay as they are.
    pub(crate) fn change(self, sent: Uuid) -> Uuid {
        let (high, low) = sent.as_u64_pair();
        Uuid::from_u64_pair(self.own(high) & !VERSION_BITS | high & VERSION_BITS, low)
    }

    /// Stands for a file that is not, or no longer, below the top.
    pub(crate) fn stranger(self, file: FileId) -> FileId {
        FileId(self.own(file.0))
    }

    /// What a peer's site mixes into the keys of its chunks.
    pub(crate) fn site(self, name: &str) -> u64 {
        self.own(ChunkId::of(name.as_bytes()).key())
    }

    /// Takes out a file id that does not come from the client's own journal: it may be that of a
    /// file outside, whose locks would then meet the client's. `step` is the change's id as it was
    /// sent. One that `replaces` an entry has no use for the id.
    pub(crate) fn proposal(self, mut sent: Proposal, step: &[u8], replaces: bool) -> Proposal {
        if self.0.is_some() {
            let (journal, position) = (JournalId::of_step(step), JournalId::position_of(step));
            let (position, steps_back) =
                (position.unwrap_or(0), if replaces { 0 } else { STEPS_BACK_MAX });
            let id_from = |position| Some(FileId::of(&journal?.step(position).to_bytes()));
            let mut positions = (position.saturating_sub(steps_back)..=position).rev();
            sent.file = sent.file.filter(|&file| positions.any(|it| id_from(it) == Some(file)));
        }
        sent
    }

    fn own(self, number: u64) -> u64 {
        let mixed = |top: ChunkId| ChunkId::of(&[&top.0[..], &number.to_le_bytes()].concat()).key();
        self.0.map_or(number, mixed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn number_that_was_mapped_once_does_not_map_back() {
        let realm = Realm::of(&RemotePath::parse(b"team").unwrap());
        let step = Uuid::from_slice(&JournalId::new(7).step(5).to_bytes()).unwrap();
        assert_ne!(realm.stranger(realm.stranger(FileId(7))), FileId(7));
        assert_ne!(realm.change(realm.change(step)), step);
        assert_eq!(JournalId::position_of(realm.change(step).as_bytes()), Some(5));
        assert_eq!(Realm::default().change(step), step);
    }
}
