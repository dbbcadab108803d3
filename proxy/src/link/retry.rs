//! When a call that lost its connection is tried again, and how a change stays one change.

use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use larder_proto::{Errno, Error, Result, wire};
use tokio::time::Instant;
use uuid::Uuid;

use super::Link;

#[derive(Clone, Debug)]
pub(crate) struct Failure {
    pub error: Error,
    /// The server may have received the request and acted on it.
    pub is_in_doubt: bool,
}

/// How long a call goes on trying while connections are refused or reset.
#[derive(Clone, Copy)]
pub(crate) enum Patience {
    /// Nothing is lost by failing, and somebody is waiting to hear that the server is not running.
    Brief,
    /// A transfer is under way: the whole timeout.
    Full,
}

const BRIEF: Duration = Duration::from_secs(3);
const PAUSE_MIN: Duration = Duration::from_millis(5);
const PAUSE_MAX: Duration = Duration::from_millis(250);

pub(crate) struct Retry<'a> {
    link: &'a Link,
    patience: Patience,
    first_failure: Option<Instant>,
    pause: Duration,
    /// The export that the call began with, unless any will do.
    export_id: Option<u64>,
}

/// The same on every attempt at one change.
pub(crate) struct ChangeId {
    id: Uuid,
    /// The server's epoch when the first attempt that may have arrived was sent.
    first_epoch: Option<u64>,
    latest_epoch: u64,
}

impl Link {
    /// In a cluster, long enough for another server to take over.
    pub(super) fn brief_patience(&self) -> Duration {
        (BRIEF + 2 * self.lease_term().unwrap_or_default()).min(self.timeout)
    }

    /// Starts a call; fails at once if the link is down.
    pub(crate) async fn attempts(&self, patience: Patience) -> Result<Retry<'_>> {
        self.ready().await?;
        let export_id = Some(self.export_id()).filter(|id| *id != 0);
        Ok(Retry { link: self, patience, first_failure: None, pause: PAUSE_MIN, export_id })
    }

    /// For a call that changes nothing.
    pub(crate) async fn retrying<T, F>(
        &self,
        patience: Patience,
        attempt: impl Fn() -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<T, Failure>>,
    {
        let mut retry = Retry { export_id: None, ..self.attempts(patience).await? };
        loop {
            match attempt().await {
                Ok(value) => return Ok(value),
                Err(failure) => retry.after(failure).await?,
            }
        }
    }
}

impl Retry<'_> {
    pub(super) fn set_patience(&mut self, patience: Patience) {
        self.patience = patience;
    }

    /// Pauses before the next attempt, or returns the error if there should be none.
    /// An upload or a change that is under way goes on only with the export that it began with.
    pub(crate) async fn after(&mut self, mut failure: Failure) -> Result<()> {
        loop {
            self.pause_after(failure).await?;
            let (Patience::Full, Some(began_with)) = (self.patience, self.export_id) else {
                return Ok(());
            };
            match self.link.ask_export().await {
                Ok(export_id) if export_id == began_with => return Ok(()),
                Ok(_) => {
                    let message = format!(
                        "{} has another export now; the change may or may not have applied to the \
                         one before",
                        self.link.address()
                    );
                    return Err(Error::new(Errno::EIO, message));
                }
                Err(next) => failure = next,
            }
        }
    }

    async fn pause_after(&mut self, failure: Failure) -> Result<()> {
        let since = *self.first_failure.get_or_insert_with(Instant::now);
        let patience = match self.patience {
            Patience::Brief => self.link.brief_patience(),
            Patience::Full => self.link.timeout,
        };
        if !failure.error.is(Errno::EHOSTUNREACH) || since.elapsed() >= patience {
            return Err(failure.error);
        }
        self.link.probe_now.notify_one();
        tokio::select! {
            error = self.link.down() => return Err(error),
            () = tokio::time::sleep(self.pause) => {}
        }
        self.pause = PAUSE_MAX.min(self.pause * 2);
        Ok(())
    }
}

impl ChangeId {
    /// For a change whose id is in the journal.
    pub(crate) fn of(id: Uuid) -> Self {
        Self { id, ..Self::new() }
    }

    pub(crate) fn new() -> Self {
        Self { id: Uuid::new_v4(), first_epoch: None, latest_epoch: 0 }
    }

    pub(super) fn for_attempt(&mut self, link: &Link) -> wire::ChangeId {
        self.latest_epoch = link.epoch.load(Ordering::Relaxed);
        wire::ChangeId {
            id: Bytes::copy_from_slice(self.id.as_bytes()),
            first_epoch: self.first_epoch,
        }
    }

    pub(super) fn failed(&mut self, failure: &Failure) {
        if failure.is_in_doubt {
            self.first_epoch.get_or_insert(self.latest_epoch);
        }
    }

    /// Its id, if an attempt may have arrived without an answer.
    pub(crate) fn in_doubt(&self) -> Option<Uuid> {
        self.first_epoch.map(|_| self.id)
    }

    /// The user has heard of the failure and asks again, so a server that has restarted since
    /// may apply the change anew.
    pub(crate) fn insist(&mut self) {
        self.first_epoch = None;
    }
}

impl Failure {
    pub(super) fn in_doubt(error: Error) -> Self {
        Self { error, is_in_doubt: true }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self { error, is_in_doubt: false }
    }
}

impl From<wire::Error> for Failure {
    fn from(error: wire::Error) -> Self {
        Error::from(error).into()
    }
}
