//! The directories that a journal's later steps must stay out of.
//!
//! If a step that makes or closes a directory is skipped, the one in its place may be open to more
//! users. What the proxy has put in its own must not end up there.

use larder_proto::{Action, Change, RemotePath};

/// With more, all of the journal's later steps are barred.
const BARRED_MAX: usize = 256;

#[derive(Clone, Default)]
pub(super) struct Bars(pub Vec<RemotePath>);

pub(super) enum BarEdit {
    Add(RemotePath),
    /// What was at `from` is at `to` now. Both are the same for a new directory.
    Follow {
        from: RemotePath,
        to: RemotePath,
    },
}

impl Bars {
    pub(super) fn contain(&self, path: &RemotePath) -> bool {
        self.0.iter().any(|top| path != top && path.is_within(top))
    }

    pub(super) fn edit(&mut self, edit: &BarEdit) {
        match edit {
            BarEdit::Add(_) if self.0.len() >= BARRED_MAX => self.0 = vec![RemotePath::root()],
            BarEdit::Add(directory) => {
                if !self.0.iter().any(|top| directory.is_within(top)) {
                    self.0.push(directory.clone());
                }
            }
            BarEdit::Follow { from, to } => {
                self.0.retain(|top| !top.is_within(to));
                for top in &mut self.0 {
                    if let Some(Ok(moved)) = top.moved(from, to) {
                        *top = moved;
                    }
                }
            }
        }
    }
}

impl BarEdit {
    /// What keeps the bars on their directories after `change` has applied.
    pub(super) fn following(change: &Change) -> Option<Self> {
        let to = match &change.action {
            Action::MakeDirectory { .. } => &change.path,
            Action::Rename { to, .. } if *to != change.path => to,
            _ => return None,
        };
        Some(Self::Follow { from: change.path.clone(), to: to.clone() })
    }
}
