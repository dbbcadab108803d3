//! What the server's disk holds, and what has happened to each write there.

use std::collections::BTreeMap;

use bytes::Bytes;
use larder_leases::Touch;
use larder_proto::{
    Action, AttributeStamp, AttributeUpdate, Attributes, Change, Conflict, ContentId, Errno,
    FileId, Kind, Proposal, Reason, RemotePath, Result, Timestamp, Version, Xattrs,
};
use larder_server::store::{Outcome, Publish, new_conflict_id};
use uuid::Uuid;

use crate::kernel::{Moment, moment};
use crate::text::{Text, WriteId};
use crate::trace::reach;
use crate::tree::{Node, TARGET, Tree, labelling, set_time};

/// All that a power cut can take back.
#[derive(Clone, Default)]
pub(crate) struct Volume {
    pub tree: Tree<Facts>,
    pub conflicts: Vec<(Conflict, Bytes)>,
    /// Of every change that has been applied, and whether the server can still find it.
    pub outcomes: BTreeMap<Uuid, (Outcome, bool)>,
    /// When each write first was in a file.
    pub arrivals: BTreeMap<WriteId, Moment>,
    /// When and where a file with this write in it was last removed or replaced.
    pub departures: BTreeMap<WriteId, (Moment, RemotePath)>,
}

#[derive(Clone, Default)]
pub(crate) struct Facts {
    pub bytes: Bytes,
    inode: u64,
    id: u64,
    /// The two halves of its version.
    written: u64,
    stamped: u64,
    content: u64,
    modified: Timestamp,
    changed: Timestamp,
}

impl Volume {
    pub(super) fn lookup(&self, path: &RemotePath) -> Result<Option<Attributes>> {
        let Some(Node { kind, mode, label, facts, .. }) = self.tree.find(path)? else {
            return Ok(None);
        };
        let version = u128::from(facts.written) << 64 | u128::from(facts.stamped);
        let target = if *kind == Kind::Symlink { TARGET } else { &[] };
        let (own_links, mut xattrs) = (self.tree.names_of(path).len() as u32, Xattrs::default());
        xattrs.apply(&labelling(*label));
        Ok(Some(Attributes {
            own_links,
            are_links_watched: own_links > 1,
            xattrs,
            kind: *kind,
            size: (facts.bytes.len() + target.len()) as u64,
            modified: facts.modified,
            version: Version::from_digest(version.to_be_bytes()),
            target: target.into(),
            file_id: facts.inode,
            id: Some(FileId(facts.id)),
            content: ContentId(facts.content),
            stamp: AttributeStamp(facts.stamped),
            inode: facts.inode,
            links: self.tree.links(path),
            ..Attributes::of_new_file(*mode, facts.changed)
        }))
    }

    /// Makes the root what a file system's is at first.
    pub(super) fn format(&mut self) {
        *self.facts(&RemotePath::root()) = Facts::new(moment(), Proposal::default());
    }

    pub(super) fn apply(&mut self, change: &Change, ids: Proposal) -> Result<Outcome> {
        let place = change.paths().last().unwrap_or(&change.path);
        let mut survivors = self.tree.names_of(place);
        let is_idle = change.action.target().is_some() && survivors.contains(&change.path);
        survivors.retain(|name| name != place);
        let gone = self.tree.apply(change)?;
        let survivor = survivors.first().filter(|_| gone.is_some());
        survivor.iter().for_each(|survivor| self.restamp(survivor));
        self.depart(place, gone.filter(|_| survivor.is_none()));
        let mut second = None;
        match &change.action {
            Action::SetAttributes(update) => {
                let facts = self.facts(place);
                facts.modified = update.modified.unwrap_or(facts.modified);
                self.restamp(place);
            }
            Action::Exchange { .. } if is_idle => second = self.lookup(&change.path)?,
            _ if is_idle => {}
            Action::Exchange { .. } => {
                change.paths().for_each(|path| self.restamp(path));
                second = self.lookup(&change.path)?;
            }
            Action::Rename { .. } | Action::Link { .. } => self.restamp(place),
            Action::MakeDirectory { .. } | Action::MakeSymlink { .. } | Action::MakeNode { .. } => {
                *self.facts(place) = Facts::new(moment(), ids);
            }
            Action::RemoveFile | Action::RemoveDirectory => {
                second = survivor.map(|name| self.lookup(name)).transpose()?.flatten();
            }
        }
        for touch in Touch::of(change).iter().filter(|touch| touch.is_naming && !is_idle) {
            self.stir_directory_of(&touch.path);
        }
        Ok(Outcome {
            attributes: self.lookup(place)?,
            second: second.map(Box::new),
            ..Outcome::default()
        })
    }

