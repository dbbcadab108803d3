//! When a mount's writes reach the server, and what others see until then.

use std::fs;
use std::io::Write;

use rustix::io::Errno;

use super::content;
use crate::harness::*;

#[test]
fn writes_are_shared_within_a_mount_and_unseen_outside_until_close() {
    isolated(async {
        let (server, [a, b]) = Mount::several(Caching::Lease).await;
        a.write("old", "before");
        let reader = a.open("old", "r").unwrap();
        let mut files = ["old", "new"].map(|name| a.open(name, "w").unwrap());
        files.iter_mut().for_each(|file| file.write_all(b"after").unwrap());
        assert_eq!(content(&reader), b"after");
        a.assert_holds("new", "after");
        assert_eq!(a.names(), ["new", "old"]);
        b.assert_holds("old", "before");
        assert_eq!(b.names(), ["old"]);
        assert_eq!(server.disk.names(), ["old"]);
        drop(files);
        b.assert_holds("old", "after");
        b.assert_holds("new", "after");
    });
}

#[test]
fn shell_redirection_never_shows_another_mount_an_empty_file() {
    isolated(async {
        let (_server, [a, b]) = Mount::several(Caching::Lease).await;
        a.write("f", "old\n");
        let writing = a.sh("for i in $(seq 20); do { echo a; /bin/echo b; echo c; } > f; done");
        let polling = async {
            loop {
                let seen = fs::read_to_string(b.path("f")).unwrap();
                assert!(["old\n", "a\n", "a\nb\n", "a\nb\nc\n"].contains(&&*seen), "{seen:?}");
                tokio::task::yield_now().await;
            }
        };
        tokio::select! {
            written = writing => drop(written.bytes()),
            () = polling => {}
        }
        b.assert_holds("f", "a\nb\nc\n");

        // Here the poll is sure to fall between the redirection and the first write.
        let script = format!("{{ cat '{}' >&3; echo d; }} 3>&1 > f", b.path("f").display());
        assert_eq!(a.sh(&script).await.text(), "a\nb\nc\n");
        b.assert_holds("f", "d\n");
    });
}

#[test]
fn file_created_or_emptied_without_a_write_is_published_by_its_last_close() {
    isolated(async {
        let (server, [mount]) = Mount::several(Caching::Lease).await;
        for command in ["touch", ": >", "true >>", "truncate -s 0"] {
            mount.sh(&format!("{command} new")).await.bytes();
            server.disk.assert_holds("new", "");
            mount.remove("new");
        }
        for command in [": >", "truncate -s 0", "cp /dev/null"] {
            mount.write("old", "text");
            mount.sh(&format!("{command} old")).await.bytes();
            server.disk.assert_holds("old", "");
        }
    });
}

#[test]
fn fsync_reaches_the_server_even_under_delayed_write() {
    isolated(async {
        let (server, [mount]) = Mount::several(Caching::Delayed).await;
        mount.write("f", "closed");
        assert!(!server.disk.has("f"));
        let mut file = mount.open("f", "a").unwrap();
        file.sync_all().unwrap();
        server.disk.assert_holds("f", "closed");
        file.write_all(b" and synced").unwrap();
        file.sync_data().unwrap();
        server.disk.assert_holds("f", "closed and synced");
    });
}

#[test]
fn shared_mapping_is_published_by_msync_and_by_unmapping_after_close() {
    isolated(async {
        let (_server, [a, b]) = Mount::several(Caching::Lease).await;
        a.write("f", "......");
        let mut writer = Puppet::open(&a, "f", "r+").await;
        writer.does(&["map w", "poke ab 0"]).await;
        a.assert_holds("f", "ab....");
        writer.does(&["write cd 2", "msync"]).await;
        assert_eq!(writer.ask("peek").await, "abcd..");
        b.assert_holds("f", "abcd..");
        writer.does(&["close", "poke ef 4", "unmap"]).await;
        a.assert_holds("f", "abcdef");
        until("the mapping is published", async || fs::read(b.path("f")).unwrap() == b"abcdef")
            .await;
    });
}

#[test]
fn exclusive_create_reserves_the_name_without_showing_an_empty_file() {
    isolated(async {
        for caching in Caching::ALL {
            let (server, [a, b]) = Mount::several(caching).await;
            assert!(!b.has("lock"));
            let mut file = a.open("lock", "wx").unwrap();
            assert_eq!(refusal(a.open("lock", "wx")), Errno::EXIST);
            assert_eq!(refusal(b.open("lock", "wx")), Errno::EXIST, "{caching:?}");
            assert!(!server.disk.has("lock"));
            file.write_all(b"mine").unwrap();
            drop(file);
            assert_eq!(refusal(b.open("lock", "wx")), Errno::EXIST);
            b.assert_holds("lock", "mine");
            a.remove("lock");
            b.open("lock", "wx").unwrap();
        }
    });
}

#[test]
fn close_on_a_full_export_fails_and_the_data_is_sent_once_there_is_room() {
    isolated(async {
        let Some(server) = Server::on_small_disk(4 * MIB).await else { return };
        server.disk.write("f", "old");
        let mount = Mount::start(server.address()).await;
        server.disk.write("ballast", noise(1, 4 * MIB - 4 * KIB));
        let mut writer = Puppet::open(&mount, "f", "w").await;
        writer.does(&["write new"]).await;
        assert_eq!(writer.ask("fsync").await, "ENOSPC");
        assert_eq!(writer.ask("close").await, "ENOSPC");
        server.disk.assert_holds("f", "old");
        assert_eq!(server.disk.names(), ["ballast", "f"]);
        server.disk.remove("ballast");
        until("the data is sent", async || fs::read(server.disk.path("f")).unwrap() == b"new")
            .await;
        mount.assert_holds("f", "new");
    });
}

#[test]
fn file_larger_than_the_cache_is_written_and_read_within_its_size() {
    isolated(async {
        let server = Server::with_term(ENDLESS).await;
        let mount = Mount::with_cache(Caching::Lease, server.address(), 8 * MIB, &[]).await;
        let (watch, bytes) = (mount.proxy.watch_disk(), noise(1, 20 * MIB));
        mount.write("written", &bytes);
        server.disk.assert_holds("written", &bytes);
        server.disk.write("read", &bytes);
        mount.assert_holds("read", &bytes);
        watch.assert_bounded();
    });
}
