//! Readers that go on into what is appended, and never into anything else.

use std::io::{Read, Seek, SeekFrom};

use super::*;

fn rest(file: &mut std::fs::File) -> Vec<u8> {
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes).unwrap();
    bytes
}

#[test]
fn reader_at_the_end_sees_each_append_as_soon_as_its_close_has_returned() {
    isolated(async {
        for flags in [&[], OLDEST_KERNEL] {
            let (_server, [a, b]) = Mount::several_with(Caching::Lease, flags).await;
            for size in [0, 5000, 4 * MIB - 10, 32 * MIB - 10] {
                let (name, mut content) = (format!("log-{size}"), noise(1, size));
                b.write(&name, &content);
                let mut reader = a.open(&name, "r").unwrap();
                reader.seek(SeekFrom::Start(size.saturating_sub(100) as u64)).unwrap();
                rest(&mut reader);
                for (seed, length) in [7, 7, 4096, 700 * KIB, 7].into_iter().enumerate() {
                    let added = noise(seed as u64, length);
                    append(&b, &name, &added);
                    assert_same(&rest(&mut reader), &added, &name);
                    content.extend(added);
                }
                reader.rewind().unwrap();
                assert_same(&rest(&mut reader), &content, &name);
                a.assert_holds(&name, &content);
            }
        }
    });
}

#[test]
fn appended_line_costs_its_reader_one_rpc_and_its_own_bytes() {
    isolated(async {
        let (server, [a]) = Mount::several(Caching::Lease).await;
        let b = Proxy::start(server.address()).await;
        b.write("log", noise(1, LARGE)).await.unwrap();
        let mut reader = a.open("log", "r").unwrap();
        rest(&mut reader);
        let before = a.proxy.counts().await;
        for _ in 0..5 {
            append_through(&b, "log", "line\n").await;
            assert_eq!(rest(&mut reader), b"line\n");
            a.proxy.without_rpcs("a poll", async { rest(&mut reader) }).await;
        }
        let after = a.proxy.counts().await;
        assert_eq!(after.bytes_from_server - before.bytes_from_server, 25);
        assert_eq!(after.server_rpcs - before.server_rpcs, 5);
    });
}

#[test]
fn tail_prints_each_line_once_wherever_it_is_appended_and_follows_a_rotation_and_a_restart() {
    isolated(async {
        for caching in Caching::ALL {
            let mut server = Server::with_term(TERM).await;
            let a = Mount::with(caching, server.address(), &[]).await;
            let b = Mount::start(server.address()).await;
            server.disk.write("log", [&vec![b'.'; LARGE][..], b"\nfirst\n"].concat());
            let mut tail =
                Running::within(&a, &["tail", "-f", "-s", "0.005", "-n", "1", "log"]).unwrap();
            assert_eq!(tail.line().await, "first");
            let lines = Vec::from_iter((0..40).map(|number| format!("line {number}")));
            for (number, line) in lines.iter().enumerate() {
                append(if number % 4 == 0 { &b } else { &server.disk }, "log", format!("{line}\n"));
            }
            append(&server.disk, "log", "end\n");
            assert_eq!(tail.lines_until("end").await, lines, "{caching:?}");

            append(&a, "log", "own\n");
            a.proxy.sync().await.unwrap();
            assert_eq!(tail.line().await, "own");
            append(&server.disk, "log", "after\n");
            assert_eq!(tail.line().await, "after", "{caching:?}");
            server.daemon.crash_and_start_again().await;
            server.disk.rename("log", "log.1");
            server.disk.write("log", vec![b'\n'; 2 * LARGE]);
            append(&server.disk, "log.1", "rotated\n");
            assert_eq!(tail.line().await, "rotated", "{caching:?}");
        }
    });
}

