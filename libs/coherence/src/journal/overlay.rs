//! What the journal says of a path. It is read backwards from its end, through the renames of
//! directories, so there is no second table that could disagree with it.

use larder_proto::{Name, RemotePath};

use super::Journal;
use crate::{Left, Position};

pub(crate) struct Trace {
    pub end: End,
    /// Whether every entry on the way is [delegated](super::Queued::is_delegated). `None` if there is none.
    pub is_delegated: Option<bool>,
}

pub(crate) enum End {
    /// This entry has left something there.
    Made(Position, Left),
    /// An entry has taken the name away.
    Gone,
    /// So many levels up, this entry has made something new, or taken the name away.
    Below { levels: usize, made: Option<(Position, Left)> },
    /// It is whatever the server has at this path.
    Server(RemotePath),
    /// Only sending the entries will tell.
    Unknown,
}

pub(crate) fn trace(journal: &Journal, path: &RemotePath) -> Trace {
    trace_before(journal, path, Position::MAX)
}

/// As if the journal had no entries from `end` on.
pub(crate) fn trace_before(journal: &Journal, path: &RemotePath, end: Position) -> Trace {
    walk(journal, (path, end), true, |_| ())
}

/// Where the entries of a directory come from that the journal does not name, and those names.
pub(crate) fn trace_directory(journal: &Journal, path: &RemotePath) -> (Trace, Vec<Name>) {
    let mut names = Vec::new();
    let visit = |at: &RemotePath| names.extend(journal.index().names_in(at));
    let trace = walk(journal, (path, Position::MAX), false, visit);
    names.sort_unstable();
    names.dedup();
    (trace, names)
}

/// As [`trace_directory`], without the names.
pub(crate) fn origin_of_directory(journal: &Journal, path: &RemotePath) -> Trace {
    walk(journal, (path, Position::MAX), false, |_| ())
}

/// The last entry before `end` that decides what `path` leads to.
pub(crate) fn last_naming(journal: &Journal, path: &RemotePath, end: Position) -> Option<Position> {
    let mut before = journal.index().before(path, end).iter().rev().copied();
    before.find(|&position| journal.entry(position).names(path))
}

/// Follows the entry at `path` itself, or else what is in it. `visit` gets each name that it had.
fn walk(
    journal: &Journal,
    (path, mut end): (&RemotePath, Position),
    is_itself: bool,
    mut visit: impl FnMut(&RemotePath),
) -> Trace {
    let (mut path, mut is_delegated) = (path.clone(), None);
    if journal.len() == 0 {
        return Trace { end: End::Server(path), is_delegated };
    }
    loop {
        visit(&path);
        let last_at = |(levels, at): (usize, RemotePath)| {
            let last = match levels {
                0 if is_itself => journal.index().before(&at, end).last().copied(),
                _ => last_naming(journal, &at, end),
            };
            Some((last?, levels, at))
        };
        let last = path.ancestors().enumerate().filter_map(last_at).max();
        let Some((position, levels, at, queued)) = last.and_then(|(position, levels, at)| {
            Some((position, levels, at, journal.get(position)?))
        }) else {
            return Trace { end: End::Server(path), is_delegated };
        };
        is_delegated = Some(is_delegated.unwrap_or(true) && queued.is_delegated);
        let (entry, is_here) = (&queued.entry, levels == 0 && is_itself);
        let made = Some((position, entry.left_at(&at))).filter(|(_, left)| *left != Left::Nothing);
        let reached = match made {
            None if is_here => End::Gone,
            Some((_, left)) if entry.attributes_of(left).is_none() => End::Unknown,
            Some((position, left)) if is_here => End::Made(position, left),
            Some(_) if entry.moves_directory() => match path.moved(&at, &entry.path) {
                // The server's names may be from after a rename that is in doubt.
                Some(Ok(earlier)) if !queued.is_in_doubt => {
                    (path, end) = (earlier, position);
                    continue;
                }
                _ => End::Unknown,
            },
            made => End::Below { levels, made },
        };
        return Trace { end: reached, is_delegated };
    }
}
