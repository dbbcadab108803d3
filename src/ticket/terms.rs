//! The flags that say what a new ticket may do.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::{Result, bail, ensure};
use clap::builder::{OsStringValueParser, TypedValueParser};
use larder_access::{Purpose, Rights};
use larder_proto::{RemotePath, Timestamp};

pub(super) const LIFE_MAX: Duration = Duration::from_secs(100 * 366 * 86_400);

#[derive(clap::Args)]
pub(super) struct Terms {
    /// Refuse every change made with it
    #[arg(long)]
    read_only: bool,

    /// Let it set owners, as `larder mount --owners server` does; it can then give any file to any user
    #[arg(long, conflicts_with = "read_only")]
    owners: bool,

    /// Confine it to this directory of the export, which its holder sees as the root
    #[arg(long, value_name = "SUBDIR", value_parser = OsStringValueParser::new().try_map(subdirectory))]
    path: Option<RemotePath>,

    /// End it, with its connections and leases: after a time such as 30d, or at a UTC time such as 2030-01-31 or 2030-01-31T18:00:00Z
    #[arg(long, value_name = "TIME", value_parser = expiry)]
    expires: Option<Timestamp>,

    /// Let it read /metrics, and no file
    #[arg(long, conflicts_with_all = ["owners", "path"])]
    metrics_only: bool,
}

impl Terms {
    pub(super) fn rights(self) -> Rights {
        Rights {
            is_read_only: self.read_only || self.metrics_only,
            sets_owners: self.owners,
            top: self.path.unwrap_or_default(),
            expires: self.expires,
            is_metrics_only: self.metrics_only,
        }
    }
}

/// Fails for a ticket that could not work. `root` is the exported directory, if that is known.
pub(super) fn check_top(top: &RemotePath, purpose: Purpose, root: Option<&Path>) -> Result<()> {
    if top.is_root() {
        return Ok(());
    }
    ensure!(
        purpose == Purpose::Server,
        "--path is for a server's tickets; start the proxy with such a ticket instead"
    );
    let Some(root) = root else { return Ok(()) };
    let relative = Path::new(OsStr::from_bytes(top.as_bytes()));
    let wanted = root.join(relative);
    match wanted.canonicalize() {
        Ok(real) if real != wanted => {
            bail!(
                "--path: {top} leads through a symlink, which a server never follows; it ends at {real:?}"
            )
        }
        Ok(real) if real.is_dir() => Ok(()),
        Ok(_) => bail!("--path: {wanted:?} is not a directory"),
        Err(error) => match Path::new("/").join(relative).strip_prefix(root) {
            Ok(inner) => bail!("--path is relative to the export {root:?}; write {inner:?}"),
            Err(_) => bail!("--path: {wanted:?}: {error}; make the directory first"),
        },
    }
}

/// An unset variable in a script must not give a ticket to everything.
fn subdirectory(text: OsString) -> Result<RemotePath, String> {
    if text.is_empty() {
        return Err("name a directory of the export; / is all of it".to_owned());
    }
    RemotePath::parse(text.as_bytes()).map_err(|error| error.to_string())
}

/// Rounded up to a second.
fn expiry(text: &str) -> Result<Timestamp, String> {
    let (text, now) = (text.trim(), SystemTime::now());
    let mut forms = ["", ":00", " 00:00:00"].into_iter().map(|rest| format!("{text}{rest}"));
    let life = match forms.find_map(|form| humantime::parse_rfc3339_weak(&form).ok()) {
        Some(time) => time.duration_since(now).unwrap_or_default(),
        None => humantime::parse_duration(text)
            .map_err(|_| "write a time such as 12h or 30d, or a UTC date such as 2030-01-31")?,
    };
    if life.is_zero() || life > LIFE_MAX {
        return Err("the time must be in the future, and within 100 years".to_owned());
    }
    let end = Timestamp::from(now + life);
    Ok(Timestamp::new(end.seconds() + i64::from(end.nanos() > 0), 0))
}
