//! The proxy's end of a `Download` stream, which pins one version on the server while it lasts.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use larder_proto::Extents;
use larder_proto::limits::{FILE_BYTES_MAX, SMALL_FILE_BYTES};
use larder_proto::wire::download_reply::Reply;
use larder_proto::wire::download_request::{Read, Request};
use larder_proto::{Attributes, Chunk, Error, Kind, Segment, segment_range, wire};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use super::duplex::Duplex;
use super::lanes::Lane;
use super::servers::Standby;
use super::{Failure, Link};

/// The stream while it delivers the reply to an open.
pub(crate) struct Opening(
    Duplex<wire::DownloadRequest, wire::DownloadReply>,
    Lane,
    Option<Standby>,
);

pub(crate) struct Opened {
    pub attributes: Attributes,
    pub is_settled: bool,
    pub manifest: Option<Segment>,
    /// If the file extends what was asked about: all that it adds, or nothing if that is much.
    pub appended: Option<Bytes>,
}

/// To a request for a chunk.
pub(crate) enum Answer {
    /// Not yet checked.
    Content(Bytes),
    Elsewhere(wire::Holder),
}

/// The stream after that, shared by any number of concurrent requests.
pub(crate) struct Download {
    link: Arc<Link>,
    lane: Lane,
    standby: Option<Standby>,
    requests: mpsc::UnboundedSender<wire::DownloadRequest>,
    waiting: Arc<Mutex<Waiting>>,
}

#[derive(Default)]
struct Waiting {
    last_tag: u64,
    /// Bounded by the readers' windows.
    callers: HashMap<u64, oneshot::Sender<wire::DownloadReply>>,
    is_broken: bool,
}

impl Opening {
    /// `None` if there is no such file. A version is resumed at a standby, if there is one.
    pub(crate) async fn start(
        link: &Arc<Link>,
        is_bulk: bool,
        request: Request,
        cooperation: Option<wire::Cooperation>,
    ) -> Result<(Option<(Self, Opened)>, wire::Lease), Failure> {
        link.count_request();
        let lane = link.lane(is_bulk);
        let standby = link.standby().filter(|_| matches!(request, Request::Resume(_)));
        let mut client = link.reading_from(standby, lane);
        let mut stream =
            Duplex::start(link, 2, |requests| async move { client.download(requests).await });
        stream.send(wire::DownloadRequest {
            tag: 0,
            request: Some(request),
            cooperation,
            compress: link.compresses(),
        });
        let first = stream.receive().await.map_err(|failure| link.excuse(standby, failure))?;
        let Some(Reply::Opened(opened)) = first.reply else {
            return Err(unexpected(None));
        };
        let lease = opened.lease();
        let Some(attributes) = link.checked(opened.attributes)? else { return Ok((None, lease)) };
        let size_max = if opened.manifest.is_some() { SMALL_FILE_BYTES } else { FILE_BYTES_MAX };
        if attributes.kind != Kind::File || attributes.size > size_max {
            return Err(unexpected(None));
        }
        let manifest = opened
            .manifest
            .map(|sent| Segment::from_wire(0..attributes.size, &sent))
            .transpose()?;
        link.counters.bytes_from_server.add(opened.appended.len() as u64);
        let appended = opened.is_extension.then_some(opened.appended);
        let opened = Opened { attributes, is_settled: opened.settled, manifest, appended };
        Ok((Some((Self(stream, lane, standby), opened)), lease))
    }

    /// The next chunk of a small file.
    pub(crate) async fn next_chunk(&mut self) -> Result<Answer, Failure> {
        let reply = self.0.receive().await?;
        content(&self.0.link, reply)
    }

    pub(crate) fn into_pin(self) -> Download {
        let Duplex { link, requests, mut replies } = self.0;
        let waiting = Arc::new(Mutex::new(Waiting::default()));
        let download =
            Download { link, lane: self.1, standby: self.2, requests, waiting: waiting.clone() };
        tokio::spawn(async move {
            while let Some(Ok(reply)) = replies.recv().await {
                if let Some(caller) = waiting.lock().callers.remove(&reply.tag) {
                    let _ = caller.send(reply);
                }
            }
            *waiting.lock() = Waiting { is_broken: true, ..Default::default() };
        });
        download
    }
}

