//! A mount whose server is gone, and comes back.

use std::fs;

use rustix::io::Errno;

use crate::harness::*;

async fn impatient(caching: Caching, server: &str) -> Mount {
    Mount::with(caching, server, &["--timeout", "500ms"]).await
}

fn assert_unreachable(mount: &Mount) {
    assert_eq!(refusal(mount.open("f", "r")), Errno::HOSTUNREACH);
    assert_eq!(refusal(mount.open("new", "w")), Errno::HOSTUNREACH);
    assert_eq!(refusal(fs::metadata(mount.path("absent"))), Errno::HOSTUNREACH);
    assert_eq!(refusal(fs::create_dir(mount.path("d"))), Errno::HOSTUNREACH);
    let first_entry =
        fs::read_dir(mount.path("")).and_then(|mut entries| entries.next().transpose());
    assert_eq!(refusal(first_entry), Errno::HOSTUNREACH);
}

async fn until_holds(folder: &Folder, name: &str, text: &str) {
    until((name, text), async || {
        fs::read(folder.path(name)).is_ok_and(|found| found == text.as_bytes())
    })
    .await;
}

#[test]
fn calls_fail_while_the_server_is_dead_and_work_once_it_is_back() {
    isolated(async {
        for caching in [Caching::Check, Caching::Lease] {
            let mut server = Server::with_term(TERM).await;
            let mount = impatient(caching, server.address()).await;
            mount.write("f", "old");
            let reader = mount.open("f", "r").unwrap();
            server.daemon.kill().await;
            mount.proxy.until_lease_held(false).await;
            assert_unreachable(&mount);
            assert_eq!(super::content(&reader), b"old");

            server.disk.write("f", "new");
            server.daemon.start_again().await;
            until_holds(&mount, "f", "new").await;
            mount.write("g", "after");
            server.disk.assert_holds("g", "after");
        }
    });
}

#[test]
fn calls_fail_while_the_server_is_frozen_and_work_once_it_thaws() {
    isolated(async {
        let server = Server::with_term(TERM).await;
        let mount = impatient(Caching::Lease, server.address()).await;
        mount.write("f", "text");
        server.daemon.freeze().await;
        mount.proxy.until_lease_held(false).await;
        assert_unreachable(&mount);
        server.daemon.thaw();
        until_holds(&mount, "f", "text").await;
    });
}

/// A mount on which the close of `f`, changed from "old" to "new", has just failed.
async fn after_a_failed_close() -> (Server, Relay, Mount) {
    let server = Server::with_term(ENDLESS).await;
    server.disk.write("f", "old");
    let relay = Relay::start(server.address()).await;
    let mount = impatient(Caching::Lease, relay.address()).await;
    let mut writer = Puppet::open(&mount, "f", "r+").await;
    writer.does(&["write new"]).await;
    relay.cut();
    assert_eq!(writer.ask("fsync").await, "EHOSTUNREACH");
    assert_eq!(writer.ask("close").await, "EHOSTUNREACH");
    mount.proxy.run("sync").await.assert_fails(1, "kept in the cache");
    server.disk.assert_holds("f", "old");
    (server, relay, mount)
}

#[test]
fn data_of_a_failed_close_is_sent_when_the_server_is_back() {
    isolated(async {
        let (server, relay, mount) = after_a_failed_close().await;
        relay.mend();
        until_holds(&server.disk, "f", "new").await;
        until_holds(&mount, "f", "new").await;
    });
}

#[test]
fn data_of_a_failed_close_outlives_a_killed_mount() {
    isolated(async {
        let (server, relay, mut mount) = after_a_failed_close().await;
        mount.proxy.daemon.kill().await;
        relay.mend();
        mount.proxy.start_again().await;
        until_holds(&server.disk, "f", "new").await;
    });
}

#[test]
fn data_of_a_failed_close_becomes_a_conflict_if_the_file_changed_meanwhile() {
    isolated(async {
        let (server, relay, mount) = after_a_failed_close().await;
        server.disk.write("f", "theirs");
        relay.mend();
        until("the write is settled", async || mount.proxy.counts().await.unsent_files == 0).await;
        mount.proxy.assert_kept(&[("f", "new")]).await;
        server.disk.assert_holds("f", "theirs");
        mount.assert_holds("f", "theirs");
    });
}

#[test]
fn mount_can_be_unmounted_while_its_server_is_dead() {
    isolated(async {
        let mut server = Server::with_term(TERM).await;
        let mut mount = impatient(Caching::Lease, server.address()).await;
        server.daemon.kill().await;
        mount.proxy.until_lease_held(false).await;
        assert_eq!(mount.unmount().await, Some(0));
    });
}
