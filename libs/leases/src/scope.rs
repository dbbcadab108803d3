//! Which changes affect which answers. Both sides must judge this alike.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use larder_proto::{Action, Change, RemotePath};

/// What a read asks about.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Subject {
    /// Whether a name exists, its attributes, and its content.
    Entry(RemotePath),
    /// A directory's names, with their attributes.
    Listing(RemotePath),
}

/// What a change alters.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Touch {
    pub path: RemotePath,
    /// It concerns everything below the path. Otherwise only this entry's attributes or content change.
    pub is_deep: bool,
    /// The name may lead somewhere else afterwards, which moves its directory's times. It is then deep.
    pub is_naming: bool,
}

/// A part of the tree that is recalled from a delegation, or left out of one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Scope {
    /// As in [`Subject`].
    Entry(RemotePath),
    Listing(RemotePath),
    /// The entry, and everything below it.
    Tree(RemotePath),
}

impl Scope {
    pub fn path(&self) -> &RemotePath {
        let (Self::Entry(path) | Self::Listing(path) | Self::Tree(path)) = self;
        path
    }

    pub fn is_changed_by(&self, touch: &Touch) -> bool {
        match self {
            Self::Entry(path) => touch.affects(&Subject::Entry(path.clone())),
            Self::Listing(path) => touch.affects(&Subject::Listing(path.clone())),
            Self::Tree(top) => touch.path.is_within(top) || touch.reaches(top),
        }
    }

    pub fn contains(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Tree(top), _) => other.path().is_within(top),
            (Self::Listing(directory), Self::Entry(path)) => {
                path.parent().as_ref() == Some(directory)
            }
            _ => self == other,
        }
    }

    /// What it has in common with the tree at `top`.
    pub fn part_within(&self, top: &RemotePath) -> Option<Self> {
        match self {
            _ if self.path().is_within(top) => Some(self.clone()),
            Self::Tree(above) if top.is_within(above) => Some(Self::Tree(top.clone())),
            Self::Listing(above) if top.parent().as_ref() == Some(above) => {
                Some(Self::Entry(top.clone()))
            }
            _ => None,
        }
    }
}

impl From<&Subject> for Scope {
    fn from(subject: &Subject) -> Self {
        match subject.clone() {
            Subject::Entry(path) => Self::Entry(path),
            Subject::Listing(path) => Self::Listing(path),
        }
    }
}

impl Subject {
    /// The directory whose lease covers this. The root's own attributes belong to the root.
    pub fn directory(&self) -> RemotePath {
        match self {
            Self::Entry(path) => path.parent().unwrap_or_default(),
            Self::Listing(path) => path.clone(),
        }
    }

    /// Whether the answer includes the entry at `path`, or leads through it.
    pub fn shows(&self, path: &RemotePath) -> bool {
        match self {
            Self::Entry(entry) => entry.is_within(path),
            Self::Listing(directory) => {
                directory.is_within(path) || path.parent().as_ref() == Some(directory)
            }
        }
    }
}

impl Touch {
    pub fn deep(path: RemotePath) -> Self {
        Self { path, is_deep: true, is_naming: true }
    }

    /// The name stays, but no answer about what is below it may be kept.
    pub fn below(path: RemotePath) -> Self {
        Self { path, is_deep: true, is_naming: false }
    }

    pub fn shallow(path: RemotePath) -> Self {
        Self { path, is_deep: false, is_naming: false }
    }

    pub fn of(change: &Change) -> Vec<Self> {
        let keeps_name = matches!(change.action, Action::SetAttributes(_) | Action::Link { .. });
        let first = if keeps_name { Self::shallow } else { Self::deep }(change.path.clone());
        std::iter::once(first).chain(change.action.target().cloned().map(Self::deep)).collect()
    }

    /// What the reply to a change with these touches tells about.
    pub fn subjects(touches: &[Self]) -> Vec<Subject> {
        let entries: BTreeSet<_> =
            touches.iter().flat_map(Self::entries).map(Subject::Entry).collect();
        // All leases below a deep touch end with it.
        let is_below = |entry: &Subject| {
            touches.iter().any(|touch| touch.is_deep && entry.directory().is_within(&touch.path))
        };
        entries.into_iter().filter(|entry| !is_below(entry)).collect()
    }

