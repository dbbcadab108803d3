//! Where things go when no flag says.

use std::env;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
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

/// One folder for each export, and never one inside it, as when a home folder is exported.
pub(crate) fn state_dir(root: &Path) -> Result<PathBuf> {
    let root = root.canonicalize().with_context(|| format!("cannot export {root:?}"))?;

    let usual = base("XDG_STATE_HOME", ".local/state").map(|base| base.join("larder"));
    let exports = match usual.filter(|usual| !larder_server::lies_within(usual, &root)) {
        Some(usual) => usual,
        None => {
            let fallback =
                PathBuf::from(format!("/var/tmp/larder-{}", rustix::process::geteuid().as_raw()));
            own_private_folder(&fallback)?;
            fallback
        }
    };
    Ok(exports.join("exports").join(name_for(&root)))
}

/// Makes a folder in a place that others can write to, or checks that nobody else has.
pub(crate) fn own_private_folder(path: &Path) -> Result<()> {
    larder_folder::create_private(path).with_context(|| format!("cannot create {path:?}"))?;
    let found = path.symlink_metadata()?;
    let is_private = found.is_dir()
        && found.uid() == rustix::process::geteuid().as_raw()
        && found.mode() & 0o022 == 0;
    ensure!(is_private, "{path:?} belongs to another user or is open to others; remove it");
    Ok(())
}

fn base(variable: &str, in_home: &str) -> Option<PathBuf> {
    let explicit = env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    explicit.or_else(|| Some(env::home_dir()?.join(in_home)))
}
