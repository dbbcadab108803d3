//! Sessions on a large file that a program on the server goes on appending to.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::*;

/// Runs `work` while a program appends to `name`.
async fn while_growing<T>(server: &Server, name: &str, work: impl Future<Output = T>) -> T {
    let (mut log, has_ended) =
        (server.disk.open(name, "a").unwrap(), std::sync::Arc::new(AtomicBool::new(false)));
    let ends = has_ended.clone();
    let logger = std::thread::spawn(move || {
        for number in (0..100_000).take_while(|_| !ends.load(Ordering::Relaxed)) {
            log.write_all(format!("line {number}\n").as_bytes()).unwrap();
            std::thread::sleep(Duration::from_millis(2));
        }
    });
    let result = work.await;
    has_ended.store(true, Ordering::Relaxed);
    logger.join().unwrap();
    result
}

#[track_caller]
fn assert_is_start(server: &Server, found: &[u8], least: usize) {
    assert!(found.len() >= least, "only {} bytes", found.len());
    let all = std::fs::read(server.disk.path("log")).unwrap();
    assert_same(found, &all[..found.len()], "the start of the log");
}

#[tokio::test]
async fn get_reads_a_growing_file_and_a_second_look_fetches_only_its_end() {
    let server = Server::start().await;
    let proxy = Proxy::with(server.address(), 256 * MIB, &[]).await;
    server.disk.write("log", noise(1, 70 * MIB));
    while_growing(&server, "log", async {
        proxy.run("get log first").await.bytes();
        assert_is_start(&server, &std::fs::read(proxy.local.path("first")).unwrap(), 70 * MIB);
        let (before, least) = (proxy.counts().await, server.disk.stat("log").len());
        assert_is_start(&server, &proxy.read("log").await.unwrap(), least as usize);
        assert!(proxy.counts().await.bytes_from_server - before.bytes_from_server < 2 * MIB as u64);
    })
    .await;
}

#[test]
fn cp_grep_and_tail_work_on_a_growing_file() {
    isolated(async {
        let (server, [mount]) = Mount::several(Caching::Lease).await;
        server.disk.write("log", [&noise(1, HUGE)[..], b"\nneedle\n"].concat());
        let copy = mount.proxy.local.path("copy");
        while_growing(&server, "log", async {
            mount.sh(&format!("cp log '{}'", copy.display())).await.text();
            assert_eq!(mount.sh("grep -a -c '^needle$' log").await.text(), "1\n");
            assert!(mount.sh("tail -n 1 log").await.text().starts_with("line "));
        })
        .await;
        assert_is_start(&server, &std::fs::read(copy).unwrap(), HUGE);
    });
}

#[tokio::test]
async fn session_keeps_its_length_and_reads_on_after_the_server_has_restarted() {
    let (mut server, proxy) = pair().await;
    let content = noise(1, HUGE);
    server.disk.write("log", &content);
    server.until_settled("log").await;
    let mut file = proxy.open("log").await.unwrap();
    read_at(&mut file, 0, 100).await.unwrap();
    append(&server.disk, "log", "more");
    server.daemon.crash_and_start_again().await;
    assert_same(&read_all(&mut file).await, &content, "the session's version");
}

#[tokio::test]
async fn edit_that_comes_with_an_append_gives_no_mixture_and_the_next_open_sees_both() {
    let server = Server::start().await;
    let proxy = Proxy::with(server.address(), 256 * MIB, &[]).await;
    let mut content = noise(1, 100 * MIB);
    server.disk.write("log", &content);
    server.until_settled("log").await;
    let mut file = proxy.open("log").await.unwrap();
    read_at(&mut file, 5 * MIB, 100).await.unwrap();
    let mut change = |offsets: [usize; 2]| {
        for offset in offsets {
            content[offset] ^= 1;
            server.disk.edit("log", offset, &content[offset..=offset]);
        }
        append(&server.disk, "log", "more");
        content.extend(b"more");
        content.clone()
    };
    let second = change([5 * MIB, 80 * MIB]);
    assert_eq!(errno(read_at(&mut file, 0, usize::MAX).await), "ESTALE");
    proxy.assert_reads("log", second).await;
    proxy.assert_reads("log", change([MIB, 50 * MIB])).await;
}

#[tokio::test]
async fn file_that_is_cut_and_grows_beyond_its_old_end_is_gone_for_its_session() {
    let (server, proxy) = pair().await;
    server.disk.write("log", noise(1, HUGE));
    server.until_settled("log").await;
    let mut file = proxy.open("log").await.unwrap();
    server.disk.write("log", noise(2, HUGE + 1));
    assert_eq!(errno(read_at(&mut file, 35 * MIB, 100).await), "ESTALE");
}
