//! The listening side: lets a call in once its ticket is valid and its client is within limits.
//!
//! A connection belongs to the first ticket shown on it, and is cut when that is revoked. One that
//! has shown none is a stranger, and is cut soon.

mod accept;
mod holders;
mod line;
mod passes;

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use futures::Stream;
use http_body_util::BodyExt;
use larder_proto::{Errno, Error, Result, transport};
use tokio_util::task::AbortOnDropHandle;
use tonic::body::Body;
use tonic::service::Routes;
use tonic::{Code, Status};
use tower::ServiceExt;

use self::holders::Holders;
use self::line::Strangers;
pub use self::line::{Connection, Line};
pub use self::passes::{Pass, Passes};
use crate::{Client, Identity, Keyring, Limits, Purpose, Register};

pub struct Gate {
    /// `None` lets everybody in, without TLS.
    guard: Option<Guard>,
    limits: Limits,
    strangers: Strangers,
    connections: AtomicU64,
    calls: AtomicU64,
    refusals: AtomicU64,
}

struct Guard {
    identity: Identity,
    accepts: Accepts,
}

enum Accepts {
    Tickets { holders: Arc<Holders>, _watching: AbortOnDropHandle<()> },
    Passes(Arc<Passes>),
}

#[derive(Clone, Copy, Debug)]
pub struct Traffic {
    /// Open now.
    pub connections: u64,
    pub calls: u64,
    /// Calls without a valid ticket, or past a limit.
    pub refusals: u64,
}

impl Gate {
    /// No TLS and no tickets.
    pub fn open(limits: Limits) -> Arc<Self> {
        Self::new(None, limits)
    }

    /// Needs a Tokio runtime.
    pub fn guarded(keyring: Keyring, purpose: Purpose, limits: Limits) -> Result<Arc<Self>> {
        Ok(Self::for_tickets(keyring.identity()?, Arc::new(keyring), purpose, limits))
    }

    /// Needs a Tokio runtime.
    pub fn for_tickets(
        identity: Identity,
        register: Arc<dyn Register>,
        purpose: Purpose,
        limits: Limits,
    ) -> Arc<Self> {
        let holders = Arc::new(Holders::new(register, purpose, limits));
        let _watching = AbortOnDropHandle::new(tokio::spawn(holders.clone().keep_checking()));
        Self::new(
            Some(Guard { identity, accepts: Accepts::Tickets { holders, _watching } }),
            limits,
        )
    }

    pub fn for_passes(identity: Identity, passes: Arc<Passes>) -> Arc<Self> {
        Self::new(Some(Guard { identity, accepts: Accepts::Passes(passes) }), Limits::default())
    }

    fn new(guard: Option<Guard>, limits: Limits) -> Arc<Self> {
        let (strangers, connections, calls, refusals) = Default::default();
        Arc::new(Self { guard, limits, strangers, connections, calls, refusals })
    }

    pub fn limits(&self) -> &Limits {
        &self.limits
    }

    pub fn traffic(&self) -> Traffic {
        let [connections, calls, refusals] =
            [&self.connections, &self.calls, &self.refusals].map(|count| count.load(Relaxed));
        Traffic {
            connections,
            calls,
            refusals: refusals + crate::client::PAST_LIMITS.load(Relaxed),
        }
    }

    /// Serves gRPC for as long as connections come. Each request carries its `Arc<Client>`.
    pub async fn serve(
        self: Arc<Self>,
        connections: impl Stream<Item = Connection>,
        routes: Routes,
    ) -> Result<()> {
        let routes = routes.prepare();
        let service = tower::service_fn(move |request| self.clone().pass(routes.clone(), request));
        let incoming = futures::StreamExt::map(connections, Ok::<_, Infallible>);
        let served = transport::server().serve_with_incoming(service, incoming).await;
        served.map_err(|error| Error::new(Errno::EIO, error.to_string()))
    }

    async fn pass(
        self: Arc<Self>,
        routes: Routes,
        mut request: http::Request<Body>,
    ) -> Result<http::Response<Body>, Infallible> {
        self.calls.fetch_add(1, Relaxed);
        let line = request.extensions().get::<Arc<Line>>().cloned();
        let shown = request.headers_mut().remove(http::header::AUTHORIZATION);
        let admitted = async {
            let client = self.identify(&*line.ok_or(Errno::EACCES)?, shown.as_ref()).await?;
            if client.rights.is_metrics_only {
                self.refusals.fetch_add(1, Relaxed);
                let message = format!("the ticket \"{}\" is only for metrics", client.name);
                return Err(Error::new(Errno::EACCES, message));
            }
            Ok::<_, Error>((client.streams.take(1)?, client))
        };
        let (stream, client) = match admitted.await {
            Ok(admitted) => admitted,
            Err(error) => return Ok(Self::refusal(error).into_http()),
        };
        request.extensions_mut().insert(client);
        let holds_the_stream = move |frame| {
            let _ = &stream;
            frame
        };
        Ok(routes.oneshot(request).await?.map(|body| Body::new(body.map_frame(holds_the_stream))))
    }

    /// The client behind a request on `line` that has this `authorization` header.
    pub async fn identify(
        &self,
        line: &Line,
        shown: Option<&http::HeaderValue>,
    ) -> Result<Arc<Client>> {
        if let Some(client) = &line.vouched_for {
            return line.bind(|| client.clone());
        }
        let Some(Guard { accepts, .. }) = &self.guard else {
            return line.bind(|| Client::anonymous(&self.limits));
        };
        let checked = async {
            let shown = shown.filter(|_| line.is_encrypted);
            let client = match accepts {
                Accepts::Tickets { holders, .. } => holders.check(shown, line.is_encrypted).await?,
                Accepts::Passes(passes) => passes.check(shown)?,
            };
            if !Arc::ptr_eq(&line.bind(|| client.clone())?, &client) {
                return Err(Error::new(Errno::EACCES, "a connection carries one ticket only"));
            }
            Ok(client)
        };
        checked.await.inspect_err(|error| {
            if error.is(Errno::EACCES) {
                self.refusals.fetch_add(1, Relaxed);
                self.strangers.report(line, error);
            }
        })
    }

    fn refusal(error: Error) -> Status {
        let code = error.is(Errno::EACCES).then_some(Code::Unauthenticated);
        let status = Status::from(error);
        Status::with_metadata(
            code.unwrap_or(status.code()),
            status.message(),
            status.metadata().clone(),
        )
    }
}
