//! A `larder proxy` process, which derefs to a client of it.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use larder_client::{Client, File, Stats};
use tokio::process::Command;

use super::disk::DiskWatch;
use super::{Daemon, MIB, Outcome, Sandbox, assert_same, finish, mode, until};

pub(crate) struct Proxy {
    client: Client,
    cache_bytes: usize,
    pub daemon: Daemon,
    /// The working directory of the commands that [`Self::run`] runs.
    pub local: Sandbox,
}

impl Proxy {
    /// A proxy with a cache of 16 MiB.
    pub(crate) async fn start(server: &str) -> Self {
        Self::with(server, 16 * MIB, &[]).await
    }

    pub(crate) async fn with(server: &str, cache_bytes: usize, flags: &[&str]) -> Self {
        Self::launch(&["proxy"], server, cache_bytes, flags).await
    }

    /// `command` is any that takes a proxy's flags and serves its socket.
    pub(super) async fn launch(
        command: &[&str],
        server: &str,
        cache_bytes: usize,
        flags: &[&str],
    ) -> Self {
        Self::launch_in((Sandbox::new(), Vec::new()), command, server, cache_bytes, flags).await
    }

    /// A proxy whose cache folder is a file system of this size, far below its `--cache-size`.
    pub(crate) async fn on_small_disk(server: &str, bytes: usize, flags: &[&str]) -> Option<Self> {
        let home = Sandbox::new();
        let wrapper = home.small_disk("cache", bytes)?;
        Some(Self::launch_in((home, wrapper), &["proxy"], server, 64 * bytes, flags).await)
    }

    async fn launch_in(
        (home, wrapper): (Sandbox, Vec<String>),
        command: &[&str],
        server: &str,
        cache_bytes: usize,
        flags: &[&str],
    ) -> Self {
        let listen = format!("unix:{}", home.path("socket").display());
        let size = cache_bytes.to_string();
        let cache = ["--cache-dir", "cache", "--cache-size", &size];
        let insecure: &[_] = if flags.contains(&"--ticket") { &[] } else { &["--insecure"] };
        let args = [command, &["--server", server], insecure, &cache[..], flags].concat();
        let daemon = Daemon::start(home, wrapper, &args, &listen).await;
        Self { client: connect(&daemon).await, cache_bytes, daemon, local: Sandbox::new() }
    }

    /// Starts a stopped or killed proxy on the same cache, with a new client.
    pub(crate) async fn start_again(&mut self) {
        self.daemon.start_again().await;
        self.client = self.new_client().await;
    }

    /// Changes the size of the cache, for the next start.
    pub(crate) fn resize_cache(&mut self, bytes: usize) {
        self.daemon.set_flag("--cache-size", &bytes.to_string());
        self.cache_bytes = bytes;
    }

    pub(crate) async fn restart(&mut self) {
        self.daemon.stop().await;
        self.start_again().await;
    }

    /// A client with a connection of its own.
    pub(crate) async fn new_client(&self) -> Client {
        connect(&self.daemon).await
    }

    pub(crate) fn cache_dir(&self) -> PathBuf {
        self.daemon.home.path("cache")
    }

    /// Samples the cache folder as `du` would, to check it against the cache's size.
    pub(crate) fn watch_disk(&self) -> DiskWatch {
        DiskWatch::start(self.cache_dir(), self.cache_bytes as u64)
    }

    pub(crate) async fn counts(&self) -> Stats {
        self.stats().await.unwrap()
    }

    /// Opens a session with a mode of fopen(3).
    pub(crate) async fn session(&self, path: impl AsRef<Path>, letters: &str) -> File {
        self.open_with(path, &mode(letters)).await.unwrap()
    }

    /// Checks what a new session reads.
    pub(crate) async fn assert_reads(&self, path: impl AsRef<Path>, expected: impl AsRef<[u8]>) {
        let what = format!("{:?} through the proxy", path.as_ref());
        assert_same(&self.read(path).await.unwrap(), expected.as_ref(), &what);
    }

    pub(crate) async fn until_sessions(&self, count: u64) {
        until(("open sessions", count), async || self.counts().await.open_sessions == count).await;
    }

    /// `larder --proxy ADDRESS ARGS`.
    pub(crate) fn command(&self, args: &[impl AsRef<OsStr>]) -> Command {
        let mut command = self.local.larder(&["--proxy", self.daemon.address()]);
        command.args(args);
        command
    }

    /// Runs a client command, whose words are separated by spaces.
    pub(crate) async fn run(&self, line: &str) -> Outcome {
        self.run_with_input(line, b"").await
    }

    pub(crate) async fn run_with_input(&self, line: &str, input: &[u8]) -> Outcome {
        finish(self.command(&line.split(' ').collect::<Vec<_>>()), input).await
    }
}

impl std::ops::Deref for Proxy {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

async fn connect(daemon: &Daemon) -> Client {
    Client::connect(&daemon.address().parse().unwrap()).await.unwrap()
}
