//! Delayed write: closes that ask nothing, and each of the things that send them.

use crate::harness::*;

/// A proxy that has closed `d/f` with "new", while the server still has "old".
pub(crate) async fn with_unsent(term: std::time::Duration) -> (Server, Proxy) {
    let server = Server::with_term(term).await;
    server.disk.write("d/f", "old");
    let proxy = Caching::Delayed.start(server.address(), "owner").await;
    proxy.write("d/f", "new").await.unwrap();
    server.disk.assert_holds("d/f", "old");
    (server, proxy)
}

#[tokio::test]
async fn owner_opens_and_closes_with_no_rpc_and_sync_sends_only_the_last_version() {
    let (server, proxy) = with_unsent(ENDLESS).await;
    let work = async {
        for round in 0..10 {
            proxy.write("d/f", format!("round {round}")).await.unwrap();
            proxy.draft("d/f", &mode("a"), "?").await.close().await.unwrap();
            proxy.draft("d/f", &exclusive("a"), "!").await.close().await.unwrap();
            proxy.assert_reads("d/f", format!("round {round}?!")).await;
            assert_eq!(proxy.metadata("d/f").await.unwrap().len(), 9);
        }
    };
    proxy.without_rpcs("sessions on an owned file", work).await;
    let counts = proxy.counts().await;
    assert_eq!((counts.unsent_files, counts.unsent_bytes, counts.bytes_to_server), (1, 9, 0));
    server.disk.assert_holds("d/f", "old");

    proxy.run("sync").await.text();
    server.disk.assert_holds("d/f", "round 9?!");
    let counts = proxy.counts().await;
    assert_eq!((counts.unsent_files, counts.unsent_bytes, counts.bytes_to_server), (0, 0, 9));
    proxy.without_rpcs("a close after a sync", proxy.write("d/f", "last")).await.unwrap();
    assert!(proxy.sync().await.unwrap().is_empty());
    server.disk.assert_holds("d/f", "last");
}

#[tokio::test]
async fn owner_sees_its_unsent_files_in_listings_and_in_its_own_changes() {
    let (server, proxy) = with_unsent(ENDLESS).await;
    server.disk.mkdir("e");
    for name in ["d/moved", "d/removed", "e/f"] {
        proxy.write(name, name).await.unwrap();
    }
    assert_eq!(proxy.run("ls d").await.text(), "f\nmoved\nremoved\n");
    assert_eq!(errno(proxy.open_with("d/moved", &mode("wx")).await), "EEXIST");
    assert_eq!(errno(proxy.remove_dir("e").await), "ENOTEMPTY");
    proxy.rename("d/moved", "moved").await.unwrap();
    proxy.remove_file("d/removed").await.unwrap();
    proxy.rename("d", "renamed").await.unwrap();
    assert!(proxy.sync().await.unwrap().is_empty());
    assert_eq!(server.disk.names(), ["e", "moved", "renamed"]);
    server.disk.assert_holds("moved", "d/moved");
    server.disk.assert_holds("renamed/f", "new");
    assert!(!server.disk.has("renamed/removed"));
}

#[tokio::test]
async fn write_is_sent_after_the_delay_even_if_the_file_stays_busy() {
    let server = Server::with_term(ENDLESS).await;
    let proxy =
        Caching::Delayed.with(server.address(), 16 * MIB, &["--write-delay", "200ms"]).await;
    proxy.write("quiet", "soup").await.unwrap();
    until("the quiet file is sent", async || server.disk.has("quiet")).await;
    server.disk.assert_holds("quiet", "soup");
    until("the busy file is sent", async || {
        proxy.write("busy", "stew").await.unwrap();
        server.disk.has("busy")
    })
    .await;
}

#[tokio::test]
async fn write_is_sent_at_shutdown_with_its_mode_and_time() {
    let (server, mut proxy) = with_unsent(ENDLESS).await;
    let time = std::time::UNIX_EPOCH + ENDLESS;
    let mut file = proxy.draft("script", &mode("w"), "true").await;
    file.set_mode(0o750).await.unwrap();
    file.set_modified(time).await.unwrap();
    file.close().await.unwrap();
    assert!(!server.disk.has("script"));
    proxy.daemon.stop().await;
    server.disk.assert_holds("d/f", "new");
    assert_eq!(
        (server.disk.mode("script"), server.disk.stat("script").modified().unwrap()),
        (0o750, time)
    );
}

