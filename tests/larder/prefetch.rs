//! Fetching ahead of a program that walks a tree, `larder warm`, and starting on a large cache.

use crate::harness::*;

const FILE: usize = 8 * KIB;
const DIRECTORIES: usize = 10;
const FILES_EACH: usize = 30;
const TREE: usize = DIRECTORIES * FILES_EACH * FILE;

fn path(number: usize) -> String {
    format!("tree/d{}/f{:02}", number / FILES_EACH, number % FILES_EACH)
}

async fn with_tree(caching: Caching, cache_bytes: usize) -> (Server, Proxy) {
    let server = Server::with_term(ENDLESS).await;
    for number in 0..DIRECTORIES * FILES_EACH {
        server.disk.write(path(number), noise(number as u64, FILE));
    }
    server.disk.write("beside/f", noise(999, FILE));
    server.until_settled("beside/f").await;
    let proxy = caching.with(server.address(), cache_bytes, &["--prefetch", "64MiB"]).await;
    (server, proxy)
}

async fn read(proxy: &Proxy, number: usize) {
    proxy.assert_reads(path(number), noise(number as u64, FILE)).await;
}

async fn until_prefetched(proxy: &Proxy, files: u64) {
    until(("files are prefetched", files), async || proxy.counts().await.files_prefetched >= files)
        .await;
}

#[tokio::test]
async fn walk_finds_its_files_fetched_and_each_travels_once() {
    let (server, proxy) = with_tree(Caching::Lease, 64 * MIB).await;
    for number in 0..2 {
        read(&proxy, number).await;
    }
    until_prefetched(&proxy, FILES_EACH as u64 - 2).await;
    for number in 2..FILES_EACH {
        proxy.without_rpcs("a guessed file", read(&proxy, number)).await;
    }
    // A guess is no less fresh than any other cached file.
    read(&proxy, FILES_EACH).await;
    until_prefetched(&proxy, 2 * FILES_EACH as u64).await;
    Proxy::start(server.address()).await.write(path(FILES_EACH + 1), "new").await.unwrap();
    proxy.assert_reads(path(FILES_EACH + 1), "new").await;
    for number in FILES_EACH + 2..DIRECTORIES * FILES_EACH {
        read(&proxy, number).await;
    }
    let fetched = proxy.counts().await.bytes_from_server as usize;
    assert!(fetched <= TREE + 3, "{fetched} bytes: something came twice, or from beside the tree");
}

#[tokio::test]
async fn one_open_pulls_nothing_and_a_few_pull_little() {
    let (_server, proxy) = with_tree(Caching::Lease, 64 * MIB).await;
    read(&proxy, 0).await;
    proxy.read_dir("tree").await.unwrap().collect().await.unwrap();
    assert_eq!(proxy.counts().await.bytes_from_server, FILE as u64);
    for number in [100, 200] {
        read(&proxy, number).await;
    }
    until_prefetched(&proxy, 32).await;
    proxy.sync().await.unwrap();
    assert_eq!(proxy.counts().await.bytes_from_server, (3 + 32) * FILE as u64);
}

#[tokio::test]
async fn guesses_leave_the_working_set_in_a_small_cache() {
    let (server, proxy) = with_tree(Caching::Lease, MIB).await;
    server.disk.write("hot", noise(998, SMALL));
    proxy.read("hot").await.unwrap();
    for number in 0..2 {
        read(&proxy, number).await;
    }
    let guesses = MIB / 16 / (FILE + 8 * KIB);
    until_prefetched(&proxy, guesses as u64).await;
    let counts = proxy.counts().await;
    assert_eq!(
        (counts.evictions, counts.bytes_from_server as usize),
        (0, SMALL + (2 + guesses) * FILE)
    );
}

#[tokio::test]
async fn guessing_starts_again_after_a_false_start() {
    let (server, proxy) = with_tree(Caching::Lease, 64 * MIB).await;
    (0..40).for_each(|number| server.disk.write(format!("decoy/{number:02}"), "decoy"));
    server.until_settled("decoy/39").await;
    for name in ["decoy/00", "decoy/01"] {
        proxy.assert_reads(name, "decoy").await;
    }
    until_prefetched(&proxy, 32).await;
    for number in 0..FILES_EACH + 10 {
        read(&proxy, number).await;
    }
    until_prefetched(&proxy, 32 + 10).await;
}

#[tokio::test]
async fn wrong_guess_at_a_cached_file_does_not_hasten_its_eviction() {
    let server = Server::with_term(ENDLESS).await;
    // Just enough for the walk to be given up.
    let misses = (0..31).map(|number| format!("far{number}/f"));
    let decoys = (0..40).map(|number| format!("decoy/{number:02}"));
    misses.clone().chain(decoys).for_each(|name| server.disk.write(&name, &name));
    server.until_settled("decoy/39").await;
    let flags = ["--prefetch", "64MiB", "--memory-cache", "0"];
    let proxy = Caching::Lease.with(server.address(), 16 * MIB, &flags).await;
    let fill = async |seeds: std::ops::Range<u64>| {
        for seed in seeds {
            proxy.write(format!("filler{seed}"), noise(seed, MIB)).await.unwrap();
        }
    };
    fill(0..8).await;
    proxy.write("decoy/02", noise(99, FILE)).await.unwrap();
    for name in ["decoy/00", "decoy/01"] {
        proxy.assert_reads(name, name).await;
    }
    until_prefetched(&proxy, 32).await;
    for name in misses {
        proxy.assert_reads(&name, &name).await;
    }
    fill(8..18).await;

    let before = proxy.counts().await;
    proxy.assert_reads("decoy/02", noise(99, FILE)).await;
    let after = proxy.counts().await;
    assert!(before.evictions > 0 && after.misses == before.misses, "{before:?} {after:?}");
}

