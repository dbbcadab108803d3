//! What a watcher is told, and the bounded queue in which that waits for it.

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::{Action, Attributes, Error, Kind, RemotePath, Result, wire};

/// With the longest paths, so many still fit in one message.
const BATCH_MAX: usize = 256;
/// A few MiB, with usual paths.
const QUEUED_MAX: usize = 1 << 14;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    pub kind: EventKind,
    pub path: RemotePath,
    pub is_directory: bool,
    /// A program on the server has made it, so its callback may still be on its way.
    pub is_direct: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum EventKind {
    Created,
    /// Its content.
    Written,
    /// Its attributes.
    Restamped,
    Removed,
    RenamedTo(RemotePath),
    /// Events at or below the path are missing.
    Rescan,
}

/// If its reader falls too far behind, one rescan of `top` takes the place of all that is waiting.
pub struct EventQueue {
    top: RemotePath,
    events: Mutex<Vec<Event>>,
    has_events: Notify,
}

impl Event {
    pub fn new(kind: EventKind, path: RemotePath, is_directory: bool) -> Self {
        Self { kind, path, is_directory, is_direct: false }
    }

    pub fn rescan(path: RemotePath) -> Self {
        Self::new(EventKind::Rescan, path, true)
    }

    /// For a change that has left the entry `result`, and with an exchange `second` at its first path.
    pub fn of_change(
        path: &RemotePath,
        action: &Action,
        result: Option<&Attributes>,
        second: Option<&Attributes>,
    ) -> Vec<Self> {
        use EventKind::{Created, Removed, RenamedTo, Restamped};
        let event = |kind, path: &RemotePath, entry: Option<&Attributes>| {
            Self::new(kind, path.clone(), entry.is_some_and(|it| it.kind == Kind::Directory))
        };
        match action {
            Action::Rename { to, .. } | Action::Exchange { other: to } if to == path => Vec::new(),
            Action::MakeDirectory { .. } | Action::MakeSymlink { .. } | Action::MakeNode { .. } => {
                vec![event(Created, path, result)]
            }
            Action::RemoveDirectory => vec![Self::new(Removed, path.clone(), true)],
            Action::RemoveFile => vec![event(Removed, path, None)],
            Action::Rename { to, .. } => vec![event(RenamedTo(to.clone()), path, result)],
            Action::SetAttributes(_) => vec![event(Restamped, path, result)],
            Action::Link { to } => vec![event(Created, to, result)],
            Action::Exchange { other } => vec![
                event(Removed, path, result),
                event(Removed, other, second),
                event(Created, path, second),
                event(Created, other, result),
            ],
        }
    }

    /// For new content at `path`.
    pub fn of_publish(path: &RemotePath, is_new: bool) -> Self {
        Self::new(if is_new { EventKind::Created } else { EventKind::Written }, path.clone(), false)
    }

    /// Where it leaves its entry.
    pub fn place(&self) -> &RemotePath {
        match &self.kind {
            EventKind::RenamedTo(to) => to,
            _ => &self.path,
        }
    }

    pub fn paths(&self) -> impl Iterator<Item = &RemotePath> {
        std::iter::once(&self.path).chain(Some(self.place()).filter(|it| **it != self.path))
    }

    /// As it looks to somebody for whom `show` gives each path, or nothing if that is out of sight.
    pub fn shown(&self, show: impl Fn(&RemotePath) -> Option<RemotePath>) -> Option<Self> {
        let (kind, path) = match (&self.kind, show(&self.path)) {
            (EventKind::RenamedTo(to), from) => match (from, show(to)) {
                (Some(from), Some(to)) => (EventKind::RenamedTo(to), from),
                (Some(from), None) => (EventKind::Removed, from),
                (None, to) => (EventKind::Created, to?),
            },
            (kind, path) => (kind.clone(), path?),
        };
        Some(Self { kind, path, ..*self })
    }
}

impl EventQueue {
    pub fn new(top: RemotePath) -> Self {
        Self { top, events: Mutex::default(), has_events: Notify::new() }
    }

    pub fn push(&self, event: Event) {
        let events = &mut *self.events.lock();
        if events.len() >= QUEUED_MAX {
            *events = vec![Event::rescan(self.top.clone())];
        }
        // The one that is waiting says the same.
        if events.last() != Some(&event) {
            events.push(event);
        }
        self.has_events.notify_one();
    }

    /// Waits for the next events. It has one reader.
    pub async fn take(&self) -> Vec<Event> {
        loop {
            {
                let events = &mut *self.events.lock();
                if !events.is_empty() {
                    return events.drain(..events.len().min(BATCH_MAX)).collect();
                }
            }
            self.has_events.notified().await;
        }
    }
}

impl From<Event> for wire::Event {
    fn from(Event { kind, path, is_directory, is_direct }: Event) -> Self {
        use wire::event::Kind;
        let only_attributes = kind == EventKind::Restamped;
        let (kind, to) = match kind {
            EventKind::Created => (Kind::Created, None),
            EventKind::Written | EventKind::Restamped => (Kind::Changed, None),
            EventKind::Removed => (Kind::Removed, None),
            EventKind::RenamedTo(to) => (Kind::Renamed, Some(to.to_bytes())),
            EventKind::Rescan => (Kind::Rescan, None),
        };
        let (kind, path, to) = (kind.into(), path.to_bytes(), to.unwrap_or_default());
        Self { kind, path, to, is_directory, only_attributes, is_direct }
    }
}

impl TryFrom<wire::Event> for Event {
    type Error = Error;

    fn try_from(sent: wire::Event) -> Result<Self> {
        use wire::event::Kind;
        let kind = match sent.kind() {
            Kind::Created => EventKind::Created,
            Kind::Changed if sent.only_attributes => EventKind::Restamped,
            Kind::Changed => EventKind::Written,
            Kind::Removed => EventKind::Removed,
            Kind::Renamed => EventKind::RenamedTo(RemotePath::from_wire(sent.to)?),
            // Also a kind that a later release has added.
            Kind::Rescan | Kind::Unspecified => EventKind::Rescan,
        };
        let wire::Event { is_directory, is_direct, .. } = sent;
        Ok(Self { kind, path: RemotePath::from_wire(sent.path)?, is_directory, is_direct })
    }
}

impl FromIterator<Event> for wire::Events {
    fn from_iter<T: IntoIterator<Item = Event>>(events: T) -> Self {
        Self { events: events.into_iter().map(Into::into).collect() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn path(text: &str) -> RemotePath {
        RemotePath::parse(text.as_bytes()).unwrap()
    }

    #[tokio::test]
    async fn reader_that_falls_behind_gets_a_rescan_and_what_came_after() {
        let queue = EventQueue::new(path("top"));
        let event = |number: usize| Event::of_publish(&path(&format!("top/{number}")), true);
        (0..=QUEUED_MAX).for_each(|number| queue.push(event(number)));
        assert_eq!(queue.take().await, [Event::rescan(path("top")), event(QUEUED_MAX)]);
    }

    #[test]
    fn rename_across_the_edge_of_a_view_is_a_removal_or_a_creation() {
        let rename = Event::new(EventKind::RenamedTo(path("b/f")), path("a/f"), false);
        let within = |top| rename.shown(|it| it.is_within(&path(top)).then(|| it.clone()));
        assert_eq!(within(""), Some(rename.clone()));
        assert_eq!(within("a"), Some(Event::new(EventKind::Removed, path("a/f"), false)));
        assert_eq!(within("b"), Some(Event::new(EventKind::Created, path("b/f"), false)));
        assert_eq!(within("c"), None);
    }
}
