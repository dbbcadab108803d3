//! A server in this process, behind a tower layer that records every call but the heartbeats.
//!
//! The layer also proves that a call is one round trip, with no clock: it keeps the call from the
//! server until the deciding request has arrived (`publish` in an upload, otherwise the first).
//! Nothing has been answered by then, so only a later request can have waited for a reply.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use futures::{StreamExt, stream};
use http_body_util::{BodyExt, BodyStream, StreamBody};
use larder_proto::wire::{self, download_reply, upload_request};
use larder_server::Config;
use prost::Message;
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;
use tonic::body::Body;
use tonic::service::Routes;
use tonic::transport::server::TcpIncoming;
use tower::ServiceExt;

use super::{Folder, Sandbox};

/// A proxy that waits for a reply before it sends the deciding request gets one after this long.
const HOLD_MAX: Duration = Duration::from_secs(10);

pub(crate) struct TappedServer {
    pub disk: Folder,
    address: String,
    calls: Calls,
    _serving: AbortOnDropHandle<Result<(), tonic::transport::Error>>,
    _home: Sandbox,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Call {
    pub method: String,
    /// File content, in either direction.
    pub content_bytes: usize,
    /// Requests that arrived once the server was free to reply. With none, it was one round trip.
    pub late_requests: usize,
    is_decided: bool,
    is_released: bool,
}

type Calls = Arc<Mutex<Vec<Arc<Mutex<Call>>>>>;

impl TappedServer {
    pub(crate) async fn start() -> Self {
        let home = Sandbox::new();
        home.mkdir("export");
        let config = Config::new(home.path("export"), home.path("state"));
        let routes = larder_server::Server::open(config).unwrap().routes();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();

        let calls = Calls::default();
        let shared = calls.clone();
        let layer = tower::layer::layer_fn(move |routes: Routes| {
            let calls = shared.clone();
            tower::service_fn(move |request| record(calls.clone(), routes.clone(), request))
        });
        let router = larder_proto::transport::server().layer(layer).add_routes(routes);
        let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
        let serving = AbortOnDropHandle::new(tokio::spawn(router.serve_with_incoming(incoming)));
        let disk = Folder::new(home.path("export"));
        Self { disk, address, calls, _serving: serving, _home: home }
    }

    pub(crate) fn address(&self) -> &str {
        &self.address
    }

    /// Every call since the last [`Self::forget_calls`], as it stands now.
    pub(crate) fn calls(&self) -> Vec<Call> {
        self.calls.lock().unwrap().iter().map(|call| call.lock().unwrap().clone()).collect()
    }

    pub(crate) fn content_bytes(&self) -> usize {
        self.calls().iter().map(|call| call.content_bytes).sum()
    }

    pub(crate) fn forget_calls(&self) {
        self.calls.lock().unwrap().clear();
    }
}

async fn record(
    calls: Calls,
    routes: Routes,
    request: http::Request<Body>,
) -> Result<http::Response<Body>, std::convert::Infallible> {
    let method = request.uri().path().rsplit('/').next().unwrap().to_owned();
    if method == "Ping" || method == "Attend" {
        return routes.oneshot(request).await;
    }
    let call = Arc::new(Mutex::new(Call { method, ..Call::default() }));
    calls.lock().unwrap().push(call.clone());

    let (head, body) = request.into_parts();
    let mut body = observe(body, call.clone(), Call::note_request);
    let mut held = Vec::new();
    let is_decided = || call.lock().unwrap().is_decided;
    while !is_decided() {
        let Ok(Some(frame)) = tokio::time::timeout(HOLD_MAX, body.frame()).await else { break };
        held.push(frame);
    }
    call.lock().unwrap().is_released = true;

    let body = Body::new(StreamBody::new(stream::iter(held).chain(BodyStream::new(body))));
    let response = routes.oneshot(http::Request::from_parts(head, body)).await?;
    Ok(response.map(|body| observe(body, call, Call::note_reply)))
}

/// Passes a body on unchanged, and shows each of its gRPC messages to `note`.
fn observe(body: Body, call: Arc<Mutex<Call>>, note: fn(&mut Call, Bytes)) -> Body {
    // A flag for compression, then the length.
    const PREFIX_BYTES: usize = 5;
    let mut buffer = BytesMut::new();
    Body::new(body.map_frame(move |frame| {
        buffer.extend_from_slice(frame.data_ref().map_or(&[], |data| data));
        while let Some(mut length) = buffer.get(1..PREFIX_BYTES) {
            let end = PREFIX_BYTES + length.get_u32() as usize;
            if buffer.len() < end {
                break;
            }
            note(&mut call.lock().unwrap(), buffer.split_to(end).freeze().slice(PREFIX_BYTES..));
        }
        frame
    }))
}

impl Call {
    fn note_request(&mut self, message: Bytes) {
        self.late_requests += usize::from(self.is_released);
        if self.method != "Upload" {
            self.is_decided = true;
            return;
        }
        match wire::UploadRequest::decode(message).unwrap().request {
            Some(upload_request::Request::Write(write)) => self.content_bytes += write.data.len(),
            Some(upload_request::Request::Publish(_)) => self.is_decided = true,
            _ => {}
        }
    }

    fn note_reply(&mut self, message: Bytes) {
        if self.method == "Download"
            && let Some(download_reply::Reply::Data(data)) =
                wire::DownloadReply::decode(message).unwrap().reply
        {
            self.content_bytes += data.len();
        }
    }
}
