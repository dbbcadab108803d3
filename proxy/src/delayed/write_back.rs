//! Sends unsent writes: after the delay, on a recall, for space, on `sync`, and at shutdown.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::future::join_all;
use larder_leases::{Token, Touch};
use larder_proto::wire::upload_request::publish::IfChanged;
use larder_proto::{Conflict, Errno, Error, JournalId, RemotePath, Result};
use tokio_util::sync::DropGuard;

use super::journal::Note;
use crate::cache::Report;
use crate::draft::{Draft, Terms};
use crate::link::Outcome;
use crate::snapshot::Snapshot;
use crate::{Applied, Home};

pub(super) const RETRY_MIN: Duration = Duration::from_millis(250);
pub(super) const RETRY_MAX: Duration = Duration::from_secs(30);
const REFUSALS_MAX: u32 = 20;

impl Home {
    /// Sends the unsent writes of the files directly in `directory`.
    pub(crate) async fn write_back_in(self: &Arc<Self>, directory: &RemotePath) -> Result<()> {
        join_all(self.delayed.paths_in(directory).iter().map(|path| self.write_back(path)))
            .await
            .into_iter()
            .collect()
    }

    /// As [`Self::write_back`], and also fails if the write did not become the file's content.
    pub(crate) async fn write_back_or_fail(self: &Arc<Self>, path: &RemotePath) -> Result<()> {
        let record = match (self.delayed.peek(path), self.delayed.directories.around(path)) {
            (Some((unsent, _)), _) => {
                self.write_back(path).await.map(|()| unsent.record.clone())?
            }
            (None, Some(owned)) => {
                let last = owned.last_step_at(path);
                self.flush(&owned).await?;
                let Some(record) = last else { return Ok(()) };
                record
            }
            (None, None) => return Ok(()),
        };
        if !record.was_published.load(Ordering::Relaxed) {
            return Err(Error::new(
                Errno::ESTALE,
                "the write was not published; see `larder conflicts`",
            ));
        }
        Ok(())
    }

    /// Sends the unsent write of `path`, if there is one.
    pub(crate) async fn write_back(self: &Arc<Self>, path: &RemotePath) -> Result<()> {
        let delayed = &self.delayed;
        if delayed.peek(path).is_some() {
            // It is later than any step in a directory around it.
            Box::pin(self.leave_directories(&[Touch::shallow(path.clone())])).await?;
        }
        let _sending = delayed.sending.write(path).await;
        let Some((note, snapshot, token)) =
            delayed.table.lock().unsent.get_mut(path).map(|unsent| {
                unsent.was_tried = true;
                (unsent.note.clone(), unsent.snapshot.clone(), unsent.token)
            })
        else {
            return Ok(());
        };
        let _slot = delayed.slots.acquire().await;
        if let Err(error) = self.check_export(&note).await {
            if error.is(Errno::EXDEV) {
                // It must not hold up the users of an export that it is not for.
                self.lease.surrendered(token);
            }
            return Err(error);
        }
        match self.publish_unsent(&note, snapshot, self.lease.token_of(path)).await {
            Ok(outcome) => self.note_outcome(&note, &outcome),
            // It has been set aside.
            Err(error) if error.is(Errno::ESTALE) => {}
            Err(error) => return Err(error),
        }
        let sent = delayed.table.lock().remove(path);
        self.erase(sent).await;
        if let Some(journal) = JournalId::of_step(&note.record.version.to_bytes()) {
            self.finish_lone_journal(journal).await;
        }
        Ok(())
    }

    /// Fails with ESTALE only if the write has been set aside and reported, so that its entry may
    /// go. After any other error it must stay.
    pub(super) async fn publish_unsent(
        self: &Arc<Self>,
        note: &Note,
        snapshot: Arc<Snapshot>,
        passes: Option<Token>,
    ) -> Result<Outcome> {
        let terms = Terms {
            create_new: false,
            mode: note.attributes.mode,
            update: note.update,
            seen: note.seen.clone(),
            if_changed: IfChanged::Divert,
            owner: None,
            passes,
            id: uuid::Uuid::from_slice(&note.record.version.to_bytes()).ok(),
            appended_from: note.appended_from,
            file_id: note.attributes.file_id,
            file: None,
            proposal: note.proposal(),
        };
        let mut draft = Draft::of_unsent(self, &note.path, snapshot, !note.seen.is_empty());
        let published = tokio::select! {
            biased;
            error = self.export_replaced(note) => return Err(error),
            published = draft.publish(terms) => published,
        };
        match published {
            Err(error) if error.is(Errno::ESTALE) => Err(self.examine(note, error).await),
            published => Ok(published?.outcome),
        }
    }

    pub(super) fn note_outcome(&self, note: &Note, outcome: &Outcome) {
        outcome.conflict.iter().for_each(|conflict| self.report_unpublished(conflict));
        note.record.was_published.store(outcome.attributes.is_some(), Ordering::Relaxed);
    }

    /// Tells the log, and every `sync`, that an unsent write has become `conflict`.
    pub(crate) fn report_unpublished(&self, conflict: &Conflict) {
        self.report_conflict(conflict);
        let conflict = self.outward(conflict.clone());
        self.cache.reports().add(Report::of_conflict(conflict, self.link.export_id()));
    }

