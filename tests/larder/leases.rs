//! Under a lease a warm proxy asks nothing, and is called back before any change returns.

use std::time::SystemTime;

use futures::future::join_all;
use larder_client::AttributeUpdate;

use crate::harness::*;

#[tokio::test]
async fn warm_open_stat_listing_and_absent_name_take_no_rpc() {
    for caching in [Caching::Lease, Caching::Delayed] {
        let server = Server::with_term(ENDLESS).await;
        let files = [("d/empty", 0), ("d/tiny", 10), ("d/small", SMALL), ("d/large", LARGE)];
        for (name, size) in files {
            server.disk.write(name, noise(size as u64, size));
        }
        server.disk.symlink("d/tiny", "link");
        server.until_settled("d/large").await;
        let proxy = caching.start(server.address(), "a").await;
        let look = async || {
            for (name, size) in files {
                proxy.assert_reads(name, noise(size as u64, size)).await;
                assert_eq!(proxy.metadata(name).await.unwrap().len(), size as u64);
            }
            proxy.assert_reads("link", noise(10, 10)).await;
            assert_eq!(proxy.read_dir("d").await.unwrap().collect().await.unwrap().len(), 4);
            for absent in ["absent", "d/absent", "absent/below"] {
                assert_eq!(errno(proxy.read(absent).await), "ENOENT");
                assert_eq!(errno(proxy.metadata(absent).await), "ENOENT");
            }
        };
        look().await;
        let cold = proxy.counts().await;
        assert!(cold.server_rpcs > 0);
        // Whatever the counter says, a frozen server answers nothing.
        server.daemon.freeze().await;
        proxy.without_rpcs(caching, look()).await;
        assert_eq!(proxy.counts().await.hits - cold.hits, 5);
    }
}

#[tokio::test]
async fn proxys_own_change_leaves_it_warm() {
    let server = Server::with_term(ENDLESS).await;
    server.disk.write("d/f", "old");
    server.disk.write("d/other", "soup");
    let proxy = Caching::Lease.start(server.address(), "a").await;
    let paths = ["d", "d/f", "d/new", "d/other", "d/absent"];
    let checker = Proxy::start(server.address()).await;
    proxy.warm_view(&paths).await;
    for name in ["d/f", "d/new"] {
        proxy.write(name, "newer").await.unwrap();
        let seen = proxy.without_rpcs(name, proxy.view(&paths)).await;
        assert_eq!(seen, checker.view(&paths).await);
    }
    proxy.remove_file("d/f").await.unwrap();
    let seen = proxy.without_rpcs("a removal", proxy.view(&paths)).await;
    assert_eq!(seen, checker.view(&paths).await);
}

#[tokio::test]
async fn change_to_one_file_leaves_the_others_warm() {
    let server = Server::with_term(ENDLESS).await;
    let others = ["d/other", "d/absent", "e/f", "e"];
    for name in ["d/f", "d/other", "e/f"] {
        server.disk.write(name, "old");
    }
    let holder = Caching::Lease.start(server.address(), "holder").await;
    let before = holder.warm_view(&others).await;
    Proxy::start(server.address()).await.write("d/f", "new").await.unwrap();
    assert_eq!(holder.without_rpcs(others, holder.view(&others)).await, before);
}

#[tokio::test]
async fn lease_is_renewed_beyond_its_term_by_heartbeats_alone() {
    let server = Server::with_term(2 * TERM).await;
    server.disk.write("f", "soup");
    let proxy = Caching::Lease.start(server.address(), "a").await;
    proxy.assert_reads("f", "soup").await;
    let later = async {
        tokio::time::sleep(3 * TERM).await;
        proxy.assert_reads("f", "soup").await;
    };
    proxy.without_rpcs("a read after more than a term", later).await;
}

const CHANGES: [&str; 14] = [
    "replace",
    "truncate",
    "create",
    "unlink",
    "mkdir",
    "rmdir",
    "symlink",
    "chmod",
    "touch",
    "chmod-directory",
    "rename",
    "rename-over",
    "rename-parent",
    "rename-ancestor",
];

