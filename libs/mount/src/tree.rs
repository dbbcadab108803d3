//! The nodes that the kernel knows. No I/O.
//!
//! A directory's node stands for that directory at its path. Any other node stands for one version, plus what this
//! mount writes to it: when the name leads to another version it gets another node, with a page
//! cache of its own, and descriptors on the old node go on seeing the old.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Weak;
use std::time::Instant;

use larder_lru::Lru;
use larder_proto::{
    Attributes, ChunkId, Errno, Kind, Name, RemotePath, Result, Timestamp, Version,
};

use crate::files::OpenFile;

pub(crate) const ROOT: NodeId = NodeId(1);
const ABSENT_NAMES_MAX: usize = 1 << 16;
const ODD_IDS_MAX: u64 = 1 << 18;

/// Also the file's `st_ino`: fuser cannot tell the kernel one without the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct NodeId(pub u64);

/// Orders questions to the proxy against callbacks and this mount's own changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub(crate) struct Tick(u64);

pub(crate) struct Tree {
    /// B-trees, because they give their memory back as they shrink.
    nodes: BTreeMap<NodeId, Box<Node>>,
    children: BTreeMap<(NodeId, Option<Name>), Child>,
    /// In the order in which the kernel lets them lapse, more or less.
    absent: VecDeque<(Instant, NodeId, Name)>,
    /// By file id: the ids of forgotten nodes that are not the usual one, to keep `st_ino` stable.
    odd_ids: Lru<u64, NodeId>,
    clock: Tick,
    /// When the last callback came.
    disturbed: Tick,
}

pub(crate) struct Node {
    pub attributes: Attributes,
    /// `None` for the root, and once this mount has removed it.
    pub place: Option<(NodeId, Name)>,
    pub file: Weak<OpenFile>,
    /// It holds changes that the server lacks, or is being changed: the name leads here, whatever
    /// the server says.
    pub is_ahead: bool,
    /// When `attributes` were asked for, or made by this mount.
    pub as_of: Tick,
    /// Of the content that the kernel may have cached.
    pub fingerprint: Option<ChunkId>,
    /// The kernel's count, plus one for each node that has its place here and each open file.
    references: u64,
}

/// What the kernel may have cached under a name.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Child {
    Node(NodeId),
    AbsentUntil(Instant),
}

impl Tree {
    pub(crate) fn new() -> Self {
        let now = Timestamp::now();
        let root = Node::new(
            Attributes { kind: Kind::Directory, links: 2, ..Attributes::of_new_file(0o755, now) },
            None,
            Tick(0),
        );
        let (children, absent, odd_ids, clock, disturbed) = Default::default();
        Self { nodes: [(ROOT, root)].into(), children, absent, odd_ids, clock, disturbed }
    }

    pub(crate) fn tick(&mut self) -> Tick {
        self.clock.0 += 1;
        self.clock
    }

    pub(crate) fn disturb(&mut self) {
        self.disturbed = self.tick();
    }

    /// If so, a callback may have missed what was asked then, and the kernel must not cache it.
    pub(crate) fn is_disturbed_since(&self, asked: Tick) -> bool {
        self.disturbed > asked
    }

    pub(crate) fn node(&mut self, id: NodeId) -> Result<&mut Node> {
        self.nodes.get_mut(&id).map(Box::as_mut).ok_or_else(|| Errno::ESTALE.into())
    }

    pub(crate) fn path(&self, id: NodeId) -> Result<RemotePath> {
        let mut names = Vec::new();
        let mut at = id;
        while at != ROOT {
            let (parent, name) =
                self.nodes.get(&at).and_then(|node| node.place.as_ref()).ok_or(Errno::ENOENT)?;
            names.push(name.as_bytes());
            at = *parent;
        }
        names.reverse();
        RemotePath::from_wire(names.join(&b'/').into())
    }

    pub(crate) fn child(&self, parent: NodeId, name: &Name) -> Option<Child> {
        self.children.get(&(parent, Some(name.clone()))).copied()
    }

