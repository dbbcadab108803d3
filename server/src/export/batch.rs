//! Applies the changes that a proxy has made in a directory of its own: in order, with shared fsyncs.
//!
//! The proxy has told its programs that they succeeded, so none may fail for good and block the
//! rest. If the directory is no longer as the proxy left it, a file is kept as a conflict, and a
//! change that would destroy somebody else's work is skipped.

use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use larder_access::Client;
use larder_leases::{Caller, Request, Subject};
use larder_proto::limits::{BATCH_STEPS_MAX, CHUNK_BYTES_MAX};
use larder_proto::wire::batch_reply::Result as Sent;
use larder_proto::wire::batch_request::{Step, step};
use larder_proto::wire::upload_request::publish::IfChanged;
use larder_proto::wire::{self, Lease};
use larder_proto::{
    Action, AttributeUpdate, Change, Errno, Error, Kind, RemotePath, Result, Version, required,
};

use super::changes::Manner;
use super::{Authority, Expectation, Export, publish};
use crate::once::Outcome;
use crate::store::{Durability, Publish, Staging};

/// Syncing the whole file system may also write other programs' data, which a few changes do not justify.
const SHARE_FSYNCS_FROM: usize = 16;
const CONCURRENT_STAGINGS: usize = 4;
const DIRECTORIES_LEASED_MAX: usize = 4096;

enum Deed {
    Change(Change),
    File(Publish, Result<Arc<dyn Staging>>),
}

impl Export {
    pub(crate) async fn apply_batch(
        self: &Arc<Self>,
        client: Arc<Client>,
        request: wire::BatchRequest,
    ) -> Result<wire::BatchReply> {
        client.refuse_if_read_only()?;
        self.refuse_if_read_only()?;
        if request.steps.len() > BATCH_STEPS_MAX {
            return Err(Error::protocol("too many steps in a batch"));
        }
        let _shares = (
            client.uploads.take(1)?,
            self.batch_files.acquire_many(request.steps.len() as u32).await,
        );
        let top = RemotePath::from_wire(request.top)?;
        let durability = if request.steps.len() >= SHARE_FSYNCS_FROM {
            Durability::Later
        } else {
            Durability::Now
        };
        let prepare = |Step { id, seen, deed }| {
            let id = Some(wire::ChangeId { id, first_epoch: None });
            let authority = Authority::from_wire(client.clone(), id, request.authority.clone());
            async move {
                Ok::<_, Error>((
                    authority?,
                    Version::new(&seen)?,
                    self.prepare(required(deed, "deed")?, durability).await?,
                ))
            }
        };
        let steps: Vec<_> = stream::iter(request.steps)
            .map(prepare)
            .buffered(CONCURRENT_STAGINGS)
            .try_collect()
            .await?;
        if durability == Durability::Later {
            self.store.flush(&top).await?;
        }
        // Its first attempt may have ended before the last flush.
        let is_repeat =
            steps.first().is_some_and(|(authority, ..)| self.once.has_applied(authority.id));
        let mut reply = wire::BatchReply { is_leased: true, ..Default::default() };
        for (authority, seen, deed) in steps {
            match self.take_step(authority, seen, deed, durability).await {
                Ok((outcome, is_leased)) => {
                    reply.is_leased &= is_leased;
                    reply.results.push(Sent {
                        outcome: Some(Outcome { leased: Vec::new(), ..outcome }.into()),
                        skipped: None,
                    });
                }
                Err(error) if is_lasting(&error) => {
                    reply.results.push(Sent { outcome: None, skipped: Some(error.into()) })
                }
                Err(error) => {
                    reply.stopped = Some(error.into());
                    break;
                }
            }
        }
        if durability == Durability::Later || is_repeat {
            self.store.flush(&top).await?;
        }
        Ok(reply)
    }

    /// Fails only if the request is wrong. A file that cannot be staged fails in its turn.
    async fn prepare(&self, deed: step::Deed, durability: Durability) -> Result<Deed> {
        let file = match deed {
            step::Deed::Change(change) => {
                return Change::from_wire(change, RemotePath::from_wire).map(Deed::Change);
            }
            step::Deed::File(file) => file,
        };
        self.counters
            .bytes_received
            .add(file.packed.as_ref().map_or(&file.data, |it| &it.zstd).len() as u64);
        let content = file.packed.as_ref().map_or(Ok(file.data), larder_chunking::unpack)?;
        if content.len() as u64 > CHUNK_BYTES_MAX {
            return Err(Error::protocol("a file in a batch is longer than a chunk"));
        }
        let publish = Publish {
            path: RemotePath::from_wire(file.path)?,
            size: content.len() as u64,
            create_new: false,
            default_mode: file.default_mode & AttributeUpdate::MODE_MASK,
            attributes: file.attributes.unwrap_or_default().into(),
            durability,
            origin: Default::default(),
        };
        let staging = self.stage_whole(&publish.path, content).await;
        Ok(Deed::File(publish, staging))
    }

    /// As near to its place as there is a directory: this batch may be what makes the rest.
    async fn stage_whole(&self, path: &RemotePath, content: Bytes) -> Result<Arc<dyn Staging>> {
        let mut staging = None;
        for near in path.ancestors().take_while(|near| !near.is_root()) {
            match self.store.stage(&near, false).await {
                Err(error) if publish::is_final(&error) => {}
                staged => {
                    staging = Some(staged?);
                    break;
                }
            }
        }
        let staging = match staging {
            Some(staging) => staging,
            None => self.store.stage(path, true).await?,
        };
        let size = content.len() as u64;
        if larder_chunking::is_zero(&content) {
            staging.prepare(size).await?
        } else {
            staging.write(0, content, None).await?
        }
        Ok(staging)
    }

    /// Also returns whether the caller has a lease on every directory that the step made or moved.
    async fn take_step(
        self: &Arc<Self>,
        authority: Authority,
        seen: Version,
        deed: Deed,
        durability: Durability,
    ) -> Result<(Outcome, bool)> {
        let change = match deed {
            Deed::File(publish, staging) => {
                let expected = Expectation { seen, if_changed: IfChanged::Divert, append: None };
                return Ok((self.publish(authority, staging, (publish, expected)).await?, true));
            }
            Deed::Change(change) => change,
        };
        let (caller, place) =
            (authority.caller, change.paths().last().cloned().unwrap_or_default());
        let is_made = matches!(change.action, Action::MakeDirectory { .. });
        let is_new_here = is_made || matches!(change.action, Action::Rename { .. });
        let outcome =
            self.mutate(authority, change, Manner { seen: Some(seen), durability }).await?;
        let is_directory = outcome.attributes.as_ref().is_some_and(|it| it.kind == Kind::Directory);
        let is_leased = !(is_new_here && is_directory)
            || self.lease_all_below(caller, place, is_made).await.unwrap_or(false);
        Ok((outcome, is_leased))
    }

    /// So that the owner hears of edits that are made directly in the export. One that
    /// `is_made` just now must be empty, or such an edit has come before the watch.
    async fn lease_all_below(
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

fn is_lasting(error: &Error) -> bool {
    use Errno::{EBUSY, EINVAL, ENOTEMPTY, EOPNOTSUPP};
    publish::is_final(error) || [ENOTEMPTY, EBUSY, EINVAL, EOPNOTSUPP].contains(&error.errno())
}