    fn restamp(&mut self, path: &RemotePath) {
        self.facts(path).restamp();
        self.tree.spread(path);
    }

    /// Swaps a new inode in. What was there becomes a conflict if it `is_kept`.
    pub(super) fn publish(
        &mut self,
        publish: &Publish,
        (inode, bytes): (u64, Bytes),
        is_kept: bool,
    ) -> Result<Outcome> {
        let Publish { path, attributes: update, origin, .. } = publish;
        let file = Node::new(Kind::File, publish.default_mode);
        let old = self.tree.publish(path, file, publish.create_new)?;
        let old = old.filter(|old| old.kind == Kind::File);
        let id = old.as_ref().map(|old| FileId(old.facts.id)).or(origin.proposal.file);
        *self.facts(path) = Facts::new(inode, Proposal { file: id, ..origin.proposal });
        let kept = old.as_ref().filter(|_| is_kept).map(|old| old.facts.bytes.clone());
        let conflict = kept.map(|bytes| self.keep(path, Reason::Replaced, bytes));
        self.fill(path, bytes);
        self.depart(path, old);
        self.stir_directory_of(path);
        let attributes = self.update(path, update)?;
        Ok(Outcome { attributes, settled: true, conflict, ..Outcome::default() })
    }

    /// Sets what goes with a file's new content.
    pub(super) fn update(
        &mut self,
        path: &RemotePath,
        update: &AttributeUpdate,
    ) -> Result<Option<Attributes>> {
        let node = self.tree.0.get_mut(path).ok_or(Errno::ENOENT)?;
        node.mode = update.mode.unwrap_or(node.mode);
        if let Some((_, value)) = update.xattrs.iter().next() {
            node.label = value.map(|value| value[0]);
        }
        node.facts.modified = update.modified.unwrap_or(node.facts.modified);
        node.set_time = set_time(Kind::File, node.facts.modified);
        self.tree.spread(path);
        self.lookup(path)
    }

    /// Adds to the inode that is there.
    pub(super) fn append(
        &mut self,
        path: &RemotePath,
        tail: &[u8],
        content: Option<ContentId>,
    ) -> Result<()> {
        let old = self.tree.file(path)?.ok_or(Errno::ENOENT)?.facts.clone();
        let ids = Proposal { file: Some(FileId(old.id)), content, ..Proposal::default() };
        *self.facts(path) = Facts::new(old.inode, ids);
        self.fill(path, [&old.bytes, tail].concat().into());
        Ok(())
    }

    pub(super) fn keep(&mut self, path: &RemotePath, reason: Reason, bytes: Bytes) -> Conflict {
        reach(if reason == Reason::Unsent { "diverted writes" } else { "replaced versions kept" });
        let (id, size, now) = (new_conflict_id(), bytes.len() as u64, Timestamp::now());
        let path = path.clone();
        let conflict = Conflict { id, path, reason, size, mode: 0o600, modified: now, kept: now };
        self.conflicts.push((conflict.clone(), bytes));
        conflict
    }

    fn fill(&mut self, path: &RemotePath, bytes: Bytes) {
        let Some(node) = self.tree.0.get_mut(path) else { return };
        (node.text, node.set_time, node.facts.bytes) = (Text::of(&bytes), None, bytes.clone());
        for write in &node.text.writes {
            self.arrivals.entry(*write).or_insert_with(moment);
        }
        self.tree.spread(path);
    }

    fn depart(&mut self, path: &RemotePath, gone: Option<Node<Facts>>) {
        let staying = self.tree.0.get(path).map_or(&[][..], |node| &node.text.writes);
        for write in gone.iter().flat_map(|node| &node.text.writes) {
            if !staying.contains(write) {
                self.departures.insert(*write, (moment(), path.clone()));
            }
        }
    }

    fn stir_directory_of(&mut self, path: &RemotePath) {
        let facts = self.facts(&path.parent().unwrap_or_default());
        facts.restamp();
        (facts.written, facts.modified) = (facts.stamped, facts.changed);
    }

    fn facts(&mut self, path: &RemotePath) -> &mut Facts {
        &mut self.tree.0.get_mut(path).expect("the change has just found it").facts
    }
}

impl Facts {
    fn new(inode: u64, ids: Proposal) -> Self {
        let (serial, now) = (moment(), Timestamp::now());
        Self {
            bytes: Bytes::new(),
            inode,
            id: ids.file.map_or(serial, |id| id.0),
            written: serial,
            stamped: serial,
            content: ids.content.map_or(serial, |id| id.0),
            modified: now,
            changed: now,
        }
    }

    fn restamp(&mut self) {
        (self.stamped, self.changed) = (moment(), Timestamp::now());
    }
}
