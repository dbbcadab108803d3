//! On a full disk the proxy evicts and carries on, and the server refuses and keeps the old file.

use std::io::{ErrorKind, Write};

use crate::harness::*;

const DISK: usize = 4 * MIB;
const MODES: [&[&str]; 2] = [&[], &["--write", "delayed", "--write-delay", "1h"]];

/// Takes every free block, as another program might.
fn fill(folder: &Folder) {
    let mut ballast = folder.open("ballast", "a").unwrap();
    let error = std::iter::repeat_with(|| ballast.write_all(&[1; 4 * KIB])).find_map(Result::err);
    assert_eq!(error.unwrap().kind(), ErrorKind::StorageFull);
}

async fn proxy_on_small_disk(server: &Server, flags: &[&str]) -> Option<Proxy> {
    let proxy = Proxy::on_small_disk(server.address(), DISK, flags).await?;
    proxy.until_lease_held(!flags.is_empty()).await;
    Some(proxy)
}

/// Reads, writes and appends to a file of each size.
async fn work(server: &Server, proxy: &Proxy, sizes: &[usize]) {
    let content = |seed: usize, size| Stamp { id: seed as u64, body_bytes: size }.bytes();
    for (number, &size) in sizes.iter().enumerate() {
        let (theirs, mine) = (format!("theirs{number}"), format!("mine{number}"));
        server.disk.write(&theirs, content(2 * number, size));
        until("the file is seen", async || {
            proxy.metadata(&theirs).await.is_ok_and(|it| it.len() > size as u64)
        })
        .await;
        proxy.assert_reads(&theirs, content(2 * number, size)).await;
        proxy.write(&mine, content(2 * number + 1, size)).await.unwrap();
        proxy.draft(&mine, &mode("a"), "more").await.close().await.unwrap();
    }
    let written = |number: usize| [content(2 * number + 1, sizes[number]), b"more".into()].concat();
    for number in 0..sizes.len() {
        proxy.assert_reads(format!("mine{number}"), written(number)).await;
    }
    assert_eq!(proxy.sync().await.unwrap(), []);
    for number in 0..sizes.len() {
        server.disk.assert_holds(format!("mine{number}"), written(number));
    }
}

#[tokio::test]
async fn proxy_on_a_disk_smaller_than_its_cache_evicts_and_goes_on_caching() {
    for flags in MODES {
        let server = Server::start().await;
        let Some(proxy) = proxy_on_small_disk(&server, flags).await else { return };
        let sizes = [&[10, 3 * MIB, LARGE][..], &[SMALL; 8], &[10]].concat();
        work(&server, &proxy, &sizes).await;
        assert!(proxy.counts().await.evictions > 0);

        let content = noise(1, SMALL);
        server.disk.write("last", &content);
        until("the file is seen", async || proxy.metadata("last").await.is_ok()).await;
        proxy.assert_reads("last", &content).await;
        let before = proxy.counts().await.bytes_from_server;
        proxy.assert_reads("last", &content).await;
        assert_eq!(proxy.counts().await.bytes_from_server, before, "{flags:?}");
    }
}

#[tokio::test]
async fn proxy_carries_on_with_no_free_block_and_nothing_to_evict() {
    for flags in MODES {
        let server = Server::start().await;
        let Some(proxy) = proxy_on_small_disk(&server, flags).await else { return };
        fill(&proxy.daemon.sees("cache"));
        work(&server, &proxy, &[10, SMALL, LARGE]).await;
    }
}

#[tokio::test]
async fn unsent_write_and_open_file_outlast_a_full_disk_under_the_proxy() {
    let server = Server::with_term(ENDLESS).await;
    let Some(proxy) = proxy_on_small_disk(&server, MODES[1]).await else { return };
    server.disk.write("large", noise(1, LARGE));
    server.disk.write("open", noise(2, SMALL));
    let mut open = proxy.session("open", "r").await;
    proxy.remove_file("open").await.unwrap();
    proxy.sync().await.unwrap();
    proxy.write("unsent", noise(3, SMALL)).await.unwrap();
    assert_eq!(proxy.counts().await.unsent_files, 1);

    fill(&proxy.daemon.sees("cache"));
    proxy.assert_reads("large", noise(1, LARGE)).await;
    assert_same(&read_all(&mut open).await, &noise(2, SMALL), "the open file");
    assert_eq!(proxy.sync().await.unwrap(), []);
    server.disk.assert_holds("unsent", noise(3, SMALL));
}

