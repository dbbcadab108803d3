//! A failure has the errno that a local file would give, and its message names the path.

use std::io::SeekFrom;

use larder_client::{AttributeUpdate, Client};
use tokio::io::AsyncSeekExt;

use crate::harness::*;

/// Runs each `(call, errno)`. A call is a verb or a mode of fopen(3), then one or two paths.
pub(crate) async fn assert_errnos(client: &Client, cases: &[(&str, &str)]) {
    let mut wrong = Vec::new();
    for &(call, expected) in cases {
        let words: Vec<_> = call.split(' ').collect();
        let path = words[1];
        let result = match words[0] {
            "stat" => client.metadata(path).await.map(drop),
            "ls" => client.read_dir(path).await.map(drop),
            "mkdir" => client.create_dir(path).await,
            "rmdir" => client.remove_dir(path).await,
            "rm" => client.remove_file(path).await,
            "mv" => client.rename(path, words[2]).await,
            "ln" => client.symlink("target", path).await,
            "chmod" => client.set_attributes(path, AttributeUpdate::new().mode(0o700)).await,
            // The open itself must fail: a close would be too late to tell a program.
            letters => client.open_with(path, &mode(letters)).await.map(drop),
        };
        let is_named = |error: &larder_client::Error| {
            words[1..].iter().any(|path| error.to_string().contains(path))
        };
        if errno(result.clone()) != expected || !result.as_ref().err().is_none_or(is_named) {
            wrong.push(format!("{call}: expected {expected}, got {result:?}"));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[tokio::test]
async fn calls_on_paths_fail_as_local_ones_do() {
    let (server, proxy) = pair().await;
    server.disk.write("file", "soup");
    server.disk.write("full/inner", "stew");
    server.disk.mkdir("empty");
    server.disk.symlink("loop", "loop");
    server.disk.symlink("absent", "dangling");
    let cases = [
        ("r absent", "ENOENT"),
        ("r+ absent", "ENOENT"),
        ("r dangling", "ENOENT"),
        ("w absent/new", "ENOENT"),
        ("stat absent", "ENOENT"),
        ("ls absent", "ENOENT"),
        ("rm absent", "ENOENT"),
        ("rmdir absent", "ENOENT"),
        ("chmod absent", "ENOENT"),
        ("mkdir absent/new", "ENOENT"),
        ("mv absent new", "ENOENT"),
        ("mv file absent/new", "ENOENT"),
        ("r full", "EISDIR"),
        ("w full", "EISDIR"),
        ("a full", "EISDIR"),
        ("w /", "EISDIR"),
        ("rm full", "EISDIR"),
        ("mv file empty", "EISDIR"),
        ("r file/below", "ENOTDIR"),
        ("r file/", "ENOTDIR"),
        ("rm file/", "ENOTDIR"),
        ("r file/../file", "ENOTDIR"),
        ("r absent/../file", "ENOENT"),
        ("w file/below", "ENOTDIR"),
        ("stat file/below", "ENOTDIR"),
        ("mkdir file/below", "ENOTDIR"),
        ("ls file", "ENOTDIR"),
        ("rmdir file", "ENOTDIR"),
        ("mv empty file", "ENOTDIR"),
        ("wx file", "EEXIST"),
        ("wx dangling", "EEXIST"),
        ("mkdir file", "EEXIST"),
        ("mkdir empty", "EEXIST"),
        ("ln file", "EEXIST"),
        ("rmdir full", "ENOTEMPTY"),
        ("mv empty full", "ENOTEMPTY"),
        ("mv full full/below", "EINVAL"),
        ("x file", "EINVAL"),
        ("r loop", "ELOOP"),
        ("rmdir /", "EBUSY"),
    ];
    assert_errnos(&proxy, &cases).await;
    assert_eq!(errno(proxy.open("nul\0byte").await), "EINVAL");
    assert_eq!(server.disk.names(), ["dangling", "empty", "file", "full", "loop"]);
    server.disk.assert_holds("file", "soup");
}

#[tokio::test]
async fn calls_on_sessions_fail_as_local_ones_do() {
    let (server, proxy) = pair().await;
    server.disk.write("f", "soup");
    let (mut reader, mut writer) = (proxy.session("f", "r").await, proxy.session("f", "a").await);
    assert_eq!(errno(reader.write_confirmed(b"x").await), "EBADF");
    assert_eq!(errno(reader.seek(SeekFrom::Current(-1)).await), "EINVAL");
    assert_eq!(errno(writer.read_bytes().await), "EBADF");
    assert_eq!(errno(writer.set_len(1 << 62).await), "EFBIG");

    // None of those ended its session.
    assert_eq!(read_all(&mut reader).await, b"soup");
    write_at(&mut writer, 0, b"!").await;
    writer.close().await.unwrap();
    server.disk.assert_holds("f", "soup!");
    assert_eq!(errno(writer.write_confirmed(b"x").await), "EBADF");
}

#[tokio::test]
async fn directory_that_the_server_may_write_and_not_list_takes_every_change() {
    for caching in Caching::ALL {
        let Some(server) = Server::unprivileged().await else { return };
        let proxy = caching.start(server.address(), "a").await;
        proxy.create_dir_with_mode("drop", 0o300).await.unwrap();
        proxy.write("drop/new", "soup").await.unwrap();
        proxy.rename("drop/new", "drop/f").await.unwrap();
        proxy.create_dir("drop/d").await.unwrap();
        proxy.remove_dir("drop/d").await.unwrap();
        assert_eq!(proxy.sync().await.unwrap(), [], "{caching:?}");
        proxy.assert_reads("drop/f", "soup").await;
        assert_errnos(&proxy, &[("ls drop", "EACCES")]).await;
        server.disk.chmod("drop", 0o700);
        server.disk.assert_holds("drop/f", "soup");
    }
}

#[tokio::test]
async fn permissions_on_the_export_apply_even_to_a_cached_file() {
    let Some(server) = Server::unprivileged().await else { return };
    let proxy = Proxy::start(server.address()).await;
    for directory in ["sealed", "private"] {
        proxy.create_dir(directory).await.unwrap();
    }
    for name in ["secret", "fixed", "sealed/f", "private/f"] {
        proxy.write(name, "soup").await.unwrap();
        proxy.assert_reads(name, "soup").await;
    }
    let modes = [("secret", 0o000), ("fixed", 0o444), ("sealed", 0o555), ("private", 0o000)];
    for (name, mode) in modes {
        server.disk.chmod(name, mode);
    }
    let cases = [
        ("r secret", "EACCES"),
        ("stat secret", "ok"),
        ("r fixed", "ok"),
        ("w fixed", "EACCES"),
        ("r+ fixed", "EACCES"),
        ("w sealed/new", "EACCES"),
        ("mkdir sealed/new", "EACCES"),
        ("rm sealed/f", "EACCES"),
        ("mv fixed sealed/new", "EACCES"),
        ("ls private", "EACCES"),
        ("r private/f", "EACCES"),
    ];
    assert_errnos(&proxy, &cases).await;

    // As git does: a file created read-only is still written by the session that creates it.
    let mut file = proxy.open_with("object", mode("wx").mode(0o444)).await.unwrap();
    write_at(&mut file, 0, b"blob").await;
    file.close().await.unwrap();
    server.disk.assert_holds("object", "blob");
    // Otherwise a user who is not root could not remove them.
    for (name, _) in modes {
        server.disk.chmod(name, 0o700);
    }
}

#[tokio::test]
async fn read_only_export_refuses_every_change() {
    let server = Server::with_flags(&["--read-only"]).await;
    let proxy = Proxy::start(server.address()).await;
    server.disk.write("file", "soup");
    server.disk.mkdir("dir");
    let opens = ["w file", "r+ file", "a file", "wx new"];
    let changes = ["rm file", "mv file new", "mkdir new", "rmdir dir", "ln new", "chmod file"];
    let cases: Vec<_> = opens.into_iter().chain(changes).map(|call| (call, "EROFS")).collect();
    assert_errnos(&proxy, &cases).await;
    proxy.assert_reads("file", "soup").await;
    assert_eq!(server.disk.names(), ["dir", "file"]);
}

#[tokio::test]
async fn dots_and_slashes_mean_what_they_do_locally() {
    let (server, proxy) = pair().await;
    server.disk.write("menu", "outer");
    server.disk.write("real/menu", "inner");
    server.disk.mkdir("real/deep");
    server.disk.symlink("real/deep", "link");
    proxy.assert_reads("link/../menu", "inner").await;
    assert_eq!(errno(proxy.create("new/").await), "EISDIR");
    assert_eq!(errno(proxy.remove_dir("real/deep/.").await), "EINVAL");
}
