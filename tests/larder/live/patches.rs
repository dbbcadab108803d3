//! Under delayed write, a change of a large file waits in the journal without the rest of the file.

use super::*;

/// A file that is far larger than the cache of the proxy.
async fn start() -> (Server, Proxy, Vec<u8>) {
    let (server, content) = (Server::with_term(ENDLESS).await, noise(1, HUGE));
    server.disk.write("f", &content);
    server.until_settled("f").await;
    let proxy = Caching::Delayed.with(server.address(), 8 * MIB, &[]).await;
    (server, proxy, content)
}

#[tokio::test]
async fn edits_and_appends_cost_no_rpc_read_back_and_survive_a_kill() {
    let (server, mut proxy, mut content) = start().await;
    let old = content.clone();
    edit_through(&proxy, "f", &mut content, 100).await;
    proxy
        .without_rpcs("closes", async {
            edit_through(&proxy, "f", &mut content, 2000).await;
            edit_through(&proxy, "f", &mut content, 35 * MIB).await;
            append_through(&proxy, "f", "end").await;
        })
        .await;
    content.extend(b"end");
    proxy.assert_reads("f", &content).await;
    server.disk.assert_holds("f", old);
    assert!(proxy.counts().await.unsent_bytes < 16 * KIB as u64);

    proxy.daemon.kill().await;
    proxy.start_again().await;
    proxy.sync().await.unwrap();
    server.disk.assert_holds("f", &content);
    assert!(proxy.counts().await.bytes_to_server < 16 * KIB as u64);
    proxy.assert_reads("f", &content).await;
}

#[tokio::test]
async fn cut_that_is_filled_again_reads_as_zeros_before_and_after_it_is_sent() {
    let (server, proxy, mut content) = start().await;
    edit_through(&proxy, "f", &mut content, 10 * MIB - 100).await;
    for size in [10 * MIB, 12 * MIB] {
        let mut file = proxy.session("f", "r+").await;
        file.set_len(size as u64).await.unwrap();
        file.close().await.unwrap();
        content.resize(size, 0);
    }
    assert_eq!(proxy.counts().await.unsent_files, 1);
    proxy.assert_reads("f", &content).await;
    proxy.sync().await.unwrap();
    server.disk.assert_holds("f", &content);
}

#[tokio::test]
async fn append_lands_behind_a_programs_and_an_edit_that_loses_is_kept_whole() {
    let (server, proxy, mut content) = start().await;
    append_through(&proxy, "f", "delayed").await;
    append(&server.disk, "f", "direct");
    proxy.sync().await.unwrap();
    content.extend(b"directdelayed");
    server.disk.assert_holds("f", &content);

    server.until_settled("f").await;
    edit_through(&proxy, "f", &mut content, MIB).await;
    server.disk.write("new", "theirs");
    server.disk.rename("new", "f");
    assert_eq!(proxy.sync().await.unwrap().len(), 1);
    server.disk.assert_holds("f", "theirs");
    let id = &proxy.conflicts().await.unwrap()[0].id;
    let kept = proxy.run(&format!("conflicts cat {id}")).await.bytes();
    assert_same(&kept, &content, "the conflict");
}

#[tokio::test]
async fn edit_whose_base_is_gone_for_good_keeps_its_own_bytes_and_reports_the_loss() {
    let (server, mut proxy, _) = start().await;
    let mut expected = vec![0; HUGE];
    edit_through(&proxy, "f", &mut expected, MIB).await;
    proxy.daemon.kill().await;
    until("no version is pinned", async || server.open_files() == 0).await;
    server.disk.write("f", "theirs");
    proxy.start_again().await;
    let outcome = proxy.run("sync").await;
    outcome.assert_fails(1, "LOST");
    server.disk.assert_holds("f", "theirs");
    let id = &proxy.conflicts().await.unwrap()[0].id;
    let kept = proxy.run(&format!("conflicts cat {id}")).await.bytes();
    assert_same(&kept, &expected, "the conflict");
}

#[test]
fn descriptor_that_stays_open_goes_on_from_what_was_sent() {
    use std::os::unix::fs::FileExt;
    isolated(async {
        let (server, [mount]) = Mount::several(Caching::Delayed).await;
        let mut content = noise(1, HUGE);
        server.disk.write("f", &content);
        server.until_settled("f").await;
        let file = mount.open("f", "r+").unwrap();
        for offset in [0, 20 * MIB, 36 * MIB, 20 * MIB].map(|at| at + 4 * KIB) {
            let (bytes, before) =
                (noise(content[offset].into(), 4 * KIB), mount.proxy.counts().await);
            file.write_all_at(&bytes, offset as u64).unwrap();
            file.sync_all().unwrap();
            content[offset..][..4 * KIB].copy_from_slice(&bytes);
            assert_eq!(mount.proxy.counts().await.bytes_to_server - before.bytes_to_server, 4096);
            server.disk.assert_holds("f", &content);
        }
    });
}

#[tokio::test]
async fn edit_behind_an_append_to_a_renamed_file_is_no_conflict() {
    let server = Server::with_term(ENDLESS).await;
    let (proxy, mut content) = (Caching::Delayed.start(server.address(), "a").await, noise(1, MIB));
    server.disk.write("old", &content);
    server.until_settled("old").await;
    proxy.assert_reads("old", &content).await;
    proxy.rename("old", "new").await.unwrap();
    append_through(&proxy, "new", "line").await;
    content.extend(b"line");
    proxy.rename("new", "last").await.unwrap();
    edit_through(&proxy, "last", &mut content, 0).await;
    assert_eq!(proxy.sync().await.unwrap(), []);
    server.disk.assert_holds("last", &content);
}
