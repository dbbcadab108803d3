//! Notices edits made directly in the export, through inotify.
//!
//! A directory is watched together with all those above it, since moving any of them changes what
//! its path means. A watch ends only after its holders have been called back.

mod aliases;
mod events;
mod new_links;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Once;
use std::time::Duration;

use larder_leases::{Touch, take_within, within};
use larder_lru::Lru;
use larder_proto::{FileId, Kind, Name, RemotePath, Result};
use parking_lot::Mutex;
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use rustix::fs::{self, Access, AtFlags};
use tokio::io::unix::AsyncFd;
use tokio::sync::Notify;

use self::events::catch_up;
pub(super) use self::events::{drain, unheard};
use super::root::{self, Node, Root};
use super::stamps::Stamps;
use super::unclosed::Unclosed;
use super::{Directory, file_system, remounts};
use crate::store::Watched;

/// Events are read at most this often, which lets a burst of edits become one callback.
const GATHER: Duration = Duration::from_millis(10);
/// The first event of a burst waits only for its program's next few calls.
const FIRST_GATHER: Duration = Duration::from_millis(1);

pub(super) struct Watcher {
    inotify: Option<OwnedFd>,
    pub watches_max: usize,
    table: Mutex<Table>,
    /// Held from opening a directory until its watch is in the table, and while watches end.
    editing: Mutex<()>,
    /// Held while events are read, so that they count in their order.
    draining: Mutex<()>,
    has_extra: Notify,
    complain: Once,
}

#[derive(Default)]
struct Table {
    watches: BTreeMap<RemotePath, Watch>,
    paths: HashMap<i32, RemotePath>,
    /// A directory is always younger here than those below it.
    order: Lru<RemotePath, ()>,
    /// Touches that no event stands for.
    extra: BTreeSet<Touch>,
    stamps: Stamps,
    unclosed: Unclosed,
    /// Only names in watched directories.
    aliases: aliases::Aliases,
}

struct Watch {
    descriptor: i32,
    watched: Watched,
    /// Events that this server's own changes are about to cause. Their callbacks are done.
    echoes: HashMap<(Name, Movement), u32>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Movement {
    Arrives,
    Leaves,
}

impl Watcher {
    pub(super) fn new(watches_max: usize) -> Self {
        let inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK);
        let inotify =
            inotify.inspect_err(|error| tracing::warn!("no inotify, so no leases: {error}")).ok();
        let (table, editing, draining, has_extra) = Default::default();
        Self { inotify, watches_max, table, editing, draining, has_extra, complain: Once::new() }
    }

    pub(super) fn watched(&self, path: &RemotePath) -> Option<Watched> {
        let mut table = self.table.lock();
        let watched = table.watches.get(path)?.watched;
        table.use_ancestors(path);
        Some(watched)
    }

    /// Blocks.
    pub(super) fn watch(&self, root: &Root, path: &RemotePath) -> Option<Watched> {
        let _editing = self.editing.lock();
        let missing: Vec<_> =
            path.ancestors().take_while(|above| self.watched(above).is_none()).collect();
        missing.into_iter().rev().try_for_each(|path| self.add(root, path))?;
        self.watched(path)
    }

    fn add(&self, root: &Root, path: RemotePath) -> Option<()> {
        let directory = root.directory(&path).ok()?;
        if !file_system::is_local(&directory) {
            return None;
        }
        let events = WatchFlags::CREATE
            | WatchFlags::DELETE
            | WatchFlags::MOVE
            | WatchFlags::MODIFY
            | WatchFlags::ATTRIB;
        // A program that writes through a mapping causes no event until it closes the file.
        let flags = events | WatchFlags::CLOSE_WRITE | WatchFlags::EXCL_UNLINK;
        // Locked before the watch exists, so that its first event finds it in the table.
        let mut table = self.table.lock();
        let added = if table.watches.len() < self.watches_max {
            inotify::add_watch(self.inotify.as_ref()?, root::handle(&directory), flags)
        } else {
            Err(rustix::io::Errno::NOSPC)
        };
        let descriptor = added.inspect_err(|_| self.make_room(&mut table, &path)).ok()?;
        // Known by another path: it has just been moved, or is mounted twice.
        (!table.paths.contains_key(&descriptor)).then_some(())?;
        let watch = Watch { descriptor, watched: examine(&directory), echoes: HashMap::new() };
        table.insert(path, watch);
        Some(())
    }

    /// Calls in the leases of the directory that was asked about longest ago.
    fn make_room(&self, table: &mut Table, wanted: &RemotePath) {
        self.complain.call_once(|| {
            tracing::warn!("out of inotify watches; raise --max-watches or fs.inotify.max_user_watches to lease more");
        });
        match table.order.evict() {
            Some((oldest, ..)) if wanted.is_within(&oldest) => table.order.insert(oldest, (), 1),
            Some((oldest, ..)) => self.report(table, Touch::below(oldest)),
            None => {}
        }
    }

