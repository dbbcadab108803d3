//! What the proxy counts.

use std::sync::Arc;

use larder_proto::Counter;
use larder_proto::wire::ServerStats;

use crate::{Proxy, Shared, Volume};

/// The fields are described in `proxy.proto`.
pub type Stats = larder_proto::wire::StatsReply;

#[derive(Default)]
pub(crate) struct Counters {
    pub server_rpcs: Counter,
    pub hits: Counter,
    pub misses: Counter,
    pub open_sessions: Counter,
    pub bytes_from_server: Counter,
    pub bytes_to_server: Counter,
    pub conflicts: Counter,
    pub files_prefetched: Counter,
    pub chunks_from_memory: Counter,
    pub chunks_from_disk: Counter,
    pub chunks_from_peers: Counter,
    pub chunks_from_server_memory: Counter,
    pub chunks_from_server_disk: Counter,
    pub bytes_from_peers: Counter,
    pub bytes_to_peers: Counter,
    pub peers_dropped: Counter,
}

impl Proxy {
    pub fn stats(&self) -> Stats {
        let (Shared { counters, cache, chunks, .. }, volumes) =
            (&*self.shared, self.grafts.volumes());
        // The observer's come first, so that a file which is just being parked is not missed.
        let unsent = std::iter::once(self.unsent_of_observer())
            .chain(volumes.iter().map(|volume| volume.write_back.unsent()));
        let (unsent_files, unsent_bytes) =
            unsent.fold(self.strays.unsent(), |sum, it| (sum.0 + it.0, sum.1 + it.1));
        let server = |volume: &Arc<Volume>| ServerStats {
            path: volume.graft.top.to_bytes(),
            address: volume.graft.server.clone(),
            reachable: volume.link.is_up(),
            lease_held: volume.lease.is_held(),
            has_joined_peers: volume
                .content
                .member
                .as_ref()
                .is_some_and(|member| member.has_joined()),
        };
        let servers: Vec<_> = volumes.iter().map(server).collect();

        Stats {
            server_rpcs: counters.server_rpcs.get(),
            hits: counters.hits.get(),
            misses: counters.misses.get(),
            evictions: cache.evictions(),
            cache_bytes: cache.used(),
            cache_size: cache.capacity(),
            open_sessions: counters.open_sessions.get(),
            bytes_from_server: counters.bytes_from_server.get(),
            bytes_to_server: counters.bytes_to_server.get(),
            server_reachable: servers.iter().all(|server| server.reachable),
            lease_held: servers.iter().all(|server| server.lease_held),
            servers,
            memory_bytes: chunks.memory.used(),
            chunks_from_memory: counters.chunks_from_memory.get(),
            chunks_from_disk: counters.chunks_from_disk.get(),
            chunks_from_peers: counters.chunks_from_peers.get(),
            chunks_from_server_memory: counters.chunks_from_server_memory.get(),
            chunks_from_server_disk: counters.chunks_from_server_disk.get(),
            bytes_from_peers: counters.bytes_from_peers.get(),
            bytes_to_peers: counters.bytes_to_peers.get(),
            peers_dropped: counters.peers_dropped.get(),
            unsent_files,
            unsent_bytes,
            conflicts: counters.conflicts.get(),
            files_prefetched: counters.files_prefetched.get(),
        }
    }
}
