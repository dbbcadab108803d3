//! Reads the kernel's calls.
//!
//! One thread does that. It runs each call for as long as it does not have to wait, which for a warm
//! open or lookup is to the end, and leaves the rest to the runtime.

use std::io;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use rustix::io::Errno as Os;
use tokio::runtime::Handle;

use super::device::{Device, MESSAGE_BYTES_MAX};
use super::dispatch;
use super::patience::{LetGo, Pending};
use super::reply::Reply;
use super::request::{Call, Header, Message, decode};
use crate::vfs::Vfs;

/// Waking a sleeping thread costs more than a warm call does, most of all in a virtual machine. A
/// program that works through many files makes its next call within this time.
const STAY_AWAKE: Duration = Duration::from_micros(50);
/// A busy mount's queue may never be empty. It holds fewer calls than this, one for each thread and
/// a few hundred in the background.
const DRAIN_CALLS_MAX: u32 = 1 << 14;

struct Session {
    device: Arc<Device>,
    vfs: Arc<Vfs>,
    let_go: Arc<LetGo>,
    runtime: Handle,
}

/// Returns once the kernel has closed the connection. Blocks.
pub(crate) fn serve(device: Arc<Device>, vfs: Arc<Vfs>, runtime: Handle) -> io::Result<()> {
    let _runtime = runtime.enter();
    let session = Session { device, vfs, let_go: Arc::default(), runtime: runtime.clone() };
    let ended = session.run();
    session.device.stop_draining();
    ended
}

impl Session {
    fn run(&self) -> io::Result<()> {
        let mut buffer = vec![0; MESSAGE_BYTES_MAX];
        let (mut drains, mut calls, mut awake_until) = (Vec::new(), 0, Instant::now());
        loop {
            let last = calls + u64::from(DRAIN_CALLS_MAX);
            drains.extend(self.device.take_drains().into_iter().map(|drain| (last, drain)));
            match self.device.read(&mut buffer) {
                Ok(Some(message)) => {
                    calls += 1;
                    if self.take(message) {
                        awake_until = Instant::now() + STAY_AWAKE;
                    }
                    drains.retain(|(last, _)| *last > calls);
                }
                Ok(None) => {
                    drains.clear();
                    if Instant::now() < awake_until {
                        std::thread::yield_now();
                    } else {
                        self.device.sleep()?;
                    }
                }
                // The call was withdrawn as it was read.
                Err(Os::INTR | Os::NOENT) => {}
                Err(Os::NODEV) => return Ok(()),
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// True if the message has been dealt with in full.
    fn take(&self, message: &[u8]) -> bool {
        let Some((header, message)) = decode(message) else { return true };
        match message {
            Ok(Message::Call(call)) => return self.begin(header, call),
            Ok(Message::Forget(nodes)) => {
                for (node, count) in nodes {
                    self.vfs.forget(node, count);
                }
            }
            Ok(Message::Interrupt { unique }) => self.vfs.waiters.interrupt(unique),
            Ok(Message::Init { .. }) => self.device.answer(header.unique, &Reply::errno(libc::EIO)),
            Err(error) => self.device.answer(header.unique, &Reply::error(error)),
        }
        true
    }

    fn begin(&self, header: Header, call: Call) -> bool {
        let word = dispatch::word(&call);
        let (mut work, stake) = dispatch::start(&self.vfs, header, call);
        // A task is polled once when it is spawned, and leaves its real waker then.
        match work.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(reply) => {
                self.device.answer(header.unique, &reply);
                true
            }
            Poll::Pending => {
                let pending =
                    Pending::new(&self.let_go, &self.device, &self.vfs, header, word, stake);
                self.runtime.spawn(pending.finish(work));
                false
            }
        }
    }
}
