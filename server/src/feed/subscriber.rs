//! One watcher: what it wants to hear of, and the events that wait for it. No I/O.

use std::collections::BTreeMap;

use larder_leases::{ProxyId, within};
use larder_proto::{Error, Event, EventKind, EventQueue, RemotePath, Result};
use parking_lot::Mutex;
use tokio::sync::SetOnce;

/// Then it is told to start afresh.
const DIRECTORIES_MAX: usize = 1 << 17;

pub(super) struct Subscriber {
    pub(super) queue: EventQueue,
    /// Why its tree is no longer watched in full.
    failure: SetOnce<Error>,
    /// Its own changes are left out.
    pub(super) proxy: Option<ProxyId>,
    /// It hears of all that is at or below this.
    pub(super) tree: Option<RemotePath>,
    /// It hears of the entries directly in these.
    directories: Mutex<BTreeMap<RemotePath, ()>>,
}

impl Subscriber {
    pub(super) fn new(proxy: Option<ProxyId>, tree: Option<RemotePath>) -> Self {
        let queue = EventQueue::new(tree.clone().unwrap_or_default());
        Self { queue, failure: SetOnce::new(), proxy, tree, directories: Mutex::default() }
    }

    pub(super) async fn next(&self) -> Result<Vec<Event>> {
        tokio::select! {
            biased;
            events = self.queue.take() => Ok(events),
            error = self.failure.wait() => Err(error.clone()),
        }
    }

    pub(super) fn fail(&self, error: Error) {
        let _ = self.failure.set(error);
    }

    pub(super) fn add(&self, directory: &RemotePath) {
        if self.directories.lock().len() >= DIRECTORIES_MAX {
            self.start_afresh();
        }
        self.directories.lock().insert(directory.clone(), ());
    }

    /// Forgets its directories. It asks for those again that it still needs.
    pub(super) fn start_afresh(&self) {
        if !std::mem::take(&mut *self.directories.lock()).is_empty() {
            self.queue.push(Event::rescan(RemotePath::root()));
        }
    }

    /// Those of its directories that are at or below `top`.
    pub(super) fn directories_within(&self, top: &RemotePath) -> Vec<RemotePath> {
        within(&self.directories.lock(), top).map(|(path, ())| path.clone()).collect()
    }

    /// The part of its tree that lies at or below `top`.
    pub(super) fn tree_within(&self, top: &RemotePath) -> Option<RemotePath> {
        let tree = self.tree.as_ref()?;
        [(tree, top), (top, tree)].into_iter().find(|(a, b)| a.is_within(b)).map(|(a, _)| a.clone())
    }

    /// Whether it depends on a watch of `directory`.
    pub(super) fn needs(&self, directory: &RemotePath) -> bool {
        self.tree_within(directory).is_some()
            || within(&self.directories.lock(), directory).next().is_some()
    }

    pub(super) fn tell(&self, event: &Event, maker: Option<ProxyId>) {
        if let (EventKind::RenamedTo(to), true) = (&event.kind, event.is_directory) {
            for directory in self.directories_within(&event.path) {
                if let Some(Ok(moved)) = directory.moved(&event.path, to) {
                    self.add(&moved);
                }
            }
        }
        if maker.is_some() && maker == self.proxy {
            return;
        }
        if let Some(shown) = event.shown(|path| self.sees(path).then(|| path.clone())) {
            self.queue.push(shown);
        } else if let Some(tree) = &self.tree
            && !matches!(event.kind, EventKind::Written | EventKind::Restamped)
            && event.paths().any(|above| tree.is_within(above))
        {
            self.queue.push(Event::rescan(tree.clone()));
        }
    }

    fn sees(&self, path: &RemotePath) -> bool {
        self.tree.as_ref().is_some_and(|tree| path.is_within(tree))
            || self.directories.lock().contains_key(&path.parent().unwrap_or_default())
    }
}
