//! After a lease was lost and a new one granted: checks in bulk what was cached under the old.
//!
//! Only attributes travel. Content stays in the cache, and is used if its version is unchanged.

use futures::{StreamExt, stream};
use larder_leases::Subject;
use larder_proto::limits::REVALIDATE_PATHS_MAX;
use larder_proto::{RemotePath, Result};
use std::sync::Arc;

use crate::Home;

const CONCURRENT_CALLS: usize = 8;

impl Home {
    /// Most recently used first. A failure costs only a later call.
    pub(super) async fn revalidate(self: &Arc<Self>) {
        let remembered = std::mem::take(&mut self.lease.state.lock().remembered.0);
        let (mut entries, mut listings) = (Vec::new(), Vec::new());
        for subject in remembered.into_iter().rev() {
            match subject {
                Subject::Entry(path) => entries.push(path),
                Subject::Listing(path) => listings.push(path),
            }
        }
        let relist = |path| async move { drop(self.list_again(path).await) };
        stream::iter(listings).for_each_concurrent(CONCURRENT_CALLS, relist).await;
        let check = |paths| async move { drop(self.look_up_all(paths).await) };
        stream::iter(entries)
            .chunks(REVALIDATE_PATHS_MAX)
            .for_each_concurrent(CONCURRENT_CALLS, check)
            .await;
    }

    async fn list_again(self: &Arc<Self>, path: RemotePath) -> Result<()> {
        let mut listing = self.list(path).await?;
        while listing.next_page().await?.is_some() {}
        Ok(())
    }

    pub(crate) async fn look_up_all(&self, paths: Vec<RemotePath>) -> Result<()> {
        let asking = self.lease.ask(paths.iter().cloned().map(Subject::Entry).collect());
        let found = self.link.revalidate(asking.caller(), &paths).await?;
        asking.keep_entries(
            paths
                .into_iter()
                .zip(found)
                .map(|(path, (attributes, lease))| (path, attributes, lease)),
            |_| false,
        );
        Ok(())
    }
}
