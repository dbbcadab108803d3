//! Proxies that fetch chunks from each other.

mod machines;
mod trust;

use futures::future::join_all;
use larder_client::Client;

use crate::harness::*;

/// With a timeout that a busy machine does not reach.
const PEER: [&str; 4] = ["--peer-listen", "127.0.0.1:0", "--peer-timeout", "60s"];
const METRICS: [&str; 2] = ["--metrics", "127.0.0.1:0"];

async fn peer(server: &Server, cache_bytes: usize, flags: &[&str]) -> Proxy {
    let own = if flags.contains(&"--peer-timeout") { &PEER[..2] } else { &PEER };
    let proxy = Proxy::with(server.address(), cache_bytes, &[own, flags].concat()).await;
    until_joined(&proxy).await;
    proxy
}

async fn until_joined(proxy: &Client) {
    let joined = async || proxy.stats().await.unwrap().servers.iter().all(|it| it.has_joined_peers);
    until("the proxy has joined its peers", joined).await;
}

/// Bytes from the server and from peers.
async fn sources(proxy: &Client) -> (usize, usize) {
    let stats = proxy.stats().await.unwrap();
    (stats.bytes_from_server as usize, stats.bytes_from_peers as usize)
}

/// A server with the file `f`, and a peer that has read it.
async fn warm(content: &[u8]) -> (Server, Proxy) {
    let server = Server::with_flags(&METRICS).await;
    server.disk.write("f", content);
    let first = peer(&server, 16 * MIB, &[]).await;
    first.assert_reads("f", content).await;
    (server, first)
}

async fn assert_sent_at_most(server: &Server, bytes: usize) {
    let sent = Scraper::plain(&server.daemon).metric("larder_server_sent_bytes_total").await;
    assert!((1..=bytes as u64).contains(&sent), "the server sent {sent} bytes");
}

#[tokio::test]
async fn crowd_of_cold_proxies_costs_the_server_about_one_copy() {
    for size in [64 * MIB, 3 * MIB] {
        let (server, content) = (Server::with_flags(&METRICS).await, noise(1, size));
        server.disk.write("f", &content);
        let crowd = join_all([(); 8].map(|()| peer(&server, 96 * MIB, &[]))).await;
        join_all(crowd.iter().map(|proxy| proxy.assert_reads("f", &content))).await;
        assert_sent_at_most(&server, size * 5 / 4).await;
    }
}

#[tokio::test]
async fn tree_read_by_one_proxy_after_another_costs_about_one_copy() {
    let server = Server::with_flags(&METRICS).await;
    let tree: Vec<_> =
        (0..100).map(|n| (format!("d{}/f{n}", n % 7), noise(n, 1 + 400 * n as usize))).collect();
    tree.iter().for_each(|(path, content)| server.disk.write(path, content));
    let proxies = join_all([(); 8].map(|()| peer(&server, 16 * MIB, &[]))).await;
    for proxy in &proxies {
        for (path, content) in &tree {
            proxy.assert_reads(path, content).await;
        }
    }
    assert_sent_at_most(&server, tree.iter().map(|(_, it)| it.len()).sum::<usize>() * 5 / 4).await;
}

#[tokio::test]
async fn peer_that_is_killed_or_frozen_costs_no_error() {
    for (is_killed, size) in [(true, SMALL), (true, LARGE), (false, SMALL), (false, LARGE)] {
        let content = noise(1, size);
        let (server, mut first) = warm(&content).await;
        let second = peer(&server, 16 * MIB, &["--peer-timeout", "100ms"]).await;
        // Frozen first, so that the server goes on naming it.
        first.daemon.freeze().await;
        let kill = async {
            let referred = async || {
                Scraper::plain(&server.daemon).metric("larder_server_chunks_referred_total").await
                    > 0
            };
            until("a read is sent to the peer", referred).await;
            if is_killed {
                first.daemon.kill().await;
            }
        };
        tokio::join!(second.assert_reads("f", &content), kill);
        assert_eq!((sources(&second).await, second.counts().await.peers_dropped), ((size, 0), 1));
    }
}

