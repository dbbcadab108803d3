//! What the kernel takes for an inode: one generation of a file's page cache.

use larder_proto::{Attributes, ContentId, Timestamp};

use super::{InodeId, Place};

pub(crate) struct Node {
    pub inode: InodeId,
    /// The opens that have not been released, those under way included.
    pub handles: u32,
    pub pages: Pages,
    /// One of those was for writing, so there may be a mapping that later ones must share.
    pub has_writer: bool,
    /// The file no longer begins with what its handles read.
    pub(super) has_stopped_growing: bool,
    pub(super) moved: Moved,
    pub(super) splice: Splice,
    pub(super) size: Size,
    /// The kernel's count.
    pub(super) lookups: u64,
    /// Set once the file has moved on to other content than its handles read.
    pub(super) frozen: Option<Box<Frozen>>,
}

/// Whether the file has been renamed since the node was made, and by whom.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Moved {
    Never,
    /// The kernel has had the node under more than one name.
    Here,
    /// With the node's name, if it has had only one. The kernel must not get it under the new name
    /// too. If it finds one node under both names of a rename, it reports success and does nothing,
    /// so two who race to move a file could both win.
    Elsewhere(Option<Box<Place>>),
}

/// The kernel has a directory's node in one place only, and moves it when a lookup finds it in
/// another. In the midst of a rename it cannot take it to another parent, and looks up once more.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Splice {
    Done,
    /// The directory has got another parent.
    Due,
    /// A lookup has given the node, and no call on it has shown yet that the kernel took it.
    Offered,
}

/// Whether the kernel is sure to know how long the node's content is.
///
/// It ignores the size in a reply if the node's attributes were taken back since the call began, and
/// then ends a read early or pads it with zeros. So a node whose size has changed without the kernel's
/// doing has them taken back at each first open, and otherwise never. They are not cached instead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Size {
    Known,
    Changed,
    /// The attributes have been taken back since it changed.
    Uncached,
}

/// What the kernel may have in a node's page cache.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Pages {
    Nothing,
    /// The fingerprint tells apart two edits of a small file within one tick of the server's clock.
    Of {
        content: ContentId,
        fingerprint: Option<u64>,
        size: u64,
    },
    /// Unpublished bytes, or those of a content that the kernel has cut short.
    Other,
}

pub(super) struct Frozen {
    content: ContentId,
    size: u64,
    allocated: Option<u64>,
    modified: Timestamp,
    changed: Timestamp,
}

impl Node {
    pub(super) fn new(inode: InodeId) -> Self {
        Self {
            inode,
            handles: 0,
            has_writer: false,
            has_stopped_growing: false,
            pages: Pages::Nothing,
            moved: Moved::Never,
            splice: Splice::Done,
            size: Size::Known,
            lookups: 0,
            frozen: None,
        }
    }

    /// From now on it shows the content of `attributes`, whatever becomes of the file.
    pub(super) fn freeze(&mut self, attributes: &Attributes) {
        let Attributes { content, size, allocated, modified, changed, .. } = *attributes;
        self.frozen = Some(Box::new(Frozen { content, size, allocated, modified, changed }));
    }

    /// False if the kernel must not be told to drop its attributes.
    pub(super) fn take_back_attributes(&mut self) -> bool {
        match self.size {
            Size::Known => return true,
            Size::Changed => self.size = Size::Uncached,
            Size::Uncached => return false,
        }
        true
    }

    /// The file's `attributes`, as they are for the content that this node has.
    pub(super) fn view(&self, attributes: &Attributes) -> Attributes {
        match self.frozen.as_deref() {
            Some(&Frozen { content, size, allocated, modified, changed }) => {
                Attributes { content, size, allocated, modified, changed, ..attributes.clone() }
            }
            None => attributes.clone(),
        }
    }
}

impl Size {
    /// The node has shown `before` bytes, and shows `after` from now on.
    pub(super) fn note(&mut self, before: u64, after: u64) {
        if before != after {
            *self = Self::Changed;
        }
    }
}

impl Pages {
    /// The kernel zeroes what lies beyond any size that it is told.
    pub(super) fn cut_to(&mut self, told: u64) {
        if matches!(*self, Self::Of { size, .. } if told < size) {
            *self = Self::Other;
        }
    }

    /// Whether the kernel may go on using these pages for a file that has `bytes`.
    pub(crate) fn are_valid_for(self, bytes: Self) -> bool {
        match (self, bytes) {
            (Self::Nothing, _) => true,
            (Self::Of { fingerprint: Some(a), .. }, Self::Of { fingerprint: Some(b), .. }) => {
                a == b
            }
            (Self::Of { content: a, .. }, Self::Of { content: b, .. }) => a == b,
            _ => false,
        }
    }
}
