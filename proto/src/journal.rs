//! How the steps of a proxy's journal name that journal, and the entries that they expect.

use crate::{Kind, Version};

/// Where a UUID has its version, in the upper four bits.
const VERSION_BYTE: usize = 6;
/// That of a custom UUID. The ids of all other changes have version 4.
const STEP_VERSION: u8 = 8;
/// Follows a step's id in the name of its second entry.
const SECOND: u8 = 2;

/// One ordered run of steps. Every step's id begins with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct JournalId(pub u64);

impl JournalId {
    pub fn new(random: u64) -> Self {
        let mut bytes = random.to_be_bytes();
        bytes[VERSION_BYTE] = (STEP_VERSION << 4) | (bytes[VERSION_BYTE] & 0xf);
        Self(u64::from_be_bytes(bytes))
    }

    /// `None` if the change is no step, or one that the first release has journalled.
    pub fn of_step(id: &[u8]) -> Option<Self> {
        let first: &[u8; 8] = id.first_chunk()?;
        let is_step = first[VERSION_BYTE] >> 4 == STEP_VERSION;
        is_step.then(|| Self(u64::from_be_bytes(*first)))
    }

    /// The id of this journal's step at `position`.
    pub fn step(self, position: u64) -> Version {
        Version::from_digest(((u128::from(self.0) << 64) | u128::from(position)).to_be_bytes())
    }

    /// Where a step is in its journal. `None` as for [`Self::of_step`].
    pub fn position_of(id: &[u8]) -> Option<u64> {
        Self::of_step(id)?;
        Some(u64::from_be_bytes(*id.get(8..)?.first_chunk()?))
    }
}

/// What a step calls an entry that the server has described. A directory goes by its id, since its
/// version changes with every entry.
pub fn name_in_steps(kind: Kind, file_id: u64, version: &Version) -> Version {
    match kind {
        Kind::Directory => Version::new(&file_id.to_be_bytes()).unwrap_or_default(),
        _ => version.clone(),
    }
}

/// What steps call the second entry that the step with this `id` has left, as in `larder.v1.Outcome`.
pub fn second_of(id: &Version) -> Version {
    Version::new(&[&id.to_bytes()[..], &[SECOND]].concat()).unwrap_or_default()
}

/// The id of the change that `name` may stand for, and whether it means that one's second entry.
pub fn maker_of(name: &Version) -> Option<([u8; 16], bool)> {
    match name.to_bytes().split_first_chunk()? {
        (id, []) => Some((*id, false)),
        (id, [SECOND]) => Some((*id, true)),
        _ => None,
    }
}
