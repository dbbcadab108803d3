//! The client commands: what they do, print and exit with. Scripts depend on all three.

use std::time::{Duration, UNIX_EPOCH};

use serde_json::json;
use tokio::io::AsyncReadExt;

use crate::harness::*;

#[tokio::test]
async fn put_get_and_cat_move_exact_bytes_with_mode_and_mtime() {
    let (server, proxy) = pair().await;
    let (local, modified) = (&proxy.local, UNIX_EPOCH + Duration::new(1 << 30, 123));
    for size in [0, 5, LARGE] {
        let content = noise(1, size);
        local.write("in", &content);
        local.chmod("in", 0o750);
        local.set_modified("in", modified);
        for line in ["put in /f", "get f out"] {
            let outcome = proxy.run(line).await;
            assert_eq!(outcome.stderr, "", "{line}");
            assert_eq!(outcome.text(), "", "{line}");
        }
        for (folder, name) in [(&server.disk, "f"), (local, "out")] {
            folder.assert_holds(name, &content);
            assert_eq!(folder.mode(name), 0o750);
            assert_eq!(folder.stat(name).modified().unwrap(), modified);
        }
        proxy.run_with_input("put - piped", &content).await.bytes();
        assert_same(&proxy.run("cat piped").await.bytes(), &content, "cat");
    }
}

#[tokio::test]
async fn mkdir_mv_ls_and_rm_change_and_show_the_tree() {
    let (server, proxy) = pair().await;
    server.disk.write("f", "soup");
    let script = [
        ("mkdir -p a/b/c", ""),
        ("mkdir -p a/b", ""),
        ("mkdir z", ""),
        ("ls", "a\nf\nz\n"),
        ("mv f a/g", ""),
        ("mv a/g a/b", ""),
        ("ls a/b", "c\ng\n"),
        ("cat a/b/g", "soup"),
        ("rm a/b/g", ""),
        ("ls /a/b", "c\n"),
        ("rm -r a", ""),
    ];
    for (line, printed) in script {
        assert_eq!(proxy.run(line).await.text(), printed, "{line}");
    }
    assert_eq!(server.disk.names(), ["z"]);
}

#[tokio::test]
async fn ls_stat_and_stats_have_a_form_for_people_and_one_in_json() {
    let (server, proxy) = pair().await;
    server.disk.write("f", "soup");
    server.disk.chmod("f", 0o640);
    server.disk.symlink("f", "link");

    let mut stat = proxy.run("stat --json f").await.json();
    let sharing = stat.as_object_mut().unwrap().remove("sharing").unwrap();
    assert_eq!(sharing, json!({"state": "not shared", "owner": null, "readers": [], "queue": []}));
    let fields = ["name", "type", "size", "mode"].map(|field| stat[field].clone());
    assert_eq!(json!(fields), json!(["f", "file", 4, 0o640]));
    assert!(stat["modified"].is_string() && stat["version"].is_string(), "{stat}");
    let listing = proxy.run("ls --json").await.json();
    assert_eq!(listing[0], stat);
    assert_eq!(json!([listing[1]["type"], listing[1]["target"]]), json!(["symlink", "f"]));

    for _ in 0..3 {
        proxy.run("cat f").await.bytes();
    }
    let stats = proxy.run("stats --json").await.json();
    let exact = json!({
        "hits": 2, "misses": 1, "evictions": 0, "open_sessions": 0,
        "bytes_from_server": 4, "bytes_to_server": 0, "bytes_from_peers": 0,
    });
    for (field, value) in exact.as_object().unwrap() {
        assert_eq!(&stats[field], value, "{field}");
    }
    for field in ["server_rpcs", "cache_bytes"] {
        assert!(stats[field].as_u64().unwrap() > 0, "{field}");
    }
    for (line, shown) in [("ls -l", "link -> f"), ("stat f", "-rw-r-----"), ("stats", "66.7%")] {
        let text = proxy.run(line).await.text();
        assert!(text.contains(shown), "{line}: {text}");
    }
}