    pub fn affects(&self, subject: &Subject) -> bool {
        let is_below = match subject {
            Subject::Entry(path) | Subject::Listing(path) => path.is_within(&self.path),
        };
        let shows = |entry: RemotePath| match subject {
            Subject::Entry(path) => *path == entry,
            Subject::Listing(path) => entry.parent().as_ref() == Some(path),
        };
        (self.is_deep && is_below) || self.entries().any(shows)
    }

    /// The entries whose attributes change, those below a deep touch aside.
    pub fn entries(&self) -> impl Iterator<Item = RemotePath> + use<> {
        self.path.ancestors().take(if self.is_naming { 2 } else { 1 })
    }

    /// Whether this could alter or move the file at `path`.
    pub fn reaches(&self, path: &RemotePath) -> bool {
        *path == self.path || (self.is_deep && path.is_within(&self.path))
    }

    /// What it alters at or below `top`.
    pub fn part_within(&self, top: &RemotePath) -> Option<Self> {
        if self.path.is_within(top) {
            return Some(self.clone());
        }
        self.reaches(top).then(|| Self::deep(top.clone()))
    }

    /// Whether either could alter or move the other's entry.
    pub fn meets(&self, other: &Self) -> bool {
        self.reaches(&other.path) || other.reaches(&self.path)
    }
}

/// The items of `map` at or below `top`, in time proportional to their number.
pub fn within<'a, V>(
    map: &'a BTreeMap<RemotePath, V>,
    top: &RemotePath,
) -> impl Iterator<Item = (&'a RemotePath, &'a V)> + use<'a, V> {
    // "0" is the byte after "/".
    let (first, end) = ([top.as_bytes(), b"/"].concat(), [top.as_bytes(), b"0"].concat());
    let below: (Bound<&[u8]>, Bound<&[u8]>) = if top.is_root() {
        (Bound::Excluded(b""), Bound::Unbounded)
    } else {
        (Bound::Included(&first), Bound::Excluded(&end))
    };
    map.get_key_value(top).into_iter().chain(map.range::<[u8], _>(below))
}

/// As [`within`], and takes them out.
pub fn take_within<V>(map: &mut BTreeMap<RemotePath, V>, top: &RemotePath) -> Vec<(RemotePath, V)> {
    let paths = Vec::from_iter(within(map, top).map(|(path, _)| path.clone()));
    paths.iter().filter_map(|path| map.remove_entry(path)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn path(text: &str) -> RemotePath {
        RemotePath::parse(text.as_bytes()).unwrap()
    }

    #[test]
    fn touch_affects_what_shows_it() {
        let all = ["", "a", "a/b", "a/b/c", "a/b/c/d", "a/b/cd", "x"];
        let affected = |touch: Touch, subject: fn(RemotePath) -> Subject| -> Vec<_> {
            all.into_iter().filter(|text| touch.affects(&subject(path(text)))).collect()
        };
        assert_eq!(
            affected(Touch::deep(path("a/b/c")), Subject::Entry),
            ["a/b", "a/b/c", "a/b/c/d"]
        );
        assert_eq!(
            affected(Touch::deep(path("a/b/c")), Subject::Listing),
            ["a", "a/b", "a/b/c", "a/b/c/d"]
        );
        assert_eq!(affected(Touch::below(path("a/b/c")), Subject::Entry), ["a/b/c", "a/b/c/d"]);
        assert_eq!(affected(Touch::shallow(path("a/b/c")), Subject::Entry), ["a/b/c"]);
        assert_eq!(affected(Touch::shallow(path("a/b/c")), Subject::Listing), ["a/b"]);
    }

    #[test]
    fn within_skips_names_that_merely_start_alike() {
        let map: BTreeMap<_, _> =
            ["", "a", "a.b", "a/b", "a/b/c", "a0", "ab"].map(|text| (path(text), text)).into();
        let found = |top| within(&map, &path(top)).map(|(_, text)| *text).collect::<Vec<_>>();
        assert_eq!(found("a"), ["a", "a/b", "a/b/c"]);
        assert_eq!(found("").len(), map.len());
    }
}
