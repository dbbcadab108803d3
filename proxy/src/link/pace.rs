//! Decides whether a link is slower than the compressor. No I/O and no clock.

use std::time::{Duration, Instant};

use larder_proto::limits::MIB;

/// A link with a shorter round trip is taken for fast until it shows otherwise.
const NEAR: Duration = Duration::from_millis(2);
/// One core compresses about 400 MB/s, and has other work too.
const FAST_BYTES_PER_SECOND: f64 = 250e6;
/// Just under what a gigabit link carries, if the processors are not what holds it back.
const SLOW_BYTES_PER_SECOND: f64 = 120e6;
/// With less than this on its way, the link may be idle and its rate says nothing.
const BACKLOG_MIN: u64 = MIB;
const MEASURE_FOR: Duration = Duration::from_millis(500);
const VERDICT_LASTS: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Pace {
    round_trip: Option<Duration>,
    latest_round_trips: [Duration; 2],
    /// Since when the link has been busy, and the bytes that it has carried.
    busy: Option<(Instant, u64)>,
    /// Whether it was slow, and when.
    verdict: Option<(bool, Instant)>,
}

impl Pace {
    pub(super) fn is_slow(&self, now: Instant) -> bool {
        match self.verdict.filter(|(_, at)| now - *at < VERDICT_LASTS) {
            Some((is_slow, _)) => is_slow,
            None => self.round_trip.is_none_or(|time| time > NEAR),
        }
    }

    /// One slow answer tells of a stall that is over, and two of a busy link.
    pub(super) fn recent_round_trip(&self) -> Duration {
        self.latest_round_trips[0].min(self.latest_round_trips[1])
    }

    pub(super) fn pinged(&mut self, time: Duration) {
        let before = self.round_trip.map_or(time, |_| self.latest_round_trips[1]);
        self.latest_round_trips = [before, time];
        self.round_trip = Some(self.round_trip.map_or(time, |least| least.min(time)));
    }

    /// `bytes` have crossed the link, and `backlog` are still to.
    pub(super) fn carried(&mut self, now: Instant, bytes: u64, backlog: u64) {
        let Some((since, total)) = self.busy.take().filter(|_| backlog >= BACKLOG_MIN) else {
            self.busy = (backlog >= BACKLOG_MIN).then_some((now, 0));
            return;
        };
        if now - since < MEASURE_FOR {
            self.busy = Some((since, total + bytes));
            return;
        }
        let rate = total as f64 / (now - since).as_secs_f64();
        // While it compresses, a low rate may be the compressor's, so that proves nothing.
        if rate > FAST_BYTES_PER_SECOND || (rate < SLOW_BYTES_PER_SECOND && !self.is_slow(now)) {
            self.verdict = Some((rate < SLOW_BYTES_PER_SECOND, now));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_stall_does_not_count_as_the_round_trip() {
        let mut pace = Pace::default();
        for (ping, recent) in [(30, 30), (6000, 30), (40, 40), (900, 40), (950, 900), (30, 30)] {
            pace.pinged(Duration::from_millis(ping));
            assert_eq!(pace.recent_round_trip(), Duration::from_millis(recent), "after {ping}");
        }
    }

    #[test]
    fn measured_rate_overrules_the_round_trip_for_a_while() {
        for (round_trip_ms, megabytes_per_second, backlog, is_slow) in [
            (20, 50, 4 * MIB, true),
            (20, 900, 4 * MIB, false),
            (1, 900, 4 * MIB, false),
            (1, 12, 4 * MIB, true),
            (1, 12, 0, false),
        ] {
            let (mut pace, start) = (Pace::default(), Instant::now());
            pace.pinged(Duration::from_millis(round_trip_ms));
            let at = |millis| start + Duration::from_millis(millis);
            (0..1000)
                .for_each(|millis| pace.carried(at(millis), megabytes_per_second * 1000, backlog));
            assert_eq!(
                [at(1000), at(99_000)].map(|now| pace.is_slow(now)),
                [is_slow, round_trip_ms > 2]
            );
        }
    }
}