#[tokio::test]
async fn failure_exits_1_and_misuse_exits_2_and_both_say_why() {
    let (server, proxy) = pair().await;
    server.disk.write("dir/f", "soup");
    proxy.local.write("tree/f", "stew");
    let cases = [
        ("cat absent", 1, "absent: no such file"),
        ("get absent out", 1, "absent: no such file"),
        ("get dir out", 1, "add -r"),
        ("get dir/f nowhere/out", 1, "nowhere"),
        ("put absent dir/f", 1, "absent: no such file"),
        ("put tree new", 1, "add -r"),
        ("put tree/f nowhere/f", 1, "nowhere"),
        ("ls absent", 1, "absent: no such file"),
        ("stat --json absent", 1, "absent: no such file"),
        ("mkdir dir", 1, "dir: file exists"),
        ("rm dir", 1, "add -r"),
        ("rm -r /", 1, "root of the export"),
        ("mv absent new", 1, "absent"),
        ("cat", 2, "PATH"),
        ("get dir/f", 2, "Usage"),
        ("ls --colour", 2, "--colour"),
        ("bake", 2, "bake"),
    ];
    for (line, code, subject) in cases {
        proxy.run(line).await.assert_fails(code, subject);
    }
    assert_eq!(server.disk.names(), ["dir"]);
    server.disk.assert_holds("dir/f", "soup");
    assert_eq!(proxy.local.names(), ["tree"]);
}

#[tokio::test]
async fn proxy_is_found_by_flag_then_by_variable() {
    let (server, proxy) = pair().await;
    server.disk.write("f", "soup");
    let mut by_variable = proxy.local.larder(&["cat", "f"]);
    by_variable.env("LARDER_PROXY", proxy.daemon.address());
    assert_eq!(finish(by_variable, b"").await.text(), "soup");

    let mut by_flag = proxy.local.larder(&["--proxy", "unix:nobody-here", "cat", "f"]);
    by_flag.env("LARDER_PROXY", proxy.daemon.address());
    finish(by_flag, b"").await.assert_fails(1, "nobody-here");
}

#[tokio::test]
async fn get_that_fails_halfway_leaves_nothing_and_keeps_the_old_file() {
    let server = Server::start().await;
    let relay = Relay::start(server.address()).await;
    server.disk.write("f", noise(1, 48 * MIB));
    for (target, names) in [("new", &[][..]), ("old", &["old"])] {
        let proxy = Proxy::with(relay.address(), 4 * MIB, &["--timeout", "1s"]).await;
        names.iter().for_each(|name| proxy.local.write(name, "old"));
        relay.mend();
        relay.cut_after(24 * MIB);
        proxy.run(&format!("get f {target}")).await.assert_fails(1, "server unreachable");
        assert!(relay.take_traffic().down >= 24 * MIB);
        assert_eq!(proxy.local.names(), names);
        names.iter().for_each(|name| proxy.local.assert_holds(name, "old"));
    }
}

#[tokio::test]
async fn cat_ends_quietly_when_its_reader_has_seen_enough() {
    let (server, proxy) = pair().await;
    server.disk.write("f", noise(1, LARGE));
    let mut cat = proxy.command(&["cat", "f"]).spawn().unwrap();
    cat.stdout.take().unwrap().read_u8().await.unwrap();
    let output = cat.wait_with_output().await.unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    proxy.until_sessions(0).await;
}

#[tokio::test]
async fn long_transfer_shows_progress_on_a_terminal() {
    let (server, proxy) = pair().await;
    server.disk.write("f", "soup");
    let mut terminal = Terminal::open();
    server.daemon.freeze().await;
    let mut get = proxy.command(&["get", "f", "out"]);
    get.env("TERM", "xterm").stderr(terminal.device());
    let watch = async {
        until("a rate is shown", async || terminal.shown().contains("B/s")).await;
        server.daemon.thaw();
    };
    tokio::join!(finish(get, b""), watch).0.bytes();
    proxy.local.assert_holds("out", "soup");
}
