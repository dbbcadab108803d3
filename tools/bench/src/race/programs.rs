//! Finds the programs of the race and starts them, free of the user's settings.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};

use super::system::Family;
use crate::process::{Process, wait_until};

pub(super) const SFTP_SERVER: &str = "/usr/lib/openssh/sftp-server";
pub(super) const TIME_TO_START: Duration = Duration::from_secs(30);
pub(super) const POLL_PERIOD: Duration = Duration::from_millis(5);
const LOG_LINES_SHOWN: usize = 5;

/// Makes commands whose home, and whose log, are in one folder.
pub(super) struct Programs {
    larder: PathBuf,
    pub(super) home: PathBuf,
}

impl Programs {
    pub(super) fn new(larder: &Path, home: &Path) -> Self {
        Self { larder: larder.to_owned(), home: home.to_owned() }
    }

    /// Looks beside `larder`, then where `tools/bench/setup` installs, then on the `PATH`.
    pub(super) fn command(&self, name: &str) -> Result<Command> {
        let places = [name.to_owned(), format!("../tools/rivals/bin/{name}")];
        let mut places = places.iter().map(|place| self.larder.with_file_name(place));
        let mut command = Command::new(places.find(|path| path.is_file()).unwrap_or(name.into()));
        let kept = ["PATH", "RUST_LOG"].map(|name| Some((name, std::env::var_os(name)?)));
        command.env_clear().envs(kept.into_iter().flatten());
        command.env("HOME", &self.home).env("GIT_CONFIG_NOSYSTEM", "1");
        command.stderr(File::options().create(true).append(true).open(self.log())?);
        if name == "juicefs" {
            command.arg("--no-agent");
        }
        Ok(command)
    }

    pub(super) fn log(&self) -> PathBuf {
        self.home.join("log")
    }

    /// The last lines that its programs logged.
    pub(super) fn last_logged(&self) -> String {
        let log = fs::read(self.log()).unwrap_or_default();
        let log = String::from_utf8_lossy(&log);
        let lines: Vec<_> = log.lines().collect();
        lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..].join("\n")
    }

    /// The first line of `name --version`, with the name if that has only a number.
    pub(super) fn version(&self, name: &str) -> Result<String> {
        let text = Process::output(self.command(name)?.arg("--version"));
        let text = text.with_context(|| format!("{name} is missing; run tools/bench/setup"))?;
        let line = text.lines().next().unwrap_or_default();
        Ok(if line.contains(' ') { line.to_owned() } else { format!("{name} {line}") })
    }

    /// The versions of everything that `family` runs. Fails if a program is missing.
    pub(super) fn versions(&self, family: Family) -> Result<Vec<String>> {
        let programs: &[_] = match family {
            Family::Local => &[("git", "--version", "git"), ("tar", "--version", "tar")],
            Family::Larder => &[("larder", "--version", "larder")],
            Family::Sshfs => &[("sshfs", "--version", "SSHFS"), ("socat", "-V", "socat version")],
            Family::Rclone => &[("rclone", "version", "rclone")],
            Family::Juicefs => &[
                ("juicefs", "version", "juicefs"),
                ("redis-server", "--version", "Redis"),
                ("rclone", "version", "rclone"),
            ],
        };
        let versions = programs.iter().map(|&(name, flag, start)| {
            let text = Process::output(self.command(name)?.arg(flag));
            let text = text.with_context(|| format!("{name} is missing; run tools/bench/setup"))?;
            let line = text.lines().find(|line| line.starts_with(start)).unwrap_or(name);
            // What follows these is about the build.
            let ends = [" sha=", " on "].iter().filter_map(|word| line.find(word));
            Ok(line[..ends.min().unwrap_or(line.len())].to_owned())
        });
        versions.collect()
    }
}

/// Starts the server that `command` makes for a free port, and waits until it listens.
pub(super) fn listen(
    command: impl FnOnce(SocketAddr) -> Result<Command>,
) -> Result<(Process, SocketAddr)> {
    let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
    let process = Process::spawn(&mut command(address)?)?;
    wait_until("a server to listen", TIME_TO_START, POLL_PERIOD, || {
        process.require_running()?;
        Ok(TcpStream::connect(address).is_ok())
    })?;
    Ok((process, address))
}
