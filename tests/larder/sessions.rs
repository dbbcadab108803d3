//! Writers have private copies, and a close publishes all of one or none of it.

use std::os::unix::fs::MetadataExt;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use crate::harness::*;

#[tokio::test]
async fn writers_are_unseen_until_they_close_and_the_last_close_wins() {
    let (server, a) = pair().await;
    let b = Proxy::start(server.address()).await;
    for size in [10, LARGE] {
        for second_proxy in [&a, &b] {
            let base = noise(1, size);
            let patched = |at: usize| [&base[..at], b"!", &base[at + 1..]].concat();
            server.disk.write("f", &base);
            let mut first = a.session("f", "r+").await;
            let mut second = second_proxy.session("f", "r+").await;
            write_at(&mut first, 0, b"!").await;
            write_at(&mut second, size - 1, b"!").await;
            a.assert_reads("f", &base).await;

            second.close().await.unwrap();
            a.assert_reads("f", patched(size - 1)).await;
            assert_same(&read_all(&mut first).await, &patched(0), "the private copy");
            first.close().await.unwrap();
            b.assert_reads("f", patched(0)).await;
            server.disk.assert_holds("f", patched(0));
        }
    }
}

#[tokio::test]
async fn each_mode_publishes_what_fopen_would() {
    let (server, proxy) = pair().await;
    let cases = [
        (Some("soup"), "r+", "S", "Soup"),
        (Some("soup"), "w", "S", "S"),
        (Some("soup"), "w+", "S", "S"),
        (Some("soup"), "w", "", ""),
        (Some("soup"), "a", "S", "soupS"),
        (None, "a", "S", "S"),
        (None, "w", "", ""),
        (None, "wx", "S", "S"),
    ];
    for (index, (before, letters, text, after)) in cases.into_iter().enumerate() {
        let name = format!("{index}-{letters}");
        before.inspect(|before| server.disk.write(&name, before));
        let mut file = proxy.session(&name, letters).await;
        write_at(&mut file, 0, text.as_bytes()).await;
        assert_eq!(std::fs::read_to_string(server.disk.path(&name)).ok().as_deref(), before);
        file.close().await.unwrap();
        server.disk.assert_holds(&name, after);
    }
}

#[tokio::test]
async fn session_that_changed_nothing_does_not_undo_a_later_close() {
    let (server, proxy) = pair().await;
    for letters in ["r+", "a"] {
        server.disk.write("f", "old");
        let mut idle = proxy.session("f", letters).await;
        proxy.write("f", "new").await.unwrap();
        let inode = server.disk.stat("f").ino();
        idle.close().await.unwrap();
        server.disk.assert_holds("f", "new");
        assert_eq!(server.disk.stat("f").ino(), inode);
    }
}

#[tokio::test]
async fn only_one_of_two_exclusive_creators_succeeds() {
    let (server, proxy) = pair().await;
    let (mut first, mut second) = (proxy.session("f", "wx").await, proxy.session("f", "wx").await);
    write_at(&mut first, 0, b"first").await;
    write_at(&mut second, 0, b"second").await;
    first.close().await.unwrap();
    assert_eq!(errno(second.close().await), "EEXIST");
    server.disk.assert_holds("f", "first");
}

#[tokio::test]
async fn large_file_is_sent_while_it_is_written_though_the_cache_has_room() {
    let server = Server::start().await;
    let proxy = Proxy::with(server.address(), 256 * MIB, &[]).await;
    let mut file = proxy.session("f", "w").await;
    write_at(&mut file, 0, &noise(1, 24 * MIB)).await;
    until("most is sent", async || proxy.counts().await.bytes_to_server > 16 * MIB as u64).await;
    assert!(!server.disk.has("f"));
}

