//! What the server counts.

use std::sync::Arc;

use larder_proto::Counter;

use crate::{ChangeKind, ChangeRecord, Server};

#[derive(Default)]
pub(crate) struct Counters {
    pub bytes_sent: Counter,
    pub bytes_received: Counter,
    pub changes: Counter,
    pub conflicts: Counter,
    pub chunks_referred: Counter,
    pub chunks_from_memory: Counter,
    pub chunks_from_disk: Counter,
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
    /// How requests for chunks were answered: with a peer, or with content.
    pub chunks_referred: u64,
    pub chunks_from_memory: u64,
    pub chunks_from_disk: u64,
    pub memory_bytes: u64,
    pub peers: u64,
    pub chunks_with_peers: u64,
    pub pins: u64,
    pub uploads: u64,
    pub is_active: bool,
    pub leases: u64,
    pub available_bytes: u64,
}

impl Counters {
    pub(crate) fn count(&self, record: &ChangeRecord) {
        self.changes.add(u64::from(!matches!(record.kind, ChangeKind::Divert(_))));
        self.conflicts.add(u64::from(record.conflict.is_some()));
    }
}

impl Server {
    pub fn stats(&self) -> Stats {
        let (commons, export) = (&self.commons, self.export());
        let counters = &commons.counters;
        let (peers, chunks_with_peers) = commons.peers.counts();
        Stats {
            bytes_sent: counters.bytes_sent.get(),
            bytes_received: counters.bytes_received.get(),
            changes: counters.changes.get(),
            conflicts: counters.conflicts.get(),
            chunks_referred: counters.chunks_referred.get(),
            chunks_from_memory: counters.chunks_from_memory.get(),
            chunks_from_disk: counters.chunks_from_disk.get(),
            memory_bytes: commons.memory.used(),
            peers,
            chunks_with_peers,
            pins: Arc::strong_count(&counters.pins) as u64 - 1,
            uploads: commons.stagings.count(),
            is_active: export.is_ok(),
            leases: export.map_or(0, |export| export.leases.count()),
            available_bytes: commons.space().unwrap_or_default().available_bytes,
        }
    }
}
