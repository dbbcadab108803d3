//! TCP in memory, between each proxy and the server. The real HTTP/2 and gRPC run on top of it.
//!
//! Bytes arrive in order and late. A link can stall in either direction, and its connections can
//! be cut, which loses what is on its way and which each end notices in its own time.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::io::{self, IoSlice};
use std::ops::RangeInclusive;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use bytes::{Buf, Bytes};
use larder_proto::machine::Socket;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::mpsc;
use tonic::transport::server::Connected;

use crate::kernel::{self, Host, Millis, SERVER, between, now, one_in};

/// How long the requests of a connection that was cut may still be on their way.
pub(crate) const STRAGGLING_MS: Millis = 1500;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Direction {
    ToServer,
    ToProxy,
}

#[derive(Default)]
struct Network {
    latency_max: Millis,
    stalled_until: BTreeMap<(Host, Direction), Millis>,
    /// Two for each connection: to the server, and back.
    pipes: Vec<Pipe>,
    listener: Option<mpsc::UnboundedSender<io::Result<Stream>>>,
}

struct Pipe {
    proxy: Host,
    direction: Direction,
    on_the_way: VecDeque<(Millis, Bytes)>,
    /// It takes no more, and its reader finds the end then.
    ends_at: Option<Millis>,
    reader: Option<Waker>,
}

/// One end of a connection: the pipes that it reads and writes.
pub(crate) struct Stream {
    incoming: usize,
    outgoing: usize,
}

thread_local! {
    static NETWORK: RefCell<Network> = RefCell::default();
}

pub(crate) fn set_latency(max: Millis) {
    NETWORK.with_borrow_mut(|it| it.latency_max = max);
}

pub(crate) fn listen() -> mpsc::UnboundedReceiver<io::Result<Stream>> {
    let (listener, accepted) = mpsc::unbounded_channel();
    NETWORK.with_borrow_mut(|it| it.listener = Some(listener));
    accepted
}

pub(super) async fn connect(proxy: Host) -> io::Result<Box<dyn Socket>> {
    kernel::sleep(NETWORK.with_borrow(Network::latency)).await;
    let (listener, first) = NETWORK.with_borrow_mut(|it| {
        let listener = it.listener.clone().filter(|listener| !listener.is_closed());
        let listener = listener.ok_or(io::ErrorKind::ConnectionRefused)?;
        for direction in [Direction::ToServer, Direction::ToProxy] {
            let (on_the_way, ends_at, reader) = Default::default();
            it.pipes.push(Pipe { proxy, direction, on_the_way, ends_at, reader });
        }
        io::Result::Ok((listener, it.pipes.len() - 2))
    })?;
    let _ = listener.send(Ok(Stream { incoming: first, outgoing: first + 1 }));
    kernel::wake_at(now(), SERVER, Waker::noop().clone());
    Ok(Box::new(Stream { incoming: first + 1, outgoing: first }))
}

pub(crate) fn stall(proxy: Host, direction: Direction, time: Millis) {
    NETWORK.with_borrow_mut(|it| {
        let until = it.stalled_until.entry((proxy, direction)).or_default();
        *until = (now() + time).max(*until);
    });
}

/// Cuts the connections of a machine. Each end notices after some time in `noticed`.
pub(crate) fn cut(host: Host, noticed: RangeInclusive<Millis>) {
    NETWORK.with_borrow_mut(|it| {
        let is_its = |pipe: &&mut Pipe| host == SERVER || pipe.proxy == host;
        for pipe in it.pipes.iter_mut().filter(is_its).filter(|pipe| pipe.ends_at.is_none()) {
            if pipe.direction == Direction::ToServer && one_in(2) {
                let late = between(0..=STRAGGLING_MS);
                pipe.on_the_way.iter_mut().for_each(|(arrival, _)| *arrival += late);
            } else {
                pipe.on_the_way.clear();
            }
            pipe.end(between(noticed.clone()));
        }
    });
}

impl Network {
    fn latency(&self) -> Millis {
        between(0..=self.latency_max)
    }
}

impl Pipe {
    fn end(&mut self, after: Millis) {
        let at = *self.ends_at.get_or_insert(now() + after);
        self.wake_reader(at);
    }

    fn wake_reader(&mut self, time: Millis) {
        let host = if self.direction == Direction::ToServer { SERVER } else { self.proxy };
        if let Some(reader) = self.reader.take() {
            kernel::wake_at(time, host, reader);
        }
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        NETWORK.with_borrow_mut(|network| {
            let pipe = &mut network.pipes[self.incoming];
            let stalled_until = network.stalled_until.get(&(pipe.proxy, pipe.direction));
            let next = pipe.on_the_way.front().map(|(arrival, _)| *arrival).or(pipe.ends_at);
            let next = next.map(|next| next.max(stalled_until.copied().unwrap_or(0)));
            if next.is_none_or(|next| next > now()) {
                pipe.reader = Some(context.waker().clone());
                if let Some(next) = next {
                    pipe.wake_reader(next);
                }
                return Poll::Pending;
            }
            if let Some((_, bytes)) = pipe.on_the_way.front_mut() {
                let length = bytes.len().min(buffer.remaining());
                buffer.put_slice(&bytes[..length]);
                bytes.advance(length);
                pipe.on_the_way.pop_front_if(|(_, bytes)| bytes.is_empty());
            }
            Poll::Ready(Ok(()))
        })
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(data)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let data = Vec::from_iter(parts.iter().map(|part| &**part)).concat();
        let length = data.len();
        NETWORK.with_borrow_mut(|network| {
            let arrival = now() + network.latency();
            let pipe = &mut network.pipes[self.outgoing];
            if pipe.ends_at.is_none() && length > 0 {
                pipe.on_the_way.push_back((arrival, data.into()));
                pipe.wake_reader(arrival);
            }
        });
        Poll::Ready(Ok(length))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.close();
        Poll::Ready(Ok(()))
    }
}

impl Stream {
    fn close(&self) {
        NETWORK.with_borrow_mut(|network| {
            let latency = network.latency();
            network.pipes[self.outgoing].end(latency);
        });
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.close();
    }
}

impl Connected for Stream {
    type ConnectInfo = ();

    fn connect_info(&self) {}
}
