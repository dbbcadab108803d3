//! Serves one `Download` stream. The stream owns the pin, so the pin ends when the stream does.
//!
//! Only an open needs the active server. A version that is resumed is the same on any.

use std::collections::HashSet;
use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use larder_access::{Client, Share};
use larder_chunking::pack;
use larder_leases::Subject;
use larder_proto::limits::{CHUNK_BYTES_MAX, SMALL_FILE_BYTES};
use larder_proto::wire::download_reply::{Opened, Reply};
use larder_proto::wire::download_request::{Open, Request};
use larder_proto::{
    Chunk, ChunkId, Errno, Error, RemotePath, Result, Version, blocking, required, segment_count,
    wire,
};
use tonic::{Status, Streaming};

use crate::Server;
use crate::authorize::{ToRead, authorize, authorize_open};
use crate::commons::Commons;
use crate::export::Aim;
use crate::peers::Asker;
use crate::service::Replies;
use crate::store::{Pin, Prefix, Source, chunk_sized};

/// Handing less than this to another thread costs more than compressing it.
const PACK_INLINE_BYTES: usize = 32 << 10;

/// Who asks, and whether for compression.
type Wishes = (Asker, bool);

struct Download {
    commons: Arc<Commons>,
    client: Arc<Client>,
    pin: Arc<dyn Pin>,
    _counted: (Share, Arc<()>),
}

pub(crate) async fn serve(
    server: &Server,
    client: Arc<Client>,
    mut requests: Streaming<wire::DownloadRequest>,
) -> Result<Replies<wire::DownloadReply>, Status> {
    let (tag, wishes, first) = parts(&client, required(requests.message().await?, "request")?);
    let commons = server.commons.clone();
    let _counted = (client.pins.take(1)?, commons.counters.pins.clone());
    let (pin, opened, missing) = match first {
        Some(Request::Open(mut open)) => {
            let grant = authorize_open(&commons, client.clone(), open.for_writing)?;
            let path = grant.path(open.path.clone())?;
            let export = server.export()?;
            let caller = export.leases.own_caller(&client, open.caller);
            if open.is_guess {
                export.leases.admit_guess(caller, Subject::Entry(RemotePath::clone(&path)))?;
            }
            let extends = open.extends.take().map(|it| Prefix::from_wire(it, grant.top()));
            let extends = extends.transpose()?;
            let aim = match extends {
                Some(_) => Aim::Follow,
                None if open.for_writing => Aim::Write,
                None => Aim::Read,
            };
            let opened = export.open(caller, &path, aim).await;
            let (pin, lease) = opened.map_err(|error| grant.reveal(error))?;
            let lease = grant.lease(lease);
            let Some(pin) = pin else {
                let absent = Reply::Opened(Opened { lease, ..Opened::default() });
                return Ok(stream::iter([Ok(reply(tag, Ok(absent)))]).boxed());
            };
            let (opened, missing) = match extends {
                Some(prefix) => (extension(&commons, &*pin, &prefix).await, Vec::new()),
                None => describe(&*pin, &open).await?,
            };
            (pin, Opened { lease, ..opened }, missing)
        }
        Some(Request::Resume(resume)) => {
            let grant = authorize::<ToRead>(&commons, client.clone())?;
            let (path, version) = (grant.path(resume.path)?, Version::new(&resume.version)?);
            let prefix = resume.prefix.map(|it| Prefix::from_wire(it, grant.top())).transpose()?;
            let source = Source { path: &path, version: &version, top: grant.top() };
            let pin = match (commons.store.pin_version(source).await, prefix) {
                (Err(error), Some(prefix)) if error.is(Errno::ESTALE) => {
                    prefix.pin(&*commons.store, &path).await.ok_or(error)
                }
                (pin, _) => pin,
            };
            let pin = pin.map_err(|error| grant.reveal(error))?;
            let opened = header(&*pin);
            (pin, opened, Vec::new())
        }
        _ => return Err(Error::protocol("a download starts with open or resume").into()),
    };

    let at_once = pin.reads_at_once();
    let download = Arc::new(Download { commons, client, pin, _counted });
    let opening = Arc::new((download.clone(), wishes));
    let content = stream::iter(missing).map(move |chunk| {
        let opening = opening.clone();
        async move { Ok(opening.0.deliver(tag, &opening.1, chunk).await) }
    });
    let answers = requests
        .map_ok(move |request| download.clone().answer(request))
        .try_buffer_unordered(at_once);
    Ok(stream::iter([Ok(reply(tag, Ok(Reply::Opened(opened))))])
        .chain(content.buffered(at_once))
        .chain(answers)
        .boxed())
}

