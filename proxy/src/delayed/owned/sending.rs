//! Sends the steps of an owned directory, in order and in batches, and dissolves it.

use std::sync::Arc;

use larder_leases::Touch;
use larder_proto::limits::{BATCH_STEPS_MAX, CHUNK_BYTES_MAX, MIB};
use larder_proto::wire::batch_request::{File, Step as Sent, step::Deed};
use larder_proto::{Errno, Error, Kind, RemotePath, Result, wire};

use super::{Owned, Step};
use crate::Home;
use crate::delayed::journal::Note;
use crate::delayed::write_back::{RETRY_MAX, RETRY_MIN};
use crate::link::Outcome;
use crate::snapshot::Snapshot;

/// With its last step, a batch stays below gRPC's 4 MiB.
const BATCH_BYTES: u64 = 3 * MIB;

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
        let Some(owned) = directories.0.lock().get(top).cloned() else { return Ok(()) };
        let _sending = owned.sending.lock().await;
        let is_there = || directories.0.lock().get(top).is_some_and(|it| Arc::ptr_eq(it, &owned));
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
        directories.0.lock().remove(top);
        if owned.state.lock().is_spoiled {
            self.tell_observer(everything).await;
        }
        Ok(())
    }

    async fn send_up_to(self: &Arc<Self>, owned: &Owned, last_slot: u64) -> Result<()> {
        loop {
            let notes = owned.next_batch(last_slot).await;
            let Some(first) = notes.first() else { return Ok(()) };
            self.check_export(first).await?;
            let (fates, stopped) = if first.record.size > CHUNK_BYTES_MAX {
                self.send_large(owned, first).await
            } else {
                self.send_batch(owned, &notes).await?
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

    async fn send_large(
        self: &Arc<Self>,
        owned: &Owned,
        note: &Note,
    ) -> (Vec<Fate>, Option<Error>) {
        let snapshot =
            Snapshot::new(self, &note.path, note.attributes.clone(), note.record.clone(), None);
        match self.publish_unsent(note, Arc::new(snapshot), self.lease.token_of(&owned.top)).await {
            Err(error) if !error.is(Errno::ESTALE) => (Vec::new(), Some(error)),
            fate => (vec![fate], None),
        }
    }

    async fn send_batch(
        self: &Arc<Self>,
        owned: &Owned,
        notes: &[Note],
    ) -> Result<(Vec<Fate>, Option<Error>)> {
        let mut steps = Vec::new();
        for note in notes {
            match self.encode(note).await {
                Some(step) => steps.push(step),
                None if steps.is_empty() => {
                    let damaged =
                        Error::new(Errno::ESTALE, "its data in the cache folder is damaged");
                    return Ok((vec![Err(damaged)], None));
                }
                None => break,
            }
        }
        let asking = self.lease.change(vec![Touch::shallow(owned.top.clone())]);
        let tokens = self.lease.token_of(&owned.top).map(|token| token.0).into_iter().collect();
        let authority = Some(wire::Authority { caller: asking.caller(), tokens, required: None });
        let batch = match self
            .link
            .batch(wire::BatchRequest { authority, top: owned.top.to_bytes(), steps })
            .await
        {
            Ok(batch) => batch,
            Err(error) => {
                asking.changed(Err(&error), false);
                return Err(error);
            }
        };
        asking.refused();
        owned.state.lock().is_spoiled |= !batch.is_leased;
        Ok((batch.fates, batch.stopped))
    }

    /// `None` if the cache has lost its content.
    async fn encode(self: &Arc<Self>, note: &Note) -> Option<Sent> {
        let deed = match note.change() {
            Some(change) => Deed::Change(change.clone().into()),
            None => {
                let snapshot = Snapshot::new(
                    self,
                    &note.path,
                    note.attributes.clone(),
                    note.record.clone(),
                    None,
                );
                let content = snapshot.read_local(0..note.record.size).await?;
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
                })
            }
        };
        let seen = self.delayed.published_as(&note.seen).to_bytes();
        Some(Sent { id: note.record.version.to_bytes(), seen, deed: Some(deed) })
    }

    /// Takes the first steps out of the journal, and notes what the server has made of them.
    async fn retire(self: &Arc<Self>, owned: &Owned, fates: Vec<Fate>) {
        let steps: Vec<_> = {
            let mut state = owned.state.lock();
            state.is_spoiled |=
                fates.iter().any(|fate| !fate.as_ref().is_ok_and(|it| it.conflict.is_none()));
            let count = fates.len().min(state.steps.len());
            state.steps.drain(..count).collect()
        };
        for (Step { note, result, .. }, fate) in steps.iter().zip(fates) {
            let place =
                note.change().and_then(|change| change.paths().last()).unwrap_or(&note.path);
            let outcome = match fate {
                Ok(outcome) => outcome,
                Err(error) => {
                    let what = note.change().map_or("write", |change| change.action.word());
                    self.report_loss(
                        &note.path,
                        format_args!("a delayed {what} was not applied: {error}"),
                    );
                    continue;
                }
            };
            self.note_outcome(note, &outcome);
            if let (Some(node), Some(real)) = (result, &outcome.attributes) {
                node.published.get_or_init(|| real.version.clone());
            }
            match (result, &outcome.attributes) {
                (Some(node), Some(real)) if real.kind == Kind::Directory => {
                    self.link.keep_id(real.file_id, node.attributes.file_id);
                }
                (Some(super::Node { record: Some(record), .. }), Some(real))
                    if record.size <= CHUNK_BYTES_MAX || !note.is_file() =>
                {
                    let record = Arc::new(record.restamped(real.version.clone()));
                    drop(self.records.put(place, &record));
                    self.offer(&record);
                }
                _ => {}
            }
        }
        self.erase_steps(owned, steps).await;
        if owned.state.lock().is_spoiled && self.lease.recall(owned.token) {
            tokio::spawn(self.clone().surrender(owned.top.clone(), owned.token));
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
