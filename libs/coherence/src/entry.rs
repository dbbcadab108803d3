//! One change that the server does not have yet.
//!
//! An entry names what it expects at every path that it touches: by the server's name for it, or by
//! the id of the entry that put it there until the server has answered that one.

use std::any::Any;
use std::sync::Arc;

use larder_leases::Touch;
use larder_proto::limits::CHUNK_BYTES_MAX;
use larder_proto::{
    Action, AttributeUpdate, Attributes, Chunk, JournalId, Kind, Proposal, RemotePath, Version,
    second_of,
};

/// A batch carries whole files. Behind more than this, an append is worth a round trip of its own.
const RESENT_BYTES_MAX: u64 = 32 << 10;

/// An entry's place in the order of its journal.
pub type Position = u64;

/// The content of a file. With a `base` it is a *patch*, and has only the chunks that were written.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Manifest {
    /// In order.
    pub chunks: Arc<[Chunk]>,
    pub base: Option<Base>,
}

/// A version that the server has had, and whose bytes show between the chunks of a patch.
#[derive(Clone, Debug, PartialEq)]
pub struct Base {
    pub version: Version,
    pub size: u64,
    /// Beyond this, a gap is zeros.
    pub kept: u64,
}

/// Keeps an entry's chunks in the cache for as long as it exists.
pub type Keep = Arc<dyn Any + Send + Sync>;

#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    /// The same for every attempt to send it.
    pub id: Version,
    /// The id of the export that it is for; 0 if the first release did not know that.
    pub export: u64,
    pub path: RemotePath,
    pub operation: Operation,
    /// What it replaces, removes or alters; empty if there is nothing.
    pub expected: Version,
    /// What a change with two paths has at the first.
    pub source: Version,
    /// What it leaves at its [place](Self::place). The first release did not record it.
    pub result: Option<Attributes>,
    /// Of that, if it is a file. Only a put is sure to have it.
    pub content: Option<Manifest>,
    /// All other names of its file, at which it shows too.
    pub others: Vec<RemotePath>,
    pub second: Option<Box<Second>>,
    /// For a step that the first release has journalled: the directory that it owned.
    pub owned_directory: Option<RemotePath>,
}

/// What an exchange leaves at its first path, or a removal at the file's other names.
#[derive(Clone, Debug, PartialEq)]
pub struct Second {
    pub attributes: Attributes,
    pub content: Option<Manifest>,
}

/// What an entry leaves at one of its paths.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Left {
    Result,
    Second,
    Nothing,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Operation {
    /// Gives a file new content.
    Put {
        update: AttributeUpdate,
        /// Where the new bytes start, if all that was done to the file is to append them.
        appended_from: Option<u64>,
    },
    Change(Action),
}

impl FromIterator<Chunk> for Manifest {
    fn from_iter<T: IntoIterator<Item = Chunk>>(whole_file: T) -> Self {
        Self { chunks: whole_file.into_iter().collect(), base: None }
    }
}

impl Entry {
    pub fn is_put(&self) -> bool {
        matches!(self.operation, Operation::Put { .. })
    }

    pub fn action(&self) -> Option<&Action> {
        match &self.operation {
            Operation::Change(action) => Some(action),
            Operation::Put { .. } => None,
        }
    }

    /// Where it leaves its result.
    pub fn place(&self) -> &RemotePath {
        self.action().and_then(Action::target).unwrap_or(&self.path)
    }

    pub fn paths(&self) -> impl Iterator<Item = &RemotePath> {
        let place = Some(self.place()).filter(|place| **place != self.path);
        std::iter::once(&self.path).chain(place).chain(&self.others)
    }

    /// Whether it decides what `path`, which is one of its own, leads to.
    pub(crate) fn names(&self, path: &RemotePath) -> bool {
        match self.action() {
            Some(Action::SetAttributes(_)) => false,
            Some(Action::Link { to }) => path == to,
            _ => *path == self.path || path == self.place(),
        }
    }

    /// `path` is one of its own.
    pub fn left_at(&self, path: &RemotePath) -> Left {
        match (self.action(), *path == self.path) {
            (Some(Action::RemoveFile), false) | (Some(Action::Exchange { .. }), true) => {
                Left::Second
            }
            (Some(Action::RemoveFile | Action::RemoveDirectory | Action::Rename { .. }), true) => {
                Left::Nothing
            }
            _ => Left::Result,
        }
    }

