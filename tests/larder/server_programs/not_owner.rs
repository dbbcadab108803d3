//! A server that is neither root nor a file's owner cannot ask the kernel who has it open.

use std::io::Write;
use std::os::unix::fs::MetadataExt;

use super::{append, is_awaited, job, kept, until_free};
use crate::harness::*;

/// Its export has the file `f`, which is root's and open to all.
async fn start(caching: Caching) -> Option<(Server, Proxy)> {
    if !is_root() {
        skip("only root can make a file of another user");
        return None;
    }
    let server = Server::unprivileged().await?;
    server.disk.write("f", "old\n");
    server.disk.chmod("f", 0o666);
    let proxy = caching.start(server.address(), "a").await;
    Some((server, proxy))
}

/// The same server as the systemd unit runs it.
async fn packaged() -> Option<Server> {
    let (mut server, _) = start(Caching::Check).await?;
    server.daemon.stop().await;
    let capable = "setpriv --reuid 65534 --regid 65534 --clear-groups --inh-caps +lease --ambient-caps +lease";
    server.daemon.set_wrapper(capable.split(' ').map(str::to_owned).collect());
    server.daemon.start_again().await;
    Some(server)
}

#[tokio::test]
async fn every_append_is_a_real_one() {
    let Some((server, proxy)) = start(Caching::Check).await else { return };
    let mut job = job(&server);
    append(&proxy, "note\n").await;
    job.write_all(b"job\n").unwrap();
    server.disk.assert_holds("f", "old\nnote\njob\n");
    assert_eq!(server.disk.stat("f").uid(), 0);
}

#[tokio::test]
async fn write_that_was_seen_without_its_close_makes_a_close_busy() {
    let Some((server, proxy)) = start(Caching::Lease).await else { return };
    proxy.assert_reads("f", "old\n").await;
    let mut program = Puppet::open(&server.disk, "f", "r+").await;
    program.does(&["write new"]).await;
    append(&proxy, "note").await;
    let mut session = proxy.draft("f", &mode("w"), "mine").await;
    assert_eq!(errno(session.close().await), "EBUSY");
    program.does(&["close"]).await;
    session.close().await.unwrap();
    server.disk.assert_holds("f", "mine");
}

#[tokio::test]
async fn lock_makes_a_close_busy() {
    let Some((server, proxy)) = start(Caching::Check).await else { return };
    for kind in ["flock", "fcntl"] {
        let mut program = Puppet::open(&server.disk, "f", "r+").await;
        program.does(&[&format!("{kind} shared")]).await;
        assert_eq!(errno(proxy.write("f", "mine").await), "EBUSY", "{kind}");
        program.kill().await;
    }
}

#[tokio::test]
async fn writer_that_left_no_sign_goes_on_into_a_conflict_also_after_a_restart() {
    let Some((mut server, proxy)) = start(Caching::Check).await else { return };
    let mut job = job(&server);
    proxy.write("f", "mine").await.unwrap();
    assert_eq!(kept(&proxy).await, [""; 0]);

    server.daemon.crash_and_start_again().await;
    proxy.until_reachable().await;
    job.write_all(b"one\n").unwrap();
    assert_eq!(kept(&proxy).await, ["old\none\n"]);
    job.write_all(b"two\n").unwrap();
    assert_eq!(kept(&proxy).await, ["old\none\ntwo\n"]);
    server.disk.assert_holds("f", "mine");
}

#[tokio::test]
async fn with_the_capability_to_lease_it_knows_of_a_silent_writer() {
    let Some(server) = packaged().await else { return };
    let proxy = Proxy::start(server.address()).await;
    let _job = job(&server);
    assert_eq!(errno(proxy.write("f", "mine").await), "EBUSY");
}

#[test]
fn append_under_a_mounts_lock_is_a_real_one() {
    isolated(async {
        let Some(server) = packaged().await else { return };
        let mount = Mount::start(server.address()).await;
        let mut holder = Puppet::open(&mount, "f", "a").await;
        holder.does(&["flock exclusive"]).await;
        let mut job = job(&server);
        holder.does(&["write note", "close"]).await;
        job.write_all(b"job").unwrap();
        server.disk.assert_holds("f", "old\nnotejob");
    });
}

#[test]
fn program_that_waits_for_a_write_lock_gets_the_holders_write() {
    isolated(async {
        let Some(server) = packaged().await else { return };
        let mount = Mount::start(server.address()).await;
        let mut holder = Puppet::open(&mount, "f", "r+").await;
        holder.does(&["fcntl exclusive", "write one"]).await;
        let mut program = Puppet::open(&server.disk, "f", "r+").await;
        let publishing = async {
            until("it waits", async || is_awaited(&server, "f")).await;
            holder.does(&["fsync", "fcntl none"]).await;
        };
        assert_eq!(tokio::join!(program.ask("fcntl-wait exclusive"), publishing).0, "ok");
        program.does(&["write two 3"]).await;
        server.disk.assert_holds("f", "onetwo");
    });
}

#[test]
fn connection_that_was_opened_under_a_mounts_lock_cannot_commit_on_the_old_database() {
    isolated(async {
        let Some(server) = packaged().await else { return };
        let create = "sqlite3 db 'PRAGMA journal_mode = WAL; CREATE TABLE t (n)'; chmod 666 db";
        server.disk.sh(create).await.text();
        let mount = Mount::start(server.address()).await;
        let mut here = Sqlite::open(&mount);
        assert_eq!(here.ask("INSERT INTO t VALUES (1); SELECT sum(n) FROM t;").await, "1");
        let mut there = Sqlite::open(&server.disk);
        // This opens the file, and takes no lock.
        assert_eq!(there.ask(".filectrl persist_wal").await, "0");
        assert!(here.close().await);
        until_free(&server, "db").await;

        assert_eq!(there.ask("INSERT INTO t VALUES (2);\n.print tried").await, "tried");
        assert!(!there.close().await, "it has committed");
        let again =
            "sqlite3 db 'INSERT INTO t VALUES (4); PRAGMA integrity_check; SELECT sum(n) FROM t'";
        assert_eq!(server.disk.sh(again).await.text(), "ok\n5\n");
    });
}

#[test]
fn other_name_of_a_file_that_was_replaced_under_a_lock_is_unlocked_with_it() {
    isolated(async {
        let Some((server, _)) = start(Caching::Check).await else { return };
        std::fs::hard_link(server.disk.path("f"), server.disk.path("backup")).unwrap();
        let mount = Mount::start(server.address()).await;
        let mut holder = Puppet::open(&mount, "f", "r+").await;
        holder.does(&["fcntl exclusive", "write new", "close"]).await;
        until_free(&server, "backup").await;
    });
}

#[tokio::test]
async fn group_that_a_file_gets_in_place_of_its_own_gains_no_access() {
    let Some((server, proxy)) = start(Caching::Check).await else { return };
    let script = "touch plain acl; chown 65534:3000 plain acl; chmod 640 plain acl";
    server.disk.sh(&format!("{script}; setfacl -m u:1234:r acl")).await.text();
    for name in ["plain", "acl"] {
        proxy.write(name, "secret").await.unwrap();
    }
    let access = server.disk.sh("getfacl -cn plain acl | xargs").await.text();
    let expected = "user::rw- group::--- other::--- \
                    user::rw- user:1234:r-- group::--- mask::r-- other::---\n";
    assert_eq!(access, expected);
}
