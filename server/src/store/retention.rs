//! What both stores do alike with kept conflicts.

use std::time::{Duration, SystemTime};

use larder_proto::{Conflict, ConflictId, Errno, Error};

/// The oldest conflicts go when a limit is passed, but the newest stays whatever its size.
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
    pub fn divide(&self, mut all: Vec<Conflict>) -> (Vec<Conflict>, Vec<Conflict>) {
        all.sort_by_key(|conflict| std::cmp::Reverse(conflict.kept));
        let (mut count, mut bytes) = (0, 0);
        let (mut kept, surplus): (Vec<_>, _) = all.into_iter().partition(|conflict| {
            (count, bytes) = (count + 1, bytes + conflict.size);
            let is_young =
                SystemTime::from(conflict.kept).elapsed().unwrap_or_default() <= self.age;
            is_young && count <= Self::COUNT_MAX && (count == 1 || bytes <= self.bytes)
        });
        kept.reverse();
        (kept, surplus)
    }

    pub fn report_dropped(Conflict { path, id, .. }: &Conflict) {
        tracing::warn!("{path}: dropped conflict {id}, which is past the limits");
    }
}

pub fn new_conflict_id() -> ConflictId {
    let random = uuid::Uuid::new_v4();
    ConflictId(std::array::from_fn(|at| random.as_bytes()[at]))
}

pub fn unknown_conflict(id: ConflictId) -> Error {
    Error::new(Errno::ENOENT, format!("there is no conflict {id}; `larder conflicts` lists them"))
}
