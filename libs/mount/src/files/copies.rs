//! The sessions behind one file's descriptors. No I/O.
//!
//! The *head* is the newest content that the mount has open, and the only copy that is published.
//! An older copy serves the nodes that were open when the file changed elsewhere, until a write or
//! a lock makes them join the head.

use larder_proxy::Session;

use crate::kernel::NodeId;

#[derive(Default)]
pub(super) struct Copies {
    pub head: Option<Copy>,
    /// Oldest first.
    older: Vec<Copy>,
}

pub(super) struct Copy {
    pub session: Session,
    pub nodes: Vec<NodeId>,
    /// It was the head under a lock that is lost. What is written to it can only become a conflict.
    pub is_fenced: bool,
}

impl Copies {
    pub(super) fn all(&mut self) -> impl Iterator<Item = &mut Copy> {
        self.head.iter_mut().chain(&mut self.older)
    }

    pub(super) fn of(&mut self, node: NodeId) -> Option<&mut Copy> {
        self.all().find(|copy| copy.nodes.contains(&node))
    }

    /// Whether the head or a fenced copy has anything that must reach the server.
    pub(super) fn have_changes(&self) -> bool {
        self.head.iter().chain(&self.older).any(Copy::has_changes)
    }

    /// Returns the former head, which is an older copy now.
    pub(super) fn replace_head(&mut self, session: Option<Session>) -> Option<&mut Copy> {
        let head = session.map(|session| Copy { session, nodes: Vec::new(), is_fenced: false });
        let former = std::mem::replace(&mut self.head, head)?;
        Some(self.older.push_mut(former))
    }

    /// Makes the nodes that `joins` picks read the head from now on, and returns them. Without a
    /// head, the newest copy that is not fenced becomes that.
    pub(super) fn converge(&mut self, joins: impl Fn(NodeId) -> bool) -> Vec<NodeId> {
        if self.head.is_none() {
            let newest = self.older.iter().rposition(|copy| !copy.is_fenced);
            self.head = newest.map(|at| self.older.remove(at));
        }
        let Some(head) = &mut self.head else { return Vec::new() };
        let mut joined = Vec::new();
        for copy in self.older.iter_mut().filter(|copy| !copy.is_fenced) {
            joined.extend(copy.nodes.extract_if(.., |node| joins(*node)));
        }
        head.nodes.extend(&joined);
        self.retain_nodes(|_| true);
        joined
    }

    /// Also drops the older copies that have neither nodes nor changes left.
    pub(super) fn retain_nodes(&mut self, is_open: impl Fn(NodeId) -> bool) {
        for copy in self.all() {
            copy.nodes.retain(|node| is_open(*node));
        }
        self.older.retain(|copy| !copy.nodes.is_empty() || copy.has_changes());
    }
}

impl Copy {
    pub(super) fn has_changes(&self) -> bool {
        self.session.is_changed() && !self.session.is_orphan()
    }
}
