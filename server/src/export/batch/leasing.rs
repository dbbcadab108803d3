//! Leases on the directories that a batch makes or moves.

use futures::TryStreamExt;
use larder_leases::{Caller, Request, Subject};
use larder_proto::wire::Lease;
use larder_proto::{Action, Change, Kind, RemotePath, Result};

use crate::export::Export;
use crate::once::Outcome;

impl Export {
    /// So that its maker hears of edits that are made directly in the export. It must be empty, or
    /// such an edit has come before the watch.
    pub(super) async fn lease_made(
        &self,
        caller: Option<Caller>,
        path: &RemotePath,
    ) -> Result<bool> {
        if !self.lease_at_once(caller, Subject::Listing(path.clone())).await? {
            return Ok(false);
        }
        self.store.list(path).await?.try_all(async |page| page.is_empty()).await
    }

    /// Call it in the change's turn, once that has applied. False if no leases have moved.
    pub(in crate::export) async fn let_leases_follow(
        &self,
        caller: Option<Caller>,
        change: &Change,
        outcome: &Outcome,
    ) -> bool {
        let is_directory = outcome.attributes.as_ref().is_some_and(|it| it.kind == Kind::Directory);
        let (Some(caller), Action::Rename { to, .. }, true) =
            (caller, &change.action, is_directory)
        else {
            return false;
        };
        // An edit from before the rename is reported under its old path.
        self.notices.pass_on().await;
        self.leases.follow(caller, &change.path, to)
    }

    /// Never waits: it could be for the recall of the very owner that is waiting for this batch.
    async fn lease_at_once(&self, caller: Option<Caller>, subject: Subject) -> Result<bool> {
        if caller.is_none() || self.watch(caller, &subject).await == Lease::Unspecified {
            return Ok(false);
        }
        let mut turn = self.leases.submit(Request::Read {
            caller,
            subject: subject.clone(),
            is_leasable: true,
        });
        Ok(!turn.is_waiting()
            && !turn.admitted().await?.leased.is_empty()
            && self.watch(caller, &subject).await != Lease::Unspecified)
    }
}