    pub(crate) fn node_at(&self, parent: NodeId, name: &Name) -> Option<NodeId> {
        match self.child(parent, name)? {
            Child::Node(id) => Some(id),
            Child::AbsentUntil(_) => None,
        }
    }

    pub(crate) fn children(&self, parent: NodeId) -> impl Iterator<Item = (&Name, Child)> {
        let below =
            self.children.range((parent, None)..).take_while(move |((of, _), _)| *of == parent);
        below.filter_map(|((_, name), child)| Some((name.as_ref()?, *child)))
    }

    /// The entries of a directory that the server has not heard the last of.
    pub(crate) fn ahead_in(&self, parent: NodeId) -> impl Iterator<Item = (&Name, &Attributes)> {
        self.children(parent).filter_map(|(name, child)| match child {
            Child::Node(id) => self
                .nodes
                .get(&id)
                .filter(|node| node.is_ahead)
                .map(|node| (name, &node.attributes)),
            Child::AbsentUntil(_) => None,
        })
    }

    /// Whether the node's name still leads to it.
    pub(crate) fn is_current(&self, id: NodeId) -> bool {
        let place = self.nodes.get(&id).and_then(|node| node.place.as_ref());
        place.is_some_and(|(parent, name)| self.node_at(*parent, name) == Some(id))
    }

    /// For a node that has its file's current version: makes the name lead to it again. True if the
    /// kernel may have the name leading elsewhere.
    pub(crate) fn take_name(&mut self, id: NodeId) -> bool {
        let place = self.nodes.get(&id).and_then(|node| node.place.clone());
        let Some((parent, name)) = place.filter(|_| !self.is_current(id)) else { return false };
        self.put(id, Some((parent, &name)));
        true
    }

    /// As [`Self::take_name`], but leaves the name to a node that is in use.
    pub(crate) fn reclaim_name(&mut self, id: NodeId) -> bool {
        let is_in_use = |other: &Node| {
            other.attributes.kind == Kind::Directory || other.file.strong_count() > 0
        };
        self.rival_of(id).is_some_and(is_in_use) || self.take_name(id)
    }

    /// The other node that this one's name leads to.
    pub(crate) fn rival_of(&self, id: NodeId) -> Option<&Node> {
        let (parent, name) = self.nodes.get(&id)?.place.as_ref()?;
        let other = self.node_at(*parent, name).filter(|&other| other != id)?;
        self.nodes.get(&other).map(Box::as_ref)
    }

    /// The rival, if it stands for the same version. A lock that moves a name leaves such a pair.
    pub(crate) fn twin_of(
        &self,
        id: NodeId,
        is_same: impl Fn(&Version, &Version) -> bool,
    ) -> Option<&Node> {
        let ours = &self.nodes.get(&id)?.attributes.version;
        self.rival_of(id).filter(|rival| {
            let theirs = &rival.attributes.version;
            is_same(ours, theirs) || is_same(theirs, ours)
        })
    }

    /// Takes in the answer to a question asked at `asked`, and returns the node that the name leads
    /// to, counted as one more lookup. `is_same` tells whether an old version is the new one.
    pub(crate) fn reconcile(
        &mut self,
        (parent, name): (NodeId, &Name),
        found: Option<Attributes>,
        asked: Tick,
        is_same: impl FnOnce(&Version, &Version) -> bool,
    ) -> Option<NodeId> {
        if let Some((id, node)) =
            self.node_at(parent, name).and_then(|id| Some((id, self.nodes.get_mut(&id)?)))
        {
            let stays = match &found {
                _ if node.is_ahead || node.as_of > asked => true,
                Some(found) if found.kind != node.attributes.kind => false,
                Some(found)
                    if found.kind == Kind::Directory
                        && found.file_id != node.attributes.file_id =>
                {
                    false
                }
                Some(found) if found.kind == Kind::Directory => {
                    (node.attributes, node.as_of) = (found.clone(), asked);
                    true
                }
                Some(found) if is_same(&node.attributes.version, &found.version) => {
                    (node.attributes.version, node.attributes.file_id) =
                        (found.version.clone(), found.file_id);
                    true
                }
                _ => false,
            };
            if stays {
                node.references += 1;
                return Some(id);
            }
            self.children.remove(&(parent, Some(name.clone())));
        }
        found.map(|found| self.insert((parent, name), found, asked))
    }

