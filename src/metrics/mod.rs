//! `--metrics`: Prometheus metrics over HTTP. They are numbers only, with no name or path.
//!
//! They need TLS and a ticket, as everything else on TCP does, unless the daemon is insecure.

mod readings;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use futures::StreamExt;
use http::{Request, Response, StatusCode, header};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use larder_access::{Connection, Gate, Line};
use prometheus_client::registry::Registry;
use tokio_util::task::AbortOnDropHandle;

pub(crate) use self::readings::{Readings, of_proxy, of_server};
use crate::listen;

const CONNECTIONS_MAX: usize = 1024;
const EXCHANGE_MAX: Duration = Duration::from_secs(10);
const NEEDS_TLS: &str = "the metrics need https, and a ticket as `authorization: Bearer TICKET`";
const NEEDS_WHOLE_EXPORT: &str =
    "the metrics tell of the whole export; use a ticket made with --metrics-only";
const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// Serves until the handle is dropped. `gate` is given the address that was bound.
pub(crate) async fn serve(
    address: &str,
    readings: Readings,
    gate: impl FnOnce(SocketAddr) -> Result<Arc<Gate>>,
) -> Result<AbortOnDropHandle<()>> {
    let listener = listen::bind(address).await?;
    let address = listener.local_addr()?;
    let gate = gate(address)?;
    let mut registry = Registry::default();
    registry.register_collector(Box::new(readings));
    let registry = Arc::new(registry);
    let connections = gate.accept_tcp(listener, "http/1.1")?;
    tracing::info!("metrics on {address}");
    let converse = move |connection| converse(connection, gate.clone(), registry.clone());
    Ok(AbortOnDropHandle::new(tokio::spawn(
        connections.for_each_concurrent(CONNECTIONS_MAX, converse),
    )))
}

async fn converse(connection: Connection, gate: Arc<Gate>, registry: Arc<Registry>) {
    let line = connection.line();
    let service = hyper::service::service_fn(|request| answer(request, &line, &gate, &registry));
    let exchange =
        http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(connection), service);
    let _ = tokio::time::timeout(EXCHANGE_MAX, exchange).await;
}

async fn answer(
    request: Request<Incoming>,
    line: &Line,
    gate: &Gate,
    registry: &Registry,
) -> Result<Response<String>, Infallible> {
    let mut response = Response::new(String::new());
    let refusal = match gate.identify(line, request.headers().get(header::AUTHORIZATION)).await {
        Err(_) if !line.is_encrypted => Some((StatusCode::UNAUTHORIZED, NEEDS_TLS.to_owned())),
        Err(error) => Some((StatusCode::UNAUTHORIZED, error.to_string())),
        Ok(client) if !client.rights.top.is_root() => {
            Some((StatusCode::FORBIDDEN, NEEDS_WHOLE_EXPORT.to_owned()))
        }
        Ok(_) if request.uri().path() != "/metrics" => {
            Some((StatusCode::NOT_FOUND, "the metrics are at /metrics".to_owned()))
        }
        Ok(_) => prometheus_client::encoding::text::encode(response.body_mut(), registry)
            .err()
            .map(|error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string())),
    };
    let kind = if refusal.is_some() { "text/plain" } else { CONTENT_TYPE };
    response.headers_mut().insert(header::CONTENT_TYPE, header::HeaderValue::from_static(kind));
    if let Some((status, message)) = refusal {
        (*response.status_mut(), *response.body_mut()) = (status, message + "\n");
    }
    Ok(response)
}