#[tokio::test]
async fn open_stat_or_listing_through_another_proxy_recalls_the_write() {
    let (server, owner) = with_unsent(ENDLESS).await;
    let mut text = String::new();
    for caching in Caching::ALL {
        let mut other = caching.start(server.address(), "other").await;
        for look in ["open", "stat", "list"] {
            text.push('x');
            owner.write("d/f", &text).await.unwrap();
            assert_eq!(other.shared("d/f").await, "WriteOwned owner=owner");
            assert_eq!(owner.counts().await.unsent_files, 1, "asking who shares it recalled it");
            let length = match look {
                "open" => promptly(other.read("d/f")).await.unwrap().len() as u64,
                "stat" => promptly(other.metadata("d/f")).await.unwrap().len(),
                _ => promptly(other.read_dir("d")).await.unwrap().collect().await.unwrap()[0]
                    .metadata()
                    .len(),
            };
            assert_eq!(length, text.len() as u64, "{look} in {caching:?} mode");
            server.disk.assert_holds("d/f", &text);
            assert_eq!(other.sharing("d/f").await.unwrap().owner, None);
        }
        // Killed, it would keep its lease.
        other.daemon.stop().await;
    }
}

#[tokio::test]
async fn change_through_another_proxy_comes_after_the_unsent_write() {
    let (server, owner) = with_unsent(ENDLESS).await;
    let other = Proxy::start(server.address()).await;
    promptly(other.rename("d", "e")).await.unwrap();
    server.disk.assert_holds("e/f", "new");
    server.disk.mkdir("full");
    for name in ["removed", "taken", "full/f"] {
        owner.write(name, "unsent").await.unwrap();
    }
    promptly(other.remove_file("removed")).await.unwrap();
    assert_eq!(errno(promptly(other.create_dir("taken")).await), "EEXIST");
    assert_eq!(errno(promptly(other.remove_dir("full")).await), "ENOTEMPTY");
    assert!(owner.sync().await.unwrap().is_empty());
    assert_eq!(server.disk.names(), ["e", "full", "taken"]);
}

#[tokio::test]
async fn reader_gets_the_last_close_without_waiting_for_an_open_exclusive_session() {
    let (server, owner) = with_unsent(ENDLESS).await;
    let reader = Caching::Lease.start(server.address(), "reader").await;
    let mut session = owner.draft("d/f", &exclusive("a"), "er").await;
    promptly(reader.assert_reads("d/f", "new")).await;
    assert_eq!(reader.sharing("d/f").await.unwrap().owner.unwrap(), "owner");
    session.close().await.unwrap();
    reader.assert_reads("d/f", "newer").await;
}

#[tokio::test]
async fn writes_are_sent_to_make_room_and_the_cache_stays_within_its_size() {
    let server = Server::with_term(ENDLESS).await;
    let proxy = Caching::Delayed.with(server.address(), 4 * MIB, &[]).await;
    let watch = proxy.watch_disk();
    let sizes = [[SMALL; 20].as_slice(), &[LARGE], &[100; 600]].concat();
    for (seed, &size) in (0..).zip(&sizes) {
        promptly(proxy.write(seed.to_string(), noise(seed, size))).await.unwrap();
        assert!(seed > 0 || server.disk.names().is_empty(), "nothing was delayed");
    }
    until("the oldest is sent", async || server.disk.has("0")).await;
    assert!(proxy.sync().await.unwrap().is_empty());
    watch.assert_bounded();
    for (seed, &size) in (0..).zip(&sizes) {
        server.disk.assert_holds(seed.to_string(), noise(seed, size));
    }
}

#[tokio::test]
async fn unsent_write_outlasts_reads_that_turn_the_cache_over() {
    let (server, proxy) = with_unsent(ENDLESS).await;
    let watch = proxy.watch_disk();
    for seed in 0..8 {
        server.disk.write(format!("big/{seed}"), noise(seed, 3 * MIB));
        proxy.assert_reads(format!("big/{seed}"), noise(seed, 3 * MIB)).await;
    }
    assert!(proxy.counts().await.evictions > 0);
    proxy.sync().await.unwrap();
    server.disk.assert_holds("d/f", "new");
    watch.assert_bounded();
}

#[tokio::test]
async fn delayed_write_without_leases_is_a_misuse() {
    let args = [
        "proxy",
        "--insecure",
        "--server",
        "127.0.0.1:0",
        "--write",
        "delayed",
        "--freshness",
        "check",
    ];
    finish(Sandbox::new().larder(&args), b"").await.assert_fails(2, "--freshness");
}
