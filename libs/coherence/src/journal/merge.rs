//! Adds an entry to the journal, in place of those that it cancels or replaces.
//!
//! An entry finds the one before it through what it expects. It takes that back only if the server
//! cannot have it, and `is_free` says that it is neither being sent nor waited for.

use std::sync::Arc;

use larder_proto::{Action, AttributeUpdate, Bug, Kind, RemotePath, Version};

use super::{Journal, Queued};
use crate::{Entry, Operation, Position};

pub(crate) fn add(journal: &mut Journal, mut new: Queued, is_free: impl Fn(Position) -> bool) {
    let is_free = |journal: &Journal, position| {
        let is_unsent = |it: &Queued| !it.is_in_doubt || Bug::MergesEntryInDoubt.is_planted();
        is_free(position) && journal.get(position).is_some_and(is_unsent)
    };
    let free = |journal: &Journal, id: &Version| {
        let position = journal.position_of(id).filter(|position| is_free(journal, *position))?;
        Some((position, journal.entry(position).clone()))
    };
    let entry = Arc::make_mut(&mut new.entry);
    let earlier = free(journal, &entry.expected);
    match (entry.operation.clone(), earlier) {
        (Operation::Put { update, appended_from }, Some((position, earlier))) => {
            if let Operation::Put { update: first, appended_from: from } = &earlier.operation
                && let Some(both) = first.then(&update)
            {
                let update = AttributeUpdate { preallocated: update.preallocated, ..both };
                entry.operation =
                    Operation::Put { update, appended_from: appended_from.and(*from) };
                entry.expected = earlier.expected.clone();
                journal.withdraw(position);
            }
        }
        (Operation::Change(Action::SetAttributes(later)), Some((position, earlier)))
            if !earlier.may_leave_directory() =>
        {
            let mut merged = earlier.operation.clone();
            if let Operation::Put { update, .. } | Operation::Change(Action::SetAttributes(update)) =
                &mut merged
                // The earlier mode may be what allows them.
                && (earlier.is_put() || update.mode.is_none() || later.xattrs.is_empty())
                && let Some(both) = update.then(&later)
            {
                *update = both;
                let result = entry.result.take();
                journal.amend(position, |it| (it.operation, it.result) = (merged, result));
                return journal.skip();
            }
        }
        (Operation::Change(Action::RemoveFile | Action::RemoveDirectory), _)
            if entry.others.is_empty() =>
        {
            entry.expected = retract(journal, &entry.expected, is_free);
            if entry.expected.is_empty() {
                unset_mtime(journal, &entry.path.parent().unwrap_or_default(), is_free);
                return journal.skip();
            }
        }
        (Operation::Change(Action::Rename { to, .. }), _) => {
            entry.expected = retract(journal, &entry.expected, is_free);
            // In another directory, a new file would inherit another group and ACL.
            if let Some((position, put)) = free(journal, &entry.source)
                && let Operation::Put { update, .. } = put.operation.clone()
                && put.expected.is_empty()
                && entry.expected.is_empty()
                && entry.path.parent() == to.parent()
            {
                (entry.path, entry.source) = (to, Version::default());
                entry.operation = Operation::Put { update, appended_from: None };
                entry.content = put.content.clone();
                new.keep = journal.withdraw(position).and_then(|put| put.keep);
            }
        }
        _ => {}
    }
    journal.push(new);
}

/// The latest entries that have only brought about the file or directory called `name`, and what
/// its path had before them.
pub(crate) fn history(
    journal: &Journal,
    name: &Version,
    is_free: impl Fn(Position) -> bool,
) -> (Vec<Position>, Version) {
    let free = |id: &Version| journal.position_of(id).filter(|position| is_free(*position));
    let (mut positions, mut name) = (Vec::new(), name);
    while let Some(position) = free(name) {
        let entry = journal.entry(position);
        match entry.action() {
            Some(Action::Rename { .. }) => match free(&entry.source) {
                Some(source) if is_new_file(journal.entry(source)) => positions.push(source),
                _ => break,
            },
            Some(Action::Link { .. } | Action::Exchange { .. }) => break,
            _ if is_needed_below(journal, position) => break,
            _ => {}
        }
        positions.push(position);
        name = &entry.expected;
    }
    (positions, name.clone())
}

/// Takes the [`history`] of something that is about to lose its name out of the journal.
fn retract(
    journal: &mut Journal,
    name: &Version,
    is_free: impl Fn(&Journal, Position) -> bool,
) -> Version {
    let (positions, before) = history(journal, name, |position| is_free(journal, position));
    for position in positions {
        journal.withdraw(position);
    }
    before
}

/// A name has gone from `directory`, and no entry will move its mtime on from one that is to be set.
fn unset_mtime(
    journal: &mut Journal,
    directory: &RemotePath,
    is_free: impl Fn(&Journal, Position) -> bool,
) {
    let Some(&position) = journal.index().before(directory, Position::MAX).last() else { return };
    if let Some(Action::SetAttributes(update)) = journal.entry(position).action()
        && update.modified.is_some()
        && is_free(journal, position)
    {
        let action = Action::SetAttributes(AttributeUpdate { modified: None, ..update.clone() });
        journal.amend(position, |entry| entry.operation = Operation::Change(action));
    }
}

fn is_new_file(entry: &Entry) -> bool {
    entry.is_put() && entry.expected.is_empty()
}

/// Whether it makes a directory, or sets its mode, for later entries in there.
fn is_needed_below(journal: &Journal, position: Position) -> bool {
    let entry = journal.entry(position);
    if entry.result.as_ref().is_some_and(|result| result.kind != Kind::Directory) {
        return false;
    }
    // Those after a rename above it are under other paths.
    let is_later =
        |later: Position| later > position && !journal.entry(later).paths().eq([&entry.path]);
    let moved = entry.path.ancestors().skip(1).any(|above| {
        super::overlay::last_naming(journal, &above, Position::MAX).is_some_and(is_later)
    });
    moved || journal.index().last_within(&entry.path, Position::MAX).any(is_later)
}
