//! Trouble in the cache folder: a write rests only on chunks that are there, waits out what may
//! pass, and is set aside and reported if it is damaged.

use std::fs;
use std::path::{Path, PathBuf};

use crate::harness::*;

/// With no memory tier, which would hide what happens to the folder.
async fn writer(server: &Server) -> Proxy {
    Caching::Delayed.with(server.address(), 16 * MIB, &["--memory-cache", "0"]).await
}

/// A writer that has closed `path` and not sent it.
async fn with_unsent_at(path: &str, content: &[u8]) -> (Server, Proxy) {
    let server = Server::with_term(ENDLESS).await;
    server.disk.mkdir("own");
    let proxy = writer(&server).await;
    proxy.write(path, content).await.unwrap();
    assert_eq!(proxy.counts().await.unsent_files, 1);
    (server, proxy)
}

/// One that goes in a batch, and one that is too large for that.
const KINDS: [(&str, usize); 2] = [("own/menu", 100), ("own/menu", SMALL)];

pub(super) fn in_cache(proxy: &Proxy, name: &str) -> PathBuf {
    proxy.cache_dir().join("larder-cache-v1").join(name)
}

pub(super) fn files_in(proxy: &Proxy, folder: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(in_cache(proxy, folder)).into_iter().flatten();
    let mut paths: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths
}

fn chunk_files(proxy: &Proxy) -> Vec<PathBuf> {
    let mut paths = files_in(proxy, "objects");
    paths.retain(|path| path.extension().is_none());
    assert!(!paths.is_empty());
    paths
}

fn flip_bit(path: &Path, at: impl Fn(&[u8]) -> usize) {
    let mut bytes = fs::read(path).unwrap();
    let at = at(&bytes);
    bytes[at] ^= 1;
    fs::write(path, bytes).unwrap();
}

/// What `cat set-aside/*.part-*` prints.
fn parts_set_aside(proxy: &Proxy) -> Vec<u8> {
    let mut parts = files_in(proxy, "set-aside");
    parts.retain(|path| path.to_str().unwrap().contains(".part-"));
    parts.iter().flat_map(|path| fs::read(path).unwrap()).collect()
}

/// Damages the entry of the one unsent write, beyond its path, while the proxy is dead.
pub(super) async fn lose_the_write(proxy: &mut Proxy) {
    proxy.daemon.kill().await;
    let id = larder_proto::ChunkId::of(&fs::read(&chunk_files(proxy)[0]).unwrap());
    flip_bit(&files_in(proxy, "journal")[0], |log| {
        log.windows(32).position(|it| it == id.0).unwrap()
    });
    proxy.start_again().await;
}

#[tokio::test]
async fn bytes_whose_cached_chunks_are_damaged_arrive_under_a_new_name() {
    let content = noise(1, SMALL);
    let damages: [fn(&Path); 2] =
        [|path| fs::write(path, "").unwrap(), |path| flip_bit(path, |_| 0)];
    for (damage, restarts) in damages.into_iter().flat_map(|it| [(it, true), (it, false)]) {
        let server = Server::with_term(ENDLESS).await;
        server.disk.write("old", &content);
        let mut proxy = writer(&server).await;
        proxy.assert_reads("old", &content).await;
        if restarts {
            proxy.restart().await;
            proxy.until_lease_held(true).await;
        }
        for path in chunk_files(&proxy) {
            damage(&path);
        }
        proxy.write("new", &content).await.unwrap();
        assert_eq!(proxy.counts().await.unsent_files, 1);
        proxy.daemon.kill().await;
        proxy.start_again().await;
        proxy.run("sync").await.text();
        server.disk.assert_holds("new", &content);
    }
}

#[tokio::test]
async fn append_to_a_file_whose_cached_chunks_are_damaged_arrives() {
    let content = noise(1, 3 * MIB);
    let server = Server::with_term(ENDLESS).await;
    server.disk.write("log", &content);
    server.until_settled("log").await;
    let mut proxy = writer(&server).await;
    proxy.assert_reads("log", &content).await;
    proxy.daemon.stop().await;
    // The append keeps the first chunk without reading it.
    let is_first = |path: &&PathBuf| content.starts_with(&fs::read(path).unwrap());
    flip_bit(chunk_files(&proxy).iter().find(is_first).unwrap(), |_| 0);
    proxy.start_again().await;
    proxy.until_lease_held(true).await;
    proxy.draft("log", &mode("a"), "more").await.close().await.unwrap();
    proxy.run("sync").await.text();
    server.disk.assert_holds("log", [&content[..], b"more"].concat());
}

