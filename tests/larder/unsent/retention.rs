//! The server never drops an unsent write that it keeps as a conflict. One that it has no room for
//! stays with its proxy. These run on either store.

use crate::harness::*;

/// Leaves a delayed write of `path` that the server can only keep as a conflict: its owner is dead
/// for longer than its lease, and another writes the file.
async fn doom(writer: &mut Proxy, other: &Proxy, writes: &[(&str, &str)]) {
    for (path, text) in writes {
        writer.write(path, text).await.unwrap();
    }
    assert_eq!(writer.counts().await.unsent_files, writes.len() as u64);
    writer.daemon.kill().await;
    for (path, _) in writes {
        promptly(other.write(path, "theirs")).await.unwrap();
    }
    writer.start_again().await;
}

async fn start(limit: [&str; 2]) -> (Server, Proxy, Proxy) {
    let term = format!("{}ms", 2 * TERM.as_millis());
    let server = Server::with_flags(&[&limit[..], &["--lease-term", &term]].concat()).await;
    let writer = Caching::Delayed.start(server.address(), "writer").await;
    let other = Proxy::start(server.address()).await;
    (server, writer, other)
}

async fn replace_unseen(proxy: &Proxy, lost: &str) {
    let mut winner = proxy.draft("busy", &mode("w"), "winner").await;
    proxy.write("busy", lost).await.unwrap();
    winner.close().await.unwrap();
}

#[tokio::test]
async fn unsent_write_outlives_the_age_of_conflicts() {
    let (_server, mut writer, other) = start(["--conflict-age", "100ms"]).await;
    doom(&mut writer, &other, &[("menu", "soup")]).await;
    writer.run("sync").await.assert_fails(1, "menu: CONFLICT");
    replace_unseen(&other, "younger").await;
    until("the younger one is gone", async || other.conflicts().await.unwrap().len() < 2).await;
    other.assert_kept(&[("menu", "soup")]).await;
}

#[tokio::test]
async fn write_that_does_not_fit_among_the_conflicts_stays_with_its_proxy() {
    let (_server, mut writer, other) = start(["--conflict-size", "10"]).await;
    doom(&mut writer, &other, &[("a", "111111"), ("b", "222222")]).await;
    writer.run("sync").await.assert_fails(1, "--conflict-size");
    assert_eq!(writer.counts().await.unsent_files, 1);
    let [id, path, content] = other.kept().await.remove(0);
    for lost in ["older", "newer"] {
        replace_unseen(&other, lost).await;
    }
    other.assert_kept(&[(path.as_str(), content.as_str()), ("busy", "newer")]).await;

    other.drop_conflict(&id).await.unwrap();
    let second = if path == "a" { ("b", "222222") } else { ("a", "111111") };
    writer.run("sync").await.assert_fails(1, &format!("{}: CONFLICT", second.0));
    other.assert_kept(&[("busy", "newer"), second]).await;
}
