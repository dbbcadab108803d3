//! Under delayed write, changes below a delegation wait in the proxy's journal.

mod expectations;
mod keeping;
mod moves;
mod neighbours;
mod old_trees;
mod raw;
mod repeats;
mod times;

use std::time::{Duration, UNIX_EPOCH};

use larder_client::AttributeUpdate;

use crate::harness::*;

async fn owner_of(server: &Server) -> Proxy {
    let proxy = Caching::Delayed.start(server.address(), "owner").await;
    proxy.create_dir("own").await.unwrap();
    proxy.sync().await.unwrap();
    proxy
}

async fn with_owner(term: Duration) -> (Server, Proxy) {
    let server = Server::with_term(term).await;
    let proxy = owner_of(&server).await;
    (server, proxy)
}

/// Every kind of change, below `top`. The modes are ones that a umask would alter.
async fn work(proxy: &Proxy, top: &str) {
    let at = |name: &str| format!("{top}/{name}");
    proxy.create_dir_with_mode(top, 0o777).await.unwrap();
    proxy.create_dir_with_mode(at("draft"), 0o777).await.unwrap();
    proxy.write(at("draft/f"), "first").await.unwrap();
    proxy.draft(&at("draft/new"), mode("wx").mode(0o666), "second").await.close().await.unwrap();
    assert_eq!(errno(proxy.open_with(at("draft/new"), &mode("wx")).await), "EEXIST");
    proxy.rename(at("draft/new"), at("draft/f")).await.unwrap();
    proxy.rename(at("draft"), at("d")).await.unwrap();
    proxy.draft(&at("d/f"), &exclusive("a"), " third").await.close().await.unwrap();
    proxy.write(at("large"), noise(1, SMALL)).await.unwrap();
    proxy.set_attributes(at("large"), AttributeUpdate::new().mode(0o606)).await.unwrap();
    proxy.symlink("d/f", at("link")).await.unwrap();
    proxy.create_dir(at("gone")).await.unwrap();
    proxy.write(at("gone/f"), "gone").await.unwrap();
    assert_eq!(errno(proxy.remove_dir(at("gone")).await), "ENOTEMPTY");
    proxy.rename(at("gone/f"), at("gone/g")).await.unwrap();
    proxy.remove_file(at("gone/g")).await.unwrap();
    proxy.remove_dir(at("gone")).await.unwrap();
    proxy.set_attributes(at("d"), AttributeUpdate::new().modified(UNIX_EPOCH)).await.unwrap();
    proxy.assert_reads(at("link"), "second third").await;
}

fn assert_worked(export: &Folder, top: &str) {
    let at = |name: &str| format!("{top}/{name}");
    export.assert_holds(at("link"), "second third");
    export.assert_holds(at("large"), noise(1, SMALL));
    assert_eq!(["d", "d/f", "large"].map(|name| export.mode(&at(name))), [0o777, 0o666, 0o606]);
    assert_eq!(export.stat(at("d")).modified().unwrap(), UNIX_EPOCH);
    assert_eq!(files_under(&export.path(top)).len(), 5);
}

#[tokio::test]
async fn changes_cost_no_rpc_before_or_after_a_sync() {
    let (server, proxy) = with_owner(ENDLESS).await;
    for top in ["own/a", "own/b", "own/a2"] {
        proxy.without_rpcs(top, work(&proxy, top)).await;
        assert!(!server.disk.has(top));
        assert_eq!(proxy.sync().await.unwrap(), []);
        assert_worked(&server.disk, top);
        // Events are passed on in order, so the server has by now seen those of the batch.
        assert_eq!(errno(proxy.metadata(&top[4..]).await), "ENOENT");
        server.disk.write(&top[4..], "");
        until("a direct edit is seen", async || proxy.metadata(&top[4..]).await.is_ok()).await;
    }
}

