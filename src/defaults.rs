//! Where things go when no flag says.

use std::env;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use larder_access::local;
use larder_proto::ChunkId;

pub(crate) const SERVER_ADDRESS: &str = "127.0.0.1:7423";

pub(crate) fn cache_dir() -> Result<PathBuf> {
    Ok(caches()?.join("proxy"))
}

/// One for each mount point, so that several mounts can run and each finds its own again.
pub(crate) fn mount_cache_dir(mountpoint: &Path) -> Result<PathBuf> {
    Ok(caches()?.join("mounts").join(name_for(mountpoint)))
}

fn caches() -> Result<PathBuf> {
    Ok(base("XDG_CACHE_HOME", ".cache")
        .context("HOME is not set; give --cache-dir")?
        .join("larder"))
}

pub(crate) fn name_for(path: &Path) -> String {
    ChunkId::of(path.as_os_str().as_bytes()).to_string()[..16].to_owned()
}

/// One folder for each export.
pub(crate) fn state_dir(root: &Path) -> Result<PathBuf> {
    let root = root.canonicalize().with_context(|| format!("cannot export {root:?}"))?;
    Ok(state_home(Some(&root))?.join("exports").join(name_for(&root)))
}

/// One folder for each server of a cluster on this machine.
pub(crate) fn cluster_state_dir(export: u64, listen: &str) -> Result<PathBuf> {
    Ok(state_home(None)?.join("clusters").join(name_for(format!("{export} {listen}").as_ref())))
}

/// One folder for each cache.
pub(crate) fn proxy_state_dir(cache_dir: &Path) -> Result<PathBuf> {
    Ok(state_home(None)?.join("proxies").join(name_for(&cache_dir.canonicalize()?)))
}

/// Never inside the canonical path `outside`, as it would be when a home folder is exported.
pub(crate) fn state_home(outside: Option<&Path>) -> Result<PathBuf> {
    let is_inside = |home: &Path| outside.is_some_and(|top| larder_server::lies_within(home, top));
    if let Some(usual) = local::state_home().filter(|usual| !is_inside(usual)) {
        return Ok(usual);
    }
    let spare = local::spare_state_home();
    ensure!(
        !is_inside(&spare),
        "{spare:?} is inside the export; give --state-dir a folder outside it"
    );
    own_private_folder(&spare)?;
    Ok(spare)
}

/// Makes a folder in a place that others can write to, or checks that nobody else has.
pub(crate) fn own_private_folder(path: &Path) -> Result<()> {
    larder_folder::create_private(path).with_context(|| format!("cannot create {path:?}"))?;
    ensure!(
        local::is_own_folder(path),
        "{path:?} belongs to another user or is open to others; remove it"
    );
    Ok(())
}

pub(crate) fn describe(listeners: &[local::Listener]) -> String {
    let one = |it: &local::Listener| {
        format!("{:?} at {}", it.keyring.state_dir(), it.ticket.addresses.join(","))
    };
    listeners.iter().map(one).collect::<Vec<_>>().join(", ")
}

fn base(variable: &str, in_home: &str) -> Option<PathBuf> {
    let explicit = env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    explicit.or_else(|| Some(env::home_dir()?.join(in_home)))
}
