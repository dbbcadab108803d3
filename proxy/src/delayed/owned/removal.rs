//! Removals that need not wait their turn. Without them, nobody could make room on a full server.

use std::collections::HashSet;

use larder_proto::{Action, Errno, RemotePath, Result, Version};

use super::{Owned, State, Step};
use crate::{Applied, Home};

impl Home {
    /// Forgets a file that the server has never had, if no other step depends on it.
    pub(super) async fn take_back(&self, owned: &Owned, path: &RemotePath) -> bool {
        let steps = {
            let state = &mut *owned.state.lock();
            let Some((base, history)) = state.history(path) else { return false };
            // A kill between two erasures would bring an older version back.
            if !base.is_empty() || (history.len() > 1 && !state.is_stuck) {
                return false;
            }
            state.contents.as_mut().and_then(|contents| contents.remove(path));
            state.take_steps(&history)
        };
        self.erase_steps(owned, steps).await;
        true
    }

    /// Runs `removal` although steps around `path` cannot be sent, and drops those that only wrote
    /// that file. `None` if another step must come first: the server's file there may be a different one.
    pub(crate) async fn remove_ahead_of_steps(
        &self,
        path: &RemotePath,
        removal: impl Future<Output = Result<Applied>>,
    ) -> Option<Result<Applied>> {
        let Some(owned) = self.delayed.directories.around(path) else { return Some(removal.await) };
        // Ownership goes first: its recall would wait for the lock below.
        self.lease.surrendered(owned.token);
        let _sending = owned.sending.lock().await;
        let moot = owned.state.lock().steps_made_moot(path)?;
        let removed = match removal.await {
            Err(error) if error.is(Errno::ENOENT) && !moot.is_empty() => {
                Ok(Applied { attributes: None, previous: Version::default() })
            }
            removed => removed,
        };
        if removed.is_ok() {
            let _editing = owned.editing.lock().await;
            let steps = {
                let state = &mut *owned.state.lock();
                state.contents.as_mut().and_then(|contents| contents.remove(path));
                state.take_steps(&moot)
            };
            self.erase_steps(&owned, steps).await;
        }
        Some(removed)
    }
}

impl State {
    /// As [`Self::history`], if those steps are held up by a full server.
    pub(super) fn stuck_writes(&self, path: &RemotePath) -> Option<(Version, Vec<Version>)> {
        self.is_stuck.then(|| self.history(path))?
    }

    /// The ids of the steps that a removal of `path` leaves without effect, newest first. `None` if
    /// any other step decides which file is there.
    fn steps_made_moot(&self, path: &RemotePath) -> Option<Vec<Version>> {
        let mut ids = Vec::new();
        for step in self.steps.iter().rev() {
            let Step { note, was_tried, .. } = step;
            if step.is_plain() && note.path == *path && !was_tried {
                ids.push(note.record.version.clone());
            } else if note.path == *path
                || (!step.is_plain()
                    && (path.is_within(&note.path) || path.is_within(step.place())))
            {
                return None;
            }
        }
        Some(ids)
    }

    /// The ids of the latest untried steps that only wrote or restamped the file at `path`, newest
    /// first, and the version that they began from.
    fn history(&self, path: &RemotePath) -> Option<(Version, Vec<Version>)> {
        let contents = self.contents.as_ref().filter(|it| it.is_open(path, true))?;
        // Each step names the one before it as what it saw.
        let latest = contents.find(path).ok()??.known_as();
        let (mut version, mut ids) = (&latest, Vec::new());
        for step in self.steps.iter().rev() {
            let Step { note, was_tried, .. } = step;
            if note.record.version == *version && step.is_plain() && !was_tried {
                ids.push(std::mem::replace(&mut version, &note.seen).clone());
            }
        }
        Some((version.clone(), ids))
    }

    pub(super) fn take_steps(&mut self, ids: &[Version]) -> Vec<Step> {
        let take = |id: &Version| {
            let at = self.steps.iter().rposition(|step| step.note.record.version == *id)?;
            self.steps.remove(at)
        };
        ids.iter().filter_map(take).collect()
    }

    /// Moves the removals that depend on no earlier step to the front. False if none has moved.
    pub(super) fn hoist_removals(&mut self) -> bool {
        let (mut touched, mut rest, mut has_moved) = (HashSet::new(), Vec::new(), false);
        for step in std::mem::take(&mut self.steps) {
            let Step { note, .. } = &step;
            if note.change().is_some_and(|change| change.action == Action::RemoveFile)
                && !note.path.ancestors().any(|above| touched.contains(&above))
            {
                has_moved |= !rest.is_empty();
                self.steps.push_back(step);
            } else {
                touched.extend([step.place().clone(), note.path.clone()]);
                rest.push(step);
            }
        }
        self.steps.extend(rest);
        has_moved
    }
}
