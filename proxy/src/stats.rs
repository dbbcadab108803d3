//! What the proxy counts.

use larder_proto::Counter;

use crate::Proxy;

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
}

impl Proxy {
    pub fn stats(&self) -> Stats {
        let (counters, cache) = (&self.home.counters, &self.home.cache);
        let (unsent_files, unsent_bytes) = self.home.delayed.unsent();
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
            bytes_from_peers: 0,
            server_reachable: self.home.link.is_up(),
            lease_held: self.home.lease.is_held(),
            unsent_files,
            unsent_bytes,
            conflicts: counters.conflicts.get(),
        }
    }
}
