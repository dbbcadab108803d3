//! Which connection content takes, and whether it is compressed.
//!
//! Bulk transfers share one lane. While that is busy, opens and listings take the other, so that
//! they do not queue behind a window of data. It connects at its first use.

use std::sync::Arc;
use std::time::Instant;

use larder_proto::limits::KIB;

use super::Link;
use super::connect::Client;
use crate::Compress;

const BUSY_BYTES: u64 = 512 * KIB;

#[derive(Clone, Copy, Default)]
pub(crate) struct Lane(pub(super) usize);

/// Bytes on their way on a lane.
pub(crate) struct Load {
    link: Arc<Link>,
    lane: Lane,
    bytes: u64,
}

impl Link {
    pub(crate) fn lane(&self, is_bulk: bool) -> Lane {
        let [first, second] = [0, 1].map(|lane| self.loads[lane].get());
        Lane(usize::from(if is_bulk {
            second > first.max(BUSY_BYTES)
        } else {
            first > second.max(BUSY_BYTES)
        }))
    }

    pub(crate) fn load(self: &Arc<Self>, lane: Lane, bytes: u64) -> Load {
        self.loads[lane.0].add(bytes);
        Load { link: self.clone(), lane, bytes }
    }

    pub(crate) fn compresses(&self) -> bool {
        match self.compress {
            Compress::Auto => self.pace.lock().is_slow(Instant::now()),
            Compress::Always => true,
            Compress::Never => false,
        }
    }

    pub(super) fn on(&self, lane: Lane) -> Client {
        self.servers.active().on(lane)
    }

    pub(super) fn prompt(&self) -> Client {
        self.on(self.lane(false))
    }
}

impl Load {
    /// They took `bytes` of the link.
    pub(super) fn arrived(self, bytes: u64) {
        let backlog = self.link.loads[self.lane.0].get();
        self.link.pace.lock().carried(Instant::now(), bytes, backlog);
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.link.loads[self.lane.0].subtract(self.bytes);
    }
}