#[tokio::test]
async fn hundreds_of_files_go_in_a_few_rpcs() {
    let (server, proxy) = with_owner(ENDLESS).await;
    let before = proxy.counts().await.server_rpcs;
    for seed in 0..300 {
        proxy.write(format!("own/{seed}"), noise(seed, KIB)).await.unwrap();
    }
    assert_eq!(proxy.sync().await.unwrap(), []);
    let rpcs = proxy.counts().await.server_rpcs - before;
    assert!(rpcs <= 3, "{rpcs} RPCs");
    (0..300).for_each(|seed| server.disk.assert_holds(format!("own/{seed}"), noise(seed, KIB)));
}

#[tokio::test]
async fn any_call_of_another_proxy_sees_all_that_is_unsent() {
    let server = Server::with_term(ENDLESS).await;
    let owner = Caching::Delayed.start(server.address(), "owner").await;
    for caching in Caching::ALL {
        let mut other = caching.start(server.address(), "other").await;
        for call in ["read", "list", "create", "exclusive", "create new", "rmdir", "rename"] {
            let top = format!("{caching:?} {call}");
            let at = |name: &str| format!("{top}/{name}");
            owner.create_dir(&top).await.unwrap();
            owner.create_dir(at("d")).await.unwrap();
            owner.write(at("d/f"), "unsent").await.unwrap();
            assert!(!server.disk.has(&at("d")));
            match call {
                "read" => other.assert_reads(at("d/f"), "unsent").await,
                "list" => {
                    let entries = other.read_dir(&top).await.unwrap().collect().await.unwrap();
                    assert_eq!(entries.len(), 1);
                    assert!(
                        !server.disk.has(&at("d/f")),
                        "the listing waited for what is below it"
                    );
                }
                "create" => other.write(at("d/g"), "theirs").await.unwrap(),
                "exclusive" => {
                    let mut file = other.open_with(at("d/f"), &exclusive("r+")).await.unwrap();
                    assert_eq!(read_all(&mut file).await, b"unsent");
                }
                "create new" => {
                    assert_eq!(errno(other.open_with(at("d/f"), &mode("wx")).await), "EEXIST");
                }
                "rmdir" => assert_eq!(errno(other.remove_dir(&top).await), "ENOTEMPTY"),
                _ => {
                    other.rename(&top, "moved").await.unwrap();
                    other.rename("moved", &top).await.unwrap();
                }
            }
            other.assert_reads(at("d/f"), "unsent").await;
            other.write(at("d/f"), "theirs").await.unwrap();
            owner.assert_reads(at("d/f"), "theirs").await;
        }
        other.daemon.stop().await;
    }
    owner.assert_kept(&[]).await;
}

#[tokio::test]
async fn exclusive_session_keeps_its_file_when_the_directory_is_recalled() {
    let (server, owner) = with_owner(ENDLESS).await;
    let other = Caching::Lease.start(server.address(), "other").await;
    owner.write("own/f", "old").await.unwrap();
    let mut held =
        owner.without_rpcs("an open", owner.draft("own/f", &exclusive("a"), " new")).await;
    let next = other.queue_for("own/f").await;
    promptly(other.assert_reads("own/f", "old")).await;
    assert!(!next.is_finished());
    held.close().await.unwrap();
    assert_eq!(read_all(&mut promptly(next).await.unwrap()).await, b"old new");
    owner.assert_kept(&[]).await;
}

#[tokio::test]
async fn change_that_must_fail_does_not_wait_for_an_exclusive_session() {
    let (_server, proxy) = with_owner(ENDLESS).await;
    proxy.write("own/f", "old").await.unwrap();
    let _held = proxy.draft("own/f", &exclusive("a"), " new").await;
    let refused = promptly(proxy.without_rpcs("a mkdir", proxy.create_dir("own/f"))).await;
    assert_eq!(errno(refused), "EEXIST");
}

#[tokio::test]
async fn direct_edit_is_seen_at_any_depth() {
    let server = Server::with_term(ENDLESS).await;
    let proxy = Caching::Delayed.start(server.address(), "owner").await;
    for (number, name) in ["new", "w/large", "w/d/f", "w/d/new"].into_iter().enumerate() {
        proxy.create_dir(number.to_string()).await.unwrap();
        work(&proxy, &format!("{number}/w")).await;
        assert_eq!(proxy.sync().await.unwrap(), []);
        proxy.write(format!("{number}/unsent"), "mine").await.unwrap();
        let path = format!("{number}/{name}");
        server.disk.write(&path, "edited");
        until(&path, async || proxy.read(&path).await.is_ok_and(|it| it == b"edited")).await;
        proxy.assert_reads(format!("{number}/unsent"), "mine").await;
    }
    proxy.assert_kept(&[]).await;
}

