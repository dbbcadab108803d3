//! Turns inotify's events into touches, but for those that this server's own changes have caused.

use std::mem::MaybeUninit;

use larder_leases::Touch;
use larder_proto::{Attributes, Name, RemotePath, Result};
use parking_lot::MutexGuard;
use rustix::fs::inotify::{self, ReadFlags};

use super::{Directory, Movement, Node, Unclosed, examine, new_links};

/// Beyond this many touches at once, it is cheaper for proxies to check everything.
const TOUCHES_MAX: usize = 8192;

/// Reads the queued events, for the next [`drain`]. No later one is read while the guard lasts.
pub(super) fn catch_up(directory: &Directory) -> MutexGuard<'_, ()> {
    let draining = directory.watcher.draining.lock();
    for touch in read_events(directory) {
        directory.watcher.report(&mut directory.watcher.table.lock(), touch);
    }
    draining
}

/// Runs a short `write` of this server's to the file at `path`, which no program has open for
/// writing. Its events are ignored if the file is then as `write` says that it has left it. Blocks.
pub(in crate::store::directory) fn unheard(
    directory: &Directory,
    path: &RemotePath,
    node: &Node,
    write: impl FnOnce() -> Result<Option<Attributes>>,
) -> Result<Option<Attributes>> {
    let watcher = &directory.watcher;
    let _draining = watcher.draining.lock();
    let earlier = read_events(directory);
    let written = write();
    let mut later = read_events(directory);
    if let (Ok(Some(left)), Ok(now)) = (&written, node.restat())
        && node.attributes_as(&now).version == left.version
    {
        later.retain(|touch| *touch != Touch::shallow(path.clone()));
    }
    for touch in earlier.into_iter().chain(later) {
        watcher.report(&mut watcher.table.lock(), touch);
    }
    written
}

/// Reads all the events that are queued, and looks for changes that cause none. Blocks.
pub(in crate::store::directory) fn drain(directory: &Directory) -> Vec<Touch> {
    let _draining = directory.watcher.draining.lock();
    read_events(directory)
}

fn read_events(directory: &Directory) -> Vec<Touch> {
    let watcher = &directory.watcher;
    let mut touches = std::mem::take(&mut watcher.table.lock().extra);
    touches.extend(directory.remounts.lock().look(&directory.root));
    let stamped = watcher.table.lock().stamps.count();
    let mut created = Vec::new();
    let mut buffer = vec![MaybeUninit::uninit(); 64 << 10];
    let mut events =
        watcher.inotify.as_ref().map(|inotify| inotify::Reader::new(inotify, &mut buffer));
    while let Some(Ok(event)) = events.as_mut().map(inotify::Reader::next) {
        // A watch that has ended meanwhile took its echoes along, so this is as if it were read later.
        let still_counts = |touch: &Touch| {
            touch.path.is_root() || watcher.table.lock().paths.contains_key(&event.wd())
        };
        watcher.table.lock().unclosed.note(&event);
        if let Some(touch) = interpret(directory, &event).filter(still_counts) {
            if event.events().contains(ReadFlags::CREATE) {
                created.push(touch.path.clone());
            }
            touches.extend(watcher.table.lock().aliases.spread(&touch));
            touches.insert(touch);
        }
        if touches.len() > TOUCHES_MAX {
            // Those in the buffer are lost.
            watcher.table.lock().unclosed = Unclosed::default();
            return vec![Touch::deep(RemotePath::root())];
        }
    }
    watcher.table.lock().stamps.forget_first(stamped);
    touches.extend(new_links::touches(directory, &created));
    touches.into_iter().collect()
}

fn interpret(directory: &Directory, event: &inotify::Event) -> Option<Touch> {
    let (flags, table) = (event.events(), &directory.watcher.table);
    if flags.contains(ReadFlags::QUEUE_OVERFLOW) {
        tracing::warn!(
            "too many edits in the export at once; proxies will check all that they cache"
        );
        return Some(Touch::deep(RemotePath::root()));
    }
    let parent = table.lock().paths.get(&event.wd())?.clone();
    let path = match event.file_name().map(|name| name.to_bytes()) {
        Some(name) if directory.spool.owns(name) => return None,
        Some(name) => parent.join(&Name::new(name).ok()?).ok()?,
        None if flags.contains(ReadFlags::UNMOUNT) => return Some(Touch::deep(parent)),
        // Any other directory's own attributes are reported by its parent.
        None => parent.is_root().then_some(parent)?,
    };
    let arrives = flags.intersects(ReadFlags::CREATE | ReadFlags::MOVED_TO);
    if arrives || flags.intersects(ReadFlags::DELETE | ReadFlags::MOVED_FROM) {
        let is_echo = table
            .lock()
            .take_echo(&path, if arrives { Movement::Arrives } else { Movement::Leaves });
        return (!is_echo).then(|| Touch::deep(path));
    }
    // The kernel calls a staged file "#INODE".
    if event.file_name().is_some_and(|name| name.to_bytes().starts_with(b"#"))
        && directory.root.node(&path).is_err()
    {
        return None;
    }
    let was = table.lock().watches.get(&path).map(|watch| watch.watched);
    let is_deep =
        was.is_some() && directory.root.directory(&path).ok().map(|found| examine(&found)) != was;
    let is_echo = flags.contains(ReadFlags::ATTRIB) && {
        // Waits for a change that is under way to be noted.
        let _editing = directory.watcher.editing.lock();
        let now = directory.root.node(&path).ok().map(|node| node.stat);
        let table = table.lock();
        // A directory that this server has just removed differs from its watch for that alone.
        let moves_later = table.expects_movement(&path);
        (moves_later || !is_deep) && table.stamps.explains(&path, now.as_ref(), moves_later)
    };
    (!is_echo).then(|| if is_deep { Touch::below(path) } else { Touch::shallow(path) })
}
