//! The servers on this machine whose exports overlap a directory.
//!
//! A server announces itself with abstract Unix sockets, which every user can see and which end with
//! the process. Their names have only hashes of paths. The kernel says whose they are. To its own
//! user a server also shows its [`Card`], which leads to its [door].
//!
//! Invariant: a server announces itself before it looks for others, so of two that start together at
//! least one sees the other.

pub(crate) mod door;
mod on_demand;
mod presence;

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use larder_proto::ChunkId;
use rustix::process::{Pid, PidfdFlags, geteuid, pidfd_open};
use tokio::io::AsyncReadExt;
use tokio::net::UnixStream;

pub(crate) use self::on_demand::OnDemand;
pub(crate) use self::presence::Presence;

/// A server is found while it starts, and answers once it has.
const ANSWER_WAIT_MAX: Duration = Duration::from_secs(30);
const CARD_BYTES_MAX: u64 = 16 << 10;
/// `larder/at/KEY/ID` is the socket of a server whose root has that key.
const AT: &str = "larder/at/";
/// `larder/above/KEY/ID` is only a name, for each directory above that root.
const ABOVE: &str = "larder/above/";
/// Begins the id of a server that an ssh mount has started.
const ON_DEMAND: &str = "ssh-";

pub(crate) struct Neighbour {
    /// `None` if it lies below the directory that was asked about.
    pub root: Option<PathBuf>,
    /// An ssh mount has started it.
    pub is_on_demand: bool,
    pub uid: u32,
    /// `None` if it is in another PID namespace.
    pub pid: Option<Pid>,
    socket: UnixStream,
}

/// Both paths are absolute.
#[derive(Clone, PartialEq)]
pub(crate) struct Card {
    pub root: PathBuf,
    pub state_dir: PathBuf,
}

/// The servers that export the canonical `directory`, a part of it, or more; the nearest first.
pub(crate) async fn around(directory: &Path) -> Result<Vec<Neighbour>> {
    let table = tokio::fs::read("/proc/self/net/unix").await;
    let table = table.context("cannot look for other servers in /proc/self/net/unix")?;
    let table = String::from_utf8_lossy(&table);
    let names = || table.lines().filter_map(|line| line.rsplit_once(" @")).map(|it| it.1);
    let parts = |kind| names().filter_map(move |name| name.strip_prefix(kind)?.split_once('/'));
    let roots: HashMap<_, _> = directory.ancestors().map(|path| (key(path), path)).collect();
    let own_key = key(directory);
    let below: Vec<_> = parts(ABOVE).filter(|it| it.0 == own_key).map(|it| it.1).collect();
    let servers: BTreeMap<_, _> = parts(AT).map(|(key, id)| (id, key)).collect();

    let mut found = Vec::new();
    for (id, key) in servers {
        let root = roots.get(key).map(|root| root.to_path_buf());
        if root.is_none() && !below.contains(&id) {
            continue;
        }
        // It may have ended since.
        let Ok(socket) = UnixStream::connect(format!("\0{AT}{key}/{id}")).await else { continue };
        let credentials = socket.peer_cred()?;
        let (uid, pid) = (credentials.uid(), credentials.pid().and_then(Pid::from_raw));
        if pid != Some(rustix::process::getpid()) && may_enter(uid, directory) {
            found.push(Neighbour {
                root,
                is_on_demand: id.starts_with(ON_DEMAND),
                uid,
                pid,
                socket,
            });
        }
    }
    found.sort_by(|a, b| b.root.cmp(&a.root));
    Ok(found)
}

/// Containers can share abstract sockets, and have other directories at the same paths.
fn key(path: &Path) -> String {
    let top = std::fs::metadata("/").map(|top| [top.dev(), top.ino()]).unwrap_or_default();
    let bytes = [top.map(u64::to_le_bytes).as_flattened(), path.as_os_str().as_bytes()].concat();
    format!("{:016x}", ChunkId::of(&bytes).key())
}

/// Anybody can take a name. It counts for nothing from a user to whom the directory is closed.
fn may_enter(uid: u32, directory: &Path) -> bool {
    let is_open =
        |path: &Path| path.metadata().is_ok_and(|it| it.uid() == uid || it.mode() & 0o011 != 0);
    uid == 0 || uid == geteuid().as_raw() || directory.ancestors().all(is_open)
}

impl Neighbour {
    pub(crate) fn is_own(&self) -> bool {
        self.uid == geteuid().as_raw()
    }

    /// `None` if it has ended, or is another user's.
    pub(crate) async fn card(&mut self) -> Result<Option<Card>> {
        let mut bytes = Vec::new();
        if self.is_own() {
            let mut limited = (&mut self.socket).take(CARD_BYTES_MAX);
            let read = tokio::time::timeout(ANSWER_WAIT_MAX, limited.read_to_end(&mut bytes)).await;
            let _ = read.with_context(|| format!("{self} does not answer"))?;
        }
        Ok(Card::from_bytes(&bytes))
    }

    /// Asks a server that an ssh mount has started to end, and waits until it has. False if it has
    /// clients, and they are not to be `moved`.
    pub(crate) async fn dismiss(&self, card: &Card, moved: bool) -> Result<bool> {
        let process = self.pid.and_then(|pid| pidfd_open(pid, PidfdFlags::empty()).ok());
        // Without an answer, it is ending anyway.
        if door::ask_to_end(&card.state_dir, moved).await.is_ok_and(|agrees| !agrees) {
            return Ok(false);
        }
        let Some(process) = process else { return Ok(true) };
        let wait = move || {
            let patience = ANSWER_WAIT_MAX.try_into().map_err(io::Error::other)?;
            let mut ended = [rustix::event::PollFd::new(&process, rustix::event::PollFlags::IN)];
            Ok::<_, io::Error>(rustix::io::retry_on_intr(|| {
                rustix::event::poll(&mut ended, Some(&patience))
            })?)
        };
        anyhow::ensure!(tokio::task::spawn_blocking(wait).await?? > 0, "{self} does not end");
        Ok(true)
    }
}

impl std::fmt::Display for Neighbour {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if self.is_own() {
            write!(f, "your server")
        } else {
            write!(f, "a server of user {}", self.uid)
        }?;
        if let Some(pid) = self.pid {
            write!(f, " (process {})", pid.as_raw_nonzero())?;
        }
        match &self.root {
            Some(root) => write!(f, " for {root:?}"),
            None => write!(f, " for a directory inside it"),
        }
    }
}

impl Card {
    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        [&self.root, &self.state_dir].map(|path| path.as_os_str().as_bytes()).join(&0)
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let mut paths =
            bytes.split(|&byte| byte == 0).map(|it| PathBuf::from(OsStr::from_bytes(it)));
        let mut next = || paths.next().filter(|path| path.is_absolute());
        Some(Self { root: next()?, state_dir: next()? })
    }
}
