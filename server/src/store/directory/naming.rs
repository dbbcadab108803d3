//! Gives, takes and moves the names of entries that exist. Every function blocks.

use larder_proto::{Attributes, Errno, Kind, RemotePath, Result};
use rustix::fs::{self, AtFlags, RenameFlags};

use super::links::{self, Editing};
use super::root::{Node, Place};
use super::watcher::Movement::{Arrives, Leaves};
use super::{Directory, watcher};
use crate::store::{Durability, Outcome};

pub(super) struct Naming<'a> {
    pub directory: &'a Directory,
    pub durability: Durability,
}

impl Naming<'_> {
    /// `at_root` is the error for the root.
    pub(super) fn remove(
        &self,
        path: &RemotePath,
        at_root: Errno,
        flags: AtFlags,
    ) -> Result<Outcome> {
        let directory = self.directory;
        let place = directory.root.place(path, at_root)?;
        let (node, mut editing) = (place.node()?, links::edit(directory));
        let others = editing.others(path, &node)?;
        let unlink = || Ok(fs::unlinkat(&place.directory, place.name(), flags)?);
        let unlink =
            || directory.watcher.expecting(&[(path, Leaves)], || self.emptying(path, unlink));
        keeping_content_of_others(&node, unlink)?;
        self.note_unnamed(&mut editing, &node, path, &others);
        drop(editing);
        self.sync(&place)?;
        let second = others.first().map(|other| directory.describe(other, &node)).transpose()?;
        Ok(Outcome { second: second.map(Box::new), ..Outcome::default() })
    }

    pub(super) fn rename(
        &self,
        from: &RemotePath,
        to: &RemotePath,
        no_replace: bool,
    ) -> Result<Option<Attributes>> {
        let (directory, [source, target]) = (self.directory, self.places([from, to])?);
        let (node, replaced) = (source.node()?, target.find()?);
        let rename =
            || self.emptying(to, || target.take(&source.directory, source.name(), no_replace));
        // Between two names of one file, a rename does nothing and causes no event.
        if replaced.as_ref().is_some_and(|other| other.is_same_file(&node.stat)) {
            return rename().and_then(|()| self.placed(to, &target));
        }
        let mut editing = links::edit(directory);
        let others = editing.others(from, &node)?;
        let survivors = replaced.as_ref().map(|it| editing.others(to, it)).transpose()?;
        let rename = || directory.watcher.expecting(&[(from, Leaves), (to, Arrives)], rename);
        if node.kind() == Kind::Directory {
            watcher::moving(directory, from, to, rename)?;
            editing.moved(from, to);
        } else {
            let survivor = replaced.as_ref().filter(|it| links::has_several_names(it));
            editing.renaming(&node, from, to, self.syncs(), |_| match survivor {
                Some(survivor) => node.keeping_content_with(survivor, rename),
                None => node.keeping_content(false, rename),
            })?;
            directory.watcher.names_changed(&node, node.file_id(), from, &others);
        }
        if let Some(replaced) = &replaced {
            self.note_unnamed(&mut editing, replaced, to, &survivors.unwrap_or_default());
        }
        drop(editing);
        directory.moves.renamed(from, to);
        directory.hints.rename(from, to);
        if from.parent() != to.parent() {
            self.sync(&source)?;
        }
        self.placed(to, &target)
    }

    pub(super) fn link(&self, from: &RemotePath, to: &RemotePath) -> Result<Option<Attributes>> {
        let directory = self.directory;
        let node = directory.root.node(from)?;
        let (target, mut editing) =
            (directory.root.place(to, Errno::EEXIST)?, links::edit(directory));
        if node.kind() == Kind::Directory {
            return Err(if target.find()?.is_some() { Errno::EEXIST } else { Errno::EPERM }.into());
        }
        let link = || {
            // The handle leads to a symlink itself, not to its target.
            let follow = AtFlags::SYMLINK_FOLLOW;
            Ok(fs::linkat(fs::CWD, node.handle(), &target.directory, target.name(), follow)?)
        };
        let link =
            || node.keeping_content(false, || directory.watcher.expecting(&[(to, Arrives)], link));
        let others = editing.others(from, &node)?;
        editing.linking(&node, from, to, self.syncs(), link)?;
        drop(editing);
        directory.watcher.names_changed(&node, node.file_id(), from, &others);
        self.placed(to, &target)
    }

    /// `moves` are those of the change.
    pub(super) fn exchange(
        &self,
        a: &RemotePath,
        b: &RemotePath,
        moves: &[(RemotePath, RemotePath)],
    ) -> Result<Outcome> {
        let (directory, [at_a, at_b]) = (self.directory, self.places([a, b])?);
        let (first, second) = (at_a.node()?, at_b.node()?);
        if !first.is_same_file(&second.stat) {
            let exchange = || {
                let flags = RenameFlags::EXCHANGE;
                Ok(fs::renameat_with(
                    &at_a.directory,
                    at_a.name(),
                    &at_b.directory,
                    at_b.name(),
                    flags,
                )?)
            };
            let events = [(a, Leaves), (b, Arrives), (b, Leaves), (a, Arrives)];
            let exchange = || directory.watcher.expecting(&events, exchange);
            let mut editing = links::edit(directory);
            let others = [editing.others(a, &first)?, editing.others(b, &second)?];
            editing.renaming(&first, a, b, self.syncs(), |editing| {
                let exchange = |_: &mut Editing| first.keeping_content_with(&second, exchange);
                editing.renaming(&second, b, a, self.syncs(), exchange)
            })?;
            moves.iter().for_each(|(from, to)| editing.moved(from, to));
            for (node, from, to, others) in
                [(&first, a, b, &others[0]), (&second, b, a, &others[1])]
            {
                directory.moves.renamed(from, to);
                directory.watcher.names_changed(node, node.file_id(), from, others);
            }
        }
        let second = self.placed(a, &at_a)?.map(Box::new);
        Ok(Outcome { attributes: self.placed(b, &at_b)?, second, ..Outcome::default() })
    }

    /// Makes the name at `place` durable, and describes what has it.
    pub(super) fn placed(&self, path: &RemotePath, place: &Place) -> Result<Option<Attributes>> {
        self.sync(place)?;
        place.find()?.map(|node| self.directory.describe(path, &node)).transpose()
    }

    /// `node` has lost the name `path`, and has the `others` left.
    fn note_unnamed(
        &self,
        editing: &mut Editing,
        node: &Node,
        path: &RemotePath,
        others: &[RemotePath],
    ) {
        let (directory, file) = (self.directory, node.file_id());
        directory.watcher.names_changed(node, file, path, others);
        match others.first() {
            Some(other) => {
                editing.unlinked(node, path);
                directory.moves.renamed(path, other);
            }
            None => {
                directory.locks.forget(file);
                directory.moves.removed(file);
            }
        }
    }

    /// Runs a change that needs the directory at `path` to be empty, which it may be but for staged files.
    fn emptying(&self, path: &RemotePath, change: impl Fn() -> Result<()>) -> Result<()> {
        match change() {
            Err(error) if error.is(Errno::ENOTEMPTY) => {
                self.directory.spool.move_out_of(&self.directory.root, path).map_err(|_| error)?;
                change()
            }
            changed => changed,
        }
    }

    fn places(&self, [a, b]: [&RemotePath; 2]) -> Result<[Place; 2]> {
        Ok([
            self.directory.root.place(a, Errno::EBUSY)?,
            self.directory.root.place(b, Errno::EBUSY)?,
        ])
    }

    fn syncs(&self) -> bool {
        self.durability == Durability::Now
    }

    fn sync(&self, place: &Place) -> Result<()> {
        if self.syncs() { place.sync() } else { Ok(()) }
    }
}

/// Runs a change that takes one name from `node`, which gives the others a new ctime.
fn keeping_content_of_others(node: &Node, change: impl FnOnce() -> Result<()>) -> Result<()> {
    if links::has_several_names(node) { node.keeping_content(false, change) } else { change() }
}
