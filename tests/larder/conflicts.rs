//! No update is lost in silence: a close is refused, or what it replaces is kept.

use larder_client::OpenOptions;

use crate::harness::*;

fn if_unchanged(letters: &str) -> OpenOptions {
    let mut options = mode(letters);
    options.if_unchanged(true);
    options
}

/// Publishes `lost`, and then "winner" from a session that never saw it.
async fn collide(proxy: &Proxy, path: &str, lost: &str) {
    let mut winner = proxy.draft(path, &mode("w"), "winner").await;
    proxy.write(path, lost).await.unwrap();
    winner.close().await.unwrap();
}

#[tokio::test]
async fn if_unchanged_close_fails_after_any_other_change_and_keeps_the_session() {
    for caching in Caching::ALL {
        let server = Server::with_term(ENDLESS).await;
        let (a, b) = tokio::join!(
            caching.start(server.address(), "a"),
            caching.start(server.address(), "b")
        );
        for path in ["untouched", "replaced", "same-proxy", "removed", "created"] {
            if path != "created" {
                a.write(path, "old").await.unwrap();
            }
            let mut file = a.draft(path, &if_unchanged("w+"), "mine").await;
            let expected = match path {
                "untouched" => b.read(path).await.map(|_| Some("mine")),
                "removed" => b.remove_file(path).await.map(|()| None),
                "same-proxy" => a.write(path, "theirs").await.map(|()| Some("theirs")),
                _ => b.write(path, "theirs").await.map(|()| Some("theirs")),
            };
            if path == "untouched" {
                file.close().await.unwrap();
            } else {
                for _ in 0..2 {
                    assert_eq!(errno(file.close().await), "ESTALE", "{path} in {caching:?} mode");
                }
                assert_eq!(read_all(&mut file).await, b"mine");
            }
            assert_eq!(b.read(path).await.ok(), expected.unwrap().map(Vec::from), "{path}");
        }
        a.assert_kept(&[]).await;
    }
}

#[tokio::test]
async fn direct_edit_fails_an_if_unchanged_close_and_is_kept_by_a_plain_one() {
    let (server, proxy) = pair().await;
    server.disk.write("f", "old");
    let mut careful = proxy.draft("f", &if_unchanged("w"), "careful").await;
    let mut plain = proxy.draft("f", &mode("w"), "plain").await;
    server.disk.write("f", "edited");
    assert_eq!(errno(careful.close().await), "ESTALE");
    plain.close().await.unwrap();
    proxy.assert_kept(&[("f", "edited")]).await;
}

#[tokio::test]
async fn last_close_wins_and_the_version_it_never_saw_is_kept_outside_the_export() {
    for caching in Caching::ALL {
        let server = Server::with_term(ENDLESS).await;
        server.disk.write("f", "old");
        let (a, b) = tokio::join!(
            caching.start(server.address(), "a"),
            caching.start(server.address(), "b")
        );
        for (path, other) in [("f", &b), ("new", &b), ("same-proxy", &a)] {
            let mut last = a.draft(path, &mode("w"), "last").await;
            other.write(path, "first").await.unwrap();
            last.close().await.unwrap();
            b.assert_reads(path, "last").await;
        }
        b.assert_kept(&[("f", "first"), ("new", "first"), ("same-proxy", "first")]).await;
        assert_eq!(a.counts().await.conflicts, 3);
        assert_eq!(server.disk.names(), ["f", "new", "same-proxy"]);
    }
}

#[tokio::test]
async fn nothing_is_kept_when_nothing_is_lost() {
    for caching in Caching::ALL {
        let server = Server::with_term(ENDLESS).await;
        let (a, b) = tokio::join!(
            caching.start(server.address(), "a"),
            caching.start(server.address(), "b")
        );
        for (proxy, text) in [(&a, "one"), (&a, "two"), (&b, "three"), (&a, "four")] {
            proxy.write("in-turn", text).await.unwrap();
        }
        collide(&a, "identical", "winner").await;
        let mut file = a.draft("in-turn", &mode("w"), "five").await;
        b.set_attributes("in-turn", larder_client::AttributeUpdate::new().mode(0o600))
            .await
            .unwrap();
        file.close().await.unwrap();
        a.sync().await.unwrap();
        a.assert_kept(&[]).await;
    }
}

#[tokio::test]
async fn conflicts_survive_a_restart_and_are_listed_printed_restored_and_dropped() {
    let mut server = Server::with_term(ENDLESS).await;
    let proxy = Proxy::start(server.address()).await;
    collide(&proxy, "menu", "soup").await;
    collide(&proxy, "bill", "twelve").await;
    server.daemon.crash_and_start_again().await;
    proxy.until_reachable().await;
    let ids = proxy.assert_kept(&[("menu", "soup"), ("bill", "twelve")]).await;
    let listing = proxy.run("conflicts").await.text();
    assert!(
        [&ids[0], "menu", &ids[1], "bill"].iter().all(|word| listing.contains(word)),
        "{listing}"
    );

    let holder = Caching::Lease.start(server.address(), "holder").await;
    holder.assert_reads("menu", "winner").await;
    proxy.run(&format!("conflicts restore {}", ids[0])).await.text();
    holder.assert_reads("menu", "soup").await;
    proxy.run(&format!("conflicts drop {}", ids[1])).await.text();
    for verb in ["cat", "restore", "drop"] {
        proxy.run(&format!("conflicts {verb} {}", ids[1])).await.assert_fails(1, &ids[1]);
    }
    server.disk.assert_holds("bill", "winner");

    server.daemon.crash_and_start_again().await;
    proxy.until_reachable().await;
    proxy.assert_kept(&[("menu", "winner")]).await;
    assert_eq!(server.disk.names(), ["bill", "menu"]);
}

#[tokio::test]
async fn oldest_conflicts_go_at_the_size_limit_and_the_newest_always_stays() {
    let server = Server::with_flags(&["--conflict-size", "10"]).await;
    let proxy = Proxy::start(server.address()).await;
    for lost in ["1111", "2222", "3333"] {
        collide(&proxy, "f", lost).await;
    }
    proxy.assert_kept(&[("f", "2222"), ("f", "3333")]).await;
    collide(&proxy, "f", "larger than the limit").await;
    proxy.assert_kept(&[("f", "larger than the limit")]).await;
}

#[tokio::test]
async fn conflict_goes_at_its_age_and_frees_its_space() {
    let server = Server::with_flags(&["--conflict-age", "300ms"]).await;
    let proxy = Proxy::start(server.address()).await;
    let state_files = || files_under(&server.daemon.home.path("state")).len();
    proxy.write("f", "older").await.unwrap();
    proxy.write("f", "old").await.unwrap();
    let before = state_files();
    collide(&proxy, "f", "lost").await;
    assert_eq!(proxy.counts().await.conflicts, 1);
    until("the conflict is gone", async || proxy.conflicts().await.unwrap().is_empty()).await;
    assert_eq!(state_files(), before);
}
