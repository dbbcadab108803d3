//! Lets a mount under on-close write create with `O_EXCL` at no cost, below a directory that it made.
//!
//! It claims the directory together with making it. Until another proxy changes or claims something
//! there, a free name is reserved here alone. Nothing is delayed, so readers pass the claim.

use std::sync::Arc;

use larder_leases::Token;
use larder_proto::{RemotePath, Result};

use crate::lease::random;
use crate::{Applied, Home, Mode};

impl Home {
    /// Only a mount reserves names.
    pub(crate) fn would_reserve_in(&self, directory: &RemotePath) -> bool {
        self.config.mode == Mode::Lease
            && self.observer.get().is_some()
            && self.lease.reserving_above(directory).is_none()
    }

    /// Runs `make`, which passes the token that it is given, and claims `top` in the same round trip.
    pub(crate) async fn make_and_claim(
        self: &Arc<Self>,
        top: &RemotePath,
        make: impl AsyncFnOnce(Token) -> Result<Applied>,
    ) -> Result<Applied> {
        let token = Token(random());
        let ((), made) = tokio::join!(self.lease.own_until_recalled(top, token), make(token));
        let failed = (made.is_err() && self.lease.recall(token)).then(|| (top.clone(), token));
        for (path, token) in failed.into_iter().chain(self.lease.recall_surplus()) {
            tokio::spawn(self.clone().surrender(path, token));
        }
        made
    }

    /// Tells the server of the reservation of `path`, if it has one, by giving its directory back.
    pub(crate) async fn give_names_back(self: &Arc<Self>, path: &RemotePath) -> Result<()> {
        match self.lease.reservation(path).and_then(|_| self.lease.reserving_above(path)) {
            Some((top, token)) => {
                self.lease.recall(token);
                self.surrender_now(top, token).await
            }
            None => Ok(()),
        }
    }
}
