//! copy_file_range(2), which the server carries out.

use std::fs::File;
use std::os::unix::fs::FileExt;

use rustix::fs::copy_file_range;

use super::holes::data_of;
use super::{in_each_mode, views};
use crate::grafts::Forest;
use crate::harness::*;

fn copy(from: &File, mut start: u64, to: &File, mut at: u64, length: usize) -> usize {
    copy_file_range(from, Some(&mut start), to, Some(&mut at), length).unwrap()
}

/// The bytes of content that have crossed the link.
async fn moved(proxy: &Proxy) -> u64 {
    proxy.sync().await.unwrap();
    let counts = proxy.counts().await;
    counts.bytes_from_server + counts.bytes_to_server
}

#[test]
fn copy_of_a_cold_file_moves_no_content_in_any_store() {
    in_each_mode(async |server, here, there| {
        let content = noise(1, 35 * MIB + 5);
        there.write("source", &content);
        let (source, whole) = (here.open("source", "r").unwrap(), here.open("whole", "w").unwrap());
        assert_eq!(copy(&source, 0, &whole, 0, 1 << 26), content.len());
        let shifted = here.open("shifted", "w").unwrap();
        assert_eq!(copy(&source, 1000, &shifted, 7, 34 * MIB), 34 * MIB);
        // Neither needs the source's name.
        here.remove("source");
        drop((source, whole, shifted));
        assert_eq!(moved(&here.proxy).await, 0);
        let last = views(server, here, there).await.pop().unwrap();
        last.assert_holds("whole", &content);
        last.assert_holds("shifted", [&[0; 7], &content[1000..][..34 * MIB]].concat());
    });
}

#[test]
fn copy_has_what_is_written_but_not_yet_sent_and_keeps_holes_in_any_store() {
    in_each_mode(async |_, here, there| {
        let mut content = noise(1, LARGE);
        there.write("source", &content);
        here.edit("source", MIB, b"closed");
        let source = here.open("source", "r+").unwrap();
        source.write_all_at(b"open", 3 * MIB as u64).unwrap();
        source.set_len(1 << 26).unwrap();
        let target = here.open("target", "w").unwrap();
        assert_eq!(copy(&source, 0, &target, 0, 1 << 26), 1 << 26);
        source.write_all_at(b"too late", 0).unwrap();
        drop((source, target));
        assert!(moved(&here.proxy).await < 100, "{:?}", here.proxy.counts().await);
        content[MIB..][..6].copy_from_slice(b"closed");
        content[3 * MIB..][..4].copy_from_slice(b"open");
        let (copied, mut found) = (there.open("target", "r").unwrap(), vec![0; LARGE]);
        copied.read_exact_at(&mut found, 0).unwrap();
        assert_same(&found, &content, "the copy");
        assert_eq!(data_of(&copied), [0..LARGE as u64; 1]);
    });
}

#[tokio::test]
async fn source_that_the_server_has_lost_is_sent_from_the_cache() {
    let ((server, proxy), content) = (pair().await, noise(1, SMALL));
    server.disk.write("source", &content);
    server.until_settled("source").await;
    let mut file = proxy.create("copy").await.unwrap();
    assert_eq!(file.copy_from("source", 0, u64::MAX).await, Ok(SMALL as u64));
    server.disk.write("source", "other");
    file.close().await.unwrap();
    server.disk.assert_holds("copy", &content);
}

#[tokio::test]
async fn source_that_is_edited_in_place_fails_the_close_and_publishes_nothing() {
    let (server, proxy) = pair().await;
    server.disk.write("source", noise(1, LARGE));
    let mut file = proxy.create("copy").await.unwrap();
    file.copy_from("source", 0, u64::MAX).await.unwrap();
    server.disk.edit("source", MIB, b"edit");
    assert_eq!(errno(file.close().await), "ESTALE");
    assert!(!server.disk.has("copy"));
}

#[tokio::test]
async fn client_copies_within_a_server_and_to_another() {
    let (forest, content) = (Forest::start().await, noise(1, LARGE));
    forest.servers[0].disk.write("source", &content);
    forest.servers[0].disk.chmod("source", 0o640);
    let proxy = forest.proxy(Caching::Lease, &[]).await;
    assert_eq!(proxy.copy("source", "near").await, Ok(LARGE as u64));
    assert_eq!(moved(&proxy).await, 0);
    proxy.copy("source", "far/a/far").await.unwrap();
    for (server, name) in forest.servers.iter().zip(["near", "far"]) {
        server.disk.assert_holds(name, &content);
        assert_eq!(server.disk.mode(name), 0o640);
    }
}

#[test]
fn writes_beside_a_copy_whose_source_is_gone_are_kept_as_a_conflict() {
    isolated(async {
        let (server, [mount]) = Mount::several(Caching::Lease).await;
        let content = noise(1, 40 * MIB);
        server.disk.write("source", &content);
        let (source, target) =
            (mount.open("source", "r").unwrap(), mount.open("copy", "w").unwrap());
        source.read_exact_at(&mut [0; 10], 0).unwrap();
        assert_eq!(copy(&source, 0, &target, 0, content.len()), content.len());
        target.write_all_at(b"own", 30 * MIB as u64).unwrap();
        server.disk.write("source", "");
        drop((source, target));
        until("a conflict is kept", async || !mount.proxy.conflicts().await.unwrap().is_empty())
            .await;
        let id = &mount.proxy.conflicts().await.unwrap()[0].id;
        mount.proxy.restore_conflict(id).await.unwrap();
        let kept = std::fs::read(server.disk.path("copy")).unwrap();
        assert_eq!((kept.len(), &kept[..10]), (content.len(), &content[..10]));
        assert_eq!(&kept[30 * MIB..][..4], b"own\0");
    });
}
