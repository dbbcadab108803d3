//! The reference file system: Linux's rules for names and errors, with no symlink followed.
//!
//! The checks use it bare. The store hangs its own facts on each node.

use std::collections::BTreeMap;
use std::fmt;

use larder_leases::within;
use larder_proto::{
    Action, AttributeUpdate, Attributes, Change, Errno, Error, Kind, Link, Name, RemotePath,
    Result, Timestamp, XattrChanges, XattrName,
};

use crate::text::Text;

/// Of every symlink.
pub(crate) const TARGET: &[u8] = b"nowhere";
/// Programs set mtimes up to here, and no clock shows one.
pub(crate) const SET_SECONDS_MAX: i64 = 1_000_000;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Tree<T = ()>(pub BTreeMap<RemotePath, Node<T>>);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Node<T = ()> {
    pub kind: Kind,
    pub mode: u32,
    pub text: Text,
    /// The mtime of a file, if a program has set it.
    pub set_time: Option<i64>,
    /// The value of the one extended attribute that programs set.
    pub label: Option<u8>,
    /// Of an entry with several names: the first of them.
    pub first_name: Option<RemotePath>,
    pub facts: T,
}

/// The attributes that must be exactly the reference's.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Shown {
    pub kind: Kind,
    mode: u32,
    size: u64,
    links: u32,
    set_time: Option<i64>,
    pub label: Option<u8>,
}

impl<T: Default> Default for Tree<T> {
    fn default() -> Self {
        Self([(RemotePath::root(), Node::new(Kind::Directory, 0o755))].into())
    }
}

impl<T: Default> Node<T> {
    pub(crate) fn new(kind: Kind, mode: u32) -> Self {
        Self {
            kind,
            mode,
            text: Text::default(),
            set_time: None,
            label: None,
            first_name: None,
            facts: T::default(),
        }
    }
}

impl<T: Default + Clone> Tree<T> {
    /// `None` if the directory exists and the name does not.
    pub(crate) fn find(&self, path: &RemotePath) -> Result<Option<&Node<T>>> {
        match (self.0.get(path), path.parent()) {
            (None, Some(parent)) => self.directory(&parent).map(|()| None),
            (found, _) => Ok(found),
        }
    }

    pub(crate) fn directory(&self, path: &RemotePath) -> Result<()> {
        match self.find(path)?.ok_or(Errno::ENOENT)?.kind {
            Kind::Directory => Ok(()),
            Kind::Symlink => Err(at_link(path)),
            _ => Err(Errno::ENOTDIR.into()),
        }
    }

    /// As an open finds it.
    pub(crate) fn file(&self, path: &RemotePath) -> Result<Option<&Node<T>>> {
        match self.find(path)? {
            Some(node) if node.kind == Kind::Symlink => Err(at_link(path)),
            Some(node) if node.kind == Kind::Directory => Err(Errno::EISDIR.into()),
            Some(node) => node.kind.expect_file().map(|()| Some(node)),
            None => Ok(None),
        }
    }

    /// All names of the entry at `path`, in order.
    pub(crate) fn names_of(&self, path: &RemotePath) -> Vec<RemotePath> {
        match self.0.get(path).map(|node| &node.first_name) {
            Some(None) => vec![path.clone()],
            first => Vec::from_iter(
                self.0.iter().filter(|it| Some(&it.1.first_name) == first).map(|it| it.0.clone()),
            ),
        }
    }

    /// Gives the other names of `path` what that has.
    pub(crate) fn spread(&mut self, path: &RemotePath) {
        for name in self.names_of(path) {
            self.0.insert(name, self.0[path].clone());
        }
    }

    /// After names have come, gone or moved, so that equal trees look alike.
    pub(crate) fn regroup(&mut self) {
        let linked = self.0.iter().filter(|(_, node)| node.first_name.is_some());
        for names in Vec::from_iter(linked.map(|(path, _)| self.names_of(path))) {
            let first = names.get(1).map(|_| names[0].clone());
            for name in names {
                self.0.entry(name).and_modify(|node| node.first_name = first.clone());
            }
        }
    }

    pub(crate) fn children(&self, path: &RemotePath) -> impl Iterator<Item = (Name, &RemotePath)> {
        within(&self.0, path).filter_map(move |(below, _)| {
            below.split().filter(|(parent, _)| parent == path).map(|(_, name)| (name, below))
        })
    }

