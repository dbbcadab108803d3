//! A proxy's counts.

use larder_proto::wire::StatsReply;

/// Counts since the proxy started, and its present state.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Requests sent to a server, on a stream or not, heartbeats aside.
    pub server_rpcs: u64,
    /// Opens that found all their content in the cache.
    pub hits: u64,
    /// Opens that did not. An open that creates or truncates is neither a hit nor a miss.
    pub misses: u64,
    /// Chunks dropped to make room.
    pub evictions: u64,
    /// Disk space in use, bookkeeping and private copies included.
    pub cache_bytes: u64,
    /// The most disk space that the cache may use.
    pub cache_size: u64,
    /// Sessions open now, of all the proxy's clients.
    pub open_sessions: u64,
    /// File content received from the server.
    pub bytes_from_server: u64,
    /// File content sent to the server.
    pub bytes_to_server: u64,
    /// File content received from other proxies.
    pub bytes_from_peers: u64,
    /// Whether the proxy can reach the server, as far as it knows.
    pub server_reachable: bool,
    /// Whether the proxy holds a lease, and has checked what it cached before that began.
    pub lease_held: bool,
    /// Files with a delayed write that is closed and not yet on the server.
    pub unsent_files: u64,
    /// The bytes of those writes.
    pub unsent_bytes: u64,
    /// Closes through this proxy that made the server keep a conflict.
    pub conflicts: u64,
}

impl Stats {
    pub(crate) fn from_wire(reply: StatsReply) -> Self {
        Self {
            server_rpcs: reply.server_rpcs,
            hits: reply.hits,
            misses: reply.misses,
            evictions: reply.evictions,
            cache_bytes: reply.cache_bytes,
            cache_size: reply.cache_size,
            open_sessions: reply.open_sessions,
            bytes_from_server: reply.bytes_from_server,
            bytes_to_server: reply.bytes_to_server,
            bytes_from_peers: reply.bytes_from_peers,
            server_reachable: reply.server_reachable,
            lease_held: reply.lease_held,
            unsent_files: reply.unsent_files,
            unsent_bytes: reply.unsent_bytes,
            conflicts: reply.conflicts,
        }
    }
}