    pub(super) fn report_setback(&self, path: &RemotePath, error: &Error) {
        // The link says so itself, once.
        if !error.is(Errno::EHOSTUNREACH) {
            tracing::error!(
                "{}: cannot send a delayed write, and will try again: {error}",
                self.graft.shown(path)
            );
        }
    }

    /// Starts the task that sends `path`, and tries until it is sent or the guard is dropped.
    pub(super) fn send_later(self: &Arc<Self>, path: RemotePath, is_overdue: bool) -> DropGuard {
        let (home, done) = (self.clone(), self.is_dropped.child_token());
        let guard = done.clone().drop_guard();
        tokio::spawn(async move {
            let (mut wait, mut pause) =
                (if is_overdue { Duration::ZERO } else { home.config.write_delay }, RETRY_MIN);
            while done
                .run_until_cancelled(tokio::time::timeout(wait, home.delayed.hurry.notified()))
                .await
                .is_some()
            {
                match home.write_back(&path).await {
                    Ok(()) => return,
                    Err(error) => home.report_setback(&path, &error),
                }

                (wait, pause) = (pause, RETRY_MAX.min(pause * 2));
            }
        });
        guard
    }

    /// Answers a recall, and goes on trying for as long as the claim stands.
    pub(crate) fn surrender(
        self: Arc<Self>,
        path: RemotePath,
        token: Token,
    ) -> futures::future::BoxFuture<'static, ()> {
        Box::pin(self.keep_surrendering(path, token))
    }

    async fn keep_surrendering(self: Arc<Self>, path: RemotePath, token: Token) {
        let mut refusals = 0;
        while let Err(error) = self.try_surrender(&path, token).await {
            refusals += u32::from(!error.is(Errno::EHOSTUNREACH));
            // Others must not wait for ever on a full disk. The write stays unsent.
            if is_no_room(&error)
                || error.is(Errno::EXDEV)
                || refusals >= REFUSALS_MAX
                || self.lease.token_of(&path) != Some(token)
            {
                return self.lease.surrendered(token);
            }
            if self.is_dropped.run_until_cancelled(tokio::time::sleep(RETRY_MIN)).await.is_none() {
                return;
            }
        }
    }

    async fn try_surrender(self: &Arc<Self>, path: &RemotePath, token: Token) -> Result<()> {
        // A commit that began before the recall finishes first. None begins after it.
        self.delayed.finish_commit(path).await;
        if self.delayed.directories.around(path).is_some_and(|owned| owned.token == token) {
            self.dissolve(path).await?;
        }
        if self.lease.only_reserves(token) {
            self.lease.claim_reservations(path, token).await?;
        }
        if self.delayed.peek(path).is_some_and(|(_, owner)| owner == token) {
            self.write_back(path).await?;
        }
        self.lease.surrendered(token);
        Ok(())
    }

    /// One attempt, for a claim that is recalled. In a task, because a recall must end even if its caller gives up.
    pub(crate) fn surrender_now(
        self: &Arc<Self>,
        path: RemotePath,
        token: Token,
    ) -> futures::future::BoxFuture<'static, Result<()>> {
        let home = self.clone();
        let attempt = tokio::spawn(async move {
            home.try_surrender(&path, token)
                .await
                .inspect_err(|_| drop(tokio::spawn(home.clone().surrender(path, token))))
        });
        Box::pin(async { attempt.await.unwrap_or(Ok(())) })
    }

    /// Gets this proxy's delayed writes and its claims for them out of the way of a change.
    pub(crate) async fn make_way(self: &Arc<Self>, touches: &[Touch]) -> Result<()> {
        self.leave_directories(touches).await?;
        let surrender = |(path, token)| self.surrender_now(path, token);
        join_all(self.lease.recall_for(touches).into_iter().map(surrender))
            .await
            .into_iter()
            .collect::<Result<()>>()?;

        for touch in touches {
            for path in
                self.delayed.paths_within(&touch.path).iter().filter(|path| touch.reaches(path))
            {
                self.write_back(path).await?;
            }
        }
        Ok(())
    }

    /// Removes a file whose unsent write the server has no room for. The write goes only if
    /// `removal` succeeds, or finds that the server never had the file.
    pub(crate) async fn discard_unsent(
        &self,
        path: &RemotePath,
        removal: impl Future<Output = Result<Applied>>,
    ) -> Result<Applied> {
        // Ownership goes first: its recall would wait for the lock below.
        if let Some(token) = self.lease.token_of(path) {
            self.lease.surrendered(token);
        }
        let _sending = self.delayed.sending.write(path).await;
        let removed = match removal.await {
            Err(error) if error.is(Errno::ENOENT) && self.delayed.peek(path).is_some() => {
                Applied { attributes: None, previous: Default::default() }
            }
            removed => removed?,
        };
        let unsent = self.delayed.table.lock().remove(path);
        self.erase(unsent).await;
        Ok(removed)
    }
}

/// The server is there, and will go on refusing the write until somebody does something.
pub(crate) fn is_no_room(error: &Error) -> bool {
    matches!(error.errno(), Errno::ENOSPC | Errno::EDQUOT | Errno::EROFS | Errno::EFBIG)
}

/// The write is still to become the file's content, once there is room or a program has let go.
pub(crate) fn is_held_up(error: &Error) -> bool {
    is_no_room(error) || error.is(Errno::EBUSY)
}
