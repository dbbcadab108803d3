//! Makes a change apply once, however often a proxy sends it, and across a kill of the server.
//!
//! The [`Log`] gets an [`Intent`] just before a change touches the export, and its outcome just
//! after. For an intent without an outcome, the next start looks at the export to decide.
//!
//! A cluster needs no log: its store commits the outcome with the change.
//!
//! Both forget in time. The steps of a journal can be repeated however late, so they also get a
//! [mark].

mod attempt;
mod bars;
mod intent;
mod log;
mod mark;
mod mark_folder;
mod marks;

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;

use larder_locks::Locks;
use larder_lru::Lru;
use larder_proto::{
    Attributes, Conflict, Errno, Error, JournalId, Result, Timestamp, Version, maker_of, required,
    wire,
};
use parking_lot::Mutex;
use tokio::sync::OnceCell;
use uuid::Uuid;

pub(crate) use self::attempt::{Attempt, Order};
pub(crate) use self::intent::Intent;
use self::log::{Event, Log};
pub(crate) use self::mark::result_to_wire;
use self::mark_folder::MarkFolder;
pub(crate) use self::marks::Marks;
use crate::Office;
use crate::authorize::Realm;
use crate::store::Store;

/// A repeat comes within a proxy's timeout: this covers 30 s at over 2,000 changes a second.
const REMEMBERED_MAX: u64 = 1 << 16;

pub(crate) struct Once {
    epoch: u64,
    /// The runs of the server, this one included, of whose changes none is unrecorded.
    recorded_epochs: HashSet<u64>,
    booted: Timestamp,
    running: Locks<Uuid>,
    fates: Mutex<Lru<Uuid, Fate>>,
    ledger: Ledger,
    /// Under way when the last run ended.
    interrupted: Mutex<HashMap<Uuid, Intent>>,
    /// The same, kept after they are decided.
    begun: HashMap<Uuid, Intent>,
    recovered: OnceCell<()>,
    pub marks: Marks,
}

enum Ledger {
    Log(Arc<Mutex<Log>>),
    Store(Arc<dyn Office>),
}

#[derive(Clone, Copy, Default)]
pub(crate) struct ChangeId {
    pub id: Uuid,
    first_epoch: Option<u64>,
    /// It is a step in a batch, for which [`Once::recall_batch`] has run.
    pub is_batched: bool,
}

#[derive(Clone, Default)]
pub struct Outcome {
    pub attributes: Option<Attributes>,
    pub settled: bool,
    pub leased: Vec<wire::LeasedEntry>,
    pub conflict: Option<Conflict>,
    pub previous: Version,
    pub listing: wire::Lease,
    pub directory_before: Option<Box<Attributes>>,
    pub second: Option<Box<Attributes>>,
}

#[derive(Clone)]
enum Fate {
    Applied(Box<Outcome>),
    NotApplied,
    Unclear,
}

impl Once {
    /// The log is in `folder`, and the marks are in a folder beside it.
    pub(crate) fn open(folder: PathBuf) -> Result<Self> {
        let epoch = new_epoch();
        let marks = Marks::in_folder(MarkFolder::open(folder.with_file_name("marks"))?);
        let (mut fates, mut interrupted) = (Lru::default(), HashMap::<Uuid, Intent>::new());
        let log = Log::open(folder, epoch, |id, event| match event {
            Event::Intended(intent) => {
                // A later change has covered their tracks.
                for (id, _) in interrupted.extract_if(|_, earlier| intent.disturbs(earlier)) {
                    fates.insert_within(id, Fate::Unclear, 1, REMEMBERED_MAX);
                }
                interrupted.insert(id, *intent);
            }
            Event::Ended(fate) => {
                interrupted.remove(&id);
                fates.insert_within(id, fate, 1, REMEMBERED_MAX);
            }
        })?;
        Ok(Self {
            epoch,
            recorded_epochs: log.epochs().collect(),
            fates: fates.into(),
            begun: interrupted.clone(),
            interrupted: interrupted.into(),
            ..Self::new(Ledger::Log(Arc::new(log.into())), marks)
        })
    }

    pub(crate) fn in_store(office: Arc<dyn Office>) -> Self {
        Self::new(Ledger::Store(office.clone()), Marks::in_store(office))
    }

