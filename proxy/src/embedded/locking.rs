//! Locks on whole files, against other mounts and against programs on the server.

use larder_leases::{LockMode, Token};
use larder_proto::{RemotePath, Result, wire};

use crate::lease::{FileLock, LockRequest, random};
use crate::{Proxy, Volume};

impl Proxy {
    pub fn new_lock_holder() -> Token {
        Token(random())
    }

    /// `path` is where the file was last seen. When this returns, the observer has heard of every
    /// edit that was made before the lock.
    pub async fn lock(&self, path: &RemotePath, request: LockRequest) -> Result<FileLock> {
        let (volume, path) = self.grafts.volume_of(path, true)?;
        loop {
            volume.lease.attended().await?;
            // The server must have the file, and all that was written to it before the lock.
            volume.changes.tell_server_of(&path).await?;
            if let Some(lock) =
                FileLock::ask(&volume.lease, &path, as_known(volume, request)).await?
            {
                volume.lease.until_passed_on().await;
                return Ok(lock);
            }
        }
    }

    /// Whether the file at `path` may be one that only a delayed write has made so far.
    pub fn is_new_and_unsent(&self, path: &RemotePath) -> bool {
        self.grafts
            .route(path)
            .is_some_and(|(volume, path)| volume.lease.coherence().outbox.is_only_here(&path))
    }

    /// The mode of somebody else's lock that stands in the way of `request`.
    pub async fn test_lock(
        &self,
        path: &RemotePath,
        request: LockRequest,
    ) -> Result<Option<LockMode>> {
        let (volume, path) = self.grafts.volume_of(path, false)?;
        let wanted = as_known(volume, request).to_wire(&path, Token(0));
        volume.link.lock_against(volume.lease.proxy, &path, wanted).await
    }
}

/// Without the file's id, if the server would not understand that.
fn as_known(volume: &Volume, request: LockRequest) -> LockRequest {
    let has_ids = volume.link.supports(wire::Capability::Identity);
    LockRequest { file: request.file.filter(|_| has_ids), ..request }
}
