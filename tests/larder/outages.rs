//! A server that stops, freezes, fills up or loses a reply costs an error at worst, never data.

use std::fs;
use std::time::Duration;

use tokio::io::AsyncWriteExt;

use crate::harness::*;

const TIMEOUT: Duration = Duration::from_secs(2);

async fn impatient(server: &str) -> Proxy {
    Proxy::with(server, 16 * MIB, &["--timeout", &format!("{TIMEOUT:?}")]).await
}

#[tokio::test]
async fn close_fails_while_the_server_is_down_and_can_be_retried_or_aborted() {
    let mut server = Server::start().await;
    let proxy = impatient(server.address()).await;
    let mut files = Vec::new();
    for (name, size) in [("aborted", 10), ("large", LARGE), ("small", 10)] {
        server.disk.write(name, "old");
        let mut file = proxy.session(name, "w+").await;
        write_at(&mut file, 0, &noise(1, size)).await;
        files.push((name, size, file));
    }
    server.daemon.stop().await;
    for (name, _, file) in &mut files {
        assert_eq!(errno(file.close().await), "EHOSTUNREACH", "{name}");
        server.disk.assert_holds(name, "old");
    }
    files.remove(0).2.abort().await;

    server.daemon.start_again().await;
    proxy.until_reachable().await;
    for (name, size, mut file) in files {
        write_at(&mut file, size, b"more").await;
        file.close().await.unwrap();
        server.disk.assert_holds(name, [noise(1, size), b"more".to_vec()].concat());
    }
    server.disk.assert_holds("aborted", "old");
}

#[tokio::test]
async fn overwrite_that_does_not_fit_is_enospc_and_leaves_the_old_file_and_no_litter() {
    let Some(server) = Server::on_small_disk(4 * MIB).await else { return };
    let proxy = Proxy::start(server.address()).await;
    let old = noise(1, MIB);
    server.disk.write("f", &old);
    let free_blocks = || rustix::fs::statvfs(server.disk.path("")).unwrap().f_bfree;
    let free_before = free_blocks();
    // The second outgrows the cache, so it fails before its close.
    for size in [8 * MIB, 24 * MIB] {
        assert_eq!(errno(proxy.write("f", noise(2, size)).await), "ENOSPC");
        server.disk.assert_holds("f", &old);
        proxy.assert_reads("f", &old).await;
        assert_eq!(server.disk.names(), ["f"]);
        until("the space is free again", async || free_blocks() == free_before).await;
    }
}

#[tokio::test]
async fn close_that_failed_for_space_succeeds_once_there_is_some() {
    let Some(server) = Server::on_small_disk(8 * MIB).await else { return };
    let proxy = Proxy::start(server.address()).await;
    for size in [2 * MIB, 5 * MIB] {
        server.disk.write("ballast", vec![1; 7 * MIB]);
        let content = noise(size as u64, size);
        let mut file = proxy.session("f", "w").await;
        write_at(&mut file, 0, &content).await;
        for _ in 0..2 {
            assert_eq!(errno(file.close().await), "ENOSPC");
        }
        assert!(!server.disk.has("f"));
        fs::remove_file(server.disk.path("ballast")).unwrap();
        file.close().await.unwrap();
        server.disk.assert_holds("f", &content);
        proxy.remove_file("f").await.unwrap();
        until("the file is let go", async || server.open_files() == 0).await;
    }
}

#[tokio::test]
async fn warm_file_without_a_server_is_a_connection_error() {
    let mut server = Server::start().await;
    let mut proxy = impatient(server.address()).await;
    server.disk.write("f", "soup");
    proxy.assert_reads("f", "soup").await;
    server.daemon.stop().await;
    proxy.restart().await;

    assert_eq!(errno(proxy.read("f").await), "EHOSTUNREACH");
    assert_eq!(errno(proxy.metadata("absent").await), "EHOSTUNREACH");
    assert_eq!(errno(proxy.read_dir("").await), "EHOSTUNREACH");
    assert!(!proxy.counts().await.server_reachable);
    proxy.run("cat f").await.assert_fails(1, "server unreachable");

    server.daemon.start_again().await;
    proxy.until_reachable().await;
    proxy.assert_reads("f", "soup").await;
}

