//! A daemon whose own folder is removed says so, and loses no write over it.

use std::fs;

use crate::harness::*;

#[tokio::test]
async fn proxy_names_its_removed_cache_folder() {
    for caching in Caching::ALL {
        let server = Server::start().await;
        let proxy = caching.start(server.address(), "writer").await;
        fs::remove_dir_all(proxy.cache_dir()).unwrap();
        let error = proxy.write("large", noise(1, SMALL)).await.unwrap_err();
        let named = format!("the cache folder {:?}", proxy.cache_dir());
        assert!(error.errno_name() == "EIO" && error.to_string().contains(&named), "{error}");
        assert!(proxy.daemon.log().contains(&named));

        // This one needs no file of its own, and cannot be delayed.
        proxy.write("small", "soup").await.unwrap();
        server.disk.assert_holds("small", "soup");
    }
}

#[tokio::test]
async fn server_names_its_removed_state_folder_and_unsent_writes_wait() {
    for gone in ["state", "state/larder-state-v1/staging", "state/larder-state-v1/conflicts"] {
        let server = Server::start().await;
        server.disk.write("f", "old");
        let writer = Proxy::start(server.address()).await;
        let delayer = Caching::Delayed.start(server.address(), "delayer").await;
        delayer.write("f", "new").await.unwrap();
        delayer.create_dir("d").await.unwrap();
        delayer.write("d/f", "new").await.unwrap();

        let home = &server.daemon.home;
        home.rename(gone, "aside");
        let named = format!("the state folder {:?}", home.path("state"));
        for result in [writer.write("g", "soup").await, writer.create_dir("e").await] {
            let error = result.unwrap_err();
            assert!(error.errno_name() == "EIO" && error.to_string().contains(&named), "{error}");
        }
        assert!(server.daemon.log().contains(&named));
        let synced = delayer.run("sync").await;
        assert!(synced.code == Some(1) && synced.stderr.contains(&named), "{synced:?}");

        home.rename("aside", gone);
        delayer.run("sync").await.text();
        server.disk.assert_holds("f", "new");
        server.disk.assert_holds("d/f", "new");
        writer.assert_kept(&[]).await;
    }
}

#[tokio::test]
async fn close_names_a_state_folder_that_was_removed_during_the_upload() {
    let (server, proxy) = pair().await;
    let mut upload = proxy.session("f", "w").await;
    write_at(&mut upload, 0, &noise(1, 2 * LARGE)).await;
    until("it is staged", async || server.open_files() == 1).await;
    fs::remove_dir_all(server.daemon.home.path("state")).unwrap();
    let error = upload.close().await.unwrap_err();
    assert!(error.errno_name() == "EIO" && error.to_string().contains("state folder"), "{error}");
}

#[tokio::test]
async fn idle_server_logs_that_its_state_folder_is_gone() {
    let server = Server::start().await;
    let state = server.daemon.home.path("state");
    fs::remove_dir_all(&state).unwrap();
    let named = format!("the state folder {state:?}");
    until("it says so", async || server.daemon.log().contains(&named)).await;
}