    fn new(ledger: Ledger, marks: Marks) -> Self {
        let (recorded_epochs, running, fates, interrupted, begun, recovered) = Default::default();
        Self {
            epoch: new_epoch(),
            recorded_epochs,
            booted: larder_proto::machine::boot_time().into(),
            running,
            fates,
            ledger,
            interrupted,
            begun,
            recovered,
            marks,
        }
    }

    pub(crate) fn epoch(&self) -> u64 {
        self.epoch
    }

    pub(crate) fn has_applied(&self, id: ChangeId) -> bool {
        matches!(self.fates.lock().peek(&id.id), Some(Fate::Applied(_)))
    }

    /// Whether the last run ended in the midst of making this change to this file.
    pub(crate) fn was_interrupted(&self, id: ChangeId, file: &Attributes) -> bool {
        self.begun.get(&id.id).is_some_and(|intent| intent.file_before() == Some(file.file_id))
    }

    /// If that change was an append: the file's size when it began.
    pub(crate) fn interrupted_append(&self, id: ChangeId, file: &Attributes) -> Option<u64> {
        self.begun.get(&id.id).filter(|_| self.was_interrupted(id, file))?.size_before_append()
    }

    /// Whether that append began on the version that its writer had seen.
    pub(crate) fn was_continuing(&self, id: ChangeId) -> bool {
        self.begun.get(&id.id).is_some_and(|intent| intent.continues)
    }

    /// Whether a journal's step could be the last thing that has happened to this file, with no
    /// record of that. The log forgets when the machine restarts.
    pub(crate) fn may_have_forgotten(&self, id: ChangeId, file: &Attributes) -> bool {
        matches!(self.ledger, Ledger::Log(_))
            && id.journal().is_some()
            && file.changed < self.booted
    }

    /// A proxy that has had no reply yet knows a version only by the id of the change that made it.
    pub(crate) async fn resolve(&self, seen: &Version, realm: Realm) -> Result<Version> {
        Ok(self.made_by(seen, realm).await?.map_or_else(|| seen.clone(), |it| it.version))
    }

    /// The entry that a change has made, moved or altered, if `id` is that of a known one.
    pub(crate) async fn made_by(&self, id: &Version, realm: Realm) -> Result<Option<Attributes>> {
        let Some((id, is_second)) = maker_of(id) else { return Ok(None) };
        let Some(outcome) = self.outcome_of(realm.change(Uuid::from_bytes(id))).await? else {
            return Ok(None);
        };
        Ok(if is_second { outcome.second.map(|it| *it) } else { outcome.attributes })
    }

    /// Remembers anew those steps in the mark that the next one `names`, for [`Self::made_by`].
    pub(crate) fn recall<const N: usize>(
        &self,
        attempt: &Attempt,
        names: [&Version; N],
        realm: Realm,
    ) {
        for (id, _) in names.into_iter().filter_map(maker_of) {
            let id = realm.change(Uuid::from_bytes(id));
            if let Some(outcome) = attempt.outcome_of(id) {
                self.fates.lock().insert_within(id, Fate::of(&outcome), 1, REMEMBERED_MAX);
            }
        }
    }

    /// Asks the store about all steps of a batch at once. Call it in the batch's turn, before any runs.
    pub(crate) async fn recall_batch(&self, steps: &[Uuid]) -> Result<()> {
        let Ledger::Store(office) = &self.ledger else { return Ok(()) };
        for (id, outcome) in office.outcomes_of(steps).await? {
            self.fates.lock().insert_within(id, Fate::of(&outcome), 1, REMEMBERED_MAX);
        }
        Ok(())
    }

    async fn outcome_of(&self, id: Uuid) -> Result<Option<Outcome>> {
        let fate = self.fates.lock().peek(&id).cloned();
        match (fate, &self.ledger) {
            (Some(Fate::Applied(outcome)), _) => Ok(Some(*outcome)),
            (_, Ledger::Store(office)) => {
                Ok(office.outcomes_of(&[id]).await?.pop().map(|(_, it)| it))
            }
            (_, Ledger::Log(_)) => Ok(None),
        }
    }

    /// Decides about the changes that the last run left halfway. No change runs before this has.
    pub(crate) async fn recover(&self, store: &dyn Store) {
        let examine = async || {
            let interrupted = std::mem::take(&mut *self.interrupted.lock());
            for (id, intent) in interrupted {
                self.conclude(id, intent.examine(store).await.unwrap_or(Fate::Unclear)).await;
            }
        };
        self.recovered.get_or_init(examine).await;
    }

