//! How a session gets from its version to a later one that has all the bytes that it has seen.

use std::sync::Arc;

use larder_leases::Scope;
use larder_proto::limits::SMALL_FILE_BYTES;
use larder_proto::{Errno, Error, Result, wire};

use super::Session;
use crate::growth::{self, Growth};
use crate::snapshot::Snapshot;

impl Session {
    /// Takes in what has been appended to the file since the session saw its end. One that has
    /// changes of its own keeps its length.
    pub async fn grow(&mut self) -> Result<Growth> {
        let scope = Scope::Entry(self.inner.clone());
        if self.is_changed() || self.volume.lease.coherence().outbox.has_unsent(&scope) {
            return Ok(Growth::None);
        }
        self.adopt_sent().await;
        let base = match &self.base {
            _ if self.is_orphan => return Ok(Growth::Elsewhere),
            Some(base) if base.patched.is_some() => return Ok(Growth::Rewritten),
            Some(base) => base.clone(),
            None => {
                Arc::new(Snapshot::of_empty(&self.volume.content, &self.inner, &self.attributes))
            }
        };
        let grown = Box::pin(growth::grow(&self.volume, &self.inner, &base)).await;
        match grown.map_err(|error| error.about(&self.path))? {
            Ok(longer) => {
                self.rebase(Arc::new(longer));
                Ok(Growth::Grown)
            }
            Err(growth) => Ok(growth),
        }
    }

    /// As [`Self::grow`], for a session that stands for a path. ESTALE if that has other content now.
    pub(crate) async fn extend(&mut self) -> Result<()> {
        if self.volume.link.is_known_to_lack(wire::Capability::LiveFiles) {
            let cause = "the server is too old to say what has been appended";
            return Err(Error::new(Errno::EOPNOTSUPP, cause).about(&self.path));
        }
        // Others' appends may lie behind this proxy's own.
        self.volume.write_back.send(&[Scope::Entry(self.inner.clone())]).await?;
        let cause = match self.grow().await? {
            Growth::None | Growth::Grown => return Ok(()),
            Growth::Rewritten => "it has been cut short or rewritten; open it again",
            Growth::Elsewhere => "it has been moved, removed or replaced; open it again",
        };
        Err(Error::new(Errno::ESTALE, cause).about(&self.path))
    }

    /// Whether its last append may have landed behind others', so that the file never was what it shows.
    pub fn may_have_diverged(&self) -> bool {
        self.may_have_diverged
    }

    /// As [`Self::may_have_diverged`], and no callback is going to say so.
    pub fn has_diverged(&self) -> bool {
        self.may_have_diverged && self.base.as_ref().is_some_and(|base| !base.is_unsent)
    }

    /// Once the server has what a delayed close of a large file has left, the next change can be a
    /// patch over that.
    pub(super) async fn adopt_sent(&mut self) {
        let is_due = |base: &&Arc<Snapshot>| base.is_unsent && base.record.size > SMALL_FILE_BYTES;
        let Some(base) = self.base.as_ref().filter(is_due) else { return };
        let Some(seen) = self.volume.lease.peek(&self.inner) else { return };
        let record = self.volume.content.record_of(&seen).await;
        let (Some(record), Some(file)) = (record, seen.attributes) else { return };
        if (file.content, file.size) != (base.attributes.content, base.record.size) {
            return;
        }
        let sent = Arc::new(Snapshot::new(&self.volume.content, &self.inner, file, record, None));
        if let Some(draft) = &mut self.draft {
            draft.rebase(sent.clone());
        }
        (self.base, self.may_have_diverged) = (Some(sent), false);
        self.pin_soon();
    }
}
