//! A thread that sleeps in a request for a lock. Only a signal can take it out of the kernel's queue.

use std::io::Result;
use std::os::unix::thread::JoinHandleExt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Once};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use libc::c_int;

const STACK_BYTES: usize = 256 << 10;
/// A signal that comes just before the thread's call is spent, so it is sent again.
const SIGNAL_EVERY: Duration = Duration::from_micros(50);

/// Dropping it interrupts the thread until that has ended.
pub struct Sleeper {
    thread: JoinHandle<()>,
    is_withdrawn: Arc<AtomicBool>,
}

impl Sleeper {
    /// `work` gets a function that tells it to return. From then on, its waits fail with EINTR.
    pub fn spawn(work: impl FnOnce(&dyn Fn() -> bool) + Send + 'static) -> Result<Self> {
        static HANDLER: Once = Once::new();
        HANDLER.call_once(handle_signal);
        let is_withdrawn = Arc::new(AtomicBool::new(false));
        let flag = is_withdrawn.clone();
        let builder = thread::Builder::new().name("lock-wait".into()).stack_size(STACK_BYTES);
        let thread = builder.spawn(move || {
            unblock_signal();
            work(&|| flag.load(Ordering::Acquire));
        })?;
        Ok(Self { thread, is_withdrawn })
    }
}

impl Drop for Sleeper {
    #[allow(unsafe_code)]
    fn drop(&mut self) {
        self.is_withdrawn.store(true, Ordering::Release);
        self.thread.thread().unpark();
        while !self.thread.is_finished() {
            // SAFETY: the thread is neither joined nor detached, so its id is valid.
            unsafe { libc::pthread_kill(self.thread.as_pthread_t() as _, libc::SIGRTMIN()) };
            thread::sleep(SIGNAL_EVERY);
        }
    }
}

/// Without `SA_RESTART`, or the kernel would take up the wait again.
#[allow(unsafe_code)]
fn handle_signal() {
    extern "C" fn ignore(_: c_int) {}
    // SAFETY: zeros are an empty mask and no flags, and the handler does nothing.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = ignore as extern "C" fn(c_int) as usize;
        libc::sigaction(libc::SIGRTMIN(), &raw const action, std::ptr::null_mut());
    }
}

/// Whoever started the process may have left it blocked.
#[allow(unsafe_code)]
fn unblock_signal() {
    // SAFETY: zeros are an empty set, which the calls only read and write.
    unsafe {
        let mut signals: libc::sigset_t = std::mem::zeroed();
        libc::sigaddset(&raw mut signals, libc::SIGRTMIN());
        libc::pthread_sigmask(libc::SIG_UNBLOCK, &raw const signals, std::ptr::null_mut());
    }
}
