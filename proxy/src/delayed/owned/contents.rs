//! All that is in an owned directory, as this proxy's programs have left it. No I/O.
//!
//! It judges a change as the server's file system would. Where that would depend on who the server
//! runs as, it declines, and the server decides.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use larder_leases::within;
use larder_proto::{
    Action, AttributeStamp, Attributes, Change, Entry, Errno, Error, FileId, Kind, Link,
    RemotePath, Result, Timestamp, Version,
};

use crate::lease::{Stamp, now_after};
use crate::link::Outcome;
use crate::records::Record;

const SETGID: u32 = 0o2000;

pub(super) struct Contents {
    top: RemotePath,
    nodes: BTreeMap<RemotePath, Node>,
}

#[derive(Clone)]
pub(super) struct Node {
    /// A file's version is the id of the step that wrote it.
    pub attributes: Attributes,
    /// Of a file.
    pub record: Option<Arc<Record>>,
    /// The id of the step that last changed it.
    step: Version,
    /// What the server has made of that step, once it is sent. A directory can hold more
    /// entries than either side remembers ids of.
    pub published: Arc<OnceLock<Published>>,
}

pub(super) struct Published {
    name: Version,
    stamp: Stamp,
}

impl Contents {
    /// `made` is the outcome of making the directory.
    pub(super) fn new(top: RemotePath, made: &Outcome) -> Option<Self> {
        let node = Node::new(made.attributes.clone()?, None);
        node.note_published(made);
        Some(Self { nodes: [(top.clone(), node)].into(), top })
    }

    pub(super) fn len(&self) -> usize {
        self.nodes.len()
    }

    /// `None` if the directory exists and the name does not.
    pub(super) fn find(&self, path: &RemotePath) -> Result<Option<&Node>> {
        let nearest = path.ancestors().find_map(|above| self.nodes.get_key_value(&above));
        match nearest.ok_or(Errno::ENOENT)? {
            (at, node) if at == path => Ok(Some(node)),
            (at, Node { attributes, .. }) => match attributes.kind {
                Kind::Directory if path.parent().as_ref() == Some(at) => Ok(None),
                Kind::Directory => Err(Errno::ENOENT.into()),
                Kind::Symlink => Err(Error::at_link(Link {
                    path: at.clone(),
                    target: attributes.target.clone(),
                })),
                _ => Err(Errno::ENOTDIR.into()),
            },
        }
    }

    pub(super) fn entries(&self, directory: &RemotePath) -> Vec<Entry> {
        let entry = |(path, node): (&RemotePath, &Node)| {
            let (_, name) = path.split().filter(|(parent, _)| parent == directory)?;
            Some(Entry { name, attributes: node.attributes.clone() })
        };
        within(&self.nodes, directory).filter_map(entry).collect()
    }

    /// Whether any server could reach `path`, and with `to_name` also add or remove that name.
    pub(super) fn is_open(&self, path: &RemotePath, to_name: bool) -> bool {
        let above = path.ancestors().skip(1).take_while(|above| above.is_within(&self.top));
        let allows = |(steps, above): (usize, RemotePath)| {
            let needed = if steps == 0 && to_name { 0o700 } else { 0o100 };
            self.nodes.get(&above).is_none_or(|it| {
                it.attributes.kind != Kind::Directory || it.attributes.mode & needed == needed
            })
        };
        above.enumerate().all(allows)
    }

    /// The version that the change destroys or alters; empty if none. `None` if the server must decide.
    pub(super) fn judge(&self, change: &Change) -> Result<Option<Version>> {
        let to_name = !matches!(change.action, Action::SetAttributes(_));
        let is_ours = |path: &RemotePath| {
            path.is_within(&self.top)
                && !(to_name && *path == self.top)
                && self.is_open(path, to_name)
        };
        if !change.paths().all(is_ours) {
            return Ok(None);
        }
        let found = self.find(&change.path)?;
        let refusal = match (&change.action, found.map(|node| node.attributes.kind)) {
            (Action::MakeSymlink { target }, None) if target.is_empty() => Errno::ENOENT,
            (Action::MakeDirectory { .. } | Action::MakeSymlink { .. }, Some(_)) => Errno::EEXIST,
            (Action::MakeDirectory { .. } | Action::MakeSymlink { .. }, None) => {
                return Ok(Some(Version::default()));
            }
            (Action::Rename { to, no_replace }, _) => {
                return self.judge_rename(&change.path, to, *no_replace);
            }
            (_, None) => Errno::ENOENT,
            (Action::RemoveFile, Some(Kind::Directory)) => Errno::EISDIR,
            (Action::RemoveDirectory, Some(kind)) if kind != Kind::Directory => Errno::ENOTDIR,
            (Action::RemoveDirectory, _) if !self.is_empty(&change.path) => Errno::ENOTEMPTY,
            (Action::SetAttributes(update), Some(Kind::Symlink)) if update.mode.is_some() => {
                Errno::EOPNOTSUPP
            }
            _ => return Ok(found.map(Node::known_as)),
        };
        Err(refusal.into())
    }

    fn judge_rename(
        &self,
        from: &RemotePath,
        to: &RemotePath,
        no_replace: bool,
    ) -> Result<Option<Version>> {
        let (source, target) = (self.find(from)?, self.find(to)?);
        let source = &source.ok_or(Errno::ENOENT)?.attributes;
        let is_directory = source.kind == Kind::Directory;
        let refusal = match target.map(|node| node.attributes.kind == Kind::Directory) {
            Some(_) if no_replace => Errno::EEXIST,
            _ if from == to || (is_directory && source.mode & 0o700 != 0o700) => return Ok(None),
            _ if to.is_within(from) => Errno::EINVAL,
            Some(true) if from.is_within(to) => Errno::ENOTEMPTY,
            Some(true) if !is_directory => Errno::EISDIR,
            Some(false) if is_directory => Errno::ENOTDIR,
            Some(true) if !self.is_empty(to) => Errno::ENOTEMPTY,
            _ if within(&self.nodes, from)
                .any(|(path, _)| matches!(path.moved(from, to), Some(Err(_)))) =>
            {
                return Ok(None);
            }
            _ => {
                return Ok(Some(target.map(Node::known_as).unwrap_or_default()));
            }
        };
        Err(refusal.into())
    }