#[tokio::test]
async fn frozen_server_costs_one_wait_then_quick_errors_then_nothing() {
    let server = Server::start().await;
    let proxy = impatient(server.address()).await;
    server.disk.write("f", "soup");
    proxy.assert_reads("f", "soup").await;

    server.daemon.freeze().await;
    assert_eq!(errno(proxy.read("f").await), "EHOSTUNREACH");
    // A call that asks the server nothing has no answer to wait for.
    let later_calls = async {
        for _ in 0..5 {
            assert_eq!(errno(proxy.read("f").await), "EHOSTUNREACH");
            assert!(!proxy.counts().await.server_reachable);
        }
    };
    proxy.without_rpcs("calls to a server that is known to be down", later_calls).await;

    server.daemon.thaw();
    proxy.until_reachable().await;
    proxy.assert_reads("f", "soup").await;
}

/// Loses the reply to a call that makes `name`, which is then removed behind its back. Applying
/// the call a second time would fail or bring the name back.
async fn lose_reply(
    (server, relay): (&Server, &Relay),
    name: &str,
    call: impl Future<Output = larder_client::Result<()>>,
) {
    relay.drop_replies();
    let interfere = async {
        until(("the server has made", name), async || server.disk.has(name)).await;
        let path = server.disk.path(name);
        fs::remove_file(&path).or_else(|_| fs::remove_dir(&path)).unwrap();
        relay.cut();
        relay.mend();
    };
    assert_eq!(tokio::join!(call, interfere).0, Ok(()), "{name}");
    assert!(!server.disk.has(name), "{name} was made twice");
}

#[tokio::test]
async fn change_whose_reply_is_lost_applies_once() {
    let server = Server::start().await;
    let relay = Relay::start(server.address()).await;
    let proxy = Proxy::start(relay.address()).await;
    proxy.write("from", "soup").await.unwrap();
    let link = (&server, &relay);

    lose_reply(link, "directory", proxy.create_dir("directory")).await;
    lose_reply(link, "moved", proxy.rename("from", "moved")).await;
    for letters in ["w", "wx"] {
        let mut file = proxy.session(letters, letters).await;
        write_at(&mut file, 0, b"stew").await;
        lose_reply(link, letters, file.close()).await;
    }
}

#[tokio::test]
async fn transfers_survive_cut_connections() {
    let server = Server::start().await;
    let relay = Relay::start(server.address()).await;
    let proxy = Proxy::with(relay.address(), 4 * MIB, &[]).await;
    let (up, down) = (noise(1, 24 * MIB), noise(2, 24 * MIB));
    server.disk.write("down", &down);
    let mut writer = proxy.session("up", "w").await;
    let mut reader = proxy.session("down", "r").await;
    for offset in (0..up.len()).step_by(8 * MIB) {
        writer.write_all(&up[offset..][..8 * MIB]).await.unwrap();
        let found = read_at(&mut reader, offset, 8 * MIB).await.unwrap();
        assert_same(&found, &down[offset..][..8 * MIB], "the download");
        relay.cut();
        relay.mend();
    }
    writer.close().await.unwrap();
    server.disk.assert_holds("up", &up);
}

#[tokio::test]
async fn server_killed_under_a_long_write_publishes_all_or_nothing() {
    // What has streamed ahead goes with the server. Only the larger cache can send it again.
    for (cache_bytes, expected) in [(128 * MIB, "ok"), (16 * MIB, "ESTALE")] {
        let mut server = Server::start().await;
        let proxy = Proxy::with(server.address(), cache_bytes, &["--memory-cache", "0"]).await;
        proxy.write("f", "old").await.unwrap();
        let content = noise(1, 32 * MIB);
        let mut file = proxy.session("f", "w").await;
        write_at(&mut file, 0, &content).await;
        server.daemon.kill().await;
        server.daemon.start_again().await;
        proxy.until_reachable().await;

        let closed = file.close().await;
        assert_eq!(errno(closed.clone()), expected, "{closed:?}");
        server.disk.assert_holds("f", if closed.is_ok() { &content[..] } else { b"old" });
        assert_eq!(server.disk.names(), ["f"]);
    }
}

#[tokio::test]
async fn killed_proxy_publishes_nothing_and_its_client_connects_again() {
    let (server, mut proxy) = pair().await;
    server.disk.write("f", "old");
    let client = proxy.new_client().await;
    let mut file = client.create("f").await.unwrap();
    write_at(&mut file, 0, &noise(1, SMALL)).await;
    proxy.daemon.kill().await;
    assert_eq!(errno(file.close().await), "ENOTCONN");

    proxy.start_again().await;
    assert_eq!(client.read("f").await.unwrap(), b"old");
}
