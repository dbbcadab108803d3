//! Makes a change apply once, however often a proxy sends it.

use larder_locks::Locks;
use larder_lru::Lru;
use larder_proto::{Attributes, Conflict, Errno, Error, Result, Version, required, wire};
use parking_lot::Mutex;
use uuid::Uuid;

/// A repeat comes within a proxy's timeout: this covers 30 s at over 2,000 changes a second.
const REMEMBERED_MAX: u64 = 1 << 16;

pub(crate) struct Once {
    epoch: u64,
    running: Locks<Uuid>,
    applied: Mutex<Lru<Uuid, Outcome>>,
}

#[derive(Clone, Copy)]
pub(crate) struct ChangeId {
    id: Uuid,
    first_epoch: Option<u64>,
}

#[derive(Clone, Default)]
pub(crate) struct Outcome {
    pub attributes: Option<Attributes>,
    pub settled: bool,
    pub leased: Vec<wire::LeasedEntry>,
    pub conflict: Option<Conflict>,
    pub previous: Version,
}

impl From<Outcome> for wire::Outcome {
    fn from(Outcome { attributes, settled, leased, conflict, previous }: Outcome) -> Self {
        Self {
            attributes: attributes.map(Into::into),
            settled,
            leased,
            conflict: conflict.map(Into::into),
            previous: previous.to_bytes(),
        }
    }
}

impl ChangeId {
    pub(crate) fn from_wire(sent: Option<wire::ChangeId>) -> Result<Self> {
        let sent = required(sent, "change id")?;
        Ok(Self {
            id: Uuid::from_slice(&sent.id).map_err(Error::protocol)?,
            first_epoch: sent.first_epoch,
        })
    }
}

impl Once {
    pub(crate) fn new() -> Self {
        // The variant bits of a UUID make this half non-zero.
        let epoch = Uuid::new_v4().as_u64_pair().1;
        Self { epoch, running: Locks::default(), applied: Mutex::default() }
    }

    pub(crate) fn epoch(&self) -> u64 {
        self.epoch
    }

    /// Runs `apply`, unless an earlier attempt at this change succeeded or may have.
    pub(crate) async fn run(
        &self,
        id: ChangeId,
        apply: impl Future<Output = Result<Outcome>>,
    ) -> Result<Outcome> {
        let _turn = self.running.write(&id.id).await;
        if let Some(outcome) = self.applied.lock().peek(&id.id) {
            return Ok(outcome.clone());
        }
        if id.first_epoch.is_some_and(|epoch| epoch != self.epoch) {
            let message = "the server restarted during this change, which may or may not have been \
                           applied; look, and try again if need be";
            return Err(Error::new(Errno::EIO, message));
        }
        let outcome = apply.await?;
        // A repeat comes too late for the leases.
        let lasting = Outcome { leased: Vec::new(), ..outcome.clone() };
        self.applied.lock().insert_within(id.id, lasting, 1, REMEMBERED_MAX);
        Ok(outcome)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn attempt(once: &Once, id: ChangeId, applied: &mut u32) -> Result<Outcome> {
        let apply = async {
            *applied += 1;
            Ok(Outcome::default())
        };
        once.run(id, apply).await
    }

    #[tokio::test]
    async fn repeat_applies_once_and_is_refused_after_a_restart() {
        let (once, mut applied) = (Once::new(), 0);
        let first = ChangeId { id: Uuid::new_v4(), first_epoch: None };
        let repeat = ChangeId { first_epoch: Some(once.epoch()), ..first };
        assert!(attempt(&once, first, &mut applied).await.is_ok());
        assert!(attempt(&once, repeat, &mut applied).await.is_ok());
        assert!(attempt(&Once::new(), repeat, &mut applied).await.is_err());
        assert_eq!(applied, 1);
    }
}
