//! A *mark* says how far a journal has been applied: it holds the results of the latest steps.
//!
//! A proxy sends a journal's next steps only once it has the results of the last. So whatever it
//! repeats is in the mark, however much has happened since. A mere position would not do: the proxy
//! needs the results, and on a full server it sends removals out of turn.
//!
//! Crash contract: a mark is saved after its steps are on stable storage, and before they are
//! answered. So it never vouches for a step that a crash can undo. Steps that are applied and not
//! yet marked are known from the log; without that, each is judged anew by what it expects.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use larder_locks::{Locks, WriteGuard};
use larder_proto::limits::BATCH_STEPS_MAX;
use larder_proto::wire::batch_reply::Result as Sent;
use larder_proto::{Action, Change, Error, JournalId, RemotePath, Result, blocking, required};
use prost::Message;
use uuid::Uuid;

use super::{MarkFolder, Outcome};
use crate::Office;

/// The batch that may be repeated, and the one before it, whose steps it may name by their ids.
const RESULTS_MAX: usize = 2 * BATCH_STEPS_MAX;
/// With more, all of the journal's later steps are barred.
const BARRED_MAX: usize = 256;

pub(crate) struct Marks {
    place: Place,
    turns: Locks<JournalId>,
}

enum Place {
    Folder(Arc<MarkFolder>),
    Store(Arc<dyn Office>),
}

/// Oldest first. An error is why the step was skipped.
type Results = VecDeque<(Uuid, Result<Outcome>)>;

/// While it exists, no other steps of its journal are applied.
pub(crate) struct Mark {
    journal: JournalId,
    results: Results,
    /// Directories that are open to more users than the one that a skipped step meant to be there.
    barred: Vec<RemotePath>,
    is_changed: bool,
    _turn: WriteGuard<JournalId>,
}

#[derive(Message)]
struct Stored {
    #[prost(message, repeated, tag = "1")]
    steps: Vec<StoredStep>,
    #[prost(bytes = "bytes", repeated, tag = "2")]
    barred: Vec<Bytes>,
}

#[derive(Message)]
struct StoredStep {
    #[prost(bytes = "vec", tag = "1")]
    id: Vec<u8>,
    #[prost(message, optional, tag = "2")]
    result: Option<Sent>,
}

impl Marks {
    pub(super) fn in_folder(folder: MarkFolder) -> Self {
        Self { place: Place::Folder(Arc::new(folder)), turns: Locks::default() }
    }

    pub(super) fn in_store(office: Arc<dyn Office>) -> Self {
        Self { place: Place::Store(office), turns: Locks::default() }
    }

    pub(super) async fn open(&self, journal: JournalId) -> Result<Mark> {
        let _turn = self.turns.write(&journal).await;
        let stored = match &self.place {
            Place::Folder(folder) => {
                let folder = folder.clone();
                blocking(move || folder.load(journal)).await?
            }
            Place::Store(office) => office.load_mark(journal).await?,
        };
        let (results, barred) = decode(&stored.unwrap_or_default()).unwrap_or_else(|error| {
            tracing::warn!("ignoring the damaged mark of journal {:016x}: {error}", journal.0);
            Default::default()
        });
        Ok(Mark { journal, results, barred, is_changed: false, _turn })
    }

    /// A failure is only logged: a full disk must not stop the removal that makes room on it.
    pub(crate) async fn save(&self, mark: Mark) {
        if !mark.is_changed {
            return;
        }
        let (journal, stored) = (mark.journal, mark.encode());
        let saved = match &self.place {
            Place::Folder(folder) => {
                let folder = folder.clone();
                blocking(move || folder.save(journal, &stored)).await
            }
            Place::Store(office) => office.save_mark(journal, stored).await,
        };
        if let Err(error) = saved {
            tracing::warn!(
                "cannot record which delayed changes are applied, so a late repeat may be reported \
                 as a conflict: {error}"
            );
        }
    }

    /// For journals that have ended. Their marks are the first to make room for others.
    pub(crate) async fn release(&self, journals: Vec<JournalId>) {
        if journals.is_empty() {
            return;
        }
        let released = match &self.place {
            Place::Folder(folder) => {
                let folder = folder.clone();
                blocking(move || folder.release(&journals)).await
            }
            Place::Store(office) => office.release_marks(journals).await,
        };
        if let Err(error) = released {
            tracing::warn!("cannot release the marks of finished journals: {error}");
        }
    }
}

impl Mark {
    pub(crate) fn result_of(&self, step: Uuid) -> Option<Sent> {
        self.results.iter().find(|(id, _)| *id == step).map(|(_, result)| to_wire(result))
    }

    pub(crate) fn applied(&self) -> impl Iterator<Item = (Uuid, &Outcome)> {
        self.results.iter().filter_map(|(id, result)| Some((*id, result.as_ref().ok()?)))
    }

    /// Returns the result as a batch reports it.
    pub(crate) fn add(&mut self, step: Uuid, result: Result<Outcome>) -> Sent {
        let sent = to_wire(&result);
        self.results.retain(|(id, _)| *id != step);
        if self.results.len() >= RESULTS_MAX {
            self.results.pop_front();
        }
        self.results.push_back((step, result));
        self.is_changed = true;
        sent
    }

    /// Whether `path` lies in a directory that steps must stay out of.
    pub(crate) fn bars(&self, path: &RemotePath) -> bool {
        self.barred.iter().any(|top| path != top && path.is_within(top))
    }

    pub(crate) fn bar(&mut self, directory: &RemotePath) {
        if self.barred.len() >= BARRED_MAX {
            self.barred = vec![RemotePath::root()];
        } else if !self.barred.iter().any(|top| directory.is_within(top)) {
            self.barred.push(directory.clone());
        }
    }

    /// Keeps the bars on their directories after `change` has applied.
    pub(crate) fn follow(&mut self, change: &Change) {
        let place = match &change.action {
            Action::MakeDirectory { .. } => &change.path,
            Action::Rename { to, .. } if *to != change.path => to,
            _ => return,
        };
        self.barred.retain(|top| !top.is_within(place));
        for top in &mut self.barred {
            if let Some(Ok(moved)) = top.moved(&change.path, place) {
                *top = moved;
            }
        }
    }

    fn encode(&self) -> Vec<u8> {
        let steps = self.results.iter().map(|(id, result)| StoredStep {
            id: id.as_bytes().into(),
            result: Some(to_wire(result)),
        });
        let barred = self.barred.iter().map(RemotePath::to_bytes).collect();
        Stored { steps: steps.collect(), barred }.encode_to_vec()
    }
}

fn to_wire(result: &Result<Outcome>) -> Sent {
    match result.clone() {
        Ok(outcome) => {
            Sent { outcome: Some(Outcome { leased: Vec::new(), ..outcome }.into()), skipped: None }
        }
        Err(error) => Sent { outcome: None, skipped: Some(error.into()) },
    }
}

fn decode(bytes: &[u8]) -> Result<(Results, Vec<RemotePath>)> {
    let Stored { steps, barred } = Stored::decode(bytes).map_err(Error::protocol)?;
    let mut results = VecDeque::new();
    for StoredStep { id, result } in steps {
        let Sent { outcome, skipped } = required(result, "result")?;
        let result = match outcome {
            Some(outcome) => Ok(outcome.try_into()?),
            None => Err(required(skipped, "outcome")?.into()),
        };
        results.push_back((Uuid::from_slice(&id).map_err(Error::protocol)?, result));
    }
    Ok((results, barred.into_iter().map(RemotePath::from_wire).collect::<Result<_>>()?))
}
