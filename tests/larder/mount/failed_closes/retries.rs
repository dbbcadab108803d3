//! A failed close is retried on the same terms whether or not the journal can hold it.

use std::fs;
use std::io::Write;
use std::os::unix::fs::FileExt;

use rustix::process::Signal;

use super::{Scene, UNJOURNALED};
use crate::harness::*;

impl Scene {
    /// Puts another directory, or the first one again, behind the same address.
    async fn serve_instead(&mut self, root: &str) {
        self.relay.cut();
        self.mount.proxy.until_lease_held(false).await;
        self.server.daemon.kill().await;
        self.server.daemon.set_flag("--root", root);
        self.server.daemon.start_again().await;
        self.mend().await;
    }

    /// Closes an edit of `f`, which is not cached, while the link is cut. Then replaces the file
    /// and restarts the server, so that nobody has the version that was edited.
    async fn lose_the_base(&mut self) {
        self.server.disk.write("f", noise(1, UNJOURNALED));
        self.serve_instead("export").await;
        let file = self.mount.open("f", "r+").unwrap();
        file.write_all_at(b"edit", 100).unwrap();
        self.relay.cut();
        drop(file);
        self.server.daemon.kill().await;
        self.server.disk.write("newer", "theirs");
        self.server.disk.rename("newer", "f");
        self.server.daemon.start_again().await;
    }

    async fn assert_conflict(&self, content: &[u8]) {
        let kept = self.mount.proxy.run("conflicts --json").await.json();
        assert_eq!(kept.as_array().unwrap().len(), 1, "{kept}");
        assert_eq!(kept[0]["reason"], "unsent");
        let line = format!("conflicts cat {}", kept[0]["id"].as_str().unwrap());
        assert_same(&self.mount.proxy.run(&line).await.bytes(), content, "the conflict");
    }

    async fn restart_mount(&mut self) {
        self.mount.proxy.daemon.kill().await;
        self.mount.proxy.start_again().await;
    }
}

#[test]
fn failed_close_waits_for_its_own_export_unless_it_is_redirected() {
    isolated(async {
        for (size, redirects) in [(MIB, false), (UNJOURNALED, false), (UNJOURNALED, true)] {
            let (mut scene, content) = (Scene::start().await, noise(1, size));
            drop(scene.fail_to_close(&content).await);
            scene.server.daemon.home.mkdir("other");
            scene.server.daemon.home.write("other/f", "precious");
            scene.serve_instead("other").await;
            scene.mount.proxy.run("sync").await.assert_fails(1, "has another export now");
            assert!(fs::remove_file(scene.mount.path("f")).is_err());
            if redirects {
                scene.mount.proxy.run("sync --redirect").await.assert_fails(1, "f: CONFLICT");
                scene.assert_conflict(&content).await;
            } else {
                scene.serve_instead("export").await;
                scene.mount.proxy.run("sync").await.bytes();
                scene.server.disk.assert_holds("f", &content);
            }
            scene.server.daemon.home.assert_holds("other/f", "precious");
        }
    });
}

#[test]
fn descriptor_that_is_open_while_the_export_is_swapped_writes_to_its_own() {
    isolated(async {
        let mut scene = Scene::start().await;
        let mut file = scene.mount.open("f", "a").unwrap();
        scene.server.daemon.home.mkdir("other");
        scene.server.daemon.home.write("other/f", "precious");
        scene.serve_instead("other").await;
        file.write_all(b", and more").unwrap();
        assert_eq!(refusal(file.sync_all()), rustix::io::Errno::XDEV);
        drop(file);
        scene.mount.proxy.run("sync").await.assert_fails(1, "has another export now");
        scene.serve_instead("export").await;
        scene.mount.proxy.run("sync").await.bytes();
        scene.server.disk.assert_holds("f", "old, and more");
        scene.server.daemon.home.assert_holds("other/f", "precious");
    });
}

#[test]
fn failed_close_becomes_a_reported_conflict_if_the_file_has_changed() {
    isolated(async {
        for size in [MIB, UNJOURNALED] {
            let (mut scene, content) = (Scene::start().await, noise(1, size));
            drop(scene.fail_to_close(&content).await);
            scene.server.disk.write("f", "newer");
            scene.mend().await;
            scene.mount.proxy.run("sync").await.assert_fails(1, "f: CONFLICT");
            scene.server.disk.assert_holds("f", "newer");
            scene.mount.assert_holds("f", "newer");
            scene.assert_conflict(&content).await;
            scene.restart_mount().await;
            scene.mount.proxy.run("sync").await.assert_fails(1, "f: CONFLICT");
            scene.mount.proxy.run("sync --acknowledge").await.bytes();
        }
    });
}

