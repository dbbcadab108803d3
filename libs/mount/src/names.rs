//! Calls on names and attributes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use larder_leases::Touch;
use larder_proto::{
    Action, AttributeUpdate, Attributes, Change, Errno, Kind, Name, RemotePath, Result, Version,
};

use tokio::sync::{RwLock, RwLockWriteGuard};

use crate::Fs;
use crate::tree::{NodeId, ROOT, Tick, Tree};

/// A node that is not a directory is one version, so only this mount changes its attributes.
const FOR_GOOD: Duration = Duration::from_secs(3600);
/// The kernel starts counting a little after we do.
const TTL_MARGIN: Duration = Duration::from_millis(20);
const RENAME_PATIENCE_MIN: Duration = Duration::from_millis(25);
/// Enough for calls that are merely far from the server to finish.
const RENAME_PATIENCE_MAX: Duration = Duration::from_millis(400);

/// A node as the kernel is told of it.
pub(crate) struct Found {
    pub node: NodeId,
    pub attributes: Attributes,
    pub name_ttl: Duration,
    pub attributes_ttl: Duration,
}

pub(crate) enum Lookup {
    Found(Found),
    AbsentFor(Duration),
}

impl Fs {
    pub(crate) async fn lookup(&self, parent: NodeId, name: &Name) -> Result<Lookup> {
        let _busy = self.busy.enter(parent);
        let _paths = self.paths_at(parent, Some(name)).read().await;
        let (path, asked) = {
            let mut tree = self.tree.lock();
            if let Some(id) = tree
                .node_at(parent, name)
                .filter(|&id| tree.node(id).is_ok_and(|node| node.is_ahead))
            {
                tree.keep(id);
                return describe(&mut tree, id, Duration::ZERO).map(Lookup::Found);
            }
            (tree.path(parent)?.join(name)?, tree.tick())
        };
        let (found, ttl) = self.proxy.look(&path).await?;
        self.register((parent, name), found, ttl, asked)
    }

