//! The other direction: seeded requests, extreme and out of order, to a real server and proxy.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::TryStreamExt;
use larder_proto::Error;
use larder_proto::wire::{self, proxy_client::ProxyClient};
use tonic::{Response, Status, Streaming};

use super::any::Any;
use crate::harness::{MIB, Proxy, Server, promptly};

const ROUNDS: u64 = 200;

#[tokio::test]
async fn server_answers_any_request_and_carries_on() {
    let server = Server::with_term(Duration::from_millis(10)).await;
    let (mut raw, mut seen) = (server.raw().await, Seen::default());
    for seed in 0..ROUNDS {
        let mut any = Any::new(seed, &server);
        let round = async {
            seen.stream(raw.download(any.several(Any::download)).await, |reply| {
                match reply.reply {
                    Some(wire::download_reply::Reply::Error(error)) => Some(error),
                    _ => None,
                }
            })
            .await;
            seen.stream(raw.upload(any.several(Any::upload)).await, |reply| match reply.reply {
                Some(wire::upload_reply::Reply::Error(error)) => Some(error),
                _ => None,
            })
            .await;
            seen.stream(raw.attend(any.several(Any::attend)).await, |_| None).await;
            let (id, change) = (any.change_id(), Some(any.change()));
            let mutate = wire::MutateRequest { id, change, authority: any.authority() };
            seen.note(raw.mutate(mutate).await);
            let paths = vec![any.path(); any.one_of(&[0, 2, 513])];
            seen.note(
                raw.revalidate(wire::RevalidateRequest { paths, caller: any.caller() }).await,
            );
            let test = wire::TestOwnerRequest {
                path: any.path(),
                proxy: any.one_of(&[0, 1]),
                wanted: any.file_lock(),
            };
            seen.note(raw.test_owner(test).await);
            let (file, inode) = (any.one_of(&[0, 1, u64::MAX]), any.one_of(&[0, 2, u64::MAX]));
            seen.note(raw.locate(wire::LocateRequest { path: any.path(), file, inode }).await);
            let (path, caller) = (any.path(), any.caller());
            let list =
                wire::ReadDirectoryRequest { path, caller, is_guess: any.one_of(&[0, 1]) == 1 };
            seen.stream(raw.read_directory(list).await, |_| None).await;
            let id = String::from_utf8_lossy(&any.path()).into();
            seen.stream(raw.read_conflict(wire::ReadConflictRequest { id }).await, |_| None).await;
        };
        promptly(round).await;
    }
    seen.assert_includes(&["ok", "EPROTO", "EFBIG", "EINVAL", "ENAMETOOLONG"]);
    assert_still_serves(&server, &Proxy::start(server.address()).await).await;
}

#[tokio::test]
async fn proxy_answers_any_request_and_carries_on() {
    for flags in [&[][..], &["--write", "delayed", "--write-delay", "10ms"]] {
        let server = Server::start().await;
        let proxy = Proxy::with(server.address(), 16 * MIB, flags).await;
        let mut raw = ProxyClient::connect(proxy.daemon.address().to_owned()).await.unwrap();
        let mut seen = Seen::default();
        for seed in 0..ROUNDS {
            let mut any = Any::new(seed, &server);
            let round = async {
                let replies = raw.session(any.several(Any::session)).await;
                seen.stream(replies, |reply| match reply.reply {
                    Some(wire::session_reply::Reply::Error(error)) => Some(error),
                    _ => None,
                })
                .await;
                seen.note(raw.apply(any.change()).await);
                seen.note(raw.stat(wire::StatRequest { path: any.path(), follow: true }).await);
                seen.stream(raw.list(wire::ListRequest { path: any.path() }).await, |_| None).await;
            };
            promptly(round).await;
        }
        seen.assert_includes(&["ok", "EBADF", "EFBIG", "EINVAL", "EACCES", "ENAMETOOLONG"]);
        proxy.until_sessions(0).await;
        // Each round has replaced a file in the export, which delayed changes may have met.
        proxy.run("sync").await;
        proxy.run("sync --acknowledge").await.text();
        assert_still_serves(&server, &proxy).await;
    }
}

async fn assert_still_serves(server: &Server, proxy: &Proxy) {
    proxy.write("afterwards", "content").await.unwrap();
    proxy.sync().await.unwrap();
    server.disk.assert_holds("afterwards", "content");
    assert!(!server.daemon.home.has("escaped"));
}

/// The kinds of answer so far. Each must be Larder's own, and not a broken stream.
#[derive(Default)]
struct Seen(BTreeSet<&'static str>);

impl Seen {
    fn note<T>(&mut self, result: Result<T, Status>) -> Option<T> {
        let errno =
            |status| Error::from_status(status).unwrap_or_else(|| panic!("{status}")).errno();
        self.0.insert(result.as_ref().map_or_else(|status| errno(status).name(), |_| "ok"));
        result.ok()
    }

    async fn stream<T>(
        &mut self,
        replies: Result<Response<Streaming<T>>, Status>,
        error_in: fn(T) -> Option<wire::Error>,
    ) {
        let Some(replies) = self.note(replies) else { return };
        let replies: Option<Vec<T>> = self.note(replies.into_inner().try_collect().await);
        let errors = replies.into_iter().flatten().filter_map(error_in);
        self.0.extend(errors.map(|error| Error::from(error).errno().name()));
    }

    /// Shows that the requests got past the first check.
    fn assert_includes(&self, names: &[&str]) {
        assert!(names.iter().all(|name| self.0.contains(name)), "{:?}", self.0);
    }
}
