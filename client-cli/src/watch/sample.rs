//! Asks the proxy for its counts at a steady pace, and works out what each interval added.
//!
//! An interval has figures only if the same proxy seems to have answered at both of its ends.

use std::time::{Duration, Instant, SystemTime};

use futures::{Stream, stream};
use larder_client::{Client, Stats};
use larder_proto::Errno;
use serde::Serialize;
use tokio::time::{MissedTickBehavior, timeout};

use crate::failure::{Failure, Result};

/// The counts are in the proxy's memory, so one that takes longer is frozen or cut off.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) struct Sample {
    pub(crate) time: SystemTime,
    pub(crate) stats: Result<Stats>,
    pub(crate) interval: Option<Interval>,
}

/// What happened since the sample before. The field names are those of `--json`.
#[derive(Debug, Default, PartialEq, Serialize)]
pub(crate) struct Interval {
    pub(super) seconds: f64,
    pub(super) hits: u64,
    pub(super) misses: u64,
    pub(super) server_rpcs: u64,
    pub(super) evictions: u64,
    pub(super) bytes_from_server: u64,
    pub(super) bytes_to_server: u64,
    pub(super) bytes_from_peers: u64,
    pub(super) bytes_to_peers: u64,
    pub(super) peers_dropped: u64,
    pub(super) chunks_from_memory: u64,
    pub(super) chunks_from_disk: u64,
    pub(super) chunks_from_peers: u64,
    pub(super) chunks_from_server_memory: u64,
    pub(super) chunks_from_server_disk: u64,
}

/// An endless stream, whose first sample comes at once.
pub(super) fn every(client: &Client, period: Duration) -> impl Stream<Item = Sample> {
    let mut ticks = tokio::time::interval(period);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    stream::unfold((ticks, None::<(Instant, Stats)>), move |(mut ticks, before)| async move {
        ticks.tick().await;
        let stats = ask(client).await;
        let now = stats.as_ref().ok().map(|stats| (Instant::now(), stats.clone()));
        let ends = before.as_ref().zip(now.as_ref());
        let interval = ends.and_then(|(old, new)| Interval::between(&old.1, &new.1, new.0 - old.0));
        // A proxy that is only slow keeps its counts, so the interval stretches until it answers.
        let is_slow = stats.as_ref().is_err_and(|failure| failure.is(Errno::ETIMEDOUT));
        let before = if is_slow { before } else { now };
        Some((Sample { time: SystemTime::now(), stats, interval }, (ticks, before)))
    })
}

async fn ask(client: &Client) -> Result<Stats> {
    let reply = timeout(ANSWER_TIMEOUT, client.stats()).await;
    Ok(reply.map_err(|_| Failure::new(Errno::ETIMEDOUT, "the proxy does not answer"))??)
}

impl Interval {
    /// `None` if a count went back, which means that the proxy started again in between.
    fn between(old: &Stats, new: &Stats, elapsed: Duration) -> Option<Self> {
        Some(Self {
            seconds: Some(elapsed.as_secs_f64()).filter(|&seconds| seconds > 0.0)?,
            hits: new.hits.checked_sub(old.hits)?,
            misses: new.misses.checked_sub(old.misses)?,
            server_rpcs: new.server_rpcs.checked_sub(old.server_rpcs)?,
            evictions: new.evictions.checked_sub(old.evictions)?,
            bytes_from_server: new.bytes_from_server.checked_sub(old.bytes_from_server)?,
            bytes_to_server: new.bytes_to_server.checked_sub(old.bytes_to_server)?,
            bytes_from_peers: new.bytes_from_peers.checked_sub(old.bytes_from_peers)?,
            bytes_to_peers: new.bytes_to_peers.checked_sub(old.bytes_to_peers)?,
            peers_dropped: new.peers_dropped.checked_sub(old.peers_dropped)?,
            chunks_from_memory: new.chunks_from_memory.checked_sub(old.chunks_from_memory)?,
            chunks_from_disk: new.chunks_from_disk.checked_sub(old.chunks_from_disk)?,
            chunks_from_peers: new.chunks_from_peers.checked_sub(old.chunks_from_peers)?,
            chunks_from_server_memory: new
                .chunks_from_server_memory
                .checked_sub(old.chunks_from_server_memory)?,
            chunks_from_server_disk: new
                .chunks_from_server_disk
                .checked_sub(old.chunks_from_server_disk)?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_count_that_went_back_spoils_the_whole_interval() {
        let (mut old, mut new) = (Stats::default(), Stats::default());
        (old.hits, new.hits, new.bytes_to_server) = (5, 7, 100);
        let interval = Interval::between(&old, &new, Duration::from_millis(500)).unwrap();
        assert_eq!((interval.seconds, interval.hits, interval.bytes_to_server), (0.5, 2, 100));

        new.hits = 4;
        assert_eq!(Interval::between(&old, &new, Duration::from_millis(500)), None);
    }
}
