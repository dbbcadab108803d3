//! An append or an edit costs its own size: on the link, on the server's disk and in the cache.

use std::os::unix::fs::{FileExt, MetadataExt};

use super::*;

#[tokio::test]
async fn append_goes_into_the_file_itself_and_costs_its_own_bytes_at_any_size() {
    for caching in Caching::ALL {
        let server = Server::with_term(ENDLESS).await;
        let proxy = caching.start(server.address(), "a").await;
        for size in [100 * KIB, MIB, HUGE] {
            let (name, content) = (format!("{caching:?}-{size}"), noise(1, size));
            server.disk.write(&name, &content);
            server.until_settled(&name).await;
            drop(proxy.open(&name).await.unwrap());
            let (inode, before) = (server.disk.stat(&name).ino(), proxy.counts().await);
            let handled = bytes_handled(&server.daemon);
            for _ in 0..3 {
                append_through(&proxy, &name, "line\n").await;
                proxy.sync().await.unwrap();
            }
            let after = proxy.counts().await;
            assert_eq!(after.bytes_to_server - before.bytes_to_server, 15, "{name}");
            if size == HUGE {
                assert_eq!(after.bytes_from_server, before.bytes_from_server, "{name}");
                assert!(bytes_handled(&server.daemon) - handled < MIB, "{name}");
            }
            assert_eq!(server.disk.stat(&name).ino(), inode, "{name}");
            server.disk.assert_holds(&name, [&content[..], b"line\nline\nline\n"].concat());
        }
    }
}

#[tokio::test]
async fn each_edit_after_the_first_costs_its_own_bytes_with_the_file_cached_or_not() {
    for (caching, cache_bytes) in [(Caching::Lease, 128 * MIB), (Caching::Check, 16 * MIB)] {
        let server = Server::with_term(ENDLESS).await;
        let proxy = caching.with(server.address(), cache_bytes, &[]).await;
        let (name, mut content) = (format!("{caching:?}"), noise(1, HUGE));
        server.disk.write(&name, &content);
        server.until_settled(&name).await;
        proxy.assert_reads(&name, &content).await;
        edit_through(&proxy, &name, &mut content, 5).await;
        for offset in [33 * MIB, 7 * MIB, 7 * MIB + 100, HUGE - 4 * KIB] {
            until("no version is pinned", async || server.open_files() == 0).await;
            let (before, handled) = (proxy.counts().await, bytes_handled(&server.daemon));
            edit_through(&proxy, &name, &mut content, offset).await;
            let after = proxy.counts().await;
            assert_eq!(after.bytes_to_server - before.bytes_to_server, 4096, "{name} at {offset}");
            assert!(after.server_rpcs - before.server_rpcs <= 2, "{name} at {offset}");
            assert!(bytes_handled(&server.daemon) - handled < MIB, "{name} at {offset}");
            server.disk.assert_holds(&name, &content);
        }
        proxy.assert_reads(&name, &content).await;
    }
}

#[tokio::test]
async fn another_reader_after_an_edit_fetches_a_chunk_and_has_only_its_segment_read() {
    let server = Server::start().await;
    let writer = Proxy::start(server.address()).await;
    let reader = Proxy::with(server.address(), 256 * MIB, &[]).await;
    let mut content = noise(1, 70 * MIB);
    server.disk.write("f", &content);
    server.until_settled("f").await;
    reader.assert_reads("f", &content).await;
    edit_through(&writer, "f", &mut content, 65 * MIB).await;
    let (before, handled) = (reader.counts().await, bytes_handled(&server.daemon));
    reader.assert_reads("f", &content).await;
    assert!(reader.counts().await.bytes_from_server - before.bytes_from_server <= MIB as u64);
    assert!(bytes_handled(&server.daemon) - handled < 10 * MIB);
}

#[tokio::test]
async fn edit_rewrites_only_its_segments_part_of_the_record_and_a_restart_finds_all_parts() {
    let server = Server::start().await;
    let mut proxy = Proxy::with(server.address(), 256 * MIB, &[]).await;
    let mut content = noise(1, 100 * MIB);
    server.disk.write("f", &content);
    server.until_settled("f").await;
    proxy.assert_reads("f", &content).await;
    proxy.restart().await;
    let records = |proxy: &Proxy| {
        let all = files_under(&proxy.cache_dir()).into_iter();
        Vec::from_iter(all.filter(|(path, _)| path.extension().is_some_and(|it| it == "record")))
    };
    let before = records(&proxy);
    edit_through(&proxy, "f", &mut content, 40 * MIB).await;
    proxy.restart().await;
    let after = records(&proxy);
    assert_eq!(
        (before.len(), after.len()),
        (5, 6),
        "a record and four parts, and then one part more"
    );
    assert_eq!(after.iter().filter(|(_, found)| found.len() < 256).count(), 1);
    proxy.assert_reads("f", &content).await;
    assert_eq!(proxy.counts().await.bytes_from_server, 0);
}

