//! One file, directory or symlink, whatever its name and content are at the moment.

use larder_proto::{Attributes, Kind};

use super::{FileKey, Place, Tick};
use crate::kernel::NodeId;

pub(crate) struct Inode {
    /// The newest that the mount knows: the server's, or those of its own unpublished copy.
    pub attributes: Attributes,
    /// `st_ino`.
    pub number: u64,
    /// Where it is, or was last. `None` for the root.
    pub place: Option<Place>,
    pub standing: Standing,
    /// The mount has changes that the server lacks, so no answer of the server's describes it.
    pub has_changes: bool,
    /// The last answer about it came without a lease.
    pub is_unleased: bool,
    /// The calls of this mount that are changing it at the server, or moving it.
    pub changes_under_way: u32,
    /// Oldest first. A new open gets the last.
    pub(super) nodes: Vec<NodeId>,
    /// Which of the servers has it.
    pub(super) home: u32,
    /// This mount has made its latest change, and shows the ctime that programs saw then.
    pub(super) has_own_ctime: bool,
    /// When `attributes` were asked for, or made by this mount.
    pub(super) as_of: Tick,
    /// The same for `place`.
    pub(super) placed_at: Tick,
    /// One for each node, each inode that has its place here, and each pin.
    pub(super) references: u64,
}

/// How sure the mount is that an inode's place still leads to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    Named,
    /// A callback has touched it or a directory above it, or its changes are on outdated content.
    Doubted,
    /// The name leads elsewhere, and the server has not been asked where it went.
    Displaced,
    /// It was removed or replaced elsewhere.
    Gone,
    /// This mount has removed or replaced it.
    Removed,
}

impl Inode {
    pub(super) fn new(attributes: Attributes, number: u64, home: u32, as_of: Tick) -> Self {
        Self {
            attributes,
            number,
            place: None,
            standing: Standing::Named,
            has_changes: false,
            is_unleased: false,
            changes_under_way: 0,
            nodes: Vec::new(),
            home,
            has_own_ctime: false,
            as_of,
            placed_at: as_of,
            references: 0,
        }
    }

    pub(crate) fn is_directory(&self) -> bool {
        self.attributes.kind == Kind::Directory
    }

    /// Whether it was created here and never published.
    pub(crate) fn is_only_here(&self) -> bool {
        self.attributes.version.is_empty()
    }

    pub(crate) fn has_name(&self) -> bool {
        !matches!(self.standing, Standing::Gone | Standing::Removed)
    }

    pub(super) fn key(&self) -> Option<FileKey> {
        Some((self.home, self.attributes.id?))
    }

    /// A change sets the ctime when it reaches the server, but must not seem to change the file
    /// again: git compares what it saw then with what it sees afterwards.
    pub(super) fn with_own_ctime(&mut self, found: Attributes) -> Attributes {
        let state = |it: &Attributes| {
            ((it.kind == Kind::File).then_some(it.content), it.mode, it.modified, it.links)
        };
        let known = &self.attributes;
        self.has_own_ctime &= state(&found) == state(known)
            && found.xattrs == known.xattrs
            && known.owner.or(found.owner) == found.owner;
        let changed = if self.has_own_ctime { self.attributes.changed } else { found.changed };
        Attributes { changed, ..found }
    }
}
