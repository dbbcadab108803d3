//! The steps of a batch: checked as they arrive, and then staged.

use std::sync::Arc;

use bytes::Bytes;
use larder_proto::limits::CHUNK_BYTES_MAX;
use larder_proto::wire::batch_request::{self, step};
use larder_proto::{AttributeUpdate, Change, Error, RemotePath, Result, Version, required, wire};

use crate::authorize::{Authorized, ToChange};
use crate::export::{Append, Authority, Export, NewFile, publish};
use crate::store::{Durability, Publish, Staging};

/// `F` is its file: as it was [`Sent`], or [`Staged`].
pub(super) struct Step<F> {
    pub authority: Authority,
    pub seen: Version,
    pub source: Version,
    pub deed: Deed<F>,
}

pub(super) enum Deed<F> {
    Change(Authorized<ToChange, Change>),
    File(Authorized<ToChange>, F),
}

pub(super) type Sent = batch_request::File;

pub(super) struct Staged {
    pub publish: Publish,
    pub append: Option<Append>,
    /// A file that could not be staged fails in its turn.
    pub staging: Result<Arc<dyn Staging>>,
}

impl Step<Sent> {
    /// `batch` is the authority of any step of its batch.
    pub(super) fn from_wire(sent: batch_request::Step, batch: &Authority) -> Result<Self> {
        let batch_request::Step { id, seen, deed, source, proposal } = sent;
        let proposal = proposal.unwrap_or_default().into();
        let proposal = batch.grant.realm().proposal(proposal, &id, !seen.is_empty());
        let id = wire::ChangeId { id, first_epoch: None };
        let deed = match required(deed, "deed")? {
            step::Deed::Change(change) => Deed::Change(batch.grant.change(change)?),
            step::Deed::File(file) => Deed::File(batch.grant.file(file.path.clone())?, file),
        };
        Ok(Self {
            authority: batch.for_step(id, proposal)?,
            seen: Version::new(&seen)?,
            source: Version::new(&source)?,
            deed,
        })
    }

    /// Fails only if the request is wrong.
    pub(super) async fn stage(
        self,
        export: Arc<Export>,
        durability: Durability,
    ) -> Result<Step<Staged>> {
        let Self { authority, seen, source, deed } = self;
        let (path, file) = match deed {
            Deed::Change(change) => {
                return Ok(Step { authority, seen, source, deed: Deed::Change(change) });
            }
            Deed::File(path, file) => (path, file),
        };
        let received = file.packed.as_ref().map_or(&file.data, |it| &it.zstd);
        export.counters.bytes_received.add(received.len() as u64);
        let content = file.packed.as_ref().map_or(Ok(file.data), larder_chunking::unpack)?;
        let size = content.len() as u64;
        if size > CHUNK_BYTES_MAX {
            return Err(Error::protocol("a file in a batch is longer than a chunk"));
        }
        if file.append.is_some_and(|append| append.tail_only) {
            return Err(Error::protocol("a file in a batch must be whole"));
        }
        let append = file.append.map(|append| Append::from_wire(append, size)).transpose()?;
        let new = NewFile {
            size,
            create_new: false,
            default_mode: file.default_mode & AttributeUpdate::MODE_MASK,
            attributes: authority.grant.update(file.attributes)?,
        };
        let publish = new.at(&path, durability, export.origin(&authority));
        let staging = stage_whole(&export, &publish, content, file.is_sparse).await;
        let deed = Deed::File(path, Staged { publish, append, staging });
        Ok(Step { authority, seen, source, deed })
    }
}

impl<F> Step<F> {
    /// The directory that its file goes into, if it has one.
    pub(super) fn folder(&self) -> Option<RemotePath> {
        match &self.deed {
            Deed::File(path, _) => Some(path.parent().unwrap_or_default()),
            Deed::Change(_) => None,
        }
    }
}

async fn stage_whole(
    export: &Export,
    publish: &Publish,
    content: Bytes,
    is_sparse: bool,
) -> Result<Arc<dyn Staging>> {
    let staging = stage_near(export, &publish.path).await?;
    if is_sparse {
        for (run, _) in
            larder_chunking::runs(0, &content).into_iter().filter(|(_, is_data)| *is_data)
        {
            let data = content.slice(run.start as usize..run.end as usize);
            staging.write(run.start, data, None).await?;
        }
    } else if !larder_chunking::is_zero(&content) {
        staging.write(0, content, None).await?;
    }
    staging.prepare(publish.size, publish.origin.proposal.content).await?;
    Ok(staging)
}

/// As near to its place as there is a directory: earlier steps may be what makes the rest.
async fn stage_near(export: &Export, path: &RemotePath) -> Result<Arc<dyn Staging>> {
    for near in path.ancestors().take_while(|near| !near.is_root()) {
        match export.store.stage(&near, false).await {
            Err(error) if publish::is_final(&error) => {}
            staged => return staged,
        }
    }
    export.store.stage(path, true).await
}