    /// Forgets absent names once the kernel has, for ever.
    pub(crate) async fn keep_tidying(self: Arc<Self>) {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            self.tree.lock().drop_absent_names(Instant::now());
        }
    }

    /// Counts as one lookup by the kernel.
    pub(crate) fn register(
        &self,
        place: (NodeId, &Name),
        found: Option<Attributes>,
        ttl: Duration,
        asked: Tick,
    ) -> Result<Lookup> {
        let mut tree = self.tree.lock();
        let ttl = usable(&tree, ttl, asked);
        let version = found.as_ref().map(|found| found.version.clone());
        match tree.reconcile(place, found, asked, |old, new| self.is_same(old, new)) {
            Some(id) => {
                let is_answer = Some(&tree.node(id)?.attributes.version) == version.as_ref();
                describe(&mut tree, id, if is_answer { ttl } else { Duration::ZERO })
                    .map(Lookup::Found)
            }
            None if !ttl.is_zero()
                && tree.note_absent(place.0, place.1, Instant::now() + ttl + 10 * TTL_MARGIN) =>
            {
                Ok(Lookup::AbsentFor(ttl))
            }
            None => Ok(Lookup::AbsentFor(Duration::ZERO)),
        }
    }

    /// A delayed write gets another version when it reaches the server.
    pub(crate) fn is_same(&self, old: &Version, new: &Version) -> bool {
        old == new || self.proxy.published_as(old) == *new
    }

    pub(crate) async fn attributes(&self, id: NodeId) -> Result<Found> {
        {
            let mut tree = self.tree.lock();
            let node = tree.node(id)?;
            if id != ROOT && (node.attributes.kind != Kind::Directory || node.place.is_none()) {
                return describe(&mut tree, id, Duration::ZERO);
            }
        }
        let _paths = self.paths_at(id, None).read().await;
        let (path, asked) = {
            let mut tree = self.tree.lock();
            (tree.path(id)?, tree.tick())
        };
        let looked = self.proxy.look(&path).await;
        let mut tree = self.tree.lock();
        let file_id = tree.node(id)?.attributes.file_id;
        match looked {
            Ok((Some(found), ttl))
                if id == ROOT || (found.kind, found.file_id) == (Kind::Directory, file_id) =>
            {
                tree.node(id)?.attributes = found;
                let ttl = usable(&tree, ttl, asked);
                describe(&mut tree, id, ttl)
            }
            // Or `umount` could not even look at the mount point.
            Err(_) if id == ROOT => describe(&mut tree, id, Duration::ZERO),
            Err(error)
                if !matches!(error.errno(), Errno::ENOENT | Errno::ENOTDIR | Errno::ELOOP) =>
            {
                Err(error)
            }
            // This makes the kernel look the path up again.
            _ => Err(Errno::ESTALE.into()),
        }
    }

    /// Decided here, so that the mode shown before the server has the entry is the one that it gets.
    pub(crate) async fn mode_in(&self, parent: NodeId, mode: u32, umask: u32) -> Result<u32> {
        let path = self.tree.lock().path(parent);
        if let Ok(path) = path
            && let Some(directory) = self.proxy.behind_junction(&path).await?
        {
            return Ok(directory.mode_of_new_entry(mode, umask));
        }
        Ok(self.tree.lock().node(parent)?.attributes.mode_of_new_entry(mode, umask))
    }

    /// Makes a directory or a symlink.
    pub(crate) async fn make(&self, parent: NodeId, name: &Name, action: Action) -> Result<Found> {
        let _busy = self.busy.enter(parent);
        let _paths = self.paths_at(parent, Some(name)).read().await;
        let path = self.path_in(parent, name)?;
        let made = self
            .proxy
            .change(&Change { path, action }, Vec::new())
            .await?
            .attributes
            .ok_or(Errno::ENOENT)?;
        let mut tree = self.tree.lock();
        let now = tree.tick();
        let id = tree.insert((parent, name), made, now);
        describe(&mut tree, id, Duration::ZERO)
    }

    pub(crate) async fn remove(
        self: &Arc<Self>,
        parent: NodeId,
        name: &Name,
        action: Action,
    ) -> Result<()> {
        let _busy = self.busy.enter(parent);
        let _paths = self.paths_at(parent, Some(name)).read().await;
        let path = self.path_in(parent, name)?;
        let mut victim = self.seize(parent, name).await?;
        let tokens = victim.prepare_removal(action == Action::RemoveDirectory).await?;
        if victim.is_only_here() {
            self.proxy.note_entry_change(&path);
        } else {
            self.proxy.change(&Change { path, action }, tokens).await?;
        }
        victim.removed();
        Ok(())
    }

    pub(crate) async fn rename(
        self: &Arc<Self>,
        from: (NodeId, &Name),
        to: (NodeId, &Name),
        no_replace: bool,
    ) -> Result<()> {
        let _busy = [from.0, to.0].map(|parent| self.busy.enter(parent));
        let is_directory = {
            let mut tree = self.tree.lock();
            tree.node_at(from.0, from.1).is_some_and(|id| {
                tree.node(id).is_ok_and(|node| node.attributes.kind == Kind::Directory)
            })
        };
        let _paths = if is_directory {
            (Some(self.stop_all_paths(from).await?), None)
        } else {
            (None, Some(self.paths_at(from.0, Some(from.1)).read().await))
        };
        let (old, new) = (self.path_in(from.0, from.1)?, self.path_in(to.0, to.1)?);
        // The kernel takes it for two files if it was replaced between the two lookups.
        if old == new {
            return Ok(());
        }
        self.proxy.check_rename(&old, &new)?;
        // The kernel keeps two renames that share a name apart, so the order here does not matter.
        let mut moving = self.seize(from.0, from.1).await?;
        let mut victim = self.seize(to.0, to.1).await?;
        let mut inside = if is_directory { self.seize_within(&old).await } else { Vec::new() };

        // An editor renames a file that it still has open: the server must have it first.
        moving.publish().await?;
        let mut tokens = victim.prepare_removal(is_directory).await?;
        tokens.extend(inside.iter().chain([&moving]).filter_map(|file| file.token()));
        let action = Action::Rename { to: new.clone(), no_replace };
        let applied = self.proxy.change(&Change { path: old.clone(), action }, tokens).await?;

        victim.removed();
        moving.moved(to, &applied);
        inside.iter_mut().chain([&mut moving]).for_each(|file| file.follow(&old, &new));
        Ok(())
    }

    /// Takes `paths` for the rename of a directory. While it waits in the lock's queue it holds up
    /// every other call, so it never waits there for long, nor with the lock for a slow close.
    async fn stop_all_paths(
        self: &Arc<Self>,
        (parent, name): (NodeId, &Name),
    ) -> Result<RwLockWriteGuard<'_, ()>> {
        let mut patience = RENAME_PATIENCE_MIN;
        loop {
            for node in self.in_use_within(&self.path_in(parent, name)?) {
                drop(self.seize_node(node).await);
            }
            if let Ok(paths) =
                tokio::time::timeout(patience, self.paths_at(parent, Some(name)).write()).await
            {
                return Ok(paths);
            }
            tokio::time::sleep(patience).await;
            patience = RENAME_PATIENCE_MAX.min(patience * 2);
        }
    }

    pub(crate) async fn set_attributes(
        self: &Arc<Self>,
        id: NodeId,
        update: AttributeUpdate,
    ) -> Result<()> {
        let _busy = self.busy.enter(id);
        let _paths = self.paths_at(id, None).read().await;
        let mut seized = self.seize_node(id).await?;
        if update.is_empty() || seized.set_locally(update) {
            return Ok(());
        }
        let (path, ours) = {
            let mut tree = self.tree.lock();
            (tree.path(id)?, tree.node(id)?.attributes.clone())
        };
        // The change goes by path, and `fchmod` on an old descriptor must not reach its successor.
        if ours.kind != Kind::Directory
            && !self
                .proxy
                .look(&path)
                .await?
                .0
                .is_some_and(|found| self.is_same(&ours.version, &found.version))
        {
            return Err(Errno::ESTALE.into());
        }
        let change = Change { path, action: Action::SetAttributes(update) };
        let applied = self.proxy.change(&change, Vec::from_iter(seized.token())).await?;
        seized.restamp(&applied);
        // Nobody calls a proxy back about its own change, and the name may lead to another node.
        if id != ROOT && !self.tree.lock().is_current(id) {
            self.invalidate(&[Touch::shallow(change.path)]).await;
        }
        Ok(())
    }

    /// The lock for a node, or for a name in it. No rename takes either to another server.
    pub(crate) fn paths_at(&self, node: NodeId, name: Option<&Name>) -> &RwLock<()> {
        if self.proxy.homes() == 1 {
            return &self.paths[0];
        }
        let path =
            name.map_or_else(|| self.tree.lock().path(node), |name| self.path_in(node, name));
        &self.paths[self.proxy.home_of(&path.unwrap_or_default())]
    }

    pub(crate) fn path_in(&self, parent: NodeId, name: &Name) -> Result<RemotePath> {
        self.tree.lock().path(parent)?.join(name)
    }
}

fn usable(tree: &Tree, ttl: Duration, asked: Tick) -> Duration {
    if tree.is_disturbed_since(asked) { Duration::ZERO } else { ttl.saturating_sub(TTL_MARGIN) }
}

pub(crate) fn describe(tree: &mut Tree, id: NodeId, ttl: Duration) -> Result<Found> {
    let node = tree.node(id)?;
    let is_directory = node.attributes.kind == Kind::Directory;
    let links = match node.place {
        None if id != ROOT => 0,
        _ if is_directory => node.attributes.links,
        // Each name of a file is a file of its own here.
        _ => 1,
    };
    let attributes = Attributes { links, ..node.attributes.clone() };
    Ok(Found {
        node: id,
        attributes,
        name_ttl: ttl,
        attributes_ttl: if is_directory { ttl } else { FOR_GOOD },
    })
}
