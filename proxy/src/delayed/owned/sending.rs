//! Sends the steps of an owned directory, in order and in batches, and dissolves it.
//!
//! Invariant: a step leaves the journal only once the server has applied it, or after the user's
//! report of why it never will. A file goes unsent only if its data is known to be lost.

use std::collections::HashMap;
use std::sync::Arc;

use larder_leases::Touch;
use larder_proto::limits::{BATCH_STEPS_MAX, CHUNK_BYTES_MAX, MIB};
use larder_proto::wire::batch_request::{File, Step as Sent, step::Deed};
use larder_proto::{Errno, Error, JournalId, RemotePath, Result, wire};

use super::step::source_of;
use super::{Owned, Step};
use crate::Home;
use crate::delayed::journal::Note;
use crate::delayed::write_back::{RETRY_MAX, RETRY_MIN};
use crate::link::Outcome;
use crate::snapshot::Snapshot;

/// With its last step, a batch stays below gRPC's 4 MiB.
const BATCH_BYTES: u64 = 3 * MIB;

/// So many ended journals are worth a round trip of their own.
const FINISHED_PRESSING: usize = 64;

/// What became of one step. An error means that it is given up.
type Fate = Result<Outcome>;

impl Home {
    /// Returns once the steps taken before the call are on the server.
    pub(crate) async fn flush(self: &Arc<Self>, owned: &Arc<Owned>) -> Result<()> {
        let (home, owned) = (self.clone(), owned.clone());
        // In a task, because a batch that has been applied must leave the journal.
        let flush = async move {
            let last_slot = owned.state.lock().last_slot;
            let _sending = owned.sending.lock().await;
            home.send_up_to(&owned, last_slot).await
        };
        larder_proto::joined(tokio::spawn(flush).await)
    }

    pub(super) async fn flush_later(self: Arc<Self>, owned: Arc<Owned>) {
        let (mut wait, mut pause) = (self.config.write_delay, RETRY_MIN);
        loop {
            tokio::select! {
                () = tokio::time::sleep(wait) => {}
                () = self.delayed.hurry.notified() => {}
                () = owned.pressure.notified() => {}
            }
            let sent = match self.still_owns(&owned) {
                true => self.flush(&owned).await,
                false => self.leave_directories(&[Touch::shallow(owned.top.clone())]).await,
            };
            (wait, pause) = match sent {
                Ok(()) => (self.config.write_delay, RETRY_MIN),
                Err(error) => {
                    self.report_setback(&owned.top, &error);
                    (pause, RETRY_MAX.min(pause * 2))
                }
            };
            let mut state = owned.state.lock();
            state.has_timer = !state.steps.is_empty();
            if !state.has_timer {
                return;
            }
        }
    }

    /// Sends everything and forgets the directory at `top`, if there is one. Its claim is recalled or gone.
    pub(in crate::delayed) async fn dissolve(self: &Arc<Self>, top: &RemotePath) -> Result<()> {
        let directories = &self.delayed.directories;
        let Some(owned) = directories.all.lock().get(top).cloned() else { return Ok(()) };
        let _sending = owned.sending.lock().await;
        let is_there = || directories.all.lock().get(top).is_some_and(|it| Arc::ptr_eq(it, &owned));
        if !is_there() {
            return Ok(());
        }
        {
            let _editing = owned.editing.lock().await;
            owned.state.lock().is_closed = true;
        }
        self.send_up_to(&owned, u64::MAX).await?;
        self.lease.claim_reservations(top, owned.token).await?;
        let everything = vec![Touch::deep(top.clone())];
        self.lease.change(everything.clone()).refused();
        if let Some(contents) = &owned.state.lock().contents {
            for (directory, modified, stamp) in contents.moved_mtimes() {
                self.lease.times.keep(directory.clone(), modified, stamp);
            }
        }
        directories.remove(&owned);
        if owned.state.lock().is_spoiled {
            self.tell_observer(everything).await;
        }
        Ok(())
    }

    /// For a journal outside any owned directory, where no batch may ever come to report its end.
    pub(in crate::delayed) async fn finish_lone_journal(self: &Arc<Self>, journal: JournalId) {
        let directories = &self.delayed.directories;
        directories.finish_journal(journal);
        if directories.finished.lock().len() >= FINISHED_PRESSING {
            let finished_journals = directories.take_finished();
            let request = wire::BatchRequest { finished_journals, ..Default::default() };
            // Their marks only stay for longer if it fails.
            let _ = self.link.batch(request).await;
        }
    }

