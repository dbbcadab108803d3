//! Batches as a proxy of the first release sends them: no journal, and no source for a rename.

use larder_proto::wire::batch_request::{File, Step, step::Deed};
use larder_proto::{Action, Change, RemotePath, wire};

use crate::harness::*;

/// A UUID of version 4.
pub(super) fn id(number: u8) -> Vec<u8> {
    [vec![number], vec![0x44; 15]].concat()
}

pub(super) fn write(number: u8, path: &'static str, data: &'static str) -> Step {
    let file =
        File { path: path.into(), data: data.into(), default_mode: 0o644, ..File::default() };
    Step { id: id(number).into(), deed: Some(Deed::File(file)), ..Step::default() }
}

pub(super) fn rename(number: u8, from: &str, to: &str) -> Step {
    let to = RemotePath::parse(to.as_bytes()).unwrap();
    change(number, from, Action::Rename { to, no_replace: false })
}

/// Of what the step `made_by` has left there.
pub(super) fn remove(number: u8, path: &str, made_by: u8) -> Step {
    Step { seen: id(made_by).into(), ..change(number, path, Action::RemoveFile) }
}

fn change(number: u8, path: &str, action: Action) -> Step {
    let change = Change { path: RemotePath::parse(path.as_bytes()).unwrap(), action };
    Step { id: id(number).into(), deed: Some(Deed::Change(change.into())), ..Step::default() }
}

pub(super) fn batch(steps: &[Step]) -> wire::BatchRequest {
    wire::BatchRequest { top: "own".into(), steps: steps.to_vec(), ..Default::default() }
}

/// Returns which of the steps were skipped.
pub(super) async fn send(server: &Server, steps: &[Step]) -> Vec<bool> {
    let reply = server.raw().await.apply_batch(batch(steps)).await.unwrap().into_inner();
    assert_eq!(reply.stopped, None);
    reply.results.iter().map(|result| result.skipped.is_some()).collect()
}
