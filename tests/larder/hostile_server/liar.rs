//! A real server in this process, behind a tower layer that rewrites its messages.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use bytes::{Buf, BufMut, Bytes, BytesMut};
use http_body_util::BodyExt;
use prost::Message;
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;
use tonic::body::Body;
use tonic::service::Routes;
use tonic::transport::server::TcpIncoming;
use tower::ServiceExt;

use crate::harness::Sandbox;

pub(super) struct Liar {
    pub disk: Sandbox,
    pub address: String,
    requests: Edits,
    replies: Edits,
    _serving: AbortOnDropHandle<Result<(), tonic::transport::Error>>,
    _state: Sandbox,
}

/// By method: what becomes of each encoded message.
#[derive(Clone, Default)]
struct Edits(Arc<Mutex<HashMap<&'static str, Edit>>>);
type Edit = Box<dyn Fn(Bytes) -> Vec<u8> + Send>;

impl Liar {
    pub(super) async fn start() -> Self {
        let (disk, state) = (Sandbox::new(), Sandbox::new());
        let config = larder_server::Config::new(disk.path(""), state.path("state"));
        let routes = larder_server::Server::open(config).unwrap().routes();
        let (requests, replies) = (Edits::default(), Edits::default());
        let edits = (requests.clone(), replies.clone());
        let layer = tower::layer::layer_fn(move |routes: Routes| {
            let edits = edits.clone();
            tower::service_fn(move |request: http::Request<Body>| {
                let method = request.uri().path().rsplit('/').next().unwrap().to_owned();
                let (requests, replies) = edits.clone();
                let request = request.map(|body| requests.apply(method.clone(), body));
                let reply = |response: http::Response<Body>| {
                    response.map(|body| replies.apply(method, body))
                };
                futures::TryFutureExt::map_ok(routes.clone().oneshot(request), reply)
            })
        });
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
        let router = larder_proto::transport::server().layer(layer).add_routes(routes);
        let _serving = AbortOnDropHandle::new(tokio::spawn(router.serve_with_incoming(incoming)));
        Self { disk, address, requests, replies, _serving, _state: state }
    }

    /// From now on, in place of any earlier edit of this method's requests.
    pub(super) fn mishear<M: Message + Default>(
        &self,
        method: &'static str,
        edit: impl Fn(&mut M) + Send + 'static,
    ) {
        self.requests.set(method, edit);
    }

    /// From now on, in place of any earlier edit of this method's replies.
    pub(super) fn lie<M: Message + Default>(
        &self,
        method: &'static str,
        edit: impl Fn(&mut M) + Send + 'static,
    ) {
        self.replies.set(method, edit);
    }

    pub(super) fn stop_lying(&self) {
        self.replies.0.lock().unwrap().clear();
    }
}

impl Edits {
    fn set<M: Message + Default>(
        &self,
        method: &'static str,
        edit: impl Fn(&mut M) + Send + 'static,
    ) {
        let edit = move |encoded: Bytes| {
            let mut message = M::decode(encoded).unwrap();
            edit(&mut message);
            message.encode_to_vec()
        };
        self.0.lock().unwrap().insert(method, Box::new(edit));
    }

    fn apply(self, method: String, body: Body) -> Body {
        let mut pending = BytesMut::new();
        let mut rewrite = move |data: Bytes| {
            pending.put(data);
            let mut out = BytesMut::new();
            while let Some(mut message) = take_message(&mut pending) {
                if let Some(edit) = self.0.lock().unwrap().get(&*method) {
                    message = edit(message).into();
                }
                out.put_u8(0);
                out.put_u32(message.len() as u32);
                out.put(message);
            }
            out.freeze()
        };
        Body::new(body.map_frame(move |frame| frame.map_data(&mut rewrite)))
    }
}

/// A gRPC message follows a flag for compression and its length.
fn take_message(pending: &mut BytesMut) -> Option<Bytes> {
    let end = 5 + pending.get(1..5)?.get_u32() as usize;
    (pending.len() >= end).then(|| pending.split_to(end).freeze().slice(5..))
}
