//! Reports what happens in the directories that watchers care about, as inotify tells it.
//!
//! It has an inotify instance apart from the leases', because their watches end with each callback.
//! A directory is watched together with all those above it, so a rename of any of them is seen.

use std::collections::{BTreeMap, HashMap};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use larder_leases::take_within;
use larder_proto::{Errno, Error, Event, EventKind, Kind, Name, RemotePath, Result};
use parking_lot::Mutex;
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::fs::{Dir, FileType};
use rustix::io::Errno as Os;
use tokio::io::unix::AsyncFd;

use super::{Directory, root};
use crate::blocking;
use crate::store::EditReporter;

/// The kernel queues the two halves of a rename within one call.
const PAIRING_TIME: Duration = Duration::from_millis(5);
/// For more entries in a new tree, a rescan stands.
const FOUND_MAX: usize = 4096;
/// A flood is read in turns, so that changes get theirs.
const EVENTS_AT_ONCE: usize = 4096;

#[derive(Clone)]
pub(super) struct Reporter(Arc<Inner>);

struct Inner {
    directory: Arc<Directory>,
    inotify: OwnedFd,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    watches: BTreeMap<RemotePath, i32>,
    paths: HashMap<i32, RemotePath>,
    /// The first half of a rename, with its cookie.
    leaving: Option<(u32, Event, Instant)>,
}

impl Reporter {
    pub(super) fn new(directory: &Arc<Directory>) -> Result<Self> {
        let inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)
            .map_err(|error| Error::from(error).about("inotify on the server"))?;
        Ok(Self(Arc::new(Inner { directory: directory.clone(), inotify, table: Mutex::default() })))
    }
}

#[async_trait::async_trait]
impl EditReporter for Reporter {
    async fn watch(&self, directory: &RemotePath) -> Result<()> {
        if self.0.table.lock().watches.contains_key(directory) {
            return Ok(());
        }
        let (inner, path) = (self.0.clone(), directory.clone());
        crate::in_place(move || inner.watch_down_to(&path)).await
    }

    async fn watch_tree(&self, top: &RemotePath) -> Result<Vec<Event>> {
        let (inner, top) = (self.0.clone(), top.clone());
        blocking(move || inner.walk(top)).await
    }

    fn unwatch_unless(&self, is_wanted: &dyn Fn(&RemotePath) -> bool) {
        let Table { watches, paths, .. } = &mut *self.0.table.lock();
        for (_, descriptor) in watches.extract_if(.., |path, _| !is_wanted(path)) {
            paths.remove(&descriptor);
            let _ = inotify::remove_watch(&self.0.inotify, descriptor);
        }
    }

    async fn stirred(&self) {
        if self.0.table.lock().leaving.is_some() {
            return tokio::time::sleep(PAIRING_TIME).await;
        }
        #[allow(deprecated, reason = "it is sound for a BorrowedFd, and its successor is unsafe")]
        match AsyncFd::new(self.0.inotify.as_fd()) {
            Ok(inotify) => drop(inotify.readable().await),
            Err(_) => tokio::time::sleep(PAIRING_TIME).await,
        }
    }

    fn take(&self) -> Vec<Event> {
        let (table, mut events) = (&mut *self.0.table.lock(), Vec::new());
        let mut buffer = [MaybeUninit::uninit(); 8 << 10];
        let mut reader = inotify::Reader::new(&self.0.inotify, &mut buffer);
        while (events.len() < EVENTS_AT_ONCE || !reader.is_buffer_empty())
            && let Ok(raw) = reader.next()
        {
            self.0.interpret(table, &raw, &mut events);
        }
        if table.leaving.as_ref().is_some_and(|(.., since)| since.elapsed() >= PAIRING_TIME) {
            self.0.give_up_pairing(table, &mut events);
        }
        events
    }
}

impl Inner {
    /// Blocks.
    fn watch_down_to(&self, directory: &RemotePath) -> Result<()> {
        let is_missing = |path: &RemotePath| !self.table.lock().watches.contains_key(path);
        let missing: Vec<_> = directory.ancestors().take_while(is_missing).collect();
        missing.iter().rev().try_for_each(|path| self.add(path).map(drop))
    }

    /// Returns the directory, opened. Blocks.
    fn add(&self, path: &RemotePath) -> Result<OwnedFd> {
        let opened = self.directory.root.directory(path)?;
        let flags = WatchFlags::CREATE
            | WatchFlags::DELETE
            | WatchFlags::MOVE
            | WatchFlags::MODIFY
            | WatchFlags::ATTRIB
            | WatchFlags::EXCL_UNLINK;
        // Locked before the watch exists, so that its first event finds it in the table.
        let mut table = self.table.lock();
        let is_full = table.watches.len() >= self.directory.watcher.watches_max;
        let added = if is_full && !table.watches.contains_key(path) {
            Err(Os::NOSPC)
        } else {
            inotify::add_watch(&self.inotify, root::handle(&opened), flags)
        };
        let descriptor = added.map_err(|error| match error {
            Os::NOSPC => Error::new(
                Errno::EMFILE,
                "the server is out of inotify watches; watch a smaller tree, or raise its \
                 --max-watches and fs.inotify.max_user_watches",
            ),
            error => error.into(),
        })?;
        // If it is known by another path, the event of its rename is still to be read.
        if !table.paths.contains_key(&descriptor) {
            table.insert(path.clone(), descriptor);
        }
        Ok(opened)
    }

