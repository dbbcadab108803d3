//! Kept conflicts. They live on the server, so these calls only pass through.

use std::sync::Arc;

use bytes::Bytes;
use futures::Stream;
use futures::future::{join_all, try_join_all};
use larder_leases::Scope;
use larder_proto::{Conflict, ConflictId, RemotePath, Result};

use crate::{Proxy, Volume};

impl Proxy {
    /// Those at or below `top`, oldest first; with `one_server`, not those of grafts below it.
    pub async fn conflicts(&self, top: &RemotePath, one_server: bool) -> Result<Vec<Conflict>> {
        let own = self.grafts.route(top).map(|(volume, _)| volume);
        let is_asked = |volume: &&Arc<Volume>| {
            (!one_server && volume.graft.top.is_within(top))
                || own.is_some_and(|own| Arc::ptr_eq(own, volume))
        };
        let lists =
            self.grafts.volumes().iter().filter(is_asked).map(|volume| conflicts_of(volume));
        let mut all = try_join_all(lists).await?.concat();
        all.retain(|conflict| conflict.path.is_within(top));
        all.sort_by_key(|conflict| conflict.kept);
        Ok(all)
    }

    pub async fn read_conflict(
        &self,
        id: ConflictId,
    ) -> Result<impl Stream<Item = Result<Bytes>> + use<>> {
        self.keeper_of(id).await?.link.read_conflict(id).await
    }

    /// Drops a conflict, after publishing it if `restore`. Returns what a restore replaced.
    pub async fn resolve_conflict(
        &self,
        id: ConflictId,
        restore: bool,
    ) -> Result<Option<Conflict>> {
        let volume = self.keeper_of(id).await?;
        if restore && volume.write_back.unsent().0 > 0 {
            // Its directory may be among the unsent changes.
            let kept = volume.link.conflicts().await?.into_iter().filter(|kept| kept.id == id);
            volume.write_back.send(&Vec::from_iter(kept.map(|it| Scope::Entry(it.path)))).await?;
        }
        let replaced = volume.link.settle_conflict(id, restore).await?;
        self.shared.cache.reports().settle(&id.to_string());
        self.save_reports().await;
        Ok(replaced.map(|kept| volume.reporter.outward(kept)))
    }

    /// If no server that answers has it, one that does not answer, or else any to say so.
    async fn keeper_of(&self, id: ConflictId) -> Result<&Arc<Volume>> {
        let volumes = self.grafts.volumes();
        if let [only] = volumes {
            return Ok(only);
        }
        let lists = join_all(volumes.iter().map(|volume| conflicts_of(volume))).await;
        let has_it =
            |list: &Result<Vec<Conflict>>| list.iter().flatten().any(|conflict| conflict.id == id);
        match lists.iter().position(has_it) {
            Some(at) => Ok(&volumes[at]),
            None => lists.into_iter().try_for_each(|list| list.map(drop)).map(|()| &volumes[0]),
        }
    }
}

/// With their paths in the whole tree.
pub(crate) async fn conflicts_of(volume: &Volume) -> Result<Vec<Conflict>> {
    let conflicts = volume.link.conflicts().await?;
    Ok(conflicts.into_iter().map(|conflict| volume.reporter.outward(conflict)).collect())
}
