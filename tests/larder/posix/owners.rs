//! Whose files a mount shows, and who may give one away.

use std::os::unix::fs::MetadataExt;

use larder_client::AttributeUpdate;

use super::views;
use crate::harness::*;

const OTHER: &str = "setpriv --reuid 1234 --regid 2345 --clear-groups";

fn owner(folder: &Folder, name: &str) -> (u32, u32) {
    (folder.stat(name).uid(), folder.stat(name).gid())
}

fn as_root(test: impl Future<Output = ()>) {
    if is_root() { isolated(test) } else { skip("only root can give a file away") }
}

#[test]
fn roots_chown_succeeds_and_changes_nothing_by_default() {
    as_root(async {
        let ((server, [mount]), local) = (Mount::several(Caching::Lease).await, Sandbox::new());
        local
            .sh("mkdir src; echo a > src/a; ln src/a src/b; ln -s a src/c; chown -hR 12:34 src")
            .await
            .bytes();
        let source = local.path("").display().to_string();
        let script = format!(
            "tar -C {source} -c src | tar -x; cp -a {source}/src cp; rsync -aH {source}/src/ rsync"
        );
        let outcome = mount.sh(&script).await;
        assert_eq!((outcome.code, &*outcome.stderr), (Some(0), ""));
        for folder in [&*mount, &server.disk] {
            let found =
                folder.sh("find . -printf '%U:%G\n' | sort -u; stat -c %h */b").await.text();
            assert_eq!(found, "0:0\n2\n2\n2\n");
        }
    });
}

#[test]
fn server_owners_are_shown_given_and_changed_in_any_store() {
    as_root(async {
        for caching in [Caching::Lease, Caching::Delayed] {
            let (server, ticket) = Server::with_owners().await;
            let flags = ["--owners", "server", "--allow-other", "--ticket", &ticket];
            let here = Mount::with(caching, server.address(), &flags).await;
            let there = Mount::with(Caching::Lease, server.address(), &flags).await;
            here.sh("mkdir -m 777 open; mkdir team; chown :77 team; chmod 2777 team").await.bytes();
            let make =
                "for d in open team; do echo > $d/f; mkdir $d/d; ln -s f $d/s; mkfifo $d/p; done";
            here.sh(&format!(
                "{OTHER} sh -ec '{make}'; echo > given; chown 5:6 given; echo edit > given"
            ))
            .await
            .bytes();
            assert_ne!(here.sh(&format!("{OTHER} chown 5 open/f")).await.code, Some(0));
            for folder in views(&server, &here, &there).await {
                for name in ["f", "d", "s", "p"] {
                    assert_eq!(owner(folder, &format!("open/{name}")), (1234, 2345), "{name}");
                    assert_eq!(owner(folder, &format!("team/{name}")), (1234, 77), "{name}");
                }
                assert_eq!(owner(folder, "given"), (5, 6));
            }
        }
    });
}

#[tokio::test]
async fn only_a_ticket_for_owners_gives_a_file_away() {
    let server = SecureServer::start(&[]).await;
    let before = owner(&server.0.home, "export/f");
    let (uid, gid) = if is_root() { (5, 6) } else { before };
    let mut update = AttributeUpdate::new();
    update.owner(Some(uid), Some(gid));
    let plain = server.ticket("plain").await;
    let proxy = SecureProxy::with_ticket(&plain, &[]).await;
    let error = proxy.set_attributes("f", &update).await.unwrap_err();
    assert!(error.errno_name() == "EPERM" && error.to_string().contains("--owners"), "{error}");
    assert_eq!(errno(proxy.create("g").await.unwrap().set_attributes(&update).await), "EPERM");

    // A proxy that does not ask first.
    use larder_proto::wire::{self, change::Action, export_client::ExportClient};
    let wanted = Some(wire::Owner { uid: Some(uid), gid: Some(gid) });
    let actions = [
        ("f", Action::SetAttributes(wire::AttributeUpdate { owner: wanted, ..Default::default() })),
        ("d", Action::MakeDirectory(wire::change::MakeDirectory { mode: 0o755, owner: wanted })),
    ];
    for (path, action) in actions {
        let (channel, credential) = channel_of(&plain);
        let request = wire::MutateRequest {
            id: Some(wire::ChangeId { id: path.repeat(16).into(), first_epoch: None }),
            change: Some(wire::Change { path: path.into(), action: Some(action) }),
            authority: None,
        };
        let refused = ExportClient::with_interceptor(channel, credential).mutate(request).await;
        assert!(refused.unwrap_err().message().contains("--owners"));
    }
    assert_eq!(owner(&server.0.home, "export/f"), before);

    let proxy = server.proxy("admin --owners", &[]).await;
    proxy.set_attributes("f", &update).await.unwrap();
    let shown = proxy.metadata("f").await.unwrap();
    assert_eq!(
        (owner(&server.0.home, "export/f"), shown.uid().zip(shown.gid())),
        ((uid, gid), Some((uid, gid)))
    );
}
