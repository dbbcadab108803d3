//! This user's proxies and mounts on this machine, so that commands can find them.
//!
//! Each leaves an entry in the user's state folder, named after its cache, and keeps it locked
//! while it runs. The entry outlasts it, because its cache may still hold unsent writes. Every
//! function blocks.

use std::ffi::OsStr;
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use larder_access::local;
use larder_client::Address;
use larder_client_cli::{Daemon, DaemonState};
use larder_proxy::Proxy;

use crate::defaults;

/// Stored as its fields, with its socket's id after the third, and a NUL between them.
pub(crate) struct Entry {
    pub address: Address,
    pub cache_dir: PathBuf,
    pub mountpoint: Option<PathBuf>,
    pub server: String,
    pub log: Option<PathBuf>,
}

/// Also drops the entries of caches that are gone.
pub(crate) fn register(entry: Entry) -> Result<()> {
    let folder = folder_in(&defaults::state_home(entry.mountpoint.as_deref())?);
    larder_folder::create_private(&folder).with_context(|| format!("cannot create {folder:?}"))?;
    for path in paths_in(&folder)? {
        if let Ok(Some((old, DaemonState::Stopped))) = Entry::load(&path)
            && old.cache_dir.try_exists().is_ok_and(|exists| !exists)
        {
            let _ = fs::remove_file(path);
        }
    }
    let address = match entry.address {
        Address::Unix(path) => Address::Unix(std::path::absolute(path)?),
        other => other,
    };
    let entry = Entry { address, cache_dir: entry.cache_dir.canonicalize()?, ..entry };
    entry.store(&folder).with_context(|| format!("cannot write in {folder:?}"))
}

/// Those that run, and those that have left something unsent or a dead mount.
pub(crate) fn find() -> Result<Vec<Daemon>> {
    let mut found = Vec::new();
    for path in entries()? {
        let loaded = Entry::load(&path).with_context(|| {
            format!("cannot read {path:?}; remove it, and start its proxy or mount again")
        })?;
        match loaded {
            Some((entry, DaemonState::Stopped))
                if Proxy::has_left_unsent(&entry.cache_dir).unwrap_or(true) =>
            {
                found.push(entry.into_daemon(DaemonState::StoppedWithUnsent));
            }
            Some((entry, DaemonState::Stopped)) if !entry.has_left_dead_mount() => {}
            Some((entry, state)) => found.push(entry.into_daemon(state)),
            None => {}
        }
    }
    found.sort_by(|a, b| a.mountpoint.cmp(&b.mountpoint));
    for socket in usual_sockets()?.into_iter().map(Address::Unix) {
        if !found.iter().any(|it| it.state == DaemonState::Running && it.address == socket) {
            found.push(Daemon::at(socket));
        }
    }
    Ok(found)
}

/// The mounts that run. Every command asks, so what cannot be read is passed over.
pub(crate) fn mounts() -> Vec<Daemon> {
    let loaded =
        entries().unwrap_or_default().into_iter().filter_map(|path| Entry::load(&path).ok()?);
    let mounts = loaded
        .filter(|(entry, state)| entry.mountpoint.is_some() && *state == DaemonState::Running);
    mounts.map(|(entry, state)| entry.into_daemon(state)).collect()
}

fn entries() -> Result<Vec<PathBuf>> {
    let spare = Some(local::spare_state_home()).filter(|home| local::is_own_folder(home));
    let homes = local::state_home().into_iter().chain(spare);
    Ok(homes.map(|home| paths_in(&folder_in(&home))).collect::<Result<Vec<_>>>()?.concat())
}

/// The live sockets in the default folder: their daemons may be too old to leave an entry.
fn usual_sockets() -> Result<Vec<PathBuf>> {
    let Address::Unix(default) = Address::default_socket() else { return Ok(Vec::new()) };
    let mut sockets = match default.parent().filter(|folder| local::is_own_folder(folder)) {
        Some(folder) => paths_in(folder)?,
        None => vec![default],
    };
    let is_dead = |error: io::Error| {
        matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused)
    };
    sockets.retain(|path| {
        path.extension() == Some("sock".as_ref()) && !UnixStream::connect(path).is_err_and(is_dead)
    });
    Ok(sockets)
}

