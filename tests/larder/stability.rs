//! A session reads one version, whatever happens to the file.

use std::fs;

use crate::harness::*;

const CACHE: usize = 8 * MIB;
/// More than the cache and the read-ahead together, so most of it is fetched after the change.
const HUGE: usize = 28 * MIB;

#[tokio::test]
async fn reader_keeps_its_version_when_the_file_is_replaced_moved_or_unlinked() {
    let (server, other) = pair().await;
    let proxy = Proxy::with(server.address(), CACHE, &[]).await;
    let changes = ["replace", "replace here", "unlink", "move", "replace on disk"];
    for size in [SMALL, HUGE] {
        let mut content = noise(size as u64, size);
        for change in changes {
            // Each case gets chunks that no earlier one left in the cache.
            content.chunks_mut(16 * KIB).for_each(|block| block[0] = block[0].wrapping_add(1));
            server.disk.write("f", &content);
            let mut file = proxy.session("f", "r").await;
            assert_same(&read_at(&mut file, 0, 10).await.unwrap(), &content[..10], change);
            match change {
                "replace" => other.write("f", "new").await.unwrap(),
                "replace here" => proxy.write("f", "new").await.unwrap(),
                "unlink" => other.remove_file("f").await.unwrap(),
                "move" => other.rename("f", "moved").await.unwrap(),
                _ => {
                    server.disk.write("next", "new");
                    fs::rename(server.disk.path("next"), server.disk.path("f")).unwrap();
                }
            }
            let now = proxy.read("f").await.map_err(|error| error.errno_name());
            let replaced = change.starts_with("replace");
            assert_eq!(now, if replaced { Ok(b"new".to_vec()) } else { Err("ENOENT") });
            assert_same(&read_all(&mut file).await, &content, change);
            file.close().await.unwrap();
        }
    }
}

#[tokio::test]
async fn small_file_outlasts_an_edit_in_place_eviction_and_the_server() {
    let mut server = Server::start().await;
    let proxy = Proxy::with(server.address(), CACHE, &[]).await;
    let (content, flood) = (noise(1, SMALL), noise(2, 64 * MIB));
    server.disk.write("f", &content);
    server.disk.write("flood", &flood);
    let mut file = proxy.session("f", "r").await;

    server.disk.edit("f", 0, &noise(3, SMALL));
    proxy.assert_reads("flood", &flood).await;
    server.daemon.kill().await;
    assert_same(&read_all(&mut file).await, &content, "the old version");
    file.close().await.unwrap();
}

/// Reads block by block. Each is the old content or ESTALE; returns how many were ESTALE.
async fn count_stale_blocks(file: &mut larder_client::File, old: &[u8]) -> usize {
    let mut stale = 0;
    for (index, block) in old.chunks(2 * MIB).enumerate() {
        match read_at(file, index * 2 * MIB, block.len()).await {
            Ok(found) => assert_same(&found, block, "versions mixed"),
            error => {
                assert_eq!(errno(error), "ESTALE");
                stale += 1;
            }
        }
    }
    stale
}

#[tokio::test]
async fn large_file_edited_in_place_gives_old_bytes_or_estale() {
    let server = Server::start().await;
    // Past the first segment, whose manifest the reader already has.
    let size = 40 * MIB;
    let (old, new) = (noise(1, size), noise(2, size));
    for restores_mtime in [false, true] {
        let proxy = Proxy::with(server.address(), CACHE, &[]).await;
        server.disk.write("f", &old);
        let modified = server.disk.stat("f").modified().unwrap();
        let mut file = proxy.session("f", "r").await;
        assert_same(&read_at(&mut file, 0, 10).await.unwrap(), &old[..10], "the start");

        server.disk.edit("f", 0, &new);
        if restores_mtime {
            server.disk.set_modified("f", modified);
        }
        assert!(count_stale_blocks(&mut file, &old).await > 0, "the old bytes are nowhere");
        proxy.assert_reads("f", &new).await;
    }
}

#[tokio::test]
async fn large_reader_resumes_after_a_server_restart_unless_its_version_is_gone() {
    let (mut server, proxy) = pair().await;
    let (kept, replaced) = (noise(1, HUGE), noise(2, HUGE));
    server.disk.write("kept", &kept);
    server.disk.write("replaced", &replaced);
    let mut survivor = proxy.session("kept", "r").await;
    let mut orphan = proxy.session("replaced", "r").await;

    server.daemon.kill().await;
    fs::remove_file(server.disk.path("replaced")).unwrap();
    server.disk.write("replaced", &kept);
    server.daemon.start_again().await;
    until("the proxy is back", async || proxy.metadata("").await.is_ok()).await;

    assert_same(&read_all(&mut survivor).await, &kept, "the file that stayed");
    assert!(count_stale_blocks(&mut orphan, &replaced).await > 0, "the old bytes are nowhere");
}

#[tokio::test]
async fn earlier_move_or_new_link_does_not_excuse_an_edit_in_place() {
    let size = 40 * MIB;
    let old = noise(1, size);
    for is_linked in [false, true] {
        let (server, proxy) = pair().await;
        server.disk.write("d/f", &old);
        let modified = server.disk.stat("d/f").modified().unwrap();
        let _earlier = proxy.session("d/f", "r").await;
        proxy.rename("d", "e").await.unwrap();
        let mut file = proxy.session("e/f", "r").await;
        if is_linked {
            fs::hard_link(server.disk.path("e/f"), server.disk.path("backup")).unwrap();
        }
        server.disk.edit("e/f", size - 3, b"new");
        server.disk.set_modified("e/f", modified);
        assert_eq!(errno(read_at(&mut file, size - 3, 3).await), "ESTALE");
    }
}

#[tokio::test]
async fn log_that_keeps_growing_can_be_read() {
    use std::io::Write;

    let (server, proxy) = pair().await;
    let start = noise(1, 3 * MIB);
    server.disk.write("log", &start);
    let mut log = fs::File::options().append(true).open(server.disk.path("log")).unwrap();
    let (reading, ended) = std::sync::mpsc::channel::<()>();
    let logger = std::thread::spawn(move || {
        let pause = std::time::Duration::from_millis(1);
        while ended.recv_timeout(pause) == Err(std::sync::mpsc::RecvTimeoutError::Timeout) {
            log.write_all(b"x").unwrap();
        }
    });
    for _ in 0..10 {
        let read = proxy.read("log").await.unwrap();
        assert_same(&read[..start.len()], &start, "the start");
        assert!(read[start.len()..].iter().all(|&byte| byte == b'x'));
    }
    drop(reading);
    logger.join().unwrap();
}
