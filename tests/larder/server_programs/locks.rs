//! A lock through a mount and a lock on the server exclude each other.

use std::io::Write;

use super::{KINDS, hold_up_a_save, is_awaited, kept, on_server, until_free};
use crate::harness::*;

#[test]
fn lock_on_a_mount_holds_on_the_server_through_publishes_and_renames() {
    isolated(async {
        for caching in Caching::ALL {
            let (server, [mount]) = Mount::several(caching).await;
            // Under delayed write, the mount owns the directory and has not sent the file.
            mount.write("d/f", "old");
            let mut holder = Puppet::open(&mount, "d/f", "r+").await;
            holder.does(&["fcntl exclusive"]).await;
            assert_eq!(on_server(&server, "d/f").await, ["EAGAIN"; 2], "{caching:?}");
            for text in ["one", "two"] {
                holder.does(&[&format!("write {text}"), "fsync"]).await;
                assert_eq!(on_server(&server, "d/f").await, ["EAGAIN"; 2], "{caching:?}");
            }
            holder.does(&["rename g", "write end", "fsync"]).await;
            assert_eq!(on_server(&server, "d/g").await, ["EAGAIN"; 2], "{caching:?}");

            holder.does(&["write last", "fcntl none"]).await;
            until_free(&server, "d/g").await;
            server.disk.assert_holds("d/g", "last");
            until("the server has closed it", async || server.open_files() == 0).await;
        }
    });
}

#[test]
fn lock_on_a_file_that_the_mount_has_just_created_holds_on_the_server() {
    isolated(async {
        for caching in Caching::ALL {
            let (server, [mount]) = Mount::several(caching).await;
            for (letters, text) in [("a", ""), ("wx", ""), ("a", "pid"), ("wx", "pid")] {
                let name = format!("{letters}-{text}");
                let mut file = mount.open(&name, letters).unwrap();
                file.write_all(text.as_bytes()).unwrap();
                file.lock().unwrap();
                let there = server.disk.open(&name, "r").unwrap();
                assert!(there.try_lock().is_err(), "{caching:?} {name}");
            }
        }
    });
}

/// Creates `name` on the mount and begins to lock it. The relay holds back the server's answer to
/// the first request for that.
async fn lock_in_flight(server: &Server, relay: &Relay, mount: &Mount, name: &str) -> Puppet {
    // The first lock has more to wait for than its own answer.
    mount.open("first", "a").unwrap().lock().unwrap();
    let mut locker = Puppet::open(mount, name, "a").await;
    let observer = Proxy::start(server.address()).await;
    relay.hold_replies();
    locker.begin("flock exclusive").await;
    // Under delayed write, it asks for the name first.
    let is_owned = async || observer.sharing(name).await.unwrap().owner.is_some();
    until("the server has heard", async || server.disk.has(name) || is_owned().await).await;
    locker
}

#[test]
fn lock_file_that_both_sides_create_at_once_has_one_holder() {
    isolated(async {
        for caching in Caching::ALL {
            let server = Server::with_term(ENDLESS).await;
            let relay = Relay::start(server.address()).await;
            let mount = Mount::with(caching, relay.address(), &[]).await;

            let mut locker = lock_in_flight(&server, &relay, &mount, "taken").await;
            let mut program = Puppet::open(&server.disk, "taken", "a").await;
            let there = program.ask("flock exclusive").await;
            relay.mend();
            let mut answers = [locker.reply().await, there];
            answers.sort();
            assert_eq!(answers, ["EAGAIN", "ok"], "{caching:?}");

            let mut locker = lock_in_flight(&server, &relay, &mount, "free").await;
            server.disk.write("free", "theirs");
            relay.mend();
            assert_eq!(locker.reply().await, "ok", "{caching:?}");
            assert_eq!(on_server(&server, "free").await, ["EAGAIN"; 2], "{caching:?}");
            server.disk.assert_holds("free", "theirs");

            let mut locker = Puppet::open(&mount, "late", "a").await;
            relay.pause();
            locker.begin("flock exclusive").await;
            let mut program = Puppet::open(&server.disk, "late", "a").await;
            program.does(&["flock exclusive"]).await;
            relay.mend();
            assert_eq!(locker.reply().await, "EAGAIN", "{caching:?}");
        }
    });
}

