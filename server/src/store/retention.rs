//! What both stores do alike with kept conflicts.

use std::time::{Duration, SystemTime};

use larder_proto::{Conflict, ConflictId, Errno, Error, Reason, Result};

/// Replaced versions go when a limit is passed, oldest first, but the newest stays whatever its size.
///
/// An unsent write never goes by itself: it is the only copy, and its writer may not know yet. It
/// counts against the limits, and one that does not fit is refused and stays with its proxy.
#[derive(Clone, Copy, Debug)]
pub struct Retention {
    /// Of each.
    pub age: Duration,
    /// Of all.
    pub bytes: u64,
}

impl Retention {
    pub const COUNT_MAX: usize = 10_000;

    /// Those that stay, oldest first, and those that go.
    pub fn divide(&self, all: Vec<Conflict>) -> (Vec<Conflict>, Vec<Conflict>) {
        let (mut count, mut bytes) = unsent_among(&all);
        let (mut kept, mut replaced): (Vec<_>, Vec<_>) =
            all.into_iter().partition(|conflict| conflict.reason == Reason::Unsent);
        replaced.sort_by_key(|conflict| std::cmp::Reverse(conflict.kept));
        let mut surplus = Vec::new();
        for (newer, conflict) in replaced.into_iter().enumerate() {
            (count, bytes) = (count + 1, bytes.saturating_add(conflict.size));
            let is_young =
                SystemTime::from(conflict.kept).elapsed().unwrap_or_default() <= self.age;
            if is_young && (newer == 0 || self.allows(count, bytes)) {
                kept.push(conflict);
            } else {
                surplus.push(conflict);
            }
        }
        kept.sort_by_key(|conflict| conflict.kept);
        (kept, surplus)
    }

    /// Fails unless an unsent write of this size fits beside those in `kept`. The first always does.
    pub fn admit_unsent(&self, kept: &[Conflict], size: u64) -> Result<()> {
        let (count, bytes) = unsent_among(kept);
        if count == 0 || self.allows(count + 1, bytes.saturating_add(size)) {
            return Ok(());
        }
        let message = format!(
            "the file has changed elsewhere, and the server has no room to keep this write as a \
             conflict: it keeps {count} others, of {bytes} bytes; restore or drop some with \
             `larder conflicts`, or raise its --conflict-size"
        );
        Err(Error::new(Errno::EDQUOT, message))
    }

    fn allows(&self, count: usize, bytes: u64) -> bool {
        count <= Self::COUNT_MAX && bytes <= self.bytes
    }

    pub fn report_dropped(Conflict { path, id, .. }: &Conflict) {
        tracing::warn!("{path}: dropped conflict {id}, which is past the limits");
    }
}

/// How many of them are unsent writes, and their bytes.
fn unsent_among(conflicts: &[Conflict]) -> (usize, u64) {
    let unsent = conflicts.iter().filter(|conflict| conflict.reason == Reason::Unsent);
    unsent.fold((0, 0), |(count, bytes), conflict| (count + 1, bytes.saturating_add(conflict.size)))
}

pub fn new_conflict_id() -> ConflictId {
    let random = uuid::Uuid::new_v4();
    ConflictId(std::array::from_fn(|at| random.as_bytes()[at]))
}

pub fn unknown_conflict(id: ConflictId) -> Error {
    Error::new(Errno::ENOENT, format!("there is no conflict {id}; `larder conflicts` lists them"))
}