#[test]
fn reader_beside_writers_on_its_own_mount_sees_no_byte_that_was_not_written() {
    const LINES: usize = 1500;
    isolated(async {
        let (_server, [a]) = Mount::several(Caching::Lease).await;
        for how in ["a", "a+"] {
            a.write(how, "");
            let (mut reader, mut writer) = (a.open(how, "r").unwrap(), a.open(how, how).unwrap());
            let all = String::from_iter((0..LINES).map(|number| format!("line {number}\n")));
            let mut seen = Vec::new();
            std::thread::scope(|scope| {
                let lines = all.split_inclusive('\n');
                scope.spawn(|| lines.for_each(|line| writer.write_all(line.as_bytes()).unwrap()));
                while seen.len() < all.len() {
                    reader.metadata().unwrap();
                    seen.extend(rest(&mut reader));
                }
            });
            assert_same(&seen, all.as_bytes(), how);
        }
    });
}

#[test]
fn descriptor_keeps_its_bytes_if_the_file_is_rewritten_longer_in_any_way() {
    isolated(async {
        let server = Server::with_term(ENDLESS).await;
        let a = Mount::with_cache(Caching::Lease, server.address(), 64 * MIB, &[]).await;
        let b = Mount::start(server.address()).await;
        for size in [5000, LARGE] {
            for way in ["cut", "replaced", "edited on the server", "edited on a mount"] {
                let (name, old) = (format!("{way}-{size}"), noise(1, size));
                b.write(&name, &old);
                let mut reader = a.open(&name, "r").unwrap();
                rest(&mut reader);
                let mut new = [&old[..], b"more"].concat();
                new[size / 2] ^= 1;
                match way {
                    "cut" => server.disk.write(&name, &new),
                    "replaced" => {
                        new[size / 2] ^= 1;
                        server.disk.write("new", &new);
                        server.disk.rename("new", &name);
                    }
                    "edited on the server" => server.disk.edit(&name, size / 2, &new[size / 2..]),
                    _ => b.edit(&name, size / 2, &new[size / 2..]),
                }
                until("it is seen", async || std::fs::read(a.path(&name)).unwrap() == new).await;
                assert_eq!(rest(&mut reader), b"", "{name}");
                reader.rewind().unwrap();
                assert_same(&rest(&mut reader), &old, &name);
            }
        }
    });
}

#[tokio::test]
async fn session_grows_only_when_asked_and_not_across_edits_in_any_store() {
    let (server, a) = pair().await;
    let (b, mut content) = (Proxy::start(server.address()).await, noise(1, HUGE));
    b.write("log", &content).await.unwrap();
    // So that the two edits below lead back to this inode.
    edit_through(&b, "log", &mut content, MIB).await;
    let mut file = a.open("log").await.unwrap();
    assert_eq!(file.extend().await.unwrap(), 0);
    append_through(&b, "log", "one").await;
    assert_eq!(read_at(&mut file, HUGE, 10).await.unwrap(), b"");
    assert_eq!(file.extend().await.unwrap(), 3);
    assert_eq!(read_at(&mut file, HUGE, 10).await.unwrap(), b"one");
    for offset in [10 * MIB, 11 * MIB] {
        edit_through(&b, "log", &mut content, offset).await;
    }
    append_through(&b, "log", "two").await;
    assert_eq!(errno(file.extend().await), "ESTALE");
    assert_eq!(file.metadata().len(), HUGE as u64 + 3);
}

#[tokio::test]
async fn cat_follow_prints_appends_and_starts_over_on_a_new_file() {
    let (mut server, proxy) = pair().await;
    server.disk.write("log", "first\n");
    proxy.run("cat --follow log log").await.assert_fails(2, "one PATH");
    proxy.run("cat --follow absent").await.assert_fails(1, "absent");
    let mut cat = Running::start(proxy.command(&["cat", "--follow", "log"]));
    assert_eq!(cat.line().await, "first");
    append(&server.disk, "log", "direct\n");
    assert_eq!(cat.line().await, "direct");
    append_through(&proxy, "log", "own\n").await;
    assert_eq!(cat.line().await, "own");

    server.daemon.kill().await;
    append(&server.disk, "log", "meanwhile\n");
    server.daemon.start_again().await;
    assert_eq!(cat.line().await, "meanwhile");

    server.disk.rename("log", "log.1");
    server.disk.write("new", "rotated\n");
    server.disk.rename("new", "log");
    assert_eq!(cat.line().await, "rotated");
    cat.until_it_says("following the new content").await;
    proxy.write("log", "rewritten, and longer\n").await.unwrap();
    assert_eq!(cat.line().await, "rewritten, and longer");
}