impl Download {
    pub(crate) fn is_broken(&self) -> bool {
        self.waiting.lock().is_broken
    }

    pub(crate) fn is_at_a_standby(&self) -> bool {
        self.standby.is_some()
    }

    pub(crate) async fn segment(&self, index: u32, file_size: u64) -> Result<Segment, Failure> {
        match self.ask(Request::Segment(index), None).await?.reply {
            Some(Reply::Segment(sent)) => {
                Ok(Segment::from_wire(segment_range(index, file_size), &sent)?)
            }
            other => Err(unexpected(other)),
        }
    }

    /// `range` ends with the file.
    pub(crate) async fn extents(&self, range: Range<u64>) -> Result<Extents, Failure> {
        match self.ask(Request::ExtentsFrom(range.start), None).await?.reply {
            Some(Reply::Extents(sent)) => Ok(Extents::from_wire(range, sent)?),
            other => Err(unexpected(other)),
        }
    }

    pub(crate) async fn read(
        &self,
        chunk: Chunk,
        cooperation: Option<wire::Cooperation>,
    ) -> Result<Answer, Failure> {
        let read = Read { offset: chunk.offset, chunk: Some(chunk.to_wire()) };
        let load = self.link.load(self.lane, chunk.length.into());
        let reply = self.ask(Request::Read(read), cooperation).await?;
        if let Some(bytes @ 1..) = travelled(&reply) {
            load.arrived(bytes);
        }
        content(&self.link, reply)
    }

    async fn ask(
        &self,
        request: Request,
        cooperation: Option<wire::Cooperation>,
    ) -> Result<wire::DownloadReply, Failure> {
        let ((caller, reply), compress) = (oneshot::channel(), self.link.compresses());
        {
            let mut waiting = self.waiting.lock();
            waiting.last_tag += 1;
            let tag = waiting.last_tag;
            if waiting.is_broken
                || self
                    .requests
                    .send(wire::DownloadRequest {
                        tag,
                        request: Some(request),
                        cooperation,
                        compress,
                    })
                    .is_err()
            {
                return Err(self.link.broken_stream());
            }
            waiting.callers.insert(tag, caller);
        }
        self.link.count_request();
        let reply = async { reply.await.map_err(|_| self.link.broken_stream()) };
        let failure = match (self.link.within_reason(reply).await, self.standby) {
            (Ok(wire::DownloadReply { reply: Some(Reply::Error(error)), .. }), Some(_)) => {
                error.into()
            }
            (Err(failure), Some(_)) => failure,
            (answer, _) => return answer,
        };
        self.waiting.lock().is_broken = true;
        Err(self.link.excuse(self.standby, failure))
    }
}

fn content(link: &Link, sent: wire::DownloadReply) -> Result<Answer, Failure> {
    let counters = &link.counters;
    if let Some(bytes) = travelled(&sent) {
        counters.bytes_from_server.add(bytes);
        if sent.from_memory {
            &counters.chunks_from_server_memory
        } else {
            &counters.chunks_from_server_disk
        }
        .add(1);
    }
    match sent.reply {
        Some(Reply::Data(data)) => Ok(Answer::Content(data)),
        Some(Reply::Packed(packed)) => Ok(Answer::Content(larder_chunking::unpack(&packed)?)),
        Some(Reply::Elsewhere(holder)) => Ok(Answer::Elsewhere(holder)),
        other => Err(unexpected(other)),
    }
}

/// The bytes of content in a reply, if it has any.
fn travelled(sent: &wire::DownloadReply) -> Option<u64> {
    match &sent.reply {
        Some(Reply::Data(data) | Reply::Packed(wire::Packed { zstd: data, .. })) => {
            Some(data.len() as u64)
        }
        _ => None,
    }
}

fn unexpected(reply: Option<Reply>) -> Failure {
    match reply {
        Some(Reply::Error(error)) => error.into(),
        _ => Error::protocol("unexpected reply on a download").into(),
    }
}
