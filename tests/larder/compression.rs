//! What travels of content that shrinks, and what a small call waits for.

use crate::harness::*;

fn text(length: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(1);
    let lines =
        (0..).map(|line| format!("{line} GET /recipes/{} HTTP/1.1 200 served\n", rng.u8(..)));
    lines.flat_map(String::into_bytes).take(length).collect()
}

/// The bytes on the link for a write and then a cold read.
async fn traffic(content: &[u8], when: &str) -> [usize; 2] {
    let server = Server::start().await;
    let relay = Relay::start(server.address()).await;
    let start = async || Proxy::with(relay.address(), 16 * MIB, &["--compress", when]).await;
    start().await.write("f", content).await.unwrap();
    server.disk.assert_holds("f", content);
    let up = relay.take_traffic().up;
    start().await.assert_reads("f", content).await;
    [up, relay.take_traffic().down]
}

#[tokio::test]
async fn text_shrinks_both_ways_and_noise_does_not_grow() {
    for size in [SMALL, LARGE] {
        for (content, when, expected) in [
            (text(size), "always", size / 100..size / 3),
            (text(size), "never", size..size + size / 20),
            (noise(1, size), "always", size..size + size / 20),
        ] {
            let moved = traffic(&content, when).await;
            assert!(moved.iter().all(|bytes| expected.contains(bytes)), "{size} {when}: {moved:?}");
        }
    }
}

#[tokio::test]
async fn zeros_do_not_travel_even_without_compression() {
    for size in [SMALL, LARGE] {
        let moved = traffic(&vec![0; size], "never").await;
        assert!(moved.iter().all(|&bytes| bytes < 20 * KIB), "{size}: {moved:?}");
    }
}