#[tokio::test]
async fn edited_page_is_read_back_from_the_cache_though_the_rest_is_not_there() {
    let server = Server::with_term(ENDLESS).await;
    let (proxy, mut content) = (Caching::Lease.start(server.address(), "a").await, noise(1, HUGE));
    server.disk.write("f", &content);
    server.until_settled("f").await;
    let page =
        async || read_at(&mut proxy.session("f", "r").await, 9 * MIB, 4 * KIB).await.unwrap();
    page().await;
    edit_through(&proxy, "f", &mut content, 9 * MIB).await;
    let before = proxy.counts().await.bytes_from_server;
    assert_same(&page().await, &content[9 * MIB..][..4 * KIB], "the page");
    assert_eq!(proxy.counts().await.bytes_from_server, before);
}

#[tokio::test]
async fn own_edits_and_appends_cause_their_maker_no_callback() {
    let server = Server::with_term(ENDLESS).await;
    let (proxy, mut content) = (Caching::Lease.start(server.address(), "a").await, noise(1, LARGE));
    proxy.write("f", &content).await.unwrap();
    for round in 0..4 {
        edit_through(&proxy, "f", &mut content, round * MIB).await;
        if round % 2 == 1 {
            append_through(&proxy, "f", "line").await;
            content.extend(b"line");
        }
        // Its callback comes after any for the file.
        let marker = format!("marker-{round}");
        proxy.metadata(&marker).await.unwrap_err();
        server.disk.write(&marker, "");
        until("the marker shows", async || proxy.metadata(&marker).await.is_ok()).await;
        proxy.without_rpcs(round, proxy.assert_reads("f", &content)).await;
    }
}

#[test]
fn scattered_writes_take_a_handful_of_rpcs() {
    isolated(async {
        let (server, [mount]) = Mount::several(Caching::Lease).await;
        let mut content = noise(1, 4200 * KIB);
        server.disk.write("f", &content);
        server.until_settled("f").await;
        let (file, mut rng) = (mount.open("f", "r+").unwrap(), fastrand::Rng::with_seed(1));
        for _ in 0..4000 {
            let (offset, bytes) = (rng.usize(..content.len() - 100), noise(rng.u64(..), 100));
            file.write_all_at(&bytes, offset as u64).unwrap();
            content[offset..][..100].copy_from_slice(&bytes);
        }
        let before = mount.proxy.counts().await.server_rpcs;
        drop(file);
        let rpcs = mount.proxy.counts().await.server_rpcs - before;
        assert!(rpcs <= 4, "{rpcs} RPCs");
        server.disk.assert_holds("f", &content);
    });
}

#[test]
fn sqlite_commits_under_its_lock_copy_the_database_once() {
    isolated(async {
        let (server, [mount]) = Mount::several(Caching::Lease).await;
        let fill = "create table t(a); with recursive n(i) as (select 1 union all select i + 1 \
                    from n where i < 8000) insert into t select randomblob(3000) from n;";
        server.disk.sh(&format!("sqlite3 db '{fill}'")).await.text();
        server.until_settled("db").await;
        let mut connection = Sqlite::open(&mount);
        let commit = "update t set a = randomblob(3000) where rowid = 1 returning 'done';";
        let mut inodes = std::collections::HashSet::new();
        for _ in 0..8 {
            assert_eq!(connection.ask(commit).await, "done");
            assert_eq!(connection.ask("select 1;").await, "1");
            let found = server.disk.stat("db");
            inodes.insert((found.ino(), found.created().ok()));
        }
        assert!(connection.close().await);
        assert!(inodes.len() <= 3, "{inodes:?}");
        let check = "sqlite3 -cmd '.timeout 60000' db 'pragma integrity_check'";
        assert_eq!(server.disk.sh(check).await.text().trim(), "ok");
    });
}