#[tokio::test]
async fn without_a_lease_nothing_is_guessed() {
    let (_server, proxy) = with_tree(Caching::Check, 64 * MIB).await;
    for number in 0..10 {
        read(&proxy, number).await;
    }
    assert_eq!(proxy.counts().await.bytes_from_server, 10 * FILE as u64);
}

#[tokio::test]
async fn warm_fetches_a_tree_once_so_that_every_open_is_a_hit() {
    for caching in [Caching::Check, Caching::Lease] {
        let (server, proxy) = with_tree(caching, 64 * MIB).await;
        server.disk.write("tree/large", noise(997, LARGE));
        server.disk.symlink("../beside", "tree/link");
        for _ in 0..2 {
            assert!(
                proxy.run("warm tree").await.text().starts_with("tree: 301 of 301 files cached")
            );
        }
        proxy.assert_reads("tree/large", noise(997, LARGE)).await;
        read(&proxy, 123).await;
        let counts = proxy.counts().await;
        assert_eq!(
            (counts.hits, counts.misses, counts.bytes_from_server as usize),
            (2, 0, TREE + LARGE)
        );
        proxy.run("warm absent").await.assert_fails(1, "absent: no such file");
    }
}

#[tokio::test]
async fn warm_says_so_if_the_tree_does_not_fit_and_evicts_none_of_its_own() {
    let (_server, proxy) = with_tree(Caching::Lease, MIB).await;
    let (watch, outcome) = (proxy.watch_disk(), proxy.run("warm tree").await);
    assert!(outcome.code == Some(1) && outcome.stderr.contains("does not fit"), "{outcome:?}");
    let counts = proxy.counts().await;
    assert!(counts.evictions == 0 && counts.bytes_from_server > MIB as u64 / 2, "{counts:?}");
    watch.assert_bounded();
}

#[tokio::test]
async fn warm_notices_paths_that_evict_each_other_and_brings_them_back() {
    let server = Server::with_term(ENDLESS).await;
    for (seed, name) in [(1, "a"), (2, "b")] {
        server.disk.write(name, noise(seed, 10 * MIB));
    }
    server.until_settled("b").await;
    let mut proxy = Caching::Check.with(server.address(), 16 * MIB, &[]).await;
    let outcome = proxy.run("warm a b").await;
    assert!(outcome.code == Some(1) && outcome.stderr.contains("together"), "{outcome:?}");
    // The evicted chunks are still in memory, which a restart empties.
    proxy.run("warm a a").await.text();
    proxy.daemon.stop().await;
    proxy.start_again().await;
    proxy.assert_reads("a", noise(1, 10 * MIB)).await;
    assert_eq!(proxy.counts().await.bytes_from_server, 0);
}

/// Enough for the proxy to serve before it has listed them all.
fn crowd_cache(proxy: &Proxy) {
    let objects = proxy.cache_dir().join("larder-cache-v1/objects");
    let filler = proxy.daemon.home.path("filler");
    std::fs::write(&filler, "").unwrap();
    for number in 0..60_000 {
        std::fs::hard_link(&filler, objects.join(format!("{number:064x}"))).unwrap();
    }
}

#[tokio::test]
async fn large_cache_serves_what_it_has_and_warms_once_all_is_counted() {
    let (_server, mut proxy) = with_tree(Caching::Check, 400 * MIB).await;
    read(&proxy, 0).await;
    proxy.daemon.stop().await;
    crowd_cache(&proxy);
    proxy.start_again().await;
    read(&proxy, 0).await;
    assert_eq!(proxy.counts().await.bytes_from_server, 0);
    proxy.run("warm tree/d1").await.text();
    let counted = proxy.counts().await.cache_bytes as usize;
    assert!(counted > 60_000 * 4096 + FILES_EACH * FILE, "{counted}");
    read(&proxy, FILES_EACH).await;
    assert_eq!(proxy.counts().await.bytes_from_server as usize, FILES_EACH * FILE);
}

#[tokio::test]
async fn folder_of_a_far_larger_cache_is_made_anew_before_anything_is_served() {
    let (_server, mut proxy) = with_tree(Caching::Check, 8 * MIB).await;
    read(&proxy, 0).await;
    proxy.daemon.stop().await;
    crowd_cache(&proxy);
    proxy.start_again().await;
    read(&proxy, 0).await;
    assert_eq!(proxy.counts().await.bytes_from_server, FILE as u64);
}
