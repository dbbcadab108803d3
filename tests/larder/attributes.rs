//! A publish replaces a file's content, and keeps the rest of what it is.

mod acls;

use std::os::unix::fs::{MetadataExt, chown};
use std::time::{Duration, UNIX_EPOCH};

use larder_client::AttributeUpdate;
use rustix::fs::{XattrFlags, getxattr, setxattr};

use crate::harness::*;

#[tokio::test]
async fn replaced_file_keeps_its_mode_and_owner() {
    let (server, proxy) = pair().await;
    server.disk.write("f", "old");
    // Root can give a file away; others can at most give it another of their groups.
    let (user, group) = match is_root() {
        true => (Some(1234), Some(5678)),
        false => (None, rustix::process::getgroups().unwrap().last().map(|gid| gid.as_raw())),
    };
    chown(server.disk.path("f"), user, group).unwrap();
    server.disk.chmod("f", 0o751);
    let before = server.disk.stat("f");

    proxy.write("f", "new").await.unwrap();
    server.disk.assert_holds("f", "new");
    let after = server.disk.stat("f");
    assert_eq!((after.uid(), after.gid()), (before.uid(), before.gid()));
    assert_eq!(server.disk.mode("f"), 0o751);
}

#[tokio::test]
async fn replaced_file_keeps_its_extended_attributes() {
    let (server, proxy) = pair().await;
    server.disk.write("f", "old");
    if setxattr(server.disk.path("f"), "user.origin", b"garden", XattrFlags::empty()).is_err() {
        return skip("the temporary folder has no extended attributes");
    }
    proxy.write("f", "new").await.unwrap();
    let mut value = [0; 16];
    let length = getxattr(server.disk.path("f"), "user.origin", &mut value[..]).unwrap();
    assert_eq!(&value[..length], b"garden");
}

#[tokio::test]
async fn setuid_and_setgid_are_never_set() {
    let (server, proxy) = pair().await;
    server.disk.write("replaced", "old");
    server.disk.chmod("replaced", 0o6755);
    proxy.write("replaced", "new").await.unwrap();
    proxy.open_with("created", mode("w").mode(0o6755)).await.unwrap().close().await.unwrap();
    proxy.create_dir_with_mode("directory", 0o6755).await.unwrap();

    // The client library drops the bits itself, so this one goes to the server as it is.
    use larder_proto::wire;
    server.disk.write("changed", "old");
    let update = wire::AttributeUpdate { mode: Some(0o6755), ..Default::default() };
    let action = Some(wire::change::Action::SetAttributes(update));
    let request = wire::MutateRequest {
        id: Some(wire::ChangeId { id: noise(1, 16).into(), first_epoch: None }),
        change: Some(wire::Change { path: "changed".into(), action }),
        authority: None,
    };
    server.raw().await.mutate(request).await.unwrap();

    for name in ["replaced", "created", "directory", "changed"] {
        assert_eq!(server.disk.mode(name), 0o755, "{name}");
    }
}

#[tokio::test]
async fn mode_and_times_are_set_by_path_or_with_a_close() {
    let (server, proxy) = pair().await;
    let (early, late) = (UNIX_EPOCH - Duration::new(9, 5), UNIX_EPOCH + Duration::new(1 << 30, 7));
    let mut update = AttributeUpdate::new();
    update.mode(0o640).modified(late).accessed(early);
    for name in ["by path", "alone in a session", "with content"] {
        server.disk.write(name, "soup");
        let mut file = proxy.session(name, "r+").await;
        if name == "with content" {
            write_at(&mut file, 0, b"soup").await;
        }
        match name {
            "by path" => proxy.set_attributes(name, &update).await.unwrap(),
            _ => file.set_attributes(&update).await.unwrap(),
        }
        file.close().await.unwrap();

        let (disk, seen) = (server.disk.stat(name), proxy.metadata(name).await.unwrap());
        assert_eq!((disk.modified().unwrap(), disk.accessed().unwrap()), (late, early), "{name}");
        assert_eq!((server.disk.mode(name), seen.mode(), seen.modified()), (0o640, 0o640, late));
        server.disk.assert_holds(name, "soup");
    }
}

#[tokio::test]
async fn holes_stay_holes() {
    const SIZE: usize = 48 * MIB;
    let (server, proxy) = pair().await;
    let mut expected = vec![0; SIZE];
    expected[20 * MIB..][..4].copy_from_slice(b"soup");
    server.disk.write("patched", "");
    server.disk.edit("patched", SIZE - 1, &[0]);

    for (name, letters) in [("patched", "r+"), ("seeked", "w"), ("copied", "w")] {
        let mut file = proxy.session(name, letters).await;
        match name {
            "copied" => write_at(&mut file, 0, &expected).await,
            _ => write_at(&mut file, 20 * MIB, b"soup").await,
        }
        file.set_len(SIZE as u64).await.unwrap();
        file.close().await.unwrap();
        server.disk.assert_holds(name, &expected);
        let used = server.disk.stat(name).blocks() as usize * 512;
        assert!(used <= 2 * MIB, "{name} takes {used} bytes");
    }
    proxy.assert_reads("patched", &expected).await;
}
