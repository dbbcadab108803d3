//! The end of a mount: every change that it holds goes to the server or into the proxy's journal.
//!
//! What a program has closed is published. Half a write must not be, and becomes a conflict. The
//! mount does not end while it has the only copy of either.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::join_all;
use larder_proto::{Errno, Error, Result};

use super::close::RETRY_EVERY;
use super::{OpenFile, State};
use crate::Fs;

impl Fs {
    /// `is_unused` says that no program has anything open any more, though the kernel need not
    /// have sent every RELEASE. An aborted connection looks the same.
    pub(crate) async fn finish(self: &Arc<Self>, is_unused: bool) -> Result<()> {
        let handles: Vec<_> = self.files.handles.lock().values().cloned().collect();
        for handle in handles {
            if is_unused && handle.closes_at_release() {
                self.release(handle.id);
            } else if handle.flags.write {
                // Makes the kernel hand over what was written through mappings.
                self.invalidate_content(handle.file.node).await;
            }
        }
        self.closing.close();
        self.closing.wait().await;

        let open: Vec<_> = self.files.handles.lock().values().map(|it| it.file.clone()).collect();
        let files = open.into_iter().chain(self.files.unsent.files());
        let files: BTreeMap<_, _> = files.map(|file| (file.node, file)).collect();
        let saved = join_all(files.values().map(|file| self.save_in_the_end(file))).await;
        let failures: Vec<_> =
            saved.into_iter().filter_map(Result::err).map(|error| error.to_string()).collect();
        if failures.is_empty() { Ok(()) } else { Err(Error::new(Errno::EIO, failures.join("; "))) }
    }

    /// Fails once the mount is ending, so that nothing changes a file that is being saved.
    pub(super) fn check_running(&self) -> Result<()> {
        if self.closing.is_closed() { Err(Errno::ENOTCONN.into()) } else { Ok(()) }
    }

    /// Tries until the changes are safe. An error says that they are not where they were written.
    async fn save_in_the_end(self: &Arc<Self>, file: &Arc<OpenFile>) -> Result<()> {
        let mut has_warned = false;
        loop {
            let mut state = file.state.lock().await;
            let outcome = match self.save(file, &mut state).await {
                Ok(None) => Ok(()),
                Ok(Some(notice)) => Err(Error::new(Errno::ESTALE, notice)),
                Err(error) => {
                    if !std::mem::replace(&mut has_warned, true) {
                        tracing::error!(
                            "{error}; the cache cannot keep its changes, so the mount waits until \
                             the server takes them; `kill -9 {}` discards them",
                            std::process::id()
                        );
                    }
                    drop(state);
                    tokio::time::sleep(RETRY_EVERY).await;
                    continue;
                }
            };
            self.files.unsent.leave(file);
            state.session = None;
            return outcome;
        }
    }

    /// One attempt. Returns a notice for the user if the server now keeps the changes as a conflict.
    async fn save(
        self: &Arc<Self>,
        file: &Arc<OpenFile>,
        state: &mut State,
    ) -> Result<Option<String>> {
        if !state.has_changes() {
            return Ok(None);
        }
        self.files.unsent.enter(file);
        self.files.unsent.mark_at_risk(file, state.session()?).await;
        if file.is_as_closed() || !self.has_writer(file.node) {
            match self.hand_over(file, state).await {
                Ok(()) => return Ok(None),
                Err(error) if error.is(Errno::EHOSTUNREACH) => return Err(error),
                // A server that refuses the file may still keep it.
                Err(_) => {}
            }
        } else if state.session()?.park_as_conflict().await {
            return Ok(None);
        }
        let session = state.session()?;
        let conflict = session.send_as_conflict().await?;
        Ok(conflict.map(|id| {
            format!("not published, and kept for `larder conflicts`: {} ({id})", session.path())
        }))
    }
}
