//! Publishing a file that programs on the server may be writing too.

use std::time::Duration;

use larder_proto::wire::upload_request::publish as sent;
use larder_proto::{Attributes, Errno, Error, Kind, Result, Version};

use super::{Authority, ChangeKind, Export};
use crate::once::{Intent, Outcome};
use crate::store::{Publish, Staging, Usage};

/// Most programs close a file a moment after they open it. These pauses wait for that, and are short
/// because the file's readers wait too.
const PAUSES_MS: [u64; 6] = [1, 4, 15, 30, 50, 100];

/// The checked form of `Publish.Append`.
#[derive(Clone, Copy)]
pub(crate) struct Append {
    from: u64,
    file_id: u64,
    is_tail_only: bool,
}

impl Append {
    pub(crate) fn from_wire(sent: sent::Append, size: u64) -> Result<Self> {
        if sent.from >= size {
            return Err(Error::protocol("an append must add something"));
        }
        Ok(Self { from: sent.from, file_id: sent.file_id, is_tail_only: sent.tail_only })
    }

    /// Fails unless the staging holds the whole file.
    pub(super) fn require_whole(self) -> Result<()> {
        if self.is_tail_only {
            return Err(Error::new(Errno::EOPNOTSUPP, "the server needs the whole file"));
        }
        Ok(())
    }
}

impl Export {
    /// Adds to the `current` file if swapping it could lose a program's writes. `None` if it is to
    /// be swapped after all, which keeps readers, other hard links and a crash from seeing a part.
    pub(super) async fn append_if_shared(
        &self,
        authority: &Authority,
        staging: &dyn Staging,
        publish: &Publish,
        append: Append,
        current: Option<&Attributes>,
        is_as_seen: bool,
    ) -> Result<Option<Outcome>> {
        if let Some(file) = current.filter(|current| current.kind == Kind::File) {
            let interrupted_at = self.once.interrupted_append(authority.id, file);
            let is_shared = match self.store.usage(&publish.path).await {
                Usage::Writing | Usage::Awaited | Usage::Locked => true,
                _ if file.links > 1 => false,
                Usage::Unknown | Usage::Contested => true,
                Usage::Idle => !is_as_seen && file.file_id == append.file_id,
            };
            if self.store.is_shared_with_programs() && (is_shared || interrupted_at.is_some()) {
                let intent = Intent::to_append(&publish.path, file, interrupted_at);
                let step = staging.append(publish.clone(), append.from, interrupted_at);
                let appended =
                    self.commit(authority, ChangeKind::Append, &publish.path, Some(intent), step);
                return appended.await.map(Some);
            }
        }
        append.require_whole().map(|()| None)
    }

    /// Fails with EBUSY if a program goes on using the file. The swap itself checks once more.
    ///
    /// A program that waits for the file's lock will not stop, so the change is made under it where
    /// that can be done. The file must then still be the `replaceable` version. `None` if it is to be swapped.
    pub(super) async fn settle_with_programs(
        &self,
        authority: &Authority,
        staging: &dyn Staging,
        publish: &Publish,
        mut replaceable: Option<Version>,
    ) -> Result<Option<Outcome>> {
        let mut pauses = PAUSES_MS.into_iter();
        loop {
            let usage = self.store.usage(&publish.path).await;
            let has_waiters = matches!(usage, Usage::Awaited | Usage::Contested);
            if let Some(version) = replaceable.take_if(|_| has_waiters) {
                let intent = Intent::to_overwrite(&publish.path);
                let step = staging.overwrite(publish.clone(), version);
                let kind = ChangeKind::Overwrite;
                match self.commit(authority, kind, &publish.path, Some(intent), step).await {
                    Err(error) if error.is(Errno::EOPNOTSUPP) => {}
                    outcome => return outcome.map(Some),
                }
            }
            match pauses.next().filter(|_| usage.is_busy()) {
                Some(pause) => tokio::time::sleep(Duration::from_millis(pause)).await,
                None => return usage.refuse_swap().map(|()| None),
            }
        }
    }
}
