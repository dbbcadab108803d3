//! Translates between the paths that programs use and the server's, across unsent renames.

use larder_leases::Touch;
use larder_proto::{Action, RemotePath};

use super::Journal;
use super::overlay::{self, End};
use crate::{Left, Position};

/// Where the server has the content that programs find at `path`, if it is not at that very path
/// or an unsent entry has touched it.
pub(crate) fn source_of(journal: &Journal, path: &RemotePath) -> Option<RemotePath> {
    let mut trace = overlay::trace(journal, path);
    trace.is_delegated?;
    loop {
        trace = match trace.end {
            End::Server(source) => return Some(source),
            End::Made(position, left) => match journal.entry(position) {
                entry if left == Left::Second => {
                    overlay::trace_before(journal, entry.place(), position)
                }
                entry if entry.keeps_content() => {
                    overlay::trace_before(journal, &entry.path, position)
                }
                _ => return None,
            },
            _ => return None,
        };
    }
}

/// Where the renames of directories after `position` have taken what was at `path` then.
pub(crate) fn moved_since(
    journal: &Journal,
    mut path: RemotePath,
    position: Position,
) -> RemotePath {
    for entry in journal.moves().range(position + 1..).map(|later| journal.entry(*later)) {
        if let Some(Ok(moved)) = path.moved(&entry.path, entry.place()) {
            path = moved;
        }
    }
    path
}

/// What the server calls the name `path`, unless it lacks its directory.
pub(crate) fn place_of(journal: &Journal, path: &RemotePath) -> Option<RemotePath> {
    let (directory, name) = path.split()?;
    let End::Server(at) = overlay::origin_of_directory(journal, &directory).end else {
        return None;
    };
    at.join(&name).ok()
}

/// A touch of the server's tree, and the others that it comes to for programs.
pub(crate) fn as_shown(journal: &Journal, touch: Touch) -> Vec<Touch> {
    let mut shown = vec![touch.clone()];
    for entry in journal.moves().iter().map(|position| journal.entry(*position)) {
        let (from, Some(Action::Rename { to, .. })) = (&entry.path, entry.action()) else {
            continue;
        };
        let is_reached = |shown: &[Touch], path| shown.iter().any(|touch| touch.reaches(path));
        let leaves = is_reached(&shown, from);
        for touch in &mut shown {
            if let Some(Ok(moved)) = touch.path.moved(from, to) {
                touch.path = moved;
            }
        }
        if leaves && !is_reached(&shown, to) {
            shown.push(Touch::deep(to.clone()));
        }
    }
    // The server may have had some of those renames already.
    if !shown.contains(&touch) {
        shown.push(touch);
    }
    shown
}
