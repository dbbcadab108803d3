//! Lets a command take the paths that its user sees on a mount.
//!
//! A PATH has always been one of the export's, on the proxy at the default socket, and scripts rely on
//! that. The other reading is a shell's: a relative path starts at the working directory, and an
//! absolute one may lead into a mount.
//!
//! Invariant: a command that changes something never leaves an entry that it names on the default
//! socket for another, and one that is run twice does not hit two entries.

mod operands;

use std::path::{Component, Path, PathBuf};

use larder_client::{Address, Client};

use self::operands::Operands;
use crate::failure::{Failure, Result, shown};
use crate::{Command, Daemon, Report};

/// A place on a mount. The path is the export's, with a leading `/`.
struct Place<'a> {
    mount: &'a Daemon,
    path: PathBuf,
}

/// Chooses the proxy for a command that names none, and rewrites its paths if need be.
pub(crate) async fn choose(
    mounts: &[Daemon],
    command: &mut Command,
    report: &Report,
) -> Result<Address> {
    let usual = Address::default_socket();
    let here = std::env::current_dir().ok().and_then(|here| locate(mounts, &here));
    let mut operands = Operands::of(command);
    let places: Vec<_> =
        operands.paths.iter().map(|(path, _)| seen(mounts, here.as_ref(), path)).collect();
    let Some(mount) = places.iter().flatten().chain(&here).map(|place| place.mount).next() else {
        return Ok(usual);
    };
    let notes = advice(&usual, operands.paths.iter().map(|(path, _)| path.as_path()).zip(&places));
    if mount.address == usual && notes.is_empty() {
        return Ok(usual);
    }
    if let Ok(client) = Client::connect(&usual).await {
        // Which of two mounts has the default socket is an accident of their starts.
        let is_in_later_mount = mounts.iter().any(|it| it.address == usual)
            && here.as_ref().is_some_and(|here| here.mount.address != usual)
            && places.iter().all(Option::is_some);
        let stays = match is_in_later_mount {
            true if operands.would_change_entries_on(&client).await => {
                notes.iter().for_each(|note| report.say(note));
                return Err(Failure::misuse(&format!(
                    "the mount at the default socket has such a path too; name one with --proxy, as in --proxy {usual}"
                )));
            }
            true => false,
            false => places.iter().all(Option::is_none) || operands.may_be_meant_for(&client).await,
        };
        if stays {
            notes.iter().for_each(|note| report.say(note));
            if notes.is_empty() {
                let mountpoint = mount.place_of(Path::new("/"));
                report.say(format_args!(
                    "note: this asks the proxy at {usual}; for the mount, give --proxy {}",
                    shown(&mountpoint)
                ));
            }
            return Ok(usual);
        }
    }
    if places.iter().flatten().any(|place| place.mount.address != mount.address) {
        return Err(Failure::misuse(
            "these paths are on different mounts; use cp or mv between them",
        ));
    }
    for ((path, _), place) in operands.paths.iter_mut().zip(places) {
        if let Some(place) = place {
            **path = place.path;
        }
    }
    Ok(mount.address.clone())
}

pub(crate) fn paths_of(command: &mut Command) -> Vec<PathBuf> {
    Operands::of(command).paths.into_iter().map(|(path, _)| path.clone()).collect()
}

/// For a command that has failed at the proxy that it named.
pub(crate) fn advise(mounts: &[Daemon], asked: &Address, paths: &[PathBuf], report: &Report) {
    let here = std::env::current_dir().ok().and_then(|here| locate(mounts, &here));
    let place =
        |path: &PathBuf| seen(mounts, here.as_ref(), path).filter(|it| it.mount.address == *asked);
    let places: Vec<_> = paths.iter().map(place).collect();
    advice(asked, paths.iter().map(PathBuf::as_path).zip(&places))
        .iter()
        .for_each(|note| report.say(note));
}

/// The mount that `path` is on, or leads into.
pub fn mount_at<'a>(mounts: &'a [Daemon], path: &Path) -> Option<&'a Daemon> {
    Some(locate(mounts, &std::path::absolute(path).ok()?)?.mount)
}

/// A line for each path that means something else at the proxy `asked` than it does to a shell.
fn advice<'a>(
    asked: &Address,
    paths: impl Iterator<Item = (&'a Path, &'a Option<Place<'a>>)>,
) -> Vec<String> {
    let note = |(path, place): (&Path, &Option<Place>)| {
        let Place { mount, path: inner } = place.as_ref()?;
        let is_same = *inner == Path::new("/").join(path);
        let [whole, mountpoint] = [inner, Path::new("/")].map(|it| mount.place_of(it));
        let [path, inner, whole, mountpoint] = [path, inner, &whole, &mountpoint].map(shown);
        match mount.address == *asked {
            true if is_same => None,
            true => Some(format!(
                "note: {path} is taken from the export's root; for {whole}, write {inner}"
            )),
            false => Some(format!(
                "note: {path} is on the proxy at {asked}; for {whole}, give --proxy {mountpoint} and write {inner}"
            )),
        }
    };
    paths.filter_map(note).collect()
}

/// `None` for a path that is not on a mount.
fn seen<'a>(mounts: &'a [Daemon], here: Option<&Place>, path: &Path) -> Option<Place<'a>> {
    let mut place = match here {
        _ if path.is_absolute() => locate(mounts, path)?,
        Some(here) => locate(mounts, &here.mount.place_of(&here.path).join(path))?,
        None => return None,
    };
    // The way in which a path ends has a meaning to `get` and `put`.
    let bytes = path.as_os_str().as_encoded_bytes();
    if bytes.ends_with(b"/.") || bytes == b"." {
        place.path.push(".");
    } else if bytes.ends_with(b"/") {
        place.path.push("");
    }
    Some(place)
}

/// Follows symlinks on the way to a mount, and touches nothing on it: that could wait for its server.
fn locate<'a>(mounts: &'a [Daemon], absolute: &Path) -> Option<Place<'a>> {
    let innermost = |path: &Path| {
        let around = mounts
            .iter()
            .filter_map(|it| Some((it, path.strip_prefix(it.mountpoint.as_ref()?).ok()?)));
        let (mount, rest) = around.min_by_key(|(_, rest)| rest.as_os_str().len())?;
        Some(Place { mount, path: Path::new("/").join(rest).components().collect() })
    };
    // `written` keeps each `..` on a mount, where the name before it may be a symlink.
    let (mut reached, mut written) = (PathBuf::new(), PathBuf::new());
    for name in absolute.components() {
        let was_inside = innermost(&reached).is_some();
        match name {
            Component::ParentDir => drop(reached.pop()),
            name => reached.push(name),
        }
        match innermost(&reached) {
            Some(_) if was_inside => written.push(name),
            None if reached.is_symlink() => {
                reached = reached.canonicalize().ok()?;
                written = reached.clone();
            }
            _ => written = reached.clone(),
        }
    }
    innermost(&written)
}