    /// Also true while a watch is being added, which may be for what a path used to lead to.
    pub(super) fn may_watch_below(&self, tops: &[RemotePath]) -> bool {
        let Some(_editing) = self.editing.try_lock() else { return true };
        let table = self.table.lock();
        tops.iter().any(|top| within(&table.watches, top).next().is_some())
    }

    /// Blocks.
    pub(super) fn unwatch(&self, tops: &[RemotePath]) {
        let _editing = self.editing.lock();
        let mut table = self.table.lock();
        tops.iter().for_each(|top| self.end_within(&mut table, top));
    }

    fn end_within(&self, table: &mut Table, top: &RemotePath) {
        for (path, watch) in take_within(&mut table.watches, top) {
            table.order.remove(&path);
            self.end(table, &watch);
            self.lose_names(table, &path);
        }
    }

    /// Edits through the links at and below `top` are no longer seen, so leases on their other names must end.
    fn lose_names(&self, table: &mut Table, top: &RemotePath) {
        for touch in table.aliases.lose_within(top) {
            self.report(table, touch);
        }
    }

    /// `path` is one of the names of `file`. Returns whether edits through all of them are seen;
    /// `None` if not even those through this one are.
    pub(super) fn note_name(&self, path: &RemotePath, file: FileId) -> Option<bool> {
        let table = &mut *self.table.lock();
        table.watches.get(&path.parent()?)?;
        let (is_covered, evicted) = table.aliases.note(path, file);
        evicted.into_iter().for_each(|touch| self.report(table, touch));
        Some(is_covered)
    }

    /// `names` are all that `file` has. False unless each is noted.
    pub(super) fn cover(&self, file: FileId, names: &[RemotePath]) -> bool {
        self.table.lock().aliases.cover(file, names)
    }

    /// This server has changed `node`, whose id was `file`, at `path`. Proxies have been called back about
    /// its `own` other names, and now are about those that programs have made.
    pub(super) fn names_changed(
        &self,
        node: &Node,
        file: FileId,
        path: &RemotePath,
        own: &[RemotePath],
    ) {
        if node.stat.st_nlink <= 1 || node.kind() == Kind::Directory {
            return;
        }
        let (table, own) = (&mut *self.table.lock(), BTreeSet::from_iter(own));
        table.aliases.forget(path);
        for name in table.aliases.doubt(file).into_iter().filter(|name| !own.contains(name)) {
            table.aliases.forget(&name);
            self.report(table, Touch::shallow(name));
        }
    }

    fn end(&self, table: &mut Table, watch: &Watch) {
        table.paths.remove(&watch.descriptor);
        if let Some(inotify) = &self.inotify {
            // The kernel has removed it already if the directory is gone.
            let _ = inotify::remove_watch(inotify, watch.descriptor);
        }
    }

    /// Sets attributes for a proxy, and ignores the events of that for as long as they stay so.
    pub(super) fn restamping(
        &self,
        path: &RemotePath,
        node: &Node,
        change: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let _editing = self.editing.lock();
        change()?;
        let (stat, mut table) = (node.restat()?, self.table.lock());
        if table.watches.contains_key(&path.parent().unwrap_or_default()) {
            table.stamps.note(path, &stat);
            self.has_extra.notify_one();
        }
        Ok(())
    }

    /// Runs one of this server's own changes, and ignores the events that it causes. If a like
    /// event from elsewhere is ignored in their place, they stand in for it.
    pub(super) fn expecting(
        &self,
        events: &[(&RemotePath, Movement)],
        change: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let mut table = self.table.lock();
        events.iter().for_each(|(path, _)| table.stamps.supersede(path));
        let is_expected = |&&(path, movement): &&(&RemotePath, Movement)| {
            let Some((parent, name)) = path.split() else { return false };
            table
                .watches
                .get_mut(&parent)
                .map(|watch| *watch.echoes.entry((name, movement)).or_default() += 1)
                .is_some()
        };
        let expected: Vec<_> = events.iter().filter(is_expected).collect();
        drop(table);
        change().inspect_err(|_| {
            let mut table = self.table.lock();
            for &(path, movement) in expected {
                if !table.take_echo(path, movement) {
                    self.report(&mut table, Touch::deep(path.clone()));
                }
            }
        })
    }

    fn report(&self, table: &mut Table, touch: Touch) {
        table.extra.insert(touch);
        self.has_extra.notify_one();
    }

    /// Waits until [`drain`] may have something.
    pub(super) async fn stirred(&self) {
        let due = tokio::time::Instant::now() + GATHER;
        // Registered only for this wait, or each event of a burst would wake a thread.
        let readable = async {
            #[allow(
                deprecated,
                reason = "it is sound for a BorrowedFd, and its successor is unsafe"
            )]
            match self.inotify.as_ref().map(|inotify| AsyncFd::new(inotify.as_fd())) {
                Some(Ok(inotify)) => drop(inotify.readable().await),
                _ => std::future::pending().await,
            }
        };
        tokio::select! {
            () = readable => {}
            () = self.has_extra.notified() => {}
            () = tokio::time::sleep(remounts::LOOK_EVERY) => {}
        }
        tokio::time::sleep_until(due.max(tokio::time::Instant::now() + FIRST_GATHER)).await;
    }
}

