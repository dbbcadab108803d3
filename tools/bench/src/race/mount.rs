//! One system's mount, with an empty cache and a link of its own. It leaves no mount point behind,
//! and work on it ends at a time limit or an interrupt, even if the file system hangs.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rustix::io::Errno;
use rustix::mount::{UnmountFlags, unmount};
use walkdir::WalkDir;

use super::programs::{POLL_PERIOD, TIME_TO_START};
use super::sshd;
use super::store::Store;
use super::system::{Family, Link, System};
use crate::interrupt;
use crate::process::{Process, wait_until};
use crate::relay::{ROUND_TRIP, Relay};
use crate::scratch::Scratch;

/// Half as much again as the slowest row of the slowest rival.
const TIME_LIMIT: Duration = Duration::from_secs(400);
const WATCH_PERIOD: Duration = Duration::from_millis(200);

/// Fields are in the order in which they must end.
pub(super) struct Mount {
    path: PathBuf,
    /// From its start.
    pub(super) ready_after: Duration,
    /// None for the local folder.
    daemon: Option<Process>,
    /// One for each server, all on one link.
    relays: Vec<Relay>,
    folder: Scratch,
}

impl Mount {
    pub(super) fn start(store: &Store, link: Link, flags: &str) -> Result<Self> {
        let folder = Scratch::new(store.folder.path())?;
        let (ready_after, daemon, relays) = Default::default();
        let mut mount = Self { path: store.export(), ready_after, daemon, relays, folder };
        let addresses = store.addresses.iter().map(|&server| mount.route(server, link));
        let addresses = addresses.collect::<Result<Vec<_>>>()?;
        let Some(mut command) = mount.command(store, &addresses)? else { return Ok(mount) };

        mount.path = mount.folder.path().canonicalize()?.join("mount");
        fs::create_dir(&mount.path)?;
        command.arg(&mount.path).args(flags.split_whitespace());
        let began = Instant::now();
        let daemon = mount.daemon.insert(Process::spawn(&mut command)?);
        // Asks the kernel's table, because a call on the mount point could hang.
        let name = mount.folder.path().file_name().unwrap_or_default().to_string_lossy();
        let entry = format!("/{name}/mount ");
        wait_until("the mount", TIME_TO_START, POLL_PERIOD, || {
            daemon.require_running()?;
            Ok(String::from_utf8_lossy(&fs::read("/proc/self/mounts")?).contains(&entry))
        })?;
        // JuiceFS serves from a second process, which goes on retrying once Redis has ended.
        daemon.adopt_children()?;
        mount.bounded(|root| Ok(fs::metadata(root)?))?;
        mount.ready_after = began.elapsed();
        // Connecting is no part of any row.
        thread::sleep(ROUND_TRIP * if link == Link::Relay { 5 } else { 1 });
        Ok(mount)
    }

    /// Gives `work` the mount point, and breaks the mount if that takes too long.
    pub(super) fn bounded<T>(&self, work: impl FnOnce(&Path) -> Result<T>) -> Result<T> {
        let start = Instant::now();
        let outcome = thread::scope(|scope| {
            let (_working, done) = mpsc::channel::<()>();
            scope.spawn(move || {
                while done.recv_timeout(WATCH_PERIOD) == Err(RecvTimeoutError::Timeout) {
                    if start.elapsed() > TIME_LIMIT || interrupt::check().is_err() {
                        self.unmount(UnmountFlags::FORCE);
                        self.daemon.iter().for_each(Process::end);
                        break;
                    }
                }
            });
            work(&self.path)
        });
        ensure!(start.elapsed() <= TIME_LIMIT, "timed out after {TIME_LIMIT:?}");
        outcome
    }

    /// Bytes sent to the servers and by them so far, if there is a relay to count them.
    pub(super) fn moved(&self) -> Option<[u64; 2]> {
        self.relays.first().map(|relay| [relay.bytes_up(), relay.bytes_down()])
    }

