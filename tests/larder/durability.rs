//! A change is synced before it is acknowledged. A kill cannot show that, since the kernel keeps
//! what a dead process wrote. So strace shows the order of the server's calls, and makes each
//! sync fail to show that the reply depends on it. It also kills the server at chosen calls.

use std::os::unix::fs::MetadataExt;

use larder_client::{AttributeUpdate, Client};

use crate::harness::*;

const PUBLISH: &[&str] = &["write", "sync the staging", "rename", "sync a"];

/// Each change, and what the server must do to the export for it, in order.
const CHANGES: &[(&str, &[&str])] = &[
    ("create", PUBLISH),
    ("replace", PUBLISH),
    ("replace with a large file", PUBLISH),
    ("mkdir", &["mkdir", "sync a"]),
    ("symlink", &["symlink", "sync a"]),
    ("chmod", &["chmod", "sync a/old"]),
    ("touch", &["utimens", "sync a/old"]),
    ("rename", &["rename", "sync a", "sync b"]),
    ("remove", &["unlink", "sync a"]),
    ("rmdir", &["unlink", "sync a"]),
];

async fn make(change: &str, client: &Client) -> larder_client::Result<()> {
    let mut update = AttributeUpdate::new();
    match change {
        "create" => client.write("a/new", "soup").await,
        "replace" => client.write("a/old", noise(1, SMALL)).await,
        "replace with a large file" => client.write("a/old", noise(2, LARGE)).await,
        "mkdir" => client.create_dir("a/directory").await,
        "symlink" => client.symlink("old", "a/link").await,
        "chmod" => client.set_attributes("a/old", update.mode(0o600)).await,
        "touch" => client.set_attributes("a/old", update.modified(std::time::UNIX_EPOCH)).await,
        "rename" => client.rename("a/moving", "b/moved").await,
        "remove" => client.remove_file("a/doomed").await,
        "rmdir" => client.remove_dir("a/empty").await,
        _ => unreachable!("{change}"),
    }
}

async fn start(wrapper: impl FnOnce(&Sandbox) -> Option<Vec<String>>) -> Option<(Server, Proxy)> {
    let server = Server::behind(|home| {
        for file in ["old", "moving", "doomed"] {
            home.write(format!("export/a/{file}"), "old");
        }
        home.mkdir("export/a/empty");
        home.mkdir("export/b");
        wrapper(home)
    });
    let server = server.await?;
    let proxy = Proxy::start(server.address()).await;
    Some((server, proxy))
}

async fn start_behind(server: &mut Server, wrapper: Vec<String>) {
    server.daemon.set_wrapper(wrapper);
    server.daemon.start_again().await;
    server.disk = server.daemon.sees("export");
}

/// What a call does to the export, in the words of [`CHANGES`].
fn step(call: &Syscall) -> Option<String> {
    // These two name their file through `/proc/self/fd`.
    if let Some(verb) = ["chmod", "utimens"].into_iter().find(|verb| call.name.contains(verb)) {
        return call.arguments.contains("\"/proc/").then(|| verb.to_owned());
    }
    let path = call.arguments.split_once("/export/")?.1.split_once('>')?.0;
    Some(match &*call.name {
        "fsync" | "fdatasync" if path.contains('#') => "sync the staging".to_owned(),
        "fsync" | "fdatasync" => format!("sync {path}"),
        name if name.starts_with("pwrite") || name == "copy_file_range" => "write".to_owned(),
        name => name.trim_end_matches('2').trim_end_matches("at").to_owned(),
    })
}

async fn assert_order((server, proxy): (Server, Proxy)) {
    for (change, expected) in CHANGES {
        let before = server.daemon.syscalls().len();
        make(change, &proxy).await.unwrap();
        let calls = server.daemon.syscalls().split_off(before);
        let mut steps: Vec<_> = calls.iter().filter_map(step).collect();
        steps.dedup();
        assert_eq!(steps, *expected, "{change}: {calls:#?}");
    }
}

