//! Gives a new inode to the other names of the file that it replaces.
//!
//! That takes a rename for each, so the table notes the swap first, and the next start finishes one
//! that was cut short. Every function blocks.

use std::os::fd::AsFd;

use larder_proto::{Errno, FileId, RemotePath, Result};

use super::{Editing, check_other, edit, has_several_names};
use crate::store::directory::Directory;
use crate::store::directory::identities::Inode;
use crate::store::directory::root::{Node, Place};
use crate::store::directory::spool::TemporaryName;
use crate::store::directory::watcher::Movement;

/// The other names of a file that is being replaced. Dropping it ends the swap, as far as that has come.
pub(in crate::store::directory) struct Siblings<'a> {
    editing: Editing<'a>,
    /// Each with a name that the new inode has for it.
    names: Vec<(RemotePath, TemporaryName)>,
    old: FileId,
    new: FileId,
    is_swapped: bool,
}

impl<'a> Siblings<'a> {
    /// Does all that can fail for want of room or rights. `None` if `old` has no other name of the server's.
    pub(in crate::store::directory) fn prepare(
        directory: &'a Directory,
        path: &RemotePath,
        old: &Node,
        new: impl AsFd,
        inode: Inode,
    ) -> Result<Option<Self>> {
        if !has_several_names(old) || !directory.links.exist() {
            return Ok(None);
        }
        let mut editing = edit(directory);
        let others = editing.others(path, old)?;
        if others.is_empty() {
            return Ok(None);
        }
        let mut names = Vec::new();
        for other in others {
            check_other(directory, &other)?;
            let name = spare_name(directory, &other, &new)?.1;
            names.push((other, name));
        }
        let (old, new) = (old.inode().natural_id, inode.natural_id);
        editing.state.table.begin_swap(old, new)?;
        Ok(Some(Self { editing, names, old, new, is_swapped: false }))
    }

    pub(in crate::store::directory) fn paths(&self) -> Vec<RemotePath> {
        self.names.iter().map(|(path, _)| path.clone()).collect()
    }

    /// Call it once the first name has the new inode. Nothing can undo that, so a failure is only logged.
    pub(in crate::store::directory) fn swap(&mut self) {
        self.is_swapped = true;
        let directory = self.editing.directory;
        for (path, name) in &self.names {
            let place = directory.root.place(path, Errno::EISDIR);
            if let Err(error) = place.and_then(|place| replace(directory, path, &place, name)) {
                tracing::error!("{path}: this hard link keeps the old content: {error}");
            }
        }
    }
}

impl Drop for Siblings<'_> {
    fn drop(&mut self) {
        let inode = if self.is_swapped { self.new } else { self.old };
        if let Err(error) = self.editing.state.table.end_swap(self.old, inode) {
            tracing::error!("{error}; links may come apart until the server is restarted");
        }
    }
}

/// For each swap that the last run has begun: if one name has the new inode, all get it.
pub(in crate::store::directory) fn finish_swaps(directory: &Directory) -> Result<()> {
    let mut editing = edit(directory);
    for (old, new) in editing.state.table.swaps()? {
        let mut found = Vec::new();
        for link in editing.state.table.names_of(old)? {
            found.extend(editing.find(&link)?);
        }
        let has = |node: &Node, inode| node.inode().natural_id == inode;
        let swapped = found.iter().find(|(_, node)| has(node, new)).map(|(_, node)| node);
        if let Some(file) = swapped {
            for (path, _) in found.iter().filter(|(_, node)| has(node, old)) {
                let (place, name) = spare_name(directory, path, file)?;
                replace(directory, path, &place, &name)?;
            }
        }
        editing.state.table.end_swap(old, if swapped.is_some() { new } else { old })?;
    }
    Ok(())
}

fn spare_name(
    directory: &Directory,
    path: &RemotePath,
    file: impl AsFd,
) -> Result<(Place, TemporaryName)> {
    let place = directory.root.place(path, Errno::EISDIR)?;
    let name = directory.spool.link(file, &place.directory, &path.parent().unwrap_or_default())?;
    Ok((place, name))
}

fn replace(
    directory: &Directory,
    path: &RemotePath,
    place: &Place,
    name: &TemporaryName,
) -> Result<()> {
    directory.watcher.expecting(&[(path, Movement::Arrives)], || name.rename_to(place, false))?;
    // Before the note of the swap goes.
    place.sync()
}
