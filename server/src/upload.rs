//! Serves one `Upload` stream: applies its requests to a staging, in order.
//!
//! A proxy sends `publish` without waiting for the replies before it. So the stream remembers the
//! requests that it could not carry out, and publishes nothing while there are any.

use std::collections::HashSet;
use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, stream};
use larder_access::Client;
use larder_leases::ProxyId;
use larder_proto::limits::{FILE_BYTES_MAX, UPLOAD_RANGES_MAX};
use larder_proto::wire::upload_reply::{Done, Gone, Lacking, Reply};
use larder_proto::wire::upload_request::{self as sent, Request};
use larder_proto::{
    AttributeUpdate, Chunk, ChunkId, Errno, Error, Result, Version, required, wire,
};
use tonic::{Status, Streaming};
use uuid::Uuid;

use crate::authorize::{Authorized, Grant, ToChange, authorize};
use crate::export::{Append, Expectation, Export, NewFile};
use crate::service::Replies;
use crate::stagings::{self, Claim, Slot};
use crate::store::{Source, Staging, chunk_sized, within_a_file};

/// Far more than a proxy has in flight.
const UNMET_MAX: usize = 1 << 14;

struct Upload {
    export: Arc<Export>,
    grant: Grant<ToChange>,
    path: Authorized<ToChange>,
    may_divert: bool,
    uploader: Option<ProxyId>,
    claim: Result<Claim>,
    /// Tags of requests whose bytes are not in the staging.
    unmet: HashSet<u64>,
}

pub(crate) async fn serve(
    export: Arc<Export>,
    client: Arc<Client>,
    mut requests: Streaming<wire::UploadRequest>,
) -> Result<Replies<wire::UploadReply>, Status> {
    let Some(Request::Begin(begin)) = requests.message().await?.and_then(|first| first.request)
    else {
        return Err(Error::protocol("an upload starts with begin").into());
    };
    let grant = authorize(&export, client)?;
    let id = Uuid::from_slice(&begin.staging).map_err(Error::protocol)?;
    let path = grant.file(begin.path.clone())?;
    let claim = export.stagings.claim(id, &begin, grant.client()).await;
    let (may_divert, uploader) = (begin.may_divert, begin.origin.map(|it| ProxyId(it.proxy)));
    let upload = Upload { export, grant, path, may_divert, uploader, claim, unmet: HashSet::new() };
    let replies = stream::try_unfold(
        (upload, Box::pin(requests.peekable())),
        |(mut upload, mut requests)| async move {
            let Some(wire::UploadRequest { tag, request }) = requests.next().await.transpose()?
            else {
                return Ok(None);
            };
            let reply = match required(request, "request")? {
                Request::Discard(_) => {
                    upload.finish();
                    return Ok(None);
                }
                Request::Publish(publish) => {
                    // A publish may wait for an owner, and its session may be aborted meanwhile.
                    let aborted = async {
                        let next = requests.as_mut().peek().await;
                        if !matches!(
                            next,
                            Some(Ok(wire::UploadRequest {
                                request: Some(Request::Discard(_)),
                                ..
                            }))
                        ) {
                            std::future::pending().await
                        }
                    };
                    tokio::select! {
                      reply = upload.publish(publish) => reply,
                      () = aborted => Err(Errno::EINTR.into()),
                    }
                }
                Request::Read(range) => upload.read(range).await,
                request => upload.fill(tag, request).await,
            };
            if upload.unmet.len() > UNMET_MAX {
                return Err(Status::from(Error::protocol(
                    "too many failed requests on one upload",
                )));
            }
            let reply = match reply {
                Err(error) if error == stagings::gone() => Reply::Gone(Gone {}),
                reply => {
                    reply.unwrap_or_else(|error| Reply::Error(upload.grant.reveal(error).into()))
                }
            };
            Ok(Some((wire::UploadReply { tag, reply: Some(reply) }, (upload, requests))))
        },
    );
    Ok(replies.boxed())
}

