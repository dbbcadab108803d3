//! Follows what a trace has at each path, and so turns its events into steps. No I/O.
//!
//! Invariant: every step can be carried out on an export that began with [`Model::first_files`].

use std::collections::HashMap;
use std::ops::Range;

use anyhow::{Context, Result, ensure};
use larder_proto::RemotePath;
use larder_proto::limits::SMALL_FILE_BYTES;

use crate::content::{Content, Seed};
use crate::event::{Access, Event, Use};
use crate::places::{Place, Places};

/// As many as a proxy allows.
const SESSIONS_MAX: usize = 1 << 16;
/// Files, directories, contents and ranges read, together.
const ENTRIES_MAX: usize = 1 << 22;
const NAME_BYTES_MAX: usize = 1 << 28;
/// What a file takes beyond its content: the rest of its last block, and its record in a cache.
const FILE_OVERHEAD: u64 = 8 << 10;

/// Its paths are those of the scratch export.
#[derive(Debug, PartialEq)]
pub(crate) enum Step {
    /// Somebody else publishes one of [`Model::contents`].
    Arrive(RemotePath, usize),
    Open(u64, RemotePath, Access),
    Read(u64, Range<u64>),
    Write(u64, Range<u64>, Seed),
    Truncate(u64, u64),
    Publish(u64),
    End(u64),
    Remove(RemotePath),
    Rename(RemotePath, RemotePath),
}

#[derive(Default)]
pub(crate) struct Model {
    pub places: Places,
    pub contents: Vec<Content>,
    /// With the index of their content.
    pub first_files: Vec<(Place, usize)>,
    pub changes_export: bool,
    pub opens: u64,
    /// `None` where a file is known to be absent.
    files: HashMap<Place, Option<File>>,
    sessions: HashMap<u64, Session>,
    content_by_name: HashMap<(Seed, u64), usize>,
    /// By place: the largest content that arrives there.
    arrivals: HashMap<Place, usize>,
    ranges_read: usize,
    writes: u64,
    /// Written bytes: all, those that files hold now, and the most that were held at once.
    written_ever: u64,
    written_now: u64,
    written_most: u64,
}

#[derive(Clone, Copy, Default)]
struct File {
    size: u64,
    /// `None` matches any.
    tag: Option<Seed>,
    /// The content that shows wherever the trace has not written.
    origin: Option<usize>,
    written: u64,
}

struct Session {
    place: Place,
    file: File,
    is_changed: bool,
}

impl Model {
    pub(crate) fn apply(&mut self, event: Event) -> Result<Vec<Step>> {
        let entries =
            self.files.len() + self.places.count() + self.contents.len() + self.ranges_read;
        ensure!(
            entries < ENTRIES_MAX && self.places.name_bytes < NAME_BYTES_MAX,
            "the trace has too many files and scattered reads; replay the lines before this one"
        );
        let mut steps = Vec::new();
        match event {
            Event::Start => {
                let mut open: Vec<_> = self.sessions.drain().map(|(number, _)| number).collect();
                open.sort_unstable();
                steps.extend(open.into_iter().map(Step::End));
            }
            Event::Open { session, path, access, size, tag } => {
                ensure!(!self.sessions.contains_key(&session), "session {session} is already open");
                ensure!(self.sessions.len() < SESSIONS_MAX, "{SESSIONS_MAX} sessions are open");
                let (place, is_changed) = (self.places.of(&path)?, access == Access::Replace);
                let file = if is_changed {
                    self.files.entry(place.clone()).or_default();
                    File::default()
                } else {
                    self.expect(&place, (size, tag), &mut steps)?
                };
                steps.push(Step::Open(session, self.places.now(&place)?, access));
                self.sessions.insert(session, Session { place, file, is_changed });
                self.opens += 1;
            }
            Event::Use(number, action) => self.act(number, action, &mut steps)?,
            Event::Remove(path) => {
                let (place, _) = self.take(&path, &mut steps)?;
                steps.push(Step::Remove(self.places.now(&place)?));
            }
            Event::Rename(from, to) if from == to => {}
            Event::Rename(from, to) => self.rename(&from, &to, &mut steps)?,
        }
        let changes = |step: &Step| {
            matches!(step, Step::Arrive(..) | Step::Publish(_) | Step::Remove(_) | Step::Rename(..))
        };
        self.changes_export |= steps.iter().any(changes);
        Ok(steps)
    }

