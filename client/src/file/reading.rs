//! Reads and seeks. Read-ahead doubles while the reader is sequential and starts over at a seek.

use std::task::{Context, Poll, ready};
use std::{future::poll_fn, io::SeekFrom};

use bytes::Bytes;
use larder_proto::wire::session_reply::Reply;
use larder_proto::wire::session_request::{Read, Request};
use larder_proto::{Errno, limits::SESSION_IO_BYTES};

use super::{File, Sent};
use crate::session::{REQUESTS_MAX, refusal};
use crate::{Error, Result};

/// A shorter read would cost the same round trip.
const READ_BYTES_MIN: usize = 64 << 10;
const WINDOW_BYTES_MAX: usize = REQUESTS_MAX * SESSION_IO_BYTES;

#[derive(Default)]
pub(super) struct Reading {
    /// The content at the file's position.
    received: Bytes,
    /// How much has been asked for beyond `received`.
    requested: usize,
    /// How much may be; zero until the first read after a seek.
    window: usize,
}

impl Reading {
    pub(super) fn is_active(&self) -> bool {
        self.window > 0
    }
}

impl File {
    /// Reads the next block, of up to 1 MiB, without copying it. `None` at the end of the file.
    pub async fn read_bytes(&mut self) -> Result<Option<Bytes>> {
        let block = poll_fn(|cx| self.poll_take(cx, SESSION_IO_BYTES)).await?;
        Ok((!block.is_empty()).then_some(block))
    }

    /// Up to `wanted` bytes from the position; none at the end of the file.
    pub(super) fn poll_take(&mut self, cx: &mut Context<'_>, wanted: usize) -> Poll<Result<Bytes>> {
        ready!(self.poll_cancelled_call(cx))?;
        self.check_readable()?;
        ready!(self.poll_flush_writes(cx))?;
        while wanted > 0 && self.reading.received.is_empty() && self.position < self.metadata.len()
        {
            self.request_reads(wanted);
            ready!(self.poll_reply(cx))?;
        }
        let block = self.reading.received.split_to(wanted.min(self.reading.received.len()));
        self.position += block.len() as u64;
        Poll::Ready(Ok(block))
    }

    fn request_reads(&mut self, wanted: usize) {
        let size = self.metadata.len();
        let reading = &mut self.reading;
        let least = if size <= SESSION_IO_BYTES as u64 { SESSION_IO_BYTES } else { READ_BYTES_MIN };
        reading.window = reading.window.max(wanted).clamp(least, WINDOW_BYTES_MAX);
        while self.sent.len() < REQUESTS_MAX {
            let offset = self.position + reading.requested as u64;
            let length = (size - offset).min(reading.window.min(SESSION_IO_BYTES) as u64) as usize;
            if length == 0 || reading.requested + length > reading.window {
                break;
            }
            self.session.send(Request::Read(Read { offset, length: length as u32 }));
            self.sent.push_back(Sent::Read { length });
            reading.requested += length;
        }
    }

    pub(super) fn read_answered(&mut self, length: usize, reply: Reply) -> Result<()> {
        match reply {
            Reply::Data(data) if data.len() == length => {
                self.reading.received = data;
                self.reading.requested -= length;
                self.reading.window = (2 * self.reading.window).min(WINDOW_BYTES_MAX);
                Ok(())
            }
            other => {
                self.forget_reads();
                Err(refusal(other))
            }
        }
    }

    pub(super) fn forget_reads(&mut self) {
        self.reading = Reading::default();
        for sent in &mut self.sent {
            if matches!(sent, Sent::Read { .. }) {
                *sent = Sent::Unwanted;
            }
        }
    }

    pub(super) fn move_to(&mut self, to: SeekFrom) -> Result<()> {
        self.check_open()?;
        let position = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
            SeekFrom::End(offset) => self.metadata.len().checked_add_signed(offset),
        };
        let Some(position) = position.filter(|&at| i64::try_from(at).is_ok()) else {
            return Err(self.named(Error::new(Errno::EINVAL, "seek to a position out of range")));
        };
        match position.checked_sub(self.position) {
            Some(skipped) if skipped <= self.reading.received.len() as u64 => {
                bytes::Buf::advance(&mut self.reading.received, skipped as usize);
            }
            _ => self.forget_reads(),
        }
        self.position = position;
        Ok(())
    }
}
