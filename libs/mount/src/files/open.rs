//! Opening and creating.

use std::sync::Arc;
use std::time::{Duration, Instant};

use larder_proto::{Errno, Name, RemotePath, Result};
use larder_proxy::{OpenOptions, Session};

use super::State;
use crate::Fs;
use crate::names::{Found, describe};
use crate::tree::NodeId;

/// A thread that opens again this soon after ESTALE is the kernel's one retry.
const RETRY_WITHIN: Duration = Duration::from_secs(60);
const THREADS_MAX: u64 = 4096;

#[derive(Clone, Copy, Default)]
pub(crate) struct Flags {
    pub write: bool,
    pub truncate: bool,
    pub exclusive: bool,
    pub execute: bool,
}

impl Flags {
    /// Always readable: the kernel reads pages even for a descriptor that only writes.
    fn options(self) -> OpenOptions {
        OpenOptions {
            read: true,
            write: self.write || self.truncate,
            truncate: self.truncate,
            ..OpenOptions::default()
        }
    }
}

impl Fs {
    /// Returns the handle.
    ///
    /// If the name has come to lead elsewhere, ESTALE makes the kernel look it up and try again,
    /// but only once. That lookup is later than the start of the open, so its answer is fresh
    /// enough, and the second try must do with it.
    pub(crate) async fn open(
        self: &Arc<Self>,
        id: NodeId,
        flags: Flags,
        thread: u32,
    ) -> Result<u64> {
        let is_retry = self
            .files
            .sent_back
            .lock()
            .remove(&thread)
            .is_some_and(|at| at.elapsed() < RETRY_WITHIN);
        // Unless the open is for writing, the kernel checks this only after we have truncated.
        if flags.truncate
            && !flags.write
            && self.handles_on(id).iter().any(|other| other.flags.execute)
        {
            return Err(Errno::ETXTBSY.into());
        }
        let _paths = self.paths_at(id, None).read().await;
        let file = self.file(id)?;
        let mut state = file.state.lock().await;
        self.check_running()?;
        let has_lost_name = !is_retry && self.tree.lock().rival_of(id).is_some();
        let opened = match &state.session {
            _ if has_lost_name => Err(Errno::ESTALE.into()),
            Some(_) => self.join(id, &mut state, flags, is_retry).await,
            None => self.begin(id, &mut state, flags, is_retry).await,
        };
        match opened {
            Ok(()) => {
                if flags.truncate {
                    file.set_as_closed(false);
                    state.is_left_behind = false;
                }
                state.wants_stamp |= flags.truncate && !state.session()?.is_changed();
                Ok(self.add_handle(file.clone(), flags, thread))
            }
            Err(error)
                if !is_retry
                    && matches!(
                        error.errno(),
                        Errno::ESTALE | Errno::ENOENT | Errno::ELOOP | Errno::EISDIR
                    ) =>
            {
                self.files.sent_back.lock().insert_within(thread, Instant::now(), 1, THREADS_MAX);
                Err(Errno::ESTALE.into())
            }
            Err(error) => Err(error),
        }
    }

    /// Shares the session that other descriptors have.
    async fn join(
        &self,
        id: NodeId,
        state: &mut State,
        flags: Flags,
        is_retry: bool,
    ) -> Result<()> {
        let session = state.session()?;
        let (path, version) = {
            let mut tree = self.tree.lock();
            (tree.path(id).ok(), tree.node(id)?.attributes.version.clone())
        };
        // A file that this mount has removed is opened through /proc/self/fd.
        if let Some(path) = path.filter(|_| !session.is_changed() && !is_retry)
            && !self
                .proxy
                .look(&path)
                .await?
                .0
                .is_some_and(|found| self.is_same(&version, &found.version))
        {
            return Err(Errno::ESTALE.into());
        }
        if flags.options().write {
            session.allow_writing().await?;
        }
        if flags.truncate {
            session.truncate(0).await?;
            self.reflect(id, session);
        }
        Ok(())
    }

    async fn begin(
        &self,
        id: NodeId,
        state: &mut State,
        flags: Flags,
        is_retry: bool,
    ) -> Result<()> {
        let path = self.tree.lock().path(id)?;
        let session = self.proxy.open_at(path, flags.options()).await?;
        let (is_same, is_same_content) = {
            let mut tree = self.tree.lock();
            let node = tree.node(id)?;
            let is_same = self.is_same(&node.attributes.version, &session.attributes().version);
            // Two edits within one tick of the server's clock leave the same version.
            let cached =
                std::mem::replace(&mut node.fingerprint, session.fingerprint().filter(|_| is_same));
            (is_same, cached.is_none() || node.fingerprint.is_none() || cached == node.fingerprint)
        };
        if !is_same && !is_retry {
            return Err(Errno::ESTALE.into());
        }
        if !is_same || session.is_changed() {
            self.reflect(id, &session);
        }
        // Nobody has the node open, so it can take on the other content without mixing the two.
        if !is_same || !is_same_content {
            self.invalidate_content(id).await;
        }
        state.session = Some(session);
        Ok(())
    }

    /// The file reaches the server with its first publish.
    pub(crate) async fn create(
        self: &Arc<Self>,
        (parent, name): (NodeId, &Name),
        mode: u32,
        flags: Flags,
        thread: u32,
    ) -> Result<(Found, u64)> {
        self.check_running()?;
        let _busy = self.busy.enter(parent);
        let _paths = self.paths_at(parent, Some(name)).read().await;
        let path = self.path_in(parent, name)?;
        let session = self.open_new(path.clone(), mode, flags).await?;
        self.proxy.note_entry_change(&path);
        let id = {
            let mut tree = self.tree.lock();
            let now = tree.tick();
            tree.insert((parent, name), session.attributes(), now)
        };
        self.reflect(id, &session);
        let file = self.file(id)?;
        file.state.lock().await.session = Some(session);
        let found = describe(&mut self.tree.lock(), id, Duration::ZERO)?;
        Ok((found, self.add_handle(file, flags, thread)))
    }

    async fn open_new(&self, path: RemotePath, mode: u32, flags: Flags) -> Result<Session> {
        // With O_EXCL, owning the name keeps other mounts from creating it, and shows them no
        // empty file meanwhile.
        let options = OpenOptions {
            write: true,
            create: true,
            create_new: flags.exclusive,
            reserve: flags.exclusive,
            mode,
            ..flags.options()
        };
        match self.proxy.open_at(path, options).await {
            // Something other than a file has taken the name: let the kernel look again.
            Err(error) if error.link().is_some() => Err(Errno::ESTALE.into()),
            opened => opened,
        }
    }
}
