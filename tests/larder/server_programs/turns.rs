//! Programs on the server and on mounts wait for a lock in one queue.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;

use super::{KINDS, kept, on_server, until_free};
use crate::harness::*;

/// Returns once it has its place in the kernel's queue for `f`.
async fn waiter(server: &Server, folder: &Folder, request: &str) -> Puppet {
    let (mut waiter, ahead) = (Puppet::open(folder, "f", "r+").await, server.lock_waiters("f"));
    waiter.send(request).await;
    until("it waits", async || server.lock_waiters("f") > ahead).await;
    waiter
}

#[test]
fn waiters_get_their_turns_in_order_of_arrival_and_each_sees_the_last_ones_write() {
    isolated(async {
        let (server, [a, b]) = Mount::several(Caching::Lease).await;
        let (a, b, there) = (&*a, &*b, &server.disk);
        for kind in KINDS {
            for [first, rest @ ..] in [[there, a, there, b, there, a], [a, b, there, a, a, there]] {
                server.disk.write("f", "0");
                until("the mounts see it", async || a.has("f") && b.has("f")).await;
                let mut holder = Puppet::open(first, "f", "r+").await;
                holder.does(&[&format!("{kind}-wait exclusive")]).await;
                let mut waiters = Vec::new();
                for folder in rest {
                    waiters.push(waiter(&server, folder, &format!("{kind}-wait exclusive")).await);
                }
                for (turn, mut next) in (1..).zip(waiters) {
                    holder.does(&[&format!("write {turn}"), "close"]).await;
                    // With any other order, this one would go on waiting.
                    assert_eq!(next.reply().await, "ok");
                    assert_eq!(next.ask("read").await, turn.to_string(), "{kind}");
                    holder = next;
                }
                holder.does(&["close"]).await;
                until_free(&server, "f").await;
            }
        }
        assert_eq!(a.names(), ["f"]);
    });
}

#[test]
fn waiter_that_gives_up_leaves_the_queue() {
    isolated(async {
        let (server, [mount]) = Mount::several(Caching::Lease).await;
        for kind in KINDS {
            server.disk.write("f", "");
            let mut holder = Puppet::open(&server.disk, "f", "r+").await;
            holder.does(&[&format!("{kind} exclusive")]).await;
            let mut waiter = waiter(&server, &mount, &format!("{kind}-wait exclusive")).await;
            waiter.interrupt();
            assert_eq!(waiter.reply().await, "EINTR");
            until("it has left", async || server.lock_waiters("f") == 0).await;
            until("the server has closed it", async || server.open_files() == 0).await;
            holder.kill().await;
        }
    });
}

#[test]
fn program_can_take_both_kinds_of_lock_while_a_mount_waits() {
    isolated(async {
        let (server, [mount]) = Mount::several(Caching::Lease).await;
        server.disk.write("f", "");
        for [first, second] in [["flock", "fcntl"], ["fcntl", "flock"]] {
            let mut program = Puppet::open(&server.disk, "f", "r+").await;
            program.does(&[&format!("{first}-wait exclusive")]).await;
            let mut waiter = waiter(&server, &mount, &format!("{second}-wait exclusive")).await;
            program.does(&[&format!("{second}-wait exclusive"), &format!("{first} none")]).await;
            program.does(&[&format!("{first}-wait exclusive"), "close"]).await;
            assert_eq!(waiter.reply().await, "ok");
            waiter.does(&["close"]).await;
        }
    });
}

#[test]
fn close_that_waits_between_two_holders_is_published() {
    isolated(async {
        let (server, [a, b, c]) = Mount::several(Caching::Lease).await;
        let is_staged = |path: &PathBuf| path.to_string_lossy().starts_with('#');
        a.write("f", "old");
        for kind in KINDS {
            let mut holder = Puppet::open(&a, "f", "r+").await;
            holder.does(&[&format!("{kind}-wait exclusive")]).await;
            let mut writer = Puppet::open(&b, "f", "r+").await;
            writer.does(&[&format!("write {kind}")]).await;
            writer.begin("close").await;
            until("its upload has arrived", async || server.open_paths().iter().any(is_staged))
                .await;
            let mut next = waiter(&server, &c, &format!("{kind}-wait exclusive")).await;
            holder.does(&["close"]).await;
            assert_eq!(next.reply().await, "ok");
            assert_eq!(on_server(&server, "f").await, ["EAGAIN"; 2]);
            next.does(&["close"]).await;
            assert_eq!(writer.reply().await, "ok");
            server.disk.assert_holds("f", kind);
        }
    });
}