    pub(crate) fn links(&self, path: &RemotePath) -> u32 {
        let is_directory = |path: &RemotePath| self.0[path].kind == Kind::Directory;
        let below = self.children(path).filter(|(_, below)| is_directory(below)).count();
        if is_directory(path) { 2 + below as u32 } else { self.names_of(path).len() as u32 }
    }

    pub(crate) fn shown(&self, path: &RemotePath) -> Shown {
        let Node { kind, mode, ref text, set_time, label, .. } = self.0[path];
        Shown { kind, mode, size: text.size, links: self.links(path), set_time, label }
    }

    /// Gives `path` new content. Returns what was there.
    pub(crate) fn publish(
        &mut self,
        path: &RemotePath,
        mut file: Node<T>,
        create_new: bool,
    ) -> Result<Option<Node<T>>> {
        match self.find(path)? {
            Some(_) if create_new => return Err(Errno::EEXIST.into()),
            Some(old) if old.kind == Kind::Directory => return Err(Errno::EISDIR.into()),
            Some(old) if old.kind == Kind::File => {
                (file.mode, file.label, file.first_name) =
                    (old.mode, old.label, old.first_name.clone())
            }
            _ => {}
        }
        let old = self.0.insert(path.clone(), file);
        self.spread(path);
        self.regroup();
        Ok(old)
    }

    /// Returns what has lost its name.
    pub(crate) fn apply(&mut self, change: &Change) -> Result<Option<Node<T>>> {
        self.apply_to_names(change).inspect(|_| self.regroup())
    }

    fn apply_to_names(
        &mut self,
        change @ Change { path, action }: &Change,
    ) -> Result<Option<Node<T>>> {
        let kind = self.find(path)?.map(|node| node.kind);
        let made = match (action, kind) {
            (Action::Rename { to, no_replace }, _) => return self.rename(path, to, *no_replace),
            (Action::Exchange { other }, _) => return self.exchange(change, other).map(|()| None),
            (Action::Link { to }, Some(_)) => return self.link(path, to).map(|()| None),
            (Action::MakeNode { kind, mode, .. }, None) => Node::new(*kind, *mode),
            (Action::MakeDirectory { mode, .. }, None) => Node::new(Kind::Directory, *mode),
            (Action::MakeSymlink { .. }, None) => Node::new(Kind::Symlink, 0o777),
            (
                Action::MakeDirectory { .. } | Action::MakeSymlink { .. } | Action::MakeNode { .. },
                Some(_),
            ) => {
                return Err(Errno::EEXIST.into());
            }
            (_, None) => return Err(Errno::ENOENT.into()),
            (Action::RemoveFile, Some(Kind::Directory)) => return Err(Errno::EISDIR.into()),
            (Action::RemoveFile, _) => return Ok(self.0.remove(path)),
            (Action::RemoveDirectory, _) => {
                return self.expect_empty(path).map(|()| self.0.remove(path));
            }
            (Action::SetAttributes(update), _) => return self.set(path, update).map(|()| None),
        };
        Ok(self.0.insert(path.clone(), made))
    }

    /// Without the facts.
    pub(crate) fn bare(&self) -> Tree {
        let bare =
            |&Node { kind, mode, ref text, set_time, label, ref first_name, .. }: &Node<T>| Node {
                label,
                first_name: first_name.clone(),
                kind,
                mode,
                text: text.clone(),
                set_time,
                facts: (),
            };
        Tree(self.0.iter().map(|(path, node)| (path.clone(), bare(node))).collect())
    }

    fn set(&mut self, path: &RemotePath, update: &AttributeUpdate) -> Result<()> {
        let node = self.0.get_mut(path).ok_or(Errno::ENOENT)?;
        if node.kind == Kind::Symlink && update.mode.is_some() {
            return Err(Errno::EOPNOTSUPP.into());
        }
        if let Some((_, value)) = update.xattrs.iter().next() {
            if !matches!(node.kind, Kind::File | Kind::Directory) {
                return Err(Errno::EPERM.into());
            }
            node.label = value.map(|value| value[0]);
        }
        node.mode = update.mode.unwrap_or(node.mode);
        if let Some(modified) = update.modified {
            node.set_time = set_time(node.kind, modified);
        }
        self.spread(path);
        Ok(())
    }