    /// Gives the name a new node, counted as one lookup.
    pub(crate) fn insert(
        &mut self,
        place: (NodeId, &Name),
        attributes: Attributes,
        as_of: Tick,
    ) -> NodeId {
        // A file that the server has not seen has no id yet.
        let mut id = if attributes.file_id == 0 {
            usual_id(!self.tick().0)
        } else {
            self.id_for(attributes.file_id)
        };
        while self.nodes.contains_key(&id) {
            id = usual_id(id.0 ^ self.tick().0);
        }
        self.nodes.insert(id, Node::new(attributes, None, as_of));
        self.put(id, Some(place));
        id
    }

    pub(crate) fn id_for(&self, file_id: u64) -> NodeId {
        self.odd_ids.peek(&file_id).copied().unwrap_or_else(|| usual_id(file_id))
    }

    /// Moves a node to a place and makes the name lead to it, or takes its place away.
    pub(crate) fn put(&mut self, id: NodeId, place: Option<(NodeId, &Name)>) {
        let was_current = self.is_current(id);
        let Some(node) = self.nodes.get_mut(&id) else { return };
        let old =
            std::mem::replace(&mut node.place, place.map(|(parent, name)| (parent, name.clone())));
        if let Some((parent, name)) = old.clone().filter(|_| was_current) {
            self.children.remove(&(parent, Some(name)));
        }
        if let Some((parent, name)) = place {
            self.children.insert((parent, Some(name.clone())), Child::Node(id));
            self.keep(parent);
        }
        if let Some((parent, _)) = old {
            self.forget(parent, 1);
        }
    }

    pub(crate) fn keep(&mut self, id: NodeId) {
        if let Some(node) = self.nodes.get_mut(&id) {
            node.references += 1;
        }
    }

    pub(crate) fn forget(&mut self, mut id: NodeId, mut count: u64) {
        while let Some(node) = self.nodes.get_mut(&id).filter(|_| id != ROOT) {
            node.references = node.references.saturating_sub(count);
            let (is_needed, is_current) = (node.references > 0, self.is_current(id));
            let Some(node) = (!is_needed).then(|| self.nodes.remove(&id)).flatten() else { return };
            let Some((parent, name)) = node.place else { return };
            if is_current {
                self.children.remove(&(parent, Some(name)));
                if node.attributes.file_id != 0 && self.id_for(node.attributes.file_id) != id {
                    self.odd_ids.insert_within(node.attributes.file_id, id, 1, ODD_IDS_MAX);
                }
            }
            (id, count) = (parent, 1);
        }
    }

    /// False if there is no room to remember it, and then the kernel must not either.
    pub(crate) fn note_absent(&mut self, parent: NodeId, name: &Name, until: Instant) -> bool {
        let has_room = self.absent.len() < ABSENT_NAMES_MAX;
        if has_room {
            self.children.insert((parent, Some(name.clone())), Child::AbsentUntil(until));
            self.absent.push_back((until, parent, name.clone()));
        }
        has_room
    }

    pub(crate) fn drop_absent_names(&mut self, now: Instant) {
        while let Some((until, parent, name)) = self.absent.pop_front_if(|(until, ..)| *until < now)
        {
            if self.child(parent, &name) == Some(Child::AbsentUntil(until)) {
                self.children.remove(&(parent, Some(name)));
            }
        }
    }
}

impl Node {
    fn new(attributes: Attributes, place: Option<(NodeId, Name)>, as_of: Tick) -> Box<Self> {
        Box::new(Self {
            attributes,
            place,
            file: Weak::new(),
            is_ahead: false,
            as_of,
            fingerprint: None,
            references: 1,
        })
    }
}

/// Scattered, so that ids from different sources rarely meet; positive as a signed number; and
/// neither 0 nor the root's.
fn usual_id(file_id: u64) -> NodeId {
    NodeId((file_id.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 1).max(2))
}
