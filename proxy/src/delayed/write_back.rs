//! Sends unsent writes: after the delay, on a recall, for space, on `sync`, and at shutdown.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use larder_leases::{Token, Touch};
use larder_proto::wire::upload_request::publish::IfChanged;
use larder_proto::{Conflict, Errno, Error, RemotePath, Result};
use tokio_util::sync::DropGuard;

use super::journal::Note;
use crate::draft::{Draft, Terms};
use crate::snapshot::Snapshot;
use crate::{Home, Proxy};

const RETRY_MIN: Duration = Duration::from_millis(250);
const RETRY_MAX: Duration = Duration::from_secs(30);
const ALIASES_MAX: u64 = 1 << 16;
const REPORTS_MAX: usize = 1000;

impl Proxy {
    /// Sends everything that is unsent. Returns the writes that have become kept conflicts since
    /// the last call.
    pub async fn sync(&self) -> Result<Vec<Conflict>> {
        let home = &self.home;
        let paths = home.delayed.paths_within(&RemotePath::root());
        let sent = join_all(paths.iter().map(|path| async move {
            home.write_back(path).await.map_err(|error| error.about(path))
        }))
        .await;
        let failures: Vec<_> = sent.into_iter().filter_map(Result::err).collect();
        if let Some(first) = failures.first() {
            return Err(first.clone().about(format_args!(
                "{} unsent, and kept in the cache to be sent later",
                failures.len()
            )));
        }
        let mut table = home.delayed.table.lock();
        match std::mem::take(&mut table.damaged) {
            damaged if damaged.is_empty() => Ok(std::mem::take(&mut table.diverted)),
            damaged => Err(Error::new(
                Errno::EIO,
                format!("lost to damage in the cache folder: {}", damaged.join(", ")),
            )),
        }
    }
}

impl Home {
    /// As [`Self::write_back`], and also fails if the write did not become the file's content.
    pub(crate) async fn write_back_or_fail(self: &Arc<Self>, path: &RemotePath) -> Result<()> {
        let Some((unsent, _)) = self.delayed.peek(path) else { return Ok(()) };
        self.write_back(path).await?;
        let version = &unsent.record.version;
        if self.delayed.published_as(version) == *version {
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
            Err(error) if error.is(Errno::ESTALE) => self.report_damage(path.to_string()),
            sent => sent?,
        }
        let sent = delayed.table.lock().remove(path);
        self.erase(sent).await;
        Ok(())
    }

    async fn send(self: &Arc<Self>, note: &Note, snapshot: Arc<Snapshot>) -> Result<()> {
        if note.server != self.config.server && note.export_id != self.link.identify().await? {
            let message = format!(
                "it was written for the export at {}; start the proxy with that --server",
                note.server
            );
            return Err(Error::new(Errno::EXDEV, message));
        }
        let terms = Terms {
            create_new: false,
            mode: note.attributes.mode,
            update: note.update,
            seen: note.seen.clone(),
            if_changed: IfChanged::Divert,
            owner: None,
            passes: self.lease.token_of(&note.path),
        };
        let published = Draft::of_unsent(self, &note.path, snapshot, !note.seen.is_empty())
            .publish(terms)
            .await?;
        let mut table = self.delayed.table.lock();
        if let Some(snapshot) = &published.snapshot {
            table.aliases.insert_within(
                note.record.version.clone(),
                snapshot.record.version.clone(),
                1,
                ALIASES_MAX,
            );
        }
        if let Some(conflict) = published.conflict.filter(|_| table.diverted.len() < REPORTS_MAX) {
            table.diverted.push(conflict);
        }
        Ok(())
    }

    pub(super) fn report_damage(&self, path: String) {
        tracing::error!(
            "{path}: a delayed write is LOST, because its data in the cache folder is damaged"
        );
        let damaged = &mut self.delayed.table.lock().damaged;
        damaged.extend((damaged.len() < REPORTS_MAX).then_some(path));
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
                    // The link says so itself, once.
                    Err(error) if error.is(Errno::EHOSTUNREACH) => {}
                    Err(error) => tracing::error!(
                        "{path}: cannot send a delayed write, and will try again: {error}"
                    ),
                }
                (wait, pause) = (pause, RETRY_MAX.min(pause * 2));
            }
        });
        guard
    }

    /// Answers a recall. If the write cannot be sent it stays unsent, and ownership goes all the
    /// same: others must not wait for ever on a full disk.
    pub(crate) async fn surrender(self: &Arc<Self>, path: &RemotePath, token: Token) -> Result<()> {
        // A commit that began before the recall finishes first. None begins after it.
        drop(self.delayed.committing.write(path).await);
        let is_unsent =
            self.delayed.table.lock().unsent.get(path).is_some_and(|unsent| unsent.token == token);
        let sent = if is_unsent { self.write_back(path).await } else { Ok(()) };
        // If the server is out of reach, it repeats the recall on the next stream.
        if !sent.as_ref().is_err_and(|error| error.is(Errno::EHOSTUNREACH)) {
            self.lease.surrendered(token);
        }
        sent
    }

    /// Gets this proxy's delayed writes and its claims for them out of the way of a change.
    pub(crate) async fn make_way(self: &Arc<Self>, touches: &[Touch]) -> Result<()> {
        let claims = self.lease.recall_for(touches);
        // Errors come up again below.
        join_all(claims.iter().map(|(path, token)| self.surrender(path, *token))).await;
        for touch in touches {
            for path in
                self.delayed.paths_within(&touch.path).iter().filter(|path| touch.reaches(path))
            {
                self.write_back(path).await?;
            }
        }
        Ok(())
    }

    /// Drops an unsent write that the server refuses, because its file is being removed. True if
    /// the server has no older version to remove.
    pub(crate) async fn discard_unsent(&self, path: &RemotePath) -> bool {
        let _sending = self.delayed.sending.write(path).await;
        let unsent = self.delayed.table.lock().remove(path);
        let was_new = unsent.as_ref().is_some_and(|unsent| unsent.note.seen.is_empty());
        self.erase(unsent).await;
        was_new
    }
}
