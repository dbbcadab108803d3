//! A step that arrives late hits nothing but what its proxy saw, at any path that it touches.

use larder_client::AttributeUpdate;

use super::{raw, with_owner};
use crate::harness::*;

/// Kills the proxy, lets `meanwhile` edit the export, and returns what the next sync reports.
async fn report_after(proxy: &mut Proxy, meanwhile: impl FnOnce()) -> String {
    proxy.daemon.kill().await;
    meanwhile();
    proxy.start_again().await;
    promptly(proxy.sync()).await.unwrap_err().to_string()
}

#[track_caller]
fn assert_names(report: &str, paths: &[&str]) {
    for path in paths {
        assert!(report.contains(&format!("{path}: a delayed")), "{path} is not in: {report}");
    }
}

#[tokio::test]
async fn file_that_another_proxy_wrote_is_not_moved_and_removed_in_place_of_the_owners() {
    let (server, mut proxy) = with_owner(2 * TERM).await;
    proxy.write("own/a", "mine").await.unwrap();
    proxy.sync().await.unwrap();
    proxy.rename("own/a", "own/b").await.unwrap();
    proxy.remove_file("own/b").await.unwrap();
    proxy.daemon.kill().await;
    let other = Proxy::start(server.address()).await;
    promptly(other.write("own/a", "theirs")).await.unwrap();
    proxy.start_again().await;
    proxy.run("sync").await.assert_fails(1, "own/a");
    other.assert_reads("own/a", "theirs").await;
}

#[tokio::test]
async fn steps_that_build_on_a_skipped_one_destroy_nothing() {
    let (server, mut proxy) = with_owner(ENDLESS).await;
    for name in ["own/a", "own/target", "own/x"] {
        proxy.write(name, "old").await.unwrap();
    }
    proxy.sync().await.unwrap();
    proxy.rename("own/a", "own/b").await.unwrap();
    proxy.set_attributes("own/b", AttributeUpdate::new().mode(0o666)).await.unwrap();
    proxy.rename("own/b", "own/target").await.unwrap();
    proxy.write("own/target", "mine").await.unwrap();
    // This one becomes a conflict, so the rename behind it has nothing to move.
    proxy.write("own/x", "also mine").await.unwrap();
    proxy.rename("own/x", "own/y").await.unwrap();
    proxy.remove_file("own/y").await.unwrap();
    let theirs = ["own/a", "own/b", "own/x"];
    let report = report_after(&mut proxy, || {
        for name in theirs {
            server.disk.write(name, name);
            server.disk.chmod(name, 0o600);
        }
    });
    assert_names(&report.await, &theirs);
    for name in theirs {
        server.disk.assert_holds(name, name);
        assert_eq!(server.disk.mode(name), 0o600);
    }
    server.disk.assert_holds("own/target", "old");
    let mut kept: Vec<_> = proxy.kept().await.into_iter().map(|[_, _, text]| text).collect();
    kept.sort();
    assert_eq!(kept, ["also mine", "mine"]);
}

#[tokio::test]
async fn directory_that_somebody_else_put_there_is_not_moved_opened_or_removed() {
    let (server, mut proxy) = with_owner(ENDLESS).await;
    for name in ["own/moved", "own/opened", "own/removed", "own/source"] {
        proxy.create_dir(name).await.unwrap();
    }
    proxy.write("own/file", "mine").await.unwrap();
    proxy.sync().await.unwrap();
    proxy.rename("own/moved", "own/away").await.unwrap();
    proxy.remove_dir("own/removed").await.unwrap();
    proxy.rename("own/source", "own/target").await.unwrap();
    proxy.create_dir("own/made").await.unwrap();
    for name in ["own/opened", "own/file", "own/made"] {
        proxy.set_attributes(name, AttributeUpdate::new().mode(0o777)).await.unwrap();
    }
    let replaced = ["own/moved", "own/opened", "own/removed", "own/file"];
    let theirs = [&replaced[..], &["own/target", "own/made"]].concat();
    let report = report_after(&mut proxy, || {
        for name in replaced {
            server.disk.rename(name, &name[4..]);
        }
        for name in &theirs {
            server.disk.mkdir(name);
            server.disk.chmod(name, 0o700);
        }
    });
    assert_names(&report.await, &[&replaced[..], &["own/source", "own/made"]].concat());
    for name in theirs {
        assert_eq!(server.disk.mode(name), 0o700, "{name}");
    }
    assert!(server.disk.has("own/source") && !server.disk.has("own/away"));
}

#[tokio::test]
async fn private_files_stay_out_of_a_more_open_directory_that_somebody_else_put_there() {
    let (server, mut proxy) = with_owner(ENDLESS).await;
    proxy.create_dir_with_mode("own/source", 0o700).await.unwrap();
    proxy.create_dir_with_mode("own/made", 0o700).await.unwrap();
    proxy.rename("own/source", "own/moved").await.unwrap();
    for name in ["own/closed", "own/public"] {
        proxy.create_dir_with_mode(name, 0o755).await.unwrap();
    }
    proxy.set_attributes("own/closed", AttributeUpdate::new().mode(0o700)).await.unwrap();
    let private = ["own/made", "own/moved", "own/closed"];
    for name in private.iter().chain(&["own/public"]) {
        proxy.create_dir(format!("{name}/d")).await.unwrap();
        proxy.write(format!("{name}/small"), "secret").await.unwrap();
        proxy.write(format!("{name}/large"), noise(1, SMALL)).await.unwrap();
    }
    let report = report_after(&mut proxy, || {
        for name in private.iter().chain(&["own/public"]) {
            server.disk.mkdir(name);
            server.disk.chmod(name, 0o755);
        }
    });
    assert_names(&report.await, &["own/made/d", "own/moved/d", "own/closed/d"]);
    for name in private {
        assert_eq!(std::fs::read_dir(server.disk.path(name)).unwrap().count(), 0, "{name}");
    }
    assert_eq!(proxy.run("conflicts --json").await.json().as_array().unwrap().len(), 6);
    server.disk.assert_holds("own/public/small", "secret");
}

