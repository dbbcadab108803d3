//! A mount that is cut off for a lease term while it holds a lock.

use std::io::Write;

use rustix::io::Errno;

use super::openers;
use crate::harness::*;

#[test]
fn writes_through_a_lost_lock_fail_and_become_a_conflict() {
    isolated(async {
        for (caching, ending) in Caching::ALL.into_iter().zip(["close", "flock none", "close"]) {
            let server = Server::with_term(TERM).await;
            server.disk.write("f", "old");
            let relay = Relay::start(server.address()).await;
            let (a, b) = tokio::join!(
                Mount::with(caching, relay.address(), &[]),
                Mount::with(caching, server.address(), &[])
            );
            let [mut holder, mut next] = openers([&a, &b]).await;
            holder.does(&["flock exclusive", "write A"]).await;
            relay.cut();
            next.does(&["flock-wait exclusive", "write from-b", "close"]).await;
            relay.mend();
            until("it knows", async || a.proxy.daemon.log().contains("its lock is lost")).await;

            assert_eq!(holder.ask("write B 1").await, "EIO", "{caching:?}");
            assert_eq!(holder.ask("fsync").await, "EIO", "{caching:?}");
            assert_eq!(holder.ask(ending).await, "EIO", "{caching:?}");
            a.proxy.run("sync").await.assert_fails(1, "f: CONFLICT");
            b.proxy.assert_kept(&[("f", "ABd")]).await;
            for folder in [&*a, &*b, &server.disk] {
                folder.assert_holds("f", "from-b");
            }
            let [mut later] = openers([&a]).await;
            later.does(&["flock-wait exclusive", "write F", "flock none"]).await;
            b.assert_holds("f", "From-b");
        }
    });
}

#[test]
fn close_that_comes_before_the_mount_knows_of_the_loss_replaces_nothing() {
    isolated(async {
        let server = Server::with_term(TERM).await;
        server.disk.write("f", "old");
        let relay = Relay::start(server.address()).await;
        let (a, b) = tokio::join!(Mount::start(relay.address()), Mount::start(server.address()));
        let [mut holder, mut next] = openers([&a, &b]).await;
        holder.does(&["fcntl exclusive", "write A"]).await;
        relay.pause();
        holder.begin("close").await;
        next.does(&["fcntl-wait exclusive", "write from-b", "close"]).await;
        relay.mend();
        assert_eq!(holder.reply().await, "EIO");
        a.proxy.run("sync").await.assert_fails(1, "f: CONFLICT");
        b.proxy.assert_kept(&[("f", "Ald")]).await;
        server.disk.assert_holds("f", "from-b");
    });
}

#[test]
fn lock_outlasts_a_restart_of_the_server() {
    isolated(async {
        let (mut server, [a, b]) = super::two_mounts(Caching::Lease).await;
        let [mut holder, mut rival] = openers([&a, &b]).await;
        holder.does(&["flock exclusive", "write one", "fsync"]).await;
        server.daemon.crash_and_start_again().await;
        for mount in [&a, &b] {
            mount.proxy.until_reachable().await;
        }
        assert_eq!(rival.ask("flock shared").await, "EAGAIN");
        holder.does(&["write two", "flock none"]).await;
        rival.does(&["flock shared"]).await;
        assert_eq!(rival.ask("read").await, "two");
    });
}

#[test]
fn journal_of_a_database_whose_lock_is_lost_never_reaches_the_next_holders_commits() {
    const SPILL: &str = "pragma cache_size = 5; begin;
        insert into t select 'a', randomblob(500) from generate_series(1, 200);";
    const COMMIT: &str = "insert into t values ('a', 0); commit;";
    let cut_off_in = async |(caching, journal, before, after): (Caching, &str, &str, &str)| {
        let server = Server::with_term(TERM).await;
        let create = format!("sqlite3 db 'pragma journal_mode = {journal}; create table t (w, b)'");
        server.disk.sh(&create).await.bytes();
        let relay = Relay::start(server.address()).await;
        let (a, b) = tokio::join!(
            Mount::with(caching, relay.address(), &[]),
            Mount::with(caching, server.address(), &[])
        );
        let mut loser = Sqlite::open(&a);
        assert_eq!(loser.ask(&format!("{before} select 1;")).await, "1");
        relay.cut();
        let insert = "sqlite3 -cmd '.timeout 50000' db \
            \"insert into t select 'b', randomblob(500) from generate_series(1, 50)\"";
        b.sh(insert).await.bytes();
        relay.mend();
        until("it knows", async || a.proxy.daemon.log().contains("db: its lock is lost")).await;

        assert_eq!(loser.ask(&format!("{after}\n.print tried")).await, "tried");
        assert!(!loser.close().await, "{journal} {before}: it has committed");
        a.proxy.run("sync").await;
        let check = "sqlite3 -cmd '.timeout 50000' db \
            'pragma integrity_check; select w, count(*) from t group by w'";
        for mount in [&b, &a] {
            assert_eq!(mount.sh(check).await.text(), "ok\nb|50\n", "{journal} {before}");
        }
    };
    isolated(async {
        for case in [
            (Caching::Lease, "delete", SPILL, "commit;"),
            (Caching::Delayed, "delete", "begin exclusive; select w from t;", COMMIT),
            (Caching::Lease, "wal", "begin immediate;", COMMIT),
            (Caching::Delayed, "wal", SPILL, "commit;"),
        ] {
            cut_off_in(case).await;
        }
    });
}

