//! Open nodes whose file is being appended to.

use larder_proto::Attributes;

use super::{Inode, InodeId, InodeTable, Node, Pages};
use crate::kernel::NodeId;

impl Node {
    /// Whether the file is known to be longer than the node, and may still begin with it.
    pub(super) fn is_behind(&self, inode: &Inode) -> bool {
        self.may_grow(inode) && self.view(&inode.attributes).size < inode.attributes.size
    }

    pub(super) fn may_grow(&self, inode: &Inode) -> bool {
        self.handles > 0 && !self.has_stopped_growing && inode.has_name() && !inode.has_changes
    }
}

impl InodeTable {
    /// Whether the node can grow at all, and whether it is known to be behind its file.
    pub(crate) fn growth_of(&self, id: NodeId) -> (bool, bool) {
        let Some(node) = self.nodes.get(id) else { return (false, false) };
        let inode = &self.tree[node.inode];
        (node.may_grow(inode) && !inode.is_directory(), node.is_behind(inode))
    }

    /// Their session has gone from `before` bytes to `grown`. Returns those that show that now.
    pub(crate) fn lengthen(
        &mut self,
        nodes: &[NodeId],
        before: u64,
        grown: &Attributes,
    ) -> Vec<NodeId> {
        let mut lengthened = Vec::new();
        for id in nodes {
            let Some(node) = self.nodes.get_mut(*id).filter(|node| node.handles > 0) else {
                continue;
            };
            if (before..grown.size).contains(&node.view(&self.tree[node.inode].attributes).size) {
                node.freeze(grown);
                node.pages = Pages::Other;
                lengthened.push(*id);
            }
        }
        lengthened
    }

    /// No node shows the file as longer than `start`, until [`Self::end_append`].
    pub(crate) fn begin_append(&mut self, id: InodeId, start: u64) {
        self.appends_under_way.push((id, start));
    }

    pub(crate) fn end_append(&mut self, id: InodeId, start: u64) {
        if let Some(at) = self.appends_under_way.iter().position(|it| *it == (id, start)) {
            self.appends_under_way.swap_remove(at);
        }
    }

    pub(crate) fn end_growth(&mut self, nodes: &[NodeId]) {
        for id in nodes {
            if let Some(node) = self.nodes.get_mut(*id) {
                node.has_stopped_growing = true;
            }
        }
    }
}
