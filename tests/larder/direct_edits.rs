//! Edits made directly in the export reach a lease holder. No lease here ever runs out, so only a
//! callback can tell it.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::harness::*;

async fn until_reads(proxy: &Proxy, path: &str, expected: &str) {
    until((path, expected), async || {
        proxy.read(path).await.is_ok_and(|found| found == expected.as_bytes())
    })
    .await;
}

fn edit(disk: &Folder, kind: &str) {
    let at = |path| format!("{kind}/{path}");
    let rename = |from, to| fs::rename(disk.path(at(from)), disk.path(at(to))).unwrap();
    let file = at("a/d/f");
    match kind {
        "rewrite" => disk.write(file, "longer"),
        "same-size-and-mtime" => {
            let modified = disk.stat(&file).modified().unwrap();
            disk.edit(&file, 0, b"O");
            disk.set_modified(&file, modified);
        }
        "create" => disk.write(at("a/d/new"), "new"),
        "unlink" => fs::remove_file(disk.path(file)).unwrap(),
        "chmod" => disk.chmod(&file, 0o600),
        "rename-over" => rename("spare/d/f", "a/d/f"),
        "move-ancestor" => rename("a", "b"),
        "swap-ancestor" => {
            rename("a", "b");
            rename("spare", "a");
        }
        _ => fs::remove_dir_all(disk.path(at("a"))).unwrap(),
    }
}

#[tokio::test]
async fn every_kind_of_edit_is_seen() {
    let kinds = [
        "rewrite",
        "same-size-and-mtime",
        "create",
        "unlink",
        "chmod",
        "rename-over",
        "move-ancestor",
        "swap-ancestor",
        "remove-tree",
    ];
    let server = Server::with_term(ENDLESS).await;
    for kind in kinds {
        server.disk.write(format!("{kind}/a/d/f"), "old");
        server.disk.write(format!("{kind}/spare/d/f"), "two");
    }
    let holder = Caching::Lease.start(server.address(), "holder").await;
    let checker = Proxy::start(server.address()).await;
    for kind in kinds {
        let paths = ["b", "a/d/f", "a/d/new", "a/d", "b/d/f"].map(|path| format!("{kind}/{path}"));
        let before = holder.warm_view(&paths).await;
        edit(&server.disk, kind);
        let truth = checker.view(&paths).await;
        assert_ne!(truth, before, "{kind}");
        until(kind, async || holder.view(&paths).await == truth).await;
    }
}

#[tokio::test]
async fn edits_are_still_seen_in_a_directory_that_has_moved_and_in_its_successor() {
    let server = Server::with_term(ENDLESS).await;
    server.disk.write("0/d/f", "old");
    let holder = Caching::Lease.start(server.address(), "holder").await;
    for round in 0..6 {
        let (from, to) = (round.to_string(), (round + 1).to_string());
        let files = [&from, &to].map(|top| format!("{top}/d/f"));
        holder.view(&files).await;
        if round % 2 == 0 {
            fs::rename(server.disk.path(from), server.disk.path(to)).unwrap();
        } else {
            holder.rename(from, to).await.unwrap();
        }
        for text in ["one", "two", "six"] {
            for file in &files {
                server.disk.write(file, text);
                until_reads(&holder, file, text).await;
            }
        }
    }
}

#[tokio::test]
async fn edit_right_after_the_holders_own_close_is_seen() {
    let server = Server::with_term(ENDLESS).await;
    let holder = Caching::Lease.start(server.address(), "holder").await;
    for round in 0..20 {
        holder.write("f", "soup").await.unwrap();
        if round % 2 == 0 {
            server.disk.edit("f", 0, b"stew");
        } else {
            // This causes the same event as the server's own publish.
            server.disk.write("new", "stew");
            fs::rename(server.disk.path("new"), server.disk.path("f")).unwrap();
        }
        until_reads(&holder, "f", "stew").await;
    }
}

#[tokio::test]
async fn edit_whose_event_is_lost_in_an_overflow_is_seen() {
    let limit = fs::read_to_string("/proc/sys/fs/inotify/max_queued_events").unwrap();
    let limit: usize = limit.trim().parse().unwrap();
    if limit > 1 << 20 {
        return skip("the inotify queue is too long to fill");
    }
    let server = Server::with_term(ENDLESS).await;
    let paths = ["quiet/f", "busy/a", "busy/b"];
    paths.iter().for_each(|path| server.disk.write(path, "old"));
    let holder = Caching::Lease.start(server.address(), "holder").await;
    holder.warm_view(&paths).await;

    server.daemon.freeze().await;
    // Two files in turn, because the kernel merges an event with a like one before it.
    let open = |path| File::options().write(true).open(server.disk.path(path)).unwrap();
    for file in ["busy/a", "busy/b"].map(open).iter().cycle().take(limit + 2) {
        file.write_all_at(b"x", 0).unwrap();
    }
    server.disk.write("quiet/f", "new");
    server.daemon.thaw();
    until_reads(&holder, "quiet/f", "new").await;
    assert!(server.daemon.log().contains("too many edits"), "there was no overflow");

    server.disk.write("quiet/f", "newest");
    until_reads(&holder, "quiet/f", "newest").await;
}

#[tokio::test]
async fn edits_are_seen_at_the_watch_limit() {
    for limit in [0, 1, 4] {
        let flags = ["--lease-term", "1h", "--max-watches", &limit.to_string()];
        let server = Server::with_flags(&flags).await;
        let files: Vec<_> = (0..8).map(|index| format!("{index}/d/f")).collect();
        files.iter().for_each(|file| server.disk.write(file, "old"));
        let holder = Caching::Lease.start(server.address(), "holder").await;
        for text in ["one", "two"] {
            holder.view(&files).await;
            files.iter().for_each(|file| server.disk.write(file, text));
            for file in &files {
                until_reads(&holder, file, text).await;
            }
        }
        assert!(server.daemon.log().contains("--max-watches"), "the limit went unreported");
        let descriptors = fs::read_dir(server.daemon.proc("fdinfo")).unwrap().flatten();
        let info: String = descriptors.flat_map(|fd| fs::read_to_string(fd.path())).collect();
        assert!(info.matches("inotify wd:").count() <= limit, "{info}");
    }
}

#[tokio::test]
async fn edit_through_a_new_hard_link_is_seen() {
    let server = Server::with_term(ENDLESS).await;
    server.disk.write("f", "old");
    let proxy = Caching::Lease.start(server.address(), "holder").await;
    proxy.assert_reads("f", "old").await;
    fs::hard_link(server.disk.path("f"), server.disk.path("twin")).unwrap();
    server.disk.edit("twin", 0, b"new");
    until_reads(&proxy, "f", "new").await;
}
