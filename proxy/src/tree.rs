//! Calls on names and attributes: stat, list, and changes to the tree.

use std::sync::Arc;

use larder_leases::{Subject, Token, Touch};
use larder_proto::limits::REVALIDATE_PATHS_MAX;
use larder_proto::{Action, Attributes, Change, Errno, Kind, RemotePath, Result, wire};

use crate::resolve::{Walk, followed};
use crate::{Home, Listing, Proxy};

impl Proxy {
    /// `follow` is about a symlink in the last place.
    pub async fn stat(&self, path: &RemotePath, follow: bool) -> Result<Attributes> {
        let lookup = |path| async move {
            let found = self.home.lookup(&path, false).await?;
            if follow { followed(&path, found)? } else { found }.ok_or_else(|| Errno::ENOENT.into())
        };
        Walk::new(&self.home).run(path, lookup).await.map_err(|error| error.about(path))
    }

    pub async fn list(&self, path: &RemotePath) -> Result<Listing> {
        let list = |path| self.home.list(path);

        Walk::new(&self.home).run(path, list).await.map_err(|error| error.about(path))
    }

    /// Who is using the file at `path`, whose directory may be reached through symlinks.
    pub async fn sharing(&self, path: &RemotePath) -> Result<wire::Sharing> {
        let sharing = async {
            let real = match path.split() {
                Some((parent, name)) if !parent.is_root() => {
                    Walk::new(&self.home).directory(parent).await?.join(&name)?
                }
                _ => path.clone(),
            };
            self.home.link.sharing(&real).await
        };
        sharing.await.map_err(|error| error.about(path))
    }

    /// Returns the attributes of the entry made, moved or changed.
    pub async fn apply(&self, change: Change) -> Result<Option<Attributes>> {
        let subject = change.paths().map(ToString::to_string).collect::<Vec<_>>().join(" -> ");
        self.apply_through_links(change).await.map_err(|error| error.about(subject))
    }

    async fn apply_through_links(&self, mut change: Change) -> Result<Option<Attributes>> {
        let mut walk = Walk::new(&self.home);
        loop {
            match (self.home.apply(&change, Vec::new()).await, &mut change.action) {
                (Err(error), Action::Rename { to, .. }) => {
                    walk.redirect(error, [&mut change.path, to]).await?
                }
                (Err(error), _) => walk.redirect(error, [&mut change.path]).await?,
                (applied, _) => return applied,
            }
        }
    }
}

impl Home {
    /// `None` if the directory exists and the name does not. `for_writing` fails as such an open would.
    pub(crate) async fn lookup(
        self: &Arc<Self>,
        path: &RemotePath,
        for_writing: bool,
    ) -> Result<Option<Attributes>> {
        if let Some(unsent) = self.unsent_at(path).await? {
            return Ok(Some(unsent.attributes.clone()));
        }
        if let Some(known) =
            self.lease.entry(path).transpose()?.filter(|known| known.is_writable || !for_writing)
        {
            return Ok(known.attributes);
        }
        self.learn_from(self.ask_about(path, for_writing).await, path).await
    }

    async fn ask_about(&self, path: &RemotePath, for_writing: bool) -> Result<Option<Attributes>> {
        let asking = self.lease.ask(vec![Subject::Entry(path.clone())]);
        let (attributes, lease) = self.link.lookup(asking.caller(), path, for_writing).await?;
        asking.found(path, attributes.as_ref(), false, lease);
        Ok(attributes)
    }

    /// An error carries no lease. If a directory on the way to `path` is absent, a file or a link,
    /// this finds out which, so that the same call will not need the server again.
    pub(crate) async fn learn_from<T>(&self, result: Result<T>, path: &RemotePath) -> Result<T> {
        if let Err(error) = &result
            && matches!(error.errno(), Errno::ENOENT | Errno::ENOTDIR | Errno::ELOOP)
            && self.lease.caches()
        {
            let suspects: Vec<_> = error
                .link()
                .map_or_else(|| path.ancestors().collect(), |link| vec![link.path.clone()]);
            self.look_up_all(suspects.into_iter().take(REVALIDATE_PATHS_MAX).collect()).await.ok();
        }
        result
    }

    /// Fails if what is known here shows that `path` cannot be listed.
    pub(crate) async fn expect_directory(self: &Arc<Self>, path: &RemotePath) -> Result<()> {
        let known = match self.unsent_at(path).await? {
            Some(unsent) => Some(unsent.attributes.clone()),
            None => match self.lease.entry(path) {
                Some(known) => known?.attributes,
                None => return Ok(()),
            },
        };
        match followed(path, known)?.map(|found| found.kind) {
            Some(Kind::Directory) => Ok(()),
            Some(_) => Err(Errno::ENOTDIR.into()),
            None => Err(Errno::ENOENT.into()),
        }
    }

    /// `tokens` are ownerships of this proxy that the change may pass.
    pub(crate) async fn apply(
        self: &Arc<Self>,
        change: &Change,
        tokens: Vec<Token>,
    ) -> Result<Option<Attributes>> {
        let touches = Touch::of(change);
        match self.make_way(&touches).await {
            Err(error) if change.action == Action::RemoveFile && !error.is(Errno::EHOSTUNREACH) => {
                if self.discard_unsent(&change.path).await {
                    return Ok(None);
                }
            }
            made => made?,
        }
        let asking = self.lease.change(touches);
        let authority = wire::Authority {
            caller: asking.caller(),
            tokens: tokens.iter().map(|token| token.0).collect(),
            required: None,
        };
        let outcome = self.link.mutate(authority, change).await;
        asking.changed(outcome.as_ref(), false);
        let attributes = outcome?.attributes;

        match &change.action {
            Action::RemoveFile => self.forget(&change.path).await,
            Action::Rename { to, .. } if *to != change.path => {
                // The version has changed, but the next open finds by hash that the content has not.
                if let Some(moved) = self.records.forget(&change.path).await {
                    if let Some(replaced) =
                        self.records.get(to).await.filter(|_| moved.is_complete())
                    {
                        self.records.supersede(&replaced, Some(&moved));
                    }
                    self.records.put(to, &moved).await;
                }
            }
            _ => {}
        }
        Ok(attributes)
    }
}
