//! `larder watch`, and the client crate's method.

use larder_client::{EventKind, Watch};
use serde_json::{Value, json};

use super::*;

/// Such as `Renamed a b`.
async fn next(watch: &mut Watch) -> String {
    let event = promptly(watch.next_event()).await.unwrap();
    let to = event.to().map(|to| format!(" {}", to.display())).unwrap_or_default();
    format!("{:?} {}{to}", event.kind(), event.path().display())
}

/// The events before `last`, without repeats.
async fn all_before(watch: &mut Watch, last: &str) -> Vec<String> {
    let mut events = Vec::new();
    loop {
        match next(watch).await {
            event if event == last => return events,
            event if events.contains(&event) => {}
            event => events.push(event),
        }
    }
}

#[tokio::test]
async fn watch_prints_one_object_for_each_change_by_a_proxy_in_any_store() {
    let (server, a) = pair().await;
    let b = Proxy::start(server.address()).await;
    b.create_dir("top").await.unwrap();
    a.run("watch absent").await.assert_fails(1, "absent");
    let mut watch = Running::start(a.command(&["watch", "--json", "top"]));
    watch.until_it_says("watching").await;
    b.write("outside", "").await.unwrap();
    b.create_dir("top/d").await.unwrap();
    b.write("top/d/f", "1").await.unwrap();
    b.write("top/d/f", "2").await.unwrap();
    a.rename("top/d", "top/e").await.unwrap();
    append_through(&a, "top/e/f", "3").await;
    b.rename("top/e/f", "f").await.unwrap();
    b.rename("f", "top/\x1b[2J").await.unwrap();
    b.remove_dir("top/e").await.unwrap();
    for expected in [
        json!({"event": "created", "path": "top/d", "directory": true}),
        json!({"event": "created", "path": "top/d/f", "directory": false}),
        json!({"event": "changed", "path": "top/d/f", "directory": false}),
        json!({"event": "renamed", "path": "top/d", "to": "top/e", "directory": true}),
        json!({"event": "changed", "path": "top/e/f", "directory": false}),
        json!({"event": "removed", "path": "top/e/f", "directory": false}),
        json!({"event": "created", "path": "top/\x1b[2J", "directory": false}),
        json!({"event": "removed", "path": "top/e", "directory": true}),
    ] {
        assert_eq!(serde_json::from_str::<Value>(&watch.line().await).unwrap(), expected);
    }
}

#[tokio::test]
async fn programs_edits_are_reported_all_over_a_tree_that_changes_shape() {
    let (server, proxy) = pair().await;
    server.disk.write("old/deep/f", "");
    let mut watch = proxy.watch("").await.unwrap();
    append(&server.disk, "old/deep/f", "1");
    assert_eq!(next(&mut watch).await, "Changed old/deep/f");
    server.disk.rename("old", "moved");
    assert_eq!(next(&mut watch).await, "Renamed old moved");
    server.disk.remove("moved/deep/f");
    assert_eq!(next(&mut watch).await, "Removed moved/deep/f");

    server.disk.write("new/deep/f", "");
    let events = all_before(&mut watch, "Created new/deep/f").await;
    assert_eq!(events, ["Created new", "Created new/deep"]);
    server.disk.rename("new", "../away");
    all_before(&mut watch, "Removed new").await;
    server.disk.write("../away/deep/unseen", "");
    server.disk.chmod("moved/deep", 0o700);
    assert_eq!(next(&mut watch).await, "Changed moved/deep");
}

#[tokio::test]
async fn what_is_read_after_an_event_is_new_even_under_a_lease() {
    let server = Server::with_term(ENDLESS).await;
    let proxy = Caching::Lease.start(server.address(), "a").await;
    server.disk.write("f", "0");
    server.disk.symlink("f", "link");
    let mut watch = proxy.watch("link").await.unwrap();
    for round in 1..30 {
        proxy.read("f").await.unwrap();
        server.disk.write("new", round.to_string());
        server.disk.rename("new", "f");
        assert_eq!(next(&mut watch).await, "Created f");
        proxy.assert_reads("f", round.to_string()).await;
    }
}

#[tokio::test]
async fn watch_says_rescan_after_an_outage_and_after_its_reader_has_fallen_behind() {
    let (mut server, proxy) = pair().await;
    server.disk.mkdir("top");
    let mut watch = proxy.watch("top").await.unwrap();
    server.daemon.crash_and_start_again().await;
    assert_eq!(next(&mut watch).await, "Rescan top");

    let flood = 60_000;
    let files = ["top/a", "top/b"].map(|name| server.disk.open(name, "a").unwrap());
    for mut file in files.iter().cycle().take(flood) {
        file.write_all(b"x").unwrap();
    }
    assert_eq!(proxy.read("top/a").await.unwrap().len(), flood / 2, "other calls go on");
    let mut count = 0;
    while promptly(watch.next_event()).await.unwrap().kind() != EventKind::Rescan {
        count += 1;
        assert!(count < flood / 2, "nothing has bounded the events");
    }
}

#[tokio::test]
async fn tree_with_more_directories_than_the_server_may_watch_is_refused() {
    let server = Server::with_flags(&["--max-watches", "4"]).await;
    let proxy = Proxy::start(server.address()).await;
    server.disk.mkdir("a/b/c/d/e");
    proxy.run("watch").await.assert_fails(1, "--max-watches");
    server.disk.mkdir("small");
    let mut watch = proxy.watch("small").await.unwrap();
    server.disk.mkdir("small/b/c/d/e");
    let error = loop {
        if let Err(error) = promptly(watch.next_event()).await {
            break error;
        }
    };
    assert_eq!(error.errno_name(), "EMFILE");
}
