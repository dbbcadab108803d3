//! A closed file that the server lacks is counted, fails `sync`, and is sent whole.

mod retries;

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use rustix::mount::UnmountFlags;
use rustix::process::Signal;

use crate::harness::*;

/// More than half of the mount's cache, which is the most that the journal takes.
const UNJOURNALED: usize = 10 * MIB;

/// A mount whose server can be cut off, and on which `f` was "old".
struct Scene {
    server: Server,
    relay: Relay,
    mount: Mount,
}

impl Scene {
    async fn start() -> Self {
        Self::with(&[]).await
    }

    async fn with(flags: &[&str]) -> Self {
        let server = Server::with_term(ENDLESS).await;
        server.disk.write("f", "old");
        let relay = Relay::start(server.address()).await;
        let mount =
            Mount::with(Caching::Lease, relay.address(), &[&["--timeout", "1s"], flags].concat())
                .await;
        Self { server, relay, mount }
    }

    /// Writes `f`, cuts the link, and closes a duplicate, which sends no RELEASE.
    async fn fail_to_close(&self, content: &[u8]) -> File {
        let mut file = self.mount.open("f", "w").unwrap();
        file.write_all(content).unwrap();
        self.relay.cut();
        drop(file.try_clone().unwrap());
        file
    }

    async fn mend(&self) {
        self.relay.mend();
        self.mount.proxy.until_lease_held(true).await;
    }

    async fn assert_sync_fails(&self, cause: &str) {
        let error = promptly(self.mount.proxy.sync()).await.unwrap_err().to_string();
        assert!(error.contains(" f: ") && error.contains(cause), "{error}");
    }
}

#[test]
fn failed_close_counts_as_unsent_before_and_after_the_release() {
    isolated(async {
        for size in [MIB, UNJOURNALED] {
            let (scene, content) = (Scene::start().await, noise(1, size));
            let file = scene.fail_to_close(&content).await;
            let counts = scene.mount.proxy.counts().await;
            assert_eq!((counts.unsent_files, counts.unsent_bytes), (1, size as u64));
            scene.assert_sync_fails("1 unsent").await;
            drop(file);
            scene.mount.proxy.run("sync").await.assert_fails(1, "1 unsent");
            assert_eq!(scene.mount.proxy.counts().await.unsent_files, 1);
            scene.server.disk.assert_holds("f", "old");

            scene.mend().await;
            scene.mount.proxy.run("sync").await.bytes();
            scene.server.disk.assert_holds("f", &content);
            assert_eq!(scene.mount.proxy.counts().await.unsent_files, 0);
        }
    });
}

#[test]
fn failed_close_is_not_published_while_a_program_writes_the_file_again() {
    isolated(async {
        let (scene, mut content) = (Scene::start().await, noise(1, UNJOURNALED));
        drop(scene.fail_to_close(&content).await);
        scene.assert_sync_fails("only while the mount runs").await;
        // From here on no child process may start, for it would close the file.
        let file = File::options().write(true).open(scene.mount.path("f")).unwrap();
        file.write_all_at(b"first half", 0).unwrap();
        scene.mend().await;
        scene.assert_sync_fails("writing it again").await;
        scene.server.disk.assert_holds("f", "old");
        assert_eq!(scene.mount.proxy.counts().await.unsent_files, 1);

        file.write_all_at(b", second half", 10).unwrap();
        drop(file);
        content[..23].copy_from_slice(b"first half, second half");
        scene.server.disk.assert_holds("f", &content);
        assert_eq!(scene.mount.proxy.sync().await.unwrap().len(), 0);
    });
}

#[test]
fn failed_close_is_sent_unasked_though_an_idle_writer_has_the_file_open() {
    isolated(async {
        let scene = Scene::start().await;
        let _idle = scene.fail_to_close(b"new").await;
        scene.mend().await;
        until("it is sent", async || fs::read(scene.server.disk.path("f")).unwrap() == b"new")
            .await;
    });
}

#[test]
fn removing_the_file_discards_a_failed_close() {
    isolated(async {
        let (mut scene, content) = (Scene::start().await, noise(1, UNJOURNALED));
        let file = scene.fail_to_close(&content).await;
        // This keeps the retry from publishing it first.
        file.write_all_at(b"more", 0).unwrap();
        scene.mend().await;
        scene.mount.remove("f");
        assert_eq!(scene.mount.proxy.counts().await.unsent_files, 0);
        drop(file);
        assert_eq!(scene.mount.unmount().await, Some(0));
        assert_eq!(scene.server.disk.names(), [""; 0]);
    });
}

