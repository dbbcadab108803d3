//! A lock on a whole file, which the server has granted to this proxy's mount.

use std::sync::Arc;
use std::time::Duration;

use larder_leases::{LockMode, Token};
use larder_proto::wire::attend_request::Request;
use larder_proto::{Errno, RemotePath, Result};
use tokio_util::sync::CancellationToken;

use super::locks::LockRequest;
use super::{Lease, now, random};

const RENEWAL_POLL: Duration = Duration::from_millis(10);

/// It exists from the request on. Dropping it releases the lock, or leaves the queue.
pub struct FileLock {
    lease: Arc<Lease>,
    mode: LockMode,
    is_on_name: bool,
    fence: Fence,
}

/// What a publish shows to prove that an exclusive lock still stands.
#[derive(Clone)]
pub struct Fence {
    pub(crate) token: Token,
    lost: CancellationToken,
}

impl FileLock {
    /// One attempt. `None` if the stream broke, and with it the place in the queue.
    pub(crate) async fn ask(
        lease: &Arc<Lease>,
        path: &RemotePath,
        request: LockRequest,
    ) -> Result<Option<Self>> {
        let fence = Fence { token: Token(random()), lost: CancellationToken::new() };
        let is_on_name = request.file.is_none();
        let mode = if is_on_name { LockMode::Exclusive } else { request.mode };
        let lock = Self { lease: lease.clone(), mode, is_on_name, fence: fence.clone() };
        let verdict = {
            let mut state = lease.lock();
            if state.caller.is_none() {
                return Ok(None);
            }
            let (message, verdict) = state.locks.ask((fence.token, fence.lost), path, request)?;
            state.send(message);
            verdict
        };
        lease.link.count_request();
        match verdict.await {
            Ok(Ok(())) => Ok(Some(lock)),
            // The lease has lapsed, so the stream is about to end.
            Ok(Err(error)) if error.is(Errno::ESTALE) => Ok(None),
            Ok(Err(error)) => Err(error),
            Err(_) => Ok(None),
        }
    }

    /// It may be stronger than was asked for.
    pub fn mode(&self) -> LockMode {
        self.mode
    }

    /// A server of the first release takes a lock's fence only for the locked name.
    pub fn can_guard_other_files(&self) -> bool {
        !self.is_on_name
    }

    pub fn fence(&self) -> Fence {
        self.fence.clone()
    }

    /// Whether nobody else can have been granted the lock by now.
    pub fn is_certain(&self) -> bool {
        !self.fence.is_lost() && self.lease.remaining().is_some()
    }

    /// Whether a term has passed since the last renewal. A broken connection alone ends no lock.
    pub fn may_have_lapsed(&self) -> bool {
        let state = self.lease.lock();
        state.coherence.remaining(now()).is_none() && state.lost_lease_ends <= now()
    }

    /// Ends once the lock is certain or lost, or fails if the server cannot be reached.
    pub fn until_decided(&self) -> impl Future<Output = Result<()>> + use<> {
        let (lease, fence) = (self.lease.clone(), self.fence());
        async move {
            let decided = async {
                while !fence.is_lost() && lease.remaining().is_none() {
                    tokio::time::sleep(RENEWAL_POLL).await;
                }
            };
            lease.link.unless_down("renew the lease", decided).await
        }
    }
}

impl Drop for FileLock {
    fn drop(&mut self) {
        // Nobody will hear any more whether it has outlasted the lease.
        if self.may_have_lapsed() {
            self.fence.lose();
        }
        let mut state = self.lease.lock();
        if state.locks.remove(self.fence.token) {
            state.send(Request::Release(self.fence.token.0));
            self.lease.link.count_request();
        }
    }
}

impl Fence {
    pub fn is_lost(&self) -> bool {
        self.lost.is_cancelled()
    }

    pub async fn until_lost(&self) {
        self.lost.cancelled().await;
    }

    /// One that is lost with this one, but whose own loss leaves this one standing.
    pub fn dependent(&self) -> Self {
        Self { token: self.token, lost: self.lost.child_token() }
    }

    /// The server has refused a publish that showed it.
    pub(crate) fn lose(&self) {
        self.lost.cancel();
    }
}
