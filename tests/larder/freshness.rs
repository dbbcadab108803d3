//! An open sees every change that came before it, whoever made it.

use std::fs;

use crate::harness::*;

#[tokio::test]
async fn edit_in_place_at_the_same_size_and_mtime_is_seen() {
    let (server, proxy) = pair().await;
    // The small file turns round fast enough for edits to share a clock tick.
    for (size, rounds) in [(16, 200), (LARGE, 4)] {
        let (name, mut content) = (size.to_string(), noise(1, size));
        server.disk.write(&name, &content);
        let modified = server.disk.stat(&name).modified().unwrap();
        for round in 0..rounds {
            for byte in [!round, round] {
                content[size / 2] = byte;
                server.disk.edit(&name, size / 2, &[byte]);
            }
            if round % 4 != 0 {
                server.disk.set_modified(&name, modified);
            }
            proxy.assert_reads(&name, &content).await;
        }
    }
}

#[tokio::test]
async fn edit_on_disk_right_after_a_close_is_seen_by_the_writer() {
    let (server, proxy) = pair().await;
    for (seed, size) in (0..).zip([16; 20].into_iter().chain([LARGE])) {
        let mut content = noise(seed, size);
        proxy.write("f", &content).await.unwrap();
        let modified = server.disk.stat("f").modified().unwrap();
        content[0] ^= 1;
        server.disk.edit("f", 0, &content[..1]);
        server.disk.set_modified("f", modified);
        proxy.assert_reads("f", &content).await;
    }
}

#[tokio::test]
async fn files_that_come_go_and_move_on_disk_are_seen() {
    let (server, proxy) = pair().await;
    let disk = &server.disk;
    for round in 0..20 {
        assert_eq!(errno(proxy.read("d/f").await), "ENOENT");
        // The file system hands out the same inode numbers again.
        let (first, second) = (format!("first {round:02}"), format!("other {round:02}"));
        disk.write("d/f", &first);
        proxy.assert_reads("d/f", &first).await;
        disk.write("new", &second);
        fs::rename(disk.path("new"), disk.path("d/f")).unwrap();
        proxy.assert_reads("d/f", &second).await;
        fs::remove_dir_all(disk.path("d")).unwrap();
    }
}

#[tokio::test]
async fn changes_through_one_proxy_are_seen_through_another() {
    let (server, a) = pair().await;
    let b = Proxy::start(server.address()).await;
    a.create_dir("d").await.unwrap();
    for (name, text) in [("d/x", "one"), ("d/y", "two"), ("d/x", "six")] {
        a.write(name, text).await.unwrap();
        b.assert_reads(name, text).await;
    }
    a.rename("d/y", "d/x").await.unwrap();
    b.assert_reads("d/x", "two").await;
    assert_eq!(errno(b.read("d/y").await), "ENOENT");
    a.rename("d", "e").await.unwrap();
    assert_eq!(errno(b.read("d/x").await), "ENOENT");
    b.assert_reads("e/x", "two").await;
    a.remove_file("e/x").await.unwrap();
    assert_eq!(errno(b.metadata("e/x").await), "ENOENT");
}

#[tokio::test]
async fn version_survives_a_server_restart_and_an_edit_while_it_is_down_is_seen() {
    let (mut server, proxy) = pair().await;
    for name in ["kept", "edited"] {
        server.disk.write(name, name);
        proxy.assert_reads(name, name).await;
    }
    let version = proxy.metadata("kept").await.unwrap().version();
    server.daemon.stop().await;
    server.disk.edit("edited", 0, b"E");
    server.daemon.start_again().await;

    until("the proxy is back", async || proxy.metadata("").await.is_ok()).await;
    assert_eq!(proxy.metadata("kept").await.unwrap().version(), version);
    proxy.assert_reads("kept", "kept").await;
    proxy.assert_reads("edited", "Edited").await;
    assert_eq!(proxy.counts().await.hits, 1);
}
