//! A directory's mtime moves with each of its entries at once, and not back when they are sent.

use std::fs;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use larder_client::AttributeUpdate;

use super::with_owner;
use crate::harness::*;

/// Checks each new reading of one directory's mtime against the last.
struct Mtime(SystemTime);

impl Mtime {
    #[track_caller]
    fn rises(&mut self, now: SystemTime, what: &str) {
        assert!(now > self.0, "{what}: {now:?} after {:?}", self.0);
        self.0 = now;
    }

    #[track_caller]
    fn does_not_fall(&mut self, now: SystemTime, what: &str) {
        assert!(now >= self.0, "{what}: {now:?} after {:?}", self.0);
        self.0 = now;
    }
}

/// Of a directory in the root, whose listing must agree.
async fn mtime(proxy: &Proxy, name: &str) -> SystemTime {
    let modified = proxy.metadata(name).await.unwrap().modified();
    let entries = proxy.read_dir("").await.unwrap().collect().await.unwrap();
    let entry = entries.iter().find(|entry| entry.file_name() == name).unwrap();
    assert_eq!(entry.metadata().modified(), modified, "{name} in the listing");
    modified
}

#[tokio::test]
async fn new_files_move_the_mtime_of_an_old_directory_until_somebody_sets_it() {
    let server = Server::with_term(ENDLESS).await;
    server.disk.mkdir("old");
    let proxy = Caching::Delayed.start(server.address(), "owner").await;
    let other = Proxy::start(server.address()).await;
    let mut old = Mtime(mtime(&proxy, "old").await);
    proxy.write("old/a", "a").await.unwrap();
    old.rises(mtime(&proxy, "old").await, "a close");
    proxy.run_with_input("put - old/b", b"b").await.bytes();
    old.rises(mtime(&proxy, "old").await, "put");
    assert!(!server.disk.has("old/a") && !server.disk.has("old/b"));
    proxy.set_attributes("old", AttributeUpdate::new().mode(0o750)).await.unwrap();
    old.does_not_fall(mtime(&proxy, "old").await, "chmod");
    proxy.sync().await.unwrap();
    old.does_not_fall(mtime(&proxy, "old").await, "sync");
    proxy.write("old/unwanted", "").await.unwrap();
    old.rises(mtime(&proxy, "old").await, "another close");
    proxy.run("sync --discard old/unwanted").await.bytes();
    old.rises(mtime(&proxy, "old").await, "a discard");

    for setter in [&other, &proxy] {
        proxy.write("old/c", "c").await.unwrap();
        proxy.sync().await.unwrap();
        setter.set_attributes("old", AttributeUpdate::new().modified(UNIX_EPOCH)).await.unwrap();
        assert_eq!(mtime(&proxy, "old").await, UNIX_EPOCH);
    }
}

#[tokio::test]
async fn mtime_of_an_old_directory_outlasts_a_lost_lease() {
    let server = Server::with_term(ENDLESS).await;
    server.disk.mkdir("old");
    // In the future, so that only a real change could bring it near the present.
    server.disk.set_modified("old", SystemTime::now() + Duration::from_secs(86_400));
    let relay = Relay::start(server.address()).await;
    let proxy = Caching::Delayed.start(relay.address(), "owner").await;
    let before = mtime(&proxy, "old").await;
    proxy.write("old/a", "a").await.unwrap();
    let mut old = Mtime(mtime(&proxy, "old").await);
    assert!(old.0 < before);
    relay.cut();
    proxy.until_lease_held(false).await;
    relay.mend();
    proxy.until_lease_held(true).await;
    proxy.sync().await.unwrap();
    old.does_not_fall(mtime(&proxy, "old").await, "a new lease");
}

#[tokio::test]
async fn every_change_moves_the_mtime_of_an_owned_directory_for_good() {
    let (server, proxy) = with_owner(ENDLESS).await;
    let mut own = Mtime(mtime(&proxy, "own").await);
    for command in ["mkdir own/d", "put - own/a", "mv own/a own/b", "rm own/b", "rm -r own/d"] {
        proxy.run_with_input(command, b"").await.bytes();
        own.rises(mtime(&proxy, "own").await, command);
    }
    proxy.sync().await.unwrap();
    own.does_not_fall(mtime(&proxy, "own").await, "sync");
    // The server never hears of this file.
    proxy.write("own/brief", "brief").await.unwrap();
    proxy.remove_file("own/brief").await.unwrap();
    own.rises(mtime(&proxy, "own").await, "a file that came and went");
    let other = Proxy::start(server.address()).await;
    assert_eq!(errno(other.metadata("own/brief").await), "ENOENT");
    own.does_not_fall(mtime(&proxy, "own").await, "a recall");
    other.write("own/theirs", "theirs").await.unwrap();
    own.rises(mtime(&proxy, "own").await, "another's file");
}