#[tokio::test]
async fn abort_leaves_nothing_even_after_streaming_ahead() {
    let (server, proxy) = pair().await;
    server.disk.write("f", "old");
    for (name, size) in [("f", 10), ("new", 10), ("f", 24 * MIB)] {
        let mut file = proxy.session(name, "w").await;
        write_at(&mut file, 0, &noise(1, size)).await;
        assert_eq!(server.disk.names(), ["f"]);
        file.abort().await;
        assert_eq!(proxy.counts().await.open_sessions, 0);
        proxy.assert_reads("f", "old").await;
    }
    until("the staging is gone", async || server.open_files() == 0).await;
    assert_eq!(server.disk.names(), ["f"]);
}

#[tokio::test]
async fn client_that_dies_has_its_sessions_aborted_and_its_references_released() {
    let (server, proxy) = pair().await;
    server.disk.write("f", "old");
    let mut script = "open f w\n".to_owned();
    for (seed, size) in (0..).zip([3 * MIB, 3 * MIB, 3 * MIB, LARGE]) {
        server.disk.write(format!("held{seed}"), noise(seed, size));
        script += &format!("open held{seed} r\n");
    }
    let mut shell = proxy.command(&["shell"]).spawn().unwrap();
    let mut stdin = shell.stdin.take().unwrap();
    let mut replies = BufReader::new(shell.stdout.take().unwrap()).lines();
    stdin.write_all(script.as_bytes()).await.unwrap();
    let descriptor = replies.next_line().await.unwrap().unwrap().replace("ok ", "");
    stdin.write_all(format!("write {descriptor} unsent\n").as_bytes()).await.unwrap();
    for _ in 0..5 {
        assert!(replies.next_line().await.unwrap().unwrap().starts_with("ok "));
    }
    assert_eq!(proxy.counts().await.open_sessions, 5);
    assert!(server.open_files() > 0);

    shell.kill().await.unwrap();
    proxy.until_sessions(0).await;
    until("the pins are gone", async || server.open_files() == 0).await;
    server.disk.assert_holds("f", "old");

    // These fit together only if the dead client's chunks can be evicted.
    for seed in (10..14).chain(10..14) {
        let (name, content) = (format!("next{seed}"), noise(seed, 3 * MIB));
        if !server.disk.has(&name) {
            server.disk.write(&name, &content);
        }
        proxy.assert_reads(&name, &content).await;
    }
    assert_eq!(proxy.counts().await.hits, 4);
}

#[tokio::test]
async fn stalled_transfers_block_nobody_else() {
    let (server, other) = pair().await;
    let stalled = Proxy::start(server.address()).await;
    server.disk.write("f", noise(1, 24 * MIB));
    let (mut reader, mut writer) =
        (stalled.session("f", "r").await, stalled.session("f", "w").await);
    read_at(&mut reader, 0, MIB).await.unwrap();
    write_at(&mut writer, 0, &noise(2, 24 * MIB)).await;
    stalled.daemon.freeze().await;

    other.write("f", "new").await.unwrap();
    other.assert_reads("f", "new").await;
    other.remove_file("f").await.unwrap();
}

#[tokio::test]
async fn programs_on_the_server_see_only_whole_files() {
    let (server, proxy) = pair().await;
    let versions = [noise(1, SMALL), noise(2, 2 * SMALL)];
    server.disk.write("f", &versions[0]);
    let writing = async {
        for content in versions.iter().cycle().take(20) {
            proxy.write("f", content).await.unwrap();
        }
    };
    let watching = until("the writer is done", async || {
        assert!(versions.contains(&std::fs::read(server.disk.path("f")).unwrap()), "a torn file");
        false
    });
    tokio::select! {
        () = writing => server.disk.assert_holds("f", &versions[1]),
        () = watching => {}
    }
}

#[tokio::test]
async fn truncating_an_empty_file_is_a_close_that_wins() {
    let (server, proxy) = pair().await;
    server.disk.write("f", "");
    let mut truncating = proxy.session("f", "w").await;
    proxy.write("f", "between").await.unwrap();
    truncating.close().await.unwrap();
    server.disk.assert_holds("f", "");
}
