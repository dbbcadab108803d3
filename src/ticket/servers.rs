//! Finds the state folder of the server that `larder ticket` is meant for.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use larder_access::local::{self, Listener};
use larder_access::{Keyring, Purpose};

use super::{IN_THE_DATABASE, is_of_a_cluster};
use crate::defaults;

/// Scripts start `larder serve &` and ask for a ticket at once. A start takes milliseconds.
pub(super) const START_TIME_MAX: Duration = Duration::from_secs(3);
const LOOK_EVERY: Duration = Duration::from_millis(20);

enum Search {
    Found(PathBuf),
    /// Why there is none, unless one is just starting.
    Missing(String),
}

/// The folder of the server that exports `root`, or of the user's only one.
pub(super) async fn state_dir(root: Option<&Path>, patience: Duration) -> Result<PathBuf> {
    let began = Instant::now();
    loop {
        let servers = local::find(Purpose::Server, None);
        let search = match root {
            Some(root) => with_root(root, &servers)?,
            None => only(&servers)?,
        };
        match search {
            Search::Found(state_dir) => return Ok(state_dir),
            Search::Missing(reason) if began.elapsed() >= patience => bail!(reason),
            Search::Missing(_) => tokio::time::sleep(LOOK_EVERY).await,
        }
    }
}

fn only(servers: &[Listener]) -> Result<Search> {
    match servers {
        [only] => Ok(Search::Found(only.keyring.state_dir().to_owned())),
        [] => Ok(Search::Missing(
            "you have started no server here; run `larder serve` first, or give --state-dir"
                .to_owned(),
        )),
        all if all.iter().all(|it| is_of_a_cluster(&it.keyring)) => bail!(IN_THE_DATABASE),
        several => bail!(
            "you have several servers; give one's --state-dir: {}",
            defaults::describe(several)
        ),
    }
}

/// A ticket may be made before its server's first start. But a folder inside another export is
/// far more often a wish for a ticket to only that part.
fn with_root(root: &Path, servers: &[Listener]) -> Result<Search> {
    let usual = defaults::state_dir(root)?;
    let root = root.canonicalize()?;
    if Keyring::at(&usual).local_ticket().is_ok() {
        return Ok(Search::Found(usual));
    }
    if let Some(server) = servers.iter().find(|it| exports(it, &root)) {
        return Ok(Search::Found(server.keyring.state_dir().to_owned()));
    }
    match root.ancestors().find(|above| servers.iter().any(|it| exports(it, above))) {
        Some(export) => Ok(Search::Missing(format!(
            "no server has the root {root:?}. It lies inside the export {export:?}: for a ticket \
             to only this part, give --root {export:?} --path {:?}. For a server that starts later, \
             give --state-dir {usual:?}",
            root.strip_prefix(export)?
        ))),
        None => Ok(Search::Found(usual)),
    }
}

/// Where no root is recorded, the name of a default state folder tells it.
fn exports(server: &Listener, root: &Path) -> bool {
    match server.keyring.root() {
        Some(recorded) => recorded == root,
        None => server.keyring.state_dir().ends_with(defaults::name_for(root)),
    }
}
