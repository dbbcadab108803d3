//! Appends from everywhere all arrive, whole and once.

use std::os::unix::fs::MetadataExt;

use super::*;

/// Lines of many lengths, so that some cross a page.
fn line(writer: usize, number: usize) -> String {
    format!("{writer} {number} {}\n", "x".repeat(number * 397 % 3000))
}

#[test]
fn appends_from_mounts_and_the_server_at_once_all_arrive_whole_with_no_conflict() {
    const LINES: usize = 60;
    isolated(async {
        let server = Server::with_term(ENDLESS).await;
        let mut mounts = Vec::new();
        for caching in Caching::ALL {
            mounts.push(Mount::with(caching, server.address(), &[]).await);
        }
        for (name, start) in [("small", Vec::new()), ("large", vec![b'\n'; LARGE])] {
            server.disk.write(name, &start);
            let folders = mounts.iter().map(|mount| &**mount).chain([&server.disk]);
            let writers: Vec<&Folder> = folders.flat_map(|folder| [folder, folder]).collect();
            std::thread::scope(|scope| {
                for (writer, folder) in writers.iter().enumerate() {
                    scope.spawn(move || {
                        (0..LINES).for_each(|number| append(folder, name, line(writer, number)));
                    });
                }
            });
            for mount in &mounts {
                mount.proxy.sync().await.unwrap();
            }
            let all = std::fs::read_to_string(server.disk.path(name)).unwrap();
            let mut next = vec![0; writers.len()];
            for found in all[start.len()..].split_inclusive('\n') {
                let writer: usize = found.split(' ').next().unwrap().parse().unwrap();
                assert_eq!(found, line(writer, next[writer]), "in {name}");
                next[writer] += 1;
            }
            assert_eq!(next, vec![LINES; writers.len()], "in {name}");
            for mount in &mounts {
                until("it has all", async || {
                    std::fs::read(mount.path(name)).unwrap() == all.as_bytes()
                })
                .await;
            }
        }
        mounts[0].proxy.assert_kept(&[]).await;
    });
}

#[tokio::test]
async fn two_sessions_that_append_both_arrive_in_any_store() {
    let (server, a) = pair().await;
    let b = Proxy::start(server.address()).await;
    for start in [None, Some(noise(1, 10)), Some(noise(1, HUGE))] {
        if let Some(start) = &start {
            a.write("f", start).await.unwrap();
        }
        let mut first = a.draft("f", &mode("a"), "first").await;
        let mut second = b.draft("f", &mode("a"), "second").await;
        first.close().await.unwrap();
        second.close().await.unwrap();
        a.assert_reads("f", [&start.unwrap_or_default()[..], b"firstsecond"].concat()).await;
    }
    a.assert_kept(&[]).await;
}

#[tokio::test]
async fn hard_link_keeps_the_old_content_and_a_running_program_is_replaced() {
    let (server, proxy) = pair().await;
    server.disk.write("f", "old");
    std::fs::hard_link(server.disk.path("f"), server.disk.path("backup")).unwrap();
    let mut late = proxy.draft("f", &mode("a"), " late").await;
    append(&server.disk, "f", " direct");
    late.close().await.unwrap();
    server.disk.assert_holds("f", "old direct late");
    server.disk.assert_holds("backup", "old direct");

    server.disk.sh("cp /bin/sleep program").await.text();
    let (code, before) = (std::fs::read("/bin/sleep").unwrap(), server.disk.stat("program").ino());
    let mut file = proxy.draft("program", &mode("a"), "more").await;
    let mut command = Command::new(server.disk.path("program"));
    command.arg("600");
    let _running = Running::start(command);
    file.close().await.unwrap();
    assert_ne!(server.disk.stat("program").ino(), before);
    server.disk.assert_holds("program", [&code[..], b"more"].concat());
}

#[tokio::test]
async fn append_that_a_kill_cuts_short_is_whole_before_any_client_looks() {
    let dies_at_second_write = |home: &Sandbox| {
        let file = home.path("export/f");
        let inject = "inject=write:signal=KILL:when=2";
        strace(&["-e", "trace=write", "-e", inject, "-P", file.to_str().unwrap()])
    };
    let Some(mut server) = Server::behind(dies_at_second_write).await else { return };
    server.disk.write("f", "old");
    let (mut proxy, tail) =
        (Proxy::with(server.address(), 64 * MIB, &[]).await, noise(1, 17 * MIB));
    let mut file = proxy.session("f", "a").await;
    write_at(&mut file, 0, &tail).await;
    let _closing = tokio::spawn(async move { file.close().await });
    server.daemon.ended().await;
    proxy.daemon.kill().await;
    assert_eq!(server.daemon.home.stat("export/f").len(), 3 + 16 * MIB as u64);

    server.daemon.set_wrapper(Vec::new());
    server.daemon.start_again().await;
    server.daemon.home.assert_holds("export/f", [b"old", &tail[..]].concat());
}

#[tokio::test]
async fn append_that_does_not_fit_leaves_the_file_as_it_was_and_succeeds_once_there_is_room() {
    let Some(server) = Server::on_small_disk(16 * MIB).await else { return };
    let (proxy, old, tail) =
        (Proxy::start(server.address()).await, noise(1, LARGE), noise(2, 2 * MIB));
    server.disk.write("f", &old);
    server.disk.write("filler", vec![1; 7 * MIB]);
    let mut file = proxy.session("f", "a").await;
    write_at(&mut file, 0, &tail).await;
    assert_eq!(errno(file.close().await), "ENOSPC");
    server.disk.assert_holds("f", &old);
    server.disk.remove("filler");
    file.close().await.unwrap();
    server.disk.assert_holds("f", [old, tail].concat());
}

#[test]
fn flush_appends_publishes_what_an_open_descriptor_has_appended_and_nothing_else() {
    isolated(async {
        let server = Server::with_term(ENDLESS).await;
        let plain = Mount::start(server.address()).await;
        let flushing =
            Mount::with(Caching::Lease, server.address(), &["--flush-appends", "20ms"]).await;
        let mut unpublished =
            [plain.open("plain", "a").unwrap(), flushing.open("copy", "w").unwrap()];
        unpublished.iter_mut().for_each(|file| file.write_all(b"half").unwrap());
        let (mut log, mut expected) = (flushing.open("log", "a").unwrap(), String::new());
        for number in 0..3 {
            log.write_all(line(0, number).as_bytes()).unwrap();
            expected += &line(0, number);
            let has_it =
                || std::fs::read_to_string(server.disk.path("log")).is_ok_and(|it| it == expected);
            until("the line is published", async || has_it()).await;
            append(&server.disk, "log", "direct\n");
            expected += "direct\n";
        }
        assert_eq!(server.disk.names(), ["log"]);
        drop(log);
        server.disk.assert_holds("log", expected);
        plain.proxy.assert_kept(&[]).await;
    });
}

#[tokio::test]
async fn append_drops_setuid_and_setgid() {
    let (server, proxy) = pair().await;
    server.disk.write("tool", "old");
    server.disk.chmod("tool", 0o6755);
    append_through(&proxy, "tool", " new").await;
    server.disk.assert_holds("tool", "old new");
    assert_eq!(server.disk.stat("tool").mode() & 0o7777, 0o755);
}
