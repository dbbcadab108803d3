//! Notices that the machine has been suspended.
//!
//! The kernel may cache a name for what is left of the lease, but its clock for that stands still
//! during a suspend, and the lease's does not.

use std::io;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use larder_proto::since_boot;
use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
    timerfd_settime,
};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// A longer suspend is noticed as it ends, and a shorter one within this time.
const LOOK_EVERY: Timespec = Timespec { tv_sec: 0, tv_nsec: 500_000_000 };

pub(crate) struct Resumes {
    /// On the clock that runs during a suspend, so it has expired when a long one ends.
    timer: AsyncFd<OwnedFd>,
    last: Reading,
}

/// The clock that runs during a suspend, read between two readings of the one that does not.
#[derive(Clone, Copy)]
struct Reading {
    before: Instant,
    since_boot: Duration,
    after: Instant,
}

impl Resumes {
    pub(crate) fn watch() -> io::Result<Self> {
        let flags = TimerfdFlags::CLOEXEC | TimerfdFlags::NONBLOCK;
        let timer = timerfd_create(TimerfdClockId::Boottime, flags)?;
        let period = Itimerspec { it_interval: LOOK_EVERY, it_value: LOOK_EVERY };
        timerfd_settime(&timer, TimerfdTimerFlags::empty(), &period)?;
        #[allow(deprecated, reason = "it is sound for an OwnedFd, and its successor is unsafe")]
        let timer = AsyncFd::with_interest(timer, Interest::READABLE)?;
        Ok(Self { timer, last: Reading::now() })
    }

    /// Returns once the machine has been suspended since the last call.
    pub(crate) async fn next(&mut self) -> io::Result<()> {
        loop {
            let expire = |timer: &OwnedFd| Ok(rustix::io::read(timer, &mut [0; 8])?);
            self.timer.async_io(Interest::READABLE, expire).await?;
            let earlier = std::mem::replace(&mut self.last, Reading::now());
            if self.last.has_slept_since(earlier) {
                return Ok(());
            }
        }
    }
}

impl Reading {
    fn now() -> Self {
        Self { before: Instant::now(), since_boot: since_boot(), after: Instant::now() }
    }

    /// The two clocks have one rate, so only a suspend lets more time pass on the inner one.
    fn has_slept_since(self, earlier: Self) -> bool {
        self.since_boot - earlier.since_boot > self.after - earlier.before
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn suspend_is_told_from_a_thread_that_was_held_up() {
        let start = Instant::now();
        let reading = |[before, since_boot, after]: [u64; 3]| Reading {
            before: start + Duration::from_millis(before),
            since_boot: Duration::from_millis(since_boot),
            after: start + Duration::from_millis(after),
        };
        for (earlier, later, has_slept) in [
            ([0, 7000, 0], [500, 7500, 500], false),
            ([0, 7000, 300], [500, 7900, 900], false),
            ([0, 7000, 0], [500, 7501, 500], true),
            ([0, 7000, 0], [1, 3_607_000, 1], true),
        ] {
            assert_eq!(reading(later).has_slept_since(reading(earlier)), has_slept, "{later:?}");
        }
    }
}
