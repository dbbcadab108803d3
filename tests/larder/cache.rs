//! The cache stays within its size, outlives its proxy, and never claims what it lacks.

use std::fs;
use std::path::Path;

use futures::future::join_all;
use futures::{StreamExt, stream};

use crate::harness::*;

/// Reads the 1 MiB file with this number, creating it if need be. Returns whether it was a hit.
async fn is_hit(server: &Server, proxy: &Proxy, number: u64) -> bool {
    let (name, content) = (number.to_string(), noise(number, MIB));
    if !server.disk.has(&name) {
        server.disk.write(&name, &content);
    }
    let before = proxy.counts().await;
    proxy.assert_reads(&name, &content).await;
    let after = proxy.counts().await;
    let is_hit = after.hits > before.hits;
    assert!(!is_hit || after.bytes_from_server == before.bytes_from_server, "a hit moved content");
    is_hit
}

#[tokio::test]
async fn least_recently_used_file_goes_first_with_or_without_a_restart() {
    for restarts in [false, true] {
        let (server, mut proxy) = pair().await;
        // Neither the order of arrival nor that of the names is the order of use.
        let (oldest, newest) = ([7, 2, 9, 4, 5], [8, 0, 3, 6, 1]);
        for number in 0..10 {
            assert!(!is_hit(&server, &proxy, number).await);
        }
        for number in oldest.into_iter().chain(newest) {
            assert!(is_hit(&server, &proxy, number).await);
        }
        if restarts {
            proxy.restart().await;
        }
        let mut fresh = 100..120;
        while proxy.counts().await.evictions < 16 {
            is_hit(&server, &proxy, fresh.next().expect("nothing is evicted")).await;
        }
        for number in newest {
            assert!(is_hit(&server, &proxy, number).await, "{number} was used lately");
        }
        assert!(!is_hit(&server, &proxy, oldest[0]).await, "the oldest file stayed");
    }
}

#[tokio::test]
async fn files_read_and_written_are_hits_after_a_restart() {
    let (server, mut proxy) = pair().await;
    let files = [("read", noise(1, SMALL)), ("large", noise(2, LARGE)), ("put", noise(3, SMALL))];
    for (name, content) in &files[..2] {
        server.disk.write(name, content);
        proxy.assert_reads(name, content).await;
    }
    proxy.write("put", &files[2].1).await.unwrap();
    proxy.restart().await;
    for (name, content) in &files {
        proxy.assert_reads(name, content).await;
    }
    let counts = proxy.counts().await;
    assert_eq!((counts.hits, counts.misses, counts.bytes_from_server), (3, 0, 0));
}

fn damage(path: &Path, kind: usize) {
    let mut bytes = fs::read(path).unwrap();
    let middle = bytes.len() / 2;
    match kind % 3 {
        0 => bytes.get_mut(middle).into_iter().for_each(|byte| *byte ^= 1),
        1 => bytes.truncate(middle),
        _ => return fs::remove_file(path).unwrap(),
    }
    fs::write(path, bytes).unwrap();
}

#[tokio::test]
async fn flipped_truncated_and_deleted_cache_files_are_fetched_again() {
    let (server, mut proxy) = pair().await;
    let files = [("small", noise(1, 2 * MIB)), ("large", noise(2, LARGE)), ("tiny", noise(3, 9))];
    for (name, content) in &files {
        server.disk.write(name, content);
        proxy.assert_reads(name, content).await;
    }
    // First the three largest files; then all, so that the index meets each kind of damage.
    for (count, shift) in [(3, 0), (usize::MAX, 0), (usize::MAX, 1), (usize::MAX, 2)] {
        proxy.daemon.stop().await;
        let mut cached = files_under(&proxy.cache_dir());
        cached.retain(|(_, metadata)| metadata.is_file());
        cached.sort_by_key(|(path, metadata)| (std::cmp::Reverse(metadata.len()), path.clone()));
        for (index, (path, _)) in cached.iter().take(count).enumerate() {
            damage(path, index + shift);
        }
        proxy.start_again().await;
        for (name, content) in &files {
            proxy.assert_reads(name, content).await;
        }
        assert!(proxy.counts().await.bytes_from_server > 0);
    }
}

#[tokio::test]
async fn ten_thousand_tiny_files_stay_within_the_size_across_a_kill() {
    let server = Server::start().await;
    let names: Vec<_> = (0..10_000).map(|number| format!("tiny-{number}")).collect();
    for name in &names {
        fs::write(server.disk.path(name), name).unwrap();
    }
    let mut proxy = Proxy::with(server.address(), 8 * MIB, &[]).await;
    let watch = proxy.watch_disk();
    for _ in 0..2 {
        stream::iter(&names).for_each_concurrent(32, |name| proxy.assert_reads(name, name)).await;
        assert!(proxy.counts().await.cache_bytes <= 8 * MIB as u64);
        proxy.daemon.kill().await;
        proxy.start_again().await;
    }
    watch.assert_bounded();
}

#[tokio::test]
async fn writes_and_open_files_far_beyond_the_size_stay_within_it() {
    let (server, proxy) = pair().await;
    let watch = proxy.watch_disk();
    let content = noise(1, 64 * MIB);
    proxy.write("big", &content).await.unwrap();
    server.disk.assert_holds("big", &content);

    let mut held = Vec::new();
    for seed in 10..18 {
        let content = noise(seed, 4 * MIB);
        server.disk.write(seed.to_string(), &content);
        held.push((proxy.session(seed.to_string(), "r").await, content));
    }
    for (file, content) in &mut held {
        assert_same(&read_all(file).await, content, "a held file");
    }
    // The open files leave a writer little room, and it must still get through.
    proxy.write("more", &content[MIB..9 * MIB]).await.unwrap();
    server.disk.assert_holds("more", &content[MIB..9 * MIB]);
    watch.assert_bounded();
}

#[tokio::test]
async fn many_writers_share_a_cache_that_holds_few_of_them() {
    let server = Server::start().await;
    let proxy = Proxy::with(server.address(), 4 * MIB, &[]).await;
    let watch = proxy.watch_disk();
    join_all((0..16).map(async |seed| {
        let (name, content) = (seed.to_string(), noise(seed, 2 * MIB));
        proxy.write(&name, &content).await.unwrap();
        server.disk.assert_holds(&name, &content);
    }))
    .await;
    watch.assert_bounded();
}
