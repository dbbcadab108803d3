//! Writes. One goes from `gathered` to `queued` to the session, and back to `queued` if it fails.

use std::task::{Context, Poll, ready};
use std::{collections::VecDeque, future::poll_fn, mem};

use bytes::Bytes;
use larder_proto::Errno;
use larder_proto::limits::{FILE_BYTES_MAX, SESSION_IO_BYTES};
use larder_proto::wire::session_reply::Reply;
use larder_proto::wire::session_request::{Request, Write};

use super::{File, Sent};
use crate::session::{REQUESTS_MAX, refusal};
use crate::{Error, Result};

#[derive(Default)]
pub(super) struct Writing {
    /// Adjacent small writes, which travel as one.
    gathered: Vec<u8>,
    gathered_offset: u64,
    queued: VecDeque<Write>,
    /// A write that failed and all those sent behind it, which it might overlap.
    to_repeat: Vec<Write>,
    /// Why it failed, until a caller is told.
    failure: Option<Error>,
}

impl File {
    /// Writes all of `data` without copying it. Like `write_all`, it does not wait for the result,
    /// and after an error the position tells how much was accepted.
    pub async fn write_bytes(&mut self, mut data: Bytes) -> Result<()> {
        self.writing.queue_gathered();
        loop {
            let offset = poll_fn(|cx| self.poll_writable(cx, data.len())).await?;
            if data.is_empty() {
                return Ok(());
            }
            let data = data.split_to(data.len().min(SESSION_IO_BYTES));
            self.wrote(offset, data.len());
            self.writing.queued.push_back(Write { offset, data });
        }
    }

    /// Writes up to 1 MiB of `data`, waits for the result and returns the count, as write(2) does.
    /// If this write fails, the position stays and it is not sent again.
    pub async fn write_confirmed(&mut self, data: &[u8]) -> Result<usize> {
        let data = Bytes::copy_from_slice(&data[..data.len().min(SESSION_IO_BYTES)]);
        let length = data.len();
        let offset = poll_fn(|cx| self.poll_writable(cx, length)).await?;
        if length > 0 {
            self.call(Request::Write(Write { offset, data })).await?;
        }
        Ok(length)
    }

    pub(super) fn poll_gather(&mut self, cx: &mut Context<'_>, data: &[u8]) -> Poll<Result<usize>> {
        let offset = ready!(self.poll_writable(cx, data.len()))?;
        if data.is_empty() {
            return Poll::Ready(Ok(0));
        }
        let writing = &mut self.writing;
        if offset != writing.gathered_offset + writing.gathered.len() as u64 {
            writing.queue_gathered();
            writing.gathered_offset = offset;
        }
        let length = data.len().min(SESSION_IO_BYTES - writing.gathered.len());
        writing.gathered.extend_from_slice(&data[..length]);
        if writing.gathered.len() == SESSION_IO_BYTES {
            writing.queue_gathered();
        }
        self.wrote(offset, length);
        Poll::Ready(Ok(length))
    }

    /// Waits for room, and returns where a write of `length` bytes would go.
    fn poll_writable(&mut self, cx: &mut Context<'_>, length: usize) -> Poll<Result<u64>> {
        ready!(self.poll_cancelled_call(cx))?;
        self.check_writable()?;
        self.forget_reads();
        ready!(self.poll_send(cx))?;
        let offset = if self.open.append { self.metadata.len() } else { self.position };
        // Refused here, because a write that can never succeed would block the close for good.
        if length > 0 && offset.saturating_add(length as u64) > FILE_BYTES_MAX {
            return Poll::Ready(Err(self.named(Error(Errno::EFBIG.into()))));
        }
        Poll::Ready(Ok(offset))
    }

    pub(super) fn wrote(&mut self, offset: u64, length: usize) {
        self.position = offset + length as u64;
        self.metadata.0.size = self.metadata.len().max(self.position);
    }

    pub(super) fn poll_flush_writes(&mut self, cx: &mut Context<'_>) -> Poll<Result<()>> {
        // Read-ahead starts only once every write is confirmed, and the next write ends it.
        if self.reading.is_active() { Poll::Ready(Ok(())) } else { self.poll_settle(cx) }
    }

    /// Waits until the proxy has confirmed every write and nothing is in flight.
    pub(super) fn poll_settle(&mut self, cx: &mut Context<'_>) -> Poll<Result<()>> {
        self.writing.queue_gathered();
        loop {
            ready!(self.poll_send(cx))?;
            if self.sent.is_empty() {
                return Poll::Ready(Ok(()));
            }
            ready!(self.poll_reply(cx))?;
        }
    }

    /// Sends all that is queued, or reports a failed write and queues it again.
    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<Result<()>> {
        // An append behind a failed one would land in its place, and cannot be repeated.
        let in_flight_max = if self.open.append { 1 } else { REQUESTS_MAX };
        while self.writing.failure.is_none() {
            if self.sent.len() >= in_flight_max && !self.writing.queued.is_empty() {
                ready!(self.poll_reply(cx))?;
            } else if let Some(write) = self.writing.queued.pop_front() {
                self.session.send(Request::Write(write.clone()));
                self.sent.push_back(Sent::Write(write));
            } else {
                return Poll::Ready(Ok(()));
            }
        }
        ready!(self.poll_replies(cx))?;
        for write in self.writing.to_repeat.drain(..).rev() {
            self.writing.queued.push_front(write);
        }
        Poll::Ready(self.writing.failure.take().map_or(Ok(()), Err))
    }
}

impl Writing {
    pub(super) fn answered(&mut self, write: Write, reply: Reply) {
        if self.failure.is_none() && !matches!(reply, Reply::Size(_)) {
            self.failure = Some(refusal(reply));
        }
        if self.failure.is_some() {
            self.to_repeat.push(write);
        }
    }

    fn queue_gathered(&mut self) {
        if !self.gathered.is_empty() {
            let data = mem::take(&mut self.gathered).into();
            self.queued.push_back(Write { offset: self.gathered_offset, data });
        }
    }
}
