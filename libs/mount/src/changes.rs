//! Calls that change names and attributes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use larder_leases::Token;
use larder_proto::{
    Action, AttributeUpdate, Attributes, Change, Errno, Error, FileId, Name, Owner, RemotePath,
    Result, Timestamp,
};
use larder_proxy::Applied;

use crate::files::{Attempt, Held, OpenFiles};
use crate::inodes::{Found, InodeId};
use crate::names::{Names, is_absence, keeps_moving};
use crate::paths::{PathGuard, Usage};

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
            table.look_up(inode.id)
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
            victim.removed(place);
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
        let guard = self.lock_both(from, to).await?;
        let (old, new) = (guard.usage.path.clone(), guard.usage.target.clone().unwrap_or_default());
        // The kernel takes it for two files if it was replaced between the two lookups.
        if old == new || self.are_one_file(from, to) {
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
            victim.removed(to);
        }
        match &mut moving {
            Some(moving) => {
                names.table(|table| table.moved(moving.inode, from, to));
                moving.restamp(&applied);
            }
            // The kernel has moved a node that no longer stands for what had the name.
            None => names.table(|table| table.outdate_unknown_name(to.0, to.1)),
        }
        Ok(())
    }

    pub(crate) async fn exchange(&self, a: Place<'_>, b: Place<'_>) -> Result<()> {
        let (names, guard) = (&self.names, self.lock_both(a, b).await?);
        let (path, other) =
            (guard.usage.path.clone(), guard.usage.target.clone().unwrap_or_default());
        if path == other || self.are_one_file(a, b) {
            return Ok(());
        }
        names.proxy.check_rename(&path, &other)?;
        let mut both = self.seize_at([a, b]).await?;
        for seized in both.iter_mut().flatten() {
            seized.held.publish(Attempt::Asked).await?;
        }
        let tokens =
            [self.reservations_below(&path).await, self.reservations_below(&other).await].concat();
        let change = Change { path, action: Action::Exchange { other } };
        let applied = names.proxy.change(&change, tokens, None).await?;
        if let [Some(first), Some(second)] = &mut both {
            names.table(|table| table.exchanged([(first.inode, a), (second.inode, b)]));
            first.restamp(&applied);
            second.alter(|attributes| attributes);
        } else {
            names.table(|table| {
                [a, b].map(|(parent, name)| table.outdate_unknown_name(parent, name))
            });
        }
        Ok(())
    }

    /// Gives the inode the further name `to`, or its first if it was made with `O_TMPFILE`.
    pub(crate) async fn link(&self, inode: InodeId, to: Place<'_>) -> Result<Found> {
        let names = &self.names;
        let usage = || {
            let (path, target) = (names.last_path(inode)?, Some(names.path_in(to.0, Some(to.1))?));
            Ok(Usage { path, target, moves_directory: false })
        };
        let guard = names.paths.lock(usage).await?;
        let new = guard.usage.target.clone().unwrap_or_default();
        names.proxy.check_rename(&guard.usage.path, &new)?;
        let mut seized = self.seize(inode).await?;
        if seized.held.is_unnamed() {
            seized.held.publish_as(to).await?;
            return names.table(|table| table.look_up(inode));
        }
        // The new name must not show less than the old one does here.
        seized.held.publish(Attempt::Asked).await?;
        let applied =
            self.change_file(inode, Action::Link { to: new }).await?.ok_or(Errno::ENOENT)?;
        names.table(|table| table.linked(inode, to));
        seized.restamp(&applied);
        names.table(|table| table.look_up(inode))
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
        match self.change_file(inode, Action::SetAttributes(update.clone())).await? {
            Some(applied) => seized.restamp(&applied),
            None => seized.set_here(&update)?,
        }
        Ok(())
    }

    /// Makes a change to the inode, wherever that is by now. `None` if it has no name.
    async fn change_file(&self, inode: InodeId, action: Action) -> Result<Option<Applied>> {
        let names = &self.names;
        for _ in 0..MOVES_MAX {
            let (has_name, file) = names
                .table(|table| table.inode(inode).map(|it| (it.has_name(), it.attributes.id)))?;
            if !has_name {
                return Ok(None);
            }
            let change = Change { path: names.last_path(inode)?, action: action.clone() };
            match names.proxy.change(&change, Vec::new(), file).await {
                Err(error) if error.is(Errno::EREMCHG) || is_absence(&error) => {
                    let is_there =
                        names.find(inode).await?.is_some_and(|(path, _)| path == change.path);
                    // Then it is the second path that leads nowhere.
                    if is_there && is_absence(&error) && action.target().is_some() {
                        return Err(error);
                    }
                }
                applied => return applied.map(Some),
            }
        }
        Err(keeps_moving())
    }

    async fn lock_both(&self, from: Place<'_>, to: Place<'_>) -> Result<PathGuard> {
        let names = &self.names;
        let is_directory = |(parent, name): Place<'_>| {
            names.table(|table| {
                let id = table.tree.inode_at(parent, name);
                id.is_some_and(|id| table.inode(id).is_ok_and(|it| it.is_directory()))
            })
        };
        let usage = || {
            let (path, target) =
                (names.path_in(from.0, Some(from.1))?, names.path_in(to.0, Some(to.1))?);
            Ok(Usage {
                path,
                target: Some(target),
                moves_directory: is_directory(from) || is_directory(to),
            })
        };
        names.paths.lock(usage).await
    }

    /// Between two names of one file, a rename does nothing.
    fn are_one_file(&self, a: Place<'_>, b: Place<'_>) -> bool {
        self.names.table(|table| {
            let [a, b] = [a, b].map(|(parent, name)| table.tree.inode_at(parent, name));
            a.is_some() && a == b
        })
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
    if victim.is_linked().await? {
        // Its other names are to have what has been written.
        victim.held.publish(Attempt::Asked).await?;
    }
    victim.held.prepare_removal().await?;
    Ok(Vec::from_iter(victim.held.reservation()))
}

impl Seized<'_> {
    fn file_id(&self) -> Option<FileId> {
        self.names.table(|table| table.inode(self.inode).ok()?.attributes.id)
    }

    fn attributes(&self) -> Result<Attributes> {
        self.names.table(|table| table.inode(self.inode).map(|it| it.attributes.clone()))
    }

    /// An inode with unpublished changes keeps its attributes, and may have been linked elsewhere.
    async fn is_linked(&self) -> Result<bool> {
        let known = self.attributes()?;
        if known.is_linked() || !self.held.has_changes() || self.held.is_only_here() {
            return Ok(known.is_linked());
        }
        let found = self.names.proxy.look(&self.names.last_path(self.inode)?).await;
        Ok(
            matches!(found, Ok((Some(file), _)) if file.is_linked() && file.may_be_same_file(&known)),
        )
    }

    /// It has lost the name `from`.
    fn removed(&mut self, from: Place<'_>) {
        if self.attributes().is_ok_and(|it| it.is_linked()) {
            self.names.table(|table| table.unlinked(self.inode, from));
            return self.alter(|attributes| attributes.with_links(-1));
        }
        self.held.removed();
        self.names.table(|table| table.removed(self.inode, from));
    }

    /// For a change whose reply describes another entry.
    fn alter(&mut self, alter: impl FnOnce(Attributes) -> Attributes) {
        let Ok(old) = self.attributes() else { return };
        let (previous, changed) = (old.version.clone(), Timestamp::now().max(old.changed));
        let attributes = Some(Attributes { changed, ..alter(old) });
        self.restamp(&Applied { attributes, previous, others: Vec::new() });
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
