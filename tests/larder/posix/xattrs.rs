//! Extended attributes.

use larder_client::AttributeUpdate;
use larder_proto::wire::{self, change};
use rustix::fs::{XattrFlags, getxattr, listxattr, removexattr, setxattr};
use rustix::io::Errno;

use super::{in_each_mode, rpcs_of, views};
use crate::harness::*;

pub(super) fn set(folder: &Folder, name: &str, key: &str, value: &[u8]) -> Result<(), Errno> {
    setxattr(folder.path(name), key, value, XattrFlags::empty())
}

pub(super) fn get(folder: &Folder, name: &str, key: &str) -> Result<Vec<u8>, Errno> {
    let mut value = [0; 8192];
    getxattr(folder.path(name), key, &mut value).map(|length| value[..length].to_vec())
}

#[test]
fn attributes_outlast_edits_and_renames_and_reach_other_mounts_in_any_store() {
    in_each_mode(async |server, here, there| {
        here.write("d/f", "one");
        assert_eq!(get(there, "d/f", "user.a"), Err(Errno::NODATA));
        for (name, key, value) in
            [("d/f", "user.a", &b"\0\xff"[..]), ("d/f", "user.b", b"x"), ("d", "user.c", b"")]
        {
            set(here, name, key, value).unwrap();
            assert_eq!(get(there, name, key).as_deref(), Ok(value));
        }
        here.sh("echo two > d/f; mv d/f d/g").await.bytes();
        removexattr(here.path("d/g"), "user.b").unwrap();
        for folder in views(server, here, there).await {
            let mut names = [0; 64];
            let length = listxattr(folder.path("d/g"), &mut names).unwrap();
            assert_eq!(&names[..length], b"user.a\0");
            assert_eq!(get(folder, "d/g", "user.a").unwrap(), b"\0\xff");
        }
    });
}

#[test]
fn limits_flags_and_other_namespaces_are_refused_in_any_store() {
    in_each_mode(async |_, here, there| {
        here.write("f", "");
        let fullest = vec![7; 4000 - 24 - "user.a".len()];
        assert_eq!(set(here, "f", "user.a", &[&fullest[..], &[7]].concat()), Err(Errno::TOOBIG));
        set(here, "f", "user.a", &fullest).unwrap();
        assert_eq!(set(here, "f", "user.b", b""), Err(Errno::TOOBIG));
        assert_eq!(get(there, "f", "user.a").unwrap(), fullest);

        let with = |key, flags| setxattr(here.path("f"), key, b"", flags);
        assert_eq!(with("user.a", XattrFlags::CREATE), Err(Errno::EXIST));
        assert_eq!(with("user.b", XattrFlags::REPLACE), Err(Errno::NODATA));
        assert_eq!(removexattr(here.path("f"), "user.b"), Err(Errno::NODATA));
        assert_eq!(getxattr(here.path("f"), "user.a", &mut [0; 8]), Err(Errno::RANGE));
        for key in ["security.label", "trusted.a", "system.posix_acl_access"] {
            let refused = set(here, "f", key, b"\x02\0\0\0");
            assert!(matches!(refused, Err(Errno::OPNOTSUPP | Errno::PERM)), "{key}: {refused:?}");
        }
    });
}

#[tokio::test]
async fn server_itself_takes_no_other_namespace() {
    let server = Server::start().await;
    server.disk.write("f", "");
    for (id, key) in [
        (1, "security.capability"),
        (2, "trusted.a"),
        (3, "system.posix_acl_access"),
        (4, "user.a"),
    ] {
        let xattrs = vec![wire::Xattr { name: key.into(), value: Some("1".into()) }];
        let action =
            change::Action::SetAttributes(wire::AttributeUpdate { xattrs, ..Default::default() });
        let request = wire::MutateRequest {
            id: Some(wire::ChangeId { id: vec![id; 16].into(), first_epoch: None }),
            change: Some(wire::Change { path: "f".into(), action: Some(action) }),
            authority: None,
        };
        let is_allowed = key.starts_with("user.");
        assert_eq!(server.raw().await.mutate(request).await.is_ok(), is_allowed, "{key}");
        assert_eq!(get(&server.disk, "f", key).is_ok(), is_allowed, "{key}");
    }
}

#[test]
fn attributes_come_with_the_listing() {
    isolated(async {
        let server = Server::with_term(ENDLESS).await;
        for name in (0..30).map(|index| format!("d/{index}")) {
            server.disk.write(&name, "");
            set(&server.disk, &name, "user.tag", b"red").unwrap();
        }
        let mount = Mount::start(server.address()).await;
        assert!(rpcs_of(&mount, "ls -l d").await <= 4);
        let before = mount.proxy.counts().await.server_rpcs;
        (0..30).for_each(|index| {
            assert_eq!(get(&mount, &format!("d/{index}"), "user.tag").unwrap(), b"red")
        });
        assert_eq!(mount.proxy.counts().await.server_rpcs, before);
    });
}

#[tokio::test]
async fn client_sets_them_with_the_content_or_apart_in_any_store() {
    let (server, proxy) = pair().await;
    let mut file = proxy.create("f").await.unwrap();
    file.set_attributes(AttributeUpdate::new().xattr("user.a", "1").unwrap()).await.unwrap();
    assert_eq!(file.metadata().xattr("user.a"), Some(&b"1"[..]));
    file.close().await.unwrap();
    let mut update = AttributeUpdate::new();
    update.remove_xattr("user.a").unwrap().xattr("user.b", "2").unwrap();
    proxy.set_attributes("f", &update).await.unwrap();
    let found = Proxy::start(server.address()).await.metadata("f").await.unwrap();
    assert_eq!(Vec::from_iter(found.xattrs()), [("user.b".as_ref(), &b"2"[..])]);
    assert_eq!(errno(update.xattr("trusted.a", "")), "EOPNOTSUPP");
}

#[test]
fn delayed_attribute_of_a_file_that_is_writable_for_a_moment_is_set() {
    isolated(async {
        let Some(server) = Server::unprivileged().await else { return };
        let mount = Mount::with(Caching::Delayed, server.address(), &[]).await;
        mount.sh("touch f; chmod 444 f").await.bytes();
        mount.proxy.sync().await.unwrap();
        mount.chmod("f", 0o644);
        set(&mount, "f", "user.a", b"1").unwrap();
        mount.chmod("f", 0o444);
        mount.proxy.sync().await.unwrap();
        assert_eq!(
            (get(&server.disk, "f", "user.a").unwrap(), server.disk.mode("f")),
            (b"1".to_vec(), 0o444)
        );
    });
}
