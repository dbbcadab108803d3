//! Gives the writes that an earlier run left unsent to the homes of this one, whose grafts may differ.

use std::sync::Arc;

use larder_proto::{Errno, Error, Result};

use super::journal::{Journaled, Note};
use super::recovery::Recovered;
use crate::Home;

/// Unsent writes for an export that the proxy no longer has, or behind another for the same path.
/// They stay in the cache until the next start.
pub(crate) struct Strays(Vec<(Note, Journaled)>);

impl Recovered {
    pub(crate) fn hand_out(&mut self, homes: &[Arc<Home>]) -> Strays {
        let count = self.notes.len() + self.steps.values().map(|steps| steps.len()).sum::<usize>();
        if count > 0 {
            tracing::warn!("sending {count} files and changes that were made before the last stop");
        }
        let mut strays = std::mem::take(&mut self.displaced);
        for ((.., directory), steps) in self.steps.drain() {
            let steps: Vec<_> = steps.into_values().collect();
            let home = steps.first().and_then(|(note, _)| home_for(homes, note));
            match home.filter(|home| home.delayed.directories.around(&directory).is_none()) {
                Some(home) => home.adopt_steps(directory, steps),
                None => strays.extend(steps),
            }
        }
        for (_, (note, journaled)) in self.notes.drain() {
            match home_for(homes, &note).filter(|home| home.delayed.peek(&note.path).is_none()) {
                Some(home) => home.adopt(note, journaled),
                None => strays.push((note, journaled)),
            }
        }

        let strays = Strays(strays);
        strays.check().unwrap_or_else(|error| tracing::error!("{error}"));
        strays
    }
}

/// Whether it has the note's export is checked before anything is sent.
fn home_for<'a>(homes: &'a [Arc<Home>], note: &Note) -> Option<&'a Arc<Home>> {
    let likeness =
        |home: &&Arc<Home>| (home.graft.server == note.server, home.graft.top == note.top);
    homes.iter().max_by_key(likeness).filter(|home| likeness(home) != (false, false))
}

impl Strays {
    /// Files and bytes.
    pub(crate) fn unsent(&self) -> (u64, u64) {
        (self.0.len() as u64, self.0.iter().map(|(note, _)| note.attributes.size).sum())
    }

    pub(super) fn check(&self) -> Result<()> {
        let Some((Note { path, server, top, .. }, _)) = self.0.first() else { return Ok(()) };
        let message = format!(
            "{} unsent, and kept in the cache: {path} was written for the export at {server}; \
             start the proxy with that server grafted at {top}",
            self.0.len()
        );
        Err(Error::new(Errno::EXDEV, message))
    }
}
