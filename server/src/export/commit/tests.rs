use std::fs;

use larder_access::{Client, Limits};
use larder_proto::wire::batch_request::{File, Step, step::Deed};
use larder_proto::wire::{self, upload_request::publish::Append};
use larder_proto::{Change, JournalId};

use super::*;
use crate::Config;
use crate::authorize::authorize;

fn path(text: &str) -> RemotePath {
    RemotePath::parse(text.as_bytes()).unwrap()
}

fn id(position: u64) -> bytes::Bytes {
    JournalId::new(1).step(position).to_bytes()
}

fn step(position: u64, deed: Deed) -> Step {
    Step { id: id(position), deed: Some(deed), ..Step::default() }
}

fn write(path: &'static str, append: Option<Append>) -> Deed {
    let (path, data) = (path.into(), "soup".into());
    Deed::File(File { path, data, append, default_mode: 0o644, ..File::default() })
}

fn change(at: &str, action: Action) -> Deed {
    Deed::Change(Change { path: path(at), action }.into())
}

#[tokio::test]
async fn each_change_leaves_one_record_and_a_repeat_or_a_skipped_step_none() {
    let home = tempfile::tempdir().unwrap();
    let config = Config::new(home.path().join("export"), home.path().join("state"));
    fs::create_dir(&config.root).unwrap();
    fs::write(config.root.join("theirs"), "stew").unwrap();
    let _program = fs::File::create(config.root.join("log")).unwrap();
    let server = Server::open(config).unwrap();
    let (export, mut records) = (server.export().unwrap(), server.subscribe());
    let grant = authorize(&export, Client::anonymous(&Limits::default())).unwrap();

    let rename = Action::Rename { to: path("b"), no_replace: false };
    let steps = vec![
        step(0, write("a", None)),
        Step { source: id(0), ..step(1, change("a", rename.clone())) },
        step(2, change("theirs", Action::RemoveFile)),
        step(3, write("log", Some(Append::default()))),
        step(4, write("theirs", None)),
    ];
    let caller = Some(wire::Caller { proxy: 7, generation: 1 });
    let authority = Some(wire::Authority { caller, ..Default::default() });
    let request = wire::BatchRequest { authority, steps, ..Default::default() };
    for _ in 0..2 {
        export.apply_batch(&grant, request.clone()).await.unwrap();
    }
    let kept = export.store.conflicts().await.unwrap()[0].id;
    let change = wire::ChangeId { id: vec![0x44; 16].into(), first_epoch: None };
    let authority = export.authority(&grant, Some(change), None).unwrap();
    export.settle_conflict(authority, kept, true).await.unwrap();

    let records: Vec<_> = std::iter::from_fn(|| records.try_recv().ok()).collect();
    let [published, renamed, appended, diverted, restored] = &records[..] else {
        panic!("{records:#?}");
    };
    assert_eq!((&published.kind, &published.path), (&ChangeKind::Publish, &path("a")));
    assert_eq!((&*published.ticket, published.proxy), ("-", Some(ProxyId(7))));
    assert_eq!(renamed.kind, ChangeKind::Action(rename));
    assert_eq!(renamed.attributes.as_ref().unwrap().size, 4);
    assert_eq!(appended.kind, ChangeKind::Append);
    assert!(matches!(diverted.kind, ChangeKind::Divert(_)) && diverted.attributes.is_none());
    assert_eq!(diverted.conflict.as_ref().unwrap().id, kept);
    assert_eq!((restored.restored, restored.conflict.is_some()), (Some(kept), true));
    assert_eq!((server.stats().changes, server.stats().conflicts), (4, 2));
}
