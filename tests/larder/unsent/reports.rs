//! A conflict or a loss fails every sync and every shutdown, until the user has dealt with it.

use std::fs;

use super::damage::{in_cache, lose_the_write};
use crate::delayed::with_unsent;
use crate::grafts::Forest;
use crate::harness::*;

/// A proxy whose write of `d/f` has become a conflict when it is next sent.
async fn with_doomed() -> (Server, Proxy) {
    let (server, proxy) = with_unsent(ENDLESS).await;
    server.disk.write("d/f", "edited");
    (server, proxy)
}

#[tokio::test]
async fn conflict_is_told_to_every_client_and_after_a_restart() {
    let (_server, mut proxy) = with_doomed().await;
    let bystander = proxy.new_client().await;
    let id = bystander.sync().await.unwrap().remove(0).id;
    assert_eq!(bystander.sync().await.unwrap(), [], "one connection is told once");
    assert_eq!(proxy.sync().await.unwrap()[0].id, id);
    for _ in 0..2 {
        proxy.run("sync").await.assert_fails(1, &id);
    }
    proxy.daemon.kill().await;
    proxy.start_again().await;
    proxy.run("sync").await.assert_fails(1, &id);
    assert_eq!(proxy.daemon.terminate().await, Some(1));
}

#[tokio::test]
async fn conflict_that_nobody_has_asked_about_survives_a_kill() {
    let (server, mut proxy) = with_doomed().await;
    Proxy::start(server.address()).await.assert_reads("d/f", "edited").await;
    until("the entry is erased", async || {
        fs::read_dir(in_cache(&proxy, "journal")).unwrap().next().is_none()
    })
    .await;
    proxy.daemon.kill().await;
    proxy.start_again().await;
    // What has not been shown cannot be acknowledged.
    proxy.run("sync --acknowledge").await.assert_fails(1, "d/f: CONFLICT");
    proxy.run("sync --acknowledge").await.text();
    proxy.assert_kept(&[("d/f", "new")]).await;
    proxy.restart().await;
    proxy.run("sync").await.text();
}

#[tokio::test]
async fn report_ends_when_its_conflict_is_resolved_through_any_proxy() {
    for (verb, is_elsewhere) in [("drop", false), ("drop", true), ("restore", true)] {
        let (server, mut proxy) = with_doomed().await;
        let other = Proxy::start(server.address()).await;
        other.assert_reads("d/f", "edited").await;
        let id = &other.assert_kept(&[("d/f", "new")]).await[0];
        let resolver = if is_elsewhere { &other } else { &proxy };
        resolver.run(&format!("conflicts {verb} {id}")).await.text();
        if is_elsewhere {
            // The writer has yet to hear of it.
            proxy.run("sync").await.assert_fails(1, "d/f: CONFLICT");
        }
        proxy.run("sync").await.text();
        proxy.daemon.stop().await;
    }
}

#[tokio::test]
async fn entry_stays_while_its_report_cannot_be_saved() {
    let (_server, mut proxy) = with_doomed().await;
    fs::create_dir(in_cache(&proxy, "reports.new")).unwrap();
    proxy.run("sync").await.assert_fails(1, "d/f: CONFLICT");
    proxy.daemon.kill().await;
    fs::remove_dir(in_cache(&proxy, "reports.new")).unwrap();
    proxy.start_again().await;
    proxy.run("sync").await.assert_fails(1, "d/f: CONFLICT");
    proxy.assert_kept(&[("d/f", "new")]).await;
}

#[tokio::test]
async fn entry_that_could_not_be_erased_is_erased_later() {
    let (server, mut proxy) = with_unsent(ENDLESS).await;
    let (journal, away) = (in_cache(&proxy, "journal"), in_cache(&proxy, "away"));
    fs::rename(&journal, &away).unwrap();
    proxy.run("sync").await.text();
    server.disk.assert_holds("d/f", "new");
    fs::rename(&away, &journal).unwrap();
    proxy.daemon.stop().await;
    assert_eq!(fs::read_dir(journal).unwrap().count(), 0);
}

#[tokio::test]
async fn discarded_write_is_neither_sent_nor_reported() {
    let (server, mut proxy) = with_unsent(ENDLESS).await;
    proxy.run("sync --discard d/f").await.text();
    proxy.assert_reads("d/f", "old").await;
    server.disk.write("d/f", "edited");
    until("the edit shows", async || proxy.read("d/f").await.unwrap() == b"edited").await;
    proxy.restart().await;
    proxy.run("sync").await.text();
    server.disk.assert_holds("d/f", "edited");
    proxy.assert_kept(&[]).await;
}

#[tokio::test]
async fn damaged_list_of_reports_is_reported_itself() {
    let (_server, mut proxy) = with_doomed().await;
    assert_eq!(proxy.daemon.terminate().await, Some(1));
    fs::write(in_cache(&proxy, "reports"), "").unwrap();
    proxy.start_again().await;
    proxy.run("sync").await.assert_fails(1, "is damaged");
}

#[tokio::test]
async fn reports_beyond_the_limit_are_counted() {
    const FILES: usize = 20;
    let server = Server::with_term(ENDLESS).await;
    // Each file has its own: a close is not delayed if the callback for an edit beside it crosses it.
    for number in 0..FILES {
        server.disk.mkdir(number.to_string());
    }
    let proxy = Caching::Delayed.with(server.address(), 128 * KIB, &[]).await;
    for number in 0..FILES {
        let name = format!("{number}/{number:0250}");
        proxy.write(&name, "mine").await.unwrap();
        assert_eq!(proxy.counts().await.unsent_files, 1, "file {number}");
        server.disk.write(&name, "theirs");
        // Only its outcome matters, which the last sync gives again.
        proxy.sync().await.ok();
    }
    let report = proxy.sync_with(&larder_client::SyncOptions::new()).await.unwrap();
    let [rest] = &report.losses[..] else { panic!("{report:?}") };
    let count = FILES - report.conflicts.len();
    assert!(rest.to_string().starts_with(&format!("{count} more")), "{rest}");
    for conflict in report.conflicts {
        proxy.drop_conflict(&conflict.id).await.unwrap();
    }
    proxy.run("sync").await.assert_fails(1, &format!("{count} more"));
    proxy.run("sync --acknowledge").await.text();
}

#[tokio::test]
async fn move_between_servers_neither_swallows_reports_nor_waits_for_them() {
    let forest = Forest::start().await;
    let mut proxy = forest.proxy(Caching::Delayed, &[]).await;
    proxy.write("lost", "soup").await.unwrap();
    lose_the_write(&mut proxy).await;
    proxy.until_lease_held(true).await;
    proxy.write("far/a/doomed", "mine").await.unwrap();
    forest.servers[1].disk.write("doomed", "theirs");
    assert_eq!(proxy.new_client().await.sync_server_of("far/a/f").await.unwrap().len(), 1);
    assert_eq!(proxy.new_client().await.sync_server_of("f").await.unwrap(), []);
    assert_eq!(errno(proxy.new_client().await.sync_server_of("lost").await), "EIO");

    proxy.write("moving", "stew").await.unwrap();
    proxy.run("mv moving far/a").await.text();
    forest.servers[1].disk.assert_holds("moving", "stew");
    let synced = proxy.run("sync").await;
    synced.assert_fails(1, "far/a/doomed: CONFLICT");
    synced.assert_fails(1, "lost: a delayed change is LOST");
}