#[test]
fn change_that_one_write_cannot_make_is_busy_and_leaves_the_waiter_a_whole_file() {
    isolated(async {
        let (server, [mount]) = Mount::several(Caching::Lease).await;
        let old = "o".repeat(8 * KIB);
        server.disk.write("f", &old);
        let mut holder = Puppet::open(&mount, "f", "r+").await;
        holder.does(&["fcntl exclusive", "write one", "write two 4096"]).await;
        let mut program = waiter(&server, &server.disk, "fcntl-wait exclusive").await;
        assert_eq!(holder.ask("fcntl none").await, "EBUSY");
        assert_eq!(program.reply().await, "ok");
        server.disk.assert_holds("f", &old);

        program.kill().await;
        holder.kill().await;
        mount.proxy.run("sync").await.text();
        assert!(std::fs::read(server.disk.path("f")).unwrap().starts_with(b"one"));
        assert_eq!(kept(&mount.proxy).await, [""; 0]);
    });
}

#[test]
fn file_whose_lock_a_program_has_waited_for_keeps_its_inode_for_the_next() {
    isolated(async {
        let (server, [mount]) = Mount::several(Caching::Lease).await;
        for letters in ["r+", "r"] {
            let name = format!("{letters}.f");
            server.disk.write(&name, "old");
            until("the mount sees it", async || mount.has(&name)).await;
            let inode = server.disk.stat(&name).ino();
            let mut holder = Puppet::open(&mount, &name, "r+").await;
            holder.does(&["flock exclusive", "write one"]).await;
            let mut program = Puppet::open(&server.disk, &name, letters).await;
            program.send("flock-wait exclusive").await;
            until("it waits", async || server.lock_waiters(&name) == 1).await;
            holder.does(&["fsync"]).await;
            assert_eq!(server.disk.stat(&name).ino(), inode, "{letters}");
            program.kill().await;
            holder.does(&["write two", "close"]).await;
            server.disk.assert_holds(&name, "two");
            assert_eq!(server.disk.stat(&name).ino(), inode, "{letters}");
        }
    });
}

#[test]
fn program_that_opens_a_locked_file_during_the_last_search_for_writers_is_not_stranded() {
    // Each search of /proc ends with this call.
    let slow =
        |_: &Sandbox| strace(&["-e", "trace=geteuid", "-e", "inject=geteuid:delay_enter=300ms"]);
    isolated(async {
        let Some(server) = Server::behind(slow).await else { return };
        let mount = Mount::start(server.address()).await;
        server.disk.write("f", "old");
        let mut holder = Puppet::open(&mount, "f", "r+").await;
        holder.does(&["fcntl exclusive", "write one"]).await;
        holder.begin("close").await;
        until("the swap has begun", async || !server.staging().names().is_empty()).await;
        tokio::time::sleep(Duration::from_millis(100)).await;
        let mut program = Puppet::open(&server.disk, "f", "r+").await;
        program.does(&["fcntl-wait exclusive", "write two 3", "close"]).await;
        assert_eq!(holder.reply().await, "ok");
        server.disk.assert_holds("f", "onetwo");
    });
}

#[test]
fn program_with_the_flock_of_a_replaced_inode_gets_the_new_one_while_a_mount_waits() {
    isolated(async {
        let (server, [a, b]) = Mount::several(Caching::Lease).await;
        server.disk.write("f", "longer");
        let mut holder = Puppet::open(&a, "f", "r+").await;
        holder.does(&["flock exclusive", "truncate", "write new"]).await;
        let mut outer = Puppet::open(&server.disk, "f", "r").await;
        outer.send("flock-wait exclusive").await;
        until("it waits", async || server.lock_waiters("f") == 1).await;
        let mut next = waiter(&server, &b, "flock-wait exclusive").await;
        holder.does(&["close"]).await;
        // The mount may pass it if it is slow to wake.
        let mount = async {
            assert_eq!(next.reply().await, "ok");
            next.does(&["close"]).await;
        };
        let program = async {
            assert_eq!(outer.reply().await, "ok");
            let mut inner = Puppet::open(&server.disk, "f", "r+").await;
            inner.does(&["fcntl-wait exclusive", "close"]).await;
            outer.does(&["close"]).await;
        };
        tokio::join!(mount, program);
    });
}

