//! Lets a command take the paths that its user sees on a mount.
//!
//! A PATH has always been one of the export's, on the proxy at the default socket, and scripts rely on
//! that wherever they run. So that reading stands whenever it can work. The other is that of a shell:
//! a relative path starts at the working directory, and an absolute one may lead into a mount.

mod operands;

use std::path::{Component, Path, PathBuf};

use larder_client::{Address, Client};

use self::operands::{Need, Operands};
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

    // Which of two mounts has the default socket is an accident of their starts.
    let is_anothers = mounts.iter().any(|it| it.address == usual) && mount.address != usual;
    let is_inside = here.as_ref().is_some_and(|here| here.mount.address == mount.address);
    let client = if is_anothers && is_inside { None } else { Client::connect(&usual).await.ok() };
    if let Some(client) = client {
        let means_the_same = |((path, _), place): (&(&mut PathBuf, Need), &Option<Place>)| {
            place.as_ref().is_none_or(|place| place.path == Path::new("/").join(path))
        };
        if mount.address == usual && operands.paths.iter().zip(&places).all(means_the_same) {
            return Ok(usual);
        }
        // A script that repeats a change must not come to hit another file.
        let is_unmistakable =
            |(path, _): &(&mut PathBuf, Need)| path.is_absolute() || path.starts_with("..");
        let may_switch = operands.only_reads || operands.paths.iter().all(is_unmistakable);
        if !may_switch || operands.work_on(&client).await {
            advise(mount, &usual, &operands, &places, report);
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

/// The mount that `path` is on, or leads into.
pub fn mount_at<'a>(mounts: &'a [Daemon], path: &Path) -> Option<&'a Daemon> {
    Some(locate(mounts, &std::path::absolute(path).ok()?)?.mount)
}

fn advise(
    mount: &Daemon,
    usual: &Address,
    operands: &Operands,
    places: &[Option<Place>],
    report: &Report,
) {
    let mountpoint = mount.place_of(Path::new("/"));
    if mount.address != *usual {
        let paths: Vec<_> =
            places.iter().flatten().map(|it| format!(" {}", shown(&it.path))).collect();
        let paths =
            if paths.is_empty() { String::new() } else { format!(", and write{}", paths.concat()) };
        let mountpoint = shown(&mountpoint);
        return report.say(format_args!(
            "note: this asks the proxy at {usual}; for the mount, give --proxy {mountpoint}{paths}"
        ));
    }
    let differing = operands.paths.iter().zip(places).filter_map(|((path, _), place)| {
        Some((path, &place.as_ref()?.path))
            .filter(|(path, seen)| **seen != Path::new("/").join(path))
    });
    for (path, seen) in differing {
        let (path, here, seen) = (shown(path), mount.place_of(seen), shown(seen));
        report.say(format_args!(
            "note: {path} is taken from the export's root; for {}, write {seen}",
            shown(&here)
        ));
    }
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
