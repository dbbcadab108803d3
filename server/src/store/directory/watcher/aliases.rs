//! The names under which proxies have been told of files with several links. No I/O.
//!
//! The kernel reports an edit only to the directory of the name that was used. This table leads from
//! there to the others.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use larder_leases::{Touch, take_within, within};
use larder_proto::{FileId, RemotePath};

/// About 60 MiB.
const NAMES_MAX: usize = 1 << 18;

#[derive(Default)]
pub(super) struct Aliases {
    files: BTreeMap<RemotePath, FileId>,
    names: HashMap<FileId, Names>,
}

#[derive(Default)]
struct Names {
    paths: BTreeSet<RemotePath>,
    /// They are all that the file has.
    are_all: bool,
}

impl Aliases {
    /// Returns whether all names of the file are known, and what to call back to make room.
    pub(super) fn note(&mut self, path: &RemotePath, file: FileId) -> (bool, Vec<Touch>) {
        let mut evicted = Vec::new();
        if self.files.get(path) != Some(&file) {
            self.forget(path);
            if let Some(first) =
                self.files.keys().next().cloned().filter(|_| self.files.len() >= NAMES_MAX)
            {
                evicted = self.lose_within(&first);
                evicted.push(Touch::shallow(first));
            }
            self.files.insert(path.clone(), file);
            let names = self.names.entry(file).or_default();
            names.paths.insert(path.clone());
            names.are_all = false;
        }
        (self.names.get(&file).is_some_and(|names| names.are_all), evicted)
    }

    /// `paths` are all names of the file. False unless each is still known.
    pub(super) fn cover(&mut self, file: FileId, paths: &[RemotePath]) -> bool {
        let Some(names) = self.names.get_mut(&file) else { return false };
        names.are_all = paths.iter().all(|path| names.paths.contains(path));
        names.are_all
    }

    /// Those that are known. Afterwards they are no longer taken for all.
    pub(super) fn doubt(&mut self, file: FileId) -> Vec<RemotePath> {
        let Some(names) = self.names.get_mut(&file) else { return Vec::new() };
        names.are_all = false;
        names.paths.iter().cloned().collect()
    }

    /// The other names at which an edit with this touch shows.
    pub(super) fn spread(&mut self, touch: &Touch) -> Vec<Touch> {
        if touch.is_deep {
            return self.lose_within(&touch.path);
        }
        let names = self.files.get(&touch.path).and_then(|file| self.names.get(file));
        names.into_iter().flat_map(|names| &names.paths).cloned().map(Touch::shallow).collect()
    }

    /// Forgets the names at and below `top`. Returns the touches for the others of their files.
    pub(super) fn lose_within(&mut self, top: &RemotePath) -> Vec<Touch> {
        let lost =
            Vec::from_iter(within(&self.files, top).map(|(path, file)| (path.clone(), *file)));
        lost.iter().for_each(|(path, _)| self.forget(path));
        let files = BTreeSet::from_iter(lost.into_iter().map(|(_, file)| file));
        files.into_iter().flat_map(|file| self.doubt(file)).map(Touch::shallow).collect()
    }

    /// A directory has been renamed, and its watches have gone along.
    pub(super) fn follow(&mut self, from: &RemotePath, to: &RemotePath) {
        for (path, file) in take_within(&mut self.files, from) {
            let Some(names) = self.names.get_mut(&file) else { continue };
            let moved = path.moved(from, to).and_then(Result::ok);
            names.paths.remove(&path);
            names.are_all &= moved.is_some();
            names.paths.extend(moved.clone());
            self.files.extend(moved.map(|moved| (moved, file)));
        }
    }

    pub(super) fn forget(&mut self, path: &RemotePath) {
        let Some(file) = self.files.remove(path) else { return };
        let Some(names) = self.names.get_mut(&file) else { return };
        names.paths.remove(path);
        names.are_all = false;
        if names.paths.is_empty() {
            self.names.remove(&file);
        }
    }
}