#[tokio::test]
async fn changes_of_a_killed_proxy_are_sent_in_order_by_the_next() {
    let (server, mut proxy) = with_owner(ENDLESS).await;
    work(&proxy, "own/w").await;
    proxy.daemon.kill().await;
    assert!(!server.disk.has("own/w"));
    proxy.start_again().await;
    promptly(proxy.assert_reads("own/w/link", "second third")).await;
    assert_eq!(proxy.sync().await.unwrap(), []);
    assert_worked(&server.disk, "own/w");
}

#[tokio::test]
async fn changes_that_were_sent_together_are_all_gone_from_the_log() {
    let (_server, mut proxy) = with_owner(ENDLESS).await;
    work(&proxy, "own/w").await;
    assert_eq!(proxy.sync().await.unwrap(), []);
    proxy.daemon.kill().await;
    let logs = std::fs::read_dir(proxy.cache_dir().join("larder-cache-v1/journal")).unwrap();
    assert_eq!(logs.count(), 0);
}

#[tokio::test]
async fn long_batch_applies_once_whichever_side_is_killed_in_its_midst() {
    for kills_server in [false, true] {
        let (mut server, mut proxy) = with_owner(ENDLESS).await;
        for number in 0..40 {
            let kept = format!("own/{number}");
            proxy.create_dir("own/d").await.unwrap();
            proxy.write("own/d/new", &kept).await.unwrap();
            proxy.set_attributes("own/d/new", AttributeUpdate::new().mode(0o600)).await.unwrap();
            proxy.rename("own/d/new", "own/last").await.unwrap();
            proxy.draft("own/last", &mode("a"), "!").await.close().await.unwrap();
            proxy.rename("own/d", &kept).await.unwrap();
        }
        let client = proxy.new_client().await;
        let first = tokio::spawn(async move { client.sync().await });
        until("the batch has begun", async || server.disk.has("own/3")).await;
        if kills_server {
            server.daemon.crash_and_start_again().await;
        } else {
            proxy.daemon.kill().await;
            proxy.start_again().await;
        }
        match promptly(first).await.unwrap() {
            Ok(conflicts) => assert_eq!(conflicts, []),
            Err(error) => assert_ne!(error.errno_name(), "EIO", "{error}"),
        }
        promptly(proxy.until_reachable()).await;
        assert_eq!(promptly(proxy.sync()).await.unwrap(), []);
        server.disk.assert_holds("own/last", "own/39!");
        assert_eq!(server.disk.mode("own/last"), 0o600);
        assert_eq!(files_under(&server.disk.path("own")).len(), 42);
    }
}

#[tokio::test]
async fn directories_are_sent_and_direct_edits_seen_when_the_server_is_out_of_watches() {
    let server = Server::with_flags(&["--max-watches", "2"]).await;
    let proxy = owner_of(&server).await;
    work(&proxy, "own/w").await;
    assert_eq!(promptly(proxy.sync()).await.unwrap(), []);
    assert_worked(&server.disk, "own/w");
    server.disk.write("own/w/d/f", "edited");
    until("it is seen", async || proxy.read("own/w/d/f").await.unwrap() == b"edited").await;
}

#[tokio::test]
async fn lapse_destroys_no_work_of_others_and_sync_says_what_was_not_applied() {
    let (server, mut proxy) = with_owner(2 * TERM).await;
    let names = ["own/written", "own/removed", "own/replaced"];
    for name in names {
        proxy.write(name, "old").await.unwrap();
    }
    proxy.sync().await.unwrap();
    proxy.write("own/written", "mine").await.unwrap();
    proxy.remove_file("own/removed").await.unwrap();
    proxy.write("own/new", "moving").await.unwrap();
    proxy.rename("own/new", "own/replaced").await.unwrap();
    proxy.daemon.kill().await;
    let other = Proxy::start(server.address()).await;
    for name in names {
        promptly(other.write(name, "theirs")).await.unwrap();
    }
    proxy.start_again().await;
    let report = proxy.sync().await.unwrap_err().to_string();
    assert!(report.contains("own/removed") && report.contains("own/new"), "{report}");
    assert_eq!(proxy.sync().await.unwrap().len(), 1);
    for name in names {
        proxy.assert_reads(name, "theirs").await;
    }
    proxy.assert_reads("own/new", "moving").await;
    proxy.assert_kept(&[("own/written", "mine")]).await;
}