#[test]
fn sync_covers_a_mapping_that_has_just_ended() {
    isolated(async {
        let scene = Scene::start().await;
        let mut writer = Puppet::open(&scene.mount, "f", "r+").await;
        for round in 100..120 {
            writer.does(&["map w", "close", &format!("poke {round}"), "unmap"]).await;
            scene.mount.proxy.sync().await.unwrap();
            scene.server.disk.assert_holds("f", round.to_string());
            writer.does(&["open r+"]).await;
        }
        writer.does(&["map w", "close", "poke cut"]).await;
        scene.relay.cut();
        writer.does(&["unmap"]).await;
        scene.assert_sync_fails("1 unsent").await;
    });
}

#[test]
fn mount_that_is_told_to_stop_waits_for_the_server_to_take_a_large_file() {
    isolated(async {
        let (mut scene, content) = (Scene::start().await, noise(1, UNJOURNALED));
        drop(scene.fail_to_close(&content).await);
        let daemon = &mut scene.mount.proxy.daemon;
        daemon.signal(Signal::TERM);
        until("the mount says why it stays", async || daemon.log().contains("waits until")).await;
        scene.relay.mend();
        assert_eq!(daemon.ended().await.code(), Some(0));
        scene.server.disk.assert_holds("f", &content);
        scene.mount.proxy.start_again().await;
        scene.mount.proxy.run("sync").await.bytes();
    });
}

#[test]
fn sync_tells_of_a_large_file_that_died_with_its_mount() {
    isolated(async {
        let mut scene = Scene::start().await;
        drop(scene.fail_to_close(&noise(1, UNJOURNALED)).await);
        scene.mount.proxy.daemon.kill().await;
        let plain_sync = scene.mount.proxy.daemon.home.larder(&["sync"]);
        finish(plain_sync, b"").await.assert_fails(1, "is not running");
        scene.relay.mend();
        scene.mount.proxy.start_again().await;
        scene.mount.proxy.run("sync").await.assert_fails(1, "f: its changes are LOST");
        scene.server.disk.assert_holds("f", "old");
    });
}

#[test]
fn sync_tells_of_a_mapping_that_died_with_its_mount_during_the_first_attempt() {
    isolated(async {
        let (server, [mut mount]) = Mount::several(Caching::Lease).await;
        server.disk.write("f", "old");
        let mut writer = Puppet::open(&mount, "f", "r+").await;
        writer.does(&["map w", "close", "poke new"]).await;
        server.daemon.freeze().await;
        writer.does(&["unmap"]).await;
        let cache = mount.proxy.cache_dir();
        let is_mark = |(path, _): &(std::path::PathBuf, _)| path.is_symlink();
        until("it is marked", async || files_under(&cache).iter().any(is_mark)).await;
        assert!(!mount.proxy.daemon.log().contains("cannot publish"));
        mount.proxy.daemon.kill().await;
        server.daemon.thaw();
        mount.proxy.start_again().await;
        mount.proxy.run("sync").await.assert_fails(1, "f: its changes are LOST");
    });
}

#[test]
fn large_file_that_is_half_written_at_sigterm_is_kept_as_a_conflict() {
    isolated(async {
        let (server, [mut mount]) = Mount::several(Caching::Lease).await;
        server.disk.write("f", "old");
        let (mut file, content) = (mount.open("f", "w").unwrap(), noise(1, UNJOURNALED));
        file.write_all(&content).unwrap();
        assert_eq!(mount.proxy.daemon.terminate().await, Some(1));
        assert!(mount.proxy.daemon.log().contains("`larder conflicts`: f ("));
        server.disk.assert_holds("f", "old");
        let other = Proxy::start(server.address()).await;
        let kept = other.run("conflicts --json").await.json();
        let line = format!("conflicts cat {}", kept[0]["id"].as_str().unwrap());
        assert_same(&other.run(&line).await.bytes(), &content, "the conflict");
        mount.proxy.start_again().await;
        mount.proxy.run("sync").await.assert_fails(1, "f: CONFLICT");
    });
}

#[test]
fn forced_unmount_publishes_no_half_of_a_write() {
    isolated(async {
        if !is_root() {
            return skip("only root can force an unmount");
        }
        let (server, [mut mount]) = Mount::several(Caching::Lease).await;
        mount.write("f", "whole");
        let mut writer = Puppet::open(&mount, "f", "w").await;
        writer.does(&["write half"]).await;
        rustix::mount::unmount(mount.path(""), UnmountFlags::FORCE | UnmountFlags::DETACH).unwrap();
        assert_eq!(mount.proxy.daemon.ended().await.code(), Some(1));
        server.disk.assert_holds("f", "whole");
        Proxy::start(server.address()).await.assert_kept(&[("f", "half")]).await;
    });
}