/// One for each machine, since several may share a home.
fn folder_in(home: &Path) -> PathBuf {
    let machine = fs::read_to_string("/etc/machine-id").unwrap_or_default();
    home.join("daemons").join(defaults::name_for(machine.trim().as_ref()))
}

/// Without the hidden files, which are still being written.
fn paths_in(folder: &Path) -> Result<Vec<PathBuf>> {
    let listed = fs::read_dir(folder).and_then(Iterator::collect::<io::Result<Vec<_>>>);
    let entries = match listed {
        Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
        listed => listed.with_context(|| format!("cannot list {folder:?}"))?,
    };
    let shown = entries.iter().filter(|entry| !entry.file_name().as_bytes().starts_with(b"."));
    Ok(shown.map(fs::DirEntry::path).collect())
}

/// Tells a socket from a later one at its path. Empty if there is none.
fn socket_id(address: &Address) -> String {
    let Address::Unix(path) = address else { return String::new() };
    fs::metadata(path).map(|it| format!("{}:{}", it.dev(), it.ino())).unwrap_or_default()
}

impl Entry {
    fn into_daemon(self, state: DaemonState) -> Daemon {
        let Self { address, cache_dir, mountpoint, server, log } = self;
        Daemon { address, state, cache_dir: Some(cache_dir), mountpoint, server: Some(server), log }
    }

    fn has_left_dead_mount(&self) -> bool {
        self.mountpoint.as_deref().is_some_and(larder_mount::is_dead)
    }

    /// It is whole and locked by the time that it has its name.
    fn store(&self, folder: &Path) -> io::Result<()> {
        let address = match &self.address {
            Address::Unix(path) => path.as_os_str().to_owned(),
            other => other.to_string().into(),
        };
        let mountpoint = self.mountpoint.as_deref().unwrap_or("".as_ref());
        let socket = socket_id(&self.address);
        let log = self.log.as_deref().unwrap_or("".as_ref());
        let fields = [
            &address,
            self.cache_dir.as_os_str(),
            mountpoint.as_os_str(),
            socket.as_ref(),
            self.server.as_ref(),
            log.as_os_str(),
        ];
        let mut file = tempfile::Builder::new().prefix(".").tempfile_in(folder)?;
        file.write_all(&fields.map(OsStr::as_bytes).join(&0))?;
        file.as_file().sync_data()?;
        file.as_file().lock()?;
        // The lock lasts as long as the process, as that on its cache does. `umount` waits for it.
        std::mem::forget(file.persist(folder.join(defaults::name_for(&self.cache_dir)))?);
        Ok(())
    }

    /// `None` if the entry has just been removed.
    fn load(path: &Path) -> Result<Option<(Self, DaemonState)>> {
        let mut file = match File::open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            opened => opened?,
        };
        let is_running = match file.try_lock_shared() {
            Ok(()) => false,
            Err(TryLockError::WouldBlock) => true,
            Err(TryLockError::Error(error)) => return Err(error.into()),
        };
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes)?;
        let mut fields = bytes.split(|&byte| byte == 0).map(OsStr::from_bytes);
        let mut field = || fields.next().map(PathBuf::from).context("it is damaged");
        let (address, cache_dir, mountpoint, socket) = (field()?, field()?, field()?, field()?);
        let address = if address.is_absolute() {
            Address::Unix(address)
        } else {
            address.to_string_lossy().parse()?
        };
        let mountpoint = Some(mountpoint).filter(|path| path.is_absolute());
        let server = field().unwrap_or_default().to_string_lossy().into_owned();
        let log = field().ok().filter(|path| path.is_absolute());
        let state = if !is_running {
            DaemonState::Stopped
        } else if socket.as_os_str() == &*socket_id(&address) {
            DaemonState::Running
        } else {
            DaemonState::Unreachable
        };
        Ok(Some((Self { address, cache_dir, mountpoint, server, log }, state)))
    }
}