#[test]
fn retry_behind_an_idle_writer_replaces_no_newer_work() {
    isolated(async {
        let scene = Scene::start().await;
        let _idle = scene.fail_to_close(b"mine").await;
        scene.server.disk.write("f", "newer");
        scene.mend().await;
        scene.assert_sync_fails("has changed").await;
        scene.server.disk.assert_holds("f", "newer");
    });
}

#[test]
fn discarding_a_stuck_write_leaves_the_servers_version() {
    isolated(async {
        for size in [MIB, UNJOURNALED] {
            let mut scene = Scene::start().await;
            let program = scene.server.disk.open("f", "a").unwrap();
            scene.mount.open("f", "w").unwrap().write_all(&noise(1, size)).unwrap();
            scene.mount.proxy.run("sync").await.assert_fails(1, "open for writing");
            scene.mount.proxy.run("sync --discard g").await.assert_fails(1, "no unsent write");
            scene.mount.proxy.run("sync --discard f").await.bytes();
            drop(program);
            scene.mount.assert_holds("f", "old");
            scene.restart_mount().await;
            scene.mount.proxy.run("sync").await.bytes();
            scene.server.disk.assert_holds("f", "old");
        }
    });
}

#[test]
fn failed_append_to_a_large_file_stays_an_append() {
    isolated(async {
        let (mut scene, base) = (Scene::start().await, noise(1, UNJOURNALED));
        scene.server.disk.write("f", &base);
        scene.serve_instead("export").await;
        let mut program = scene.server.disk.open("f", "a").unwrap();
        let mut file = scene.mount.open("f", "a").unwrap();
        file.write_all(b"mine").unwrap();
        scene.relay.cut();
        drop(file);
        program.write_all(b"theirs").unwrap();
        scene.mend().await;
        scene.mount.proxy.run("sync").await.bytes();
        scene.server.disk.assert_holds("f", [&base[..], b"theirsmine"].concat());
    });
}

#[test]
fn failed_close_becomes_a_conflict_if_its_directory_is_gone() {
    isolated(async {
        for size in [MIB, UNJOURNALED] {
            let (scene, content) = (Scene::start().await, noise(1, size));
            scene.mount.mkdir("d");
            let mut file = scene.mount.open("d/f", "w").unwrap();
            file.write_all(&content).unwrap();
            fs::remove_dir_all(scene.server.disk.path("d")).unwrap();
            drop(file);
            scene.mount.proxy.run("sync").await.assert_fails(1, "d/f: CONFLICT");
            scene.assert_conflict(&content).await;
            scene.mount.proxy.run("sync --acknowledge").await.bytes();
        }
    });
}

#[test]
fn edit_whose_base_is_gone_is_kept_with_holes_and_reported() {
    isolated(async {
        for is_stopping in [false, true] {
            let mut scene = Scene::start().await;
            scene.lose_the_base().await;
            if is_stopping {
                let daemon = &mut scene.mount.proxy.daemon;
                daemon.signal(Signal::TERM);
                daemon.ended().await;
                scene.relay.mend();
                scene.mount.proxy.start_again().await;
            } else {
                scene.mend().await;
                scene.mount.proxy.run("sync").await.assert_fails(1, "with zeros");
                scene.mount.assert_holds("f", "theirs");
                scene.restart_mount().await;
            }
            scene.mount.proxy.run("sync").await.assert_fails(1, "with zeros");
            let mut left = vec![0; UNJOURNALED];
            left[100..104].copy_from_slice(b"edit");
            scene.assert_conflict(&left).await;
            scene.server.disk.assert_holds("f", "theirs");
            scene.mount.proxy.run("sync --acknowledge").await.bytes();
        }
    });
}

#[test]
fn write_whose_staged_part_is_gone_never_becomes_the_file() {
    isolated(async {
        let mut scene = Scene::with(&["--memory-cache", "0"]).await;
        // Too large for the cache, so that the server has the only copy of its start.
        drop(scene.fail_to_close(&noise(1, 3 * UNJOURNALED)).await);
        scene.serve_instead("export").await;
        let synced = scene.mount.proxy.run("sync").await;
        synced.assert_fails(1, "with zeros");
        synced.assert_fails(1, "f: CONFLICT");
        scene.server.disk.assert_holds("f", "old");
        scene.mount.assert_holds("f", "old");
        scene.mount.proxy.run("sync --acknowledge").await.bytes();
    });
}
