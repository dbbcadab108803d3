//! Keeps the [`Mark`] of each journal on stable storage, and of those in use in memory too.
//!
//! Crash contract: results are saved after their steps are on stable storage, and before they are
//! answered. So a mark never vouches for a step that a crash can undo. Steps that are applied and
//! not yet marked are known from the log; without that, each is judged anew by what it expects.

use std::collections::HashMap;
use std::sync::Arc;

use larder_locks::Locks;
use larder_lru::Lru;
use larder_proto::{Bug, JournalId, Result};
use parking_lot::Mutex;
use tokio::sync::{Notify, OnceCell};
use uuid::Uuid;

use super::bars::BarEdit;
use super::mark::{Mark, Update};
use super::{MarkFolder, Outcome};
use crate::{Office, in_place};

/// Beyond so many in memory, those that no call is using go. Each may take 2 MB.
const JOURNALS_MAX: usize = 64;
/// A mark's file is written anew once its updates outweigh both this and the rest of it.
const APPENDED_BYTES_MAX: usize = 128 << 10;

pub(crate) struct Marks {
    place: Place,
    journals: Mutex<HashMap<JournalId, Arc<Journal>>>,
}

#[derive(Clone)]
enum Place {
    Folder(Arc<MarkFolder>),
    Store(Arc<dyn Office>),
}

/// What the calls that carry one journal's steps share.
pub(super) struct Journal {
    id: JournalId,
    place: Place,
    /// Empty until [`Self::load`] has returned.
    pub mark: Mutex<Mark>,
    /// The steps whose latest attempt has ended without a result.
    pub stopped: Mutex<Lru<Uuid, ()>>,
    /// Notified after a change to either of those.
    pub changed: Notify,
    /// A call has the turns of its steps from looking for their results until it has saved them.
    pub turns: Locks<Uuid>,
    loaded: OnceCell<()>,
    /// Held while saving. How many bytes may still be appended to what is stored.
    room: tokio::sync::Mutex<usize>,
}

impl Marks {
    pub(super) fn in_folder(folder: MarkFolder) -> Self {
        Self { place: Place::Folder(Arc::new(folder)), journals: Mutex::default() }
    }

    pub(super) fn in_store(office: Arc<dyn Office>) -> Self {
        Self { place: Place::Store(office), journals: Mutex::default() }
    }

    pub(super) fn journal(&self, id: JournalId) -> Arc<Journal> {
        let mut journals = self.journals.lock();
        if journals.len() >= JOURNALS_MAX && !journals.contains_key(&id) {
            journals.retain(|_, journal| Arc::strong_count(journal) > 1);
        }
        let new = || {
            let (mark, stopped, changed, turns, loaded, room) = Default::default();
            let place = self.place.clone();
            Arc::new(Journal { id, place, mark, stopped, changed, turns, loaded, room })
        };
        journals.entry(id).or_insert_with(new).clone()
    }
}

impl Journal {
    pub(super) async fn load(&self) -> Result<()> {
        let id = self.id;
        let load = async || {
            let stored = match self.place.clone() {
                Place::Folder(folder) => in_place(move || folder.load(id)).await?,
                Place::Store(office) => office.load_mark(id).await?,
            };
            let stored = stored.filter(|_| !Bug::ForgetsMarks.is_planted());
            let (mark, damage) = Mark::decode(&stored.unwrap_or_default());
            if let Some(error) = damage {
                tracing::warn!("ignoring the end of the mark of journal {:016x}: {error}", id.0);
            }
            *self.mark.lock() = mark;
            Ok(())
        };
        self.loaded.get_or_try_init(load).await.copied()
    }

    /// A failure is only logged: a full disk must not stop the removal that makes room on it.
    pub(super) async fn save(
        &self,
        results: Vec<(Uuid, Result<Outcome>)>,
        floor: u64,
        edits: &[BarEdit],
    ) {
        if results.is_empty() && floor <= self.mark.lock().floor {
            return;
        }
        let mut room = self.room.lock().await;
        let mut bars = self.mark.lock().bars.clone();
        edits.iter().for_each(|edit| bars.edit(edit));
        let update = Update { results, floor, bars };
        *room = self.store(&update, *room).await.unwrap_or_else(|error| {
            tracing::warn!(
                "cannot record which delayed changes are applied, so a late repeat may be reported \
                 as a conflict: {error}"
            );
            0
        });
        self.mark.lock().update(update);
        self.changed.notify_waiters();
    }

    /// Returns the room that is left.
    async fn store(&self, update: &Update, room: usize) -> Result<usize> {
        let (id, encoded) = (self.id, update.encode());
        if let (Place::Folder(folder), Some(left)) =
            (self.place.clone(), room.checked_sub(encoded.len()))
        {
            let encoded = encoded.clone();
            // It fails if the file has made room for others.
            if in_place(move || folder.append(id, &encoded)).await.is_ok() {
                return Ok(left);
            }
        }
        let whole = [self.mark.lock().encode(update.floor), encoded].concat();
        let room = whole.len().max(APPENDED_BYTES_MAX);
        match self.place.clone() {
            Place::Folder(folder) => in_place(move || folder.save(id, &whole)).await?,
            Place::Store(office) => office.save_mark(id, whole).await?,
        }
        Ok(room)
    }
}
