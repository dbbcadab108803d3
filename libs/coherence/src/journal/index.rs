//! Finds the entries of a journal by the paths that they touch.

use std::collections::BTreeMap;
use std::ops::Bound;

use larder_leases::within;
use larder_proto::{Name, RemotePath};

use crate::Position;

/// The positions of each path are in order.
#[derive(Default)]
pub(crate) struct Index(BTreeMap<RemotePath, Vec<Position>>);

impl Index {
    pub(super) fn insert(&mut self, path: &RemotePath, position: Position) {
        let positions = self.0.entry(path.clone()).or_insert_with(|| Vec::with_capacity(1));
        if let Err(at) = positions.binary_search(&position) {
            positions.insert(at, position);
        }
    }

    pub(super) fn remove(&mut self, path: &RemotePath, position: Position) {
        let Some(positions) = self.0.get_mut(path) else { return };
        if let Ok(at) = positions.binary_search(&position) {
            positions.remove(at);
        }
        if positions.is_empty() {
            self.0.remove(path);
        }
    }

    /// Those at `path` that come before `end`.
    pub(crate) fn before(&self, path: &RemotePath, end: Position) -> &[Position] {
        self.0.get(path).map_or(&[], |all| &all[..all.partition_point(|at| *at < end)])
    }

    /// The last before `end` of each path at or below `top`.
    pub(crate) fn last_within(
        &self,
        top: &RemotePath,
        end: Position,
    ) -> impl Iterator<Item = Position> + use<'_> {
        within(&self.0, top).filter_map(move |(_, all)| all.iter().rfind(|at| **at < end).copied())
    }

    pub(crate) fn has_within(&self, top: &RemotePath) -> bool {
        within(&self.0, top).next().is_some()
    }

    /// The names in `directory` that have an entry at or below them. It skips what is deeper.
    pub(crate) fn names_in(&self, directory: &RemotePath) -> Vec<Name> {
        let slash: &[u8] = if directory.is_root() { b"" } else { b"/" };
        let prefix = [directory.as_bytes(), slash].concat();
        let (mut names, mut from) = (Vec::new(), Bound::Excluded(prefix.clone()));
        while let Some((path, _)) =
            self.0.range::<[u8], _>((from.as_ref().map(Vec::as_slice), Bound::Unbounded)).next()
            && let Some(rest) = path.as_bytes().strip_prefix(&prefix[..])
        {
            let end = rest.iter().position(|&byte| byte == b'/');
            let name = &rest[..end.unwrap_or(rest.len())];
            names.extend(Name::new(name));
            // "0" is the byte after "/".
            from = match end {
                Some(_) => Bound::Included([&prefix, name, b"0"].concat()),
                None => Bound::Excluded(path.as_bytes().to_vec()),
            };
        }
        names.sort_unstable();
        names.dedup();
        names
    }
}
