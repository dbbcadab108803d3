//! A socket that can be cut from outside. A frozen server closes nothing, and its calls would wait.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use larder_access::Socket;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};

pub(super) struct Cuttable {
    socket: Box<dyn Socket>,
    cut: Pin<Box<WaitForCancellationFutureOwned>>,
}

impl Cuttable {
    pub(super) fn new(socket: Box<dyn Socket>, cut: CancellationToken) -> Self {
        Self { socket, cut: Box::pin(cut.cancelled_owned()) }
    }

    /// Only a call that has to wait looks at the cut.
    fn poll<T>(
        &mut self,
        context: &mut Context<'_>,
        call: impl FnOnce(Pin<&mut Box<dyn Socket>>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        match call(Pin::new(&mut self.socket), context) {
            Poll::Pending => self
                .cut
                .as_mut()
                .poll(context)
                .map(|()| Err(io::ErrorKind::ConnectionAborted.into())),
            ready => ready,
        }
    }
}

impl AsyncRead for Cuttable {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.poll(context, |socket, context| socket.poll_read(context, buffer))
    }
}

impl AsyncWrite for Cuttable {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll(context, |socket, context| socket.poll_write(context, data))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.poll(context, |socket, context| socket.poll_write_vectored(context, data))
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll(context, |socket, context| socket.poll_flush(context))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll(context, |socket, context| socket.poll_shutdown(context))
    }
}