    /// Watches each directory before it lists it. Returns what is below `top`. Blocks.
    fn walk(&self, top: RemotePath) -> Result<Vec<Event>> {
        // Whatever cannot be listed now is reported by its parent when that changes.
        let unless_full = |error: Error| if error.is(Errno::EMFILE) { Err(error) } else { Ok(()) };
        self.watch_down_to(&top.parent().unwrap_or_default()).or_else(unless_full)?;
        let (mut found, mut waiting) = (Vec::new(), vec![top.clone()]);
        while let Some(parent) = waiting.pop() {
            let entries = match self.add(&parent).and_then(|opened| Ok(Dir::new(opened)?)) {
                Ok(entries) => entries,
                Err(error) => {
                    unless_full(error)?;
                    continue;
                }
            };
            for entry in entries.map_while(|entry| entry.ok()) {
                let Some(path) = self.path_in(&parent, entry.file_name().to_bytes()) else {
                    continue;
                };
                let is_directory = match entry.file_type() {
                    FileType::Unknown => {
                        self.directory.root.node(&path).is_ok_and(|it| it.kind() == Kind::Directory)
                    }
                    known => known == FileType::Directory,
                };
                if is_directory {
                    waiting.push(path.clone());
                }
                if found.len() <= FOUND_MAX {
                    found.push(direct(EventKind::Created, path, is_directory));
                }
            }
        }
        Ok(if found.len() > FOUND_MAX { vec![Event::rescan(top)] } else { found })
    }

    fn interpret(&self, table: &mut Table, raw: &inotify::Event, events: &mut Vec<Event>) {
        let flags = raw.events();
        if flags.contains(ReadFlags::QUEUE_OVERFLOW) {
            // Any of them may have moved.
            self.end_within(table, &RemotePath::root());
            return events.push(Event::rescan(RemotePath::root()));
        }
        let Some(parent) = table.paths.get(&raw.wd()).cloned() else { return };
        if flags.contains(ReadFlags::IGNORED) {
            table.paths.remove(&raw.wd());
            if table.watches.get(&parent) == Some(&raw.wd()) {
                table.watches.remove(&parent);
            }
        }
        let Some(path) = raw.file_name().and_then(|name| self.path_in(&parent, name.to_bytes()))
        else {
            return;
        };
        let is_directory = flags.contains(ReadFlags::ISDIR);
        let is_second_half = |(cookie, ..): &mut (u32, Event, Instant)| {
            flags.contains(ReadFlags::MOVED_TO) && *cookie == raw.cookie()
        };
        if let Some((_, from, _)) = table.leaving.take_if(is_second_half) {
            self.follow(table, &from.path, &path);
            return events.push(direct(EventKind::RenamedTo(path), from.path, is_directory));
        }
        self.give_up_pairing(table, events);
        let kind = if flags.contains(ReadFlags::MOVED_FROM) {
            let removal = direct(EventKind::Removed, path, is_directory);
            table.leaving = Some((raw.cookie(), removal, Instant::now()));
            return;
        } else if flags.intersects(ReadFlags::CREATE | ReadFlags::MOVED_TO) {
            EventKind::Created
        } else if flags.contains(ReadFlags::DELETE) {
            EventKind::Removed
        } else if is_staged_file(raw.file_name().map_or(&[], |name| name.to_bytes()))
            && self.directory.root.node(&path).is_err()
        {
            return;
        } else if flags.contains(ReadFlags::MODIFY) {
            EventKind::Written
        } else {
            EventKind::Restamped
        };
        events.push(direct(kind, path, is_directory));
    }

    /// What was leaving has gone out of sight.
    fn give_up_pairing(&self, table: &mut Table, events: &mut Vec<Event>) {
        if let Some((_, removal, _)) = table.leaving.take() {
            self.end_within(table, &removal.path);
            events.push(removal);
        }
    }

    fn follow(&self, table: &mut Table, from: &RemotePath, to: &RemotePath) {
        for (path, descriptor) in take_within(&mut table.watches, from) {
            match path.moved(from, to).and_then(Result::ok) {
                Some(path) => table.insert(path, descriptor),
                None => self.end(table, descriptor),
            }
        }
    }

    fn end_within(&self, table: &mut Table, top: &RemotePath) {
        for (_, descriptor) in take_within(&mut table.watches, top) {
            self.end(table, descriptor);
        }
    }

    fn end(&self, table: &mut Table, descriptor: i32) {
        table.paths.remove(&descriptor);
        let _ = inotify::remove_watch(&self.inotify, descriptor);
    }

    /// `None` for a name that is no user's.
    fn path_in(&self, parent: &RemotePath, name: &[u8]) -> Option<RemotePath> {
        let name = Name::new(name).ok().filter(|_| !self.directory.spool.owns(name))?;
        parent.join(&name).ok()
    }
}

impl Table {
    fn insert(&mut self, path: RemotePath, descriptor: i32) {
        self.paths.insert(descriptor, path.clone());
        self.watches.insert(path, descriptor);
    }
}

fn direct(kind: EventKind, path: RemotePath, is_directory: bool) -> Event {
    Event { kind, path, is_directory, is_direct: true }
}

/// The kernel calls one "#INODE".
fn is_staged_file(name: &[u8]) -> bool {
    name.strip_prefix(b"#")
        .is_some_and(|rest| !rest.is_empty() && rest.iter().all(u8::is_ascii_digit))
}