    /// As programs are shown it.
    pub fn attributes_of(&self, left: Left) -> Option<&Attributes> {
        match left {
            Left::Result => self.result.as_ref(),
            Left::Second => self.second.as_ref().map(|second| &second.attributes),
            Left::Nothing => None,
        }
    }

    pub fn content_of(&self, left: Left) -> Option<&Manifest> {
        match left {
            Left::Result => self.content.as_ref(),
            Left::Second => self.second.as_ref()?.content.as_ref(),
            Left::Nothing => None,
        }
    }

    /// What later entries call it.
    pub fn name_of(&self, left: Left) -> Version {
        if left == Left::Second { second_of(&self.id) } else { self.id.clone() }
    }

    pub fn touches(&self) -> impl Iterator<Item = Touch> {
        self.paths()
            .map(|path| if self.names(path) { Touch::deep } else { Touch::shallow }(path.clone()))
    }

    /// The bytes of content that it sends.
    pub fn size(&self) -> u64 {
        match self.base() {
            Some(_) => self.chunks().iter().map(|chunk| u64::from(chunk.length)).sum(),
            None => self.result.as_ref().filter(|_| self.is_put()).map_or(0, |file| file.size),
        }
    }

    /// Of the patch that it sends.
    pub fn base(&self) -> Option<&Base> {
        self.content.as_ref().filter(|_| self.is_put())?.base.as_ref()
    }

    /// The chunks that it sends.
    pub fn chunks(&self) -> &[Chunk] {
        self.content.as_ref().filter(|_| self.is_put()).map_or(&[], |content| &content.chunks)
    }

    /// The attributes that it sets.
    pub(crate) fn update(&self) -> Option<&AttributeUpdate> {
        match &self.operation {
            Operation::Put { update, .. } | Operation::Change(Action::SetAttributes(update)) => {
                Some(update)
            }
            Operation::Change(_) => None,
        }
    }

    pub fn journal(&self) -> Option<JournalId> {
        JournalId::of_step(&self.id.to_bytes())
    }

    /// Whether it needs an upload of its own, and cannot go in a batch.
    pub fn goes_alone(&self) -> bool {
        let has_order = self.journal().is_some() || self.owned_directory.is_some();
        let is_mostly_known = matches!(
            self.operation,
            Operation::Put { appended_from: Some(from), .. } if from > RESENT_BYTES_MAX
        );
        let is_large = self.size() > CHUNK_BYTES_MAX || self.base().is_some();
        self.is_put() && (is_large || is_mostly_known || !has_order)
    }

    /// What programs have been shown of what it makes.
    pub fn proposal(&self) -> Proposal {
        match (&self.result, self.action()) {
            (Some(made), None) => {
                Proposal { file: made.id, content: Some(made.content), modified: None }
            }
            (Some(made), Some(action)) if action.makes() => {
                let modified = Some(made.modified).filter(|_| made.kind == Kind::Symlink);
                Proposal { file: made.id, content: None, modified }
            }
            _ => Proposal::default(),
        }
    }

    /// For the user, who may want to make the change again.
    pub fn describe(&self) -> String {
        match self.action() {
            None => "write".to_owned(),
            Some(Action::Rename { to, .. }) => format!("rename to {to}"),
            Some(Action::Link { to }) => format!("link as {to}"),
            Some(Action::Exchange { other }) => format!("exchange with {other}"),
            Some(Action::MakeSymlink { target, .. }) => {
                format!("symlink to {:?}", String::from_utf8_lossy(target))
            }
            Some(action) => action.word().to_owned(),
        }
    }

    pub(crate) fn only_sets_attributes(&self) -> bool {
        matches!(self.action(), Some(Action::SetAttributes(_)))
    }

    pub(crate) fn keeps_content(&self) -> bool {
        self.action().is_some_and(Action::keeps_content)
    }

    pub(crate) fn appends(&self) -> bool {
        matches!(self.operation, Operation::Put { appended_from: Some(_), .. })
    }

    pub(crate) fn may_leave_directory(&self) -> bool {
        self.result.as_ref().is_none_or(|result| result.kind == Kind::Directory)
    }

    pub fn moves_directory(&self) -> bool {
        matches!(self.action(), Some(Action::Rename { .. })) && self.may_leave_directory()
    }
}
