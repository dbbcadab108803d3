//! The commands on a tree of several servers: `mv` between them, `conflicts` and `stats`.

use std::time::{Duration, UNIX_EPOCH};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;
use tokio::process::Child;

use crate::grafts::Forest;
use crate::harness::*;

#[tokio::test]
async fn moved_tree_is_on_its_new_server_with_modes_and_times() {
    let time = UNIX_EPOCH + Duration::new(1_000_000_000, 5);
    for caching in Caching::ALL {
        let forest = Forest::start().await;
        let (here, there) = (&forest.servers[0].disk, &forest.servers[1].disk);
        let name = format!("{caching:?}");
        let path = |rest: &str| format!("{name}/{rest}");
        here.write(path("sub/large"), [noise(1, SMALL), vec![0; 3 * MIB]].concat());
        here.write(path("one"), "linked");
        let script = "ln one two; ln one sub/three; ln -s absent link; mkdir -m 710 empty";
        here.sh(&format!("cd {name}; {script}; chmod 440 one")).await.bytes();
        let dated = [path("one"), path("sub"), path("")];
        dated.iter().for_each(|path| here.set_modified(path, time));
        let ours = |disk: &Folder| -> Vec<_> {
            disk.tree().into_iter().filter(|line| line.contains(&name)).collect()
        };
        let before = ours(here);
        there.mkdir(&name);

        let proxy = forest.proxy(caching, &[]).await;
        proxy.run(&format!("mv {name} far/a")).await.bytes();
        assert_eq!(ours(there), before);
        proxy.sync().await.unwrap();
        assert_eq!(ours(here), [""; 0]);
        dated.iter().for_each(|path| assert_eq!(there.stat(path).modified().unwrap(), time));
        assert_eq!(there.names(), [&*name, "f"]);
    }
}

#[tokio::test]
async fn unsent_file_and_symlink_replace_what_is_there() {
    let forest = Forest::start().await;
    let (here, there) = (&forest.servers[0].disk, &forest.servers[1].disk);
    here.symlink("far", "link");
    let proxy = forest.proxy(Caching::Delayed, &[]).await;
    proxy.write("f", "unsent").await.unwrap();
    let reply = proxy.run_with_input("shell", b"mv link far/a/link\n").await.text();
    assert!(reply.starts_with("error EXDEV"), "{reply}");
    proxy.run("mv f link far/a").await.bytes();
    there.assert_holds("f", "unsent");
    assert_eq!(std::fs::read_link(there.path("link")).unwrap().to_str(), Some("far"));
    proxy.sync().await.unwrap();
    assert_eq!((here.names().len(), there.names().len()), (0, 2));
}

#[tokio::test]
async fn refused_move_changes_nothing() {
    let forest = Forest::start().await;
    let (here, there) = (&forest.servers[0].disk, &forest.servers[1].disk);
    here.sh("mkdir d odd; echo x > d/x; mkfifo odd/pipe").await.bytes();
    there.sh("mkdir -p in/d in/f; echo y > in/d/y").await.bytes();
    let before = (here.tree(), there.tree());
    let proxy = forest.proxy(Caching::Check, &[]).await;
    for (line, cause) in [
        ("mv d far/a/in", "not empty"),
        ("mv f far/a/in", "is a directory"),
        ("mv d far/a/f", "not a directory"),
        ("mv odd far/a", "odd/pipe: a device, socket or FIFO"),
        ("mv far far/a/deep/x", "grafted"),
        ("mv absent far/a", "no such file"),
        ("mv f far/a/absent/f", "no such file"),
    ] {
        proxy.run(line).await.assert_fails(1, cause);
        assert_eq!((here.tree(), there.tree()), before, "{line}");
    }
}

/// `mv d far`, held in the middle of `d/large` by a cut link to the source.
struct Held {
    source: Server,
    target: Server,
    relay: Relay,
    _proxy: Proxy,
    mv: Child,
}

impl Held {
    async fn start() -> Self {
        let (source, target) = tokio::join!(Server::start(), Server::start());
        source.disk.write("d/large", noise(1, LARGE));
        source.disk.write("d/small", "old");
        let relay = Relay::start(source.address()).await;
        let graft = format!("--graft=/far={}", target.address());
        let proxy = Proxy::with(relay.address(), 32 * MIB, &[&graft, "--timeout", "1h"]).await;
        relay.cut_after(LARGE / 2);
        let mv = proxy.command(&["mv", "d", "far"]).spawn().unwrap();
        // Not by the proxy's count: the cut may discard all that it has yet to read.
        until("the link is cut", async || relay.is_cut()).await;
        Self { source, target, relay, _proxy: proxy, mv }
    }

    async fn assert_undone(self, code: i32, cause: &str) {
        let output = promptly(self.mv.wait_with_output()).await.unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(code), "{said}");
        assert!(said.contains(cause) && said.contains("d is left whole"), "{said}");
        self.source.disk.assert_holds("d/large", noise(1, LARGE));
        assert!(self.source.disk.has("d/small"));
        assert_eq!(self.target.disk.names(), [""; 0], "{said}");
    }
}

#[tokio::test]
async fn source_that_changes_during_the_copy_is_not_removed() {
    for path in ["d/small", "d/new"] {
        let held = Held::start().await;
        held.source.disk.write("next", "newer");
        held.source.disk.rename("next", path);
        held.relay.mend();
        held.assert_undone(1, &format!("{path}: ")).await;
    }
}

#[tokio::test]
async fn ctrl_c_leaves_the_source_whole_and_no_partial_copy() {
    let held = Held::start().await;
    let pid = Pid::from_raw(held.mv.id().unwrap() as i32).unwrap();
    kill_process(pid, Signal::INT).unwrap();
    held.assert_undone(130, "Ctrl-C").await;
}

#[tokio::test]
async fn conflicts_and_stats_name_the_server_that_is_down() {
    let mut forest = Forest::start().await;
    let proxy = forest.proxy(Caching::Check, &["--timeout", "3s"]).await;
    for path in ["f", "far/a/deep/f"] {
        let mut late = proxy.session(path, "w").await;
        proxy.write(path, "first").await.unwrap();
        late.close().await.unwrap();
    }
    assert_eq!(proxy.run("conflicts").await.text().lines().count(), 2);
    proxy.run("conflicts --under far drop 1").await.assert_fails(2, "--under");
    let down = forest.servers[0].address().to_owned();
    forest.servers[0].daemon.stop().await;

    let (all, far) =
        (proxy.run("conflicts").await, proxy.run("conflicts --under far/a").await.text());
    assert!(far.ends_with(" far/a/deep/f\n") && far.lines().count() == 1, "{far}");
    assert_eq!((all.code, &all.stdout[..]), (Some(1), far.as_bytes()));
    assert!(all.stderr.contains(&down), "{all:?}");

    let servers = proxy.run("stats --json").await.json()["servers"].clone();
    let state = |at: usize| json!([servers[at]["path"], servers[at]["reachable"]]);
    assert_eq!([state(0), state(1)], [json!(["/", false]), json!(["/far/a", true])]);
    assert!(proxy.run("stats").await.text().contains(&format!("/ at {down}: unreachable")));
}