#[tokio::test]
async fn change_is_made_and_synced_in_order_by_the_time_of_its_reply() {
    let Some(pair) = start(|_| strace(&[])).await else { return };
    assert_order(pair).await;
}

#[tokio::test]
async fn order_is_the_same_with_the_state_folder_on_another_file_system() {
    let wrapper =
        |home: &Sandbox| Some([home.small_disk("state", 64 * MIB)?, strace(&[])?].concat());
    let Some(pair) = start(wrapper).await else { return };
    assert_order(pair).await;
}

/// A delayed proxy with `files` unsent in a directory of its own.
async fn with_batch(server: &Server, files: usize) -> Proxy {
    let proxy = Caching::Delayed.start(server.address(), "owner").await;
    proxy.create_dir("a/own").await.unwrap();
    proxy.sync().await.unwrap();
    for number in 0..files {
        proxy.write(format!("a/own/{number}"), "soup").await.unwrap();
    }
    proxy
}

#[tokio::test]
async fn batch_syncs_its_data_before_its_names_and_its_names_before_its_reply() {
    let few = ["write", "sync the staging", "rename", "sync a/own"];
    for (files, expected) in [(1, few), (100, ["write", "syncfs", "rename", "syncfs"])] {
        let Some((server, _)) = start(|_| strace(&[])).await else { return };
        let proxy = with_batch(&server, files).await;
        let before = server.daemon.syscalls().len();
        assert_eq!(proxy.sync().await.unwrap(), []);
        let calls = server.daemon.syscalls().split_off(before);
        let mut steps: Vec<_> = calls.iter().filter_map(step).collect();
        steps.dedup();
        assert_eq!(steps, expected);
    }
}

#[tokio::test]
async fn batch_goes_on_if_the_server_dies_in_the_midst_of_a_chmod() {
    let wrapper = |home: &Sandbox| {
        let only = home.path("export/a/own/0");
        strace(&["-e", "inject=fsync:signal=KILL", "-P", only.to_str().unwrap()])
    };
    let Some((mut server, _)) = start(wrapper).await else { return };
    let proxy = with_batch(&server, 1).await;
    proxy.sync().await.unwrap();
    proxy.set_attributes("a/own/0", AttributeUpdate::new().mode(0o600)).await.unwrap();
    proxy.write("a/own/0", "stew").await.unwrap();
    let restart = async {
        assert_eq!(server.daemon.ended().await.code(), None, "it was not killed");
        start_behind(&mut server, Vec::new()).await;
        proxy.until_reachable().await;
    };
    let (first, ()) = tokio::join!(proxy.sync(), restart);
    assert!(
        first.as_ref().map_or_else(|it| it.errno_name() == "EHOSTUNREACH", Vec::is_empty),
        "{first:?}"
    );
    assert_eq!(proxy.sync().await.unwrap(), []);
    server.disk.assert_holds("a/own/0", "stew");
    assert_eq!(server.disk.mode("a/own/0"), 0o600);
}

#[tokio::test]
async fn batch_that_cannot_be_synced_stays_unsent() {
    let Some((server, _)) = start(|_| strace(&["-e", "inject=syncfs:error=EIO"])).await else {
        return;
    };
    let proxy = with_batch(&server, 20).await;
    assert_eq!(errno(proxy.sync().await), "EIO");
    assert_eq!(proxy.counts().await.unsent_files, 20);
    assert!(!server.disk.has("a/own/0"));
}

#[tokio::test]
async fn change_fails_if_any_sync_that_follows_it_fails() {
    for path in ["a", "b", "a/old"] {
        let wrapper = |home: &Sandbox| {
            let only = home.path("export").join(path);
            strace(&["-e", "inject=fsync,fdatasync:error=EIO", "-P", only.to_str().unwrap()])
        };
        let Some((_server, proxy)) = start(wrapper).await else { return };
        for (change, steps) in CHANGES {
            let expected = if steps.contains(&&*format!("sync {path}")) { "EIO" } else { "ok" };
            assert_eq!(errno(make(change, &proxy).await), expected, "{change}, syncing {path}");
        }
    }
}

