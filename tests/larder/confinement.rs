//! Nothing outside the export can be reached, and nothing in it but a file is opened.

use std::os::unix::net::UnixListener;

use bytes::Bytes;
use futures::stream;
use larder_client::FileType;
use larder_proto::wire::{self, change, download_request, upload_request};
use rustix::fs::{CWD, Mode, mknodat};

use crate::errors::assert_errnos;
use crate::harness::*;

/// Puts a folder beside the export, and links to it inside.
fn plant_links(server: &Server) {
    let home = &server.daemon.home;
    home.write("outside/secret", "secret");
    home.chmod("outside/secret", 0o644);
    server.disk.write("dir/file", "soup");
    server.disk.symlink("../outside", "relative");
    server.disk.symlink(home.path("outside"), "absolute");
    server.disk.symlink("../../outside/secret", "dir/leak");
}

#[track_caller]
fn assert_outside_untouched(server: &Server) {
    let home = &server.daemon.home;
    assert_eq!(files_under(&home.path("outside")).len(), 2);
    home.assert_holds("outside/secret", "secret");
    assert_eq!(home.mode("outside/secret"), 0o644);
    server.disk.assert_holds("dir/file", "soup");
}

#[tokio::test]
async fn proxy_refuses_paths_and_links_that_lead_outside() {
    let (server, proxy) = pair().await;
    plant_links(&server);
    let mut calls: Vec<_> = ["r", "w", "stat"].map(|verb| format!("{verb} dir/leak")).into();
    for way in ["../outside", "/../outside", "dir/../../outside", "relative", "absolute"] {
        for verb in ["r", "r+", "w", "stat", "rm", "chmod"] {
            calls.push(format!("{verb} {way}/secret"));
        }
        calls.extend(["wx", "mkdir", "ln", "mv dir/file"].map(|verb| format!("{verb} {way}/new")));
        calls.extend([format!("ls {way}"), format!("mv {way}/secret taken")]);
    }
    let cases: Vec<_> = calls.iter().map(|call| (call.as_str(), "EACCES")).collect();
    assert_errnos(&proxy, &cases).await;
    assert_outside_untouched(&server);
}

fn refusal<T>(result: tonic::Result<T>) -> &'static str {
    let errno = |status| larder_proto::Error::from_status(&status).unwrap().errno().name();
    result.map_or_else(errno, |_| "ok")
}

fn change_id() -> Option<wire::ChangeId> {
    Some(wire::ChangeId { id: noise(fastrand::u64(..), 16).into(), first_epoch: None })
}

/// Stages an empty file at a harmless path, and asks to publish it at `path`.
async fn publish_raw(server: &Server, path: Bytes) -> tonic::Result<()> {
    use upload_request::{Begin, Publish, Request};
    let begin =
        Begin { staging: change_id().unwrap().id, path: "dir/new".into(), ..Begin::default() };
    let publish = Publish { change: change_id(), path, default_mode: 0o644, ..Publish::default() };
    let requests = [Request::Begin(begin), Request::Publish(publish)]
        .map(|request| wire::UploadRequest { tag: 0, request: Some(request) });
    let mut replies = server.raw().await.upload(stream::iter(requests)).await?.into_inner();
    match replies.message().await?.unwrap().reply {
        Some(wire::upload_reply::Reply::Error(error)) => {
            Err(larder_proto::Error::from(error).into())
        }
        _ => Ok(()),
    }
}

