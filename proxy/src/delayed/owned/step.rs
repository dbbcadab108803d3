//! One change in an owned directory that the server does not have yet.
//!
//! A step names what it expects at every path that it touches: by the id of the step that left it
//! there, and once that one is sent, by the server's name for it.

use std::collections::HashMap;

use larder_proto::{Action, JournalId, RemotePath, Version};

use super::contents::Node;
use crate::delayed::journal::{Journaled, Note};

pub(super) struct Step {
    pub note: Note,
    pub journaled: Journaled,
    /// What it has left at its place.
    pub result: Option<Node>,
    /// The server may have applied it.
    pub was_tried: bool,
}

impl Step {
    /// Where it leaves its result.
    pub(super) fn place(&self) -> &RemotePath {
        self.note.change().and_then(|change| change.paths().last()).unwrap_or(&self.note.path)
    }

    /// Whether it only writes a file or sets attributes.
    pub(super) fn is_plain(&self) -> bool {
        self.note.change().is_none_or(|change| matches!(change.action, Action::SetAttributes(_)))
    }

    /// `names` has the server's name for the result of each step that it has just applied.
    pub(super) fn learn(&mut self, names: &HashMap<Version, Version>) {
        if let Some(name) = names.get(&self.note.seen) {
            self.note.seen = name.clone();
        }
        if let Some(name) = names.get(&source_of(&self.note)) {
            self.note.attributes.version = name.clone();
        }
    }

    /// For the user, who may want to make the change again.
    pub(super) fn describe(&self) -> String {
        match self.note.change().map(|change| &change.action) {
            None => "write".to_owned(),
            Some(Action::Rename { to, .. }) => format!("rename to {to}"),
            Some(Action::MakeSymlink { target }) => {
                format!("symlink to {:?}", String::from_utf8_lossy(target))
            }
            Some(action) => action.word().to_owned(),
        }
    }
}

/// What a rename expects to move; empty for any other step. It is the version in the note's
/// attributes, where a file and every step of the first release have their own id.
pub(super) fn source_of(note: &Note) -> Version {
    if note.attributes.version == note.record.version {
        return Version::default();
    }
    note.attributes.version.clone()
}

/// `None` for a step of the first release.
pub(super) fn journal_of(note: &Note) -> Option<JournalId> {
    JournalId::of_step(&note.record.version.to_bytes())
}
