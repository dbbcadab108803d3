//! `larder edit`, with shell scripts for editors.

use std::os::unix::fs::PermissionsExt;
use std::{fs, path::PathBuf};

use larder_client::{File, OpenOptions};
use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, Command};

use crate::harness::{LARGE, MIB, Outcome, Proxy, Server, finish, noise, pair, until};

const APPEND: &str = r#"printf + >> "$1""#;
/// Says that the editor has got this far, and keeps it there until [`resume`].
const PAUSE: &str = "touch paused; read line";

/// `larder edit ARGS`, whose editor runs `script` with the copy as `$1`.
fn edit(proxy: &Proxy, args: &[&str], script: &str) -> Command {
    proxy.local.write("editor", script);
    let mut command = proxy.command(&[&["edit"], args].concat());
    command.env_remove("VISUAL").env("EDITOR", "sh editor").process_group(0);
    command
}

async fn run(proxy: &Proxy, args: &[&str], script: &str) -> Outcome {
    finish(edit(proxy, args, script), b"").await
}

/// Starts to edit `f`, and waits for the script's [`PAUSE`].
async fn paused(proxy: &Proxy, script: &str) -> Child {
    let child = edit(proxy, &["f"], script).spawn().unwrap();
    until("the editor has paused", async || proxy.local.has("paused")).await;
    child
}

async fn resume(mut child: Child) -> Outcome {
    drop(child.stdin.take());
    ended(child).await
}

async fn ended(mut child: Child) -> Outcome {
    until("edit has ended", async || child.try_wait().unwrap().is_some()).await;
    let output = child.wait_with_output().await.unwrap();
    let stderr = String::from_utf8(output.stderr).unwrap();
    Outcome { code: output.status.code(), stdout: output.stdout, stderr }
}

fn pid(child: &Child) -> Pid {
    Pid::from_raw(child.id().unwrap() as i32).unwrap()
}

async fn with_file() -> (Server, Proxy) {
    let (server, proxy) = pair().await;
    server.disk.write("f", "old");
    (server, proxy)
}

async fn own(proxy: &Proxy) -> File {
    proxy.open_with("f", OpenOptions::new().append(true).exclusive(true)).await.unwrap()
}

fn folders(proxy: &Proxy) -> Vec<PathBuf> {
    let names = proxy.local.names().into_iter().filter(|name| name.starts_with("larder-edit-"));
    names.map(|name| proxy.local.path(name)).collect()
}

/// Checks that the command failed with `code`, and named a copy of `f` that holds `content`.
#[track_caller]
fn assert_kept(proxy: &Proxy, outcome: &Outcome, code: i32, content: &str) {
    let [folder] = &folders(proxy)[..] else { panic!("not one folder after {outcome:?}") };
    outcome.assert_fails(code, &format!("kept at {}\n", folder.join("f").display()));
    assert_eq!(fs::read_to_string(folder.join("f")).unwrap(), content);
}