impl Download {
    async fn answer(
        self: Arc<Self>,
        request: wire::DownloadRequest,
    ) -> Result<wire::DownloadReply, Status> {
        let (tag, wishes, request) = parts(&self.client, request);
        let answer = async {
            match request {
                Some(Request::Segment(index))
                    if index < segment_count(self.pin.attributes().size) =>
                {
                    Ok(reply(tag, Ok(Reply::Segment(self.pin.segment(index).await?.to_wire()))))
                }
                Some(Request::Read(read)) => {
                    let chunk = Chunk::from_wire(read.offset, &required(read.chunk, "chunk")?)?;
                    chunk_sized(wire::Range { offset: chunk.offset, length: chunk.length.into() })?;
                    Ok(self.deliver(tag, &wishes, chunk).await)
                }
                Some(Request::ExtentsFrom(offset)) if offset < self.pin.attributes().size => {
                    let extents = self.pin.extents(offset..self.pin.attributes().size).await?;
                    Ok(reply(tag, Ok(Reply::Extents(extents.into()))))
                }
                _ => Err(Error::protocol("expected a read, or a segment of this file")),
            }
        };
        Ok(answer.await.unwrap_or_else(|error| reply(tag, Err(error))))
    }

    /// A peer if one has the chunk, or else its content: from memory, or last from the store.
    async fn deliver(
        &self,
        tag: u64,
        (asker, compress): &Wishes,
        chunk: Chunk,
    ) -> wire::DownloadReply {
        let Commons { peers, memory, counters, .. } = &*self.commons;
        if let Some(holder) = peers.direct(asker, chunk.id) {
            counters.chunks_referred.add(1);
            return reply(tag, Ok(Reply::Elsewhere(holder)));
        }
        // Memory goes by the hash alone, and nothing says that this file has that chunk.
        let sees_all = self.client.rights.top.is_root();
        let (content, from_memory) = match sees_all.then(|| memory.get(&chunk)).flatten() {
            Some(content) => (content, true),
            None => match self.pin.read(chunk.range()).await {
                Ok(content) => (content, false),
                Err(error) => return reply(tag, Err(error)),
            },
        };
        if from_memory {
            counters.chunks_from_memory.add(1);
        } else {
            counters.chunks_from_disk.add(1);
            memory.put_unchecked(chunk.id, &content);
        }
        let packed = if *compress && content.len() > PACK_INLINE_BYTES {
            let content = content.clone();
            blocking(move || Ok(pack(&content, true))).await.unwrap_or_default()
        } else {
            pack(&content, *compress)
        };
        counters.bytes_sent.add(packed.as_ref().map_or(content.len(), |it| it.zstd.len()) as u64);
        wire::DownloadReply {
            from_memory,
            ..reply(tag, Ok(packed.map_or(Reply::Data(content), Reply::Packed)))
        }
    }
}

fn parts(client: &Arc<Client>, sent: wire::DownloadRequest) -> (u64, Wishes, Option<Request>) {
    let wire::Cooperation { member, avoid, direct } = sent.cooperation.unwrap_or_default();
    (
        sent.tag,
        (Asker { client: client.clone(), member, avoid, is_direct: direct }, sent.compress),
        sent.request,
    )
}

fn header(pin: &dyn Pin) -> Opened {
    Opened {
        attributes: Some(pin.attributes().clone().into()),
        settled: pin.is_settled(),
        ..Opened::default()
    }
}

/// The reply to an open that asks what follows `prefix`.
async fn extension(commons: &Commons, pin: &dyn Pin, prefix: &Prefix) -> Opened {
    let added = prefix.size..pin.attributes().size;
    let is_short = !added.is_empty() && added.end - added.start <= CHUNK_BYTES_MAX;
    // Read first, so that the check would notice a file that was written anew before it.
    let appended = if is_short { pin.read(added).await } else { Ok(Bytes::new()) };
    match appended {
        Ok(appended) if prefix.is_start_of(&*commons.store, pin).await => {
            commons.counters.bytes_sent.add(appended.len() as u64);
            Opened { is_extension: true, appended, ..header(pin) }
        }
        _ => header(pin),
    }
}

/// The reply to an open, and the chunks that go with it.
async fn describe(pin: &dyn Pin, open: &Open) -> Result<(Opened, Vec<Chunk>)> {
    let attributes = pin.attributes();
    let is_current = pin.is_settled() && attributes.version.to_bytes() == open.cached_version;
    if is_current || !(1..=SMALL_FILE_BYTES).contains(&attributes.size) {
        return Ok((header(pin), Vec::new()));
    }
    let manifest = pin.segment(0).await?;
    let mut have: HashSet<_> =
        open.have.iter().map(|id| ChunkId::from_wire(id)).collect::<Result<_>>()?;
    let is_wanted = |chunk: &&Chunk| !open.without_content && have.insert(chunk.id);
    let missing = manifest.chunks().iter().filter(is_wanted).copied().collect();
    Ok((Opened { manifest: Some(manifest.to_wire()), ..header(pin) }, missing))
}

fn reply(tag: u64, reply: Result<Reply>) -> wire::DownloadReply {
    let reply = Some(reply.unwrap_or_else(|error| Reply::Error(error.into())));
    wire::DownloadReply { tag, reply, from_memory: false }
}