#[test]
fn lock_on_the_server_keeps_a_mount_waiting_and_then_brings_what_was_written() {
    isolated(async {
        for caching in Caching::ALL {
            let (server, [mount]) = Mount::several(caching).await;
            for kind in KINDS {
                server.disk.write(kind, "old");
                let mut program = Puppet::open(&server.disk, kind, "r+").await;
                let mut waiter = Puppet::open(&mount, kind, "r+").await;
                program.does(&[&format!("{kind} exclusive")]).await;
                assert_eq!(waiter.ask(&format!("{kind} shared")).await, "EAGAIN", "{caching:?}");
                assert_eq!(waiter.ask("fcntl-test shared").await, "exclusive 0 0", "{kind}");
                waiter.begin(&format!("{kind}-wait exclusive")).await;
                program.does(&["write new", "close"]).await;
                assert_eq!(waiter.reply().await, "ok");
                assert_eq!(waiter.ask("read").await, "new", "{caching:?} {kind}");
            }
        }
    });
}

#[test]
fn program_that_locks_a_replaced_inode_still_excludes_the_mount() {
    isolated(async {
        let (server, [mount]) = Mount::several(Caching::Lease).await;
        server.disk.write("f", "old");
        let mut program = Puppet::open(&server.disk, "f", "r").await;
        let mut holder = Puppet::open(&mount, "f", "r+").await;
        holder.does(&["flock exclusive", "write one", "fsync", "write two", "fsync"]).await;
        assert_eq!(program.ask("flock exclusive").await, "EAGAIN");
        holder.does(&["flock none"]).await;
        program.does(&["flock-wait exclusive"]).await;
        assert_eq!(holder.ask("flock exclusive").await, "EAGAIN");
        program.does(&["close"]).await;
        holder.does(&["flock exclusive"]).await;
    });
}

#[test]
fn reader_that_waits_on_the_server_gets_no_lock_during_a_publish() {
    isolated(async {
        let (server, [mount]) = Mount::several(Caching::Lease).await;
        server.disk.write("f", "old");
        let mut holder = Puppet::open(&mount, "f", "r+").await;
        holder.does(&["fcntl exclusive"]).await;
        let mut program = Puppet::open(&server.disk, "f", "r").await;
        // A second name keeps the first inode in sight.
        std::fs::hard_link(server.disk.path("f"), server.disk.path("first")).unwrap();
        let is_waiting = || is_awaited(&server, "first");
        let publishing = async {
            until("it waits", async || is_waiting()).await;
            holder.does(&["write new", "fsync"]).await;
            until("it still waits", async || is_waiting()).await;
            holder.does(&["fcntl none"]).await;
        };
        assert_eq!(tokio::join!(program.ask("fcntl-wait shared"), publishing).0, "ok");
    });
}

#[test]
fn program_that_sleeps_on_a_replaced_inode_comes_before_the_mounts_next_lock() {
    isolated(async {
        let (server, [mount]) = Mount::several(Caching::Lease).await;
        server.disk.write("f", "old");
        std::fs::hard_link(server.disk.path("f"), server.disk.path("first")).unwrap();
        let mut program = Puppet::open(&server.disk, "f", "r").await;
        let mut holder = Puppet::open(&mount, "f", "r+").await;
        holder.does(&["fcntl exclusive", "write new", "fsync"]).await;
        let relocking = async {
            // As locally, a program that has just been woken can be overtaken before it runs.
            for _ in 0..3 {
                until("it waits", async || is_awaited(&server, "first")).await;
                holder.does(&["fcntl none"]).await;
                if holder.ask("fcntl exclusive").await == "EAGAIN" {
                    return;
                }
            }
            panic!("the mount never lets it in");
        };
        assert_eq!(tokio::join!(program.ask("fcntl-wait shared"), relocking).0, "ok");
    });
}

