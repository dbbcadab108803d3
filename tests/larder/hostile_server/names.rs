//! No name from a server leads `get` out of its target.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use bytes::Bytes;
use larder_proto::wire::{self, DirectoryPage, Entry, Kind};

use super::liar::Liar;
use crate::harness::Proxy;

/// The working directory holds `outside`, beside the target that commands are given.
async fn scene() -> (Liar, Proxy) {
    let server = Liar::start().await;
    let proxy = Proxy::start(&server.address).await;
    proxy.local.write("outside/f", "precious");
    proxy.local.mkdir("target");
    (server, proxy)
}

/// All in the working directory but the target's contents.
fn surroundings(proxy: &Proxy) -> Vec<String> {
    let mut tree = proxy.local.tree();
    tree.retain(|line| !line.starts_with("\"target/"));
    tree.push(format!("{:?}", proxy.local.stat("outside").modified()));
    tree
}

fn entry(name: impl Into<Bytes>, kind: Kind, target: &Path) -> Entry {
    let target = Bytes::copy_from_slice(target.as_os_str().as_bytes());
    let attributes = wire::Attributes { kind: kind.into(), mode: 0o777, target, ..<_>::default() };
    Entry { name: name.into(), attributes: Some(attributes) }
}

#[tokio::test]
async fn name_that_is_not_one_plain_name_is_refused() {
    let (server, proxy) = scene().await;
    server.disk.write("outside/f", "hostile");
    let before = surroundings(&proxy);
    let absolute = proxy.local.path("outside/f").into_os_string().into_string().unwrap();
    let long = "n".repeat(256);
    for name in ["..", ".", "", "../outside/f", &absolute, "a/b", "a/", "a\0b", "\x1b[2J/", &long] {
        for kind in [Kind::File, Kind::Directory, Kind::Symlink] {
            let listed = entry(name.to_owned(), kind, Path::new("x"));
            server.lie("ReadDirectory", move |page: &mut DirectoryPage| {
                page.entries = vec![listed.clone()];
            });
            let outcome = proxy.run("get -r / target").await;
            outcome.assert_fails(1, "protocol error");
            assert!(!outcome.stderr.contains(['\x1b', '\0']), "{outcome:?}");
            assert_eq!(surroundings(&proxy), before, "{name:?}");
        }
    }
    assert_eq!(proxy.local.tree().len(), 3, "nothing is made in the target either");
}

#[tokio::test]
async fn name_listed_both_as_a_symlink_and_as_something_else_is_not_followed() {
    let (server, proxy) = scene().await;
    for number in 0..40 {
        server.disk.write(format!("d{number}/f"), "hostile");
        server.disk.write(format!("f{number}"), "hostile");
    }
    let (before, outside) = (surroundings(&proxy), proxy.local.path("outside"));
    // There are more entries than parallel jobs, so the first of each pair is made first.
    for links_first in [true, false] {
        let outside = outside.clone();
        server.lie("ReadDirectory", move |page: &mut DirectoryPage| {
            let link = |real: &Entry| {
                let to = if real.name[0] == b'd' { outside.clone() } else { outside.join("f") };
                entry(real.name.clone(), Kind::Symlink, &to)
            };
            let links = page.entries.iter().filter(|real| real.name != "f").map(link).collect();
            let mut both = [std::mem::take(&mut page.entries), links];
            both.rotate_left(links_first.into());
            page.entries = both.concat();
        });
        let outcome = proxy.run(&format!("get -r / target/{links_first}")).await;
        outcome.assert_fails(1, if links_first { "is in the way" } else { "is a directory" });
        assert_eq!(surroundings(&proxy), before);
    }
}

#[tokio::test]
async fn symlink_that_an_earlier_get_made_is_not_written_through() {
    let (server, proxy) = scene().await;
    server.disk.mkdir("links");
    server.disk.symlink("../outside/f", "links/f");
    server.disk.symlink("../outside", "links/d");
    server.disk.write("f", "hostile");
    server.disk.write("d/f", "hostile");
    let before = surroundings(&proxy);

    proxy.run("get -r links/. target").await.bytes();
    proxy.run("get -r d f target").await.assert_fails(1, "is in the way");
    assert_eq!(surroundings(&proxy), before);
    proxy.local.assert_holds("target/f", "hostile");

    // A symlink that the user spells out is the user's choice.
    proxy.local.symlink("outside/f", "chosen");
    proxy.run("get f chosen").await.bytes();
    proxy.local.assert_holds("outside/f", "hostile");
}

#[tokio::test]
async fn tree_without_a_bottom_ends_in_an_error() {
    let (server, proxy) = scene().await;
    let before = surroundings(&proxy);
    server.mishear("ReadDirectory", |request: &mut wire::ReadDirectoryRequest| {
        request.path = Bytes::new();
    });
    server.disk.mkdir("a".repeat(250));
    proxy.run("get -r / target").await.assert_fails(1, "too long");
    // Now 4^16 directories lie within the limit on paths.
    for letter in ["b", "c", "d"] {
        server.disk.mkdir(letter.repeat(250));
    }
    proxy.run("get -r / target").await.assert_fails(1, "may have no bottom");
    assert_eq!(surroundings(&proxy), before);
}