#[test]
fn mount_that_waits_for_an_exclusive_session_keeps_no_program_waiting() {
    isolated(async {
        let (server, [a, b]) = Mount::several(Caching::Lease).await;
        server.disk.write("f", "old");
        let session = a.proxy.open_with("f", &exclusive("r+")).await.unwrap();
        let mut first = Puppet::open(&server.disk, "f", "r+").await;
        first.does(&["flock exclusive"]).await;
        let mut on_mount = waiter(&server, &b, "flock-wait exclusive").await;
        let mut second = waiter(&server, &server.disk, "flock-wait exclusive").await;
        first.does(&["close"]).await;
        assert_eq!(second.reply().await, "ok");
        second.does(&["close"]).await;
        drop(session);
        assert_eq!(on_mount.reply().await, "ok");
    });
}

#[test]
fn write_that_a_program_has_built_on_is_not_made_again_after_the_servers_death() {
    let deadly = |home: &Sandbox| {
        let only = home.path("export/f");
        strace(&["-e", "inject=fsync:signal=KILL", "-P", only.to_str().unwrap()])
    };
    isolated(async {
        let Some(mut server) = Server::behind(deadly).await else { return };
        let mount = Mount::start(server.address()).await;
        server.disk.write("f", "0");
        let mut holder = Puppet::open(&mount, "f", "r+").await;
        holder.does(&["fcntl exclusive", "write 1"]).await;
        let mut program = waiter(&server, &server.disk, "fcntl-wait exclusive").await;
        holder.send("close").await;
        assert_eq!([program.reply().await, program.ask("read").await], ["ok", "1"]);
        program.does(&["write 2", "close"]).await;
        assert_eq!(server.daemon.ended().await.code(), None, "it was not killed");
        server.daemon.set_wrapper(Vec::new());
        server.daemon.start_again().await;
        assert_eq!(holder.reply().await, "EIO");
        until("it is kept", async || {
            mount.proxy.run("sync").await;
            kept(&mount.proxy).await == ["1"]
        })
        .await;
        server.daemon.sees("export").assert_holds("f", "2");
    });
}

#[test]
fn readers_on_both_sides_get_a_shared_lock_together_in_their_turn() {
    isolated(async {
        let (server, [a, b]) = Mount::several(Caching::Lease).await;
        server.disk.write("f", "");
        for kind in KINDS {
            let mut holder = Puppet::open(&server.disk, "f", "r+").await;
            holder.does(&[&format!("{kind}-wait exclusive")]).await;
            let mut readers = Vec::new();
            for folder in [&*a, &server.disk, &*b] {
                let mut reader = Puppet::open(folder, "f", "r").await;
                reader.send(&format!("{kind}-wait shared")).await;
                readers.push(reader);
                until("it waits", async || server.lock_waiters("f") == readers.len()).await;
            }
            let mut writer = waiter(&server, &a, &format!("{kind}-wait exclusive")).await;
            holder.does(&["close"]).await;
            for reader in &mut readers {
                assert_eq!(reader.reply().await, "ok");
            }
            for mut reader in readers {
                reader.does(&["close"]).await;
            }
            assert_eq!(writer.reply().await, "ok");
            writer.does(&["close"]).await;
        }
    });
}

#[test]
fn lmdb_goes_from_machine_to_machine_with_every_commit() {
    isolated(async {
        for caching in Caching::ALL {
            let (server, [a, b]) = Mount::several(caching).await;
            let mut users = Vec::new();
            for folder in [&*a, &server.disk, &*b] {
                let Some(user) = Python::with("lmdb", folder).await else { return };
                users.push(user);
            }
            const OPEN: &str = "db = lmdb.open('db', map_size=1 << 20)";
            users[0].does(OPEN).await;
            let turns = [0, 1, 2, 0, 2, 1, 0];
            for (round, pair) in turns.windows(2).enumerate() {
                users[pair[1]].send(OPEN).await;
                until("the next one waits", async || server.lock_waiters("db/lock.mdb") == 1).await;
                for key in 0..3 {
                    let put = format!("it.put(b'{round} {key}', b'')");
                    users[pair[0]].does(&format!("with db.begin(write=True) as it: {put}")).await;
                }
                users[pair[0]].does("db.close()").await;
                // Some versions destroy their mutexes at the last close, and so fail a waiter's open.
                if users[pair[1]].reply().await == "InvalidParameterError" {
                    users[pair[1]].does(OPEN).await;
                }
                let count = "with db.begin() as it: answer = len(list(it.cursor()))";
                let expected = (3 * (round + 1)).to_string();
                assert_eq!(users[pair[1]].ask(count).await, expected, "{caching:?} {pair:?}");
            }
            a.proxy.assert_kept(&[]).await;
        }
    });
}