    async fn send_up_to(self: &Arc<Self>, owned: &Owned, last_slot: u64) -> Result<()> {
        loop {
            let notes = owned.next_batch(last_slot).await;
            let Some(first) = notes.first() else { return Ok(()) };
            self.check_export(first).await?;
            let export_id = self.link.export_id();
            let steps = self.encode_batch(&notes).await;
            let (fates, stopped) = if steps.is_empty() {
                self.send_alone(owned, first).await
            } else {
                self.send_batch(owned, export_id, steps).await?
            };
            self.retire(owned, fates).await;
            let _editing = owned.editing.lock().await;
            let mut state = owned.state.lock();
            state.is_stuck = stopped.as_ref().is_some_and(crate::delayed::is_no_room);
            if state.is_stuck {
                // The server has applied none of these, which lets the file in the way be removed.
                state.steps.iter_mut().for_each(|step| step.was_tried = false);
                if state.hoist_removals() {
                    continue;
                }
            }
            stopped.map_or(Ok(()), Err)?;
        }
    }

    /// Uploads a file that is too large for a batch, or whose data could not be read for one.
    async fn send_alone(
        self: &Arc<Self>,
        owned: &Owned,
        note: &Note,
    ) -> (Vec<Fate>, Option<Error>) {
        let snapshot = Arc::new(self.snapshot_of(note));
        match self.publish_unsent(note, snapshot, self.lease.token_of(&owned.top)).await {
            Ok(outcome) => (vec![Ok(outcome)], None),
            // Its data is known to be damaged. A cache that cannot be read gives another error.
            Err(error) if error.is(Errno::ESTALE) => (vec![Err(error)], None),
            Err(error) => (Vec::new(), Some(error)),
        }
    }

    async fn send_batch(
        self: &Arc<Self>,
        owned: &Owned,
        export_id: u64,
        steps: Vec<Sent>,
    ) -> Result<(Vec<Fate>, Option<Error>)> {
        let are_files: Vec<_> =
            steps.iter().map(|step| matches!(step.deed, Some(Deed::File(_)))).collect();
        let asking = self.lease.change(vec![Touch::shallow(owned.top.clone())]);
        let tokens = self.lease.token_of(&owned.top).map(|token| token.0).into_iter().collect();
        let authority =
            Some(wire::Authority { caller: asking.caller(), tokens, ..Default::default() });
        let finished_journals = self.delayed.directories.take_finished();
        let top = owned.top.to_bytes();
        let request = wire::BatchRequest {
            authority,
            top,
            steps,
            finished_journals,
            export_id,
            cedes: Vec::new(),
        };
        let mut batch = match self.link.batch(request).await {
            Ok(batch) => batch,
            Err(error) => {
                asking.changed(Err(&error), false);
                return Err(error);
            }
        };
        asking.refused();
        owned.state.lock().is_spoiled |= !batch.is_leased;
        // A server of the first release may skip a file, of which this is the only copy.
        let is_refused = |(fate, is_file): (&Fate, bool)| is_file && fate.is_err();
        if let Some(at) = batch.fates.iter().zip(are_files).position(is_refused) {
            batch.stopped = batch.fates.drain(at..).next().and_then(Result::err);
        }
        Ok((batch.fates, batch.stopped))
    }

    fn snapshot_of(self: &Arc<Self>, note: &Note) -> Snapshot {
        Snapshot::new(self, &note.path, note.attributes.clone(), note.record.clone(), None)
    }

    /// Up to the first step that has to go alone.
    async fn encode_batch(self: &Arc<Self>, notes: &[Note]) -> Vec<Sent> {
        let mut steps = Vec::new();
        for note in notes {
            let Some(step) = self.encode(note).await else { break };
            steps.push(step);
        }
        steps
    }

