//! The HTTP/2 connection to a proxy. After a failure, the next call dials again.

use std::{fmt, io, sync::Arc, time::Duration};

use hyper_util::rt::TokioIo;
use larder_access::{Credential, Dialer, Socket};
use larder_proto::wire::proxy_client::ProxyClient;
use larder_proto::{Errno, transport};
use tokio::net::UnixStream;
use tonic::service::interceptor::InterceptedService;
use tonic::{Status, transport::Channel};

use crate::{Address, Error, Result, Ticket};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// A call may rightly take hours, so a frozen proxy is told from a busy one by its pings.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(5);
const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(25);

#[derive(Clone, Debug)]
pub(crate) struct Connection {
    channel: Channel,
    credential: Credential,
    address: Arc<Address>,
}

impl Connection {
    pub(crate) async fn open(address: &Address, ticket: Option<&Ticket>) -> Result<Self> {
        let dialer = Dialer::new(ticket.map(|ticket| &ticket.0)).map_err(Error)?;
        let credential = dialer.credential.clone();

        let address = Arc::new(address.clone());
        let dialled = Arc::clone(&address);
        let channel = transport::endpoint()
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(KEEPALIVE_INTERVAL)
            .keep_alive_timeout(KEEPALIVE_TIMEOUT)
            .connect_with_connector(tower::service_fn(move |_| {
                dial(Arc::clone(&dialled), dialer.clone())
            }))
            .await
            .map_err(|error| {
                let cause = transport::root_cause(&Status::from_error(error.into()));
                unreachable(&address, cause)
            })?;
        Ok(Self { channel, credential, address })
    }

    pub(crate) fn proxy(&self) -> ProxyClient<InterceptedService<Channel, Credential>> {
        ProxyClient::with_interceptor(self.channel.clone(), self.credential.clone())
    }

    /// The proxy's own error, or ENOTCONN if the call did not get that far.
    pub(crate) fn error(&self, status: &Status) -> Error {
        match larder_proto::Error::from_status(status) {
            Some(error) => Error(error),
            None => unreachable(&self.address, transport::root_cause(status)),
        }
    }
}

fn unreachable(address: &Address, cause: impl fmt::Display) -> Error {
    let next = "check that `larder proxy` is running there";
    Error::new(Errno::ENOTCONN, format!("cannot reach the proxy at {address}: {cause}; {next}"))
}

async fn dial(address: Arc<Address>, dialer: Dialer) -> io::Result<TokioIo<Box<dyn Socket>>> {
    let socket: Box<dyn Socket> = match &*address {
        Address::Unix(path) => {
            let socket = UnixStream::connect(path).await?;
            // The default may lie under /tmp, where any user can get in first.
            if *address == Address::default_socket() {
                check_peer(socket.peer_cred()?.uid(), rustix::process::geteuid().as_raw())?;
            }
            Box::new(socket)
        }
        Address::Tcp(host_and_port) => {
            dialer.secure(larder_access::connect(host_and_port).await?).await?
        }
    };
    Ok(TokioIo::new(socket))
}

fn check_peer(peer_uid: u32, own_uid: u32) -> io::Result<()> {
    if peer_uid == own_uid || peer_uid == 0 {
        return Ok(());
    }
    let message = format!("another user (uid {peer_uid}) listens on it, so it is not trusted");
    Err(io::Error::new(io::ErrorKind::PermissionDenied, message))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_same_user_and_root_are_trusted() {
        assert!(check_peer(1000, 1000).is_ok() && check_peer(0, 1000).is_ok());
        assert!(check_peer(1001, 1000).is_err() && check_peer(1000, 0).is_err());
    }

    #[tokio::test]
    async fn absent_proxy_is_not_mistaken_for_an_absent_file() {
        let dir = tempfile::tempdir().unwrap();
        let address = Address::Unix(dir.path().join("absent.sock"));
        let error = Connection::open(&address, None).await.unwrap_err();
        assert_eq!(error.errno_name(), "ENOTCONN");
        assert!(error.to_string().contains(&address.to_string()), "{error}");
    }
}
