//! What a batch puts on stable storage, and how many flushes that takes.

use super::journal::*;
use crate::harness::*;

/// Those since the last `seen` calls: each as its name, and its path below the server's home.
fn flushes(server: &Server, seen: &mut usize) -> Vec<String> {
    let calls = server.daemon.syscalls().split_off(*seen);
    *seen += calls.len();
    let describe = |call: &Syscall| {
        let path = call.arguments.split_once('>').unwrap().0;
        let place = path.find("/export").map_or("the mark", |at| &path[at + 1..]);
        format!("{} {place}", call.name)
    };
    calls.iter().filter(|call| call.name.contains("sync")).map(describe).collect()
}

#[tokio::test]
async fn batch_flushes_its_content_if_it_has_any_then_its_names_and_then_its_mark() {
    let Some(server) = Server::behind(|_| strace(&[])).await else { return };
    send(&server, unordered(), &[write(0, "first")]).await;
    let mut seen = server.daemon.syscalls().len();

    let files: Vec<_> = (1..=100).map(|step| write(step, &format!("f{step}"))).collect();
    send(&server, unordered(), &files).await;
    let all = ["syncfs export", "syncfs export", "fdatasync the mark"];
    assert_eq!(flushes(&server, &mut seen), all);
    send(&server, unordered(), &files).await;
    assert_eq!(flushes(&server, &mut seen), all[..1], "a repeat changes nothing");

    let removals: Vec<_> =
        (1..=100).map(|step| remove(100 + step, &format!("f{step}"), step)).collect();
    send(&server, unordered(), &removals).await;
    assert_eq!(flushes(&server, &mut seen), all[1..]);
    assert_eq!(server.disk.names(), ["first"]);
}

#[tokio::test]
async fn batch_flushes_each_disk_that_it_touches_once() {
    let wrapper = |home: &Sandbox| {
        let disks = [home.small_disk("export/a/disk", MIB)?, home.small_disk("export/idle", MIB)?];
        Some([disks.concat(), strace(&[])?].concat())
    };
    let Some(server) = Server::behind(wrapper).await else { return };
    let mut moving = rename(5, "a", "b", 0);
    moving.source = lookup(&server, "a").await.unwrap().file_id.to_be_bytes().to_vec().into();
    let steps = [
        write(0, "f"),
        write(1, "a/f"),
        write(2, "a/disk/f"),
        mkdir(3, "a/disk/d"),
        write(4, "a/disk/d/f"),
        moving,
    ];
    assert_eq!(send(&server, unordered(), &steps).await, "ok ok ok ok ok ok");
    let expected =
        ["syncfs export", "syncfs export/a/disk", "syncfs export", "syncfs export/b/disk"];
    let mut flushes = flushes(&server, &mut 0);
    flushes.retain(|flush| flush.contains("export"));
    assert_eq!(flushes, expected);
}
