//! Calls that change names and attributes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use larder_leases::Token;
use larder_proto::{
    Action, AttributeUpdate, Change, Errno, Error, FileId, Name, Owner, RemotePath, Result,
    Timestamp,
};
use larder_proxy::Applied;

use crate::files::{Attempt, Held, OpenFiles};
use crate::inodes::{Found, InodeId};
use crate::names::{Names, is_absence, keeps_moving};
use crate::paths::Usage;

/// How often a change follows a file that keeps being moved elsewhere.
const MOVES_MAX: usize = 16;

type Place<'a> = (InodeId, &'a Name);

pub(crate) struct Changes {
    names: Arc<Names>,
    files: Arc<OpenFiles>,
}

/// What a call that creates an entry asks for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct NewMode {
    pub mode: u32,
    pub umask: u32,
    pub creator: Owner,
}

/// An inode while this mount changes it. No lookup takes that for somebody else's doing.
struct Seized<'a> {
    names: &'a Names,
    inode: InodeId,
    is_directory: bool,
    held: Held,
}

impl Changes {
    pub(crate) fn new(names: Arc<Names>, files: Arc<OpenFiles>) -> Self {
        Self { names, files }
    }

    /// The mode and the owner of a new entry. Decided here, so that what is shown before the server
    /// has the entry is what it gets.
    pub(crate) async fn access_in(&self, parent: InodeId, new: NewMode) -> Result<(u32, Owner)> {
        let path = self.names.last_path(parent)?;
        let directory = match self.names.proxy.behind_junction(&path).await? {
            Some(directory) => directory,
            None => {
                self.names.table(|table| table.inode(parent).map(|it| it.attributes.clone()))?
            }
        };
        let is_given = self.has_owners() && self.names.proxy.gives_any_owner(&path).await?;
        let owner =
            if is_given { directory.owner_of_new_entry(new.creator) } else { Owner::default() };
        Ok((directory.mode_of_new_entry(new.mode, new.umask), owner))
    }

    /// Makes anything but a regular file.
    pub(crate) async fn make(&self, (parent, name): Place<'_>, action: Action) -> Result<Found> {
        let guard = self.names.lock_path(parent, Some(name)).await?;
        let change = Change { path: guard.usage.path.clone(), action };
        let made = self.names.proxy.change(&change, Vec::new(), None).await?.attributes;
        let home = self.names.home_of(&change.path);
        let inode = self.names.insert((parent, name), made.ok_or(Errno::ENOENT)?, home);
        self.names.table(|table| {
            table.keep_ctime(inode.id);
            table.look_up(inode.id, Duration::ZERO, Duration::ZERO)
        })
    }

    /// With `is_exact`, it spares a file that has taken the name since the mount last looked.
    pub(crate) async fn remove(
        &self,
        place: Place<'_>,
        action: Action,
        is_exact: bool,
    ) -> Result<()> {
        let guard = self.names.lock_path(place.0, Some(place.1)).await?;
        let (path, [mut victim]) = (guard.usage.path.clone(), self.seize_at([place]).await?);
        let tokens = prepare_removal(victim.as_mut()).await?;
        if victim.as_ref().is_some_and(|victim| victim.held.is_only_here()) {
            self.names.note_entry_change(place.0, &path);
        } else {
            let file = victim.as_ref().filter(|_| is_exact).and_then(Seized::file_id);
            match self.names.proxy.change(&Change { path, action }, tokens, file).await {
                Err(error) if error.is(Errno::EREMCHG) => return Err(Errno::ENOENT.into()),
                removed => drop(removed?),
            }
        }
        if let Some(victim) = &mut victim {
            victim.removed();
        }
        Ok(())
    }

    pub(crate) async fn rename(
        &self,
        from: Place<'_>,
        to: Place<'_>,
        no_replace: bool,
    ) -> Result<()> {
        let names = &self.names;
        let usage = || {
            let (path, target) =
                (names.path_in(from.0, Some(from.1))?, names.path_in(to.0, Some(to.1))?);
            let moves_directory = names.table(|table| {
                table
                    .tree
                    .inode_at(from.0, from.1)
                    .is_some_and(|id| table.inode(id).is_ok_and(|it| it.is_directory()))
            });
            Ok(Usage { path, target: Some(target), moves_directory })
        };
        let guard = names.paths.lock(usage).await?;
        let (old, new) = (guard.usage.path.clone(), guard.usage.target.clone().unwrap_or_default());
        // The kernel takes it for two files if it was replaced between the two lookups.
        if old == new {
            return Ok(());
        }
        names.proxy.check_rename(&old, &new)?;
        let [mut moving, mut victim] = self.seize_at([from, to]).await?;
        if let Some(moving) = &mut moving {
            // An editor renames a file that it still has open: the server must have it first.
            moving.held.publish(Attempt::Asked).await?;
        }
        let mut tokens = prepare_removal(victim.as_mut()).await?;
        if guard.usage.moves_directory {
            tokens.extend(self.reservations_below(&old).await);
        }
        let change = Change { path: old, action: Action::Rename { to: new, no_replace } };
        let applied = names.proxy.change(&change, tokens, None).await?;
        if let Some(victim) = &mut victim {
            victim.removed();
        }
        match &mut moving {
            Some(moving) => {
                names.table(|table| table.moved(moving.inode, to));
                moving.restamp(&applied);
            }
            // The kernel has moved a node that no longer stands for what had the name.
            None => names.table(|table| table.outdate_unknown_name(to.0, to.1)),
        }
        Ok(())
    }

