//! What goes by path, and by the id of a file, a change or a conflict.

use larder_proto::wire::change::{self, Action};
use larder_proto::wire::event::Kind;

use super::*;

async fn mutate(
    client: &mut Raw,
    id: u8,
    path: &'static str,
    action: Action,
) -> Result<wire::Outcome, tonic::Status> {
    let request = wire::MutateRequest {
        id: Some(wire::ChangeId { id: vec![id; 16].into(), first_epoch: None }),
        change: Some(wire::Change { path: path.into(), action: Some(action) }),
        authority: None,
    };
    client.mutate(request).await.map(tonic::Response::into_inner)
}

fn rename(to: &'static str) -> Action {
    Action::Rename(change::Rename { to: to.into(), no_replace: false })
}

#[tokio::test]
async fn holder_has_the_subtree_as_its_root_in_any_store() {
    let team = Team::new().await;
    for (name, flags) in
        [("a", "--freshness=check"), ("b", "--freshness=lease"), ("c", "--write=delayed")]
    {
        let mut ann = team.proxy(name, "/team/ann/", &[flags]).await;
        assert_eq!(ann.read("f").await.unwrap(), b"all her own words");
        ann.create_dir(name).await.unwrap();
        ann.write(format!("{name}/new"), noise(1, LARGE)).await.unwrap();
        ann.write("draft", name).await.unwrap();
        ann.rename("draft", "sub/note").await.unwrap();
        assert_eq!(team.boss.read("team/ann/sub/note").await.unwrap(), name.as_bytes());
        let large = team.boss.read(format!("team/ann/{name}/new")).await.unwrap();
        assert_same(&large, &noise(1, LARGE), name);
        team.boss.write("team/ann/sub/note", "seen").await.unwrap();
        assert_eq!(ann.read("sub/note").await.unwrap(), b"seen");
        assert_eq!(ann.sync().await.unwrap(), []);
        ann.daemon.stop().await;
    }
}

#[tokio::test]
async fn no_path_link_or_rename_leaves_the_subtree_in_any_store() {
    let mut team = Team::new().await;
    let ann = team.proxy("a", "team/ann", &[]).await;
    for (target, link) in [("../secret", "up"), ("/secret", "absolute"), ("..", "parent")] {
        ann.symlink(target, link).await.unwrap();
    }
    for path in ["../secret", "up", "absolute", "parent/secret", "sub/../../anne/secret"] {
        assert_eq!(errno(ann.read(path).await), "EACCES", "{path}");
    }
    let through_link = lookup(&mut team.ann, "parent/secret").await.unwrap_err();
    assert_eq!(through_link.link().unwrap().path.as_bytes(), b"parent");

    let link = |to: &'static str| Action::MakeLink(change::MakeLink { to: to.into() });
    let exchange = |other: &'static str| Action::Exchange(change::Exchange { other: other.into() });
    let cases = [
        ("f", rename("../f"), Errno::EINVAL),
        ("../secret", rename("mine"), Errno::EINVAL),
        ("../secret", link("mine"), Errno::EINVAL),
        ("f", link("../f"), Errno::EINVAL),
        ("parent/secret", link("mine"), Errno::ELOOP),
        ("f", exchange("parent/secret"), Errno::ELOOP),
        ("", rename("sub/self"), Errno::EBUSY),
        ("sub", rename(""), Errno::EBUSY),
        ("sub", exchange(""), Errno::EBUSY),
        ("", Action::RemoveDirectory(change::RemoveDirectory {}), Errno::EBUSY),
    ];
    for (id, (path, action, expected)) in (0..).zip(cases) {
        let refused = mutate(&mut team.ann, id, path, action.clone()).await;
        assert_eq!(errno_of(refused), Some(expected), "{path:?}: {action:?}");
    }
    assert_eq!(team.boss.read("team/secret").await.unwrap(), SECRET.as_bytes());
}

#[tokio::test]
async fn subtree_that_is_gone_cannot_be_made_again_or_followed_in_any_store() {
    let mut team = Team::new().await;
    team.boss.rename("team/ann", "former").await.unwrap();
    let make = Action::MakeSymlink(change::MakeSymlink { target: "x".into(), owner: None });
    assert_eq!(errno_of(mutate(&mut team.ann, 1, "", make).await), Some(Errno::EEXIST));

    team.boss.symlink("anne", "team/ann").await.unwrap();
    team.boss.rename("team", "hidden").await.unwrap();
    team.boss.symlink("hidden", "team").await.unwrap();
    let error = lookup(&mut team.ann, "secret").await.unwrap_err();
    assert!(error.is(Errno::ENOENT) && error.link().is_none(), "{error:?}");
    assert!(!error.to_string().contains("hidden"), "{error}");
}