#[test]
fn lock_holder_cannot_replace_a_file_that_a_program_has_open_for_writing() {
    isolated(async {
        let (server, [mount]) = Mount::several(Caching::Check).await;
        for (name, is_first) in [("before", true), ("after", false)] {
            server.disk.write(name, "old");
            let mut holder = Puppet::open(&mount, name, "r+").await;
            let early = is_first.then(|| server.disk.open(name, "r+").unwrap());
            holder.does(&["fcntl exclusive", "write new"]).await;
            let program = early.unwrap_or_else(|| server.disk.open(name, "r+").unwrap());
            assert_eq!(holder.ask("fsync").await, "EBUSY", "{name}");
            drop(program);
            holder.does(&["fsync"]).await;
            server.disk.assert_holds(name, "new");
        }
    });
}

#[test]
fn write_whose_unlock_failed_never_replaces_that_of_the_next_holder() {
    isolated(async {
        let (server, [mount]) = Mount::several(Caching::Lease).await;
        server.disk.write("f", "old");
        let mut program = Puppet::open(&server.disk, "f", "r+").await;
        let mut holder = Puppet::open(&mount, "f", "r+").await;
        holder.does(&["flock exclusive", "write one"]).await;
        assert_eq!(holder.ask("flock none").await, "EBUSY");
        program.does(&["flock-wait exclusive", "write two", "close"]).await;

        assert_eq!(holder.ask("close").await, "ESTALE");
        server.disk.assert_holds("f", "two");
        assert_eq!(kept(&mount.proxy).await, ["one"]);
    });
}

#[test]
fn lock_never_shows_a_write_that_can_still_become_a_conflict() {
    isolated(async {
        for ending in ["close", "flock none"] {
            let (server, [mount]) = Mount::several(Caching::Lease).await;
            server.disk.write("f", "old");
            let mut program = Puppet::open(&server.disk, "f", "r+").await;
            let mut writer = Puppet::open(&mount, "f", "r+").await;
            writer.does(&["flock exclusive", "write one"]).await;
            assert_eq!(writer.ask(ending).await, "EBUSY");
            until_free(&server, "f").await;

            let mut reader = Puppet::open(&mount, "f", "r").await;
            assert_eq!(reader.ask("flock-wait shared").await, "EBUSY", "{ending}");
            reader.does(&["flock none"]).await;
            program.does(&["flock-wait exclusive", "write two", "close"]).await;
            reader.does(&["flock-wait shared"]).await;
            assert_eq!(reader.ask("read").await, "two", "{ending}");
            assert_eq!(kept(&mount.proxy).await, ["one"], "{ending}");
        }
    });
}

#[test]
fn waiting_write_stays_when_its_own_mount_asks_for_a_lock() {
    isolated(async {
        for caching in Caching::ALL {
            let (server, [mount]) = Mount::several(caching).await;
            let mut program = hold_up_a_save(&server, &mount, caching).await;
            program.does(&["flock exclusive"]).await;
            let mut reader = Puppet::open(&mount, "f", "r").await;
            reader.begin("flock-wait exclusive").await;
            let is_owned = async || mount.proxy.sharing("f").await.unwrap().owner.is_some();
            until("the mount waits for the program alone", is_owned).await;
            assert_eq!(mount.proxy.run("sync").await.code, Some(1));
            assert_eq!(kept(&mount.proxy).await, [""; 0], "{caching:?}");

            program.does(&["close"]).await;
            assert_eq!(reader.reply().await, "ok", "{caching:?}");
            assert_eq!(reader.ask("read").await, "mine", "{caching:?}");
            server.disk.assert_holds("f", "mine");
        }
    });
}

