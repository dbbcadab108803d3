//! A node while its name or attributes are changed: its session is locked and kept in step.

use std::sync::Arc;

use larder_leases::Token;
use larder_proto::{AttributeUpdate, Attributes, Errno, Kind, Name, RemotePath, Result, Timestamp};
use larder_proxy::{Applied, Session};
use tokio::sync::OwnedMutexGuard;

use super::{OpenFile, State};
use crate::Fs;
use crate::tree::NodeId;

/// Stands for nothing if the kernel knows no node under the name.
pub(crate) struct Seized {
    fs: Arc<Fs>,
    held: Option<(OwnedMutexGuard<State>, Arc<OpenFile>)>,
}

impl Fs {
    pub(crate) async fn seize(self: &Arc<Self>, parent: NodeId, name: &Name) -> Result<Seized> {
        let node = self.tree.lock().node_at(parent, name);
        match node {
            Some(node) => self.seize_node(node).await,
            None => Ok(Seized { fs: self.clone(), held: None }),
        }
    }

    pub(crate) async fn seize_node(self: &Arc<Self>, id: NodeId) -> Result<Seized> {
        let file = self.file(id)?;
        let state = file.state.clone().lock_owned().await;
        // A lookup must not take the change's new version for somebody else's.
        let mut tree = self.tree.lock();
        let node = tree.node(id)?;
        node.is_ahead = node.attributes.kind != Kind::Directory;
        drop(tree);
        Ok(Seized { fs: self.clone(), held: Some((state, file)) })
    }

    /// The open files below a directory. The caller keeps others from being opened.
    pub(crate) async fn seize_within(self: &Arc<Self>, directory: &RemotePath) -> Vec<Seized> {
        let mut seized = Vec::new();
        for node in self.in_use_within(directory) {
            seized.extend(self.seize_node(node).await);
        }
        seized
    }

    pub(crate) fn in_use_within(&self, directory: &RemotePath) -> Vec<NodeId> {
        let mut nodes: Vec<_> = self.files.in_use.lock().keys().copied().collect();
        nodes.retain(|&node| {
            self.tree
                .lock()
                .path(node)
                .is_ok_and(|path| path != *directory && path.is_within(directory))
        });
        nodes
    }
}

impl Seized {
    fn node(&self) -> Option<NodeId> {
        self.held.as_ref().map(|(_, file)| file.node)
    }

    fn session(&mut self) -> Option<&mut Session> {
        self.held.as_mut()?.0.session.as_mut()
    }

    pub(crate) fn token(&self) -> Option<Token> {
        self.held.as_ref()?.0.session.as_ref()?.token()
    }

    pub(crate) fn is_only_here(&self) -> bool {
        self.held.as_ref().is_some_and(|(state, _)| state.is_only_here())
    }

    pub(crate) async fn publish(&mut self) -> Result<()> {
        let Some((state, file)) = &mut self.held else { return Ok(()) };
        self.fs.publish(file, state).await?;
        self.fs.tree.lock().node(file.node)?.is_ahead |= state.session.is_some();
        Ok(())
    }

    /// Returns the ownerships that the removal may pass.
    pub(crate) async fn prepare_removal(&mut self, is_directory: bool) -> Result<Vec<Token>> {
        if is_directory
            && self.node().is_some_and(|node| self.fs.tree.lock().ahead_in(node).next().is_some())
        {
            return Err(Errno::ENOTEMPTY.into());
        }
        if let Some(session) = self.session() {
            session.check_export()?;
            session.pin().await;
        }
        Ok(Vec::from_iter(self.token()))
    }

    pub(crate) fn removed(&mut self) {
        self.session().into_iter().for_each(Session::orphan);
        if let Some((_, file)) = &self.held {
            self.fs.files.unsent.leave(file);
        }
        self.node().into_iter().for_each(|node| self.fs.tree.lock().put(node, None));
    }

    pub(crate) fn moved(&mut self, to: (NodeId, &Name), applied: &Applied) {
        self.node().into_iter().for_each(|node| self.fs.tree.lock().put(node, Some(to)));
        self.restamp(applied);
    }

    pub(crate) fn follow(&mut self, from: &RemotePath, to: &RemotePath) {
        self.session().into_iter().for_each(|session| session.follow(from, to));
    }

    /// Sets attributes without the server, if they are to go with the content or go nowhere.
    pub(crate) fn set_locally(&mut self, update: AttributeUpdate) -> bool {
        let Some(id) = self.node() else { return false };
        let is_pending = self
            .session()
            .is_some_and(|session| session.is_changed() && session.set_attributes(update).is_ok());
        let is_open = self.session().is_some();
        let mut tree = self.fs.tree.lock();
        let is_named_file = tree
            .node(id)
            .is_ok_and(|node| node.place.is_some() && node.attributes.kind != Kind::Directory);
        // A call by name may come just after the name has moved on, and must not go nowhere.
        let may_count = is_named_file
            && (!is_open || tree.twin_of(id, |old, new| self.fs.is_same(old, new)).is_some());
        let is_gone = id != crate::tree::ROOT && !tree.is_current(id) && !may_count;
        if let Some(node) = tree.node(id).ok().filter(|_| is_pending || is_gone) {
            update.apply_to(&mut node.attributes);
            node.attributes.changed = Timestamp::now();
        }
        is_pending || is_gone
    }

    /// Takes on the version that a change gave, unless somebody else had changed the content.
    pub(crate) fn restamp(&mut self, applied: &Applied) {
        let (Some(id), Some(attributes)) = (self.node(), &applied.attributes) else { return };
        let fs = self.fs.clone();
        let is_ours = |old: &Attributes| {
            old.kind == Kind::Directory || fs.is_same(&old.version, &applied.previous)
        };
        let mut tree = fs.tree.lock();
        let now = tree.tick();
        let Ok(node) = tree.node(id) else { return };
        if is_ours(&node.attributes) {
            (node.attributes, node.as_of) = (attributes.clone(), now);
            drop(tree);
            self.session().into_iter().for_each(|session| session.restamp(attributes.clone()));
        }
    }
}

impl Drop for Seized {
    fn drop(&mut self) {
        let is_changed = self.session().is_some_and(|session| session.is_changed());
        if let Some(id) = self.node()
            && let Ok(node) = self.fs.tree.lock().node(id)
        {
            node.is_ahead = is_changed;
        }
    }
}
