//! Answers questions about who is using a file.

use larder_leases::{Lock, LockMode, ProxyId};
use larder_proto::{Result, wire};

use super::Export;
use crate::authorize::{Authorized, ToRead};
use crate::leases;

impl Export {
    pub(crate) fn sharing(&self, path: &Authorized<ToRead>) -> wire::Sharing {
        self.leases.sharing(path)
    }

    /// The mode of a lock that would stand in the way of `wanted`.
    pub(crate) async fn test_lock(
        &self,
        asker: ProxyId,
        wanted: &Authorized<ToRead, Lock>,
    ) -> Result<Option<LockMode>> {
        leases::test_lock(self, asker, wanted).await
    }

    /// Whether another proxy or a program has a lock or an exclusive session on the file.
    pub(crate) async fn is_anothers(
        &self,
        asker: ProxyId,
        path: &Authorized<ToRead>,
    ) -> Result<bool> {
        Ok(self.leases.has_lock_of_another(asker, path)
            || self.leases.is_owned_by_another(asker, path).await?
            || self.store.programs_lock(path, LockMode::Exclusive).await.is_some())
    }
}
