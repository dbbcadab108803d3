//! An unsent write waits for the export that it was made for, whatever is served at its address.

use crate::harness::*;

/// Puts another directory, or the first one again, behind the same address.
async fn serve_instead(server: &mut Server, root: &str) {
    server.daemon.kill().await;
    server.daemon.home.mkdir(root);
    server.daemon.set_flag("--root", root);
    server.daemon.start_again().await;
}

fn files_in_other(server: &Server) -> usize {
    files_under(&server.daemon.home.path("other")).len() - 1
}

async fn with_two_unsent() -> (Server, Proxy) {
    let server = Server::with_term(ENDLESS).await;
    server.disk.mkdir("own");
    let proxy = Caching::Delayed.start(server.address(), "owner").await;
    proxy.write("own/bill", "twelve").await.unwrap();
    proxy.write("menu", "soup").await.unwrap();
    assert_eq!(proxy.counts().await.unsent_files, 2);
    (server, proxy)
}

#[tokio::test]
async fn writes_wait_for_their_own_export_and_leave_the_other_usable() {
    for restarts in [true, false] {
        let (mut server, mut proxy) = with_two_unsent().await;
        if restarts {
            proxy.daemon.kill().await;
        }
        serve_instead(&mut server, "other").await;
        if restarts {
            proxy.start_again().await;
        }
        proxy.run("sync").await.assert_fails(1, "has another export now");
        assert_eq!(files_in_other(&server), 0);
        assert_eq!(proxy.run("ls").await.text(), "");
        assert_eq!(errno(proxy.read("menu").await), "ENOENT");
        assert_eq!(errno(proxy.write("menu", "stew").await), "EXDEV");
        proxy.until_lease_held(true).await;
        proxy.write("guest", "for the other").await.unwrap();
        proxy.run("sync").await.assert_fails(1, "2 unsent");
        server.daemon.home.assert_holds("other/guest", "for the other");

        serve_instead(&mut server, "export").await;
        proxy.run("sync").await.text();
        server.disk.assert_holds("menu", "soup");
        server.disk.assert_holds("own/bill", "twelve");
        assert_eq!(server.disk.names(), ["menu", "own"]);
    }
}

#[tokio::test]
async fn send_that_is_under_way_does_not_go_on_with_another_export() {
    let mut server = Server::with_term(ENDLESS).await;
    server.daemon.home.mkdir("other/own");
    let relay = Relay::start(server.address()).await;
    server.disk.mkdir("own");
    let proxy = Caching::Delayed.start(relay.address(), "owner").await;
    proxy.write("own/bill", "twelve").await.unwrap();
    proxy.write("menu", "soup").await.unwrap();
    relay.stall();
    let meanwhile = async {
        let both = ("twelve".len() + "soup".len()) as u64;
        until("both have left", async || proxy.counts().await.bytes_to_server == both).await;
        serve_instead(&mut server, "other").await;
        relay.cut();
        relay.mend();
    };
    let (synced, ()) = tokio::join!(proxy.run("sync"), meanwhile);
    synced.assert_fails(1, "has another export now");
    assert_eq!(proxy.counts().await.unsent_files, 2);
    assert_eq!(files_in_other(&server), 1);
}

#[tokio::test]
async fn write_right_after_the_server_appears_belongs_to_its_export() {
    let mut server = Server::with_term(ENDLESS).await;
    let mut proxy = Caching::Delayed.start(server.address(), "owner").await;
    serve_instead(&mut server, "other").await;
    until("a write is delayed", async || {
        proxy.write("menu", "soup").await.is_ok() && proxy.counts().await.unsent_files == 1
    })
    .await;
    proxy.daemon.kill().await;
    serve_instead(&mut server, "export").await;
    proxy.start_again().await;
    proxy.run("sync").await.assert_fails(1, "has another export now");
    assert!(!server.disk.has("menu"));
}

#[tokio::test]
async fn user_can_redirect_writes_to_an_export_that_has_moved() {
    let (mut server, proxy) = with_two_unsent().await;
    server.daemon.home.rename("export", "other");
    serve_instead(&mut server, "other").await;
    proxy.run("sync").await.assert_fails(1, "larder sync --redirect");
    proxy.run("sync --redirect").await.text();
    server.daemon.home.assert_holds("other/menu", "soup");
    server.daemon.home.assert_holds("other/own/bill", "twelve");
}
