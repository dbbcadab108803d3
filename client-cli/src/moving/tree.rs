//! What a move finds at its source: the record of what to copy, and of what may then be removed.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use larder_client::{Client, Metadata};
use larder_proto::Errno;

use crate::failure::{Failure, Result};
use crate::report::Report;
use crate::walk::{Next, walk};

/// Two records are in memory at once, at a few hundred bytes for each entry.
const ENTRIES_MAX: usize = 1_000_000;

/// Holds only files, symlinks and directories.
pub(super) struct Tree {
    top: Entry,
    /// The entries of each directory, sorted.
    listings: BTreeMap<PathBuf, Vec<Entry>>,
}

pub(super) struct Entry {
    /// Relative to the top, for which it is empty.
    path: PathBuf,
    pub(super) metadata: Metadata,
}

#[derive(Clone, Copy)]
pub(super) enum Step<'a> {
    Leaf(&'a Entry),
    /// A directory, before all that it holds.
    Enter(&'a Entry),
    /// And after.
    Leave(&'a Entry),
}

impl Tree {
    pub(super) async fn survey(client: &Client, report: &Report, at: &Path) -> Result<Self> {
        let top = Entry::new(at, PathBuf::new(), client.symlink_metadata(at).await?)?;
        let (listings, count) = (RefCell::new(BTreeMap::new()), Cell::new(0));
        let list = async |directory: PathBuf| {
            let mut listing = client.read_dir(at.join(&directory)).await?;
            let mut entries = Vec::new();
            while let Some(found) = listing.next_entry().await? {
                if count.replace(count.get() + 1) >= ENTRIES_MAX {
                    let cause = format!("holds over {ENTRIES_MAX} entries; move it in parts");
                    return Err(Failure::at(at, Errno::EINVAL, &cause));
                }
                let path = directory.join(found.file_name());
                entries.push(Entry::new(at, path, found.metadata().clone())?);
            }
            entries.sort_unstable_by(|a, b| a.path.cmp(&b.path));
            let below = entries.iter().filter(|entry| entry.metadata.is_dir());
            let children = below.map(|entry| entry.path.clone()).collect();
            listings.borrow_mut().insert(directory, entries);
            Ok(Next::Descend { children, last: None })
        };
        if top.metadata.is_dir() {
            walk_to_first_failure(report, PathBuf::new(), list).await?;
        }
        Ok(Self { top, listings: listings.into_inner() })
    }

    /// Takes every step, many at once, and starts none after one has failed.
    pub(super) async fn visit<'a, F: Future<Output = Result<()>>>(
        &'a self,
        report: &Report,
        take: impl Fn(Step<'a>) -> F,
    ) -> Result<()> {
        let first = |entry: &'a Entry| {
            if entry.metadata.is_dir() { Step::Enter(entry) } else { Step::Leaf(entry) }
        };
        let take = &take;
        walk_to_first_failure(report, first(&self.top), |step| async move {
            take(step).await?;
            let Step::Enter(entry) = step else { return Ok(Next::Nothing) };
            let children = self.listings.get(&entry.path).into_iter().flatten().map(first);
            Ok(Next::Descend { children: children.collect(), last: Some(Step::Leave(entry)) })
        })
        .await
    }

    /// An entry that has come, gone or changed by `now`.
    pub(super) fn difference<'a>(&'a self, now: &'a Self) -> Option<&'a Entry> {
        let (mut old, mut new) = (self.entries(), now.entries());
        loop {
            match (old.next(), new.next()) {
                (Some(a), Some(b)) if a.path != b.path => {
                    return Some(if now.entries().any(|it| it.path == a.path) { b } else { a });
                }
                (Some(a), Some(b)) if a.is_still(&b.metadata) => {}
                (a, b) => return a.or(b),
            }
        }
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = &Entry> {
        [&self.top].into_iter().chain(self.listings.values().flatten())
    }
}

impl Entry {
    fn new(top: &Path, path: PathBuf, metadata: Metadata) -> Result<Self> {
        let is_plain = metadata.is_file() || metadata.is_dir() || metadata.is_symlink();
        let entry = Self { path, metadata };
        let cause = "a device, socket or FIFO cannot move to another server; remove it first";
        if is_plain { Ok(entry) } else { Err(Failure::at(&entry.under(top), Errno::EXDEV, cause)) }
    }

    /// Its path in a tree whose top is `top`.
    pub(super) fn under(&self, top: &Path) -> PathBuf {
        top.iter().chain(&self.path).collect()
    }

    pub(super) fn is_still(&self, now: &Metadata) -> bool {
        let then = &self.metadata;
        (then.file_type(), then.symlink_target()) == (now.file_type(), now.symlink_target())
            && (!then.is_file() || (then.version(), then.len()) == (now.version(), now.len()))
    }
}

/// Jobs that have started run to their end, so nothing is under way when this returns.
async fn walk_to_first_failure<J, F: Future<Output = Result<Next<J>>>>(
    report: &Report,
    first: J,
    run: impl Fn(J) -> F,
) -> Result<()> {
    let (failed, run) = (&RefCell::new(None), &run);
    walk(report, vec![first], |job| async move {
        if failed.borrow().is_some() {
            return Ok(Next::Nothing);
        }
        Ok(run(job).await.unwrap_or_else(|failure| {
            failed.borrow_mut().get_or_insert(failure);
            Next::Nothing
        }))
    })
    .await?;
    failed.take().map_or(Ok(()), Err)
}
