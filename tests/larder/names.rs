//! Names are bytes, of any length and number that a local directory allows.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use crate::errors::assert_errnos;
use crate::harness::*;

#[tokio::test]
async fn odd_names_keep_their_bytes() {
    let (server, proxy) = pair().await;
    for bytes in [&b"caf\xe9"[..], b"two\nlines", b"\x1b[31mred", b"back\\slash", b" "] {
        let (name, moved) = (OsStr::from_bytes(bytes), [bytes, b"\xff"].concat());
        let moved = OsStr::from_bytes(&moved);
        server.disk.write(name, bytes);
        let entries = proxy.read_dir("").await.unwrap().collect().await.unwrap();
        assert_eq!(entries.iter().map(|entry| entry.file_name()).collect::<Vec<_>>(), [name]);
        proxy.assert_reads(name, bytes).await;

        finish(proxy.command(&[OsStr::new("mv"), name, moved]), b"").await.bytes();
        server.disk.assert_holds(moved, bytes);
        assert_eq!(finish(proxy.command(&[OsStr::new("cat"), moved]), b"").await.bytes(), bytes);
        proxy.remove_file(moved).await.unwrap();
    }
}

#[tokio::test]
async fn odd_names_reach_a_terminal_escaped() {
    let (server, proxy) = pair().await;
    for name in [&b"caf\xe9"[..], b"two\nlines", b"\x1b[31mred"] {
        server.disk.write(OsStr::from_bytes(name), "");
    }
    for args in [&["ls"][..], &["ls", "-l"]] {
        let (mut terminal, mut command) = (Terminal::open(), proxy.command(args));
        command.stdout(terminal.device());
        finish(command, b"").await.bytes();
        let shown = terminal.shown();
        for name in [r"caf\xe9", r"two\nlines", r"\x1b[31mred"] {
            assert!(shown.contains(name), "no {name} in {shown:?}");
        }
    }
    proxy.run("cat \x1b[31mabsent").await.assert_fails(1, r"\x1b[31mabsent");
}

#[tokio::test]
async fn longest_name_works_in_a_long_path_and_one_more_byte_does_not() {
    let (server, proxy) = pair().await;
    let directory = vec!["d".repeat(249); 11].join("/");
    let path = format!("{directory}/{}", "n".repeat(255));
    assert!(path.len() >= 3000);
    proxy.create_dir_all(&directory).await.unwrap();
    proxy.write(&path, "soup").await.unwrap();
    proxy.write(&path, "stew").await.unwrap();
    server.disk.assert_holds(&path, "stew");
    proxy.assert_reads(&path, "stew").await;

    assert_eq!(errno(proxy.create(format!("{path}n")).await), "ENAMETOOLONG");
    assert_eq!(errno(proxy.rename(&path, format!("{path}n")).await), "ENAMETOOLONG");
    assert_eq!(errno(proxy.open(format!("{directory}/{directory}")).await), "ENAMETOOLONG");
    let calls = ["r", "w", "stat", "mkdir", "rm"].map(|verb| format!("{verb} {}", "n".repeat(256)));
    assert_errnos(&proxy, &calls.each_ref().map(|call| (call.as_str(), "ENAMETOOLONG"))).await;
}

#[tokio::test]
async fn directory_of_100_000_long_names_lists_each_once() {
    let (server, proxy) = pair().await;
    let padding = "n".repeat(200);
    let mut unseen = HashSet::new();
    let mut original = server.disk.path("");
    for number in 0..100_000 {
        let name = OsString::from(format!("{number}{padding}"));
        // Links are much quicker to make than files.
        if number % 1000 == 0 {
            server.disk.write(&name, "");
            original = server.disk.path(&name);
        } else {
            std::fs::hard_link(&original, server.disk.path(&name)).unwrap();
        }
        unseen.insert(name);
    }
    let mut listing = proxy.read_dir("").await.unwrap();
    while let Some(entry) = listing.next_entry().await.unwrap() {
        assert!(unseen.remove(entry.file_name()), "{:?} came twice", entry.file_name());
    }
    assert_eq!(unseen.len(), 0);
}