#[tokio::test]
async fn file_that_cannot_be_synced_replaces_nothing() {
    // A first start makes the state folder, which takes syncs that work.
    let Some((mut server, proxy)) = start(|_| Some(Vec::new())).await else { return };
    let Some(wrapper) = strace(&["-e", "inject=fsync,fdatasync:error=EIO"]) else { return };
    server.daemon.stop().await;
    start_behind(&mut server, wrapper).await;
    proxy.until_reachable().await;

    let before = server.disk.tree();
    for (change, _) in CHANGES.iter().filter(|(_, steps)| *steps == PUBLISH) {
        assert_eq!(errno(make(change, &proxy).await), "EIO", "{change}");
        assert_eq!(server.disk.tree(), before, "{change}");
    }
    until("the staging is gone", async || server.staging().names().is_empty()).await;
}

#[tokio::test]
async fn change_succeeds_once_if_the_server_dies_between_making_and_syncing_it() {
    let wrapper = |home: &Sandbox| {
        let only = home.path("export/a");
        strace(&["-e", "inject=fsync:signal=KILL", "-P", only.to_str().unwrap()])
    };
    let Some((mut server, proxy)) = start(wrapper).await else { return };
    let deadly = wrapper(&server.daemon.home).unwrap();
    for (change, _) in CHANGES.iter().filter(|(_, steps)| steps.contains(&"sync a")) {
        let restart = async {
            assert_eq!(server.daemon.ended().await.code(), None, "it was not killed");
            start_behind(&mut server, strace(&[]).unwrap()).await;
        };
        assert_eq!(tokio::join!(make(change, &proxy), restart).0, Ok(()), "{change}");
        // The first attempt never reached the disk, so the second owes the sync.
        let steps: Vec<_> = server.daemon.syscalls().iter().filter_map(step).collect();
        assert!(steps.contains(&"sync a".to_owned()), "{change}: {steps:?}");
        assert!(!steps.contains(&"rename".to_owned()), "{change} was made again: {steps:?}");

        server.daemon.kill().await;
        start_behind(&mut server, deadly.clone()).await;
        proxy.until_reachable().await;
    }
    proxy.assert_kept(&[]).await;
}

#[tokio::test]
async fn name_that_a_killed_server_left_beside_its_target_goes_at_the_next_start() {
    let device = |path: &std::path::Path| path.metadata().unwrap().dev();
    let state = tempfile::tempdir_in("/dev/shm").ok();
    let Some(state) = state.filter(|state| device(state.path()) != device(&std::env::temp_dir()))
    else {
        return skip("/dev/shm is not another file system");
    };
    let wrapper = |home: &Sandbox| {
        home.symlink(state.path(), "state");
        let only = home.path("export/a");
        strace(&["-e", "inject=/^rename:signal=KILL", "-P", only.to_str().unwrap()])
    };
    let Some((mut server, proxy)) = start(wrapper).await else { return };
    let restart = async {
        server.daemon.ended().await;
        assert_eq!(hidden_names(&server), 1);
        server.daemon.home.assert_holds("export/a/old", "old");
        start_behind(&mut server, Vec::new()).await;
    };
    assert_eq!(tokio::join!(proxy.write("a/old", "new"), restart).0, Ok(()));
    server.disk.assert_holds("a/old", "new");
    assert_eq!((hidden_names(&server), server.staging().names()), (0, Vec::new()));
}

fn hidden_names(server: &Server) -> usize {
    let all = files_under(&server.daemon.home.path("export"));
    all.iter().filter(|(path, _)| path.to_string_lossy().contains("/.larder-")).count()
}
