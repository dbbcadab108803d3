//! What a file's first lock does once the mount owns the file: it brings the current version.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use larder_proto::{Errno, RemotePath, Result};
use larder_proxy::OpenOptions;

use crate::Fs;
use crate::files::OpenFile;
use crate::tree::{NodeId, ROOT};

impl Fs {
    /// False if the ownership has been given up, and must be asked for again.
    ///
    /// Gives it up and fails with ESTALE if the file is gone, has unpublished writes here, or is
    /// open in a program that expects it to stay as it is.
    pub(super) async fn catch_up(self: &Arc<Self>, file: &OpenFile) -> Result<bool> {
        let _paths = self.paths_at(file.node, None).read().await;
        let caught_up = async {
            self.send_waiting_writes(file).await?;
            let was_new = file.state.lock().await.is_only_here();
            self.bring_current_version(file).await?;
            if was_new { self.create_on_server(file).await } else { Ok(true) }
        };
        let caught_up = caught_up.await;
        if matches!(caught_up, Ok(true)) {
            self.borrow_name(file).await;
        } else {
            file.state.lock().await.give_up_ownership();
        }
        caught_up.map_err(|error| match error.errno() {
            Errno::ENOENT | Errno::ENOTDIR | Errno::ELOOP | Errno::EISDIR => Errno::ESTALE.into(),
            _ => error,
        })
    }

    /// Such a write can still become a conflict, so a lock's holder must not be shown it. SQLite
    /// would take the server's next version, which has the same change counter, for the same one.
    async fn send_waiting_writes(self: &Arc<Self>, file: &OpenFile) -> Result<()> {
        let mut state = file.state.lock().await;
        let sent = if state.is_left_behind {
            self.publish(file, &mut state).await
        } else {
            state.session()?.make_durable().await
        };
        // It has become a conflict, which `sync` reports.
        sent.or_else(|error| if error.is(Errno::ESTALE) { Ok(()) } else { Err(error) })
    }

    /// A file that the server lacks could be created and locked there a second time.
    ///
    /// False if somebody else has created it. That may have been after the claim, which then found
    /// no file to lock.
    async fn create_on_server(self: &Arc<Self>, file: &OpenFile) -> Result<bool> {
        let mut state = file.state.lock().await;
        if !state.is_only_here() {
            return Ok(false);
        }
        match self.publish_if_unchanged(file, &mut state).await {
            Err(error) if matches!(error.errno(), Errno::ESTALE | Errno::EBUSY) => Ok(false),
            published => published.map(|()| true),
        }
    }

    async fn bring_current_version(&self, file: &OpenFile) -> Result<()> {
        let node = file.node;
        let (path, seen) = {
            let mut tree = self.tree.lock();
            (tree.path(node), tree.node(node)?.attributes.version.clone())
        };
        let Ok(path) = path else {
            // As locally, a file that was removed here can be locked.
            let is_orphan = file.state.lock().await.session()?.is_orphan();
            return is_orphan.then_some(()).ok_or_else(|| Errno::ESTALE.into());
        };
        if self.rival_of(file).is_some_and(|rival| rival.is_written()) {
            return Err(Errno::ESTALE.into());
        }
        let current =
            self.proxy.look(&path).await?.0.map(|found| found.version).unwrap_or_default();
        if self.is_same(&seen, &current) {
            return Ok(());
        }
        self.check_directory(node, &path).await?;
        // Makes the kernel hand over what was written through mappings.
        self.invalidate_content(node).await;
        let mut state = file.state.lock().await;
        let session = state.session()?;
        // A change by this mount may have been under way.
        if session.is_orphan() || self.tree.lock().node(node)?.attributes.version != seen {
            return Ok(());
        }
        if file.is_written()
            || self.handles_on(node).iter().any(|other| !other.uses_locks.load(Ordering::Relaxed))
        {
            return Err(Errno::ESTALE.into());
        }
        // `flock 9 9>file` has truncated it and written nothing. That still goes for the new version.
        let truncate = session.is_changed() && !seen.is_empty();
        let options = OpenOptions {
            read: true,
            write: session.is_writable(),
            truncate,
            ..OpenOptions::default()
        };
        let mut newer = self.proxy.open_at(session.path().clone(), options).await?;
        newer.replace_ownership(session.replace_ownership(None));
        *session = newer;
        self.reflect(node, session);
        drop(state);
        self.invalidate_content(node).await;
        Ok(())
    }

    /// A file in a directory that has replaced the node's own is no version of it, and its name
    /// could not lead to the node.
    async fn check_directory(&self, node: NodeId, path: &RemotePath) -> Result<()> {
        let place = self.tree.lock().node(node)?.place.clone();
        let Some(((parent, _), (directory, _))) = place.zip(path.split()) else { return Ok(()) };
        if parent == ROOT {
            return Ok(());
        }
        let found = self.proxy.look(&directory).await?.0.map(|found| found.file_id);
        let is_ours = found == Some(self.tree.lock().node(parent)?.attributes.file_id);
        is_ours.then_some(()).ok_or_else(|| Errno::ESTALE.into())
    }
}
