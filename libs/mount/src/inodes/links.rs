//! Inodes with several names. No I/O.
//!
//! The names that a server keeps together lead to one inode. Its `place` is the one that was confirmed
//! last, and calls go by that; the others are its *aliases*. A link that a program has made on the
//! server comes apart at the next edit, so it is an inode of its own.
//!
//! Invariant: an inode has aliases only while its place leads to it.

use std::time::Instant;

use larder_proto::Name;

use super::node::Moved;
use super::{InodeId, InodeTable, Place, Standing, Tick};
use crate::kernel::Manner;

impl InodeTable {
    /// This mount has given the inode the further name `to`.
    pub(crate) fn linked(&mut self, id: InodeId, to: (InodeId, &Name)) {
        let now = self.tick();
        self.add_name(id, to, now);
        self.tree.note_linked(id, true);
        self.outdate_attributes(id);
    }

    /// This mount has taken the name `from` away from an inode that has others on the server.
    pub(crate) fn unlinked(&mut self, id: InodeId, from: (InodeId, &Name)) {
        self.tree.prefer(id, from);
        self.tree.leave_place(id);
        let (now, has_alias) = (self.tick(), self.tree.fall_back(id));
        self.tree.edit(id, |inode| {
            inode.placed_at = now;
            if !has_alias {
                inode.standing = Standing::Displaced;
            }
        });
        self.outdate_attributes(id);
    }

    /// This mount has taken the last name, `from`, away from an inode.
    pub(crate) fn removed(&mut self, id: InodeId, from: (InodeId, &Name)) {
        self.tree.prefer(id, from);
        self.keep_names(id, 1);
        self.tree.removed(id);
    }

    /// Makes `place` the inode's own, and keeps the former as an alias.
    pub(super) fn add_name(&mut self, id: InodeId, place: (InodeId, &Name), as_of: Tick) {
        let former = self.tree.current_place(id);
        let cached = former.as_ref().map(|(parent, name)| self.tree.entries.get(*parent, name));
        // Or its directory could go with the place.
        former.iter().for_each(|(parent, _)| _ = self.tree.pin(*parent));
        self.put(id, place, as_of);
        if let Some((former, entry)) = former.zip(cached) {
            self.tree.add_alias(id, former, entry.cached_until);
        }
        for node in self.tree[id].nodes.clone() {
            if let Some(node) = self.nodes.get_mut(node).filter(|it| it.moved == Moved::Never) {
                node.moved = Moved::Here;
            }
        }
    }

    /// The inode has so many names on the server. Any more are outdated, and the oldest go.
    pub(super) fn keep_names(&mut self, id: InodeId, names: u32) {
        self.tree.note_linked(id, names > 1);
        let surplus: Vec<Place> = self.tree.take_aliases(id, names.saturating_sub(1) as usize);
        for (parent, name) in surplus {
            self.outdate_name(parent, name.clone(), Manner::Drop);
            self.tree.entries.empty(parent, &name, Instant::now());
            self.tree.unpin(parent);
        }
    }
}
