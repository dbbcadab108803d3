//! Kept conflicts. They live on the server, so these calls only pass through.

use std::sync::Arc;

use bytes::Bytes;
use futures::Stream;
use futures::future::{join_all, try_join_all};
use larder_proto::{Conflict, ConflictId, Reason, RemotePath, Result};

use crate::{Home, Proxy};

impl Proxy {
    /// Those at or below `top`, oldest first; with `one_server`, not those of grafts below it.
    pub async fn conflicts(&self, top: &RemotePath, one_server: bool) -> Result<Vec<Conflict>> {
        let own = self.grafts.route(top).map(|(home, _)| home);
        let is_asked = |home: &&Arc<Home>| {
            (!one_server && home.graft.top.is_within(top))
                || own.is_some_and(|own| Arc::ptr_eq(own, home))
        };
        let lists = self.grafts.homes().iter().filter(is_asked).map(|home| home.conflicts());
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
        let home = self.keeper_of(id).await?;
        let replaced = home.link.settle_conflict(id, restore).await?;
        home.cache.reports().settle(&id.to_string());
        self.save_reports().await;
        Ok(replaced.map(|kept| home.outward(kept)))
    }

    /// If no server that answers has it, one that does not answer, or else any to say so.
    async fn keeper_of(&self, id: ConflictId) -> Result<&Arc<Home>> {
        let homes = self.grafts.homes();
        if let [only] = homes {
            return Ok(only);
        }
        let lists = join_all(homes.iter().map(|home| home.conflicts())).await;
        let has_it =
            |list: &Result<Vec<Conflict>>| list.iter().flatten().any(|conflict| conflict.id == id);
        match lists.iter().position(has_it) {
            Some(at) => Ok(&homes[at]),
            None => lists.into_iter().try_for_each(|list| list.map(drop)).map(|()| &homes[0]),
        }
    }
}

impl Home {
    async fn conflicts(&self) -> Result<Vec<Conflict>> {
        Ok(self
            .link
            .conflicts()
            .await?
            .into_iter()
            .map(|conflict| self.outward(conflict))
            .collect())
    }

    pub(crate) fn outward(&self, conflict: Conflict) -> Conflict {
        Conflict { path: self.graft.shown(&conflict.path), ..conflict }
    }

    pub(crate) fn report_conflict(&self, Conflict { id, path, reason, .. }: &Conflict) {
        let path = self.graft.shown(path);
        self.counters.conflicts.add(1);
        match reason {
            Reason::Replaced => tracing::warn!(
                "{path}: replaced a version that its writer never saw; that is kept as conflict {id}"
            ),
            Reason::Unsent => tracing::error!(
                "{path}: CONFLICT: a delayed write was NOT published, because the file changed elsewhere; \
                 see `larder conflicts cat {id}`"
            ),
        }
    }
}