    fn link(&mut self, from: &RemotePath, to: &RemotePath) -> Result<()> {
        if self.find(to)?.is_some() {
            return Err(Errno::EEXIST.into());
        }
        let node =
            self.0.get_mut(from).filter(|it| it.kind != Kind::Directory).ok_or(Errno::EPERM)?;
        node.first_name.get_or_insert_with(|| from.clone());
        self.0.insert(to.clone(), self.0[from].clone());
        Ok(())
    }

    fn exchange(&mut self, change: &Change, other: &RemotePath) -> Result<()> {
        self.find(other)?.and(self.0.get(&change.path)).ok_or(Errno::ENOENT)?;
        if *other != change.path && (other.is_within(&change.path) || change.path.is_within(other))
        {
            return Err(Errno::EINVAL.into());
        }
        for (from, to) in change.moves() {
            let moved = Vec::from_iter(self.0.extract_if(.., |path, _| path.is_within(&from)));
            for (path, node) in moved {
                self.0.extend(path.moved(&from, &to).transpose()?.map(|path| (path, node)));
            }
        }
        Ok(())
    }

    fn rename(
        &mut self,
        from: &RemotePath,
        to: &RemotePath,
        no_replace: bool,
    ) -> Result<Option<Node<T>>> {
        let target = self.find(to)?.map(|node| node.kind);
        let is_directory = self.0.get(from).ok_or(Errno::ENOENT)?.kind == Kind::Directory;
        match target {
            Some(_) if no_replace => return Err(Errno::EEXIST.into()),
            _ if self.names_of(from).contains(to) => return Ok(None),
            _ if to.is_within(from) => return Err(Errno::EINVAL.into()),
            _ if from.is_within(to) => return Err(Errno::ENOTEMPTY.into()),
            Some(_) if is_directory => self.expect_empty(to)?,
            Some(Kind::Directory) => return Err(Errno::EISDIR.into()),
            _ => {}
        }
        let replaced = self.0.remove(to);
        let moved = Vec::from_iter(self.0.extract_if(.., |path, _| path.is_within(from)));
        for (path, node) in moved {
            self.0.extend(path.moved(from, to).transpose()?.map(|path| (path, node)));
        }
        Ok(replaced)
    }

    fn expect_empty(&self, path: &RemotePath) -> Result<()> {
        if self.0[path].kind != Kind::Directory {
            return Err(Errno::ENOTDIR.into());
        }
        self.children(path).next().map_or(Ok(()), |_| Err(Errno::ENOTEMPTY.into()))
    }
}

/// As in [`Node`].
pub(crate) fn set_time(kind: Kind, modified: Timestamp) -> Option<i64> {
    Some(modified.seconds()).filter(|seconds| kind == Kind::File && *seconds <= SET_SECONDS_MAX)
}

fn at_link(path: &RemotePath) -> Error {
    Error::at_link(Link { path: path.clone(), target: TARGET.into() })
}

impl From<&Attributes> for Shown {
    fn from(
        &Attributes { kind, mode, size, links, modified, ref xattrs, .. }: &Attributes,
    ) -> Self {
        let label = xattrs.iter().next().map(|(_, value)| value[0]);
        let size = if kind == Kind::File { size } else { 0 };
        Self { kind, mode, size, links, set_time: set_time(kind, modified), label }
    }
}

impl fmt::Debug for Shown {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} {:o} {}B x{}", self.kind, self.mode, self.size, self.links)?;
        self.label.map_or(Ok(()), |label| write!(f, " #{label}"))?;
        self.set_time.map_or(Ok(()), |time| write!(f, " @{time}"))
    }
}

impl fmt::Display for Tree {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut nodes = self.0.iter();
        nodes.try_for_each(|(path, it)| {
            write!(f, "\n  {path}: {:?} {:?}", self.shown(path), it.text)
        })
    }
}

/// Sets or removes the extended attribute that a [`Node`] has as its label.
pub(crate) fn labelling(label: Option<u8>) -> XattrChanges {
    let (name, value) = (XattrName::new(b"user.label").expect("it is valid"), label.map(|it| [it]));
    XattrChanges::of(name, value.as_ref().map(|it| &it[..])).expect("it is short")
}
