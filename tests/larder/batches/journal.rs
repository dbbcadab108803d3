//! Steps of one journal, sent with no proxy in between. Each goes by its position.

use larder_proto::wire::batch_request::{File, Step, step::Deed};
use larder_proto::wire::upload_request::{Begin, Publish, Request, Write, publish::IfChanged};
use larder_proto::wire::{self, upload_reply::Reply};
use larder_proto::{Action, Change, Error, JournalId, RemotePath};

use crate::harness::*;

pub(super) fn id(position: u64) -> Vec<u8> {
    JournalId::new(0x1a2d_e200).step(position).to_bytes().into()
}

pub(super) fn file(path: &str, data: &str) -> File {
    let (path, data) = (path.to_owned().into(), data.to_owned().into());
    File { path, data, default_mode: 0o644, ..File::default() }
}

pub(super) fn put(position: u64, file: File) -> Step {
    Step { id: id(position).into(), deed: Some(Deed::File(file)), ..Step::default() }
}

/// Of a new file, which holds its own path.
pub(super) fn write(position: u64, path: &str) -> Step {
    put(position, file(path, path))
}

pub(super) fn mkdir(position: u64, path: &str) -> Step {
    change(position, path, Action::MakeDirectory { mode: 0o755, owner: Default::default() })
}

/// Of what the step `made_by` has left there, as is the next.
pub(super) fn rename(position: u64, from: &str, to: &str, made_by: u64) -> Step {
    let action =
        Action::Rename { to: RemotePath::parse(to.as_bytes()).unwrap(), no_replace: false };
    Step { source: id(made_by).into(), ..change(position, from, action) }
}

pub(super) fn remove(position: u64, path: &str, made_by: u64) -> Step {
    Step { seen: id(made_by).into(), ..change(position, path, Action::RemoveFile) }
}

fn change(position: u64, path: &str, action: Action) -> Step {
    let change = Change { path: RemotePath::parse(path.as_bytes()).unwrap(), action };
    Step { id: id(position).into(), deed: Some(Deed::Change(change.into())), ..Step::default() }
}

pub(super) fn unordered() -> wire::Authority {
    wire::Authority::default()
}

pub(super) fn after(position: u64) -> wire::Authority {
    let order = wire::Order { after: id(position).into(), floor: 0 };
    wire::Authority { order: Some(order), ..unordered() }
}

pub(super) fn floor(floor: u64) -> wire::Authority {
    wire::Authority { order: Some(wire::Order { floor, ..Default::default() }), ..unordered() }
}

pub(super) async fn batch(
    server: &Server,
    authority: wire::Authority,
    steps: &[Step],
) -> wire::BatchReply {
    let request = wire::BatchRequest {
        authority: Some(authority),
        steps: steps.to_vec(),
        ..Default::default()
    };
    promptly(server.raw().await.apply_batch(request)).await.unwrap().into_inner()
}

/// A word for each result, and then why the batch stopped, if it did.
pub(super) async fn send(server: &Server, authority: wire::Authority, steps: &[Step]) -> String {
    let reply = batch(server, authority, steps).await;
    let word = |result: wire::batch_reply::Result| match result.outcome {
        Some(outcome) => word_for(&outcome).to_owned(),
        None => name_of(result.skipped.unwrap()).to_owned(),
    };
    let stopped = reply.stopped.map(|error| format!("stopped:{}", name_of(error)));
    reply.results.into_iter().map(word).chain(stopped).collect::<Vec<_>>().join(" ")
}

/// As [`write`], but alone in an upload.
pub(super) async fn upload(
    server: &Server,
    authority: wire::Authority,
    position: u64,
    path: &'static str,
) -> &'static str {
    let staging = fastrand::u128(..).to_be_bytes().to_vec().into();
    let requests = [
        Request::Begin(Begin { staging, path: path.into(), may_divert: true, ..Begin::default() }),
        Request::Write(Write { data: path.into(), ..Write::default() }),
        Request::Publish(Publish {
            change: Some(wire::ChangeId { id: id(position).into(), first_epoch: None }),
            path: path.into(),
            size: path.len() as u64,
            default_mode: 0o644,
            if_changed: IfChanged::Divert.into(),
            authority: Some(authority),
            ..Publish::default()
        }),
    ];
    let requests = requests.map(|request| wire::UploadRequest { tag: 0, request: Some(request) });
    let replies = server.raw().await.upload(futures::stream::iter(requests)).await;
    let mut replies = replies.unwrap().into_inner();
    loop {
        match promptly(replies.message()).await.unwrap().unwrap().reply.unwrap() {
            Reply::Published(outcome) => return word_for(&outcome),
            Reply::Error(error) => return name_of(error),
            _ => {}
        }
    }
}

pub(super) async fn lookup(server: &Server, path: &str) -> Option<wire::Attributes> {
    let request = wire::LookupRequest { path: path.to_owned().into(), ..Default::default() };
    server.raw().await.lookup(request).await.unwrap().into_inner().attributes
}

fn word_for(outcome: &wire::Outcome) -> &'static str {
    if outcome.conflict.is_some() { "conflict" } else { "ok" }
}

fn name_of(error: wire::Error) -> &'static str {
    Error::from(error).errno().name()
}
