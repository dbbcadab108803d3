//! Answers questions about who is using a file.

use larder_leases::{Lock, LockMode, ProxyId};
use larder_proto::{Errno, Error, FileId, Kind, RemotePath, Result, wire};

use super::Export;
use crate::authorize::{Authorized, Grant, ToRead};
use crate::leases;
use crate::store::Sought;

impl Export {
    pub(crate) fn sharing(&self, path: &Authorized<ToRead>) -> wire::Sharing {
        self.leases.sharing(path)
    }

    pub(crate) async fn blockers(
        &self,
        grant: &Grant<ToRead>,
        path: &Authorized<ToRead>,
    ) -> wire::Blockers {
        let mut blockers = self.leases.blockers(path);
        if self.store.programs_lock(path, LockMode::Exclusive).await.is_some() {
            blockers.lockers.push(leases::PROGRAM.to_owned());
        }
        blockers.obstacle = self.check_top(grant.top()).await.err().map(Into::into);
        blockers
    }

    /// Fails unless `top` is a directory, in the export that the server has started with.
    pub(crate) async fn check_top(&self, top: &RemotePath) -> Result<()> {
        match self.store.lookup(top).await {
            Ok(Some(found)) if found.kind == Kind::Directory => Ok(()),
            Err(error)
                if !matches!(error.errno(), Errno::ENOENT | Errno::ENOTDIR | Errno::ELOOP) =>
            {
                Err(error)
            }
            _ => Err(Error::new(Errno::ENOENT, "its directory on the server was moved or removed")),
        }
    }

    /// The mode of a lock that would stand in the way of `wanted`.
    pub(crate) async fn test_lock(
        &self,
        grant: &Grant<ToRead>,
        asker: ProxyId,
        wanted: &Authorized<ToRead, Lock>,
    ) -> Result<Option<LockMode>> {
        let file = self.file_within(grant, wanted).await?;
        leases::test_lock(self, asker, &Lock { file, ..Lock::clone(wanted) }).await
    }

    /// The file that a lock is to go on. To a client that has only a subtree, any file that is not
    /// found there is as one that was removed: its lock meets nobody's outside.
    pub(crate) async fn file_within(&self, grant: &Grant<ToRead>, lock: &Lock) -> Result<FileId> {
        let (&Lock { file, inode, .. }, top) = (lock, grant.top());
        if top.is_root() {
            return Ok(file);
        }
        let last_path = lock.path.clone().unwrap_or_default();
        let is_within = self.expect_file(&last_path, file).await.is_ok() || {
            let found = self.store.locate(Sought { file, last_path, inode }).await?;
            found.is_some_and(|path| path.is_within(top))
        };
        Ok(if is_within { file } else { grant.realm().stranger(file) })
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
