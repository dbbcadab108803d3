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
    until_prefetched(&proxy, (MIB / 16 / FILE) as u64).await;
    let counts = proxy.counts().await;
    assert_eq!(
        (counts.evictions, counts.bytes_from_server as usize),
        (0, SMALL + 2 * FILE + MIB / 16)
    );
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
async fn large_cache_serves_what_it_has_and_then_counts_all_of_it() {
    let (_server, mut proxy) = with_tree(Caching::Check, 400 * MIB).await;
    read(&proxy, 0).await;
    proxy.daemon.stop().await;
    let objects = proxy.cache_dir().join("larder-cache-v1/objects");
    let filler = proxy.daemon.home.path("filler");
    std::fs::write(&filler, "").unwrap();
    for number in 0..60_000 {
        std::fs::hard_link(&filler, objects.join(format!("{number:064x}"))).unwrap();
    }
    proxy.start_again().await;
    read(&proxy, 0).await;
    assert_eq!(proxy.counts().await.bytes_from_server, 0);
    until("all is counted", async || proxy.counts().await.cache_bytes > 60_000 * 4096).await;
}
