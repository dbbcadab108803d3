//! What every store must do, seen only through proxies. `libs/cluster/run` repeats these on PostgreSQL and S3.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, UNIX_EPOCH};

use fastrand::Rng;
use futures::{StreamExt, TryStreamExt, stream};
use larder_client::AttributeUpdate;

use crate::harness::*;

async fn names(proxy: &Proxy, path: &str) -> Vec<std::ffi::OsString> {
    let entries = proxy.read_dir(path).await.unwrap().collect().await.unwrap();
    let mut names: Vec<_> = entries.iter().map(|entry| entry.file_name().to_owned()).collect();
    names.sort();
    names
}

#[tokio::test]
async fn random_changes_of_names_end_as_in_a_local_folder() {
    change_names_at_random(Caching::Check).await;
}

#[tokio::test]
async fn random_delayed_changes_of_names_end_as_in_a_local_folder() {
    change_names_at_random(Caching::Delayed).await;
}

async fn change_names_at_random(caching: Caching) {
    let (server, local, mut rng) = (Server::start().await, Sandbox::new(), Rng::with_seed(1));
    let proxy = caching.start(server.address(), "changer").await;
    let mut outcomes = std::collections::BTreeSet::new();
    for step in 0..1500 {
        let mut path = || {
            (0..rng.usize(1..4))
                .map(|_| ["a", "b", "c"][rng.usize(..3)])
                .collect::<Vec<_>>()
                .join("/")
        };
        let (name, other, text) = (path(), path(), step.to_string());
        let (at, to, action) = (local.path(&name), local.path(&other), rng.u8(..20));
        // A link to a sibling is often one to itself.
        let target = if rng.bool() { &other } else { &other[..1] };
        let (found, expected) = match action {
            0..5 => (errno(proxy.create_dir(&name).await), errno(fs::create_dir(at))),
            5..8 => (errno(proxy.write(&name, &text).await), errno(fs::write(at, &text))),
            8..11 => (errno(proxy.remove_file(&name).await), errno(fs::remove_file(at))),
            11..13 => (errno(proxy.remove_dir(&name).await), errno(fs::remove_dir(at))),
            13..17 => (errno(proxy.rename(&name, &other).await), errno(fs::rename(at, to))),
            17 => (
                errno(proxy.symlink(target, &name).await),
                errno(std::os::unix::fs::symlink(target, at)),
            ),
            18 => (errno(proxy.read(&name).await), errno(fs::read(at))),
            _ => (errno(proxy.read_dir(&name).await), errno(fs::read_dir(at))),
        };
        assert_eq!(found, expected, "step {step}: action {action} on {name}, {other}");
        outcomes.insert(found);
        if step % 150 == 149 {
            assert_eq!(proxy.sync().await.unwrap(), [], "step {step}");
        }
    }
    let all = ["EEXIST", "EINVAL", "EISDIR", "ELOOP", "ENOENT", "ENOTDIR", "ENOTEMPTY", "ok"];
    assert_eq!(Vec::from_iter(outcomes), all);
    // Modes depend on the umask.
    let shape = |folder: &Folder| -> Vec<_> {
        let without_mode = |line: &String| {
            line.split(' ').enumerate().filter(|it| it.0 != 1).map(|it| it.1).collect::<String>()
        };
        folder.tree().iter().map(without_mode).collect()
    };
    assert_eq!(shape(&server.contents().await), shape(&local));
}

#[tokio::test]
async fn random_writes_holes_and_truncations_read_back_through_a_cold_proxy() {
    let (server, mut rng, mut model) = (Server::start().await, Rng::with_seed(2), Vec::new());
    // One that has to send ahead, and one that can hold everything.
    let proxies = [
        Proxy::with(server.address(), MIB, &[]).await,
        Proxy::with(server.address(), 128 * MIB, &[]).await,
    ];
    proxies[0].write("f", "").await.unwrap();
    for round in 0..12 {
        let mut file = proxies[round % 2].session("f", "r+").await;
        for _ in 0..rng.usize(1..40) {
            // Mostly near the start, or around the end of the first segment.
            let at = rng.usize(..2 * MIB) + if rng.bool() { 31 * MIB } else { 0 };
            let length = 1 + rng.usize(..1 << rng.clone().u32(..21));
            match rng.u8(..20) {
                0 => {
                    model.resize(at, 0);
                    file.set_len(at as u64).await.unwrap();
                }
                kind => {
                    let bytes = if kind < 4 { vec![0; length] } else { noise(rng.u64(..), length) };
                    model.resize(model.len().max(at + length), 0);
                    model[at..][..length].copy_from_slice(&bytes);
                    write_at(&mut file, at, &bytes).await;
                }
            }
        }
        let at = rng.usize(..=model.len());
        let expected = &model[at..model.len().min(at + MIB)];
        assert_same(&read_at(&mut file, at, MIB).await.unwrap(), expected, "its own writes");
        file.close().await.unwrap();
        Proxy::start(server.address()).await.assert_reads("f", &model).await;
    }
}

#[tokio::test]
async fn more_scattered_writes_than_a_manifest_has_chunks_are_published() {
    let ((server, proxy), mut model) = (pair().await, noise(1, LARGE));
    proxy.write("f", &model).await.unwrap();
    let mut file = proxy.session("f", "r+").await;
    for at in (0..2100).map(|step| 2000 * step) {
        model[at] = 7;
        write_at(&mut file, at, &[7]).await;
    }
    file.close().await.unwrap();
    Proxy::start(server.address()).await.assert_reads("f", &model).await;
}