    /// What a change that was judged sound moves; empty unless it is a rename.
    pub(super) fn source_of(&self, change: &Change) -> Version {
        match (&change.action, self.nodes.get(&change.path)) {
            (Action::Rename { .. }, Some(node)) => node.known_as(),
            _ => Version::default(),
        }
    }

    /// For a change that was judged sound. Returns the entry made, moved or changed.
    pub(super) fn apply(
        &mut self,
        Change { path, action }: &Change,
        version: Version,
        now: Timestamp,
    ) -> Option<Node> {
        let parent = &self.nodes.get(&path.parent()?.clone()).or(self.nodes.get(path))?.attributes;
        let new = Attributes {
            version: version.clone(),
            id: Some(FileId::of(&version.to_bytes())),
            is_writable: true,
            links: 1,
            ..Attributes::of_new_file(0o777, now)
        };
        let place = match action {
            Action::MakeDirectory { mode } => {
                let (mode, size, links) =
                    (mode | (parent.mode & SETGID), parent.size, parent.links.min(2));
                let (kind, file_id) = (Kind::Directory, crate::lease::random());
                let new = Attributes { default_mode: parent.default_mode, ..new };
                let made = Attributes { kind, mode, size, links, file_id, ..new };
                self.add(path, Node::new(made, None));
                path
            }
            Action::MakeSymlink { target } => {
                let (size, target) = (target.len() as u64, target.to_vec().into());
                self.add(
                    path,
                    Node::new(Attributes { kind: Kind::Symlink, size, target, ..new }, None),
                );
                path
            }
            Action::RemoveDirectory | Action::RemoveFile => {
                return self.remove(path).and(None);
            }
            Action::Rename { to, .. } => {
                let node = self.remove(path)?;
                for below in
                    within(&self.nodes, path).map(|(below, _)| below.clone()).collect::<Vec<_>>()
                {
                    let moved =
                        self.nodes.remove(&below).zip(below.moved(path, to).and_then(Result::ok));
                    self.nodes.extend(moved.map(|(node, path)| (path, node)));
                }
                self.add(to, node);
                to
            }
            Action::SetAttributes(update) => {
                let attributes = &mut self.nodes.get_mut(path)?.attributes;
                let setgid =
                    if attributes.kind == Kind::Directory { attributes.mode & SETGID } else { 0 };
                update.apply_to(attributes);
                (attributes.mode, attributes.is_writable) =
                    (attributes.mode | setgid, attributes.mode & 0o200 != 0);
                path
            }
        };
        let node = self.nodes.get_mut(place)?;
        (node.attributes.stamp, node.step) = (AttributeStamp::of(&version), version);
        node.attributes.changed = node.attributes.changed.max(now);
        node.published = Arc::default();
        Some(node.clone())
    }

    /// Takes the place of whatever has the name.
    pub(super) fn add(&mut self, path: &RemotePath, node: Node) {
        self.remove(path);
        self.stir(path, &node, 1);
        self.nodes.insert(path.clone(), node);
    }

    pub(super) fn remove(&mut self, path: &RemotePath) -> Option<Node> {
        self.nodes.remove(path).inspect(|node| self.stir(path, node, -1))
    }

    /// Shows in a directory's attributes that `node` has come or gone.
    fn stir(&mut self, path: &RemotePath, node: &Node, step: i32) {
        let Some(attributes) = path.parent().and_then(|it| self.advance_mtime(&it)) else { return };
        if node.attributes.kind == Kind::Directory && attributes.links >= 2 {
            attributes.links = attributes.links.saturating_add_signed(step);
        }
    }

    /// Returns the directory's attributes, if it is there.
    pub(super) fn advance_mtime(&mut self, directory: &RemotePath) -> Option<&mut Attributes> {
        let attributes = &mut self.nodes.get_mut(directory)?.attributes;
        let now = now_after(attributes.changed);
        (attributes.modified, attributes.changed) = (now, now);
        Some(attributes)
    }

    /// The directories whose mtime has moved since the server last described them.
    pub(super) fn moved_mtimes(&self) -> impl Iterator<Item = (&RemotePath, Timestamp, Stamp)> {
        self.nodes.iter().filter_map(|(path, node)| {
            let (modified, stamp) = (node.attributes.modified, node.published.get()?.stamp);
            let has_moved = node.attributes.kind == Kind::Directory && modified != stamp.modified;
            has_moved.then_some((path, modified, stamp))
        })
    }

    fn is_empty(&self, directory: &RemotePath) -> bool {
        within(&self.nodes, directory).nth(1).is_none()
    }
}

impl Node {
    pub(super) fn new(attributes: Attributes, record: Option<Arc<Record>>) -> Self {
        Self { step: attributes.version.clone(), attributes, record, published: Arc::default() }
    }

    /// The name that the server will best know its version by.
    pub(super) fn known_as(&self) -> Version {
        self.published.get().map_or(&self.step, |it| &it.name).clone()
    }

    pub(super) fn note_published(&self, outcome: &Outcome) {
        if let Some(real) = &outcome.attributes {
            let published = Published { name: outcome.name.clone(), stamp: Stamp::of(real) };
            self.published.get_or_init(|| published);
        }
    }
}
