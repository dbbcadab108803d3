//! Many streams over one pair of byte streams, so that one login serves all of a proxy's connections.
//!
//! Invariant: data is sent only within the [window], which bounds every queue here.

mod frame;
mod stream;
#[cfg(test)]
mod tests;
mod window;

use std::collections::HashMap;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use parking_lot::Mutex;
use tokio::io::{AsyncBufRead, AsyncWrite, AsyncWriteExt, DuplexStream};
use tokio::sync::{Notify, SetOnce, mpsc};
use tokio::time::Instant;

use self::frame::{Frame, Kind};
pub use self::stream::Call;
use self::stream::{Entry, Stream};
use self::window::Window;

pub(crate) const BUFFER_BYTES: usize = 256 << 10;
/// A proxy has three, and as many again while it reconnects.
const STREAMS_MAX: usize = 64;

#[derive(Clone)]
pub struct Pipe(Arc<Shared>);

struct Shared {
    state: Mutex<State>,
    outbox: mpsc::UnboundedSender<Frame>,
    has_room: Notify,
    end: SetOnce<io::Error>,
}

struct State {
    streams: HashMap<u32, Entry>,
    last_stream: u32,
    window: Window,
    heard: Instant,
}

impl Pipe {
    /// The side that is called gets `calls`, and opens no stream itself.
    pub fn start(
        from: impl AsyncBufRead + Send + Unpin + 'static,
        to: impl AsyncWrite + Send + Unpin + 'static,
        calls: Option<mpsc::Sender<Call>>,
    ) -> Self {
        let ((outbox, frames), now) = (mpsc::unbounded_channel(), Instant::now());
        let state =
            State { streams: HashMap::new(), last_stream: 0, window: Window::new(now), heard: now };
        let (has_room, end) = Default::default();
        let pipe = Self(Arc::new(Shared { state: state.into(), outbox, has_room, end }));
        tokio::spawn(pipe.clone().run(pipe.clone().keep_reading(from, calls)));
        tokio::spawn(pipe.clone().run(keep_writing(to, frames)));
        pipe
    }

    /// On this process's standard input and output.
    pub fn on_stdio(calls: mpsc::Sender<Call>) -> io::Result<Self> {
        use tokio::net::unix::pipe::{Receiver, Sender};
        let [from, to] = [io::stdin().as_fd(), io::stdout().as_fd()].map(|fd| {
            enlarge(&fd);
            rustix::io::ioctl_fionbio(fd, true)?;
            fd.try_clone_to_owned()
        });
        // sshd gives pipes or sockets, and these work on both.
        let from = Receiver::from_owned_fd_unchecked(from?)?;
        let from = tokio::io::BufReader::with_capacity(BUFFER_BYTES, from);
        Ok(Self::start(from, Sender::from_owned_fd_unchecked(to?)?, Some(calls)))
    }

    /// Fails with the other side's reason, if it refuses.
    pub async fn open(&self, request: Bytes) -> io::Result<DuplexStream> {
        let id = {
            let mut state = self.0.state.lock();
            state.last_stream = state.last_stream.wrapping_add(1);
            state.last_stream
        };
        let mut stream = Stream::new(self, id)?;
        stream.ask(request).await?;
        let (near, far) = tokio::io::duplex(BUFFER_BYTES);
        tokio::spawn(stream.carry(far));
        Ok(near)
    }

    pub fn is_unused(&self) -> bool {
        self.0.state.lock().streams.is_empty()
    }

    /// The time since the last frame came.
    pub fn silence(&self) -> Duration {
        self.0.state.lock().heard.elapsed()
    }

    /// Ends every stream too.
    pub fn end(&self, why: io::Error) {
        let _ = self.0.end.set(why);
    }

    pub fn has_ended(&self) -> bool {
        self.0.end.initialized()
    }

    pub async fn ended(&self) -> io::Error {
        let why = self.0.end.wait().await;
        io::Error::new(why.kind(), why.to_string())
    }

    async fn run(self, half: impl Future<Output = io::Result<()>>) {
        tokio::select! {
            _ = self.ended() => {}
            ended = half => self.end(ended.err().unwrap_or(io::ErrorKind::BrokenPipe.into())),
        }
    }

    async fn keep_reading(
        self,
        mut from: impl AsyncBufRead + Unpin,
        calls: Option<mpsc::Sender<Call>>,
    ) -> io::Result<()> {
        for number in 0.. {
            let frame = Frame::read(&mut from, number).await?;
            self.0.state.lock().heard = Instant::now();
            match (frame.kind, &calls) {
                (Kind::Open, Some(calls)) => {
                    let call = Call::new(Stream::new(&self, frame.stream)?, frame.payload);
                    calls.send(call).await.map_err(|_| io::ErrorKind::BrokenPipe)?;
                }
                _ => self.deliver(frame)?,
            }
        }
        Ok(())
    }

    /// A frame may have crossed the close of its stream.
    fn deliver(&self, frame: Frame) -> io::Result<()> {
        let State { streams, window, .. } = &mut *self.0.state.lock();
        let Some(entry) = streams.get_mut(&frame.stream) else { return Ok(()) };
        if frame.kind != Kind::Taken {
            return entry.receive(frame);
        }
        window.arrive(&entry.take_oldest()?, Instant::now());
        self.0.has_room.notify_waiters();
        Ok(())
    }

    fn send(&self, frame: Frame) {
        // If the writer is gone, the pipe has ended.
        let _ = self.0.outbox.send(frame);
    }
}

async fn keep_writing(
    mut to: impl AsyncWrite + Unpin,
    mut frames: mpsc::UnboundedReceiver<Frame>,
) -> io::Result<()> {
    let (mut buffer, mut number) = (BytesMut::new(), 0);
    while let Some(frame) = frames.recv().await {
        frame.write_to(&mut buffer, number);
        number += 1;
        if frames.is_empty() || buffer.len() >= BUFFER_BYTES {
            to.write_all_buf(&mut buffer).await?;
        }
    }
    Ok(())
}

/// A kernel pipe of the usual 64 KiB would wake both of its ends for every frame.
pub(crate) fn enlarge(pipe: &impl AsFd) {
    let _ = rustix::pipe::fcntl_setpipe_size(pipe, BUFFER_BYTES);
}

fn broken(rule: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("the other side of ssh {rule}"))
}
