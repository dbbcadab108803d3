//! Chunks are stored once, go when nothing needs them, and no sooner. `larder fsck` checks that.

use std::cell::Cell;

use futures::future::{join, join_all};
use object_store::ObjectStoreExt;
use serde_json::json;
use tokio::io::AsyncWriteExt;

use super::{Pair, server};
use crate::harness::*;

const HASTY: [&str; 4] = ["--gc-grace", "3s", "--memory-cache", "0"];

async fn stored_bytes(backend: &Backend) -> usize {
    backend.chunks().await.iter().map(|(_, size)| *size as usize).sum()
}

/// Waits until a file that is removed now has left the bucket, and so all that was garbage before.
async fn until_collected(backend: &Backend, proxy: &Proxy, seed: u64) {
    let hash = larder_proto::ChunkId::of(&noise(seed, KIB)).to_string();
    proxy.write("canary", noise(seed, KIB)).await.unwrap();
    proxy.remove_file("canary").await.unwrap();
    let is_gone =
        async || !backend.chunks().await.iter().any(|(name, _)| name.as_ref().contains(&hash));
    until("the canary is collected", is_gone).await;
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn collection_spares_readers_uploads_conflicts_and_what_is_written_meanwhile() {
    let pair = Pair::start(ENDLESS, &HASTY).await;
    let (backend, addresses) = (&pair.backend, pair.addresses());
    let (busy, small) = (Proxy::start(&addresses).await, Proxy::with(&addresses, MIB, &[]).await);
    let (old, ahead) = (noise(1, 40 * MIB), noise(2, 8 * MIB));

    // Two readers of removed files: one at the active server, one moved to the standby.
    let mut readers = Vec::new();
    for (content, at) in [(&old[..LARGE], 0), (&old[MIB..], 33 * MIB)] {
        busy.write("removed", content).await.unwrap();
        let mut file = small.session("removed", "r").await;
        read_at(&mut file, at, 1).await.unwrap();
        busy.remove_file("removed").await.unwrap();
        readers.push((file, content));
    }
    let mut upload = small.create("upload").await.unwrap();
    upload.write_all(&ahead).await.unwrap();
    upload.flush().await.unwrap();
    let mut winner = busy.draft("contested", &mode("w"), "winner").await;
    small.write("contested", "loser").await.unwrap();
    winner.close().await.unwrap();

    // These few contents keep becoming garbage and coming back.
    let is_over = Cell::new(false);
    let churn = async |number: u64| {
        let (mut rng, name) = (fastrand::Rng::with_seed(number), number.to_string());
        while !is_over.get() {
            let content = noise(100 + rng.u64(..150), 2 * KIB);
            busy.write(&name, &content).await.unwrap();
            small.assert_reads(&name, &content).await;
            tokio::time::sleep(std::time::Duration::from_millis(30)).await;
        }
    };
    let watching = async {
        for seed in 10..13 {
            until_collected(backend, &busy, seed).await;
            backend.run("fsck").await.bytes();
        }
        is_over.set(true);
    };
    join(join_all((0..3).map(churn)), watching).await;

    for (mut file, content) in readers {
        assert_same(&read_all(&mut file).await, content, "a removed file");
    }
    upload.close().await.unwrap();
    busy.assert_reads("upload", &ahead).await;
    let kept = busy.assert_kept(&[("contested", "loser")]).await;
    backend.run("fsck --read").await.bytes();

    drop(upload);
    busy.drop_conflict(&kept[0]).await.unwrap();
    busy.run("rm 0 1 2 upload").await.bytes();
    until("only one file is stored", async || stored_bytes(backend).await == "winner".len()).await;
    let rows = "SELECT (SELECT count(*) FROM contents)
        + (SELECT count(*) FROM pieces) + (SELECT count(*) FROM chunks)";
    until("only its rows are left", async || backend.sql(rows).await == "3").await;
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn copies_edits_and_holes_add_little_to_the_bucket() {
    let backend = Backend::new().await;
    let server = server(&backend, ENDLESS, &[]).await;
    for (name, size) in [("a", LARGE), ("b", LARGE), ("c", SMALL), ("d", SMALL)] {
        Proxy::start(server.address()).await.write(name, noise(size as u64, size)).await.unwrap();
    }
    assert_eq!(stored_bytes(&backend).await, LARGE + SMALL);
    let proxy = Proxy::start(server.address()).await;
    let mut file = proxy.session("a", "r+").await;
    write_at(&mut file, 3 * MIB, b"edit").await;
    file.set_len(1 << 40).await.unwrap();
    file.close().await.unwrap();
    assert!(stored_bytes(&backend).await < LARGE + SMALL + MIB);
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn edit_writes_the_rows_of_its_segment_and_borrowed_ones_outlive_their_owner() {
    let backend = Backend::new().await;
    let server = server(&backend, ENDLESS, &HASTY).await;
    let (proxy, mut content) = (Proxy::start(server.address()).await, noise(1, 66 * MIB));
    proxy.write("f", &content).await.unwrap();
    let own_rows = "SELECT count(*) FROM pieces JOIN nodes USING (content) WHERE name = 'f'";
    let count = async |sql| backend.sql(sql).await.parse::<usize>().unwrap();
    let all = count(own_rows).await;
    for (how, offset) in [("r+", 65 * MIB), ("a", 66 * MIB), ("r+", 64 * MIB)] {
        let mut file = proxy.session("f", how).await;
        write_at(&mut file, offset, b"edit").await;
        file.close().await.unwrap();
        content.resize(content.len().max(offset + 4), 0);
        content[offset..][..4].copy_from_slice(b"edit");
        assert!((1..all / 10).contains(&count(own_rows).await), "at {offset}");
    }
    until_collected(&backend, &proxy, 2).await;
    assert!(count("SELECT count(*) FROM pieces").await < all + 10);
    Proxy::start(server.address()).await.assert_reads("f", &content).await;
    backend.run("fsck").await.bytes();

    proxy.remove_file("f").await.unwrap();
    let rows = "SELECT (SELECT count(*) FROM contents) + (SELECT count(*) FROM loans)
        + (SELECT count(*) FROM chunks)";
    until("no row is left", async || count(rows).await == 0).await;
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn object_without_a_row_is_swept_and_a_foreign_one_is_left() {
    let backend = Backend::new().await;
    let _server = server(&backend, ENDLESS, &["--gc-grace", "1s"]).await;
    let id = backend.sql("SELECT lpad(to_hex(id), 16, '0') FROM export").await;
    for shard in 0..256 {
        let folder = format!("{}/larder-v1-{id}/{shard:02x}", backend.prefix);
        for name in [format!("{shard:02x}{:062}-{:016}", 0, 1), "notes".to_owned()] {
            backend.bucket().put(&format!("{folder}/{name}").into(), "stray".into()).await.unwrap();
        }
    }
    let count =
        async |end| backend.chunks().await.iter().filter(|it| it.0.as_ref().ends_with(end)).count();
    until("strays are swept", async || count("0001").await < 254).await;
    assert_eq!(count("notes").await, 256);
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn fsck_names_what_a_bad_chunk_spoils_and_a_good_copy_mends_it() {
    let backend = Backend::new().await;
    let mut server = server(&backend, ENDLESS, &[]).await;
    let proxy = Proxy::start(server.address()).await;
    proxy.create_dir_all("a/b").await.unwrap();
    for (name, text) in
        [("a/b/lost\x1b", "soup"), ("twin", "soup"), ("wrong", "stewed"), ("fine", "pie")]
    {
        proxy.write(name, text).await.unwrap();
    }
    assert_eq!(backend.run("fsck").await.text(), "3 chunks, 13 B; 0 missing or damaged\n");
    let chunks = backend.chunks().await;
    let [lost, wrong] = [4, 6].map(|size| &chunks.iter().find(|it| it.1 == size).unwrap().0);
    backend.bucket().delete(lost).await.unwrap();
    backend.bucket().put(wrong, "burned".into()).await.unwrap();
    server.crash_and_start_again().await;

    let quick = backend.run("fsck --json").await;
    let found: serde_json::Value = serde_json::from_slice(&quick.stdout).unwrap();
    let damage =
        json!([{ "object": lost.as_ref(), "files": ["a/b/lost\\x1b", "twin"], "conflicts": [] }]);
    assert_eq!((quick.code, &found["damage"]), (Some(1), &damage));
    let cold = Proxy::start(server.address()).await;
    for name in ["twin", "wrong"] {
        let error = cold.read(name).await.unwrap_err();
        assert!(
            error.errno_name() == "EIO" && error.to_string().contains("larder fsck"),
            "{error}"
        );
    }

    let thorough = String::from_utf8(backend.run("fsck --read --repair").await.stdout).unwrap();
    assert!(
        thorough.contains("in file wrong\n") && thorough.ends_with("2 missing or damaged\n"),
        "{thorough}"
    );
    cold.write("twin", "soup").await.unwrap();
    cold.write("elsewhere", "stewed").await.unwrap();
    backend.run("fsck --read").await.bytes();
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn object_that_is_restored_after_a_repair_counts_again_once_its_bytes_are_right() {
    let (backend, content) = (Backend::new().await, noise(1, LARGE));
    let server = server(&backend, ENDLESS, &[]).await;
    Proxy::start(server.address()).await.write("f", &content).await.unwrap();
    let (bucket, object) = (backend.bucket(), backend.chunks().await.remove(0).0);
    let saved = bucket.get(&object).await.unwrap().bytes().await.unwrap();
    bucket.put(&object, vec![1; saved.len()].into()).await.unwrap();
    assert_eq!(backend.run("fsck --read --repair").await.code, Some(1));
    assert_eq!(backend.run("fsck").await.code, Some(1));

    bucket.put(&object, saved.into()).await.unwrap();
    backend.run("fsck").await.bytes();
    let proxy = Proxy::start(server.address()).await;
    proxy.draft("f", &mode("a"), "!").await.close().await.unwrap();
    proxy.assert_reads("f", [&content[..], b"!"].concat()).await;
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn fsck_finds_a_chunk_that_a_restored_database_wrongly_takes_to_be_stored() {
    let backend = Backend::new().await;
    let server = server(&backend, ENDLESS, &[]).await;
    let proxy = Proxy::start(server.address()).await;
    proxy.write("f", "soup").await.unwrap();
    proxy.remove_file("f").await.unwrap();
    // As if it had been collected after the backup was made.
    backend.bucket().delete(&backend.chunks().await[0].0).await.unwrap();
    let found = backend.run("fsck --repair").await;
    assert!(found.code == Some(1) && String::from_utf8_lossy(&found.stdout).contains("in no file"));
    backend.run("fsck").await.bytes();
    proxy.write("g", "soup").await.unwrap();
    assert_eq!(stored_bytes(&backend).await, 4);
}

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn fsck_and_collection_go_on_beyond_one_batch() {
    let backend = Backend::new().await;
    let server = server(&backend, ENDLESS, &HASTY).await;
    let proxy = Proxy::start(server.address()).await;
    let mut file = proxy.create("f").await.unwrap();
    // Each is a chunk of its own, between holes.
    for number in 0..1100 {
        write_at(&mut file, number * 64 * KIB, format!("{number:04}").as_bytes()).await;
    }
    file.close().await.unwrap();
    drop(file);
    assert!(backend.run("fsck --json").await.json()["chunks"].as_u64() >= Some(1100));
    proxy.remove_file("f").await.unwrap();
    let rows = "SELECT (SELECT count(*) FROM chunks) + (SELECT count(*) FROM garbage)";
    until("all are collected", async || backend.sql(rows).await == "0").await;
    assert_eq!(backend.chunks().await, []);
}