#[tokio::test]
async fn write_is_sent_once_the_cache_is_readable_again() {
    for (path, size) in KINDS {
        let (server, proxy) = with_unsent_at(path, &noise(1, size)).await;
        let away = proxy.local.path("away");
        for moved in [in_cache(&proxy, "objects"), chunk_files(&proxy).remove(0)] {
            fs::rename(&moved, &away).unwrap();
            proxy.run("sync").await.assert_fails(1, "cannot read");
            fs::rename(&away, &moved).unwrap();
            assert_eq!(proxy.counts().await.unsent_files, 1);
        }
        proxy.run("sync").await.text();
        server.disk.assert_holds(path, noise(1, size));
    }
}

#[tokio::test]
async fn write_with_a_damaged_chunk_is_set_aside_and_holds_up_no_other() {
    for (path, size) in KINDS {
        let content = noise(1, size);
        let (server, proxy) = with_unsent_at(path, &content).await;
        flip_bit(&chunk_files(&proxy)[0], |_| 0);
        proxy.write("own/later", "fine").await.unwrap();
        proxy.run("sync").await.assert_fails(1, &format!("{path}: a delayed write is LOST"));
        assert!(!server.disk.has(path));
        server.disk.assert_holds("own/later", "fine");
        let left = parts_set_aside(&proxy);
        assert_eq!(left.len(), size);
        assert_eq!(left.iter().zip(&content).filter(|(left, right)| left != right).count(), 1);
    }
}

#[tokio::test]
async fn write_whose_chunk_is_gone_at_the_start_is_set_aside() {
    let (_server, mut proxy) = with_unsent_at("menu", &noise(1, 2 * MIB)).await;
    proxy.daemon.kill().await;
    let gone = chunk_files(&proxy).remove(0);
    let gone_bytes = fs::read(&gone).unwrap().len();
    fs::remove_file(gone).unwrap();
    proxy.start_again().await;
    proxy.run("sync").await.assert_fails(1, "menu: a delayed write is LOST");
    assert_eq!(parts_set_aside(&proxy).len(), 2 * MIB - gone_bytes);
}

#[tokio::test]
async fn damaged_entry_is_named_and_set_aside_until_the_user_acknowledges_it() {
    let content = noise(1, 3 * MIB);
    for path in ["menu", "own/menu"] {
        let (server, mut proxy) = with_unsent_at(path, &content).await;
        proxy.daemon.kill().await;
        // In the id of a chunk, which must be found all the same.
        let id = larder_proto::ChunkId::of(&fs::read(&chunk_files(&proxy)[0]).unwrap());
        let entry = files_in(&proxy, "journal").remove(0);
        flip_bit(&entry, |entry| entry.windows(32).position(|it| it == id.0).unwrap());
        let damaged = fs::read(&entry).unwrap();
        proxy.resize_cache(8 * MIB);
        proxy.start_again().await;

        let watch = proxy.watch_disk();
        let synced = proxy.run("sync").await;
        synced.assert_fails(1, &format!("{path}: a delayed change is LOST"));
        synced.assert_fails(1, "larder-cache-v1/set-aside/");
        synced.assert_fails(1, "larder sync --acknowledge");
        assert_eq!(proxy.daemon.terminate().await, Some(1));
        proxy.start_again().await;
        server.disk.write("large", noise(2, 10 * MIB));
        proxy.assert_reads("large", noise(2, 10 * MIB)).await;
        watch.assert_bounded();
        assert_same(&parts_set_aside(&proxy), &content, "what is set aside");
        let kept = fs::read(&files_in(&proxy, "set-aside")[0]).unwrap();
        assert!(kept.len() > 32 && damaged.windows(kept.len()).any(|it| it == kept));

        proxy.run("sync").await.assert_fails(1, path);
        proxy.run("sync --acknowledge").await.text();
        assert!(!in_cache(&proxy, "set-aside").exists());
        proxy.restart().await;
        proxy.run("sync").await.text();
    }
}

#[tokio::test]
async fn emptied_entry_is_reported_without_a_name() {
    let (_server, mut proxy) = with_unsent_at("menu", b"soup").await;
    proxy.daemon.kill().await;
    fs::write(&files_in(&proxy, "journal")[0], "").unwrap();
    proxy.start_again().await;
    proxy.run("sync").await.assert_fails(1, "an unknown file: a delayed change is LOST");
}

#[tokio::test]
async fn proxy_does_not_start_while_an_entry_is_unreadable() {
    let (server, mut proxy) = with_unsent_at("menu", b"soup").await;
    proxy.daemon.kill().await;
    let (entry, away) = (files_in(&proxy, "journal").remove(0), proxy.local.path("away"));
    // Unlike a mode, this stops root too.
    fs::rename(&entry, &away).unwrap();
    fs::create_dir(&entry).unwrap();
    let start = ["proxy", "--insecure", "--server", server.address(), "--cache-dir", "cache"];
    finish(proxy.daemon.home.larder(&start), b"").await.assert_fails(1, "an unsent write");
    fs::remove_dir(&entry).unwrap();
    fs::rename(&away, &entry).unwrap();
    proxy.start_again().await;
    proxy.run("sync").await.text();
    server.disk.assert_holds("menu", "soup");
}
