//! One watcher: what it wants to hear of, and the events that wait for it. No I/O.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use larder_leases::{ProxyId, within};
use larder_proto::{Error, Event, EventKind, EventQueue, RemotePath, Result};
use parking_lot::Mutex;
use tokio::sync::SetOnce;

/// Then it is told to start afresh.
const DIRECTORIES_MAX: usize = 1 << 17;
/// So is any that adds one while the paths of all take this much.
const ALL_BYTES_MAX: usize = 256 << 20;
/// Beside its path, in the table.
const DIRECTORY_BYTES: usize = 64;

pub(super) struct Subscriber {
    pub(super) queue: EventQueue,
    /// Why its tree is no longer watched in full.
    failure: SetOnce<Error>,
    /// Its own changes are left out.
    pub(super) proxy: Option<ProxyId>,
    /// Its client's root. It hears of nothing outside.
    pub(super) top: RemotePath,
    /// It hears of all that is at or below this.
    pub(super) tree: Option<RemotePath>,
    /// It hears of the entries directly in these.
    directories: Mutex<BTreeMap<RemotePath, ()>>,
    all_bytes: Arc<AtomicUsize>,
}

impl Subscriber {
    pub(super) fn new(
        all_bytes: Arc<AtomicUsize>,
        proxy: Option<ProxyId>,
        top: RemotePath,
        tree: Option<RemotePath>,
    ) -> Self {
        let queue = EventQueue::new(tree.as_ref().unwrap_or(&top).clone());
        Self {
            queue,
            failure: SetOnce::new(),
            proxy,
            top,
            tree,
            directories: Mutex::default(),
            all_bytes,
        }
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
        if self.directories.lock().len() >= DIRECTORIES_MAX
            || self.all_bytes.load(Relaxed) >= ALL_BYTES_MAX
        {
            self.start_afresh();
        }
        if self.directories.lock().insert(directory.clone(), ()).is_none() {
            self.all_bytes.fetch_add(bytes_of(directory), Relaxed);
        }
    }

    /// Forgets its directories. It asks for those again that it still needs.
    pub(super) fn start_afresh(&self) {
        if self.forget_directories() {
            self.queue.push(Event::rescan(self.top.clone()));
        }
    }

    /// False if it had none.
    fn forget_directories(&self) -> bool {
        let directories = std::mem::take(&mut *self.directories.lock());
        self.all_bytes.fetch_sub(directories.keys().map(bytes_of).sum(), Relaxed);
        !directories.is_empty()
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
                if let Some(Ok(moved)) = directory.moved(&event.path, to)
                    && moved.is_within(&self.top)
                {
                    self.add(&moved);
                }
            }
        }
        if maker.is_some() && maker == self.proxy {
            return;
        }
        let replaces = |below: &RemotePath| {
            !matches!(event.kind, EventKind::Written | EventKind::Restamped)
                && event.paths().any(|above| below.is_within(above))
        };
        let tree = self.tree.as_ref().unwrap_or(&self.top);
        // To its client, nothing can happen to the root's name.
        let shown = event.shown(|path| self.sees(path).then(|| path.clone()));
        match shown.filter(|it| it.kind == EventKind::Rescan || !replaces(&self.top)) {
            Some(shown) => self.queue.push(shown),
            None if replaces(tree) => self.queue.push(Event::rescan(tree.clone())),
            None => {}
        }
    }

    fn sees(&self, path: &RemotePath) -> bool {
        let directory = path.parent().filter(|_| *path != self.top).unwrap_or_else(|| path.clone());
        self.tree.as_ref().is_some_and(|tree| path.is_within(tree))
            || self.directories.lock().contains_key(&directory)
    }
}

impl Drop for Subscriber {
    fn drop(&mut self) {
        self.forget_directories();
    }
}

fn bytes_of(directory: &RemotePath) -> usize {
    directory.as_bytes().len() + DIRECTORY_BYTES
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn subscriber_starts_afresh_once_all_paths_take_too_much() {
        let others = ALL_BYTES_MAX - 10;
        let all = Arc::new(AtomicUsize::new(others));
        let subscriber = Subscriber::new(all.clone(), None, RemotePath::root(), None);
        let [a, b] = [b"a", b"b"].map(|name| RemotePath::parse(name).unwrap());
        subscriber.add(&a);
        subscriber.add(&b);
        assert_eq!(subscriber.directories_within(&RemotePath::root()), [b]);
        assert_eq!(subscriber.next().await.unwrap(), [Event::rescan(RemotePath::root())]);
        drop(subscriber);
        assert_eq!(all.load(Relaxed), others);
    }
}
