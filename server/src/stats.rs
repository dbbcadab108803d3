//! What the server counts.

use std::sync::Arc;

use larder_proto::Counter;

use crate::export::Export;

#[derive(Default)]
pub(crate) struct Counters {
    pub bytes_sent: Counter,
    pub bytes_received: Counter,
    pub changes: Counter,
    pub conflicts: Counter,
    /// Each pin holds a clone.
    pub pins: Arc<()>,
}

/// Counts since the start, and the present state.
#[derive(Clone, Copy, Debug)]
pub struct Stats {
    /// File content only, as is the next.
    pub bytes_sent: u64,
    pub bytes_received: u64,
    pub changes: u64,
    pub conflicts: u64,
    pub pins: u64,
    pub uploads: u64,
    pub leases: u64,
    pub available_bytes: u64,
}

impl Export {
    pub(crate) fn stats(&self) -> Stats {
        let counters = &self.counters;
        Stats {
            bytes_sent: counters.bytes_sent.get(),
            bytes_received: counters.bytes_received.get(),
            changes: counters.changes.get(),
            conflicts: counters.conflicts.get(),
            pins: Arc::strong_count(&counters.pins) as u64 - 1,
            uploads: self.stagings.count(),
            leases: self.leases.count(),
            available_bytes: self.space().unwrap_or_default().available_bytes,
        }
    }
}
