//! Turns a listener into connections. Handshakes run apart, so a slow one holds up nobody.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::{Stream, StreamExt, stream};
use larder_proto::Result;
use tokio::io::BufReader;
use tokio::net::{TcpListener, TcpStream, UnixListener};
use tokio_rustls::TlsAcceptor;
use tokio_util::task::AbortOnDropHandle;

use super::line::Visit;
use super::{Connection, Gate};
use crate::dial::READ_BUFFER_BYTES;
use crate::{Client, Socket};

/// The first byte of every TLS handshake.
const HANDSHAKE_RECORD: u8 = 0x16;
/// After a failed accept, most likely for want of descriptors.
const PAUSE: Duration = Duration::from_millis(50);

impl Gate {
    /// `protocol` is what TLS agrees on: `h2` for gRPC.
    pub fn accept_tcp(
        self: &Arc<Self>,
        listener: TcpListener,
        protocol: &str,
    ) -> Result<impl Stream<Item = Connection> + use<>> {
        let tls = self.guard.as_ref().map(|guard| guard.identity.server_config(protocol));
        let (gate, tls) = (self.clone(), tls.transpose()?.map(TlsAcceptor::from));
        let accepted = stream::poll_fn(move |context| listener.poll_accept(context).map(Some));
        let greetings = accepted.filter_map(unless_failed).map(move |(stream, from)| {
            let greeting = greet(Visit::begin(&gate), tls.clone(), stream, from);
            AbortOnDropHandle::new(tokio::spawn(greeting))
        });
        // The gate bounds these: each is a stranger.
        let greeted = greetings.buffer_unordered(usize::MAX);
        Ok(greeted.filter_map(async |greeted| greeted.ok().flatten()))
    }

    /// The socket's mode is its guard, so the gate should be an open one.
    pub fn accept_unix(
        self: &Arc<Self>,
        listener: UnixListener,
    ) -> impl Stream<Item = Connection> + use<> {
        let gate = self.clone();
        stream::poll_fn(move |context| listener.poll_accept(context).map(Some))
            .filter_map(unless_failed)
            .map(move |(stream, _)| {
                Connection::new(Box::new(stream), None, false, Visit::begin(&gate))
            })
    }

    /// For a connection that the caller knows to be this client's.
    pub fn vouch_for(
        self: &Arc<Self>,
        socket: impl Socket + 'static,
        client: Arc<Client>,
    ) -> Connection {
        Connection::vouched_for(Box::new(socket), client, Visit::begin(self))
    }
}

async fn unless_failed<T>(accepted: io::Result<T>) -> Option<T> {
    if let Err(error) = &accepted {
        tracing::debug!("cannot accept a connection: {error}");
        tokio::time::sleep(PAUSE).await;
    }
    accepted.ok()
}

/// Somebody who starts without TLS is let in as far as an error that says so.
async fn greet(
    visit: Visit,
    tls: Option<TlsAcceptor>,
    stream: TcpStream,
    from: SocketAddr,
) -> Option<Connection> {
    let handshake = async {
        stream.set_nodelay(true)?;
        let mut first = [0];
        Ok::<(Box<dyn Socket>, _), io::Error>(match tls {
            Some(tls) if stream.peek(&mut first).await? == 1 && first == [HANDSHAKE_RECORD] => {
                let stream = BufReader::with_capacity(READ_BUFFER_BYTES, stream);
                (Box::new(tls.accept(stream).await?), true)
            }
            _ => (Box::new(stream), false),
        })
    };
    let (socket, is_encrypted) = tokio::select! {
        shaken = handshake => shaken.inspect_err(|error| tracing::debug!(%from, "{error}")).ok()?,
        () = visit.overstayed() => return None,
    };
    Some(Connection::new(socket, Some(from), is_encrypted, visit))
}