#[test]
fn set_mtime_of_a_directory_outlasts_an_overwrite_in_it() {
    isolated(async {
        let server = Server::with_term(ENDLESS).await;
        server.disk.sh("mkdir old; echo 1 > old/f").await.bytes();
        let mount = Mount::with(Caching::Delayed, server.address(), &[]).await;
        mount.sh("touch -d @1500000000 old").await.bytes();
        for content in ["2", "3"] {
            mount.sh(&format!("echo {content} > old/f")).await.bytes();
            mount.proxy.sync().await.unwrap();
            assert_eq!(mount.sh("ls old; stat -c %Y old").await.text(), "f\n1500000000\n");
        }
    });
}

#[test]
fn mtime_on_a_mount_moves_when_a_file_is_created_and_not_only_at_its_close() {
    isolated(async {
        let server = Server::with_term(ENDLESS).await;
        server.disk.mkdir("old");
        let mount = Mount::with(Caching::Delayed, server.address(), &[]).await;
        mount.mkdir("own");
        for directory in ["old", "own"] {
            let at = |name: &str| format!("{directory}/{name}");
            let read = || mount.stat(directory).modified().unwrap();
            let mut time = Mtime(read());
            let file = mount.open(at("a"), "w").unwrap();
            time.rises(read(), &at("a is created"));
            drop(file);
            time.does_not_fall(read(), &at("a is closed"));
            let file = mount.open(at("b"), "wx").unwrap();
            time.rises(read(), &at("b is created"));
            mount.remove(&at("b"));
            time.rises(read(), &at("b is removed while open"));
            drop(file);
            mount.proxy.write(at("c"), "c").await.unwrap();
            time.rises(read(), &at("c is written by a client"));
            mount.rename(at("a"), at("d"));
            time.rises(read(), &at("a is renamed"));
            mount.proxy.sync().await.unwrap();
            time.does_not_fall(read(), &at("is synced"));
            assert_eq!(fs::read_dir(mount.path(directory)).unwrap().count(), 2);
        }
    });
}

/// The server calls back everything below a directory that it may no longer read or write.
#[tokio::test]
async fn mtime_stands_when_a_subdirectory_is_closed() {
    let Some(server) = Server::unprivileged().await else { return };
    let other = Proxy::start(server.address()).await;
    for below in ["old/mine", "old/theirs"] {
        other.create_dir_all(below).await.unwrap();
    }
    other.set_attributes("old", AttributeUpdate::new().modified(UNIX_EPOCH)).await.unwrap();
    let proxy = Caching::Delayed.start(server.address(), "owner").await;
    for below in ["old/mine/f", "old/theirs/f"] {
        assert_eq!(errno(proxy.metadata(below).await), "ENOENT");
    }
    proxy.write("old/f", "soup").await.unwrap();
    let written = mtime(&proxy, "old").await;

    proxy.set_attributes("old/mine", AttributeUpdate::new().mode(0o555)).await.unwrap();
    proxy.sync().await.unwrap();
    // Its callback comes after the one for the first.
    server.disk.chmod("old/theirs", 0o000);
    let is_closed = async || proxy.metadata("old/theirs").await.unwrap().mode() & 0o777 == 0;
    until("the new mode", is_closed).await;
    assert_eq!(mtime(&proxy, "old").await, written);
    assert_eq!(errno(proxy.metadata("old/theirs/f").await), "EACCES");
    assert_eq!(errno(proxy.write("old/mine/f", "").await), "EACCES");
    server.disk.chmod("old/theirs", 0o700);
}

#[test]
fn mtime_stands_while_a_file_is_rewritten_without_delay() {
    isolated(async {
        let server = Server::with_term(ENDLESS).await;
        server.disk.sh("mkdir d; touch d/locked d/large; touch -d @1500000000 d").await.bytes();
        let mount = Mount::with_cache(Caching::Delayed, server.address(), 4 * MIB, &[]).await;
        let after = async |script: &str| {
            mount.sh(&format!("ls -l d >/dev/null; {script}; stat -c %Y d")).await.text()
        };
        let (locked, large) =
            ("flock d/locked sh -c 'echo 1 > d/locked'", "head -c 3M /dev/urandom > d/large");
        for script in [locked, large, &format!("{large} & {locked}; wait")] {
            assert_eq!(after(script).await, "1500000000\n", "{script}");
        }
        server.disk.assert_holds("d/locked", "1\n");
        assert_eq!(server.disk.stat("d/large").len(), 3 * MIB as u64);
        assert_ne!(after("head -c 3M /dev/urandom > d/new").await, "1500000000\n");
    });
}
