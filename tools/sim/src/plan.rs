//! What a seed decides before its run begins: who takes part, what they do, and what can go wrong.

use std::time::Duration;

use larder_proto::limits::{CHUNK_BYTES_MAX, SMALL_FILE_BYTES};
use larder_proxy::Mode;

use crate::faults::Fault;
use crate::kernel::{Millis, between, one_in, pick};
use crate::workload::Job;

#[derive(Debug)]
pub(crate) struct Plan {
    /// Only the first proxy changes anything, through one program.
    pub has_lone_writer: bool,
    pub proxies: Vec<Member>,
    pub jobs: u64,
    /// To draw from. Each run has few kinds of job and fault, so that rare pairs meet often.
    pub mix: Vec<Job>,
    pub faults: Vec<Fault>,
    /// In jobs, on average.
    pub fault_every: u64,
    pub names: &'static [&'static str],
    /// Of some files: too much for a batch, or so much that a delayed change of one is a patch.
    pub large_bytes: u64,
    /// Programs keep a close that has failed, as a mount does.
    pub parks: bool,
    pub latency_max: Millis,
    pub pause_max: Millis,
    pub term: Millis,
    pub timeout: Duration,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Member {
    pub mode: Mode,
    pub write_delay: Duration,
    pub programs: u64,
    pub prefetches: bool,
    pub has_memory_cache: bool,
}

impl Plan {
    pub(crate) fn new() -> Self {
        let has_lone_writer = one_in(3);
        let mut proxies = Vec::from_iter((0..pick(&[2, 2, 3])).map(|_| Member::new()));
        if !one_in(10) {
            proxies[0].mode = Mode::Delayed;
        }
        if has_lone_writer {
            proxies[0].programs = 1;
            proxies.truncate(between(1..=3) as usize);
        }
        let faults = match between(0..=5) {
            0 => Vec::new(),
            1 | 2 => some_of(Fault::HARMLESS),
            _ => vec![pick(Fault::HARMLESS), pick(Fault::HARMFUL), pick(Fault::HARMFUL)],
        };
        Self {
            has_lone_writer,
            proxies,
            jobs: between(15..=60),
            mix: [&[Job::Write, Job::Read], &some_of(Job::ALL)[..], &some_of(Job::ALL)].concat(),
            faults,
            fault_every: pick(&[2, 5, 10]),
            names: pick(&[&["a", "b"][..], &["a", "b", "c"]]),
            large_bytes: match between(0..=47) {
                0 => SMALL_FILE_BYTES,
                1..=4 => CHUNK_BYTES_MAX,
                _ => 0,
            },
            parks: one_in(4),
            latency_max: pick(&[1, 10, 10, 40]),
            pause_max: pick(&[5, 60, 400]),
            term: pick(&[2000, 2000, 4000]),
            timeout: Duration::from_secs(pick(&[3, 10, 10])),
        }
    }
}

impl Member {
    fn new() -> Self {
        Self {
            mode: pick(&[Mode::Delayed, Mode::Delayed, Mode::Lease, Mode::Lease, Mode::Check]),
            write_delay: Duration::from_millis(pick(&[20, 300, 3_600_000, 3_600_000])),
            programs: pick(&[1, 1, 2]),
            prefetches: one_in(3),
            has_memory_cache: one_in(2),
        }
    }
}

fn some_of<T: Clone>(all: &[T]) -> Vec<T> {
    all.iter().filter(|_| one_in(2)).cloned().chain([pick(all)]).collect()
}
