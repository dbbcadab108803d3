//! Sends unsent writes: after the delay, on a recall, for space, on `sync`, and at shutdown.

use std::sync::Arc;
use std::time::Duration;

use futures::TryFutureExt;
use futures::future::join_all;
use larder_leases::{Token, Touch};
use larder_proto::wire::upload_request::publish::IfChanged;
use larder_proto::{Conflict, Errno, Error, RemotePath, Result};
use tokio_util::sync::DropGuard;

use super::journal::Note;
use crate::draft::{Draft, Terms};
use crate::link::Outcome;
use crate::resolve::Walk;
use crate::snapshot::Snapshot;
use crate::{Applied, Home, Proxy};

pub(super) const RETRY_MIN: Duration = Duration::from_millis(250);
pub(super) const RETRY_MAX: Duration = Duration::from_secs(30);
const ALIASES_MAX: u64 = 1 << 16;
const REPORTS_MAX: usize = 1000;
const REFUSALS_MAX: u32 = 20;

impl Proxy {
    /// Sends everything that is unsent. Returns the writes that have become kept conflicts since
    /// the last call.
    pub async fn sync(&self) -> Result<Vec<Conflict>> {
        sync(self.grafts.homes(), self.strays.check()).await
    }

    pub async fn sync_server_of(&self, path: &RemotePath) -> Result<Vec<Conflict>> {
        let real = self.with_real_parent(&mut Walk::new(self), path).await?;
        sync(std::slice::from_ref(self.grafts.home_of(&real, false)?.0), Ok(())).await
    }
}

/// `elsewhere` is returned, if it is an error, once these homes have sent everything.
async fn sync(homes: &[Arc<Home>], elsewhere: Result<()>) -> Result<Vec<Conflict>> {
    let unsent = |home| Home::unsent_paths(home).into_iter().map(move |path| (home, path));
    let send = |(home, path): (&Arc<Home>, RemotePath)| {
        let home = home.clone();
        async move { home.write_back(&path).await.map_err(|error| error.about(home.graft.shown(&path))) }
    };
    let flush = |home: &Arc<Home>| {
        let home = home.clone();
        async move {
            let all = home.delayed.directories.all();
            join_all(all.iter().map(|owned| {
                home.flush(owned).map_err(|error| error.about(home.graft.shown(&owned.top)))
            }))
            .await
        }
    };
    let sending: Vec<_> = homes.iter().flat_map(unsent).map(send).collect();
    let (mut sent, flushed) = tokio::join!(join_all(sending), join_all(homes.iter().map(flush)));
    sent.extend(flushed.into_iter().flatten());

    let failures: Vec<_> = sent.into_iter().filter_map(Result::err).collect();
    if let Some(first) = failures.first() {
        return Err(first.clone().about(format_args!(
            "{} unsent, and kept in the cache to be sent later",
            failures.len()
        )));
    }
    elsewhere?;
    let tables = || homes.iter().map(|home| home.delayed.table.lock());
    let lost: Vec<_> = tables().flat_map(|mut table| std::mem::take(&mut table.lost)).collect();
    if !lost.is_empty() {
        return Err(Error::new(Errno::EIO, lost.join("; ")));
    }

    Ok(tables()
        .flat_map(|mut table| std::mem::take(&mut table.diverted))
        .take(REPORTS_MAX)
        .collect())
}

impl Home {
    fn unsent_paths(self: &Arc<Self>) -> Vec<RemotePath> {
        self.delayed.paths_within(&RemotePath::root())
    }

    /// Sends the unsent writes of the files directly in `directory`.
    pub(crate) async fn write_back_in(self: &Arc<Self>, directory: &RemotePath) -> Result<()> {
        join_all(self.delayed.paths_in(directory).iter().map(|path| self.write_back(path)))
            .await
            .into_iter()
            .collect()
    }

    /// As [`Self::write_back`], and also fails if the write did not become the file's content.
    pub(crate) async fn write_back_or_fail(self: &Arc<Self>, path: &RemotePath) -> Result<()> {
        let version = match (self.delayed.peek(path), self.delayed.directories.around(path)) {
            (Some((unsent, _)), _) => {
                self.write_back(path).await.map(|()| unsent.record.version.clone())?
            }
            (None, Some(owned)) => {
                let last = owned.last_step_at(path);
                self.flush(&owned).await?;
                let Some(version) = last else { return Ok(()) };
                version
            }
            (None, None) => return Ok(()),
        };
        if self.delayed.published_as(&version) == version {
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
        let Some((note, snapshot)) = delayed.table.lock().unsent.get_mut(path).map(|unsent| {
            unsent.was_tried = true;
            (unsent.note.clone(), unsent.snapshot.clone())
        }) else {
            return Ok(());
        };
        let _slot = delayed.slots.acquire().await;
        match self.send(&note, snapshot).await {
            // Only reading the cached chunks can fail in this way.
            Err(error) if error.is(Errno::ESTALE) => {
                self.report_damage(self.graft.shown(path).to_string())
            }
            sent => sent?,
        }
        let sent = delayed.table.lock().remove(path);
        self.erase(sent).await;
        Ok(())
    }

    async fn send(self: &Arc<Self>, note: &Note, snapshot: Arc<Snapshot>) -> Result<()> {
        self.check_export(note).await?;
        let outcome = self.publish_unsent(note, snapshot, self.lease.token_of(&note.path)).await?;
        self.note_outcome(note, &outcome);
        Ok(())
    }

    pub(super) async fn check_export(&self, note: &Note) -> Result<()> {
        if note.server != self.graft.server && note.export_id != self.link.identify().await? {
            let message = format!(
                "it was written for the export at {}; start the proxy with that server",
                note.server
            );
            return Err(Error::new(Errno::EXDEV, message));
        }
        Ok(())
    }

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
            seen: self.delayed.published_as(&note.seen),
            if_changed: IfChanged::Divert,
            owner: None,
            passes,
            id: uuid::Uuid::from_slice(&note.record.version.to_bytes()).ok(),
            appended_from: note.appended_from,
            file_id: note.attributes.file_id,
        };
        let mut draft = Draft::of_unsent(self, &note.path, snapshot, !note.seen.is_empty());
        Ok(draft.publish(terms).await?.outcome)
    }

    pub(super) fn note_outcome(&self, note: &Note, outcome: &Outcome) {
        outcome.conflict.iter().for_each(|conflict| self.report_conflict(conflict));
        let mut table = self.delayed.table.lock();
        if let Some(real) = &outcome.attributes {
            table.aliases.insert_within(
                note.record.version.clone(),
                real.version.clone(),
                1,
                ALIASES_MAX,
            );
        }
        if let Some(conflict) =
            outcome.conflict.clone().filter(|_| table.diverted.len() < REPORTS_MAX)
        {
            table.diverted.push(self.outward(conflict));
        }
    }

    pub(super) fn report_damage(&self, shown: String) {
        self.report(format!("{shown}: a delayed write is LOST to damage in the cache folder"));
    }

    pub(super) fn report_loss(&self, path: &RemotePath, what: std::fmt::Arguments) {
        self.report(format!("{}: {what}", self.graft.shown(path)));
    }

    /// To the log now, and to the next `sync`.
    fn report(&self, message: String) {
        tracing::error!("{message}");
        let lost = &mut self.delayed.table.lock().lost;
        lost.extend((lost.len() < REPORTS_MAX).then_some(message));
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
        let _sending = self.delayed.sending.write(path).await;
        let removed = match removal.await {
            Err(error) if error.is(Errno::ENOENT) => {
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
