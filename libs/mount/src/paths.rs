//! Keeps this mount's rename of a directory apart from its calls on the paths below that.
//!
//! The proxy goes by path, so such a call would otherwise ask about a path that has just ceased to
//! exist. Calls elsewhere never wait, and those that overlap go in order of arrival.

use std::collections::BTreeMap;
use std::sync::Arc;

use larder_proto::{RemotePath, Result};
use parking_lot::Mutex;
use tokio::sync::Notify;

#[derive(Default)]
pub(crate) struct PathLocks {
    queue: Mutex<Queue>,
    left: Notify,
}

#[derive(Default)]
struct Queue {
    last_turn: u64,
    users: BTreeMap<u64, Usage>,
    moves: usize,
}

#[derive(Clone, PartialEq)]
pub(crate) struct Usage {
    pub path: RemotePath,
    /// For a change with two paths.
    pub target: Option<RemotePath>,
    /// Everything below them moves with them.
    pub moves_directory: bool,
}

/// The paths stay right while it lasts.
pub(crate) struct PathGuard {
    locks: Arc<PathLocks>,
    turn: u64,
    pub usage: Usage,
}

impl PathLocks {
    /// `usage` is asked again after each wait. The caller must not hold another guard.
    pub(crate) async fn lock(
        self: &Arc<Self>,
        usage: impl Fn() -> Result<Usage>,
    ) -> Result<PathGuard> {
        loop {
            let (guard, is_free) = {
                let mut queue = self.queue.lock();
                let usage = usage()?;
                let turn = queue.join(usage.clone());
                (PathGuard { locks: self.clone(), turn, usage }, queue.is_free(turn))
            };
            if is_free {
                return Ok(guard);
            }
            loop {
                let left = self.left.notified();
                if self.queue.lock().is_free(guard.turn) {
                    break;
                }
                left.await;
            }
            if usage()? == guard.usage {
                return Ok(guard);
            }
        }
    }
}

impl Queue {
    fn join(&mut self, usage: Usage) -> u64 {
        self.last_turn += 1;
        self.moves += usize::from(usage.moves_directory);
        self.users.insert(self.last_turn, usage);
        self.last_turn
    }

    fn is_free(&self, turn: u64) -> bool {
        let overlaps = |own: &Usage| {
            self.users.range(..turn).any(|(_, earlier)| earlier.moves(own) || own.moves(earlier))
        };
        self.moves == 0 || !self.users.get(&turn).is_some_and(overlaps)
    }
}

impl Usage {
    pub(crate) fn of(path: RemotePath) -> Self {
        Self { path, target: None, moves_directory: false }
    }

    fn moves(&self, other: &Self) -> bool {
        let mut paths = [&other.path].into_iter().chain(&other.target);
        let is_moved = |path: &RemotePath| {
            [&self.path].into_iter().chain(&self.target).any(|top| path.is_within(top))
        };
        self.moves_directory && paths.any(is_moved)
    }
}

impl Drop for PathGuard {
    fn drop(&mut self) {
        let mut queue = self.locks.queue.lock();
        queue.users.remove(&self.turn);
        if queue.moves > 0 {
            queue.moves -= usize::from(self.usage.moves_directory);
            self.locks.left.notify_waiters();
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn rename_waits_only_for_calls_below_it_and_later_ones_get_the_new_path() {
        let path = |text: &str| RemotePath::parse(text.as_bytes()).unwrap();
        let (locks, below) = (Arc::new(PathLocks::default()), Mutex::new("d/f"));
        let using = |text| locks.lock(move || Ok(Usage::of(path(text)))).now_or_never();
        let early = using("d/e").unwrap();
        let rename = Usage { path: path("d"), target: Some(path("x")), moves_directory: true };
        let mut renaming = Box::pin(locks.lock(|| Ok(rename.clone())));
        let mut late = Box::pin(locks.lock(|| Ok(Usage::of(path(&below.lock())))));
        assert!((&mut renaming).now_or_never().is_none() && (&mut late).now_or_never().is_none());
        assert!(using("dd/f").is_some());

        drop(early);
        let renaming = renaming.now_or_never().unwrap();
        assert!((&mut late).now_or_never().is_none());
        *below.lock() = "x/f";
        drop(renaming);
        assert_eq!(late.now_or_never().unwrap().unwrap().usage.path, path("x/f"));
    }
}