#[test]
fn commit_that_fails_on_a_mount_leaves_the_database_unlocked() {
    isolated(async {
        for synchronous in ["FULL", "OFF"] {
            let (server, [mount]) = Mount::several(Caching::Lease).await;
            let mut there = Sqlite::open(&server.disk);
            assert_eq!(there.ask("CREATE TABLE t (n); SELECT count(*) FROM t;").await, "0");
            let mut here = Sqlite::open(&mount);
            let insert = format!("PRAGMA synchronous = {synchronous}; INSERT INTO t VALUES (1);");
            for sql in [&insert, "SELECT n FROM t WHERE n = 0;"] {
                assert_eq!(here.ask(&format!("{sql}\nSELECT 'tried';")).await, "tried");
                until_free(&server, "db").await;
            }

            assert_eq!(there.ask("INSERT INTO t VALUES (2); SELECT sum(n) FROM t;").await, "2");
            assert_eq!([here.close().await, there.close().await], [false, true]);
            let check = server.disk.sh("sqlite3 db 'PRAGMA integrity_check; SELECT n FROM t'");
            assert_eq!(check.await.text(), "ok\n2\n", "{synchronous}");
        }
    });
}

#[test]
fn counter_under_flock_on_both_sides_misses_no_turn() {
    isolated(async {
        let (server, [mount]) = Mount::several(Caching::Lease).await;
        for lock in ["f", "apart"] {
            server.disk.write("f", "0\n");
            let count = format!(
                "for i in $(seq 30); do flock {lock} sh -c 'n=$(cat f); echo $((n + 1)) > f'; done"
            );
            let (here, there) = tokio::join!(mount.sh(&count), server.disk.sh(&count));
            assert_eq!((here.text(), there.text()), Default::default());
            server.disk.assert_holds("f", "60\n");
        }
    });
}

#[test]
fn lock_is_taken_again_after_a_restart_and_ends_with_its_mount() {
    isolated(async {
        let mut server = Server::with_term(ENDLESS).await;
        let mut mount = Mount::start(server.address()).await;
        server.disk.write("f", "old");
        let mut holder = Puppet::open(&mount, "f", "r").await;
        holder.does(&["flock exclusive"]).await;
        server.daemon.kill().await;
        mount.proxy.until_lease_held(false).await;
        server.daemon.start_again().await;
        mount.proxy.until_lease_held(true).await;
        assert_eq!(on_server(&server, "f").await, ["EAGAIN"; 2]);

        mount.proxy.daemon.terminate().await;
        until_free(&server, "f").await;
    });
}

#[test]
fn lock_outlasts_a_restart_unless_a_program_has_changed_its_file_meanwhile() {
    isolated(async {
        let mut server = Server::with_term(ENDLESS).await;
        let mount = Mount::start(server.address()).await;
        let mut holders = Vec::new();
        for (name, before) in [
            ("idle", &[][..]),
            ("published", &["write own", "fsync"]),
            ("changed", &["rename moved"]),
        ] {
            server.disk.write(name, "old");
            until("the mount sees it", async || mount.has(name)).await;
            let mut holder = Puppet::open(&mount, name, "r+").await;
            holder.does(&["fcntl exclusive"]).await;
            holder.does(before).await;
            holder.does(&["write new"]).await;
            holders.push(holder);
        }
        server.daemon.kill().await;
        server.disk.sh("flock moved sh -c 'printf theirs > moved'").await.bytes();
        server.daemon.start_again().await;
        for (holder, expected) in holders.iter_mut().zip(["ok", "ok", "EIO"]) {
            assert_eq!(holder.ask("close").await, expected);
        }
        for (name, expected) in [("idle", "new"), ("published", "new"), ("moved", "theirs")] {
            server.disk.assert_holds(name, expected);
        }
        until("it is kept", async || kept(&mount.proxy).await == ["new"]).await;
    });
}

