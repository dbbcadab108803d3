//! Finds the server that has a directory, or starts one.
//!
//! Invariant: it never starts a second server for any file. The two would not call back each other's
//! clients, or recall their delayed writes.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use larder_access::{Purpose, local};
use larder_proto::RemotePath;
use larder_ssh::Request;
use tokio::net::UnixStream;

use crate::neighbours::{self, Card, Neighbour, door};
use crate::{background, defaults};

/// A server that is just ending, or another that is just starting, spoils an attempt.
const ATTEMPTS_MAX: u64 = 5;
/// They would name one export for every server.
const VARIABLES_IGNORED: [&str; 3] = ["LARDER_METADATA", "LARDER_CHUNKS", "LARDER_METRICS"];

pub(super) async fn reach(request: &Request) -> Result<UnixStream> {
    let directory = directory(&request.path)?;
    let mut failure = anyhow!("its server keeps ending");
    for attempt in 0..ATTEMPTS_MAX {
        let attempted = match find(&directory).await? {
            Some(card) => Ok(card),
            None => start(&directory, request.linger_ms).await,
        };
        match async { join(&directory, &attempted?).await }.await {
            Ok(socket) => return Ok(socket),
            Err(error) => failure = error,
        }
        // Two that have been in each other's way must not meet again.
        let pause = attempt * 50 + u64::from(std::process::id()).wrapping_mul(attempt + 7) % 100;
        tokio::time::sleep(Duration::from_millis(pause)).await;
    }
    Err(failure)
}

/// As scp reads it: `~` is the home, and so is the start of a relative path.
fn directory(text: &[u8]) -> Result<PathBuf> {
    let path = Path::new(OsStr::from_bytes(text));
    let home = std::env::home_dir().unwrap_or_default();
    let path = home.join(path.strip_prefix("~").unwrap_or(path));
    let is_port = !text.is_empty() && text.iter().all(u8::is_ascii_digit);
    let advice = if is_port { " (for a server on a port, give --ticket instead)" } else { "" };
    let real = path.canonicalize().with_context(|| format!("{path:?}{advice}"))?;
    ensure!(real.is_dir(), "{path:?} is not a directory");
    Ok(real)
}

/// `None` if there is room for a new server.
async fn find(directory: &Path) -> Result<Option<Card>> {
    let mut neighbours = neighbours::around(directory).await?;
    if let Some(other) = neighbours.iter().find(|it| !it.is_own()) {
        bail!(
            "{other} already has files of {directory:?}, and a second server would not stay fresh \
             with it; ask that user for a ticket, and mount with --ticket"
        );
    }
    for inner in neighbours.iter_mut().filter(|it| it.root.is_none()) {
        let Some(card) = inner.card().await? else { continue };
        ensure!(
            inner.is_on_demand && inner.dismiss(&card, false).await?,
            "{:?} lies inside {directory:?} and is in use by a server of its own, which a second \
             one would not stay fresh with; unmount or stop that, and mount it again after this",
            card.root
        );
    }
    neighbours.retain(|it| it.root.is_some());
    if let [first, second, ..] = &neighbours[..] {
        bail!(
            "{first} and {second} both have {directory:?}, and do not stay fresh with each other; stop one"
        );
    }
    match neighbours.first_mut() {
        Some(around) => Neighbour::card(around).await,
        None => refuse_if_unannounced(directory).map(|()| None),
    }
}

/// The first release announces nothing, and leaves only word of its tickets.
fn refuse_if_unannounced(directory: &Path) -> Result<()> {
    for server in local::find(Purpose::Server, None).iter().filter(|it| it.is_running) {
        let state_dir = server.keyring.state_dir();
        let overlaps = match server.keyring.root() {
            Some(root) => directory.starts_with(&root) || root.starts_with(directory),
            None => directory.ancestors().any(|it| state_dir.ends_with(defaults::name_for(it))),
        };
        ensure!(
            !overlaps,
            "your server with the state folder {state_dir:?} has files of {directory:?}, and takes \
             no ssh mounts; restart it with this release, or mount with a ticket"
        );
    }
    Ok(())
}

async fn join(directory: &Path, card: &Card) -> Result<UnixStream> {
    let top = RemotePath::parse(directory.strip_prefix(&card.root)?.as_os_str().as_bytes())?;
    let socket = door::join(&card.state_dir, &top).await;
    let socket = socket.with_context(|| format!("cannot join the server for {:?}", card.root))?;
    // If this fails, unsent writes may later have to be redirected. Nothing is lost.
    let _ = remember(directory, card);
    Ok(socket)
}

/// Unsent writes wait for the export that they were made for, which is a root and a state folder. So
/// after a reboot the server starts as the one that the directory last had, if it can.
async fn start(directory: &Path, linger_ms: u64) -> Result<Card> {
    let remembered =
        note_of(directory).ok().and_then(|note| Card::from_bytes(&std::fs::read(note).ok()?));
    let card =
        match remembered.filter(|it| directory.starts_with(&it.root) && it.state_dir.is_dir()) {
            Some(card) if neighbours::around(&card.root).await?.is_empty() => card,
            _ => Card { root: directory.to_owned(), state_dir: defaults::state_dir(directory)? },
        };
    let mut command = background::command();
    command.args(["serve", "--on-demand", &format!("{linger_ms}ms")]);
    command.arg("--root").arg(&card.root).arg("--state-dir").arg(&card.state_dir);
    for name in VARIABLES_IGNORED {
        command.env_remove(name);
    }
    command.stdin(Stdio::null()).stderr(Stdio::piped());
    match background::launch(command).await? {
        Ok(_) => Ok(card),
        Err(ended) => {
            let said = String::from_utf8_lossy(&ended.stderr);
            let last = said.trim().rsplit("larder: ").next().unwrap_or_default();
            bail!("its server does not start ({}): {last}", ended.status)
        }
    }
}

fn remember(directory: &Path, card: &Card) -> Result<()> {
    let (note, bytes) = (note_of(directory)?, card.to_bytes());
    if std::fs::read(&note).is_ok_and(|old| old == bytes) {
        return Ok(());
    }
    let folder = note.parent().context("it has no folder")?;
    larder_folder::create_private(folder)?;
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    std::io::Write::write_all(&mut file, &bytes)?;
    file.as_file().sync_all()?;
    file.persist(&note)?;
    Ok(())
}

fn note_of(directory: &Path) -> Result<PathBuf> {
    Ok(defaults::state_home(Some(directory))?.join("ssh").join(defaults::name_for(directory)))
}