#[tokio::test]
async fn evicted_chunk_comes_from_the_server_and_is_no_longer_referred() {
    let server = Server::with_flags(&METRICS).await;
    server.disk.write("f", "soup");
    let small = peer(&server, MIB, &["--memory-cache", "0"]).await;
    small.assert_reads("f", "soup").await;
    for seed in 0..60 {
        server.disk.write(format!("filler{seed}"), noise(seed, 30 * KIB));
        small.read(format!("filler{seed}")).await.unwrap();
    }
    let listed =
        async || Scraper::plain(&server.daemon).metric("larder_server_chunks_with_peers").await;
    until("evictions are reported", async || listed().await + small.counts().await.evictions == 61)
        .await;
    let second = peer(&server, 16 * MIB, &[]).await;
    second.assert_reads("f", "soup").await;
    assert_eq!(
        Scraper::plain(&server.daemon).metric("larder_server_chunks_referred_total").await,
        0
    );
}

#[tokio::test]
async fn chunk_that_a_peer_has_lost_unawares_comes_from_the_server() {
    let server = Server::with_flags(&METRICS).await;
    server.disk.write("f", "soup");
    let first = peer(&server, MIB, &["--memory-cache", "0"]).await;
    first.assert_reads("f", "soup").await;
    let chunk = format!("larder-cache-v1/objects/{}", larder_proto::ChunkId::of(b"soup"));
    std::fs::write(first.cache_dir().join(chunk), "sour").unwrap();
    let second = peer(&server, MIB, &[]).await;
    second.assert_reads("f", "soup").await;
    assert_eq!(
        Scraper::plain(&server.daemon).metric("larder_server_chunks_referred_total").await,
        1
    );
    assert_eq!((sources(&second).await, second.counts().await.peers_dropped), ((4, 0), 0));
}

#[tokio::test]
async fn write_outdates_what_peers_hold_and_only_the_change_is_fetched() {
    let mut content = noise(1, LARGE);
    let (server, _first) = warm(&content).await;
    content[3 * MIB] ^= 1;
    Proxy::start(server.address()).await.write("f", &content).await.unwrap();
    let second = peer(&server, 16 * MIB, &[]).await;
    second.assert_reads("f", &content).await;
    let (from_server, from_peers) = sources(&second).await;
    assert!((1..=MIB).contains(&from_server) && from_server + from_peers == LARGE);
}

#[tokio::test]
async fn other_sites_and_proxies_without_the_flag_use_the_server() {
    let (server, _first) = warm(b"soup").await;
    for (proxy, expected) in [
        (peer(&server, MIB, &["--site", "oslo"]).await, (4, 0)),
        (peer(&server, MIB, &["--site", "lima"]).await, (4, 0)),
        (peer(&server, MIB, &["--site", "oslo"]).await, (0, 4)),
        (Proxy::start(server.address()).await, (4, 0)),
    ]
    .iter()
    {
        proxy.assert_reads("f", "soup").await;
        assert_eq!(sources(proxy).await, *expected);
    }
}

#[tokio::test]
async fn writer_is_a_source_and_a_restarted_server_learns_that_again() {
    let mut server = Server::with_flags(&METRICS).await;
    let writer = peer(&server, MIB, &[]).await;
    writer.write("f", "soup").await.unwrap();
    server.daemon.crash_and_start_again().await;
    let listed = async || {
        Scraper::plain(&server.daemon).metric("larder_server_chunks_with_peers").await == 1
    };
    until("the writer has reported", listed).await;
    let reader = peer(&server, MIB, &[]).await;
    reader.assert_reads("f", "soup").await;
    assert_eq!(sources(&reader).await, (0, 4));
}
