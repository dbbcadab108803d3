//! The link counts of directories in which unsent entries make or remove subdirectories.
//!
//! A delegated entry *pins* the count that programs have been shown. Once others may have been in
//! the directory, only the server can count what both sides have made.

use std::collections::HashMap;

use larder_proto::{Action, FileId, RemotePath};

use super::Queued;
use super::index::Index;
use crate::{Entry, Position};

#[derive(Default)]
pub(crate) struct Links {
    /// With the number of entries that pin each.
    pinned: HashMap<FileId, (u32, usize)>,
    /// By the directory in which they give a name to a subdirectory, or take it from one.
    linking: Index,
    /// Those of them that are not delegated.
    exposed: Index,
}

impl Links {
    pub(crate) fn pinned(&self, directory: FileId) -> Option<u32> {
        self.pinned.get(&directory).map(|(links, _)| *links)
    }

    pub(crate) fn linking(&self, directory: &RemotePath) -> &[Position] {
        self.linking.before(directory, Position::MAX)
    }

    pub(crate) fn exposed(&self, directory: &RemotePath) -> &[Position] {
        self.exposed.before(directory, Position::MAX)
    }

    pub(super) fn add(&mut self, position: Position, queued: &Queued) {
        for directory in directories_of(&queued.entry) {
            self.linking.insert(&directory, position);
            if !queued.is_delegated {
                self.exposed.insert(&directory, position);
            }
        }
        self.pin(&queued.pins);
    }

    pub(super) fn remove(&mut self, position: Position, queued: &Queued) {
        for directory in directories_of(&queued.entry) {
            self.linking.remove(&directory, position);
            self.exposed.remove(&directory, position);
        }
        self.unpin(&queued.pins);
    }

    /// Pins it too.
    pub(super) fn set(&mut self, directory: FileId, links: u32) {
        let known = self.pinned.entry(directory).or_default();
        *known = (links, known.1 + 1);
    }

    pub(super) fn pin(&mut self, directories: &[FileId]) {
        for directory in directories {
            self.pinned.entry(*directory).and_modify(|(_, pins)| *pins += 1);
        }
    }

    pub(super) fn unpin(&mut self, directories: &[FileId]) {
        for directory in directories {
            let Some((_, pins)) = self.pinned.get_mut(directory) else { continue };
            *pins -= 1;
            if *pins == 0 {
                self.pinned.remove(directory);
            }
        }
    }

    pub(super) fn shrink(&mut self) {
        self.pinned.shrink_to(64);
    }
}

/// What `entry` adds to the link count of `directory`.
pub(super) fn added_by(entry: &Entry, directory: &RemotePath) -> i32 {
    let is_in = |path: &RemotePath| i32::from(path.parent().as_ref() == Some(directory));
    match entry.action() {
        Some(Action::MakeDirectory { .. }) => 1,
        Some(Action::RemoveDirectory) => -1,
        // The first release did not record what kind of thing it moved.
        Some(Action::Rename { to, .. }) if entry.result.is_some() => {
            i32::from(entry.expected.is_empty()) * is_in(to) - is_in(&entry.path)
        }
        _ => 0,
    }
}

fn directories_of(entry: &Entry) -> impl Iterator<Item = RemotePath> {
    let links = entry.moves_directory()
        || matches!(entry.action(), Some(Action::MakeDirectory { .. } | Action::RemoveDirectory));
    entry.paths().filter(move |_| links).filter_map(RemotePath::parent)
}
