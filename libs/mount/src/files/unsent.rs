//! Files that a program has closed, and whose changes neither the server nor the journal has yet.
//!
//! A file is entered before its failed close returns, or at a RELEASE that has something to
//! publish. It leaves only when its changes are published, journaled or removed with the file.
//! `sync` and the stats read this table.

use std::collections::HashMap;
use std::sync::Arc;

use larder_proxy::Session;
use parking_lot::Mutex;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::OpenFile;
use crate::tree::NodeId;

/// Each entry has a session, and the proxy bounds those.
#[derive(Default)]
pub(crate) struct Unsent(Mutex<HashMap<NodeId, Entry>>);

struct Entry {
    file: Arc<OpenFile>,
    /// From when no program waits for the outcome of sending it.
    mark: Option<Box<dyn Send>>,
    _leaving: DropGuard,
}

impl Unsent {
    /// For a file that was not here yet, returns a token that is cancelled when it leaves.
    pub(super) fn enter(&self, file: &Arc<OpenFile>) -> Option<CancellationToken> {
        let mut entries = self.0.lock();
        if entries.contains_key(&file.node) {
            return None;
        }
        let left = CancellationToken::new();
        entries.insert(
            file.node,
            Entry { file: file.clone(), mark: None, _leaving: left.clone().drop_guard() },
        );
        Some(left)
    }

    pub(super) fn leave(&self, file: &OpenFile) {
        let entry = self.0.lock().remove(&file.node);
        drop(entry);
    }

    /// Sees that the file's loss is reported if the mount is killed. The caller holds its session.
    pub(super) async fn mark_at_risk(&self, file: &OpenFile, session: &Session) {
        if self.0.lock().get(&file.node).is_none_or(|entry| entry.mark.is_some()) {
            return;
        }
        match session.mark_at_risk().await {
            Ok(mark) => {
                if let Some(entry) = self.0.lock().get_mut(&file.node) {
                    entry.mark = Some(mark);
                }
            }
            Err(error) => {
                tracing::warn!("{}: cannot note that it is unsent: {error}", session.path())
            }
        }
    }

    pub(super) fn has(&self, file: &OpenFile) -> bool {
        self.0.lock().contains_key(&file.node)
    }

    pub(super) fn files(&self) -> Vec<Arc<OpenFile>> {
        self.0.lock().values().map(|entry| entry.file.clone()).collect()
    }
}
