//! Runs the kernel's calls.
//!
//! One thread reads them. It runs each for as long as it does not have to wait, which for a warm
//! open or lookup is to the end, and leaves the rest to the runtime.

use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::Fs;

/// Waking a sleeping thread costs more than a warm call does, most of all in a virtual machine. A
/// program that works through many files makes its next call within this time.
const STAY_AWAKE: Duration = Duration::from_micros(50);

pub(crate) struct Adapter {
    pub(super) fs: Arc<Fs>,
    runtime: tokio::runtime::Handle,
}

impl Adapter {
    pub(crate) fn new(fs: Arc<Fs>) -> Self {
        Self { fs, runtime: tokio::runtime::Handle::current() }
    }

    pub(super) fn run<F: Future<Output = ()> + Send + 'static>(
        &self,
        call: impl FnOnce(Arc<Fs>) -> F,
    ) {
        let _runtime = self.runtime.enter();
        let mut call = Box::pin(call(self.fs.clone()));
        // A task is polled once when it is spawned, and leaves its real waker then.
        if call.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
            self.runtime.spawn(call);
        } else {
            self.stay_awake();
        }
    }

    /// Returns once the next call is there, or is not about to come.
    fn stay_awake(&self) {
        let (Some(device), began) = (self.fs.device.get(), Instant::now()) else { return };
        while poll(&mut [PollFd::new(device, PollFlags::IN)], Some(&Timespec::default())) == Ok(0)
            && began.elapsed() < STAY_AWAKE
        {
            std::thread::yield_now();
        }
    }
}
