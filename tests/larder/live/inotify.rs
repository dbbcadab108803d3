//! Programs that watch a mount hear of changes that are made elsewhere.

use super::*;

/// It has heard of all that was changed on `server` before.
async fn inotifywait(server: &Server, mount: &Mount) -> Option<Running> {
    let events = "create,modify,delete,move,attrib";
    let words = ["inotifywait", "-m", "-r", "-e", events, "--format", "%e %w%f", "."];
    let mut watcher = Running::within(mount, &words)?;
    watcher.until_it_says("Watches established").await;
    server.disk.write("ready", "");
    server.disk.remove("ready");
    watcher.lines_until("DELETE ./ready").await;
    Some(watcher)
}

/// The processes that the mount has started and that still run.
fn helpers(mount: &Mount) -> usize {
    let threads = std::fs::read_dir(mount.proxy.daemon.proc("task")).unwrap().flatten();
    let children =
        threads.filter_map(|it| std::fs::read_to_string(it.path().join("children")).ok());
    children.map(|ids| ids.split_whitespace().count()).sum()
}

#[test]
fn inotifywait_hears_each_kind_of_change_once_and_then_reads_the_new_state() {
    isolated(async {
        for (caching, flags) in
            [(Caching::Lease, &[][..]), (Caching::Delayed, OLDEST_KERNEL), (Caching::Check, &[])]
        {
            let server = Server::with_term(ENDLESS).await;
            let (a, b) = (
                Mount::with(caching, server.address(), flags).await,
                Mount::start(server.address()).await,
            );
            server.disk.write("d/deep/f", "0");
            let Some(mut watcher) = inotifywait(&server, &a).await else { return };
            let mut expect = async |lines: &[&str]| {
                for line in lines {
                    assert_eq!(watcher.line().await, *line, "{caching:?}");
                }
            };
            for (round, writer) in [&server.disk, &b].into_iter().enumerate() {
                let before = std::fs::read_to_string(a.path("d/deep/f")).unwrap();
                append(writer, "d/deep/f", "more");
                expect(&["MODIFY ./d/deep/f"]).await;
                a.assert_holds("d/deep/f", before + "more");
                assert!(!a.has("d/new"));
                writer.write("d/new", "");
                expect(&["CREATE ./d/new"]).await;
                a.assert_holds("d/new", "");
                writer.chmod("d/new", 0o600);
                expect(&["ATTRIB ./d/new"]).await;
                assert_eq!(a.mode("d/new"), 0o600);
                writer.rename("d/new", "moved");
                expect(&["MOVED_FROM ./d/new", "MOVED_TO ./moved"]).await;
                assert!(a.has("moved") && !a.has("d/new"));
                writer.remove("moved");
                expect(&["DELETE ./moved"]).await;
                assert!(!a.has("moved"));
                writer.mkdir(format!("dir{round}"));
                expect(&[&format!("CREATE,ISDIR ./dir{round}")]).await;
            }
            assert_eq!(a.tree(), server.disk.tree());
        }
    });
}

#[test]
fn removal_of_a_tree_is_heard_for_each_entry() {
    isolated(async {
        let (server, [a]) = Mount::several(Caching::Lease).await;
        server.disk.write("d/e/f", "");
        let Some(mut watcher) = inotifywait(&server, &a).await else { return };
        server.disk.sh("rm -r d").await.bytes();
        let inner = ["DELETE ./d/e/f", "DELETE,ISDIR ./d/e"];
        assert_eq!(watcher.lines_until("DELETE,ISDIR ./d").await, inner);
        assert!(!a.has("d"));
    });
}

