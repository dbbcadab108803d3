//! A write goes only to the export that it was made for, whatever answers at its address.

use std::sync::Arc;

use larder_proto::{Errno, Error, Result};

use super::journal::Note;
use crate::link::Patience;
use crate::{Home, Mode};

impl Home {
    /// Fails with EXDEV if the server has another export than the note's.
    pub(super) async fn check_export(&self, note: &Note) -> Result<()> {
        let export_id = self.current_export().await?;
        if self.may_send(note, export_id) { Ok(()) } else { Err(self.wrong_export(&note.server)) }
    }

    /// Resolves if the server turns out to have another export than the note's.
    pub(super) async fn export_replaced(&self, note: &Note) -> Error {
        self.link.until_export(|export_id| !self.may_send(note, export_id)).await;
        self.wrong_export(&note.server)
    }

    /// Until the result is dropped, every unsent write may go to the export that is served now.
    pub(super) async fn redirect(&self) -> Result<Arc<u64>> {
        let export_id = Arc::new(self.current_export().await?);
        *self.delayed.redirect.lock() = Arc::downgrade(&export_id);
        Ok(export_id)
    }

    /// A lease begins with this question, and ends with the connection to its server.
    pub(crate) async fn current_export(&self) -> Result<u64> {
        match self.lease.remaining() {
            Some(_) => Ok(self.link.export_id()),
            None => self.link.learn_export().await,
        }
    }

    /// As [`Self::current_export`], for an ordinary open or close. That waits for a server which is
    /// restarting, and where there are no leases it goes by the last heartbeat, to save a round trip.
    pub(crate) async fn export_in_use(&self) -> Result<u64> {
        let known = self.link.export_id();
        if self.lease.remaining().is_some() || (self.config.mode == Mode::Check && known != 0) {
            return Ok(known);
        }
        self.link.retrying(Patience::Full, || self.link.ask_export()).await
    }

    /// Fails with EXDEV unless a session that was `opened_on` one export may write to `export_id`.
    pub(crate) fn check_session(&self, opened_on: u64, export_id: u64) -> Result<()> {
        if opened_on == export_id || self.is_redirected_to(export_id) {
            return Ok(());
        }
        Err(self.wrong_export(&self.graft.server))
    }

    pub(super) fn may_send(&self, note: &Note, export_id: u64) -> bool {
        // The first release could journal a write before it had heard the id.
        let is_known_by_address = note.export_id == 0 && note.server == self.graft.server;
        note.export_id == export_id || is_known_by_address || self.is_redirected_to(export_id)
    }

    fn is_redirected_to(&self, export_id: u64) -> bool {
        self.delayed.redirect.lock().upgrade().is_some_and(|id| *id == export_id)
    }

    fn wrong_export(&self, written_at: &str) -> Error {
        let message = format!(
            "it was written for the export that was at {written_at}, and {} has another export \
             now; serve that one again, or send the write to this one with `larder sync --redirect`",
            self.graft.server
        );
        Error::new(Errno::EXDEV, message)
    }
}