    /// `None` if its content is too large, or cannot be read.
    async fn encode(self: &Arc<Self>, note: &Note) -> Option<Sent> {
        let deed = match note.change() {
            Some(change) => Deed::Change(change.clone().into()),
            None if note.record.size > CHUNK_BYTES_MAX => return None,
            None => {
                let content = self.snapshot_of(note).read_local(0..note.record.size).await?;
                let packed = larder_chunking::pack(&content, self.link.compresses());
                self.counters
                    .bytes_to_server
                    .add(packed.as_ref().map_or(&content, |it| &it.zstd).len() as u64);
                Deed::File(File {
                    path: note.path.to_bytes(),
                    data: if packed.is_some() { Default::default() } else { content },
                    packed,
                    default_mode: note.attributes.mode,
                    attributes: Some(note.update.into()),
                    append: None,
                })
            }
        };
        Some(Sent {
            id: note.record.version.to_bytes(),
            seen: note.seen.to_bytes(),
            source: source_of(note).to_bytes(),
            deed: Some(deed),
            proposal: Some(note.proposal().into()),
        })
    }

    /// Notes what the server has made of the first steps, and takes them out of the journal.
    async fn retire(self: &Arc<Self>, owned: &Owned, fates: Vec<Fate>) {
        // No step may be under way that names one of these and misses its new name.
        let editing = owned.editing.lock().await;
        let steps: Vec<_> = {
            let mut state = owned.state.lock();
            state.is_spoiled |=
                fates.iter().any(|fate| !fate.as_ref().is_ok_and(|it| it.conflict.is_none()));
            let count = fates.len().min(state.steps.len());
            state.steps.drain(..count).collect()
        };
        let mut names = HashMap::new();
        for (step, fate) in steps.iter().zip(fates) {
            match fate {
                Ok(outcome) => {
                    self.note_applied(step, &outcome);
                    if outcome.attributes.is_some() {
                        names.insert(step.note.record.version.clone(), outcome.name);
                    }
                }
                // It has been set aside and reported.
                Err(_) if step.note.is_file() => {}
                Err(error) => self.report_loss(
                    &step.note.path,
                    format_args!("a delayed {} was not applied: {error}", step.describe()),
                ),
            }
        }
        for step in &mut owned.state.lock().steps {
            step.learn(&names);
        }
        drop(editing);
        self.erase_steps(owned, steps).await;
        if owned.state.lock().is_spoiled && self.lease.recall(owned.token) {
            tokio::spawn(self.clone().surrender(owned.top.clone(), owned.token));
        }
    }

    fn note_applied(self: &Arc<Self>, step: &Step, outcome: &Outcome) {
        self.note_outcome(&step.note, outcome);
        let (Some(node), Some(real)) = (&step.result, &outcome.attributes) else { return };
        node.note_published(outcome);
        // The upload of a large file has recorded it.
        if let Some(record) = &node.record
            && (record.size <= CHUNK_BYTES_MAX || !step.note.is_file())
        {
            let record = Arc::new(record.restamped(real.version.clone()));
            drop(self.records.put(step.place(), &record));
            self.offer(&record);
        }
    }

    /// In the order given, so that a crash leaves no step without those that it depends on.
    pub(super) async fn erase_steps(&self, owned: &Owned, steps: Vec<Step>) {
        if !steps.is_empty() {
            owned.state.lock().bytes -= steps.iter().map(|step| step.note.record.size).sum::<u64>();
            let cache = self.cache.clone();
            let erase = move || steps.into_iter().for_each(|step| step.journaled.erase(&cache));
            let _ = tokio::task::spawn_blocking(erase).await;
        }
    }
}

impl Owned {
    /// The first steps, which nothing may take back from now on. A large file goes alone.
    async fn next_batch(&self, last_slot: u64) -> Vec<Note> {
        let _editing = self.editing.lock().await;
        let (mut notes, mut bytes) = (Vec::new(), 0);
        let steps = &mut self.state.lock().steps;
        let due =
            steps.iter().rposition(|step| step.note.slot() <= last_slot).map_or(0, |at| at + 1);
        for step in steps.iter_mut().take(due.min(BATCH_STEPS_MAX)) {
            let (note, is_large) = (&step.note, step.note.record.size > CHUNK_BYTES_MAX);
            if bytes >= BATCH_BYTES || (is_large && !notes.is_empty()) {
                break;
            }
            let names = note.change().map_or(note.path.as_bytes().len(), |it| {
                prost::Message::encoded_len(&wire::Change::from(it.clone()))
            });
            bytes += if is_large { BATCH_BYTES } else { note.record.size + names as u64 };
            notes.push(note.clone());
            step.was_tried = true;
        }
        notes
    }
}