impl Table {
    fn insert(&mut self, path: RemotePath, watch: Watch) {
        self.paths.insert(watch.descriptor, path.clone());
        self.watches.insert(path.clone(), watch);
        self.order.insert(path, (), 1);
    }

    fn use_ancestors(&mut self, path: &RemotePath) {
        for above in path.ancestors() {
            self.order.get(&above);
        }
    }

    fn expects_movement(&self, path: &RemotePath) -> bool {
        let Some((parent, name)) = path.split() else { return false };
        let keys = [Movement::Arrives, Movement::Leaves].map(|movement| (name.clone(), movement));
        self.watches
            .get(&parent)
            .is_some_and(|it| keys.iter().any(|key| it.echoes.contains_key(key)))
    }

    fn take_echo(&mut self, path: &RemotePath, movement: Movement) -> bool {
        let Some((parent, name)) = path.split() else { return false };
        let Some(watch) = self.watches.get_mut(&parent) else { return false };
        let key = (name, movement);
        match watch.echoes.remove(&key) {
            Some(count @ 2..) => watch.echoes.insert(key, count - 1).is_none(),
            found => found.is_some(),
        }
    }
}

/// Reads the queued events, and then runs `look` on the files that are written and not closed, with
/// the watch of `parent` if it has one. No later event counts before that ends. Blocks.
pub(super) fn with_unclosed<T>(
    directory: &Directory,
    parent: &RemotePath,
    look: impl FnOnce(&mut Unclosed, Option<i32>) -> T,
) -> T {
    let _draining = catch_up(directory);
    let mut table = directory.watcher.table.lock();
    let watch = table.watches.get(parent).map(|watch| watch.descriptor);
    look(&mut table.unclosed, watch)
}

/// Runs this server's own rename of a directory, and takes the watches in it along. Blocks.
pub(super) fn moving(
    directory: &Directory,
    from: &RemotePath,
    to: &RemotePath,
    rename: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let watcher = &directory.watcher;
    let (_draining, _editing) = (catch_up(directory), watcher.editing.lock());
    rename()?;
    let table = &mut *watcher.table.lock();
    watcher.end_within(table, to);
    let has_parent = to.parent().is_some_and(|parent| table.watches.contains_key(&parent));
    if has_parent {
        table.aliases.follow(from, to);
    } else {
        watcher.lose_names(table, from);
    }
    // The deepest first, so that each ends up younger than those below it.
    for (path, watch) in take_within(&mut table.watches, from).into_iter().rev() {
        table.order.remove(&path);
        match path.moved(from, to).and_then(Result::ok).filter(|_| has_parent) {
            Some(path) => table.insert(path, watch),
            None => {
                watcher.end(table, &watch);
                watcher.report(table, Touch::below(to.clone()));
            }
        }
    }
    table.use_ancestors(to);
    Ok(())
}

fn examine(directory: &OwnedFd) -> Watched {
    Watched {
        is_writable: fs::accessat(directory, ".", Access::WRITE_OK, AtFlags::EACCESS).is_ok(),
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use larder_folder::Folder;
    use larder_proto::{Action, AttributeUpdate, Change};

    use super::*;
    use crate::Config;
    use crate::store::{DirectoryStore, Store};

    fn path(text: &str) -> RemotePath {
        RemotePath::parse(text.as_bytes()).unwrap()
    }

    #[tokio::test]
    async fn watches_follow_a_rename_and_own_chmod_before_it_is_no_direct_edit() {
        for changed in ["draft", "draft/inner", "draft/inner/file"] {
            let home = tempfile::tempdir().unwrap();
            let config = Config::new(home.path().join("export"), home.path().join("state"));
            std::fs::create_dir_all(config.root.join("draft/inner")).unwrap();
            std::fs::write(config.root.join("draft/inner/file"), "").unwrap();
            let state = Folder::claim(&config.state_dir, larder_access::STATE_FORMAT).unwrap();
            let store = DirectoryStore::open(&config.root, &state, &config).unwrap();
            store.watch(&path("draft/inner")).await.unwrap();

            let update = AttributeUpdate { mode: Some(0o701), ..Default::default() };
            for (subject, action) in [
                (changed, Action::SetAttributes(update)),
                ("draft", Action::Rename { to: path("done"), no_replace: true }),
            ] {
                let change = Change { path: path(subject), action };
                store.apply(change, None, Default::default(), Default::default()).await.unwrap();
            }
            assert_eq!(drain(&store.0), [], "{changed}");

            let mode = PermissionsExt::from_mode(0o711);
            std::fs::set_permissions(config.root.join("done"), mode).unwrap();
            std::fs::write(config.root.join("done/inner/file"), "edited").unwrap();
            let edits = ["done", "done/inner/file"].map(|text| Touch::shallow(path(text)));
            assert_eq!(drain(&store.0), edits, "{changed}");
        }
    }
}
