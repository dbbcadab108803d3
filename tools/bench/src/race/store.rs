//! The server side of one system: its files, and the daemons that serve them on 127.0.0.1.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::inputs::{self, Files};
use super::mount::Mount;
use super::programs::{Programs, SFTP_SERVER, listen};
use super::sshd;
use super::system::{Family, Link, System};
use crate::process::Process;
use crate::scenarios::Bench;
use crate::scratch::Scratch;

/// For a JuiceFS mount that is only there to fill the volume, or to see what the servers have.
const VIEW_FLAGS: &str = "--cache-size 0 --no-bgjob --backup-meta 0";

/// Fields are in the order in which they must end.
pub(super) struct Store {
    pub(super) system: System,
    pub(super) programs: Programs,
    /// For JuiceFS: Redis, then WebDAV.
    pub(super) addresses: Vec<SocketAddr>,
    servers: Vec<Process>,
    pub(super) folder: Scratch,
}

impl Store {
    pub(super) fn start(bench: &Bench, system: System, files: &Files) -> Result<Self> {
        let folder = Scratch::new(bench.scratch.path())?;
        let programs = Programs::new(&bench.larder, folder.path());
        let (addresses, servers) = Default::default();
        let mut store = Self { system, programs, addresses, servers, folder };
        fs::create_dir(store.export())?;
        if system.family() == Family::Juicefs {
            store.add(store.redis()?);
            store.format()?;
            let filler = Mount::start(&store, Link::Loopback, VIEW_FLAGS)?;
            filler.bounded(|root| inputs::write(root, files))?;
        } else {
            inputs::write(&store.export(), files)?;
        }
        store.serve()?;
        if system == System::LarderSsh {
            // Its first mount copies the binary.
            drop(Mount::start(&store, Link::Loopback, system.mount_flags())?);
            store.forget()?;
        }
        Ok(store)
    }

    pub(super) fn export(&self) -> PathBuf {
        self.folder.path().join("export")
    }

    pub(super) fn ticket(&self) -> PathBuf {
        self.folder.path().join("ticket")
    }

    /// Gives `look` the folder that shows the files as the server has them.
    pub(super) fn visit<T>(&self, look: impl FnOnce(&Path) -> Result<T>) -> Result<T> {
        match self.system.family() {
            Family::Juicefs => Mount::start(self, Link::Loopback, VIEW_FLAGS)?.bounded(look),
            _ => look(&self.export()),
        }
    }

    /// Replaces Larder's server, so that a cold read pays for the hashing there too. The other
    /// servers keep nothing about content.
    pub(super) fn forget(&mut self) -> Result<()> {
        if self.system == System::LarderSsh {
            sshd::forget_server(self.folder.path())?;
        } else if self.system.family() == Family::Larder {
            (self.servers, self.addresses) = Default::default();
            fs::remove_dir_all(self.state())?;
            self.serve()?;
        }
        Ok(())
    }

    fn state(&self) -> PathBuf {
        self.folder.path().join("state")
    }

    fn serve(&mut self) -> Result<()> {
        match self.system.family() {
            Family::Local => {}
            _ if self.system.uses_sshd() => self.add(sshd::start(&self.programs)?),
            Family::Larder => self.add(self.larder()?),
            Family::Sshfs => self.add(self.sftp()?),
            Family::Rclone | Family::Juicefs => self.add(self.webdav()?),
        }
        Ok(())
    }

    fn add(&mut self, (server, address): (Process, SocketAddr)) {
        self.servers.push(server);
        self.addresses.push(address);
    }

    fn larder(&self) -> Result<(Process, SocketAddr)> {
        let has_tls = self.system == System::LarderTls;
        let server = listen(|address| {
            let mut command = self.programs.command("larder")?;
            command.args(["serve", "--listen", &address.to_string()]);
            command.arg("--root").arg(self.export()).arg("--state-dir").arg(self.state());
            command.args((!has_tls).then_some("--insecure"));
            Ok(command)
        })?;
        if has_tls {
            let mut command = self.programs.command("larder")?;
            command.args(["ticket", "create", "race", "--address", &server.1.to_string()]);
            let ticket = Process::output(command.arg("--state-dir").arg(self.state()))?;
            fs::write(self.ticket(), ticket)?;
        }
        Ok(server)
    }

    fn sftp(&self) -> Result<(Process, SocketAddr)> {
        listen(|address| {
            let mut command = self.programs.command("socat")?;
            command.arg(format!("TCP4-LISTEN:{},bind=127.0.0.1,fork,nodelay", address.port()));
            // With nofork the server gets the socket itself, and socat copies nothing.
            command.arg(format!("EXEC:{SFTP_SERVER},nofork"));
            Ok(command)
        })
    }

    fn webdav(&self) -> Result<(Process, SocketAddr)> {
        listen(|address| {
            let mut command = self.programs.command("rclone")?;
            command.args(["serve", "webdav", "--addr", &address.to_string()]).arg(self.export());
            Ok(command)
        })
    }

    fn redis(&self) -> Result<(Process, SocketAddr)> {
        listen(|address| {
            let mut command = self.programs.command("redis-server")?;
            command.args(["--bind", "127.0.0.1", "--port", &address.port().to_string()]);
            command.arg("--dir").arg(self.folder.path()).arg("--logfile").arg(self.programs.log());
            Ok(command)
        })
    }

    /// The volume is made and filled straight on the disk, which is quicker. Mounts that start
    /// once WebDAV is served reach it through that.
    fn format(&self) -> Result<()> {
        let mut command = self.programs.command("juicefs")?;
        command.args(["format", "--storage", "file", "--bucket"]);
        // The slash makes it a folder and not a prefix.
        command.arg(self.export().join(""));
        command.args(self.system.format_flags().split_whitespace());
        command.args([&format!("redis://{}/1", self.addresses[0]), "race"]);
        Process::output(&mut command).map(drop)
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        if self.system == System::LarderSsh {
            let _ = sshd::forget_server(self.folder.path());
        }
    }
}
