//! The stagings of all uploads, by id, so that an upload can continue on a new stream.
//!
//! One stream at a time works on a staging. When a new stream takes it over, whatever is still
//! queued on the old one fails, and so cannot overwrite newer bytes.
//!
//! A staging belongs to the ticket that began it. Under any other, its id names another staging,
//! and its proxy another proxy.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use larder_access::{Client, Share};
use larder_proto::limits::MIB;
use larder_proto::wire::upload_request::Begin;
use larder_proto::{Errno, Error, Result, wire};
use parking_lot::Mutex;
use rangemap::RangeSet;
use tokio::sync::OwnedMutexGuard;
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use crate::store::Staging;

/// How long a staging outlives a broken stream: as long as its proxy asks, within these bounds.
const GRACE: std::ops::RangeInclusive<Duration> =
    Duration::from_secs(300)..=Duration::from_secs(2 * 86_400);
const STAGINGS_MAX: usize = 1 << 16;
/// Staged bytes are counted in these, which bounds the bookkeeping for scattered writes.
const GRANULE_BYTES: u64 = MIB;

#[derive(Default)]
pub(crate) struct Stagings(Arc<Table>);

type Table = Mutex<HashMap<Key, Entry>>;

#[derive(Clone, PartialEq, Eq, Hash)]
struct Key {
    ticket: String,
    id: Uuid,
}

#[derive(Clone)]
struct Entry {
    slot: Arc<tokio::sync::Mutex<Slot>>,
    origin: Option<wire::Caller>,
    /// Nobody will come back for it.
    is_abandoned: CancellationToken,
}

pub(crate) struct Slot {
    /// Of the newest stream that has claimed this staging.
    generation: u64,
    /// Made by the first request that needs it.
    pub staging: Option<Arc<dyn Staging>>,
    granules: RangeSet<u64>,
    /// Of the client's uploads and staged bytes.
    shares: Option<(Share, Share)>,
}

/// One stream's right to a staging.
pub(crate) struct Claim {
    key: Key,
    generation: u64,
    grace: Duration,
    entry: Entry,
    table: Arc<Table>,
}

/// It makes the proxy send everything again, if it still can.
pub fn gone() -> Error {
    Error::new(Errno::ESTALE, "the server no longer has the data that this session sent ahead")
}

impl Stagings {
    pub(crate) async fn claim(&self, id: Uuid, begin: &Begin, client: &Client) -> Result<Claim> {
        let key = Key { ticket: client.name.clone(), id };
        let entry = self.entry(&key, begin, client)?;
        let grace = Duration::from_millis(begin.keep_ms).clamp(*GRACE.start(), *GRACE.end());
        let claim =
            Claim { key, generation: begin.generation, grace, entry, table: self.0.clone() };
        let mut slot = claim.entry.slot.lock().await;
        slot.generation = slot.generation.max(begin.generation);
        drop(slot);
        Ok(claim)
    }

    fn entry(&self, key: &Key, begin: &Begin, client: &Client) -> Result<Entry> {
        let mut table = self.0.lock();
        if let Some(entry) = table.get(key) {
            return Ok(entry.clone());
        }
        if begin.resume {
            return Err(gone());
        }
        if table.len() >= STAGINGS_MAX {
            return Err(Error::new(Errno::EMFILE, "the server has too many uploads under way"));
        }
        let shares = Some((client.uploads.take(1)?, client.staged_bytes.take(0)?));
        let slot =
            Slot { generation: begin.generation, staging: None, granules: RangeSet::new(), shares };
        let is_abandoned = client.revoked.child_token();
        let entry = Entry { slot: Arc::new(slot.into()), origin: begin.origin, is_abandoned };
        table.insert(key.clone(), entry.clone());
        Ok(entry)
    }

    /// Lets go of what the earlier runs of a proxy have left.
    pub(crate) fn abandon_before(&self, run: wire::Caller, client: &Client) {
        let is_earlier = |it: wire::Caller| it.proxy == run.proxy && it.generation < run.generation;
        for (key, entry) in self.0.lock().iter() {
            if key.ticket == client.name && entry.origin.is_some_and(is_earlier) {
                entry.is_abandoned.cancel();
            }
        }
    }

    pub(crate) fn count(&self) -> u64 {
        self.0.lock().len() as u64
    }
}

impl Slot {
    /// Counts a range against the client's staged bytes, unless it has been.
    pub(crate) fn charge(&mut self, range: &Range<u64>) -> Result<()> {
        let granules = range.start / GRANULE_BYTES..range.end.div_ceil(GRANULE_BYTES);
        if !granules.is_empty() {
            let new: u64 = self.granules.gaps(&granules).map(|gap| gap.end - gap.start).sum();
            self.shares.as_mut().ok_or_else(gone)?.1.grow(new * GRANULE_BYTES)?;
            self.granules.insert(granules);
        }
        Ok(())
    }

    /// At once, so that the client's next upload finds the room.
    pub(crate) fn refund(&mut self) {
        self.shares = None;
    }
}

impl Claim {
    pub(crate) async fn lock(&self) -> Result<OwnedMutexGuard<Slot>> {
        let slot = self.entry.slot.clone().lock_owned().await;
        if slot.generation == self.generation { Ok(slot) } else { Err(gone()) }
    }

    /// Drops the staging at once: it is published, or not wanted.
    pub(crate) fn finish(self) {
        self.table.lock().remove(&self.key);
        self.entry.is_abandoned.cancel();
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        let (key, generation, grace) = (self.key.clone(), self.generation, self.grace);
        let (table, entry) = (self.table.clone(), self.entry.clone());
        runtime.spawn(async move {
            let _ = tokio::time::timeout(grace, entry.is_abandoned.cancelled()).await;
            let mut slot = entry.slot.lock().await;
            if slot.generation == generation {
                table.lock().remove(&key);
                slot.refund();
                // Closing the last descriptor of a large file frees its blocks, which takes time.
                let staging = slot.staging.take();
                larder_proto::machine::spawn_blocking(move || drop(staging));
            }
        });
    }
}
