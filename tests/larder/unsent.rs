//! A write that is closed and unsent reaches the export or a kept conflict, whatever crashes.

mod damage;
mod exports;
mod reports;
mod retention;

use std::fs;

use crate::delayed::with_unsent;
use crate::harness::*;

async fn until_sent(proxy: &Proxy) {
    until("all is sent", async || proxy.counts().await.unsent_files == 0).await;
}

#[tokio::test]
async fn last_close_survives_kill_and_an_open_session_does_not() {
    let (server, mut proxy) = with_unsent(ENDLESS).await;
    proxy.write("d/f", "newer").await.unwrap();
    proxy.write("created", noise(1, SMALL)).await.unwrap();
    let _open = proxy.draft("d/f", &mode("w"), "never closed").await;
    proxy.daemon.kill().await;
    assert_eq!(server.disk.names(), ["d"]);
    proxy.start_again().await;
    proxy.assert_reads("d/f", "newer").await;
    until_sent(&proxy).await;
    server.disk.assert_holds("d/f", "newer");
    server.disk.assert_holds("created", noise(1, SMALL));

    // What has been sent is not sent again.
    proxy.daemon.kill().await;
    server.disk.write("d/f", "edited");
    proxy.start_again().await;
    until_sent(&proxy).await;
    server.disk.assert_holds("d/f", "edited");
    proxy.assert_kept(&[]).await;
}

#[tokio::test]
async fn write_of_a_killed_proxy_becomes_a_conflict_if_the_file_has_changed() {
    let (server, mut proxy) = with_unsent(2 * TERM).await;
    proxy.write("untouched", "mine").await.unwrap();
    proxy.daemon.kill().await;
    let other = Proxy::start(server.address()).await;
    promptly(other.write("d/f", "theirs")).await.unwrap();
    proxy.start_again().await;
    until_sent(&proxy).await;

    proxy.assert_reads("d/f", "theirs").await;
    server.disk.assert_holds("untouched", "mine");
    let id = &other.assert_kept(&[("d/f", "new")]).await[0];
    let is_loud = |line: &str| ["ERROR", "d/f", id].iter().all(|word| line.contains(word));
    assert!(proxy.daemon.log().lines().any(is_loud));
    let synced = proxy.run("sync").await;
    assert!(synced.stderr.contains(id), "{synced:?}");
}

#[tokio::test]
async fn write_becomes_a_conflict_if_its_file_or_directory_is_gone() {
    for (gone, is_a_directory_now) in [("d/f", false), ("d/f", true), ("d", false)] {
        let (server, mut proxy) = with_unsent(ENDLESS).await;
        proxy.daemon.kill().await;
        let path = server.disk.path(gone);
        fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path)).unwrap();
        if is_a_directory_now {
            server.disk.mkdir(gone);
        }
        proxy.start_again().await;
        until_sent(&proxy).await;
        let id = &proxy.assert_kept(&[("d/f", "new")]).await[0];
        assert_eq!(server.disk.has(gone), is_a_directory_now);
        if gone == "d" {
            let restore = format!("conflicts restore {id}");
            proxy.run(&restore).await.assert_fails(1, "d/f");
            proxy.create_dir("d").await.unwrap();
            proxy.run(&restore).await.text();
            proxy.assert_reads("d/f", "new").await;
        }
    }
}

#[tokio::test]
async fn direct_edit_under_an_unsent_write_stays_and_sync_reports_the_conflict() {
    let (server, proxy) = with_unsent(ENDLESS).await;
    server.disk.write("d/f", "edited");
    assert_eq!(proxy.sync().await.unwrap().len(), 1);
    proxy.assert_reads("d/f", "edited").await;
    proxy.assert_kept(&[("d/f", "new")]).await;
}

#[tokio::test]
async fn writes_survive_a_start_with_a_cache_too_small_for_them() {
    let (server, mut proxy) = with_unsent(ENDLESS).await;
    for seed in 0..10 {
        proxy.write(seed.to_string(), noise(seed, SMALL)).await.unwrap();
    }
    assert!(proxy.counts().await.unsent_bytes > 4 * MIB as u64);
    proxy.daemon.kill().await;
    proxy.resize_cache(4 * MIB);
    proxy.start_again().await;
    until_sent(&proxy).await;
    for seed in 0..10 {
        server.disk.assert_holds(seed.to_string(), noise(seed, SMALL));
    }
    until("the cache has shrunk", async || proxy.counts().await.cache_bytes <= 4 * MIB as u64)
        .await;
    proxy.watch_disk().assert_bounded();
}