#[tokio::test]
async fn full_server_loses_nothing_and_removing_a_file_lets_the_rest_through() {
    for (unsent, doomed) in [("new", "new"), ("new", "sent"), ("sent", "sent")] {
        let [unsent, doomed] = [unsent, doomed].map(|name| format!("own/{name}"));
        let Some(server) = Server::on_small_disk(4 * MIB).await else { return };
        let proxy = owner_of(&server).await;
        proxy.write("own/sent", noise(1, 3 * MIB)).await.unwrap();
        proxy.sync().await.unwrap();
        proxy.write(&unsent, noise(2, 2 * MIB)).await.unwrap();
        proxy.write("own/behind", "small").await.unwrap();
        assert_eq!(errno(proxy.sync().await), "ENOSPC");
        proxy.assert_reads(&unsent, noise(2, 2 * MIB)).await;
        proxy.remove_file(&doomed).await.unwrap();
        assert_eq!(proxy.sync().await.unwrap(), [], "{doomed}");
        server.disk.assert_holds("own/behind", "small");
        assert!(!server.disk.has(&doomed));
        if unsent != doomed {
            server.disk.assert_holds(&unsent, noise(2, 2 * MIB));
        }
    }
}

#[tokio::test]
async fn tree_larger_than_the_cache_is_written_moved_and_read_back() {
    let server = Server::with_term(ENDLESS).await;
    let proxy = Caching::Delayed.with(server.address(), 4 * MIB, &[]).await;
    let watch = proxy.watch_disk();
    proxy.create_dir_all("own/a").await.unwrap();
    let content = |seed| noise(seed, if seed % 10 == 0 { SMALL } else { 100 * KIB });
    for seed in 0..60 {
        proxy.write(format!("own/a/{seed}"), content(seed)).await.unwrap();
    }
    proxy.rename("own/a", "own/b").await.unwrap();
    for seed in 0..60 {
        proxy.assert_reads(format!("own/b/{seed}"), content(seed)).await;
    }
    assert_eq!(proxy.sync().await.unwrap(), []);
    (0..60).for_each(|seed| server.disk.assert_holds(format!("own/b/{seed}"), content(seed)));
    watch.assert_bounded();
}

#[test]
fn tar_costs_no_rpc_and_a_working_directory_outlives_the_ownership() {
    isolated(async {
        let ((server, [a, b]), local) = (Mount::several(Caching::Delayed).await, Sandbox::new());
        let script = "mkdir -p src/d/e; cd src; seq 999 > d/e/f; echo x > r; chmod 444 r; ln -s r l
            chmod 777 d; find . -exec touch -h -d @1000000000 {} +";
        local.sh(script).await.bytes();
        a.mkdir("own");
        a.names();
        let untar = format!("cd own; tar -C '{}' -c src | tar -xp", local.path("").display());
        a.proxy.without_rpcs("tar", a.sh(&untar)).await.bytes();
        a.proxy.run("sync").await.bytes();
        let describe = "find src -printf '%p %m %T@ %l\n' | sort; cat src/d/e/f";
        let copied = server.disk.sh(&format!("cd own; {describe}")).await.text();
        assert_eq!(copied, local.sh(describe).await.text());

        let script = format!(
            "cd own/src; git init -q; git add .
            git -c user.name=A -c user.email=a@example.com commit -qm first; mkdir new; cd new
            git -C '{}' fsck --strict; echo kept > f; cat f; git status --porcelain",
            b.path("own/src").display()
        );
        assert_eq!(a.sh(&script).await.text(), "kept\n?? new/\n");
        a.proxy.assert_kept(&[]).await;
    });
}
