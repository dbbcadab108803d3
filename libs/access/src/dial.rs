//! The connecting side: TLS to the identity that a ticket names, and the ticket on every call.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use larder_proto::{Error, Result};
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite, BufReader};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::{Request, Status};

use crate::identity::SERVER_NAME;
use crate::{Fingerprint, Ticket};

/// rustls asks the kernel for one record at a time, or less.
pub(crate) const READ_BUFFER_BYTES: usize = 64 << 10;

pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

/// A way to a server that is not TCP. It answers for secrecy and for who may connect.
#[async_trait]
pub trait Route: std::fmt::Debug + Send + Sync {
    /// The caller bounds the wait.
    async fn dial(&self) -> io::Result<Box<dyn Socket>>;
    /// The server has stopped answering. If the route itself has carried nothing for this time, it starts anew.
    fn abandon_if_silent(&self, time: Duration);
}

/// The default is insecure: no TLS, and no credential.
#[derive(Clone, Default)]
pub struct Dialer {
    tls: Option<TlsConnector>,
    pub credential: Credential,
    /// In place of TCP.
    pub route: Option<Arc<dyn Route>>,
}

/// Adds `authorization: Bearer SECRET` to calls.
#[derive(Clone, Debug, Default)]
pub struct Credential(Option<AsciiMetadataValue>);

impl Dialer {
    pub fn new(ticket: Option<&Ticket>) -> Result<Self> {
        ticket.map_or_else(
            || Ok(Self::default()),
            |ticket| Self::trusting(ticket.fingerprint, Credential::new(&ticket.to_string())?),
        )
    }

    pub fn trusting(fingerprint: Fingerprint, credential: Credential) -> Result<Self> {
        Ok(Self { tls: Some(fingerprint.client_config()?.into()), credential, route: None })
    }

    /// Shakes hands on a new connection. The caller bounds the wait.
    pub async fn secure(&self, stream: TcpStream) -> io::Result<Box<dyn Socket>> {
        stream.set_nodelay(true)?;
        let Some(tls) = &self.tls else { return Ok(Box::new(stream)) };
        let name = ServerName::try_from(SERVER_NAME).map_err(io::Error::other)?;
        let stream = BufReader::with_capacity(READ_BUFFER_BYTES, stream);
        Ok(Box::new(tls.connect(name, stream).await.map_err(explain)?))
    }
}

impl Credential {
    pub fn new(secret: &str) -> Result<Self> {
        let mut header: AsciiMetadataValue =
            format!("Bearer {secret}").parse().map_err(Error::protocol)?;
        // Keeps it out of the HTTP/2 library's logs.
        header.set_sensitive(true);
        Ok(Self(Some(header)))
    }
}

impl Interceptor for Credential {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(header) = &self.0 {
            request.metadata_mut().insert("authorization", header.clone());
        }
        Ok(request)
    }
}

fn explain(error: io::Error) -> io::Error {
    let cause = match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(_)) => {
            "what answers there is not what the ticket names; check the address, or get a new \
             ticket if its state folder was replaced"
        }
        Some(rustls::Error::InvalidMessage(_)) => {
            "it does not speak TLS; if it runs with --insecure, so must this side"
        }
        _ => return error,
    };
    io::Error::new(io::ErrorKind::PermissionDenied, cause)
}
