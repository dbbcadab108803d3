//! One accepted connection, and the ways in which it is cut.

use std::collections::BTreeMap;
use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, Fuse, FusedFuture};
use larder_proto::{Error, Result};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::SetOnce;
use tokio_util::sync::CancellationToken;
use tonic::transport::server::Connected;

use super::Gate;
use crate::throttle::Throttle;
use crate::{Client, Share, Socket};

/// How long a connection has to shake hands and show a ticket.
const INTRODUCTION: Duration = Duration::from_secs(20);
/// Past this the oldest stranger is cut, so that idle ones cannot keep anybody out.
const STRANGERS_MAX: usize = 512;
/// Refusals are throttled by their source, in so many groups.
const SOURCES: usize = 16;

/// The bytes of a connection.
pub struct Connection {
    socket: Box<dyn Socket>,
    line: Arc<Line>,
    doom: Fuse<BoxFuture<'static, ()>>,
}

/// What is known of a connection.
pub struct Line {
    /// `None` on a Unix socket.
    pub from: Option<SocketAddr>,
    pub is_encrypted: bool,
    /// Its listener has found out who is behind it, so it needs no ticket.
    pub(super) vouched_for: Option<Arc<Client>>,
    client: SetOnce<(Arc<Client>, Share)>,
    visit: Visit,
}

/// A connection's place in the gate's counts, from its accept on.
pub(super) struct Visit {
    gate: Arc<Gate>,
    number: u64,
    deadline: tokio::time::Instant,
    displaced: CancellationToken,
}

#[derive(Default)]
pub(super) struct Strangers {
    /// The last number given out, and those who have shown no ticket yet.
    waiting: Mutex<(u64, BTreeMap<u64, CancellationToken>)>,
    reported: [Throttle; SOURCES],
}

impl Strangers {
    /// Anybody can be refused, so this must not be a way to fill the log.
    pub(super) fn report(&self, line: &Line, error: &Error) {
        let source =
            larder_proto::ChunkId::of(format!("{:?}", line.from.map(|it| it.ip())).as_bytes());
        if self.reported[usize::from(source.0[0]) % SOURCES].allows() {
            tracing::warn!(from = line.from.map(tracing::field::display), "refused: {error}");
        }
    }
}

impl Visit {
    pub(super) fn begin(gate: &Arc<Gate>) -> Self {
        gate.connections.fetch_add(1, Relaxed);
        let displaced = CancellationToken::new();
        let (last, waiting) = &mut *gate.strangers.waiting.lock();
        *last += 1;
        if gate.guard.is_some() {
            waiting.insert(*last, displaced.clone());
        }
        if waiting.len() > STRANGERS_MAX {
            waiting.pop_first().into_iter().for_each(|(_, oldest)| oldest.cancel());
        }
        let deadline = tokio::time::Instant::now() + INTRODUCTION;
        Self { gate: gate.clone(), number: *last, deadline, displaced }
    }

    /// Resolves when a stranger has stayed too long.
    pub(super) async fn overstayed(&self) {
        if self.gate.guard.is_none() {
            return std::future::pending().await;
        }
        let _ = tokio::time::timeout_at(self.deadline, self.displaced.cancelled()).await;
    }

    fn stop_waiting(&self) {
        self.gate.strangers.waiting.lock().1.remove(&self.number);
    }
}

impl Drop for Visit {
    fn drop(&mut self) {
        self.stop_waiting();
        self.gate.connections.fetch_sub(1, Relaxed);
    }
}

impl Line {
    /// The connection's client, which is `first` if it has none yet.
    pub(super) fn bind(&self, first: impl FnOnce() -> Arc<Client>) -> Result<Arc<Client>> {
        if let Some((client, _)) = self.client.get() {
            return Ok(client.clone());
        }
        let client = first();
        // If two calls race, either's client serves.
        let _ = self.client.set((client.clone(), client.connections.take(1)?));
        self.visit.stop_waiting();
        Ok(self.client.get().map_or(client, |(bound, _)| bound.clone()))
    }

    async fn doom(self: Arc<Self>) {
        tokio::select! {
            biased;
            (client, _) = self.client.wait() => client.revoked.cancelled().await,
            () = self.visit.overstayed() => {}
        }
    }
}

impl Connection {
    pub(super) fn new(
        socket: Box<dyn Socket>,
        from: Option<SocketAddr>,
        is_encrypted: bool,
        visit: Visit,
    ) -> Self {
        Self::on(
            socket,
            Line { from, is_encrypted, vouched_for: None, client: SetOnce::new(), visit },
        )
    }

    pub(super) fn vouched_for(socket: Box<dyn Socket>, client: Arc<Client>, visit: Visit) -> Self {
        let vouched_for = Some(client);
        Self::on(
            socket,
            Line { from: None, is_encrypted: false, vouched_for, client: SetOnce::new(), visit },
        )
    }

    fn on(socket: Box<dyn Socket>, line: Line) -> Self {
        let line = Arc::new(line);
        Self { socket, doom: line.clone().doom().boxed().fuse(), line }
    }

    pub fn line(&self) -> Arc<Line> {
        self.line.clone()
    }

    fn socket(&mut self, context: &mut Context) -> io::Result<Pin<&mut Box<dyn Socket>>> {
        if self.doom.is_terminated() || self.doom.poll_unpin(context).is_ready() {
            return Err(io::ErrorKind::ConnectionAborted.into());
        }
        Ok(Pin::new(&mut self.socket))
    }
}

impl Connected for Connection {
    type ConnectInfo = Arc<Line>;

    fn connect_info(&self) -> Arc<Line> {
        self.line()
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        self.socket(context)?.poll_read(context, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(data)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        parts: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        self.socket(context)?.poll_write_vectored(context, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.socket(context)?.poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.socket(context)?.poll_shutdown(context)
    }
}