#[tokio::test]
async fn reader_waits_for_an_owner_that_is_briefly_cut_off_also_across_a_restart() {
    let mut server = Server::with_term(ENDLESS).await;
    let relay = Relay::start(server.address()).await;
    let owner = Caching::Delayed.start(relay.address(), "owner").await;
    for (restarts, text) in [(false, "after a cut"), (true, "after a restart")] {
        owner.until_lease_held(true).await;
        owner.write("f", text).await.unwrap();
        assert_eq!(owner.counts().await.unsent_files, 1);
        relay.cut();
        if restarts {
            server.daemon.crash_and_start_again().await;
        }
        let reader = Proxy::start(server.address()).await;
        let meanwhile = async {
            until("the reader has asked", async || reader.counts().await.server_rpcs > 0).await;
            reader.sharing("f").await.unwrap();
            relay.mend();
        };
        tokio::join!(meanwhile, promptly(reader.assert_reads("f", text)));
    }
    owner.assert_kept(&[]).await;
}

#[tokio::test]
async fn proxy_that_cannot_send_fails_loudly_and_the_next_one_sends_in_any_mode() {
    let mut server = Server::with_term(ENDLESS).await;
    let mut proxy = Caching::Delayed.impatient(server.address(), "owner").await;
    proxy.write("menu", "soup").await.unwrap();
    server.daemon.kill().await;
    proxy.run("sync").await.assert_fails(1, "menu");
    assert_eq!(proxy.daemon.terminate().await, Some(1));
    assert!(proxy.daemon.log().contains("menu"));

    server.daemon.start_again().await;
    proxy.daemon.set_flag("--write", "on-close");
    proxy.start_again().await;
    until_sent(&proxy).await;
    server.disk.assert_holds("menu", "soup");
    promptly(proxy.write("menu", "stew")).await.unwrap();
}

#[tokio::test]
async fn every_closed_file_arrives_after_the_server_stops_the_cache_fills_and_the_proxy_dies() {
    const FILES: u64 = 12;
    let mut server = Server::with_term(ENDLESS).await;
    let mut proxy = Caching::Delayed.with(server.address(), 4 * MIB, &["--timeout", "1s"]).await;
    let watch = proxy.watch_disk();
    let mut closed = Vec::new();
    for seed in 0..FILES {
        closed.push(noise(seed, 100));
        proxy.write(seed.to_string(), &closed[seed as usize]).await.unwrap();
    }
    // A frozen server leaves the lease standing, so closes succeed until the cache is full.
    server.daemon.freeze().await;
    for seed in 0..FILES {
        if proxy.write(seed.to_string(), noise(seed, SMALL)).await.is_ok() {
            closed[seed as usize] = noise(seed, SMALL);
        }
    }
    let accepted = closed.iter().filter(|content| content.len() == SMALL).count();
    assert!((2..FILES as usize).contains(&accepted), "{accepted} closes succeeded");
    server.daemon.kill().await;
    proxy.daemon.kill().await;

    proxy.start_again().await;
    server.daemon.start_again().await;
    until_sent(&proxy).await;
    for (seed, content) in closed.iter().enumerate() {
        server.disk.assert_holds(seed.to_string(), content);
    }
    watch.assert_bounded();
}

#[tokio::test]
async fn reader_waits_for_the_write_of_a_proxy_that_restarts_in_another_mode() {
    let server = Server::with_term(ENDLESS).await;
    let flags = ["--write", "delayed", "--write-delay", "1h"];
    let mut owner = Proxy::with(server.address(), 16 * MIB, &flags).await;
    owner.until_lease_held(true).await;
    owner.write("f", "new").await.unwrap();
    owner.daemon.kill().await;
    owner.daemon.set_flag("--write", "on-close");
    let reader = Proxy::start(server.address()).await;
    let meanwhile = async {
        until("the reader has asked", async || reader.counts().await.server_rpcs > 0).await;
        owner.start_again().await;
    };
    tokio::join!(meanwhile, promptly(reader.assert_reads("f", "new")));
}

#[tokio::test]
async fn lapsed_write_behind_another_owner_is_kept_and_holds_up_no_read() {
    let (server, proxy) = with_unsent(2 * TERM).await;
    proxy.daemon.freeze().await;
    let other = Proxy::start(server.address()).await;
    let _held = promptly(other.draft("d/f", &exclusive("w"), "theirs")).await;
    proxy.daemon.thaw();
    proxy.assert_reads("d/f", "old").await;
    other.assert_kept(&[("d/f", "new")]).await;
}

#[tokio::test]
async fn stop_fails_if_a_write_has_become_a_conflict() {
    let (server, mut proxy) = with_unsent(ENDLESS).await;
    server.disk.write("d/f", "edited");
    assert_eq!(proxy.daemon.terminate().await, Some(1));
    assert!(proxy.daemon.log().contains("not published"));
}
