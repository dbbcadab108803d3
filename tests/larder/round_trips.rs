//! What each operation costs, counted at the server.

use std::time::{Duration, SystemTime};

use futures::future::join_all;

use crate::harness::*;

async fn tapped() -> (TappedServer, Proxy) {
    let server = TappedServer::start().await;
    let proxy = Proxy::start(server.address()).await;
    (server, proxy)
}

/// The calls since the last look, each of which must have been one round trip.
#[track_caller]
fn take_round_trips(server: &TappedServer) -> Vec<Call> {
    let calls = server.calls();
    assert!(calls.iter().all(|call| call.late_requests == 0), "extra round trips: {calls:?}");
    server.forget_calls();
    calls
}

#[track_caller]
fn assert_one_round_trip(server: &TappedServer, content_bytes: usize) {
    let calls = take_round_trips(server);
    let content: Vec<_> = calls.iter().map(|call| call.content_bytes).collect();
    assert_eq!(content, [content_bytes], "{calls:?}");
}

#[tokio::test]
async fn small_miss_is_one_call_and_a_hit_is_one_without_content() {
    let (server, proxy) = tapped().await;
    for size in [1, SMALL, 4 * MIB] {
        let (name, content) = (format!("deep/in/the/tree/{size}"), noise(size as u64, size));
        server.disk.write(&name, &content);
        for moved in [size, 0, 0] {
            proxy.assert_reads(&name, &content).await;
            assert_one_round_trip(&server, moved);
        }
    }
    let counts = proxy.counts().await;
    assert_eq!((counts.misses, counts.hits, counts.server_rpcs), (3, 6, 9));
    assert_eq!(counts.bytes_from_server as usize, 1 + SMALL + 4 * MIB);
}

#[tokio::test]
async fn large_file_that_is_cached_whole_is_a_hit_like_any_other() {
    let (server, proxy) = tapped().await;
    let content = noise(1, LARGE);
    server.disk.write("f", &content);
    proxy.assert_reads("f", &content).await;
    assert_eq!(server.content_bytes(), LARGE);
    server.forget_calls();
    proxy.assert_reads("f", &content).await;
    assert_one_round_trip(&server, 0);
}

#[tokio::test]
async fn closing_a_session_that_changed_nothing_makes_no_call() {
    let (server, proxy) = tapped().await;
    server.disk.write("f", "soup");
    for letters in ["r", "r+", "a"] {
        let mut file = proxy.session("f", letters).await;
        file.close().await.unwrap();
        // A call that the close sent without waiting would arrive before this one.
        proxy.metadata("f").await.unwrap();
        let methods: Vec<_> = take_round_trips(&server).into_iter().map(|c| c.method).collect();
        assert_eq!(methods, ["Download", "Lookup"], "mode {letters}");
    }
}

#[tokio::test]
async fn small_write_is_at_most_two_calls_and_reading_it_back_is_a_hit() {
    let (server, proxy) = tapped().await;
    let cases = [("w", 10), ("wx", 10), ("w", SMALL), ("r+", 10), ("r+", SMALL), ("a", 10)];
    for (seed, (letters, size)) in (0..).zip(cases) {
        let name = format!("{letters}-{size}");
        if matches!(letters, "r+" | "a") {
            server.disk.write(&name, noise(100 + seed, SMALL));
        }
        let mut file = proxy.session(&name, letters).await;
        write_at(&mut file, 0, &noise(seed, size)).await;
        file.close().await.unwrap();
        let calls = take_round_trips(&server);
        assert!((1..=2).contains(&calls.len()), "{name}: {calls:?}");

        proxy.assert_reads(&name, std::fs::read(server.disk.path(&name)).unwrap()).await;
        assert_one_round_trip(&server, 0);
    }
}

#[tokio::test]
async fn absent_file_and_each_change_to_the_tree_are_one_call() {
    let (server, proxy) = tapped().await;
    assert_eq!(errno(proxy.open("absent").await), "ENOENT");
    proxy.create_dir("a").await.unwrap();
    proxy.rename("a", "b").await.unwrap();
    proxy.metadata("b").await.unwrap();
    proxy.remove_dir("b").await.unwrap();
    assert_eq!(take_round_trips(&server).len(), 5);
}

#[tokio::test]
async fn touch_moves_no_content() {
    let (server, proxy) = tapped().await;
    for size in [SMALL, LARGE] {
        let (name, content) = (size.to_string(), noise(size as u64, size));
        server.disk.write(&name, &content);
        proxy.assert_reads(&name, &content).await;
        let before = proxy.metadata(&name).await.unwrap().version();

        server.disk.set_modified(&name, SystemTime::now() + Duration::from_secs(1));
        assert_ne!(proxy.metadata(&name).await.unwrap().version(), before);
        server.forget_calls();
        proxy.assert_reads(&name, &content).await;
        assert_eq!(server.content_bytes(), 0, "{size} bytes");
    }
}

#[tokio::test]
async fn concurrent_misses_fetch_a_file_once() {
    let (server, proxy) = tapped().await;
    for size in [SMALL, LARGE] {
        let (name, content) = (size.to_string(), noise(size as u64, size));
        server.disk.write(&name, &content);
        server.forget_calls();
        join_all((0..8).map(|_| proxy.assert_reads(&name, &content))).await;
        assert_eq!(server.content_bytes(), size);
    }
}

#[tokio::test]
async fn end_of_a_huge_file_is_read_without_fetching_the_rest() {
    let (server, proxy) = tapped().await;
    let (offset, tail) = (20 << 30, noise(1, 4 * KIB));
    server.disk.write("huge", noise(2, LARGE));
    server.disk.edit("huge", offset, &tail);
    let mut file = proxy.session("huge", "r").await;
    assert_same(&read_at(&mut file, offset, MIB).await.unwrap(), &tail, "the tail");
    assert!(server.content_bytes() < 2 * MIB, "{:?}", server.calls());
}

#[tokio::test]
async fn idle_writers_do_not_slow_a_small_write() {
    let server = Server::start().await;
    let proxy = Proxy::with(server.address(), 128 * MIB, &[]).await;
    let mut idle = Vec::new();
    for seed in 0..2 {
        let mut file = proxy.session(format!("idle-{seed}"), "w").await;
        write_at(&mut file, 0, &noise(seed, 20 * MIB)).await;
        idle.push(file);
    }
    let mut seed = 1;
    until("a small write takes two calls", async || {
        seed += 1;
        let before = proxy.counts().await.server_rpcs;
        proxy.write("small", noise(seed, 3 * MIB)).await.unwrap();
        proxy.counts().await.server_rpcs - before == 2
    })
    .await;
}
