//! One stream of a pipe, and the copying between it and a socket.

use std::collections::VecDeque;
use std::io;
use std::pin::pin;

use bytes::{BufMut, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::frame::{Frame, HEADER_BYTES, Kind, PAYLOAD_BYTES_MAX};
use super::window::{self, Sent};
use super::{Pipe, STREAMS_MAX, State, broken};

const REASON_BYTES_MAX: usize = 4096;

/// The other side's wish for a stream.
pub struct Call {
    pub request: Bytes,
    stream: Stream,
}

/// Dropping it closes the stream.
pub(super) struct Stream {
    pipe: Pipe,
    id: u32,
    inbox: mpsc::UnboundedReceiver<Frame>,
    reason: Bytes,
}

/// A stream, as the pipe's table has it.
pub(super) struct Entry {
    inbox: mpsc::UnboundedSender<Frame>,
    inbox_bytes: usize,
    sent: VecDeque<Sent>,
    sent_bytes: usize,
}

impl Call {
    pub(super) fn new(stream: Stream, request: Bytes) -> Self {
        Self { request, stream }
    }

    /// Returns when either side has closed.
    pub async fn accept(self, socket: impl AsyncRead + AsyncWrite) {
        self.stream.pipe.send(Frame::empty(Kind::Opened, self.stream.id));
        self.stream.carry(socket).await;
    }

    pub fn refuse(mut self, reason: &str) {
        let reason = &reason[..reason.floor_char_boundary(REASON_BYTES_MAX)];
        self.stream.reason = Bytes::copy_from_slice(reason.as_bytes());
    }
}

impl Stream {
    pub(super) fn new(pipe: &Pipe, id: u32) -> io::Result<Self> {
        let (streams, (sender, inbox)) =
            (&mut pipe.0.state.lock().streams, mpsc::unbounded_channel());
        if streams.len() >= STREAMS_MAX || streams.contains_key(&id) {
            return Err(io::Error::other("too many connections through one ssh"));
        }
        streams.insert(
            id,
            Entry { inbox: sender, inbox_bytes: 0, sent: VecDeque::new(), sent_bytes: 0 },
        );
        Ok(Self { pipe: pipe.clone(), id, inbox, reason: Bytes::new() })
    }

    pub(super) async fn ask(&mut self, request: Bytes) -> io::Result<()> {
        self.pipe.send(Frame { kind: Kind::Open, stream: self.id, payload: request });
        let answer = tokio::select! {
            biased;
            answer = self.inbox.recv() => answer,
            error = self.pipe.ended() => return Err(error),
        };
        match answer {
            Some(Frame { kind: Kind::Opened, .. }) => Ok(()),
            Some(Frame { kind: Kind::Close, payload, .. }) => {
                Err(io::Error::other(larder_proto::sanitize(&String::from_utf8_lossy(&payload))))
            }
            _ => Err(broken("has not answered a call")),
        }
    }

    pub(super) async fn carry(mut self, socket: impl AsyncRead + AsyncWrite) {
        let (from, to) = tokio::io::split(socket);
        tokio::select! {
            _ = self.pipe.ended() => {}
            _ = keep_sending(&self.pipe, self.id, from) => {}
            _ = keep_receiving(&self.pipe, &mut self.inbox, to) => {}
        }
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        let State { streams, window, .. } = &mut *self.pipe.0.state.lock();
        for sent in streams.remove(&self.id).into_iter().flat_map(|entry| entry.sent) {
            window.give_up(&sent);
        }
        self.pipe.0.has_room.notify_waiters();
        self.pipe.send(Frame { kind: Kind::Close, stream: self.id, payload: self.reason.clone() });
    }
}

impl Entry {
    pub(super) fn receive(&mut self, frame: Frame) -> io::Result<()> {
        self.inbox_bytes += weight(&frame);
        if self.inbox_bytes > 2 * window::BYTES_MAX {
            return Err(broken("sends more than it may"));
        }
        let _ = self.inbox.send(frame);
        Ok(())
    }

    pub(super) fn take_oldest(&mut self) -> io::Result<Sent> {
        let sent = self.sent.pop_front().ok_or_else(|| broken("has taken what was not sent"))?;
        self.sent_bytes -= sent.bytes;
        Ok(sent)
    }
}

async fn keep_sending(pipe: &Pipe, id: u32, from: impl AsyncRead) -> io::Result<()> {
    let (mut from, mut buffer) = (pin!(from), BytesMut::with_capacity(PAYLOAD_BYTES_MAX));
    loop {
        let most = pipe.0.state.lock().window.frame_bytes().min(PAYLOAD_BYTES_MAX);
        buffer.clear();
        if from.read_buf(&mut (&mut buffer).limit(most)).await? == 0 {
            return Ok(());
        }
        let frame =
            Frame { kind: Kind::Data, stream: id, payload: Bytes::copy_from_slice(&buffer) };
        loop {
            let has_room = pipe.0.has_room.notified();
            if take_room(pipe, &frame) {
                break;
            }
            has_room.await;
        }
        pipe.send(frame);
    }
}

fn take_room(pipe: &Pipe, frame: &Frame) -> bool {
    let State { streams, window, .. } = &mut *pipe.0.state.lock();
    let entry = streams.get_mut(&frame.stream).filter(|entry| window.admits(entry.sent_bytes));
    let Some(entry) = entry else { return false };
    entry.sent_bytes += weight(frame);
    entry.sent.push_back(window.send(weight(frame), Instant::now()));
    true
}

async fn keep_receiving(
    pipe: &Pipe,
    inbox: &mut mpsc::UnboundedReceiver<Frame>,
    to: impl AsyncWrite,
) -> io::Result<()> {
    let mut to = pin!(to);
    while let Some(frame) = inbox.recv().await.filter(|frame| frame.kind == Kind::Data) {
        to.write_all(&frame.payload).await?;
        if let Some(entry) = pipe.0.state.lock().streams.get_mut(&frame.stream) {
            entry.inbox_bytes -= weight(&frame);
        }
        pipe.send(Frame::empty(Kind::Taken, frame.stream));
    }
    Ok(())
}

fn weight(frame: &Frame) -> usize {
    HEADER_BYTES + frame.payload.len()
}