    pub(crate) async fn set_attributes(
        &self,
        inode: InodeId,
        mut update: AttributeUpdate,
    ) -> Result<()> {
        if !self.has_owners() {
            // The kernel has checked that the caller may, and archivers insist that it works.
            update.owner = Owner::default();
        }
        if update.is_empty() {
            return Ok(());
        }
        let names = &self.names;
        let guard = names.lock_path(inode, None).await?;
        let mut seized = self.seize(inode).await?;
        if !update.owner.is_empty() && !names.proxy.gives_any_owner(&guard.usage.path).await? {
            // The server may refuse, which must not fail the close.
            seized.held.publish(Attempt::Asked).await?;
        } else if seized.held.set_with_content(&update)? {
            return Ok(());
        }
        for _ in 0..MOVES_MAX {
            let (has_name, file) = names
                .table(|table| table.inode(inode).map(|it| (it.has_name(), it.attributes.id)))?;
            if !has_name {
                return seized.set_here(&update);
            }
            let change = Change {
                path: names.last_path(inode)?,
                action: Action::SetAttributes(update.clone()),
            };
            match names.proxy.change(&change, Vec::new(), file).await {
                Err(error) if error.is(Errno::EREMCHG) || is_absence(&error) => {
                    drop(names.find(inode).await?)
                }
                applied => return applied.map(|applied| seized.restamp(&applied)),
            }
        }
        Err(keeps_moving())
    }

    fn has_owners(&self) -> bool {
        self.names.table(|table| table.has_owners)
    }

    /// Seizes what has each of these names. A call that this waits for may find that a file has
    /// moved, even to another of them, so they go by id and the names are checked afterwards.
    async fn seize_at<const N: usize>(
        &self,
        places: [Place<'_>; N],
    ) -> Result<[Option<Seized<'_>>; N]> {
        let look = || self.names.table(|table| places.map(|it| table.tree.inode_at(it.0, it.1)));
        for _ in 0..MOVES_MAX {
            let (inodes, mut seized) = (look(), BTreeMap::new());
            for inode in BTreeSet::from_iter(inodes.into_iter().flatten()) {
                seized.extend(self.seize(inode).await.map(|it| (inode, it)));
            }
            if look() == inodes {
                return Ok(inodes.map(|inode| seized.remove(&inode?)));
            }
        }
        Err(keeps_moving())
    }

    /// The caller has a guard for its path.
    async fn seize(&self, inode: InodeId) -> Result<Seized<'_>> {
        let held = Held::within_path_lock(&self.files.file(inode)).await;
        let is_directory = self.names.table(|table| {
            let inode = table.inode(inode)?;
            inode.changes_under_way += 1;
            Ok::<_, Error>(inode.is_directory())
        })?;
        Ok(Seized { names: &self.names, inode, is_directory, held })
    }

    /// What lets the rename of a directory pass the files that are being created in it with `O_EXCL`.
    async fn reservations_below(&self, directory: &RemotePath) -> Vec<Token> {
        let mut tokens = Vec::new();
        for file in self.files.all() {
            let path = self.names.last_path(file.inode);
            if path.is_ok_and(|path| path != *directory && path.is_within(directory)) {
                tokens.extend(Held::within_path_lock(&file).await.reservation());
            }
        }
        tokens
    }
}

/// Returns the ownerships that the removal may pass.
async fn prepare_removal(victim: Option<&mut Seized<'_>>) -> Result<Vec<Token>> {
    let Some(victim) = victim else { return Ok(Vec::new()) };
    if victim.is_directory
        && victim.names.table(|table| table.tree.changed_in(victim.inode).count() > 0)
    {
        return Err(Errno::ENOTEMPTY.into());
    }
    victim.held.prepare_removal().await?;
    Ok(Vec::from_iter(victim.held.reservation()))
}

impl Seized<'_> {
    fn file_id(&self) -> Option<FileId> {
        self.names.table(|table| table.inode(self.inode).ok()?.attributes.id)
    }

    fn removed(&mut self) {
        self.held.removed();
        self.names.table(|table| table.tree.removed(self.inode));
    }

    /// Takes on the attributes that the change has given.
    fn restamp(&mut self, applied: &Applied) {
        let Some(new) = &applied.attributes else { return };
        let is_same_file = self.names.table(|table| {
            table
                .inode(self.inode)
                .is_ok_and(|it| it.place.is_none() || it.attributes.may_be_same_file(new))
        });
        if !is_same_file {
            return self.names.table(|table| table.displace(self.inode));
        }
        if !self.held.restamp(applied) {
            self.names.table(|table| table.update(self.inode, new.clone(), &[]));
        }
        self.names.table(|table| table.keep_ctime(self.inode));
    }

    /// For a file without a name, whose attributes only its descriptors see.
    fn set_here(&self, update: &AttributeUpdate) -> Result<()> {
        self.names.table(|table| {
            let attributes = &mut table.inode(self.inode)?.attributes;
            update.apply_to(attributes);
            attributes.changed = Timestamp::now();
            Ok(())
        })
    }
}

impl Drop for Seized<'_> {
    fn drop(&mut self) {
        self.names.table(|table| {
            if let Ok(inode) = table.inode(self.inode) {
                inode.changes_under_way -= 1;
            }
        });
    }
}
