//! A write goes only to the export that it was made for, whatever answers at its address.

use std::sync::{Arc, Weak};

use larder_leases::Touch;
use larder_proto::{Errno, Error, Result};
use parking_lot::Mutex;

use crate::Graft;
use crate::lease::Lease;
use crate::link::Patience;

pub(crate) struct Destination {
    pub lease: Arc<Lease>,
    server: String,
    /// The export that takes every write, while a sync redirects them.
    redirect: Mutex<Weak<u64>>,
}

impl Destination {
    pub(crate) fn new(graft: &Graft, lease: Arc<Lease>) -> Arc<Self> {
        Arc::new(Self { lease, server: graft.server.clone(), redirect: Mutex::default() })
    }

    /// Sends the journal to the export that is served now. Until the result is dropped, so may sessions.
    pub(crate) async fn redirect(&self) -> Result<Arc<u64>> {
        let export_id = Arc::new(self.lease.link.learn_export().await?);
        *self.redirect.lock() = Arc::downgrade(&export_id);
        self.lease.coherence().outbox.redirect();
        Ok(export_id)
    }

    /// A lease begins with this question, and ends with the connection to its server.
    pub(crate) async fn current(&self) -> Result<u64> {
        match self.lease.remaining() {
            Some(_) => Ok(self.lease.link.export_id()),
            None => self.lease.link.learn_export().await,
        }
    }

    /// As [`Self::current`], for an ordinary open or close. That waits for a server which is
    /// restarting, and where there are no leases it goes by the last heartbeat, to save a round trip.
    pub(crate) async fn in_use(&self) -> Result<u64> {
        let (link, known) = (&self.lease.link, self.lease.link.export_id());
        if self.lease.remaining().is_some() || (!self.lease.caches() && known != 0) {
            return Ok(known);
        }
        link.retrying(Patience::Full, || link.ask_export()).await
    }

    /// Fails with EXDEV unless a session that was `opened_on` one export may write to `export_id`.
    pub(crate) fn check_session(&self, opened_on: u64, export_id: u64) -> Result<()> {
        let is_redirected = self.redirect.lock().upgrade().is_some_and(|id| *id == export_id);
        if opened_on == export_id || is_redirected { Ok(()) } else { Err(self.wrong_export()) }
    }

    /// Fails with EXDEV if a change would meet a path whose write waits for another export. Its user
    /// may take the file that is there now for that one.
    pub(crate) fn check_paths(&self, touches: &[Touch]) -> Result<()> {
        let is_met = |path| touches.iter().any(|touch| touch.reaches(path));
        let coherence = self.lease.coherence();
        let is_foreign = coherence.outbox.foreign().any(|entry| entry.paths().any(is_met));
        if is_foreign { Err(self.wrong_export()) } else { Ok(()) }
    }

    pub(crate) fn wrong_export(&self) -> Error {
        let message = format!(
            "it was written for the export that was served before, and {} has another export now; serve that one \
             again, or send the write to this one with `larder sync --redirect`",
            self.server
        );
        Error::new(Errno::EXDEV, message)
    }

    /// Fails with EXDEV if the server has another export than this.
    pub(super) async fn check(&self, export_id: u64) -> Result<()> {
        if self.current().await? == export_id { Ok(()) } else { Err(self.wrong_export()) }
    }

    /// Resolves if the server turns out to have another export than this.
    pub(super) async fn replaced(&self, export_id: u64) -> Error {
        self.lease.link.until_export(|id| id != export_id).await;
        self.wrong_export()
    }
}
