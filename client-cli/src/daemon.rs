//! A proxy or mount of this user, as the commands that cover several see it.

use std::path::{Path, PathBuf};

use larder_client::Address;
use larder_proto::Errno;

use crate::failure::{Failure, shown};

#[derive(Clone)]
pub struct Daemon {
    pub address: Address,
    pub state: DaemonState,
    /// These are known only of one that has left word of itself, which the first release does not.
    pub cache_dir: Option<PathBuf>,
    pub mountpoint: Option<PathBuf>,
    pub server: Option<String>,
    /// That of one in the background.
    pub log: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum DaemonState {
    Running,
    /// It runs, but its socket was removed, and may be another daemon's by now.
    Unreachable,
    /// It has left something unsent in its cache.
    StoppedWithUnsent,
    Stopped,
}

impl Daemon {
    /// Whatever listens there.
    pub fn at(address: Address) -> Self {
        let (cache_dir, mountpoint, server, log) = Default::default();
        Self { address, state: DaemonState::Running, cache_dir, mountpoint, server, log }
    }

    /// Why it cannot be asked, unless it can.
    pub(crate) fn trouble(&self) -> Option<Failure> {
        let daemon = match &self.mountpoint {
            Some(mountpoint) => format!("the mount on {}", shown(mountpoint)),
            None => "its proxy".to_owned(),
        };
        let cause = match self.state {
            DaemonState::Running => return None,
            DaemonState::Unreachable => format!(
                "this cache may have unsent writes, and the socket of {daemon} was removed; stop it, \
                 which sends them, and start it again"
            ),
            DaemonState::StoppedWithUnsent => format!(
                "this cache has unsent writes or reports, and {daemon} is not running; start it again \
                 with this cache, or remove the folder to discard them"
            ),
            DaemonState::Stopped => {
                format!("{daemon} has ended; mount it again, or clear it with `larder umount`")
            }
        };
        Some(Failure::at(
            self.cache_dir.as_deref().unwrap_or(Path::new("")),
            Errno::ENOTCONN,
            &cause,
        ))
    }

    /// Where the user sees `path`, which is one of the export's.
    pub(crate) fn place_of(&self, path: &Path) -> PathBuf {
        let top = self.mountpoint.as_deref().unwrap_or(Path::new("/"));
        top.join(path.strip_prefix("/").unwrap_or(path)).components().collect()
    }
}
