//! The stagings of all uploads, by id, so that an upload can continue on a new stream.
//!
//! One stream at a time works on a staging. When a new stream takes it over, whatever is still
//! queued on the old one fails, and so cannot overwrite newer bytes.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use larder_proto::{Errno, Error, Result};
use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;
use uuid::Uuid;

use crate::store::Staging;

/// How long a staging outlives a broken stream.
const GRACE: Duration = Duration::from_secs(300);
const STAGINGS_MAX: usize = 8192;

#[derive(Default)]
pub(crate) struct Stagings(Arc<Table>);

type Table = Mutex<HashMap<Uuid, Arc<tokio::sync::Mutex<Slot>>>>;

#[derive(Default)]
pub(crate) struct Slot {
    /// Of the newest stream that has claimed this staging.
    generation: u64,
    /// Made by the first request that needs it.
    pub staging: Option<Arc<dyn Staging>>,
}

/// One stream's right to a staging.
pub(crate) struct Claim {
    id: Uuid,
    generation: u64,
    slot: Arc<tokio::sync::Mutex<Slot>>,
    table: Arc<Table>,
    is_finished: bool,
}

pub(crate) fn gone() -> Error {
    Error::new(Errno::ESTALE, "the server no longer has the data that this session sent ahead")
}

impl Stagings {
    pub(crate) async fn claim(&self, id: Uuid, generation: u64, resume: bool) -> Result<Claim> {
        let slot = {
            let mut table = self.0.lock();
            if !table.contains_key(&id) {
                if resume {
                    return Err(gone());
                }
                if table.len() >= STAGINGS_MAX {
                    return Err(Error::new(
                        Errno::EMFILE,
                        "the server has too many uploads under way",
                    ));
                }
            }
            table.entry(id).or_default().clone()
        };
        let mut claimed = slot.lock().await;
        claimed.generation = claimed.generation.max(generation);
        drop(claimed);

        Ok(Claim { id, generation, slot, table: self.0.clone(), is_finished: false })
    }
}

impl Claim {
    pub(crate) async fn lock(&self) -> Result<OwnedMutexGuard<Slot>> {
        let slot = self.slot.clone().lock_owned().await;
        if slot.generation == self.generation { Ok(slot) } else { Err(gone()) }
    }

    /// Drops the staging at once: it is published, or not wanted.
    pub(crate) fn finish(mut self) {
        self.table.lock().remove(&self.id);
        self.is_finished = true;
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        let (id, generation, slot) = (self.id, self.generation, self.slot.clone());
        let (table, grace) =
            (self.table.clone(), if self.is_finished { Duration::ZERO } else { GRACE });
        runtime.spawn(async move {
            tokio::time::sleep(grace).await;
            let mut slot = slot.lock().await;
            if slot.generation == generation {
                table.lock().remove(&id);
                // Closing the last descriptor of a large file frees its blocks, which takes time.
                let staging = slot.staging.take();
                tokio::task::spawn_blocking(move || drop(staging));
            }
        });
    }
}