    /// Runs `apply`, unless an earlier attempt at this change succeeded or may have.
    pub(crate) async fn run(
        &self,
        id: ChangeId,
        apply: impl Future<Output = Result<Outcome>>,
    ) -> Result<Outcome> {
        let _turn = self.running.write(&id.id).await;
        if (!id.is_batched || self.has_applied(id))
            && let Some(outcome) = self.outcome_of(id.id).await?
        {
            return Ok(outcome);
        }
        let fate = self.fates.lock().peek(&id.id).cloned();
        let is_unclear = match (fate, id.first_epoch) {
            _ if matches!(self.ledger, Ledger::Store(_)) => false,
            (Some(Fate::Unclear), Some(_)) => true,
            (_, first) => {
                first.is_some_and(|it| it != self.epoch && !self.recorded_epochs.contains(&it))
            }
        };
        if is_unclear {
            let message = "the server restarted during this change, which may or may not have been \
                           applied; look, and try again if need be";
            return Err(Error::new(Errno::EIO, message));
        }
        let outcome = apply.await?;
        if !matches!(self.fates.lock().peek(&id.id), Some(Fate::Applied(_))) {
            self.conclude(id.id, Fate::of(&outcome)).await;
        }
        Ok(outcome)
    }

    /// Within [`Self::run`] and under the paths' locks, around the step that changes the export.
    pub(crate) async fn intending(
        &self,
        id: ChangeId,
        intent: Intent,
        step: impl Future<Output = Result<Outcome>>,
    ) -> Result<Outcome> {
        self.record(id.id, Event::Intended(Box::new(intent))).await?;
        let result = step.await;
        self.conclude(id.id, result.as_ref().map_or(Fate::NotApplied, Fate::of)).await;
        result
    }

    async fn conclude(&self, id: Uuid, fate: Fate) {
        self.fates.lock().insert_within(id, fate.clone(), 1, REMEMBERED_MAX);
        // Without it, the next start finds the intent and looks for itself.
        let _ = self.record(id, Event::Ended(fate)).await;
    }

    async fn record(&self, id: Uuid, event: Event) -> Result<()> {
        let Ledger::Log(log) = &self.ledger else { return Ok(()) };
        let log = log.clone();
        crate::in_place(move || log.lock().append(id, event)).await
    }
}

/// The variant bits of a UUID make this half non-zero.
fn new_epoch() -> u64 {
    Uuid::new_v4().as_u64_pair().1
}

impl Fate {
    fn of(outcome: &Outcome) -> Self {
        Self::Applied(outcome.for_repeat().into())
    }
}

impl Outcome {
    /// A repeat comes too late for the leases.
    fn for_repeat(&self) -> Self {
        Self { leased: Vec::new(), directory_before: None, ..self.clone() }
    }
}

impl From<Outcome> for wire::Outcome {
    fn from(outcome: Outcome) -> Self {
        let Outcome {
            attributes,
            settled,
            leased,
            conflict,
            previous,
            listing,
            directory_before,
            second,
        } = outcome;
        Self {
            attributes: attributes.map(Into::into),
            settled,
            leased,
            directory_before: directory_before.map(|it| (*it).into()),
            second: second.map(|it| (*it).into()),
            conflict: conflict.map(Into::into),
            previous: previous.to_bytes(),
            listing: listing.into(),
        }
    }
}

/// As a repeat gets it: not settled, and with no lease.
impl TryFrom<wire::Outcome> for Outcome {
    type Error = Error;

    fn try_from(stored: wire::Outcome) -> Result<Self> {
        Ok(Self {
            attributes: stored.attributes.map(TryInto::try_into).transpose()?,
            conflict: stored.conflict.map(TryInto::try_into).transpose()?,
            previous: Version::new(&stored.previous)?,
            second: stored.second.map(TryInto::try_into).transpose()?.map(Box::new),
            ..Self::default()
        })
    }
}

impl ChangeId {
    pub(crate) fn from_wire(sent: Option<wire::ChangeId>, realm: Realm) -> Result<Self> {
        let sent = required(sent, "change id")?;
        Ok(Self {
            id: realm.change(Uuid::from_slice(&sent.id).map_err(Error::protocol)?),
            first_epoch: sent.first_epoch,
            is_batched: false,
        })
    }

    pub(crate) fn journal(&self) -> Option<JournalId> {
        JournalId::of_step(self.id.as_bytes())
    }
}

#[cfg(test)]
mod tests;
