//! One run's set-up: an empty export in a folder of its own, and real daemons on it.
//!
//! Daemons borrow the rig, so they end before its folder is removed.

use std::fs;
use std::io::{BufRead, Read};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::mounted::Mounted;
use crate::process::Process;
use crate::scenarios::Bench;
use crate::scratch::Scratch;

const TIME_TO_START: Duration = Duration::from_secs(30);

pub(crate) struct Rig<'a> {
    bench: &'a Bench,
    folder: Scratch,
}

/// A server or proxy that has said it is ready.
pub(crate) struct Daemon<'a> {
    pub(crate) process: Process,
    pub(crate) address: String,
    /// A server's state folder or a proxy's cache folder.
    pub(crate) folder: PathBuf,
    rig: &'a Rig<'a>,
}

impl<'a> Rig<'a> {
    pub(crate) fn new(bench: &'a Bench) -> Result<Self> {
        let rig = Self { bench, folder: Scratch::new(bench.scratch.path())? };
        fs::create_dir(rig.local("export"))?;
        Ok(rig)
    }

    /// A path outside the export.
    pub(crate) fn local(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Where the remote path `name` is on the server's disk.
    pub(crate) fn exported(&self, name: &str) -> PathBuf {
        self.local("export").join(name)
    }

    pub(crate) fn server(&self, flags: &[&str]) -> Result<Daemon<'_>> {
        let root = self.local("export");
        let root = root.to_str().context("the scratch folder's name is not UTF-8")?;
        self.any_server("state", &[&["--listen", "127.0.0.1:0", "--root", root], flags].concat())
    }

    /// `flags` say what it exports, and where.
    pub(crate) fn any_server(&self, state: &str, flags: &[&str]) -> Result<Daemon<'_>> {
        let (state, mut command) = (self.local(state), self.bench.larder()?);
        command.args(["serve", "--insecure"]).args(flags).arg("--state-dir").arg(&state);
        self.start(&mut command, state).context("the server did not start")
    }

    /// Starts a proxy of the server, or the relay, at `server`. A new `name` has an empty cache.
    pub(crate) fn proxy(
        &self,
        name: &str,
        server: &str,
        cache_bytes: u64,
        flags: &[&str],
    ) -> Result<Daemon<'_>> {
        self.start_proxy(self.bench.larder()?.arg("proxy").args(flags), name, server, cache_bytes)
    }

    /// Mounts the server at `server`, with leases and an empty cache.
    pub(crate) fn mount(
        &self,
        server: &str,
        cache_bytes: u64,
        flags: &[&str],
    ) -> Result<Mounted<'_>> {
        let path = self.local("mount");
        fs::create_dir(&path)?;
        let mut command = self.bench.larder()?;
        command.args(["mount", "--freshness", "lease"]).args(flags).arg(&path);
        Ok(Mounted { daemon: self.start_proxy(&mut command, "mount", server, cache_bytes)?, path })
    }

    fn start_proxy(
        &self,
        command: &mut Command,
        name: &str,
        server: &str,
        cache_bytes: u64,
    ) -> Result<Daemon<'_>> {
        let cache = self.local(&format!("{name}.cache"));
        let socket = format!("unix:{}.sock", self.local(name).display());
        command.args(["--insecure", "--server", server, "--listen", &socket]);
        command.args(["--cache-size", &cache_bytes.to_string(), "--cache-dir"]).arg(&cache);
        let mut proxy = self.start(command, cache).context("a proxy did not start")?;
        // The last word of the ready line is only part of a path that has spaces.
        proxy.address = socket;
        Ok(proxy)
    }

    /// The seconds that `work` takes, starting with no dirty pages.
    pub(crate) fn time(&self, work: impl FnOnce() -> Result<()>) -> Result<f64> {
        self.folder.sync()?;
        let start = Instant::now();
        work()?;
        Ok(start.elapsed().as_secs_f64())
    }

    fn start(&self, command: &mut Command, folder: PathBuf) -> Result<Daemon<'_>> {
        let mut process = Process::spawn(command)?;
        let stdout = process.stdout()?;
        let (sender, first_line) = mpsc::sync_channel(1);
        std::thread::spawn(move || {
            // Reads to the end, so that a daemon that prints more never blocks.
            for line in stdout.lines().map_while(Result::ok) {
                let _ = sender.try_send(line);
            }
        });
        let line = first_line.recv_timeout(TIME_TO_START).ok();
        let address = line.as_deref().and_then(|line| line.split_whitespace().next_back());
        let address = address.context("it printed no address")?.to_owned();
        Ok(Daemon { process, address, folder, rig: self })
    }
}

/// Client commands, for a proxy. A time runs from the command's start to its exit.
impl Daemon<'_> {
    pub(crate) fn client(&self, args: &[&str]) -> Result<Command> {
        let mut command = self.rig.bench.larder()?;
        command.args(["--proxy", &self.address]).args(args);
        Ok(command)
    }

    pub(crate) fn get(&self, flags: &[&str], remote: &str, local: &Path) -> Result<f64> {
        self.time(self.client(&["get"])?.args(flags).arg(remote).arg(local))
    }

    pub(crate) fn put(&self, flags: &[&str], local: &Path, remote: &str) -> Result<f64> {
        self.time(self.client(&["put"])?.args(flags).arg(local).arg(remote))
    }

    /// One of the integers of `stats --json`.
    pub(crate) fn counter(&self, name: &str) -> Result<u64> {
        self.stats()?[name].as_u64().with_context(|| format!("the stats have no {name}"))
    }

    pub(crate) fn stats(&self) -> Result<serde_json::Value> {
        Ok(serde_json::from_str(&Process::output(&mut self.client(&["stats", "--json"])?)?)?)
    }

    /// Runs `cat`, and compares what it prints as it comes, which takes no room on disk.
    pub(crate) fn expect_content(&self, remote: &str, content: &[u8]) -> Result<()> {
        let mut cat = Process::spawn(&mut self.client(&["cat", remote])?)?;
        let (mut printed, mut buffer) = (cat.stdout()?, vec![0; 1 << 16]);
        for block in content.chunks(buffer.len()) {
            let found = &mut buffer[..block.len()];
            printed.read_exact(found).with_context(|| format!("`cat {remote}` ended early"))?;
            ensure!(found == block, "`cat {remote}` printed wrong bytes");
        }
        ensure!(printed.read(&mut buffer)? == 0, "`cat {remote}` printed too much");
        cat.finish()
    }

    fn time(&self, command: &mut Command) -> Result<f64> {
        self.rig.time(|| Process::output(command).map(drop))
    }
}
