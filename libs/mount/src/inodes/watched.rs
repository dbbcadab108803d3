//! What raising an inotify event needs of the table.

use std::collections::HashSet;
use std::time::Duration;

use larder_proto::{Attributes, Kind, RemotePath, Timestamp};

use super::{Found, InodeTable};
use crate::kernel::NodeId;

impl InodeTable {
    /// The `st_ino` of what the kernel last had at `path`, and its nodes, oldest first.
    pub(crate) fn number_and_nodes_at(&self, path: &RemotePath) -> Option<(u64, Vec<NodeId>)> {
        let inode = self.tree.get(self.tree.find(path)?).filter(|it| !it.nodes.is_empty())?;
        Some((inode.number, inode.nodes.clone()))
    }

    /// The directories that have these numbers, and those with a file that has.
    pub(crate) fn directories_among(&self, numbers: &HashSet<u64>) -> HashSet<RemotePath> {
        let path = |inode: &super::Inode| match &inode.place {
            Some((parent, name)) if inode.is_directory() => {
                self.tree.path(*parent).ok()?.join(name).ok()
            }
            Some((parent, _)) => self.tree.path(*parent).ok(),
            None => Some(RemotePath::root()),
        };
        self.tree
            .inodes()
            .filter(|inode| numbers.contains(&inode.number))
            .filter_map(path)
            .collect()
    }

    /// Counts as one lookup by the kernel, which must not keep the name.
    pub(crate) fn lend(&mut self, id: NodeId) -> Option<Found> {
        self.nodes.get_mut(id)?.lookups += 1;
        self.describe(id, Duration::ZERO).ok()
    }

    /// A node that stands for nothing, and that the table does not keep.
    pub(crate) fn ghost(&mut self, is_directory: bool) -> Found {
        let kind = if is_directory { Kind::Directory } else { Kind::File };
        Found {
            node: NodeId(self.tick().0),
            number: u64::MAX,
            attributes: Attributes { kind, ..Attributes::of_new_file(0o700, Timestamp::now()) },
            name_ttl: Duration::ZERO,
            attributes_ttl: Duration::from_secs(60),
        }
    }
}