#[tokio::test]
async fn ids_of_files_and_changes_tell_nothing_of_the_outside_in_any_store() {
    let mut team = Team::new().await;
    let (outside, own) =
        (attributes(&mut team.raw_boss, "secret").await, attributes(&mut team.ann, "f").await);
    team.boss.rename("team/ann/f", "team/ann/sub/g").await.unwrap();
    for (file, expected) in [(outside, None), (own, Some("sub/g".into()))] {
        let wire::Identity { file, inode, .. } = file.identity.unwrap();
        let request = wire::LocateRequest { path: "f".into(), file, inode };
        assert_eq!(team.ann.locate(request).await.unwrap().into_inner().path, expected);
    }

    mutate(&mut team.raw_boss, 7, "secret", rename("moved")).await.unwrap();
    let repeated = mutate(&mut team.ann, 7, "secret", rename("moved")).await;
    assert_eq!(errno_of(repeated), Some(Errno::ENOENT));
}

#[tokio::test]
async fn only_the_subtrees_conflicts_exist_in_any_store() {
    let team = Team::new().await;
    for path in ["team/anne/secret", "team/ann/f"] {
        let mut late = team.boss.open_with(path, &mode("r+")).await.unwrap();
        write_at(&mut late, 0, b"late").await;
        team.boss.write(path, "early").await.unwrap();
        late.close().await.unwrap();
    }
    let all = team.boss.conflicts().await.unwrap();
    let outside = &all.iter().find(|it| it.path.ends_with("secret")).unwrap().id;
    let ann = team.proxy("a", "team/ann", &[]).await;
    let hers = ann.conflicts().await.unwrap();
    assert_eq!(Vec::from_iter(hers.iter().map(|it| it.path.to_str().unwrap())), ["f"]);

    let mut raw = team.ann.clone();
    let read = raw.read_conflict(wire::ReadConflictRequest { id: outside.clone() }).await;
    assert_eq!(errno_of(read), Some(Errno::ENOENT));
    for restore in [true, false] {
        let change =
            Some(wire::ChangeId { id: vec![restore.into(); 16].into(), first_epoch: None });
        let request = wire::SettleConflictRequest { change, id: outside.clone(), restore };
        assert_eq!(errno_of(raw.settle_conflict(request).await), Some(Errno::ENOENT));
    }
    assert_eq!(team.boss.conflicts().await.unwrap(), all);
    ann.restore_conflict(&hers[0].id).await.unwrap();
    assert_eq!(team.boss.read("team/ann/f").await.unwrap(), b"early");
}

#[tokio::test]
async fn events_end_at_the_subtrees_edge_in_any_store() {
    let mut team = Team::new().await;
    let request =
        wire::SubscribeRequest { tree: Some("".into()), directories: vec!["".into()], proxy: None };
    let mut stream = team.ann.subscribe(held_open(vec![request])).await.unwrap().into_inner();
    stream.message().await.unwrap();
    team.boss.write("team/anne/new", "").await.unwrap();
    team.boss.hard_link("team/ann/f", "team/twin").await.unwrap();
    team.boss.rename("team/secret", "team/ann/given").await.unwrap();
    team.boss.rename("team/ann/sub", "team/taken").await.unwrap();
    team.boss.write("team/taken/new", "").await.unwrap();
    team.boss.rename("team/ann", "former").await.unwrap();

    let mut seen = Vec::new();
    while seen.last().is_none_or(|(kind, _)| *kind != Kind::Rescan) {
        for event in promptly(stream.message()).await.unwrap().unwrap().events {
            assert_eq!(event.to, "");
            seen.push((event.kind(), event.path));
        }
    }
    // Her file has got another name, which shows in its count of links.
    seen.retain(|event| *event != (Kind::Changed, "f".into()));
    assert_eq!(
        seen,
        [(Kind::Created, "given".into()), (Kind::Removed, "sub".into()), (Kind::Rescan, "".into())]
    );
}

#[tokio::test]
async fn unsent_writes_do_not_follow_a_proxy_to_another_subtree() {
    let team = Team::new().await;
    let mut ann = team.proxy("a", "team/ann", &["--write=delayed", "--write-delay=1h"]).await;
    ann.write("unsent", "hers").await.unwrap();
    ann.daemon.kill().await;
    ann.daemon.home.write("ticket", team.server.ticket("create b --path team/anne").await.text());
    ann.daemon.start_again().await;
    let sync = format!("sync --proxy {}", ann.daemon.address());
    run(&ann.daemon.home, &sync).await.assert_fails(1, "another export");
    assert!(!team.server.disk.has("team/anne/unsent"));
}

#[tokio::test]
async fn ticket_for_what_is_no_directory_is_refused_in_any_store() {
    let team = Team::new().await;
    team.boss.symlink("team", "link").await.unwrap();
    for path in ["missing", "secret", "link/ann"] {
        team.server.ticket(&format!("create x --path {path}")).await.assert_fails(1, "--path");
    }
    for path in ["--path=..", "--path="] {
        team.server.ticket(&format!("create x {path}")).await.assert_fails(2, "--path");
    }
    let listed = team.server.ticket("list --json").await.json();
    assert_eq!((&listed[0]["name"], &listed[0]["path"]), (&"ann".into(), &"/team/ann".into()));
}
