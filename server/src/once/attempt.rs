//! One call's attempt at some steps of a journal: a batch, or a lone upload.
//!
//! Attempts at one journal run side by side, so one that waits for another proxy holds up no other.
//! Only two things order them: an attempt waits for the result of the step that its [`Order`] names,
//! and two attempts at the same step take turns.

use crate::authorize::Realm;
use std::sync::Arc;
use std::time::Duration;

use larder_locks::WriteGuard;
use larder_proto::{Change, Errno, Error, JournalId, RemotePath, Result, wire};
use uuid::Uuid;

use super::bars::{BarEdit, Bars};
use super::mark::is_below;
use super::marks::Journal;
use super::{Marks, Outcome};

/// The step that an attempt follows may never arrive. Its proxy then sends both again.
const PATIENCE: Duration = Duration::from_secs(30);
/// More steps than a proxy has in flight. Beyond it, a follower finds out by waiting.
const STOPPED_MAX: u64 = 4096;

/// The checked form of `wire::Order`.
#[derive(Clone, Copy, Default)]
pub(crate) struct Order {
    after: Option<Uuid>,
    floor: u64,
}

/// Dropping it fails the attempts that follow a step to which it has given no result.
pub(crate) struct Attempt {
    journal: Arc<Journal>,
    steps: Vec<Uuid>,
    order: Order,
    turns: Vec<WriteGuard<Uuid>>,
    /// The mark's, with `edits`. Like `results`, they reach the mark only once the steps are durable.
    bars: Bars,
    edits: Vec<BarEdit>,
    results: Vec<(Uuid, Result<Outcome>)>,
}

impl Order {
    pub(crate) fn from_wire(sent: Option<wire::Order>, realm: Realm) -> Result<Self> {
        let wire::Order { after, floor } = sent.unwrap_or_default();
        let after =
            (!after.is_empty()).then(|| Uuid::from_slice(&after).map(|id| realm.change(id)));
        Ok(Self { after: after.transpose().map_err(Error::protocol)?, floor })
    }

    /// That of the step that it names.
    pub(crate) fn journal(&self) -> Option<JournalId> {
        JournalId::of_step(self.after?.as_bytes())
    }
}

impl Attempt {
    pub(crate) async fn begin(
        marks: &Marks,
        journal: JournalId,
        steps: Vec<Uuid>,
        order: Order,
    ) -> Result<Self> {
        let journal = marks.journal(journal);
        for step in &steps {
            journal.stopped.lock().remove(step);
        }
        let (turns, bars, edits, results) = Default::default();
        let attempt = Self { journal, steps, order, turns, bars, edits, results };
        attempt.journal.load().await?;
        Ok(attempt)
    }

    /// Whether it has no step to wait for. A mere repeat has none.
    pub(crate) fn is_due(&self) -> bool {
        let is_answered = |step: &Uuid| self.result_of(*step).is_some();
        self.order.after.as_ref().is_none_or(is_answered)
            || (!self.steps.is_empty() && self.steps.iter().all(is_answered))
    }

    /// Fails with EAGAIN if the step that it follows gets no result.
    pub(crate) async fn until_due(&self) -> Result<()> {
        let Some(after) = self.order.after else { return Ok(()) };
        let wait = async {
            loop {
                let changed = self.journal.changed.notified();
                if self.is_due() || self.journal.stopped.lock().peek(&after).is_some() {
                    return;
                }
                changed.await;
            }
        };
        let _ = tokio::time::timeout(PATIENCE, wait).await;
        if self.is_due() {
            return Ok(());
        }
        Err(Error::new(Errno::EAGAIN, "an earlier change has not been applied; send that first"))
    }

    /// Waits for other attempts at the same steps to end. Call it once it is due, before any step.
    pub(crate) async fn take_turn(&mut self) {
        self.turns = self.journal.turns.write_all(self.steps.clone()).await;
        self.bars = self.journal.mark.lock().bars.clone();
    }

    /// What the mark says of a step. An error is why it is skipped.
    pub(crate) fn result_of(&self, step: Uuid) -> Option<Result<Outcome>> {
        let mark = self.journal.mark.lock();
        if is_below(step, mark.floor.max(self.order.floor)) {
            return Some(Err(Error::new(Errno::EEXIST, "this change has been answered before")));
        }
        mark.result_of(step).cloned()
    }

    /// What the mark says that a step has done, even if this attempt's floor is above it.
    pub(super) fn outcome_of(&self, step: Uuid) -> Option<Outcome> {
        self.journal.mark.lock().result_of(step)?.clone().ok()
    }

    pub(crate) fn for_each_applied(&self, visit: impl FnMut(&Outcome)) {
        let mark = self.journal.mark.lock();
        mark.results().filter_map(|(_, result)| result.as_ref().ok()).for_each(visit);
    }

    pub(crate) fn add(&mut self, step: Uuid, result: &Result<Outcome>) {
        self.results.push((step, result.as_ref().map(Outcome::for_repeat).map_err(Error::clone)));
    }

    pub(crate) fn has_new_results(&self) -> bool {
        !self.results.is_empty()
    }

    /// Whether `path` lies in a directory that steps must stay out of.
    pub(crate) fn bars(&self, path: &RemotePath) -> bool {
        self.bars.contain(path)
    }

    pub(crate) fn bar(&mut self, directory: &RemotePath) {
        self.edit_bars(BarEdit::Add(directory.clone()));
    }

    /// Keeps the bars on their directories after `change` has applied.
    pub(crate) fn follow(&mut self, change: &Change) {
        if let Some(edit) = BarEdit::following(change) {
            self.edit_bars(edit);
        }
    }

    fn edit_bars(&mut self, edit: BarEdit) {
        self.bars.edit(&edit);
        self.edits.push(edit);
    }

    /// Puts the results into the mark. Their steps must be on stable storage.
    pub(crate) async fn finish(mut self) {
        let results = std::mem::take(&mut self.results);
        self.journal.save(results, self.order.floor, &self.edits).await;
    }

    /// Ends it and lets its followers wait on: the proxy is about to make another.
    pub(crate) fn postpone(mut self) {
        self.steps.clear();
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        let (mark, mut stopped) = (self.journal.mark.lock(), self.journal.stopped.lock());
        for &step in self.steps.iter().filter(|&&step| mark.result_of(step).is_none()) {
            stopped.insert_within(step, (), 1, STOPPED_MAX);
        }
        self.journal.changed.notify_waiters();
    }
}