impl Upload {
    async fn fill(&mut self, tag: u64, request: Request) -> Result<Reply> {
        self.unmet.insert(tag);
        let (mut slot, staging) = self.staging().await?;
        match request {
            Request::Write(mut write) => {
                write.data = self.receive(write.data, write.packed).await?;
                let length = write.data.len() as u64;
                slot.charge(&chunk_sized(wire::Range { offset: write.offset, length })?)?;

                let id = (!write.chunk_id.is_empty()).then(|| ChunkId::from_wire(&write.chunk_id));
                let id = id.transpose()?;
                staging.write(write.offset, write.data.clone(), id).await?;
                // Copied, because a slice can keep a buffer of twice its size alive.
                if let Some(id) = id.filter(|_| self.export.memory.capacity() > 0) {
                    self.export.memory.put_unchecked(id, &write.data.to_vec().into());
                }
            }
            Request::Scatter(scatter) => {
                let mut data = self.receive(scatter.data, scatter.packed).await?;
                if scatter.ranges.len() > UPLOAD_RANGES_MAX {
                    return Err(Error::protocol("too many ranges in one request"));
                }
                for range in scatter.ranges {
                    if range.length > data.len() as u64 {
                        return Err(Error::protocol("scattered writes lack their bytes"));
                    }
                    slot.charge(&chunk_sized(range)?)?;
                    staging.write(range.offset, data.split_to(range.length as usize), None).await?;
                }
            }
            Request::Offer(offer) => {
                let chunk = Chunk::from_wire(offer.offset, &required(offer.chunk, "chunk")?)?;
                slot.charge(&within_a_file(wire::Range {
                    offset: chunk.offset,
                    length: chunk.length.into(),
                })?)?;
                if !staging.reuse(chunk, self.grant.top()).await? {
                    return Ok(Reply::Lacking(Lacking {}));
                }
            }
            Request::Zero(range) => staging.zero(within_a_file(range)?).await?,
            Request::Copy(copy) => {
                let to = required(copy.to, "range")?;
                within_a_file(wire::Range { offset: copy.from, ..to })?;
                let (path, to) = (self.grant.path(copy.path)?, within_a_file(to)?);
                slot.charge(&to)?;
                let version = &Version::new(&copy.version)?;
                let source = Source { path: &path, version, top: self.grant.top() };
                match staging.copy(source, copy.from, to).await {
                    Err(error) if error.is(Errno::ESTALE) => return Ok(Reply::Lacking(Lacking {})),
                    copied => copied?,
                }
            }
            Request::Keep(keep) => {
                let ranges =
                    keep.ranges.into_iter().map(within_a_file).collect::<Result<Vec<_>>>()?;
                ranges.iter().try_for_each(|range| slot.charge(range))?;
                let version = &Version::new(&keep.version)?;
                let source = Source { path: &self.path, version, top: self.grant.top() };
                match staging.keep(source, ranges).await {
                    Err(error) if error.is(Errno::ESTALE) => return Ok(Reply::Lacking(Lacking {})),
                    kept => kept?,
                }
            }
            _ => return Err(Error::protocol("an upload begins only once")),
        }
        self.unmet.remove(&tag);
        Ok(Reply::Done(Done {}))
    }

    async fn receive(&self, data: Bytes, packed: Option<wire::Packed>) -> Result<Bytes> {
        let travelled = packed.as_ref().map_or(&data, |it| &it.zstd).len();
        self.export.counters.bytes_received.add(travelled as u64);
        match packed {
            Some(packed) => larder_proto::blocking(move || larder_chunking::unpack(&packed)).await,
            None => Ok(data),
        }
    }

    async fn read(&self, range: wire::Range) -> Result<Reply> {
        let (_slot, staging) = self.staging().await?;
        staging.read(chunk_sized(range)?).await.map(Reply::Data)
    }

    async fn publish(&mut self, sent: sent::Publish) -> Result<Reply> {
        if sent.size > FILE_BYTES_MAX {
            return Err(Errno::EFBIG.into());
        }
        let append = sent.append.map(|append| Append::from_wire(append, sent.size)).transpose()?;
        let expected =
            Expectation { seen: Version::new(&sent.seen)?, if_changed: sent.if_changed(), append };
        let (step, proposal) =
            (sent.change.clone().unwrap_or_default().id, sent.proposal.unwrap_or_default());
        let mut authority = self.export.authority(&self.grant, sent.change, sent.authority)?;
        authority.uploader = self.uploader;
        authority.proposal = self.grant.realm().proposal(proposal.into(), &step, false);
        let path = self.grant.file(sent.path)?;
        let file = NewFile {
            size: sent.size,
            create_new: sent.create_new,
            default_mode: sent.default_mode & AttributeUpdate::MODE_MASK,
            attributes: self.grant.update(sent.attributes)?,
        };
        // A repeat of a publish that succeeded finds its staging gone, and must succeed all the same.
        let incomplete = Error::new(Errno::EAGAIN, "the upload is incomplete");
        let (slot, staging) = match self.staging().await {
            Ok((slot, staging)) if self.unmet.is_empty() => (Some(slot), Ok(staging)),
            Ok(_) => (None, Err(incomplete.clone())),
            Err(error) => (None, Err(error)),
        };
        let outcome = match self.export.publish(authority, staging, &path, file, expected).await {
            Err(error) if error == incomplete => return Ok(Reply::Lacking(Lacking {})),
            outcome => outcome?,
        };
        slot.into_iter().for_each(|mut slot| slot.refund());
        self.finish();
        Ok(Reply::Published(self.grant.reveal(outcome.into())))
    }

    async fn staging(&self) -> Result<(tokio::sync::OwnedMutexGuard<Slot>, Arc<dyn Staging>)> {
        let mut slot = self.claim.as_ref().map_err(Error::clone)?.lock().await?;
        let staging = match &slot.staging {
            Some(staging) => staging.clone(),
            None => {
                slot.staging.insert(self.export.stage(&self.path, self.may_divert).await?).clone()
            }
        };
        Ok((slot, staging))
    }

    fn finish(&mut self) {
        if let Ok(claim) = std::mem::replace(&mut self.claim, Err(stagings::gone())) {
            claim.finish();
        }
    }
}
