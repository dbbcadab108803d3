//! Makes the connections to a server. Each reconnects by itself at its next use.

use std::io;
use std::time::Duration;

use hyper_util::rt::TokioIo;
use larder_access::{Credential, Dialer, Socket};
use larder_proto::transport;
use larder_proto::wire::export_client::ExportClient;
use rustix::net::sockopt;
use tokio_util::sync::CancellationToken;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Channel;
use tonic::{ConnectError, Status};

use super::cut::Cuttable;

pub(super) type Client = ExportClient<InterceptedService<Channel, Credential>>;

/// Apart, so that heartbeats and small calls never queue behind file content.
pub(super) struct Connections {
    pub control: Client,
    pub lanes: [Client; 2],
    /// Fails every call on them, and every later one.
    pub cut: CancellationToken,
}

impl Connections {
    pub(super) fn new(address: &str, dialer: &Dialer, timeout: Duration) -> Self {
        let cut = CancellationToken::new();
        let client = || {
            ExportClient::with_interceptor(
                cuttable(address, dialer, timeout, cut.clone()),
                dialer.credential.clone(),
            )
        };
        Self { control: client(), lanes: [client(), client()], cut }
    }
}

pub(crate) fn channel(address: &str, dialer: &Dialer, timeout: Duration) -> Channel {
    cuttable(address, dialer, timeout, CancellationToken::new())
}

fn cuttable(address: &str, dialer: &Dialer, timeout: Duration, cut: CancellationToken) -> Channel {
    let (address, dialer) = (address.to_owned(), dialer.clone());
    transport::endpoint().connect_with_connector_lazy(tower::service_fn(move |_| {
        let (dialling, cut) = (dial(address.clone(), dialer.clone(), timeout), cut.clone());
        async move {
            let dialled = cut.run_until_cancelled(tokio::time::timeout(timeout, dialling)).await;
            let socket = dialled.ok_or(io::ErrorKind::ConnectionAborted)???;
            Ok::<_, io::Error>(TokioIo::new(Cuttable::new(socket, cut)))
        }
    }))
}

async fn dial(address: String, dialer: Dialer, timeout: Duration) -> io::Result<Box<dyn Socket>> {
    #[cfg(feature = "simulation")]
    if let Some(connecting) = larder_proto::machine::simulated().map(|it| it.connect(&address)) {
        return Ok(Box::new(connecting.await?));
    }
    if let Some(route) = &dialer.route {
        return route.dial().await;
    }
    let stream = larder_access::connect(&address).await?;

    // The heartbeat covers only the control connection. These notice a firewall that has
    // forgotten the other.
    let patience = timeout.clamp(Duration::from_secs(10), Duration::from_secs(3600));
    sockopt::set_socket_keepalive(&stream, true)?;
    sockopt::set_tcp_keepidle(&stream, patience)?;
    sockopt::set_tcp_keepintvl(&stream, patience / 4)?;
    sockopt::set_tcp_user_timeout(&stream, 2 * patience.as_millis() as u32)?;
    dialer.secure(stream).await
}

/// Whether a call failed before anything was sent.
pub(super) fn never_connected(status: &Status) -> bool {
    std::iter::successors(std::error::Error::source(status), |error| error.source())
        .any(|error| error.is::<ConnectError>())
}
