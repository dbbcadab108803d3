//! Which entries must reach the server before which. Any others may overtake each other.

use std::collections::BTreeSet;

use larder_leases::Scope;
use larder_proto::{Action, Bug, RemotePath};

use super::Journal;
use super::overlay::last_naming;
use crate::Position;

/// The entries that this one builds on directly.
pub(crate) fn dependencies(journal: &Journal, position: Position) -> Vec<Position> {
    if Bug::IgnoresDependencies.is_planted() {
        return Vec::new();
    }
    let (index, entry) = (journal.index(), journal.entry(position));
    let last_at = |path: &RemotePath| index.before(path, position).last().copied();
    let mut found = Vec::new();
    for path in entry.paths() {
        found.extend(path.ancestors().filter_map(|above| last_at(&above)));
        if entry.moves_directory() || entry.action() == Some(&Action::RemoveDirectory) {
            found.extend(index.last_within(path, position));
        } else if entry.only_sets_attributes() && entry.may_leave_directory() {
            // An entry that arrived later would move its mtime, or be refused by its mode.
            let names = index.names_in(path);
            found.extend(names.iter().filter_map(|name| last_at(&path.join(name).ok()?)));
        }
    }
    found
}

/// The entries that the server needs in order to show `scope` as this proxy does, but for the
/// mode and times of the directories in `excused`.
pub(crate) fn needed_for(
    journal: &Journal,
    scope: &Scope,
    excused: &BTreeSet<RemotePath>,
) -> BTreeSet<Position> {
    let (index, end) = (journal.index(), Position::MAX);
    let naming = |path: &RemotePath| last_naming(journal, path, end);
    let showing = |path: &RemotePath| {
        let own = match excused.contains(path) {
            true => naming(path),
            false => index.before(path, end).last().copied(),
        };
        // The server cannot be told a link count, and `find` skips subdirectories that it lacks.
        own.into_iter().chain(journal.links().linking(path).to_vec())
    };
    let mut wanted: Vec<_> = scope.path().ancestors().filter_map(|above| naming(&above)).collect();
    match scope {
        Scope::Entry(path) => wanted.extend(showing(path)),
        Scope::Listing(directory) => {
            let names = index.names_in(directory);
            let paths = names.iter().filter_map(|name| directory.join(name).ok());
            paths.for_each(|path| wanted.extend(showing(&path)));
        }
        Scope::Tree(top) => {
            // A change of `top` depends on its directory's mode, and outdates a time set there.
            wanted.extend(top.parent().and_then(|it| index.before(&it, end).last().copied()));
            wanted.extend(index.last_within(top, end));
        }
    }
    let mut needed = BTreeSet::new();
    while let Some(position) = wanted.pop() {
        if needed.insert(position) {
            wanted.extend(dependencies(journal, position));
        }
    }
    needed
}
