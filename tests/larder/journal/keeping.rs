//! A file leaves the journal only when the server has it.

use std::fs;

use larder_client::AttributeUpdate;
use larder_proto::{Errno, Error, wire};

use super::{owner_of, raw, with_owner};
use crate::harness::*;

#[tokio::test]
async fn cache_that_is_unreadable_for_one_sync_loses_nothing() {
    for size in [KIB, SMALL] {
        let server = Server::with_term(ENDLESS).await;
        let proxy =
            Caching::Delayed.with(server.address(), 16 * MIB, &["--memory-cache", "0"]).await;
        server.disk.mkdir("own");
        proxy.write("own/a", noise(1, size)).await.unwrap();
        proxy.rename("own/a", "b").await.unwrap();
        let objects = proxy.cache_dir().join("larder-cache-v1/objects");
        let away = objects.with_extension("away");
        fs::rename(&objects, &away).unwrap();
        assert_eq!(errno(proxy.sync().await), "EIO");
        assert_eq!(proxy.counts().await.unsent_files, 2);
        fs::rename(&away, &objects).unwrap();
        assert_eq!(proxy.sync().await.unwrap(), []);
        server.disk.assert_holds("b", noise(1, size));
    }
}

#[tokio::test]
async fn file_that_the_server_can_neither_publish_nor_keep_stays_unsent() {
    let (server, mut proxy) = with_owner(ENDLESS).await;
    proxy.write("own/f", "mine").await.unwrap();
    proxy.daemon.kill().await;
    server.disk.write("own/f", "theirs");
    let conflicts = server.daemon.home.path("state/larder-state-v1/conflicts");
    let away = conflicts.with_extension("away");
    fs::rename(&conflicts, &away).unwrap();
    fs::write(&conflicts, "").unwrap();
    proxy.start_again().await;
    proxy.sync().await.unwrap_err();
    assert_eq!(proxy.counts().await.unsent_files, 1);

    proxy.daemon.kill().await;
    fs::remove_file(&conflicts).unwrap();
    fs::rename(&away, &conflicts).unwrap();
    proxy.start_again().await;
    assert_eq!(proxy.sync().await.unwrap().len(), 1);
    proxy.assert_kept(&[("own/f", "mine")]).await;
}

#[tokio::test]
async fn file_that_the_exports_file_system_refuses_is_kept_as_a_conflict() {
    let refusing = |home: &Sandbox| {
        let own = home.path("export/own");
        strace(&["-e", "inject=/^renameat:error=EBUSY", "-P", own.to_str().unwrap()])
    };
    let Some(server) = Server::behind(refusing).await else { return };
    let proxy = owner_of(&server).await;
    proxy.write("own/f", "mine").await.unwrap();
    assert_eq!(proxy.sync().await.unwrap().len(), 1);
    proxy.assert_kept(&[("own/f", "mine")]).await;
}

#[tokio::test]
async fn removal_overtakes_only_the_stuck_steps_that_it_does_not_depend_on() {
    let Some(server) = Server::on_small_disk(4 * MIB).await else { return };
    let mut proxy = owner_of(&server).await;
    proxy.write("own/ballast", noise(1, 3 * MIB)).await.unwrap();
    for name in ["own/a", "own/edited", "own/moved"] {
        proxy.write(name, "precious").await.unwrap();
    }
    proxy.sync().await.unwrap();
    proxy.write("own/large", noise(2, 2 * MIB)).await.unwrap();
    proxy.write("own/edited", "moot").await.unwrap();
    proxy.rename("own/a", "own/kept").await.unwrap();
    proxy.write("own/temporary", "scratch").await.unwrap();
    proxy.rename("own/temporary", "own/a").await.unwrap();
    proxy.write("own/moved", noise(3, MIB + MIB / 2)).await.unwrap();
    proxy.rename("own/moved", "own/arrived").await.unwrap();
    // From now on a removal cannot be delayed.
    proxy.daemon.kill().await;
    proxy.daemon.set_flag("--write", "on-close");
    proxy.start_again().await;

    assert_eq!(errno(proxy.remove_file("own/arrived").await), "ENOSPC");
    proxy.remove_file("own/a").await.unwrap();
    assert_eq!(errno(proxy.remove_file("own/absent").await), "ENOENT");
    proxy.remove_file("own/edited").await.unwrap();
    assert_eq!(errno(proxy.metadata("own/edited").await), "ENOENT");
    proxy.remove_file("own/ballast").await.unwrap();
    assert_eq!(proxy.sync().await.unwrap(), []);
    server.disk.assert_holds("own/kept", "precious");
    server.disk.assert_holds("own/arrived", noise(3, MIB + MIB / 2));
    assert!(!server.disk.has("own/edited") && !server.disk.has("own/a"));
}

#[tokio::test]
async fn stuck_file_can_be_removed_behind_a_chmod_of_its_directory_and_after_a_restart() {
    let Some(server) = Server::on_small_disk(4 * MIB).await else { return };
    let mut proxy = owner_of(&server).await;
    proxy.write("own/ballast", noise(1, 3 * MIB)).await.unwrap();
    proxy.sync().await.unwrap();
    proxy.write("own/large", noise(2, 2 * MIB)).await.unwrap();
    proxy.set_attributes("own", AttributeUpdate::new().mode(0o700)).await.unwrap();
    proxy.daemon.kill().await;
    proxy.start_again().await;
    assert_eq!(errno(proxy.sync().await), "ENOSPC");

    proxy.remove_file("own/large").await.unwrap();
    assert_eq!(proxy.sync().await.unwrap(), []);
    assert_eq!(server.disk.mode("own"), 0o700);
    assert!(!server.disk.has("own/large"));
}

#[tokio::test]
async fn batch_for_another_export_is_refused() {
    let server = Server::start().await;
    server.disk.mkdir("own");
    let mut client = server.raw().await;
    let own_id = client.ping(wire::PingRequest::default()).await.unwrap().into_inner().export_id;
    let batch =
        |export_id| wire::BatchRequest { export_id, ..raw::batch(&[raw::write(1, "own/f", "f")]) };
    let refusal = client.apply_batch(batch(!own_id)).await.unwrap_err();
    assert_eq!(Error::from_status(&refusal).unwrap().errno(), Errno::EXDEV);
    assert!(!server.disk.has("own/f"));
    client.apply_batch(batch(own_id)).await.unwrap();
    server.disk.assert_holds("own/f", "f");
}

#[tokio::test]
async fn steps_wait_for_their_own_export_while_another_has_its_address() {
    let (mut server, mut proxy) = with_owner(TERM).await;
    proxy.write("own/f", "mine").await.unwrap();
    proxy.daemon.kill().await;
    let home = &server.daemon.home;
    home.write("other/own/theirs", "theirs");
    let sent_astray = home.path("other/own/f");
    let mut serve = async |root: &str, state: &str| {
        server.daemon.kill().await;
        server.daemon.set_flag("--root", root);
        server.daemon.set_flag("--state-dir", state);
        server.daemon.start_again().await;
    };
    serve("other", "other state").await;
    proxy.start_again().await;
    assert_eq!(errno(proxy.sync().await), "EXDEV");
    proxy.assert_reads("own/theirs", "theirs").await;
    proxy.daemon.kill().await;
    serve("export", "state").await;
    proxy.start_again().await;
    promptly(proxy.sync()).await.unwrap();
    assert!(!sent_astray.exists());
    server.disk.assert_holds("own/f", "mine");
}