#[tokio::test]
async fn every_way_to_save_is_published_and_leaves_nothing() {
    let (server, proxy) = with_file().await;
    server.disk.chmod("f", 0o751);
    let cases = [
        (APPEND, "old+"),
        (r#"mv "$1" "$1~"; printf renamed > "$1.new"; mv "$1.new" "$1""#, "renamed"),
        (r#"touch -r "$1" time; printf RENAMED > "$1"; touch -r time "$1""#, "RENAMED"),
        (r#": > "$1""#, ""),
    ];
    for (script, content) in cases {
        assert_eq!(run(&proxy, &["f"], script).await.text(), "");
        server.disk.assert_holds("f", content);
        assert_eq!((server.disk.mode("f"), folders(&proxy)), (0o751, vec![]));
    }
}

#[tokio::test]
async fn small_edit_of_a_large_file_sends_little() {
    let (server, proxy) = pair().await;
    let content = noise(1, LARGE);
    server.disk.write("f", &content);
    run(&proxy, &["f"], APPEND).await.text();
    server.disk.assert_holds("f", [&content[..], b"+"].concat());
    let sent = proxy.counts().await.bytes_to_server;
    assert!(sent < 2 * MIB as u64, "{sent} bytes");
}

#[tokio::test]
async fn same_content_is_not_published() {
    let (server, proxy) = with_file().await;
    let before = proxy.metadata("f").await.unwrap().version();
    run(&proxy, &["f"], r#"cp "$1" "$1.new"; mv "$1.new" "$1""#).await.text();
    assert_eq!(proxy.metadata("f").await.unwrap().version(), before);

    run(&proxy, &["new"], "").await.text();
    assert!(!server.disk.has("new") && folders(&proxy).is_empty());
    run(&proxy, &["new"], APPEND).await.text();
    server.disk.assert_holds("new", "+");
}

#[tokio::test]
async fn name_reaches_the_editor_as_one_plain_argument() {
    let (server, proxy) = pair().await;
    let name = "-c $(touch run) `touch run`; 'a\" *.rs";
    let script = r#"[ $# = 2 ] && printf '%s\n' "$1" "${2##*/}" $(stat -c %a "${2%/*}") > "$2""#;
    for editor in ["sh editor 'two words'", "A=1 sh editor 'two words'"] {
        server.disk.write(name, "");
        let mut command = edit(&proxy, &["--", name], script);
        command.env("VISUAL", editor).env("EDITOR", "false");
        finish(command, b"").await.text();
        server.disk.assert_holds(name, format!("two words\n{name}\n700\n"));
    }
    assert!(!proxy.local.has("run"));
}

#[tokio::test]
async fn vi_is_the_editor_when_the_variables_are_blank() {
    let (server, proxy) = with_file().await;
    proxy.local.write("vi", format!("#!/bin/sh\n{APPEND}"));
    // A file that this process has written may be busy in a child that another test is starting.
    let mut install = Command::new("install");
    install.arg("-D").args([proxy.local.path("vi"), proxy.local.path("bin/vi")]);
    assert!(install.status().await.unwrap().success());
    let path = format!("{}:{}", proxy.local.path("bin").display(), std::env::var("PATH").unwrap());
    let mut command = edit(&proxy, &["f"], "");
    command.env("VISUAL", "").env("EDITOR", " ").env("PATH", path);
    finish(command, b"").await.text();
    server.disk.assert_holds("f", "old+");
}

#[tokio::test]
async fn failed_editor_publishes_nothing() {
    let (server, proxy) = with_file().await;
    run(&proxy, &["f"], "exit 3").await.assert_fails(1, "exited with 3");
    run(&proxy, &["f"], "no-such-editor").await.assert_fails(1, "set VISUAL or EDITOR");
    run(&proxy, &["f"], r#"rm "$1""#).await.assert_fails(1, "removed the copy");
    assert!(folders(&proxy).is_empty());
    assert_kept(&proxy, &run(&proxy, &["f"], &format!("{APPEND}; exit 3")).await, 1, "old+");
    server.disk.assert_holds("f", "old");
}

#[tokio::test]
async fn bad_path_starts_no_editor() {
    let (server, proxy) = with_file().await;
    server.disk.mkdir("d");
    for args in [&["d"][..], &["/"], &["f/"], &["absent/f"], &["--read-only", "absent"]] {
        run(&proxy, args, "touch run").await.assert_fails(1, args[args.len() - 1]);
    }
    assert!(!proxy.local.has("run") && folders(&proxy).is_empty());
}

#[tokio::test]
async fn waits_for_the_owner_by_name_until_its_close_or_ctrl_c() {
    let (server, proxy) = with_file().await;
    let other = Proxy::with(server.address(), 16 * MIB, &["--name", "pantry"]).await;
    let mut owner = own(&other).await;
    let queued = async |count| {
        until("queued", async || other.sharing("f").await.unwrap().queue.len() == count).await;
    };

    let mut cancelled = edit(&proxy, &["f"], APPEND).spawn().unwrap();
    queued(1).await;
    let mut said = BufReader::new(cancelled.stderr.take().unwrap()).lines();
    assert!(said.next_line().await.unwrap().unwrap().contains("f: waiting for pantry"));
    kill_process_group(pid(&cancelled), Signal::INT).unwrap();
    assert_eq!(ended(cancelled).await.code, Some(130));
    queued(0).await;

    let patient = edit(&proxy, &["f"], APPEND).spawn().unwrap();
    queued(1).await;
    owner.write_all(b"!").await.unwrap();
    owner.close().await.unwrap();
    ended(patient).await.text();
    server.disk.assert_holds("f", "old!+");
    assert!(folders(&proxy).is_empty());
}

#[tokio::test]
async fn ctrl_c_belongs_to_the_editor() {
    let (server, proxy) = with_file().await;
    let child = paused(&proxy, &format!("trap '{APPEND}; exit 0' INT; {PAUSE}")).await;
    assert!(proxy.sharing("f").await.unwrap().owner.is_some());
    kill_process_group(pid(&child), Signal::INT).unwrap();
    resume(child).await.text();
    server.disk.assert_holds("f", "old+");
}

#[tokio::test]
async fn termination_keeps_a_changed_copy() {
    for (signal, code) in [(Signal::TERM, 143), (Signal::HUP, 129)] {
        let (server, proxy) = with_file().await;
        let child = paused(&proxy, &format!("{APPEND}; {PAUSE}")).await;
        kill_process(pid(&child), signal).unwrap();
        assert_kept(&proxy, &ended(child).await, code, "old+");
        server.disk.assert_holds("f", "old");
    }
}

#[tokio::test]
async fn files_that_the_editor_leaves_beside_an_unchanged_copy_stay() {
    let (_server, proxy) = with_file().await;
    let outcome = run(&proxy, &["f"], r#"printf unsaved > "$1.save"; exit 1"#).await;
    let folder = &folders(&proxy)[0];
    outcome.assert_fails(1, folder.to_str().unwrap());
    assert_eq!(fs::read(folder.join("f.save")).unwrap(), b"unsaved");
}

#[tokio::test]
async fn copy_is_kept_when_the_proxy_has_died() {
    let (server, mut proxy) = with_file().await;
    let child = paused(&proxy, &format!("{PAUSE}; {APPEND}")).await;
    proxy.daemon.kill().await;
    assert_kept(&proxy, &resume(child).await, 1, "old+");
    server.disk.assert_holds("f", "old");
}

#[tokio::test]
async fn edit_made_in_the_export_meanwhile_is_not_overwritten() {
    let (server, proxy) = with_file().await;
    let child = paused(&proxy, &format!("{PAUSE}; {APPEND}")).await;
    server.disk.write("f", "direct");
    assert_kept(&proxy, &resume(child).await, 1, "old+");
    server.disk.assert_holds("f", "direct");
}

#[tokio::test]
async fn read_only_does_not_wait_and_never_publishes() {
    let (server, proxy) = with_file().await;
    let _owner = own(&proxy).await;
    let shown = run(&proxy, &["--read-only", "f"], r#"stat -c %a "$1"; cat "$1""#).await;
    assert_eq!((shown.text(), folders(&proxy)), ("400\nold".into(), vec![]));

    let forced = run(&proxy, &["--read-only", "f"], &format!(r#"chmod 600 "$1"; {APPEND}"#)).await;
    assert_kept(&proxy, &forced, 1, "old+");
    assert_eq!(folders(&proxy)[0].metadata().unwrap().permissions().mode() & 0o777, 0o700);
    server.disk.assert_holds("f", "old");
}
