//! The clock of leases and terms.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// It runs on while the machine sleeps, as the other side's does.
pub fn since_boot() -> Duration {
    let time = clock_gettime(ClockId::Boottime);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}
