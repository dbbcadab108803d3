//! A step whose reply was lost applies once, whatever the server has forgotten since.

use std::fs;

use tokio_util::task::AbortOnDropHandle;

use super::raw;
use crate::harness::*;

/// Without `changes`, the log, the server knows as much as after a restart of its machine, or
/// after more changes than it remembers. Without `marks`, it has died before it saved them.
pub(super) async fn restart_without(server: &mut Server, folders: &[&str]) {
    server.daemon.stop().await;
    for folder in folders {
        fs::remove_dir_all(server.daemon.home.path("state/larder-state-v1").join(folder)).unwrap();
    }
    server.daemon.start_again().await;
}

/// An owner of `own`, which has `own/f`, and whose replies are lost from now on.
async fn deaf_owner(server: &str) -> (Relay, Proxy) {
    let relay = Relay::start(server).await;
    let proxy = Caching::Delayed.start(relay.address(), "owner").await;
    proxy.create_dir("own").await.unwrap();
    // Both ways of sending have their connection before it goes silent.
    proxy.write("own/large", noise(1, SMALL)).await.unwrap();
    proxy.write("own/f", "first").await.unwrap();
    proxy.sync().await.unwrap();
    relay.drop_replies();
    (relay, proxy)
}

async fn start_sync(proxy: &Proxy) -> AbortOnDropHandle<()> {
    let client = proxy.new_client().await;
    AbortOnDropHandle::new(tokio::spawn(async move { drop(client.sync().await) }))
}

/// Steps that leave other traces if they are applied again. `own/last` shows that they all are.
async fn replace_f(proxy: &Proxy) {
    proxy.write("own/temporary", "second").await.unwrap();
    proxy.rename("own/temporary", "own/f").await.unwrap();
    proxy.write("own/last", "last").await.unwrap();
}

async fn sync_after_restart(relay: &Relay, proxy: &mut Proxy) -> Result<usize, String> {
    relay.cut();
    relay.mend();
    proxy.start_again().await;
    promptly(proxy.sync()).await.map(|kept| kept.len()).map_err(|error| error.to_string())
}

#[tokio::test]
async fn batch_applies_once_and_later_steps_build_on_it() {
    for forgotten in ["changes", "marks"] {
        let mut server = Server::with_term(ENDLESS).await;
        let (relay, mut proxy) = deaf_owner(server.address()).await;
        replace_f(&proxy).await;
        let _sync = start_sync(&proxy).await;
        until("the batch is applied", async || server.disk.has("own/last")).await;
        proxy.rename("own/f", "own/g").await.unwrap();
        proxy.daemon.kill().await;
        restart_without(&mut server, &[forgotten]).await;
        server.disk.remove("own/last");

        assert_eq!(sync_after_restart(&relay, &mut proxy).await, Ok(0), "{forgotten}");
        server.disk.assert_holds("own/g", "second");
        assert_eq!(files_under(&server.disk.path("own")).len(), 3, "{forgotten}");
    }
}

#[tokio::test]
async fn large_file_between_steps_applies_once() {
    let mut server = Server::with_term(ENDLESS).await;
    let (relay, mut proxy) = deaf_owner(server.address()).await;
    proxy.write("own/new", noise(2, SMALL)).await.unwrap();
    replace_f(&proxy).await;
    let _sync = start_sync(&proxy).await;
    until("the file is published", async || server.disk.has("own/new")).await;
    proxy.daemon.kill().await;
    restart_without(&mut server, &["changes"]).await;
    server.disk.remove("own/new");

    assert_eq!(sync_after_restart(&relay, &mut proxy).await, Ok(0));
    assert!(!server.disk.has("own/new"));
    server.disk.assert_holds("own/f", "second");
}

#[tokio::test]
async fn append_applies_once() {
    let mut server = Server::with_term(ENDLESS).await;
    server.disk.write("log", "old ");
    let (relay, mut proxy) = deaf_owner(server.address()).await;
    relay.mend();
    proxy.draft("log", &mode("a"), "note").await.close().await.unwrap();
    let _job = server.disk.open("log", "a").unwrap();
    relay.drop_replies();
    let _sync = start_sync(&proxy).await;
    until("it is appended", async || server.disk.stat("log").len() > 4).await;
    proxy.daemon.kill().await;
    restart_without(&mut server, &["changes"]).await;

    assert_eq!(sync_after_restart(&relay, &mut proxy).await, Ok(0));
    server.disk.assert_holds("log", "old note");
}

#[tokio::test]
async fn batch_of_which_the_machine_died_before_its_mark_destroys_nothing_and_is_reported() {
    let mut server = Server::with_term(ENDLESS).await;
    let (relay, mut proxy) = deaf_owner(server.address()).await;
    replace_f(&proxy).await;
    let _sync = start_sync(&proxy).await;
    until("the batch is applied", async || server.disk.has("own/last")).await;
    proxy.daemon.kill().await;
    restart_without(&mut server, &["changes", "marks"]).await;
    server.disk.write("own/f", "theirs");

    let report = sync_after_restart(&relay, &mut proxy).await.unwrap_err();
    assert!(report.contains("own/temporary"), "{report}");
    server.disk.assert_holds("own/f", "theirs");
    server.disk.assert_holds("own/temporary", "second");
}

#[tokio::test]
async fn batch_of_the_first_release_applies_once_and_what_was_skipped_stays_so() {
    let mut server = Server::start().await;
    server.disk.write("own/taken", "theirs");
    let steps = [raw::write(1, "own/a", "mine"), raw::rename(2, "own/a", "own/taken")];
    assert_eq!(raw::send(&server, &steps).await, [false, true]);
    restart_without(&mut server, &["changes"]).await;
    server.disk.remove("own/taken");
    server.disk.rename("own/a", "own/b");
    assert_eq!(raw::send(&server, &steps).await, [false, true]);
    assert!(!server.disk.has("own/a") && !server.disk.has("own/taken"));
}

mod cluster {
    use super::*;

    #[tokio::test]
    #[ignore = "needs the services of libs/cluster/run"]
    async fn batch_applies_once_after_the_changes_of_its_day_are_collected() {
        let backend = Backend::new().await;
        let mut server = backend.server(&["--insecure"]).await;
        let (relay, mut proxy) = deaf_owner(server.address()).await;
        replace_f(&proxy).await;
        let _sync = start_sync(&proxy).await;
        let is_applied = "SELECT count(*) FROM nodes WHERE name = 'last'";
        until("the batch is applied", async || backend.sql(is_applied).await == "1").await;
        proxy.rename("own/f", "own/g").await.unwrap();
        proxy.daemon.kill().await;
        server.stop().await;
        backend.sql("DELETE FROM changes WHERE applied < now() + interval '1 year'").await;
        server.start_again().await;

        assert_eq!(sync_after_restart(&relay, &mut proxy).await, Ok(0));
        proxy.assert_reads("own/g", "second").await;
        assert_eq!(errno(proxy.metadata("own/temporary").await), "ENOENT");
    }
}
