//! Wakes programs that watch the mount with inotify when something changes elsewhere.
//!
//! The kernel raises events only for calls that are made on this machine. So a [helper](helper)
//! repeats each change as a call on the mount, which the [`Stage`] answers without applying it. That
//! happens only where /proc shows a watch, and after the caches have dropped what the change outdates.

mod helper;
mod stage;
mod watchers;

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use larder_leases::Touch;
use larder_proto::{Event, EventKind, RemotePath};

use self::helper::Helper;
pub use self::helper::{HELPER_COMMAND, run_helper};
pub(crate) use self::stage::Stage;
use crate::kernel::NodeId;
use crate::names::Names;

/// Looking through /proc takes at most this part of the time.
const SCAN_SHARE: u32 = 20;
/// For so long, a watch that was found is taken to be there still.
const SCAN_TTL: Duration = Duration::from_secs(5);
/// A program can cache a name again just before the helper's call, but hardly so often.
const TRIES_MAX: usize = 3;

/// The one task that raises them.
struct Raiser {
    names: Arc<Names>,
    stage: Arc<Stage>,
    mountpoint: PathBuf,
    device: u64,
    helper: Option<Helper>,
    /// The `st_ino` of what had watches at the last scan.
    watched: HashSet<u64>,
    scanned_at: Option<Instant>,
    next_scan: Instant,
}

pub(crate) async fn keep_raising(names: Arc<Names>, stage: Arc<Stage>, mountpoint: PathBuf) {
    let mut events = names.watch.next().await;
    let invalidator = names.invalidator.clone();
    let Ok(Some(device)) = tokio::task::spawn_blocking(move || invalidator.device_number()).await
    else {
        return;
    };
    let ((helper, watched, scanned_at), next_scan) = (Default::default(), Instant::now());
    let mut raiser =
        Raiser { names, stage, mountpoint, device, helper, watched, scanned_at, next_scan };
    while let Ok(batch) = events {
        let arrived = Instant::now();
        for event in batch {
            raiser.take(event, arrived).await;
        }
        events = raiser.names.watch.next().await;
    }
}

impl Raiser {
    async fn take(&mut self, event: Event, arrived: Instant) {
        let names = self.names.clone();
        if event.kind == EventKind::Rescan {
            self.scan().await;
            let directories = names.table(|table| table.directories_among(&self.watched));
            names.watch.add(&event.path);
            for directory in directories.into_iter().filter(|it| it.is_within(&event.path)) {
                names.watch.add(&directory);
                names.watch.catch_up(&Event::rescan(directory.clone())).await;
                let node = names.table(|table| table.number_and_nodes_at(&directory)?.1.pop());
                self.raise(&Event::new(EventKind::Restamped, directory, true), node).await;
            }
            return;
        }
        let (own, nodes) = names.table(|table| table.number_and_nodes_at(&event.path)).unzip();
        let parents = event.paths().filter_map(RemotePath::parent);
        let parents =
            parents.filter_map(|it| Some(names.table(|table| table.number_and_nodes_at(&it))?.0));
        let numbers: Vec<_> = parents.chain(own).collect();
        let is_watched = |watched: &HashSet<u64>| numbers.iter().any(|it| watched.contains(it));
        let is_outdated = |scanned: Instant| {
            scanned < arrived && (scanned.elapsed() > SCAN_TTL || !is_watched(&self.watched))
        };
        if !numbers.is_empty() && self.scanned_at.is_none_or(is_outdated) {
            self.scan().await;
        }
        if is_watched(&self.watched) {
            let is_itself_watched = own.is_some_and(|own| self.watched.contains(&own));
            names.watch.catch_up(&event).await;
            self.repeat(&event, nodes.unwrap_or_default(), is_itself_watched).await;
        }
    }

    /// `nodes` are those of what the mount had at the event's path, oldest first.
    async fn repeat(&mut self, event: &Event, nodes: Vec<NodeId>, is_itself_watched: bool) {
        let names = self.names.clone();
        match &event.kind {
            // A watch stays on the node that it was put on.
            EventKind::Written | EventKind::Restamped if is_itself_watched => {
                for node in nodes {
                    self.raise(event, Some(node)).await;
                }
            }
            EventKind::Written | EventKind::Restamped => {
                self.raise(event, nodes.last().copied()).await
            }
            EventKind::Removed if is_itself_watched && !event.is_directory => {
                let is_gone = matches!(names.proxy.look(&event.path).await, Ok((None, _)));
                self.raise(event, nodes.first().copied().filter(|_| is_gone)).await;
            }
            _ => {
                let replaced = names.table(|table| table.number_and_nodes_at(event.place()));
                self.raise(event, None).await;
                // A watch on a file that has been replaced hears that as an edit.
                if let Some((number, nodes)) = &replaced
                    && !event.is_directory
                    && event.kind != EventKind::Removed
                    && self.watched.contains(number)
                {
                    let edit = Event::of_publish(event.place(), false);
                    self.raise(&edit, nodes.first().copied()).await;
                }
                // The kernel has let go of the real directory's name, which `getcwd` needs.
                if event.is_directory && (replaced.is_some() || event.place() != &event.path) {
                    self.call(&Event::rescan(event.place().clone())).await;
                }
            }
        }
    }

    async fn raise(&mut self, event: &Event, real: Option<NodeId>) {
        for _ in 0..TRIES_MAX {
            self.stage.set(event, real);
            let is_raised = self.call(event).await;
            self.stage.clear();
            if is_raised {
                return;
            }
            let touches: Vec<_> = event.paths().cloned().map(Touch::deep).collect();
            self.names.invalidate(&touches).await;
        }
    }

    async fn call(&mut self, event: &Event) -> bool {
        let called = async {
            let helper = match self.helper.take() {
                Some(helper) => helper,
                None => Helper::start(&self.mountpoint, self.device)?,
            };
            self.stage.set_helper(helper.id());
            self.helper.insert(helper).call(event).await
        };
        match called.await {
            Ok(is_done) => is_done,
            Err(error) => {
                tracing::warn!("cannot raise an inotify event for {}: {error}", event.path);
                // It has made its last call, and its id may become another process's.
                self.stage.set_helper(0);
                self.helper = None;
                false
            }
        }
    }

    async fn scan(&mut self) {
        tokio::time::sleep_until(self.next_scan.into()).await;
        let (began, device) = (Instant::now(), self.device);
        let scan = move || (watchers::watched_on(device), began.elapsed());
        let Ok((watched, took)) = tokio::task::spawn_blocking(scan).await else { return };
        (self.watched, self.scanned_at) = (watched, Some(began));
        self.next_scan = began + (took * SCAN_SHARE).min(SCAN_TTL / 5);
    }
}