#[tokio::test]
async fn work_of_others_in_a_tree_outlives_its_move_and_removal() {
    let (server, mut proxy) = with_owner(ENDLESS).await;
    proxy.create_dir("own/d").await.unwrap();
    for name in ["own/d/edited", "own/d/plain"] {
        proxy.write(name, "mine").await.unwrap();
    }
    proxy.sync().await.unwrap();
    proxy.rename("own/d", "own/e").await.unwrap();
    proxy.rename("own/e/edited", "own/e/plain").await.unwrap();
    proxy.remove_file("own/e/plain").await.unwrap();
    proxy.remove_dir("own/e").await.unwrap();
    let report = report_after(&mut proxy, || {
        server.disk.write("own/d/edited", "theirs");
        server.disk.write("own/d/new", "theirs");
    });
    assert_names(&report.await, &["own/e/edited", "own/e"]);
    server.disk.assert_holds("own/e/edited", "theirs");
    server.disk.assert_holds("own/e/new", "theirs");
}

#[tokio::test]
async fn owners_own_entries_are_recognised_after_both_sides_have_restarted() {
    let (mut server, mut proxy) = with_owner(ENDLESS).await;
    proxy.create_dir("own/d").await.unwrap();
    proxy.write("own/d/small", "mine").await.unwrap();
    proxy.write("own/d/large", noise(1, SMALL)).await.unwrap();
    proxy.symlink("small", "own/d/link").await.unwrap();
    proxy.sync().await.unwrap();
    proxy.rename("own/d", "own/e").await.unwrap();
    for name in ["small", "large", "link"] {
        proxy.rename(format!("own/e/{name}"), format!("own/{name}")).await.unwrap();
    }
    proxy.remove_dir("own/e").await.unwrap();
    proxy.set_attributes("own", AttributeUpdate::new().mode(0o750)).await.unwrap();
    proxy.daemon.kill().await;
    super::repeats::restart_without(&mut server, &["changes", "marks"]).await;
    proxy.start_again().await;
    assert_eq!(promptly(proxy.sync()).await.unwrap(), []);
    server.disk.assert_holds("own/link", "mine");
    assert_eq!((server.disk.mode("own"), files_under(&server.disk.path("own")).len()), (0o750, 4));
}

#[tokio::test]
async fn rename_that_names_no_source_lets_only_its_senders_own_file_be_removed() {
    let server = Server::start().await;
    server.disk.mkdir("own");
    let files = [raw::write(1, "own/mine", "mine"), raw::write(2, "own/edited", "mine")];
    assert_eq!(raw::send(&server, &files).await, [false; 2]);
    server.disk.write("own/edited", "theirs");
    let steps = [
        raw::rename(3, "own/mine", "own/a"),
        raw::remove(4, "own/a", 3),
        raw::rename(5, "own/edited", "own/b"),
        raw::remove(6, "own/b", 5),
    ];
    assert_eq!(raw::send(&server, &steps).await, [false, false, false, true]);
    server.disk.assert_holds("own/b", "theirs");
    assert!(!server.disk.has("own/a"));
}

#[tokio::test]
async fn edit_on_the_server_shows_although_an_unsent_rename_has_moved_a_write_to_its_file() {
    let (server, proxy) = with_owner(ENDLESS).await;
    proxy.write("own/f", "old").await.unwrap();
    proxy.sync().await.unwrap();
    proxy.rename("own", "moved").await.unwrap();
    proxy.write("moved/f", "mine").await.unwrap();
    server.disk.write("own/f", "theirs");

    until("the journal is sent", async || proxy.counts().await.unsent_files == 0).await;
    proxy.assert_reads("moved/f", "theirs").await;
    proxy.run("sync").await.assert_fails(1, "moved/f: CONFLICT");
}

#[tokio::test]
async fn file_that_a_program_has_appended_to_as_well_is_neither_removed_nor_misread() {
    let (server, proxy) = with_owner(ENDLESS).await;
    proxy.write("own/f", "old").await.unwrap();
    proxy.sync().await.unwrap();
    proxy.draft("own/f", &mode("a"), " mine").await.close().await.unwrap();
    proxy.rename("own/f", "own/g").await.unwrap();
    proxy.remove_file("own/g").await.unwrap();
    server.disk.sh("printf ' theirs' >> own/f").await.bytes();

    proxy.run("sync").await.assert_fails(1, "a delayed rename to own/g was not applied");
    server.disk.assert_holds("own/f", "old theirs mine");
    proxy.assert_reads("own/f", "old theirs mine").await;
}
