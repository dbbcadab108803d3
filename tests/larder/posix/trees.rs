//! `put`, `get` and `mv` with `--hard-links` and `--xattrs`.

use std::os::unix::fs::MetadataExt;

use super::links::assert_linked;
use super::xattrs::{get, set};
use crate::grafts::Forest;
use crate::harness::*;

fn plant(folder: &Folder) {
    folder.write("tree/d/a", "shared");
    folder.write("tree/alone", "shared");
    for name in ["tree/b", "tree/d/c"] {
        std::fs::hard_link(folder.path("tree/d/a"), folder.path(name)).unwrap();
    }
    set(folder, "tree/b", "user.file", b"1").unwrap();
    set(folder, "tree/d", "user.directory", b"2").unwrap();
    folder.chmod("tree/b", 0o444);
}

#[track_caller]
fn assert_kept(folder: &Folder, top: &str) {
    let [a, b, c, d, alone] = ["d/a", "b", "d/c", "d", "alone"].map(|name| format!("{top}/{name}"));
    assert_linked(folder, &[&a, &b, &c], "shared");
    assert_linked(folder, &[&alone], "shared");
    assert_eq!(get(folder, &c, "user.file").unwrap(), b"1");
    assert_eq!(get(folder, &d, "user.directory").unwrap(), b"2");
}

#[tokio::test]
async fn put_and_get_keep_links_and_attributes_only_when_asked_in_any_store() {
    for caching in Caching::ALL {
        let server = Server::with_term(ENDLESS).await;
        let proxy = caching.start(server.address(), "copier").await;
        plant(&proxy.local);
        proxy.run("put -rHX tree kept").await.bytes();
        proxy.run("put -r tree plain").await.bytes();
        for line in [
            "-r --hard-links --xattrs kept back",
            "-rHX kept/. back",
            "-rHX plain one",
            "-r kept two",
        ] {
            proxy.run(&format!("get {line}")).await.bytes();
        }
        assert_kept(&proxy.local, "back");
        for name in ["one/b", "two/b"] {
            assert!(
                proxy.local.stat(name).nlink() == 1
                    && get(&proxy.local, name, "user.file").is_err()
            );
        }
    }
}

#[tokio::test]
async fn put_links_names_that_an_earlier_copy_has_left_apart() {
    let (server, proxy) = pair().await;
    plant(&proxy.local);
    proxy.local.chmod("tree/b", 0o644);
    for line in ["put -r tree /", "put -rHX tree /", "put -rHX tree /"] {
        proxy.run(line).await.bytes();
    }
    assert_kept(&server.disk, "tree");
    assert_eq!(server.disk.tree(), proxy.local.tree());
}

#[tokio::test]
async fn move_between_servers_keeps_links_and_attributes() {
    for caching in Caching::ALL {
        let forest = Forest::start().await;
        plant(&forest.servers[0].disk);
        let proxy = forest.proxy(caching, &[]).await;
        proxy.run("mv -HX tree far/a").await.bytes();
        proxy.sync().await.unwrap();
        assert_kept(&forest.servers[1].disk, "tree");
        assert!(!forest.servers[0].disk.has("tree"));
    }
}