async fn change(writer: &Proxy, kind: &str) -> larder_client::Result<()> {
    let at = |path| format!("{kind}/{path}");
    let mut update = AttributeUpdate::new();
    match kind {
        "replace" => writer.write(at("a/d/f"), "new").await,
        "truncate" => writer.write(at("a/d/f"), "").await,
        "create" => writer.write(at("a/d/new"), "new").await,
        "unlink" => writer.remove_file(at("a/d/f")).await,
        "mkdir" => writer.create_dir(at("a/d/new")).await,
        "rmdir" => writer.remove_dir(at("a/empty")).await,
        "symlink" => writer.symlink("f", at("a/d/new")).await,
        "chmod" => writer.set_attributes(at("a/d/f"), update.mode(0o600)).await.map(drop),
        "touch" => writer
            .set_attributes(at("a/d/f"), update.modified(SystemTime::UNIX_EPOCH))
            .await
            .map(drop),
        "chmod-directory" => writer.set_attributes(at("a/d"), update.mode(0o711)).await.map(drop),
        "rename" => writer.rename(at("a/d/f"), at("a/empty/f")).await,
        "rename-over" => writer.rename(at("a/d/g"), at("a/d/f")).await,
        "rename-parent" => writer.rename(at("a/d"), at("a/empty")).await,
        _ => writer.rename(at("a"), at("b")).await,
    }
}

#[tokio::test]
async fn every_kind_of_change_is_seen_by_each_holder_as_soon_as_it_returns() {
    let paths = ["b", "a/d/f", "a/d/g", "a/d/new", "a/d", "a/empty", "a/empty/f", "b/d/f"];
    for caching in Caching::ALL {
        let server = Server::with_term(ENDLESS).await;
        for kind in CHANGES {
            server.disk.write(format!("{kind}/a/d/f"), "old");
            server.disk.write(format!("{kind}/a/d/g"), "two");
            server.disk.mkdir(format!("{kind}/a/empty"));
        }
        let start = |caching: Caching| caching.start(server.address(), "any");
        let (writer, checker) = tokio::join!(start(caching), start(Caching::Check));
        let holders = join_all([Caching::Lease, Caching::Delayed].map(start)).await;
        for kind in CHANGES {
            let paths = paths.map(|path| format!("{kind}/{path}"));
            let before = writer.view(&paths).await;
            join_all(holders.iter().map(|holder| holder.warm_view(&paths))).await;
            promptly(change(&writer, kind)).await.unwrap();
            let seen =
                join_all(holders.iter().chain([&writer]).map(|proxy| proxy.view(&paths))).await;
            let truth = checker.view(&paths).await;
            assert_ne!(truth, before, "{kind}");
            // The writer's own view may be from before its write-back.
            assert_eq!(seen[..2], [truth.clone(), truth.clone()], "{kind} in {caching:?} mode");
            assert_eq!(writer.view(&paths).await, truth, "{kind} in {caching:?} mode");
        }
    }
}

#[tokio::test]
async fn change_waits_for_a_holder_and_calls_the_others_back_meanwhile() {
    let server = Server::with_term(ENDLESS).await;
    server.disk.write("d/f", "old");
    server.disk.mkdir("elsewhere");
    let writer = Proxy::start(server.address()).await;
    let holders =
        join_all(["a", "b"].map(|name| Caching::Lease.start(server.address(), name))).await;
    // Each is the slow one in turn, so no order of callbacks one after another would pass.
    for (slow, quick, old, new) in [(0, 1, "old", "new"), (1, 0, "new", "newest")] {
        let (slow, quick) = (&holders[slow], &holders[quick]);
        join_all(holders.iter().map(|holder| holder.warm_view(&["d/f"]))).await;
        slow.daemon.freeze().await;
        let meanwhile = async {
            let warm = quick.counts().await.server_rpcs;
            until("the other holder is called back", async || {
                quick.assert_reads("d/f", old).await;
                quick.counts().await.server_rpcs > warm
            })
            .await;
            promptly(writer.write("elsewhere/f", new)).await.unwrap();
            server.disk.assert_holds("d/f", old);
            slow.daemon.thaw();
        };
        tokio::join!(meanwhile, promptly(writer.write("d/f", new))).1.unwrap();
        join_all(holders.iter().map(|holder| holder.assert_reads("d/f", new))).await;
    }
}
