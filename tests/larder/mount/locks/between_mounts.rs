//! Which locks machines share, in what order they get them, and what a lock leaves free.

use super::{KINDS, openers, two_mounts};
use crate::harness::*;

#[test]
fn shared_locks_through_read_only_descriptors_are_shared_with_mounts_and_the_server() {
    isolated(async {
        for caching in Caching::ALL {
            let (server, [a, b]) = two_mounts(caching).await;
            for kind in KINDS {
                let mut readers = Vec::new();
                for folder in [&*a, &*b, &server.disk] {
                    let mut reader = Puppet::open(folder, "f", "r").await;
                    reader.does(&[&format!("{kind} shared")]).await;
                    readers.push(reader);
                }
                let mut writer = Puppet::open(&b, "f", "r+").await;
                writer.begin(&format!("{kind}-wait exclusive")).await;
                for mut reader in readers {
                    let mut rival = Puppet::open(&a, "f", "r+").await;
                    assert_eq!(rival.ask(&format!("{kind} shared")).await, "EAGAIN", "{caching:?}");
                    reader.does(&[&format!("{kind} none")]).await;
                }
                assert_eq!(writer.reply().await, "ok");
                writer.kill().await;
            }
        }
    });
}

#[test]
fn lock_test_tells_a_shared_lock_elsewhere_from_an_exclusive_one() {
    isolated(async {
        let (server, [a, b]) = two_mounts(Caching::Lease).await;
        let mut tester = Puppet::open(&a, "f", "r").await;
        for (folder, kind) in
            [&*b, &server.disk].into_iter().flat_map(|it| KINDS.map(|kind| (it, kind)))
        {
            let mut holder = Puppet::open(folder, "f", "r").await;
            holder.does(&[&format!("{kind} shared")]).await;
            assert_eq!(tester.ask("fcntl-test shared").await, "ok");
            assert_eq!(tester.ask("fcntl-test exclusive").await, "shared 0 0");
            holder.does(&["close"]).await;
            assert_eq!(tester.ask("fcntl-test exclusive").await, "ok");
        }
    });
}

#[test]
fn waiters_get_their_turns_in_order_of_arrival_whatever_their_mount() {
    isolated(async {
        let (_server, [a, b]) = two_mounts(Caching::Lease).await;
        let [mut holder, waiters @ ..] = openers([&a, &b, &a, &a, &b, &a]).await;
        let mut waiters = Vec::from(waiters);
        holder.does(&["flock exclusive"]).await;
        for (ahead, waiter) in waiters.iter_mut().enumerate() {
            waiter.begin("flock-wait exclusive").await;
            let queued = async || a.proxy.sharing("f").await.unwrap().queue.len() > ahead;
            until("the server has it in its queue", queued).await;
        }
        for mut next in waiters {
            holder.does(&["flock none"]).await;
            // With any other order, this one would go on waiting.
            assert_eq!(next.reply().await, "ok");
            holder = next;
        }
    });
}

#[test]
fn lock_follows_its_file_through_renames_made_anywhere() {
    isolated(async {
        for caching in Caching::ALL {
            let (server, [a, b]) = Mount::several(caching).await;
            a.write("d/f", "old");
            let mut holder = Puppet::open(&a, "d/f", "r+").await;
            holder.does(&["flock exclusive"]).await;
            for (by, change, name) in [
                (&*b, "chmod 600 d/f; mv d/f d/g", "d/g"),
                (&*b, "mv d e", "e/g"),
                (&server.disk, "mv e/g h", "h"),
            ] {
                by.sh(change).await.bytes();
                until("the mount sees it", async || b.has(name)).await;
                holder.does(&[&format!("write {name}"), "fsync"]).await;
                let mut rival = Puppet::open(&b, name, "r").await;
                assert_eq!(rival.ask("flock shared").await, "EAGAIN", "{caching:?} {change}");
                assert!(rival.ask("read").await.starts_with(name), "{caching:?} {change}");
            }
            assert_eq!(server.disk.names(), ["e", "h"]);
        }
    });
}

#[test]
fn mounts_rename_over_each_others_locked_files_without_waiting() {
    isolated(async {
        for caching in Caching::ALL {
            let (server, [a, b]) = Mount::several(caching).await;
            a.sh("mkdir x y; touch x/lock y/lock").await.bytes();
            let mut holders = Vec::new();
            for (mount, name) in [(&a, "x/lock"), (&b, "y/lock")] {
                let mut holder = Puppet::open(mount, name, "r+").await;
                holder.does(&["flock exclusive"]).await;
                holders.push(holder);
            }
            let cross =
                |other| format!("cd {other}; echo new > n; mv n lock; mv ../{other} ../{other}2");
            let scripts = [cross("y"), cross("x")];
            let (first, second) = tokio::join!(a.sh(&scripts[0]), b.sh(&scripts[1]));
            assert_eq!((first.text(), second.text()), Default::default());
            for name in ["x2/lock", "y2/lock"] {
                server.disk.assert_holds(name, "new\n");
            }
        }
    });
}

#[test]
fn rename_that_waits_for_a_close_fails_if_the_holder_has_made_the_same_rename() {
    isolated(async {
        for caching in Caching::ALL {
            let (_server, [a, b]) = two_mounts(caching).await;
            let [mut holder, mut writer, mut mover] = openers([&b, &a, &a]).await;
            holder.does(&["flock exclusive"]).await;
            writer.does(&["write new"]).await;
            writer.begin("close").await;
            mover.begin("rename done").await;
            holder.does(&["rename done", "flock none"]).await;
            assert_eq!([writer.reply().await, mover.reply().await], ["ok", "ENOENT"]);
            a.assert_holds("done", "new");
        }
    });
}