#[test]
fn first_write_through_a_lost_lock_fails_like_any_other() {
    isolated(async {
        let mut server = Server::with_term(ENDLESS).await;
        let mount = Mount::start(server.address()).await;
        server.disk.write("f", "old");
        let mut holder = Puppet::open(&mount, "f", "r+").await;
        // So that the lock gives the descriptor other content than it has opened.
        server.disk.write("f", "newer");
        holder.does(&["fcntl exclusive"]).await;
        server.daemon.kill().await;
        mount.proxy.until_lease_held(false).await;
        server.disk.write("f", "theirs");
        server.daemon.start_again().await;
        mount.proxy.until_lease_held(true).await;
        assert_eq!([holder.ask("write mine!").await, holder.ask("close").await], ["EIO"; 2]);
        until("it is kept", async || kept(&mount.proxy).await == ["mine!"]).await;
        server.disk.assert_holds("f", "theirs");
    });
}

#[test]
fn transaction_on_a_mount_undoes_no_commit_that_a_program_made_while_the_server_was_down() {
    isolated(async {
        let mut server = Server::with_term(ENDLESS).await;
        let mount = Mount::start(server.address()).await;
        let mut sqlite = Sqlite::open(&mount);
        let begin = "CREATE TABLE t (n); BEGIN; INSERT INTO t VALUES (1); SELECT count(*) FROM t;";
        assert_eq!(sqlite.ask(begin).await, "1");
        server.daemon.kill().await;
        server.disk.sh("sqlite3 db 'INSERT INTO t VALUES (2)'").await.bytes();
        server.daemon.start_again().await;
        assert_eq!(sqlite.ask("COMMIT;\nSELECT 'done';").await, "done");
        assert!(!sqlite.close().await, "the commit has succeeded");

        const CHECK: &str = "sqlite3 db 'PRAGMA integrity_check; SELECT n FROM t'";
        assert_eq!(mount.sh(CHECK).await.text(), "ok\n2\n");
        until_free(&server, "db").await;
        assert_eq!(server.disk.sh(CHECK).await.text(), "ok\n2\n");
    });
}

#[test]
fn query_through_a_mount_costs_a_database_in_wal_mode_on_the_server_no_row() {
    isolated(async {
        let (server, [mount]) = Mount::several(Caching::Lease).await;
        let mut sqlite = Sqlite::open(&server.disk);
        assert_eq!(sqlite.ask("PRAGMA journal_mode = WAL; CREATE TABLE t (n);").await, "wal");
        for row in 1..=30 {
            let count = sqlite.ask("INSERT INTO t VALUES (1); SELECT count(*) FROM t;").await;
            assert_eq!(count, row.to_string());
            if row == 9 {
                let query = mount.sh("sqlite3 db 'SELECT count(*) FROM t'").await;
                assert!(query.stderr.contains("database is locked"), "{query:?}");
            }
        }
        assert!(sqlite.close().await);

        const CHECK: &str = "sqlite3 db 'PRAGMA integrity_check; SELECT count(*) FROM t'";
        assert_eq!(server.disk.sh(CHECK).await.text(), "ok\n30\n");
        assert_eq!(mount.sh(CHECK).await.text(), "ok\n30\n");
    });
}

#[test]
fn delayed_lock_file_that_a_program_has_created_too_has_one_holder() {
    isolated(async {
        let server = Server::with_term(ENDLESS).await;
        // A close is not delayed if the callback for an edit in its directory crosses it.
        server.disk.sh("mkdir run run-pid").await.bytes();
        let mount = Mount::with(Caching::Delayed, server.address(), &[]).await;
        for (name, theirs) in [("run/lock", ""), ("run-pid/lock", "pid")] {
            mount.write(name, "");
            let mut locker = Puppet::open(&mount, name, "r+").await;
            assert!(!server.disk.has(name));
            server.disk.write(name, theirs);
            let mut program = Puppet::open(&server.disk, name, "r").await;
            program.does(&["flock exclusive"]).await;
            assert_eq!(locker.ask("flock exclusive").await, "EAGAIN", "{name}");

            program.does(&["close"]).await;
            locker.does(&["flock exclusive"]).await;
            assert_eq!(locker.ask("read").await, theirs);
            assert_eq!(on_server(&server, name).await, ["EAGAIN"; 2], "{name}");
        }
    });
}

