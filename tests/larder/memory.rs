//! The memory tiers of proxy and server.

use std::os::unix::fs::OpenOptionsExt;

use larder_client::Stats;
use larder_proto::ChunkId;

use crate::harness::*;

/// In the order in which a read looks.
pub(crate) fn hits(stats: &Stats) -> [u64; 5] {
    [
        stats.chunks_from_memory,
        stats.chunks_from_disk,
        stats.chunks_from_peers,
        stats.chunks_from_server_memory,
        stats.chunks_from_server_disk,
    ]
}

#[tokio::test]
async fn each_read_is_counted_for_the_first_tier_that_has_its_chunk() {
    let (server, mut first) = pair().await;
    server.disk.write("f", "soup");
    first.assert_reads("f", "soup").await;
    assert_eq!(hits(&first.counts().await), [0, 0, 0, 0, 1]);
    first.assert_reads("f", "soup").await;
    assert_eq!(hits(&first.counts().await), [1, 0, 0, 0, 1]);
    first.restart().await;
    first.assert_reads("f", "soup").await;
    assert_eq!(hits(&first.counts().await), [0, 1, 0, 0, 0]);
    let second = Proxy::start(server.address()).await;
    second.assert_reads("f", "soup").await;
    assert_eq!(hits(&second.counts().await), [0, 0, 0, 1, 0]);
}

#[tokio::test]
async fn write_goes_through_both_tiers() {
    let (server, writer) = pair().await;
    writer.write("f", "soup").await.unwrap();
    server.disk.assert_holds("f", "soup");
    let reader = Proxy::start(server.address()).await;
    for (proxy, expected) in [(writer, [1, 0, 0, 0, 0]), (reader, [0, 0, 0, 1, 0])] {
        proxy.assert_reads("f", "soup").await;
        assert_eq!(hits(&proxy.counts().await), expected);
    }
}

#[tokio::test]
async fn zero_turns_a_tier_off_and_a_size_bounds_it() {
    let server = Server::with_flags(&["--memory-cache", "0"]).await;
    let content = noise(1, LARGE);
    server.disk.write("f", &content);
    for (size, most) in [("0", 0), ("1MiB", MIB as u64)] {
        let proxy = Proxy::with(server.address(), 16 * MIB, &["--memory-cache", size]).await;
        for _ in 0..2 {
            proxy.assert_reads("f", &content).await;
        }
        let counts = proxy.counts().await;
        assert!((most / 4..=most).contains(&counts.memory_bytes), "{counts:?}");
        assert!(counts.chunks_from_disk > 0 && (most > 0 || counts.chunks_from_memory == 0));
        assert_eq!((counts.chunks_from_server_memory, counts.bytes_from_server), (0, LARGE as u64));
    }
}

#[tokio::test]
async fn hit_does_not_wait_for_a_disk_that_hangs() {
    let (server, mut proxy) = pair().await;
    for name in ["slow", "hot"] {
        server.disk.write(name, name);
        proxy.assert_reads(name, name).await;
    }
    proxy.restart().await;
    proxy.assert_reads("hot", "hot").await;
    let chunk = proxy.cache_dir().join(format!("larder-cache-v1/objects/{}", ChunkId::of(b"slow")));
    std::fs::remove_file(&chunk).unwrap();
    rustix::fs::mkfifoat(rustix::fs::CWD, &chunk, rustix::fs::Mode::RWXU).unwrap();

    let meanwhile = async {
        let mut options = std::fs::File::options();
        options.write(true).custom_flags(rustix::fs::OFlags::NONBLOCK.bits() as i32);
        // A FIFO opens for writing only once it has a reader, which then hangs until this is closed.
        let mut writer = None;
        until("the proxy reads its disk", async || {
            writer = options.open(&chunk).ok();
            writer.is_some()
        })
        .await;
        promptly(proxy.assert_reads("hot", "hot")).await;
        assert_eq!(hits(&proxy.counts().await), [1, 1, 0, 0, 0]);
        std::fs::remove_file(&chunk).unwrap();
    };
    tokio::join!(proxy.assert_reads("slow", "slow"), meanwhile);
}