/// Fills the disk at `folder` in the server's home. Writes are refused until `make_room`.
async fn refuses_until(folder: &str, make_room: impl AsyncFn(&Server, &Proxy)) {
    for caching in [Caching::Check, Caching::Lease] {
        let Some(server) = Server::behind(|home| home.small_disk(folder, 4 * DISK)).await else {
            return;
        };
        server.disk.write("d/f", "old");
        server.disk.write("spare", noise(1, 2 * MIB));
        server.disk.write("tiny", "");
        fill(&server.daemon.sees(folder));
        let before = server.disk.tree();

        let proxy = caching.start(server.address(), "writer").await;
        for (name, size) in [("d/f", 10), ("d/f", SMALL), ("d/f", LARGE), ("d/new", 10)] {
            let written = proxy.write(name, noise(2, size)).await;
            assert_eq!(errno(written.clone()), "ENOSPC", "{size} bytes to {name}: {written:?}");
            assert_eq!(server.disk.tree(), before);
            proxy.assert_reads("d/f", "old").await;
        }
        let is_clean = async || server.open_files() + server.staging().names().len() == 0;
        until("no staging is left", is_clean).await;

        // Neither of these frees a block, so each finds the disk as full as can be.
        proxy.rename("tiny", "moved").await.unwrap();
        proxy.remove_file("moved").await.unwrap();
        make_room(&server, &proxy).await;
        proxy.write("d/f", noise(2, SMALL)).await.unwrap();
        server.disk.assert_holds("d/f", noise(2, SMALL));
    }
}

#[tokio::test]
async fn full_export_refuses_writes_until_a_removal_makes_room() {
    // The second has the state folder on the same disk, as is advised.
    for folder in ["export", ""] {
        refuses_until(folder, async |_, proxy| proxy.remove_file("spare").await.unwrap()).await;
    }
}

#[tokio::test]
async fn full_state_folder_refuses_writes_and_allows_removals() {
    refuses_until("state", async |server, _| server.daemon.sees("state").remove("ballast")).await;
}

#[tokio::test]
async fn close_fails_if_there_is_no_room_to_keep_the_version_that_it_would_replace() {
    let Some(server) = Server::behind(|home| home.small_disk("state", DISK)).await else { return };
    let proxy = Proxy::start(server.address()).await;
    let mut file = proxy.draft("f", &mode("w"), "mine").await;
    proxy.write("f", noise(1, LARGE)).await.unwrap();
    assert_eq!(errno(file.close().await), "ENOSPC");
    file.abort().await;
    server.disk.assert_holds("f", noise(1, LARGE));
    proxy.assert_kept(&[]).await;
    until("no litter is left", async || server.disk.names() == ["f"]).await;
    let state = files_under(&server.daemon.sees("state").path(""));
    let litter: Vec<_> = state
        .iter()
        .filter(|(path, _)| path.extension().is_some_and(|end| end == "data"))
        .collect();
    assert!(litter.is_empty(), "a part of the copy is left: {litter:?}");
}

#[tokio::test]
async fn delayed_write_waits_in_the_proxy_until_the_server_has_room() {
    let Some(server) = Server::behind(|home| home.small_disk("", 4 * DISK)).await else { return };
    server.disk.write("f", "old");
    let proxy = Caching::Delayed.start(server.address(), "writer").await;
    fill(&server.disk);
    proxy.write("f", noise(1, SMALL)).await.unwrap();
    assert_eq!(errno(proxy.sync().await), "ENOSPC");
    server.disk.assert_holds("f", "old");

    proxy.remove_file("ballast").await.unwrap();
    assert_eq!(proxy.sync().await.unwrap(), []);
    server.disk.assert_holds("f", noise(1, SMALL));
    assert_eq!(server.disk.names(), ["f"]);
}

#[tokio::test]
async fn delayed_write_waits_in_the_proxy_until_there_is_room_to_keep_it_as_a_conflict() {
    let Some(server) = Server::behind(|home| home.small_disk("state", DISK)).await else { return };
    let state = server.daemon.sees("state");
    state.write("ballast", noise(1, 3 * MIB));
    let proxy = Caching::Delayed.start(server.address(), "writer").await;
    proxy.write("f", noise(2, 2 * MIB)).await.unwrap();
    server.disk.write("f", "theirs");
    assert_eq!(errno(proxy.sync().await), "ENOSPC");
    assert_eq!(proxy.counts().await.unsent_files, 1);

    state.remove("ballast");
    let id = proxy.sync().await.unwrap().remove(0).id;
    let kept = proxy.run(&format!("conflicts cat {id}")).await.bytes();
    assert_same(&kept, &noise(2, 2 * MIB), "the conflict");
}
