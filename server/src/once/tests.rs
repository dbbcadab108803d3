use std::fs;

use larder_folder::Folder;
use larder_proto::{Action, Change, RemotePath};

use super::*;
use crate::Config;
use crate::store::DirectoryStore;

struct Rig {
    home: tempfile::TempDir,
    store: DirectoryStore,
}

/// Where the first attempt stops.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Killed {
    BeforeTheIntent,
    BeforeTheChange,
    AfterTheChange,
    BeforeTheReply,
}

impl Rig {
    fn new() -> Self {
        let home = tempfile::tempdir().unwrap();
        let config = Config::new(home.path().join("export"), home.path().join("state"));
        fs::create_dir_all(config.root.join("empty")).unwrap();
        fs::create_dir(home.path().join("log")).unwrap();
        fs::write(config.root.join("old"), "").unwrap();
        let state = Folder::claim(&config.state_dir, larder_access::STATE_FORMAT).unwrap();
        Self { store: DirectoryStore::open(&config.root, &state, &config).unwrap(), home }
    }

    async fn start(&self) -> Once {
        let once = Once::open(self.home.path().join("log")).unwrap();
        once.recover(&self.store).await;
        once
    }

    /// Returns the id for the repeat.
    async fn interrupt(&self, change: &Change, killed: Killed) -> ChangeId {
        let once = self.start().await;
        let id = ChangeId { id: Uuid::new_v4(), first_epoch: None, is_batched: false };
        if killed == Killed::BeforeTheReply {
            self.attempt(&once, id, change).await.unwrap();
        } else if killed != Killed::BeforeTheIntent {
            once.record(id.id, Event::Intended(self.intent(change).await.into())).await.unwrap();
        }
        if killed == Killed::AfterTheChange {
            self.store
                .apply(change.clone(), None, Default::default(), Default::default())
                .await
                .unwrap();
        }
        ChangeId { first_epoch: Some(once.epoch()), ..id }
    }

    async fn intent(&self, change: &Change) -> Intent {
        Intent::to_apply(change, self.store.lookup(&change.path).await.unwrap().as_ref())
    }

    async fn attempt(&self, once: &Once, id: ChangeId, change: &Change) -> Result<Outcome> {
        let apply = self.store.apply(change.clone(), None, Default::default(), Default::default());
        once.run(id, once.intending(id, self.intent(change).await, apply)).await
    }
}

fn change(path: &str, action: Action) -> Change {
    Change { path: RemotePath::parse(path.as_bytes()).unwrap(), action }
}

fn rename() -> Change {
    change("old", Action::Rename { to: RemotePath::parse(b"new").unwrap(), no_replace: true })
}

/// None of these changes can succeed twice, and each alters whether its path exists.
#[tokio::test]
async fn change_applies_once_wherever_the_server_was_killed() {
    use Killed::*;
    for change in [
        change("new", Action::MakeDirectory { mode: 0o750, owner: Default::default() }),
        change("new", Action::MakeSymlink { target: "old".into(), owner: Default::default() }),
        change("old", Action::RemoveFile),
        change("empty", Action::RemoveDirectory),
        rename(),
    ] {
        for killed in [BeforeTheIntent, BeforeTheChange, AfterTheChange, BeforeTheReply] {
            let rig = Rig::new();
            let exists = async || rig.store.lookup(&change.path).await.unwrap().is_some();
            let existed = exists().await;
            let repeat = rig.interrupt(&change, killed).await;
            drop(rig.start().await);
            let result = rig.attempt(&rig.start().await, repeat, &change).await;
            assert_eq!(result.err(), None, "{change:?} {killed:?}");
            assert_ne!(exists().await, existed, "{change:?} {killed:?}");
        }
    }
}

#[tokio::test]
async fn repeat_is_refused_where_nothing_shows_whether_it_applied() {
    let spoilers: [fn(&std::path::Path); 3] = [
        |home| fs::remove_file(home.join("export/old")).unwrap(),
        |home| fs::remove_file(home.join("log/current")).unwrap(),
        |home| {
            let log = fs::read(home.join("log/current")).unwrap();
            fs::write(home.join("log/current"), &log[..log.len() - 1]).unwrap();
        },
    ];
    for spoil in spoilers {
        let rig = Rig::new();
        let repeat = rig.interrupt(&rename(), Killed::BeforeTheChange).await;
        spoil(rig.home.path());
        let error = rig.attempt(&rig.start().await, repeat, &rename()).await.err().unwrap();
        assert_eq!(error.errno(), Errno::EIO);
        assert!(!rig.home.path().join("export/new").exists());
    }
}

#[tokio::test]
async fn directory_that_was_made_and_not_yet_given_its_mode_gets_it() {
    let (rig, make) = (
        Rig::new(),
        change("new", Action::MakeDirectory { mode: 0o775, owner: Default::default() }),
    );
    let repeat = rig.interrupt(&make, Killed::BeforeTheChange).await;
    rig.store
        .apply(
            change("new", Action::MakeDirectory { mode: 0o700, owner: Default::default() }),
            None,
            Default::default(),
            Default::default(),
        )
        .await
        .unwrap();
    let outcome = rig.attempt(&rig.start().await, repeat, &make).await.unwrap();
    assert_eq!(outcome.attributes.unwrap().mode, 0o775);
}

#[tokio::test]
async fn interrupted_mkdir_stays_within_the_default_acl() {
    let (rig, make) = (
        Rig::new(),
        change("new", Action::MakeDirectory { mode: 0o777, owner: Default::default() }),
    );
    // u::rwx,g::r-x,o::---
    let entry = |tag, permissions| [tag, 0, permissions, 0, 0xff, 0xff, 0xff, 0xff];
    let acl = [&[2, 0, 0, 0][..], &entry(0x01, 7), &entry(0x04, 5), &entry(0x20, 0)].concat();
    let (export, flags) = (rig.home.path().join("export"), rustix::fs::XattrFlags::empty());
    rustix::fs::setxattr(export, "system.posix_acl_default", &acl, flags).unwrap();
    let id = rig.interrupt(&make, Killed::AfterTheChange).await;
    let outcome = rig.attempt(&rig.start().await, id, &make).await.unwrap();
    assert_eq!(outcome.attributes.unwrap().mode, 0o750);
}

#[tokio::test]
async fn delayed_change_spares_what_a_program_has_put_there_since_it_was_judged() {
    let rig = Rig::new();
    let (doomed, export) = (change("old", Action::RemoveFile), rig.home.path().join("export"));
    let replacing = change("new", Action::Rename { to: doomed.path.clone(), no_replace: false });
    let version = async || rig.store.lookup(&doomed.path).await.unwrap().map(|it| it.version);
    let apply = async |change: &Change, judged| {
        rig.store.apply(change.clone(), judged, Default::default(), Default::default()).await
    };
    let judged = version().await;
    fs::write(export.join("old"), "a program's").unwrap();
    fs::write(export.join("new"), "").unwrap();
    for judged in [judged, Some(Default::default())] {
        for change in [&doomed, &replacing] {
            let refusal = apply(change, judged.clone()).await.err();
            assert_eq!(refusal, Some(crate::store::outrun(&doomed.path)));
        }
    }
    assert!(apply(&doomed, version().await).await.is_ok() && !export.join("old").exists());
}
