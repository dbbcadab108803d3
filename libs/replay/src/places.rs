//! Where a trace's paths lie in the scratch export: `NUMBER/NAME`, with a number for each directory.
//!
//! A trace does not say when directories come and go. This way none is ever missing or in a file's
//! way, and no path of a trace is used on disk.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use larder_proto::{Name, RemotePath};

/// A name in a directory, whatever that is renamed to.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Place {
    directory: usize,
    name: Name,
}

#[derive(Default)]
pub(crate) struct Places {
    /// By path and a final slash, so that a subtree is one range.
    directories: BTreeMap<Vec<u8>, usize>,
    /// By directory: how often it has been renamed.
    renames: Vec<u64>,
    /// The length of all the paths and names that were ever kept here.
    pub name_bytes: usize,
}

impl Places {
    pub(crate) fn of(&mut self, path: &RemotePath) -> Result<Place> {
        let (parent, name) = path.split().context("the root is not a file")?;
        let directory = *self.directories.entry(key(&parent)).or_insert_with_key(|key| {
            self.name_bytes += key.len();
            self.renames.push(0);
            self.renames.len() - 1
        });
        Ok(Place { directory, name })
    }

    pub(crate) fn now(&self, place: &Place) -> Result<RemotePath> {
        Ok(folder(place.directory, self.renames[place.directory])?.join(&place.name)?)
    }

    pub(crate) fn count(&self) -> usize {
        self.renames.len()
    }

    pub(crate) fn folders_at_start(&self) -> impl Iterator<Item = Result<RemotePath>> {
        (0..self.count()).map(|directory| folder(directory, 0))
    }

    /// Renames the directories at and below `from`, and returns what that is in the export.
    pub(crate) fn rename(
        &mut self,
        from: &RemotePath,
        to: &RemotePath,
    ) -> Result<Vec<(RemotePath, RemotePath)>> {
        let (from, to) = (key(from), key(to));
        let below = self.directories.range(from.clone()..);
        let below = below.take_while(|(path, _)| path.starts_with(&from));
        let moved: Vec<_> = below.map(|(path, &directory)| (path.clone(), directory)).collect();
        moved.iter().for_each(|(path, _)| _ = self.directories.remove(path));
        let rename = |(path, directory): (Vec<u8>, usize)| {
            self.name_bytes += to.len().saturating_sub(from.len());
            self.directories.insert([&to, &path[from.len()..]].concat(), directory);
            self.renames[directory] += 1;
            let renames = self.renames[directory];
            Ok((folder(directory, renames - 1)?, folder(directory, renames)?))
        };
        moved.into_iter().map(rename).collect()
    }
}

impl Place {
    pub(crate) fn at_start(&self) -> Result<RemotePath> {
        Ok(folder(self.directory, 0)?.join(&self.name)?)
    }
}

fn key(directory: &RemotePath) -> Vec<u8> {
    [directory.as_bytes(), b"/"].concat()
}

fn folder(directory: usize, renames: u64) -> Result<RemotePath> {
    Ok(RemotePath::parse(format!("{directory}.{renames}").as_bytes())?)
}
