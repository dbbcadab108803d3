//! A server that is neither root nor a file's owner cannot ask the kernel who has it open.

use std::io::Write;
use std::os::unix::fs::MetadataExt;

use super::{append, job, kept};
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

/// As the systemd unit runs it.
#[tokio::test]
async fn with_the_capability_to_lease_it_knows_of_a_silent_writer() {
    let Some((mut server, proxy)) = start(Caching::Check).await else { return };
    server.daemon.stop().await;
    let capable = "setpriv --reuid 65534 --regid 65534 --clear-groups --inh-caps +lease --ambient-caps +lease";
    server.daemon.set_wrapper(capable.split(' ').map(str::to_owned).collect());
    server.daemon.start_again().await;
    proxy.until_reachable().await;
    let _job = job(&server);
    assert_eq!(errno(proxy.write("f", "mine").await), "EBUSY");
}
