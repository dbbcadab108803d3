//! An open file: a position and a pipeline of requests on one session.
//!
//! Invariants:
//! - `sent` mirrors the requests that await replies, so a cancelled call loses no reply.
//! - A write that was accepted is kept until the proxy confirms it, and `close` is sent only when
//!   none is left. So a failed write never becomes a gap in a published file.

mod ranges;
mod reading;
#[cfg(test)]
mod tests;
mod traits;
mod writing;

use std::task::{Context, Poll, ready};
use std::{collections::VecDeque, fmt, future::poll_fn, time::SystemTime};

use larder_proto::wire::session_reply::Reply;
use larder_proto::wire::session_request::{Close, Extend, Open, Request, Truncate, Write};
use larder_proto::{Errno, Escaped, wire};

use self::{reading::Reading, writing::Writing};
use crate::session::{Session, refusal};
use crate::{AttributeUpdate, Error, Metadata, Result};

/// A session on one file: it reads the version that it opened, plus its own writes.
///
/// **Nothing is published until [`close`](Self::close) succeeds.** Dropping a `File` aborts the
/// session. `flush` only waits until the proxy has the writes; `shutdown` is the same as `close`.
///
/// Reads and writes are pipelined, so a write's error may come from a later call. The write is
/// kept, and the call after that sends it again.
pub struct File {
    session: Session,
    open: Open,
    metadata: Metadata,
    position: u64,
    closed: bool,
    /// What the last search for data or a hole has found.
    found: Option<u64>,
    sent: VecDeque<Sent>,
    reading: Reading,
    writing: Writing,
}

/// A request that awaits its reply.
enum Sent {
    Read {
        length: usize,
    },
    /// A read that a seek or a write has overtaken.
    Unwanted,
    Write(Write),
    /// Its caller waits for it, with nothing else in flight.
    Call(Request),
}

impl File {
    pub(crate) fn new(session: Session, open: Open, metadata: Metadata) -> Self {
        Self {
            session,
            open,
            metadata,
            position: 0,
            closed: false,
            found: None,
            sent: VecDeque::new(),
            reading: Reading::default(),
            writing: Writing::default(),
        }
    }

    /// The file as this session sees it; after a close, as it was published.
    pub fn metadata(&self) -> &Metadata {
        &self.metadata
    }

    /// Takes in what has been appended to the file since the session saw its end, and returns how
    /// many bytes that is. Otherwise a session keeps its length, as does one that has written.
    ///
    /// Fails with `ESTALE` if the file has been cut short, rewritten, moved or replaced.
    pub async fn extend(&mut self) -> Result<u64> {
        self.check_readable()?;
        self.forget_reads();
        poll_fn(|cx| self.poll_settle(cx)).await?;
        let before = self.metadata.len();
        self.start_call(Request::Extend(Extend {}));
        poll_fn(|cx| self.poll_replies(cx)).await?;
        Ok(self.metadata.len().saturating_sub(before))
    }

    /// Cuts the session's copy to `size`, or extends it with zeros. The position stays.
    pub async fn set_len(&mut self, size: u64) -> Result<()> {
        self.call(Request::Truncate(Truncate { size })).await
    }

    /// Sets the permission bits that the close will publish.
    pub async fn set_mode(&mut self, mode: u32) -> Result<()> {
        self.set_attributes(AttributeUpdate::new().mode(mode)).await
    }

    /// Sets the mtime that the close will publish. Call it after the last write.
    pub async fn set_modified(&mut self, time: SystemTime) -> Result<()> {
        self.set_attributes(AttributeUpdate::new().modified(time)).await
    }

    /// Sets the attributes that the close will publish.
    pub async fn set_attributes(&mut self, update: &AttributeUpdate) -> Result<()> {
        self.call(Request::SetAttributes(update.0.clone().into())).await
    }

    /// Publishes all that the session changed, and returns once the server has it on disk. A
    /// proxy in delayed-write mode may return once its own disk has it: see
    /// [`Client::sync`](crate::Client::sync).
    ///
    /// After a failure the session is still open: call `close` again, or [`abort`](Self::abort).
    /// `ENOTCONN` is the exception: the session went with its proxy, and whether it was published
    /// first is unknown. After a success, `close` does nothing and other calls fail with `EBADF`.
    pub async fn close(&mut self) -> Result<()> {
        poll_fn(|cx| self.poll_close(cx)).await
    }

    /// Discards the session's changes. Unlike a drop, it waits until the proxy has let go.
    pub async fn abort(self) {
        self.session.end().await;
    }