    fn act(&mut self, number: u64, action: Use, steps: &mut Vec<Step>) -> Result<()> {
        let Session { place, file, is_changed } = (self.sessions.get_mut(&number))
            .with_context(|| format!("session {number} is not open"))?;
        let ends = matches!(action, Use::Close | Use::Abort);
        match action {
            Use::Read(range) => {
                let range = range.start.min(file.size)..range.end.min(file.size);
                if let Some(content) = file.origin.map(|origin| &mut self.contents[origin]) {
                    self.ranges_read -= content.ranges_read();
                    content.note_read(&range);
                    self.ranges_read += content.ranges_read();
                }
                steps.push(Step::Read(number, range));
            }
            Use::Write(range) if !range.is_empty() => {
                let length = range.end - range.start;
                (file.size, *is_changed) = (file.size.max(range.end), true);
                file.written = file.size.min(file.written + length);
                self.written_ever = self.written_ever.saturating_add(length);
                self.written_most =
                    self.written_most.max(self.written_now.saturating_add(file.written));
                self.writes += 1;
                let seed = Seed::of(format!("write {}", self.writes).as_bytes());
                steps.push(Step::Write(number, range, seed));
            }
            Use::Truncate(size) if size != file.size => {
                (file.size, file.written, *is_changed) = (size, file.written.min(size), true);
                steps.push(Step::Truncate(number, size));
            }
            Use::Publish(_) | Use::Close if *is_changed => {
                file.tag = if let Use::Publish(tag) = action { tag } else { None };
                *is_changed = false;
                let (place, file) = (place.clone(), *file);
                self.put(place, Some(file));
                steps.push(Step::Publish(number));
            }
            _ => {}
        }
        if ends {
            self.sessions.remove(&number);
            steps.push(Step::End(number));
        }
        Ok(())
    }

    fn rename(&mut self, from: &RemotePath, to: &RemotePath, steps: &mut Vec<Step>) -> Result<()> {
        ensure!(!to.is_within(from), "TO lies inside FROM");
        let source = self.places.of(from)?;
        if !matches!(self.files.get(&source), Some(Some(_))) {
            let folders = self.places.rename(from, to)?;
            if !folders.is_empty() {
                steps.extend(folders.into_iter().map(|(from, to)| Step::Rename(from, to)));
                return Ok(());
            }
        }
        let ((_, mut file), target) = (self.take(from, steps)?, self.places.of(to)?);
        // A large file's tag is its version, which a rename changes.
        file.tag.take_if(|_| file.size > SMALL_FILE_BYTES);
        steps.push(Step::Rename(self.places.now(&source)?, self.places.now(&target)?));
        for session in self.sessions.values_mut().filter(|session| session.place == source) {
            session.place = target.clone();
        }
        self.put(target, Some(file));
        Ok(())
    }

    /// Takes a file from its place. An empty one stands in for one that the trace has not shown.
    fn take(&mut self, path: &RemotePath, steps: &mut Vec<Step>) -> Result<(Place, File)> {
        let place = self.places.of(path)?;
        let file = match self.files.get(&place) {
            Some(&Some(file)) => file,
            _ => self.expect(&place, (0, None), steps)?,
        };
        self.put(place.clone(), None);
        Ok((place, file))
    }

    /// Sees to it that the place has a file of this size and tag.
    fn expect(
        &mut self,
        place: &Place,
        (size, tag): (u64, Option<Seed>),
        steps: &mut Vec<Step>,
    ) -> Result<File> {
        if let Some(Some(file)) = self.files.get_mut(place)
            && file.size == size
            && (tag.is_none() || file.tag.is_none() || file.tag == tag)
        {
            file.tag = file.tag.or(tag);
            return Ok(*file);
        }
        let fresh = self.contents.len();
        let seed = tag.unwrap_or_else(|| Seed::of(format!("content {fresh}").as_bytes()));
        let content = *self.content_by_name.entry((seed, size)).or_insert(fresh);
        if content == fresh {
            self.contents.push(Content::new(seed, size));
        }
        if self.files.contains_key(place) {
            let largest = self.arrivals.entry(place.clone()).or_insert(content);
            if self.contents[*largest].size < size {
                *largest = content;
            }
            steps.push(Step::Arrive(self.places.now(place)?, content));
        } else {
            self.first_files.push((place.clone(), content));
        }
        let file = File { size, tag, origin: Some(content), written: 0 };
        self.put(place.clone(), Some(file));
        Ok(file)
    }

    fn put(&mut self, place: Place, file: Option<File>) {
        let written = |file: Option<File>| file.map_or(0, |file| file.written);
        let replaced = self.files.insert(place, file).flatten();
        self.written_now =
            self.written_now.saturating_sub(written(replaced)).saturating_add(written(file));
        self.written_most = self.written_most.max(self.written_now);
    }

    /// About the cache that would never have to evict what is still of use.
    pub(crate) fn working_set(&self) -> u64 {
        self.bytes_of(0..self.contents.len(), self.written_most)
    }

    /// About what a cache without a bound would grow to.
    pub(crate) fn most_cached(&self) -> u64 {
        self.bytes_of(0..self.contents.len(), self.written_ever)
    }

    /// About the most that the scratch export takes.
    pub(crate) fn export_bytes(&self) -> u64 {
        let first = self.first_files.iter().map(|&(_, content)| content);
        self.bytes_of(first.chain(self.arrivals.values().copied()), self.written_most)
    }

    fn bytes_of(&self, contents: impl Iterator<Item = usize>, written: u64) -> u64 {
        let rest = written.saturating_add(self.files.len() as u64 * FILE_OVERHEAD);
        let filled = contents.map(|content| self.contents[content].filled_bytes());
        filled.fold(rest, u64::saturating_add).min(1 << 60)
    }
}