#[test]
fn events_cause_no_write_and_own_changes_no_echo() {
    isolated(async {
        let (server, [a]) = Mount::several(Caching::Lease).await;
        server.disk.write("f", "old");
        let Some(mut watcher) = inotifywait(&server, &a).await else { return };
        let mut commits = a.proxy.watch("").await.unwrap();
        a.write("own", "");
        a.rename("own", "mine");
        server.disk.remove("f");
        server.disk.write("f", "");
        let before = server.disk.stat("f").modified().unwrap();
        let own = ["CREATE ./own", "MOVED_FROM ./own", "MOVED_TO ./mine", "DELETE ./f"];
        assert_eq!(watcher.lines_until("CREATE ./f").await, own);
        a.proxy.write("by-cli", "").await.unwrap();
        assert_eq!(watcher.line().await, "CREATE ./by-cli");

        for expected in ["own", "own", "f", "f", "by-cli"] {
            assert_eq!(
                promptly(commits.next_event()).await.unwrap().path().to_str(),
                Some(expected)
            );
        }
        assert_eq!(server.disk.names(), ["by-cli", "f", "mine"]);
        assert_eq!(server.disk.stat("f").modified().unwrap(), before);
    });
}

#[test]
fn node_hears_of_changes_in_a_directory_that_it_has_never_listed_and_of_a_file() {
    const SCRIPT: &str = "
        const fs = require('fs');
        const text = (path) => fs.existsSync(path) ? fs.readFileSync(path, 'utf8') : 'gone';
        fs.watch('d', (kind, name) => console.log(kind, name, text('d/' + name)));
        fs.watch('e/f', (kind) => console.log(kind, 'itself', text('e/f')));
        console.log('ready');";
    isolated(async {
        let (server, [a, b]) = Mount::several(Caching::Lease).await;
        server.disk.mkdir("d");
        server.disk.write("e/f", "old");
        let Some(mut node) = Running::within(&a, &["node", "-e", SCRIPT]) else { return };
        assert_eq!(node.line().await, "ready");
        server.disk.write("new", "1");
        server.disk.rename("new", "d/g");
        assert_eq!(node.line().await, "rename g 1");
        b.write("d/g", "2");
        assert_eq!(node.line().await, "change g 2");
        b.remove("d/g");
        assert_eq!(node.line().await, "rename g gone");

        // An open descriptor makes later opens get another node.
        let _reader = a.open("e/f", "r").unwrap();
        for text in ["new", "newer"] {
            b.write("e/f", text);
            node.lines_until(&format!("change itself {text}")).await;
        }
    });
}

#[test]
fn working_directory_and_watches_follow_a_rename_and_an_outage_wakes_the_watcher() {
    isolated(async {
        let (mut server, [a]) = Mount::several(Caching::Lease).await;
        server.disk.mkdir("d/deep");
        let Some(mut watcher) = inotifywait(&server, &a).await else { return };
        let inside = a.open("d/deep", "r").unwrap();
        server.disk.rename("d", "e");
        assert_eq!(watcher.lines_until("MOVED_TO,ISDIR ./e").await, ["MOVED_FROM,ISDIR ./d"]);
        server.disk.write("e/deep/f", "");
        assert_eq!(watcher.line().await, "CREATE ./e/deep/f");
        let link = format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&inside));
        assert_eq!(std::fs::read_link(link).unwrap(), a.path("e/deep"));

        server.daemon.crash_and_start_again().await;
        watcher.lines_until("ATTRIB,ISDIR ./e/deep/").await;
        until("changes are reported again", async || {
            server.disk.write("e/deep/f", "again");
            let heard = watcher.lines_until("MODIFY ./e/deep/f");
            tokio::time::timeout(TERM / 4, heard).await.is_ok()
        })
        .await;
    });
}

#[test]
fn changes_cost_a_mount_without_watchers_no_rpc_and_no_process() {
    isolated(async {
        let (server, [a]) = Mount::several(Caching::Lease).await;
        server.disk.write("d/f", "");
        a.tree();
        let other = Proxy::start(server.address()).await;
        let mut seen = other.watch("").await.unwrap();
        a.proxy
            .without_rpcs("others' changes", async {
                for number in 0..20 {
                    server.disk.write(format!("d/{number}"), "");
                    promptly(seen.next_event()).await.unwrap();
                }
            })
            .await;
        assert_eq!(helpers(&a), 0);
        let Some(mut watcher) = inotifywait(&server, &a).await else { return };
        server.disk.remove("d/f");
        watcher.lines_until("DELETE ./d/f").await;
        assert_eq!(helpers(&a), 1);
    });
}
