//! `larder sync` without `--proxy` covers all of a user's proxies and mounts.

use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Child;

use crate::harness::*;

/// One user's home, with a server for that user's daemons.
struct User {
    server: Server,
    home: Sandbox,
}

/// A daemon that delays its writes. The harness's own would each have another home.
struct Delaying {
    child: Child,
    address: String,
    mountpoint: Option<std::path::PathBuf>,
}

impl User {
    async fn new() -> Self {
        Self { server: Server::with_term(ENDLESS).await, home: Sandbox::new() }
    }

    async fn start(&self, line: &str) -> Delaying {
        let words: Vec<_> = line.split(' ').collect();
        let mountpoint = (words[0] == "mount").then(|| self.home.path(words[1]));
        if mountpoint.is_some() {
            // It is there already if a killed mount has left it.
            let _ = std::fs::create_dir(self.home.path(words[1]));
        }
        let mut command = self.home.larder(&words);
        command.args(["--insecure", "--server", self.server.address()]);
        command.args(["--write", "delayed", "--write-delay", "1h"]);
        let mut child = command.stderr(Stdio::inherit()).spawn().unwrap();
        let mut ready = String::new();
        let mut stdout = BufReader::new(child.stdout.as_mut().unwrap());
        promptly(stdout.read_line(&mut ready)).await.unwrap();
        let address = ready.split_whitespace().last().expect("it ended at its start").to_owned();
        let daemon = Delaying { child, address, mountpoint };
        let stats = format!("--proxy {} stats --json", daemon.address);
        until("it has a lease", async || self.run(&stats).await.json()["lease_held"] == true).await;
        daemon
    }

    async fn run(&self, line: &str) -> Outcome {
        finish(self.home.larder(&line.split(' ').collect::<Vec<_>>()), b"").await
    }
}

impl Drop for Delaying {
    fn drop(&mut self) {
        let _ = self.child.start_kill();
        if let Some(mountpoint) = &self.mountpoint {
            let _ = std::process::Command::new("fusermount3").arg("-uz").arg(mountpoint).output();
        }
    }
}

#[test]
fn plain_sync_covers_every_daemon_and_a_named_proxy_only_itself() {
    isolated(async {
        let user = User::new().await;
        // Daemons that wrote in one directory would have each other's writes sent.
        let names = ["a", "b", "c", "p"];
        names.iter().for_each(|name| user.server.disk.mkdir(name));
        let sent = |file: &str| {
            Vec::from_iter(
                names.into_iter().filter(|it| user.server.disk.has(&format!("{it}/{file}"))),
            )
        };
        let _first = user.start("mount a").await;
        let second = user.start("mount b").await;
        let _third = user.start("mount c --listen unix:own.socket --cache-dir own").await;
        let proxy = user.start("proxy --listen 127.0.0.1:0").await;
        user.home.write("text", "text");
        let write_all = async |file: &str| {
            for name in ["a", "b", "c"] {
                user.home.write(format!("{name}/{name}/{file}"), name);
            }
            user.run(&format!("--proxy {} put text p/{file}", proxy.address)).await.bytes();
        };
        write_all("f").await;
        assert_eq!(sent("f"), [""; 0]);

        user.run(&format!("--proxy {} sync", second.address)).await.bytes();
        assert_eq!(sent("f"), ["b"]);
        let mut named = user.home.larder(&["sync"]);
        named.env("LARDER_PROXY", &proxy.address);
        finish(named, b"").await.bytes();
        assert_eq!(sent("f"), ["b", "p"]);

        write_all("later").await;
        let mut elsewhere = user.home.larder(&["sync"]);
        elsewhere.current_dir("/");
        assert_eq!(finish(elsewhere, b"").await.text(), "");
        assert_eq!([sent("f"), sent("later")], [names, names]);
    });
}

#[test]
fn plain_sync_fails_and_names_the_mount_that_cannot_send() {
    isolated(async {
        let mut user = User::new().await;
        let _first = user.start("mount a --timeout 1s").await;
        let second = user.start("mount b --timeout 1s").await;
        user.home.write("b/f", "text");
        user.server.daemon.kill().await;
        user.run("sync").await.assert_fails(1, &format!("--proxy {}: 1 unsent", second.address));
    });
}

#[test]
fn plain_sync_fails_while_a_killed_mount_has_unsent_files() {
    isolated(async {
        let user = User::new().await;
        let mut killed = user.start("mount a --cache-dir own").await;
        user.home.write("a/f", "text");
        killed.child.kill().await.unwrap();
        // This one takes over the default socket.
        let _other = user.start("mount b").await;
        let outcome = user.run("sync").await;
        for path in ["a", "own"] {
            outcome.assert_fails(1, user.home.path(path).to_str().unwrap());
        }

        let mut again = user.start("mount a --cache-dir own").await;
        user.run("sync").await.bytes();
        user.server.disk.assert_holds("f", "text");
        again.child.kill().await.unwrap();
        user.run("sync").await.bytes();
    });
}

#[test]
fn plain_sync_fails_while_a_mount_has_lost_its_socket_to_another() {
    isolated(async {
        let user = User::new().await;
        let first = user.start("mount a").await;
        user.home.write("a/f", "text");
        std::fs::remove_file(first.address.strip_prefix("unix:").unwrap()).unwrap();
        let _second = user.start(&format!("mount b --listen {}", first.address)).await;
        let lost = format!("the socket of the mount on {}", user.home.path("a").display());
        user.run("sync").await.assert_fails(1, &lost);
    });
}

#[test]
fn plain_sync_finds_a_mount_that_has_left_no_entry() {
    isolated(async {
        let user = User::new().await;
        let _mounts = [user.start("mount a").await, user.start("mount b").await];
        user.home.write("b/f", "text");
        std::fs::remove_dir_all(user.home.path("larder/daemons")).unwrap();
        user.run("sync").await.bytes();
        user.server.disk.assert_holds("f", "text");
    });
}
