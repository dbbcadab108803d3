//! Locks on whole files, against other mounts and against programs on the server.

use larder_leases::{LockMode, Token, Touch};
use larder_proto::{Errno, RemotePath, Result, wire};

use crate::lease::{FileLock, LockRequest, random};
use crate::{Home, Proxy};

impl Proxy {
    pub fn new_lock_holder() -> Token {
        Token(random())
    }

    /// `path` is where the file was last seen. When this returns, the observer has heard of every
    /// edit that was made before the lock.
    pub async fn lock(&self, path: &RemotePath, request: LockRequest) -> Result<FileLock> {
        let (home, path) = self.grafts.home_of(path, true)?;
        loop {
            home.lease.attended().await?;
            // The server must have the file, and all that was written to it before the lock.
            home.leave_directories(&[Touch::shallow(path.clone())]).await?;
            home.give_names_back(&path).await?;
            match home.write_back(&path).await {
                // It waits for a program on the server, as the lock will, or for another export.
                Err(error) if matches!(error.errno(), Errno::EBUSY | Errno::EXDEV) => {}
                sent => sent?,
            }
            if let Some(lock) = FileLock::ask(&home.lease, &path, as_known(home, request)).await? {
                home.lease.until_passed_on().await;
                return Ok(lock);
            }
        }
    }

    /// Whether the file at `path` may be one that only a delayed write has made so far.
    pub fn is_new_and_unsent(&self, path: &RemotePath) -> bool {
        self.grafts.route(path).is_some_and(|(home, path)| home.delayed.creates(&path))
    }

    /// The mode of somebody else's lock that stands in the way of `request`.
    pub async fn test_lock(
        &self,
        path: &RemotePath,
        request: LockRequest,
    ) -> Result<Option<LockMode>> {
        let (home, path) = self.grafts.home_of(path, false)?;
        let wanted = as_known(home, request).to_wire(&path, Token(0));
        home.link.lock_against(home.lease.proxy, &path, wanted).await
    }
}

/// Without the file's id, if the server would not understand that.
fn as_known(home: &Home, request: LockRequest) -> LockRequest {
    let has_ids = home.link.supports(wire::Capability::Identity);
    LockRequest { file: request.file.filter(|_| has_ids), ..request }
}
