//! Which export is behind a link. An address does not say: another may be served there at any time.

use larder_proto::Result;

use super::{Failure, Link, Patience};

impl Link {
    /// As of the server's latest answer; 0 before the first.
    pub(crate) fn export_id(&self) -> u64 {
        *self.export_id.borrow()
    }

    /// Asks the server, with a heartbeat out of turn.
    pub(crate) async fn learn_export(&self) -> Result<u64> {
        self.retrying(Patience::Brief, || self.ask_export()).await
    }

    /// One attempt at [`Self::learn_export`].
    pub(crate) async fn ask_export(&self) -> Result<u64, Failure> {
        let server = self.servers.active();
        let reply = self.answer(self.servers.ping_active(server, None)).await?;
        self.pings_answered.add(1);
        self.export_id.send_replace(reply.export_id);
        self.handshake.hear(&server.address, &reply);
        Ok(reply.export_id)
    }

    pub(crate) async fn until_export(&self, condition: impl Fn(u64) -> bool) {
        // The sender is a field of `self`, so it cannot be gone.
        let _ = self.export_id.subscribe().wait_for(|id| condition(*id)).await;
    }
}