#[tokio::test]
async fn names_are_bytes_and_a_long_listing_has_each_once() {
    let (_server, proxy) = pair().await;
    let odd: [&[u8]; 7] =
        [b"caf\xe9", b"a\nb\x1b", b"'; DROP TABLE nodes; --", b"\\x41%_", b"A", b"a", &[b'n'; 255]];
    let many = (0..1100).map(|number| number.to_string().into());
    let mut expected: Vec<_> =
        odd.map(|name| OsStr::from_bytes(name).to_owned()).into_iter().chain(many).collect();
    let link = |name| proxy.symlink(name, name);
    stream::iter(&expected).map(link).buffer_unordered(8).try_collect::<()>().await.unwrap();
    expected.sort();
    assert_eq!(names(&proxy, "").await, expected);
    assert_eq!(errno(proxy.create_dir("n".repeat(256)).await), "ENAMETOOLONG");
    let deep = ["d"; 200].join("/");
    proxy.create_dir_all(&deep).await.unwrap();
    proxy.write(format!("{deep}/f"), "deep").await.unwrap();
    assert_eq!(names(&proxy, &deep).await, ["f"]);
}

#[tokio::test]
async fn modes_and_times_are_kept_and_outlast_a_kill() {
    let (mut server, proxy) = pair().await;
    let stat = async |name| proxy.symlink_metadata(name).await.unwrap();
    let time = UNIX_EPOCH - Duration::new(86_400, 123_456_789);
    proxy.create_dir_with_mode("d", 0o1750).await.unwrap();
    proxy.set_attributes("d", AttributeUpdate::new().modified(time)).await.unwrap();
    proxy.draft("d/f", mode("w").mode(0o604), "soup").await.close().await.unwrap();
    assert!(stat("d").await.modified() > time, "a new entry leaves the directory's mtime");
    proxy.write("d/f", "stewed").await.unwrap();
    proxy.set_attributes("d/f", AttributeUpdate::new().modified(time)).await.unwrap();
    proxy.rename("d/f", "g").await.unwrap();
    server.daemon.crash_and_start_again().await;
    let (file, directory) = (stat("g").await, stat("d").await);
    assert_eq!(
        (file.mode(), file.modified(), file.len(), directory.mode()),
        (0o604, time, 6, 0o1750)
    );
    let fetched = proxy.counts().await.bytes_from_server;
    proxy.assert_reads("g", "stewed").await;
    assert_eq!(proxy.counts().await.bytes_from_server, fetched);
}

#[tokio::test]
async fn reader_keeps_its_version_through_replacement_renaming_and_removal() {
    let (server, writer) = pair().await;
    let (reader, old) = (Proxy::with(server.address(), MIB, &[]).await, noise(1, LARGE));
    writer.write("f", &old).await.unwrap();
    let mut file = reader.session("f", "r").await;
    writer.set_attributes("f", AttributeUpdate::new().mode(0o600)).await.unwrap();
    writer.rename("f", "g").await.unwrap();
    writer.write("g", noise(2, LARGE)).await.unwrap();
    writer.remove_file("g").await.unwrap();
    assert_same(&read_all(&mut file).await, &old, "the old version");
}

#[tokio::test]
async fn losing_version_is_kept_unless_it_is_the_same_and_can_be_restored() {
    let server = Server::with_flags(&["--conflict-size", "12"]).await;
    let (ann, bob) = (Proxy::start(server.address()).await, Proxy::start(server.address()).await);
    let race = async |name, loser, winner| {
        let mut late = ann.draft(name, &mode("w"), winner).await;
        bob.write(name, loser).await.unwrap();
        late.close().await.unwrap();
    };
    race("same", "soup", "soup").await;
    race("f", "stew", "cake").await;
    let kept = bob.assert_kept(&[("f", "stew")]).await;
    bob.restore_conflict(&kept[0]).await.unwrap();
    ann.assert_reads("f", "stew").await;
    assert_eq!(errno(bob.drop_conflict(&kept[0]).await), "ENOENT");
    bob.assert_kept(&[("f", "cake")]).await;
    race("g", "a longer one", "pie").await;
    bob.assert_kept(&[("g", "a longer one")]).await;

    let mut careful = ann.draft("f", mode("r+").if_unchanged(true), "mine").await;
    let mut first = ann.draft("new", &mode("wx"), "mine").await;
    for name in ["f", "new"] {
        bob.write(name, "theirs").await.unwrap();
    }
    assert_eq!([errno(careful.close().await), errno(first.close().await)], ["ESTALE", "EEXIST"]);
}

#[tokio::test]
async fn delayed_changes_arrive_in_order_or_are_kept_as_conflicts() {
    let server = Server::with_term(2 * TERM).await;
    let mut owner = Caching::Delayed.start(server.address(), "owner").await;
    owner.create_dir_all("own/d").await.unwrap();
    for number in 0..20 {
        owner.write("own/d/new", noise(number, 200 * KIB)).await.unwrap();
        owner.rename("own/d/new", "own/last").await.unwrap();
    }
    assert_eq!(owner.sync().await.unwrap(), []);
    owner.write("own/d/late", "mine").await.unwrap();
    owner.daemon.kill().await;
    let other = Proxy::start(server.address()).await;
    promptly(other.remove_dir("own/d")).await.unwrap();
    owner.start_again().await;
    assert_eq!(owner.sync().await.unwrap().len(), 1);
    other.assert_kept(&[("own/d/late", "mine")]).await;
    other.assert_reads("own/last", noise(19, 200 * KIB)).await;
}
