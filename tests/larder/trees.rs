//! `put -r` and `get -r` carry whole trees.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::harness::*;

/// The type and mode, the mtime, and the content or link text of every entry.
fn describe(top: &Path) -> BTreeMap<PathBuf, (u32, SystemTime, Vec<u8>)> {
    let entries = files_under(top).into_iter().map(|(path, metadata)| {
        let content = match fs::read_link(&path) {
            Ok(target) => target.into_os_string().into_encoded_bytes(),
            Err(_) if metadata.is_dir() => Vec::new(),
            Err(_) => fs::read(&path).unwrap(),
        };
        let name = path.strip_prefix(top).unwrap().to_owned();
        (name, (metadata.mode(), metadata.modified().unwrap(), content))
    });
    entries.collect()
}

#[track_caller]
pub(crate) fn assert_same_tree(found: &Path, expected: &Path) {
    let (found, expected) = (describe(found), describe(expected));
    assert_eq!(Vec::from_iter(found.keys()), Vec::from_iter(expected.keys()));
    for ((name, found), expected) in found.iter().zip(expected.values()) {
        assert_eq!((found.0, found.1), (expected.0, expected.1), "{name:?}");
        assert_same(&found.2, &expected.2, &name.to_string_lossy());
    }
}

#[tokio::test]
async fn tree_goes_in_through_one_proxy_and_out_through_another_with_a_tenth_of_the_room() {
    let (server, writer) = pair().await;
    let reader = Proxy::with(server.address(), 4 * MIB, &[]).await;
    let (local, mut rng) = (&writer.local, fastrand::Rng::with_seed(1));
    for number in 0..300 {
        let name = format!("tree/{}/{}/file {number}", number % 7, number % 3);
        let size = if number % 50 == 0 { LARGE } else { rng.usize(..1 << (number % 19)) };
        local.write(&name, noise(number, size));
        local.chmod(&name, rng.choice([0o644, 0o755, 0o400]).unwrap());
        local.set_modified(&name, UNIX_EPOCH + Duration::from_nanos(rng.u64(..1 << 60)));
    }
    for (target, link) in [("0/0", "near"), ("nowhere", "dangling"), ("../..", "outward")] {
        local.symlink(target, &format!("tree/{link}"));
    }
    local.mkdir("tree/empty");
    local.chmod("tree/empty", 0o500);
    local.chmod("tree/3", 0o750);

    let watches = [writer.watch_disk(), reader.watch_disk()];
    writer.run("put -r tree copy").await.bytes();
    assert_same_tree(&server.disk.path("copy"), &local.path("tree"));
    reader.run("get -r copy out").await.bytes();
    assert_same_tree(&reader.local.path("out"), &local.path("tree"));
    watches.into_iter().for_each(|watch| watch.assert_bounded());

    reader.run("rm -r copy").await.bytes();
    assert!(server.disk.names().is_empty());
}

#[tokio::test]
async fn recursive_commands_do_not_go_through_links() {
    let (server, proxy) = pair().await;
    for side in [&server.disk, &proxy.local] {
        side.write("precious/f", "keep");
        side.mkdir("trap");
        side.symlink("../precious/f", "trap/f");
        side.symlink("../precious", "trap/d");
        side.write("source/f", "new");
    }
    proxy.run("get -r source/. trap").await.bytes();
    proxy.run("put -r source/. trap").await.bytes();
    for side in [&server.disk, &proxy.local] {
        side.assert_holds("trap/f", "new");
        side.assert_holds("precious/f", "keep");
    }
    proxy.run("rm -r trap").await.bytes();
    server.disk.assert_holds("precious/f", "keep");
}
