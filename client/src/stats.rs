//! A proxy's counts.

use std::path::PathBuf;

use larder_proto::wire::{self, StatsReply};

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
    /// Whether the proxy can reach every server, as far as it knows.
    pub server_reachable: bool,
    /// Whether the proxy holds a lease from every server, and has checked what it cached before that began.
    pub lease_held: bool,
    /// Files with a delayed write that is closed and not yet on the server.
    pub unsent_files: u64,
    /// The bytes of those writes.
    pub unsent_bytes: u64,
    /// Closes through this proxy that made the server keep a conflict.
    pub conflicts: u64,
    /// Chunks that reads found in the proxy's memory. One that was fetched ahead counts for its source.
    pub chunks_from_memory: u64,
    /// Chunks found on the proxy's disk.
    pub chunks_from_disk: u64,
    /// Chunks that a peer gave.
    pub chunks_from_peers: u64,
    /// Chunks that the server had in memory.
    pub chunks_from_server_memory: u64,
    /// Chunks that the server read from its disk.
    pub chunks_from_server_disk: u64,
    /// File content sent to other proxies.
    pub bytes_to_peers: u64,
    /// Times that a peer was given up for being dead, slow or wrong.
    pub peers_dropped: u64,
    /// Memory that holds chunks.
    pub memory_bytes: u64,
    /// Files fetched on a guess that a program would open them.
    pub files_prefetched: u64,
    /// The proxy's servers, by path.
    pub servers: Vec<ServerStats>,
}

/// How a proxy stands with one of its servers.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ServerStats {
    /// Where its export is in the tree, with a leading `/`.
    pub path: PathBuf,
    /// `HOST:PORT`, or `[USER@]HOST:PATH`.
    pub address: String,
    /// Whether the proxy can reach it, as far as it knows.
    pub reachable: bool,
    /// Whether the proxy holds a lease from it.
    pub lease_held: bool,
    /// Whether the proxy is one of the export's peers.
    pub has_joined_peers: bool,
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
            files_prefetched: reply.files_prefetched,
            chunks_from_memory: reply.chunks_from_memory,
            chunks_from_disk: reply.chunks_from_disk,
            chunks_from_peers: reply.chunks_from_peers,
            chunks_from_server_memory: reply.chunks_from_server_memory,
            chunks_from_server_disk: reply.chunks_from_server_disk,
            bytes_to_peers: reply.bytes_to_peers,
            peers_dropped: reply.peers_dropped,
            memory_bytes: reply.memory_bytes,
            servers: reply.servers.into_iter().map(ServerStats::from_wire).collect(),
        }
    }
}

impl ServerStats {
    fn from_wire(sent: wire::ServerStats) -> Self {
        Self {
            path: crate::status::rooted(&sent.path),
            address: larder_proto::sanitize(&sent.address),
            reachable: sent.reachable,
            lease_held: sent.lease_held,
            has_joined_peers: sent.has_joined_peers,
        }
    }
}