    fn poll_close(&mut self, cx: &mut Context<'_>) -> Poll<Result<()>> {
        if !self.closed && !matches!(self.sent.back(), Some(Sent::Call(Request::Close(_)))) {
            self.forget_reads();
            ready!(self.poll_settle(cx))?;
            self.start_call(Request::Close(Close {}));
        }
        self.poll_replies(cx)
    }

    /// Sends a change behind all accepted writes, and waits for its result.
    async fn call(&mut self, request: Request) -> Result<()> {
        self.check_writable()?;
        self.ask(request).await
    }

    /// As [`Self::call`], for any request.
    async fn ask(&mut self, request: Request) -> Result<()> {
        self.forget_reads();
        poll_fn(|cx| self.poll_settle(cx)).await?;
        self.start_call(request);
        poll_fn(|cx| self.poll_replies(cx)).await
    }

    fn start_call(&mut self, request: Request) {
        self.session.send(request.clone());
        self.sent.push_back(Sent::Call(request));
    }

    /// Waits for a call whose caller gave up, because it may yet move the size or the position.
    fn poll_cancelled_call(&mut self, cx: &mut Context<'_>) -> Poll<Result<()>> {
        match self.sent.back() {
            Some(Sent::Call(_)) => self.poll_replies(cx),
            _ => Poll::Ready(Ok(())),
        }
    }

    fn poll_replies(&mut self, cx: &mut Context<'_>) -> Poll<Result<()>> {
        while !self.sent.is_empty() {
            ready!(self.poll_reply(cx))?;
        }
        Poll::Ready(Ok(()))
    }

    /// Takes the reply to the oldest request in `sent`.
    fn poll_reply(&mut self, cx: &mut Context<'_>) -> Poll<Result<()>> {
        let reply = ready!(self.session.poll_reply(cx)).map_err(|error| self.named(error))?;
        Poll::Ready(match self.sent.pop_front() {
            Some(Sent::Read { length }) => self.read_answered(length, reply),
            Some(Sent::Write(write)) => {
                self.writing.answered(write, reply);
                Ok(())
            }
            Some(Sent::Call(request)) => self.call_answered(request, reply),
            Some(Sent::Unwanted) | None => Ok(()),
        })
    }

    fn call_answered(&mut self, request: Request, reply: Reply) -> Result<()> {
        match (request, reply) {
            (Request::Close(_), Reply::Attributes(attributes)) => {
                self.closed = true;
                self.metadata = Metadata::from_wire(attributes)?;
            }
            (Request::Write(write), Reply::Size(_)) => self.wrote(write.offset, write.data.len()),
            (Request::Truncate(Truncate { size }), Reply::Size(_)) => self.metadata.0.size = size,
            (Request::Extend(_), Reply::Size(size)) => self.metadata.0.size = size,
            (Request::SetAttributes(update), Reply::Size(_)) => {
                let update = larder_proto::AttributeUpdate::try_from(update).map_err(Error)?;
                if !update.is_basic() {
                    return Err(self.named(Error::old_proxy()));
                }
                update.apply_to(&mut self.metadata.0);
            }
            (Request::SetAttributes(_) | Request::Allocate(_), Reply::Attributes(attributes)) => {
                self.metadata = Metadata::from_wire(attributes)?;
            }
            (Request::Copy(copy), Reply::Offset(end)) if end > copy.to => self.wrote(end, 0),
            (Request::Copy(_), Reply::Offset(_)) => {}
            (Request::Seek(_), Reply::Offset(offset)) => self.found = Some(offset),
            (Request::Seek(_), Reply::Error(error)) if error.errno() == wire::Errno::Enxio => {
                self.found = None;
            }
            (_, other) => return Err(refusal(other)),
        }
        Ok(())
    }

    fn check_writable(&self) -> Result<()> {
        self.check_open().and(self.check(self.open.write, "not open for writing"))
    }

    fn check_readable(&self) -> Result<()> {
        self.check_open().and(self.check(self.open.read, "not open for reading"))
    }

    fn check_open(&self) -> Result<()> {
        self.check(!self.closed, "the session is closed")
    }

    fn check(&self, allowed: bool, otherwise: &str) -> Result<()> {
        if allowed { Ok(()) } else { Err(self.named(Error::new(Errno::EBADF, otherwise))) }
    }

    /// Adds the path to an error that did not come from the proxy, which names it itself.
    fn named(&self, error: Error) -> Error {
        error.about(Escaped(&self.open.path))
    }
}

impl fmt::Debug for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("File")
            .field("path", &self.open.path)
            .field("position", &self.position)
            .field("closed", &self.closed)
            .finish_non_exhaustive()
    }
}