#[tokio::test]
async fn server_refuses_them_too_when_no_proxy_checks() {
    let server = Server::start().await;
    plant_links(&server);
    let mut export = server.raw().await;
    let absolute = server.daemon.home.path("outside/secret").display().to_string();
    let cases = [
        ("../outside/secret", "EINVAL"),
        ("dir/../../outside/secret", "EINVAL"),
        (&absolute, "EINVAL"),
        ("relative/secret", "ELOOP"),
        ("absolute/secret", "ELOOP"),
    ];
    for (text, expected) in cases {
        let path = Bytes::from(text.to_owned());
        let open = download_request::Open { path: path.clone(), ..Default::default() };
        let request = Some(download_request::Request::Open(open));
        let lookup = wire::LookupRequest { path: path.clone(), ..Default::default() };
        let parent = path.slice(..path.len() - "/secret".len());
        let mut found = vec![
            refusal(export.lookup(lookup).await),
            refusal(
                export
                    .download(stream::iter([wire::DownloadRequest {
                        request,
                        ..Default::default()
                    }]))
                    .await,
            ),
            refusal(
                export
                    .read_directory(wire::ReadDirectoryRequest {
                        path: parent,
                        ..Default::default()
                    })
                    .await,
            ),
            refusal(publish_raw(&server, path.clone()).await),
        ];
        let rename = |to| change::Action::Rename(change::Rename { to, no_replace: false });
        let chmod = wire::AttributeUpdate { mode: Some(0o777), ..Default::default() };
        for (path, action) in [
            (path.clone(), change::Action::RemoveFile(change::RemoveFile {})),
            (path.clone(), change::Action::SetAttributes(chmod)),
            (path.clone(), rename("taken".into())),
            ("dir/file".into(), rename(path.clone())),
        ] {
            let change = Some(wire::Change { path, action: Some(action) });
            found.push(refusal(
                export
                    .mutate(wire::MutateRequest { id: change_id(), change, authority: None })
                    .await,
            ));
        }
        assert_eq!(found, [expected; 8], "{text}");
    }
    // A link in the last place is replaced, not written through.
    assert_eq!(refusal(publish_raw(&server, "dir/leak".into()).await), "ok");
    assert_outside_untouched(&server);
}

#[tokio::test]
async fn links_that_stay_inside_are_followed() {
    let (server, proxy) = pair().await;
    server.disk.write("a/b/file", "soup");
    for (target, link) in [("a/b", "dir"), ("b/file", "a/near"), ("../../dir/file", "a/b/far")] {
        proxy.symlink(target, link).await.unwrap();
    }
    for path in ["dir/file", "a/near", "dir/far", "/a//./b/../b/file"] {
        proxy.assert_reads(path, "soup").await;
        assert!(proxy.metadata(path).await.unwrap().is_file());
    }
    let link = proxy.symlink_metadata("a/near").await.unwrap();
    assert_eq!(link.symlink_target(), Some("b/file".as_ref()));
    assert_eq!(proxy.read_dir("dir").await.unwrap().collect().await.unwrap().len(), 2);

    proxy.write("a/near", "stew").await.unwrap();
    server.disk.assert_holds("a/b/file", "stew");
    assert!(server.disk.stat("a/near").is_symlink());
    proxy.rename("dir/file", "dir/moved").await.unwrap();
    proxy.write("a/near", "through a dangling link").await.unwrap();
    proxy.remove_file("a/near").await.unwrap();
    server.disk.assert_holds("a/b/moved", "stew");
    server.disk.assert_holds("a/b/file", "through a dangling link");
}

#[tokio::test]
async fn fifos_and_sockets_are_listed_but_never_opened() {
    let (server, proxy) = pair().await;
    let fifo = rustix::fs::FileType::Fifo;
    mknodat(CWD, server.disk.path("fifo"), fifo, Mode::RUSR | Mode::WUSR, 0).unwrap();
    let _socket = UnixListener::bind(server.disk.path("socket")).unwrap();

    let entries = proxy.read_dir("").await.unwrap().collect().await.unwrap();
    for (name, kind) in [("fifo", FileType::Fifo), ("socket", FileType::Socket)] {
        let entry = entries.iter().find(|entry| entry.file_name() == name).unwrap();
        assert_eq!(entry.metadata().file_type(), kind);
        // Opening a FIFO that has no other end would block for good.
        for letters in ["r", "r+", "w"] {
            assert_eq!(errno(proxy.open_with(name, &mode(letters)).await), "EINVAL", "{name}");
        }
    }
}
