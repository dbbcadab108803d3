//! Which metrics there are. Their names are part of the public surface.

use std::fmt;
use std::sync::Arc;

use larder_access::Gate;
use larder_proxy::Proxy;
use larder_server::Server;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::metrics::{counter::ConstCounter, gauge::ConstGauge};

pub(crate) struct Readings {
    prefix: &'static str,
    gate: Arc<Gate>,
    read: Box<dyn Fn() -> Vec<Reading> + Send + Sync>,
}

/// Kind, name, value, help. A counter's name gets `_total`.
type Reading = (MetricType, &'static str, u64, &'static str);

pub(crate) fn of_server(server: Server, gate: Arc<Gate>) -> Readings {
    let read = move || {
        let stats = server.stats();
        vec![
            (Counter, "sent_bytes", stats.bytes_sent, "File content sent to proxies."),
            (Counter, "received_bytes", stats.bytes_received, "File content received."),
            (Counter, "changes", stats.changes, "Publishes and other changes applied."),
            (Counter, "conflicts", stats.conflicts, "Versions kept as conflicts."),
            (Counter, "chunks_referred", stats.chunks_referred, "Requests sent on to a peer."),
            (Counter, "chunks_from_memory", stats.chunks_from_memory, "Chunks sent from memory."),
            (Counter, "chunks_from_disk", stats.chunks_from_disk, "Chunks sent from disk."),
            (Gauge, "memory_bytes", stats.memory_bytes, "Chunks in memory."),
            (Gauge, "peers", stats.peers, "Proxies that share chunks."),
            (Gauge, "chunks_with_peers", stats.chunks_with_peers, "Chunks in the directory."),
            (Gauge, "pins", stats.pins, "Versions held open for proxies."),
            (Gauge, "uploads", stats.uploads, "Files being staged."),
            (Gauge, "active", stats.is_active.into(), "1 unless it stands by in a cluster."),
            (Gauge, "leases", stats.leases, "Proxies that hold a lease."),
            (Gauge, "available_bytes", stats.available_bytes, "Room under the export."),
        ]
    };
    Readings { prefix: "larder_server_", gate, read: Box::new(read) }
}

pub(crate) fn of_proxy(proxy: Proxy, gate: Arc<Gate>) -> Readings {
    let read = move || {
        let stats = proxy.stats();
        vec![
            (Counter, "server_rpcs", stats.server_rpcs, "Requests sent, heartbeats aside."),
            (Counter, "hits", stats.hits, "Opens that found their content cached."),
            (Counter, "misses", stats.misses, "Opens that did not."),
            (Counter, "evictions", stats.evictions, "Chunks dropped to make room."),
            (Counter, "from_server_bytes", stats.bytes_from_server, "File content fetched."),
            (Counter, "to_server_bytes", stats.bytes_to_server, "File content sent."),
            (Counter, "from_peers_bytes", stats.bytes_from_peers, "File content from peers."),
            (Counter, "conflicts", stats.conflicts, "Closes that left a conflict."),
            (Counter, "to_peers_bytes", stats.bytes_to_peers, "File content sent to peers."),
            (Counter, "peers_dropped", stats.peers_dropped, "Peers found dead, slow or wrong."),
            (Counter, "chunks_from_memory", stats.chunks_from_memory, "Hits in memory."),
            (Counter, "chunks_from_disk", stats.chunks_from_disk, "Hits on disk."),
            (Counter, "chunks_from_peers", stats.chunks_from_peers, "Hits at a peer."),
            (
                Counter,
                "chunks_from_server_memory",
                stats.chunks_from_server_memory,
                "Hits in the server's memory.",
            ),
            (
                Counter,
                "chunks_from_server_disk",
                stats.chunks_from_server_disk,
                "Reads of the server's disk.",
            ),
            (Gauge, "memory_bytes", stats.memory_bytes, "Chunks in memory."),
            (Gauge, "cache_bytes", stats.cache_bytes, "Disk space in use."),
            (Gauge, "cache_size_bytes", stats.cache_size, "The bound on that."),
            (Gauge, "open_sessions", stats.open_sessions, "Sessions open."),
            (Gauge, "unsent_files", stats.unsent_files, "Delayed writes not yet sent."),
            (Gauge, "unsent_bytes", stats.unsent_bytes, "Their size."),
            (Gauge, "server_reachable", stats.server_reachable.into(), "1 if the server answers."),
            (Gauge, "lease_held", stats.lease_held.into(), "1 if the proxy holds a lease."),
        ]
    };
    Readings { prefix: "larder_proxy_", gate, read: Box::new(read) }
}

fn of_process() -> Option<[Reading; 2]> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let resident = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    let resident_kib: u64 = resident.split_whitespace().next()?.parse().ok()?;
    let descriptors = std::fs::read_dir("/proc/self/fd").ok()?.count() as u64;
    Some([
        (Gauge, "resident_memory_bytes", resident_kib << 10, "Resident memory."),
        (Gauge, "open_fds", descriptors, "Open descriptors."),
    ])
}

impl Collector for Readings {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let traffic = self.gate.traffic();
        let common = [
            (Gauge, "connections", traffic.connections, "Connections open."),
            (Counter, "calls", traffic.calls, "Calls received."),
            (Counter, "refusals", traffic.refusals, "Calls without a ticket or past a limit."),
        ];
        let own = (self.read)().into_iter().chain(common).map(|it| (self.prefix, it));
        let process = of_process().into_iter().flatten().map(|it| ("process_", it));
        for (prefix, (kind, name, value, help)) in own.chain(process) {
            let name = format!("{prefix}{name}");
            let sample = encoder.encode_descriptor(&name, help, None, kind)?;
            match kind {
                Counter => ConstCounter::new(value).encode(sample)?,
                _ => ConstGauge::new(value).encode(sample)?,
            }
        }
        Ok(())
    }
}

impl fmt::Debug for Readings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.prefix)
    }
}