    /// Waits until the server has everything that was closed. rclone cannot be asked, so
    /// `has_arrived` looks at the export.
    pub(super) fn drain(
        &self,
        store: &Store,
        mut has_arrived: impl FnMut(&Path) -> bool,
    ) -> Result<()> {
        match store.system {
            System::LarderDelayed => self.sync(store),
            System::Rclone | System::RcloneFast => {
                wait_until("the upload", TIME_LIMIT, POLL_PERIOD, || {
                    Ok(has_arrived(&store.export()))
                })
            }
            System::JuicefsFast => {
                wait_until("the upload", TIME_LIMIT, POLL_PERIOD, || self.is_unstaged())
            }
            _ => Ok(()),
        }
    }

    /// Runs `larder sync`.
    pub(super) fn sync(&self, store: &Store) -> Result<()> {
        let mut command = store.programs.command("larder")?;
        Process::output(command.args(["--proxy", &self.socket(), "sync"])).map(drop)
    }

    /// JuiceFS keeps a block in `VOLUME/rawstaging` until it is uploaded.
    fn is_unstaged(&self) -> Result<bool> {
        for volume in fs::read_dir(self.cache())? {
            let mut staged = WalkDir::new(volume?.path().join("rawstaging")).into_iter().flatten();
            if staged.any(|entry| entry.file_type().is_file()) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn route(&mut self, server: SocketAddr, link: Link) -> Result<SocketAddr> {
        if link == Link::Loopback {
            return Ok(server);
        }
        let relay = match self.relays.first() {
            Some(first) => first.beside(&server.to_string())?,
            None => Relay::start(&server.to_string())?,
        };
        let address = relay.address().parse()?;
        self.relays.push(relay);
        Ok(address)
    }

    /// Lacks only the mount point and the system's flags.
    fn command(&self, store: &Store, servers: &[SocketAddr]) -> Result<Option<Command>> {
        let mut command;
        match store.system.family() {
            Family::Local => return Ok(None),
            Family::Larder => {
                command = store.programs.command("larder")?;
                if store.system.uses_sshd() {
                    let ssh = sshd::client(store.folder.path(), servers[0]);
                    command.args(["mount", "--ssh", &ssh, "far:export"]);
                } else {
                    command.args(["mount", "--server", &servers[0].to_string()]);
                }
                command.args(["--listen", &self.socket(), "--cache-dir"]).arg(self.cache());
                if store.system == System::LarderTls {
                    command.arg("--ticket").arg(store.ticket());
                }
            }
            Family::Sshfs => {
                command = store.programs.command("sshfs")?;
                let way = match store.system.uses_sshd() {
                    true => {
                        format!("ssh_command={}", sshd::client(store.folder.path(), servers[0]))
                    }
                    false => format!("directport={}", servers[0].port()),
                };
                command.args(["-f", "-o", &way]);
                command.arg(format!("127.0.0.1:{}", store.export().canonicalize()?.display()));
            }
            Family::Rclone => {
                command = store.programs.command("rclone")?;
                command.args(["mount", "--webdav-url", &format!("http://{}/", servers[0])]);
                command.arg("--cache-dir").arg(self.cache()).arg(":webdav:");
            }
            Family::Juicefs => {
                command = store.programs.command("juicefs")?;
                command.args(["mount", "--no-usage-report", "--no-syslog"]);
                command.args(["--metrics", "127.0.0.1:0"]).arg("--log").arg(store.programs.log());
                if let Some(webdav) = servers.get(1) {
                    command.args(["--storage", "webdav", "--bucket", &format!("http://{webdav}/")]);
                }
                command.arg("--cache-dir").arg(self.cache());
                command.arg(format!("redis://{}/1", servers[0]));
            }
        }
        Ok(Some(command))
    }

    fn cache(&self) -> PathBuf {
        self.folder.path().join("cache")
    }

    fn socket(&self) -> String {
        format!("unix:{}", self.folder.path().join("socket").display())
    }

    fn unmount(&self, flags: UnmountFlags) {
        if self.daemon.is_some()
            && unmount(&self.path, flags | UnmountFlags::DETACH) == Err(Errno::PERM)
        {
            // Not a `Process`, which would refuse to start after an interrupt.
            let mut command = Command::new("fusermount3");
            let _ = command.arg("-uz").arg(&self.path).stderr(Stdio::null()).status();
        }
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        self.unmount(UnmountFlags::empty());
    }
}