#[test]
fn lost_lock_spares_other_processes_and_files_that_are_only_written() {
    isolated(async {
        let server = Server::with_term(TERM).await;
        server.disk.write("f", "old");
        let relay = Relay::start(server.address()).await;
        let (a, b) = tokio::join!(Mount::start(relay.address()), Mount::start(server.address()));
        let holder = a.open("f", "r+").unwrap();
        holder.lock().unwrap();
        let [mut data, mut log] =
            [("data", "w+"), ("log", "w")].map(|it| a.open(it.0, it.1).unwrap());
        let (mut other, [mut next]) = (Puppet::open(&a, "other", "w").await, openers([&b]).await);
        a.write("shared", "");
        let mut appender = Puppet::open(&a, "shared", "a").await;
        drop(a.open("shared", "r+").unwrap());
        relay.cut();
        next.does(&["flock-wait exclusive"]).await;
        b.write("theirs", "");
        relay.mend();
        until("it knows", async || a.proxy.daemon.log().contains("its lock is lost")).await;

        assert_eq!(refusal(data.write_all(b"late")), Errno::IO);
        assert_eq!(refusal(a.open("journal", "w+")), Errno::IO);
        assert_eq!(refusal(std::fs::remove_file(a.path("theirs"))), Errno::IO);
        appender.does(&["write fine", "close"]).await;
        log.write_all(b"fine").and_then(|()| log.sync_all()).unwrap();
        other.does(&["write fine", "close"]).await;
        holder.unlock().unwrap();
        drop((data, a.open("journal", "w+").unwrap()));
        a.proxy.run("sync").await.assert_fails(1, "data: CONFLICT");
        let seen = b.sh("echo *; cat log other shared").await;
        assert_eq!(seen.text(), "f journal log other shared theirs\nfinefinefine");
    });
}

#[test]
fn guarded_file_outlasts_an_unlock_during_a_short_cut_and_replaces_nothing() {
    isolated(async {
        let server = Server::with_term(ENDLESS).await;
        server.disk.sh("touch f; printf old > quiet; printf old > busy").await.bytes();
        let relay = Relay::start(server.address()).await;
        let mount = Mount::start(relay.address()).await;
        let holder = mount.open("f", "r").unwrap();
        holder.lock().unwrap();
        let mut files = ["quiet", "busy"].map(|name| mount.open(name, "r+").unwrap());
        files.iter_mut().for_each(|file| file.write_all(b"own").unwrap());
        relay.cut();
        mount.proxy.until_lease_held(false).await;
        holder.unlock().unwrap();
        server.disk.write("busy", "theirs");
        relay.mend();

        assert_eq!(refusal(files[1].sync_all()), Errno::STALE);
        files[0].sync_all().unwrap();
        assert_eq!(server.disk.sh("cat quiet busy").await.text(), "owntheirs");
        mount.proxy.assert_kept(&[("busy", "own")]).await;
    });
}

#[test]
fn guarded_file_that_cannot_be_published_leaves_the_lock_standing() {
    isolated(async {
        let (server, [a, b]) = super::two_mounts(Caching::Lease).await;
        server.disk.write("data", noise(1, LARGE));
        server.until_settled("data").await;
        let [mut next] = openers([&b]).await;
        let holder = a.open("f", "r+").unwrap();
        holder.lock().unwrap();
        let mut data = a.open("data", "r+").unwrap();
        data.write_all(b"own").unwrap();
        server.disk.write("data", noise(2, LARGE));
        assert_eq!(refusal(data.sync_all()), Errno::IO);
        assert_eq!(next.ask("flock exclusive").await, "EAGAIN");
        (&holder).write_all(b"new").and_then(|()| holder.sync_all()).unwrap();
    });
}
