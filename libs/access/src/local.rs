//! How a user's processes find that user's own listeners, and so need no flag.
//!
//! Each listener leaves a symlink to its state folder in `listeners/` of the user's state home.
//! The secret stays where it is. Every function blocks.

use std::net::{IpAddr, SocketAddr};
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};
use std::{env, fs, io};

use sha2::{Digest, Sha256};

use crate::{Keyring, Purpose, Ticket};

/// A listener that this user has started on this machine.
pub struct Listener {
    pub keyring: Keyring,
    /// Addressed for use on this machine.
    pub ticket: Ticket,
    pub is_running: bool,
}

/// `larder` in the XDG state folder.
pub fn state_home() -> Option<PathBuf> {
    let explicit =
        env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    Some(explicit.or_else(|| Some(env::home_dir()?.join(".local/state")))?.join("larder"))
}

/// For a user who has no home, or exports it.
pub fn spare_state_home() -> PathBuf {
    format!("/var/tmp/larder-{}", rustix::process::geteuid().as_raw()).into()
}

/// Whether `path` is a folder of this user's, in which nobody else can put anything.
pub fn is_own_folder(path: &Path) -> bool {
    path.symlink_metadata().is_ok_and(|found| {
        found.is_dir()
            && found.uid() == rustix::process::geteuid().as_raw()
            && found.mode() & 0o022 == 0
    })
}

/// Also drops the links to state folders that are gone.
pub fn register(home: &Path, keyring: &Keyring) -> io::Result<()> {
    let (index, target) = (home.join("listeners"), keyring.state_dir().canonicalize()?);
    larder_folder::create_private(&index)?;
    for link in fs::read_dir(&index)?.flatten().map(|entry| entry.path()) {
        if link.is_symlink() && link.try_exists().is_ok_and(|exists| !exists) {
            let _ = fs::remove_file(link);
        }
    }
    let name = hex::encode(&Sha256::digest(target.as_os_str().as_encoded_bytes())[..8]);
    match symlink(target, index.join(name)) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        linked => linked,
    }
}

/// The listeners that answer at `address`, or at any: those that run, or else those that have.
pub fn find(purpose: Purpose, address: Option<&str>) -> Vec<Listener> {
    let homes =
        state_home().into_iter().chain(Some(spare_state_home()).filter(|home| is_own_folder(home)));
    let links = homes.filter_map(|home| fs::read_dir(home.join("listeners")).ok()).flatten();
    let mut folders: Vec<_> =
        links.filter_map(|link| fs::read_link(link.ok()?.path()).ok()).collect();
    folders.sort();
    folders.dedup();
    let listener = |folder: PathBuf| {
        let keyring = Keyring::at(&folder);
        let mut ticket = keyring.local_ticket().ok().filter(|ticket| ticket.purpose == purpose)?;
        let bound: SocketAddr = ticket.addresses.first()?.parse().ok()?;
        address.is_none_or(|address| may_lead_to(address, bound)).then_some(())?;
        ticket.addresses =
            vec![address.map_or_else(|| from_here(bound).to_string(), str::to_owned)];
        Some(Listener { is_running: keyring.is_serving(), keyring, ticket })
    };
    let mut found: Vec<_> = folders.into_iter().filter_map(listener).collect();
    if found.iter().any(|listener| listener.is_running) {
        found.retain(|listener| listener.is_running);
    }
    found
}

/// A wrong guess gives no secret away: TLS checks the listener's identity first.
fn may_lead_to(address: &str, bound: SocketAddr) -> bool {
    match address.parse::<SocketAddr>() {
        Ok(exact) => {
            exact.port() == bound.port() && (exact == bound || bound.ip().is_unspecified())
        }
        Err(_) => address.ends_with(&format!(":{}", bound.port())),
    }
}

fn from_here(bound: SocketAddr) -> SocketAddr {
    match bound.ip() {
        IpAddr::V4(ip) if ip.is_unspecified() => {
            (std::net::Ipv4Addr::LOCALHOST, bound.port()).into()
        }
        IpAddr::V6(ip) if ip.is_unspecified() => {
            (std::net::Ipv6Addr::LOCALHOST, bound.port()).into()
        }
        _ => bound,
    }
}
