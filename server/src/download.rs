//! Serves one `Download` stream. The stream owns the pin, so the pin ends when the stream does.

use std::collections::HashSet;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use larder_access::Client;
use larder_proto::limits::SMALL_FILE_BYTES;
use larder_proto::wire::download_reply::{Opened, Reply};
use larder_proto::wire::download_request::{Open, Request};
use larder_proto::{
    Chunk, ChunkId, Error, RemotePath, Result, Version, required, segment_count, wire,
};
use tonic::{Status, Streaming};

use crate::export::{Export, lease_for};
use crate::service::Replies;
use crate::store::{Pin, chunk_sized};

/// Enough to keep the disk busy while a segment is hashed; bounds a stream's memory to 4 MiB.
const CONCURRENT_REQUESTS: usize = 8;

pub(crate) async fn serve(
    export: Arc<Export>,
    client: &Client,
    mut requests: Streaming<wire::DownloadRequest>,
) -> Result<Replies<wire::DownloadReply>, Status> {
    let first = required(requests.message().await?, "request")?;
    let tag = first.tag;
    let held = (client.pins.take(1)?, export.counters.pins.clone());
    let (pin, opened, missing) = match first.request {
        Some(Request::Open(open)) => {
            let path = RemotePath::from_wire(open.path.clone())?;
            if open.for_writing {
                client.refuse_if_read_only()?;
            }
            let (pin, lease) =
                export.open(open.caller.map(Into::into), &path, open.for_writing).await?;
            let lease = lease_for(client, lease);
            let Some(pin) = pin else {
                let absent = reply(tag, Ok(Reply::Opened(Opened { lease, ..Opened::default() })));
                return Ok(stream::iter([Ok(absent)]).boxed());
            };
            let (opened, missing) = describe(&*pin, &open).await?;
            (pin, Opened { lease, ..opened }, missing)
        }
        Some(Request::Resume(resume)) => {
            let path = RemotePath::from_wire(resume.path)?;
            let pin = export.resume(&path, &Version::new(&resume.version)?).await?;
            let opened = header(&*pin);
            (pin, opened, Vec::new())
        }
        _ => return Err(Error::protocol("a download starts with open or resume").into()),
    };

    let content = stream::iter(missing).then({
        let pin = pin.clone();
        move |chunk| {
            let pin = pin.clone();
            async move { Ok(reply(tag, pin.read(chunk.range()).await.map(Reply::Data))) }
        }
    });
    let answers = requests
        .map_ok(move |request| {
            let pin = pin.clone();
            async move { Ok(reply(request.tag, answer(pin, request.request).await)) }
        })
        .try_buffer_unordered(CONCURRENT_REQUESTS);
    Ok(stream::iter([Ok(reply(tag, Ok(Reply::Opened(opened))))])
        .chain(content)
        .chain(answers)
        .inspect_ok(move |sent| {
            let _lasts_as_long_as_the_stream = &held;
            if let Some(Reply::Data(data)) = &sent.reply {
                export.counters.bytes_sent.add(data.len() as u64);
            }
        })
        .boxed())
}

fn header(pin: &dyn Pin) -> Opened {
    Opened {
        attributes: Some(pin.attributes().clone().into()),
        settled: pin.is_settled(),
        ..Opened::default()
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
    let missing = manifest.chunks().iter().filter(|chunk| have.insert(chunk.id)).copied().collect();
    Ok((Opened { manifest: Some(manifest.to_wire()), ..header(pin) }, missing))
}

async fn answer(pin: Arc<dyn Pin>, request: Option<Request>) -> Result<Reply> {
    match request {
        Some(Request::Segment(index)) if index < segment_count(pin.attributes().size) => {
            Ok(Reply::Segment(pin.segment(index).await?.to_wire()))
        }
        Some(Request::Read(range)) => pin.read(chunk_sized(range)?).await.map(Reply::Data),
        _ => Err(Error::protocol("expected a read, or a segment of this file")),
    }
}

fn reply(tag: u64, reply: Result<Reply>) -> wire::DownloadReply {
    wire::DownloadReply {
        tag,
        reply: Some(reply.unwrap_or_else(|error| Reply::Error(error.into()))),
    }
}