#[test]
fn lock_holds_up_closes_under_each_name_that_a_program_gives_its_file() {
    isolated(async {
        let (server, [a, b]) = Mount::several(Caching::Lease).await;
        server.disk.sh("mkdir d e; printf old > f").await.bytes();
        let mut holder = Puppet::open(&a, "f", "r+").await;
        holder.does(&["flock exclusive"]).await;
        for (from, to) in [("f", "d/f"), ("d/f", "e/f")] {
            server.disk.rename(from, to);
            let is_owned = async || b.proxy.sharing(to).await.is_ok_and(|it| it.owner.is_some());
            until("the lock has followed", is_owned).await;
        }
        let mut writer = Puppet::open(&b, "e/f", "r+").await;
        writer.does(&["write new"]).await;
        writer.begin("close").await;
        holder.does(&["write own", "flock none"]).await;
        assert_eq!(writer.reply().await, "ok");
        server.disk.assert_holds("e/f", "new");
    });
}

#[test]
fn lock_brings_what_its_last_holder_wrote_through_a_mapping_after_the_mount_had_read_it() {
    isolated(async {
        for caching in Caching::ALL {
            let (server, [mount]) = Mount::several(caching).await;
            server.disk.write("f", "old");
            let mut program = Puppet::open(&server.disk, "f", "r+").await;
            program.does(&["fcntl shared", "map w", "poke one"]).await;
            server.until_settled("f").await;
            let mut waiter = Puppet::open(&mount, "f", "r+").await;
            assert_eq!(waiter.ask("read").await, "one");
            waiter.begin("fcntl-wait shared").await;
            program.does(&["poke two", "unmap", "close"]).await;
            assert_eq!(waiter.reply().await, "ok");
            assert_eq!(waiter.ask("read").await, "two", "{caching:?}");
        }
    });
}

#[test]
fn lock_stays_until_what_was_written_through_a_mapping_is_on_the_server() {
    isolated(async {
        for (caching, kind) in Caching::ALL.into_iter().zip(["fcntl", "fcntl", "flock"]) {
            let (server, [mount]) = Mount::several(caching).await;
            server.disk.write("f", "old");
            let mut holder = Puppet::open(&mount, "f", "r+").await;
            holder.does(&[&format!("{kind} shared"), "map w", "poke new", "unmap"]).await;
            let program = server.disk.open("f", "r+").unwrap();
            assert_eq!(holder.ask("close").await, "EBUSY");
            assert_eq!(mount.proxy.run("sync").await.code, Some(1));
            assert_eq!(on_server(&server, "f").await, ["EAGAIN"; 2], "{caching:?}");

            drop(program);
            until_free(&server, "f").await;
            server.disk.assert_holds("f", "new");
        }
    });
}

#[test]
fn lock_on_a_file_with_a_delayed_edit_leaves_its_successor_alone() {
    isolated(async {
        let server = Server::with_term(ENDLESS).await;
        server.disk.write("f", "old");
        let relay = Relay::start(server.address()).await;
        let mount = Mount::with(Caching::Delayed, relay.address(), &[]).await;
        mount.write("f", "own");
        let mut locker = Puppet::open(&mount, "f", "r+").await;
        relay.pause();
        server.disk.sh("mv f g; printf other > f").await.bytes();
        locker.begin("flock exclusive").await;
        relay.mend();
        assert_eq!(locker.reply().await, "ok");
        assert_eq!(on_server(&server, "f").await, ["ok"; 2]);
        assert_eq!(on_server(&server, "g").await, ["EAGAIN"; 2]);
    });
}
