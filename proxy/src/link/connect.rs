//! Makes the TCP connections to a server. Each reconnects by itself at its next use.

use std::io;
use std::time::Duration;

use hyper_util::rt::TokioIo;
use larder_proto::transport;
use larder_proto::wire::export_client::ExportClient;
use rustix::net::sockopt;
use tokio::net::TcpStream;
use tonic::transport::Channel;
use tonic::{ConnectError, Status};

pub(super) type Client = ExportClient<Channel>;

/// Two connections, so that heartbeats and small calls never queue behind file content.
pub(super) struct Connections {
    pub control: Client,
    pub bulk: Client,
}

impl Connections {
    pub(super) fn new(address: &str, timeout: Duration) -> Self {
        let client = || {
            let address = address.to_owned();
            let connector = tower::service_fn(move |_| dial(address.clone(), timeout));
            ExportClient::new(transport::endpoint().connect_with_connector_lazy(connector))
        };
        Self { control: client(), bulk: client() }
    }
}

async fn dial(address: String, timeout: Duration) -> io::Result<TokioIo<TcpStream>> {
    let stream = tokio::time::timeout(timeout, TcpStream::connect(address)).await??;
    stream.set_nodelay(true)?;
    // The heartbeat covers only the control connection. These notice a firewall that has
    // forgotten the other.
    let patience = timeout.clamp(Duration::from_secs(10), Duration::from_secs(3600));
    sockopt::set_socket_keepalive(&stream, true)?;
    sockopt::set_tcp_keepidle(&stream, patience)?;
    sockopt::set_tcp_keepintvl(&stream, patience / 4)?;
    sockopt::set_tcp_user_timeout(&stream, 2 * patience.as_millis() as u32)?;
    Ok(TokioIo::new(stream))
}

/// Whether a call failed before anything was sent.
pub(super) fn never_connected(status: &Status) -> bool {
    std::iter::successors(std::error::Error::source(status), |error| error.source())
        .any(|error| error.is::<ConnectError>())
}
