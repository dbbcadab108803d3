//! Leases on the directories that a batch makes or moves.

use futures::TryStreamExt;
use larder_leases::{Caller, Request, Subject};
use larder_proto::wire::Lease;
use larder_proto::{Kind, RemotePath, Result};

use crate::export::Export;

const DIRECTORIES_LEASED_MAX: usize = 4096;

impl Export {
    /// So that the owner hears of edits that are made directly in the export. One that
    /// `is_made` just now must be empty, or such an edit has come before the watch.
    pub(super) async fn lease_all_below(
        &self,
        caller: Option<Caller>,
        top: RemotePath,
        is_made: bool,
    ) -> Result<bool> {
        let mut waiting = vec![top];
        for _ in 0..DIRECTORIES_LEASED_MAX {
            let Some(directory) = waiting.pop() else { return Ok(true) };
            if !self.lease_at_once(caller, Subject::Listing(directory.clone())).await? {
                return Ok(false);
            }
            let mut pages = self.store.list(&directory).await?;
            while let Some(page) = pages.try_next().await? {
                if is_made && !page.is_empty() {
                    return Ok(false);
                }
                for entry in page.iter().filter(|entry| entry.attributes.kind == Kind::Directory) {
                    waiting.push(directory.join(&entry.name)?);
                }
            }
        }
        Ok(false)
    }

    /// Never waits: it could be for the recall of the very owner that is waiting for this batch.
    async fn lease_at_once(&self, caller: Option<Caller>, subject: Subject) -> Result<bool> {
        if caller.is_none() || self.watch(&subject).await == Lease::Unspecified {
            return Ok(false);
        }
        let mut turn = self.leases.submit(Request::Read { caller, subject: subject.clone() });
        Ok(!turn.is_waiting()
            && !turn.admitted().await?.leased.is_empty()
            && self.watch(&subject).await != Lease::Unspecified)
    }
}
