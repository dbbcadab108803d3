//! How many bytes may be on their way through a pipe. No I/O and no clock.
//!
//! Whatever is sent beyond what the link holds waits in the buffers of ssh and the kernel, where a
//! small call cannot pass it. So the window follows what arrives in one round trip of the idle link,
//! and in a short queue on top of that.

use std::time::Duration;

use tokio::time::Instant;

const BYTES_MIN: usize = 16 << 10;
/// It takes 16 ms at 2 Mbit/s.
const FRAME_BYTES_MIN: usize = 4 << 10;
const BYTES_FIRST: usize = 128 << 10;
pub(super) const BYTES_MAX: usize = 32 << 20;
/// The queue may take this part of a round trip.
const QUEUE_SHARE: f64 = 0.4;
/// A shorter queue runs dry whenever a process on the way waits for a core.
const QUEUE_MIN: Duration = Duration::from_millis(8);
/// The shortest round trip is forgotten after one to two of these, since a route can change.
const MEMORY: Duration = Duration::from_secs(10);

pub(super) struct Window {
    size: usize,
    in_flight: usize,
    delivered: u64,
    /// In the last span of [`MEMORY`], and in the one that began at `span_began`.
    shortest: [Duration; 2],
    span_began: Instant,
}

/// A frame on its way.
pub(super) struct Sent {
    pub bytes: usize,
    at: Instant,
    delivered_before: u64,
    /// The link had all that it could take, so what arrived meanwhile shows its rate.
    is_telling: bool,
}

impl Window {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            size: BYTES_FIRST,
            in_flight: 0,
            delivered: 0,
            shortest: [Duration::MAX; 2],
            span_began: now,
        }
    }

    pub(super) fn frame_bytes(&self) -> usize {
        FRAME_BYTES_MIN.max(self.size / 16)
    }

    /// For a stream that has `own` bytes on their way. One that has few never waits for the others.
    pub(super) fn admits(&self, own: usize) -> bool {
        self.in_flight < self.size || own < self.size / 4
    }

    pub(super) fn send(&mut self, bytes: usize, now: Instant) -> Sent {
        self.in_flight += bytes;
        Sent {
            bytes,
            at: now,
            delivered_before: self.delivered,
            is_telling: self.in_flight >= self.size / 2,
        }
    }

    pub(super) fn arrive(&mut self, sent: &Sent, now: Instant) {
        self.give_up(sent);
        self.delivered += sent.bytes as u64;
        let round_trip = now - sent.at;
        let idle = self.note_round_trip(round_trip, now);
        let queue = idle.mul_f64(QUEUE_SHARE).max(QUEUE_MIN);
        let delivered = (self.delivered - sent.delivered_before) as f64;
        let fitting = (delivered * (idle + queue).div_duration_f64(round_trip)) as usize;
        let size = if sent.at < self.span_began {
            self.size
        } else if round_trip < idle + queue {
            self.size.max(fitting.min(self.size + sent.bytes))
        } else if sent.is_telling {
            fitting.clamp(self.size.saturating_sub(sent.bytes / 2), self.size)
        } else {
            self.size
        };
        self.size = size.clamp(BYTES_MIN, BYTES_MAX);
    }

    pub(super) fn give_up(&mut self, sent: &Sent) {
        self.in_flight -= sent.bytes;
    }

    /// Returns that of the idle link.
    fn note_round_trip(&mut self, time: Duration, now: Instant) -> Duration {
        if now - self.span_began > MEMORY {
            (self.shortest, self.span_began) = ([self.shortest[1], time], now);
            // The queue must run dry once in each span, or it would come to count as the link's.
            self.size /= 2;
        }
        self.shortest[1] = self.shortest[1].min(time);
        self.shortest[0].min(self.shortest[1])
    }
}
