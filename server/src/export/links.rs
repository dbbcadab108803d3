//! Finds the other names at which a change shows, because its file has hard links.

use larder_leases::Touch;
use larder_proto::{Attributes, Kind, RemotePath, Result};
use tokio::sync::{RwLockReadGuard, RwLockWriteGuard};

use super::Export;

/// What a change comes to beyond the paths that it names.
#[derive(Default)]
pub(super) struct Reach {
    pub other_names: Vec<RemotePath>,
    /// That changes the paths of the links below it.
    moves_directory: bool,
}

/// While one change has other names, no other moves a directory.
pub(super) enum Order<'a> {
    Any,
    Linked(#[expect(dead_code, reason = "it is only held")] RwLockReadGuard<'a, ()>),
    Moving(#[expect(dead_code, reason = "it is only held")] RwLockWriteGuard<'a, ()>),
}

impl Export {
    pub(super) async fn reach_of(&self, touches: &[Touch]) -> Result<Reach> {
        let mut reach = Reach::default();
        if !self.store.has_links().await? {
            return Ok(reach);
        }
        let is_move = touches.iter().filter(|touch| touch.is_naming).count() > 1;
        for Touch { path, .. } in touches {
            // Any error is left for the change itself to meet.
            let Ok(Some(found)) = self.store.lookup(path).await else { continue };
            reach.moves_directory |= is_move && found.kind == Kind::Directory;
            reach.other_names.extend(self.other_names(path, Some(&found)).await?);
        }
        reach.other_names.sort();
        reach.other_names.dedup();
        reach.other_names.retain(|name| touches.iter().all(|touch| touch.path != *name));
        Ok(reach)
    }

    /// Call it with the paths locked.
    pub(super) async fn order_for(&self, reach: &Reach) -> Order<'_> {
        match reach {
            Reach { moves_directory: true, .. } => Order::Moving(self.moves.write().await),
            Reach { other_names, .. } if other_names.is_empty() => Order::Any,
            _ => Order::Linked(self.moves.read().await),
        }
    }

    /// Of what has been `found` at `path`.
    pub(super) async fn other_names(
        &self,
        path: &RemotePath,
        found: Option<&Attributes>,
    ) -> Result<Vec<RemotePath>> {
        match found {
            Some(found) if found.is_linked() => self.store.other_names(path).await,
            _ => Ok(Vec::new()),
        }
    }
}

impl Reach {
    pub(super) fn covers(&self, other: &Self) -> bool {
        (self.moves_directory || !other.moves_directory)
            && other.other_names.iter().all(|name| self.other_names.binary_search(name).is_ok())
    }
}
