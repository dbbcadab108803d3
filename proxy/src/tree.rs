//! Calls on the names and attributes of the whole tree: finds each path's volume, and follows symlinks.

use larder_leases::{Token, Touch};
use larder_proto::{
    Action, Attributes, Change, Errno, Error, Event, FileId, RemotePath, Result, wire,
};

use crate::resolve::{Walk, followed};
use crate::trace::Word;
use crate::{Applied, Listing, Proxy};

impl Proxy {
    /// `follow` is about a symlink in the last place.
    pub async fn stat(&self, path: &RemotePath, follow: bool) -> Result<Attributes> {
        let lookup = |path| async move {
            let found = self.lookup(&path).await?;
            if follow { followed(&path, found)? } else { found }.ok_or_else(|| Errno::ENOENT.into())
        };
        Walk::new(self).run(path, lookup).await.map_err(|error| error.about(path))
    }

    pub async fn list(&self, path: &RemotePath) -> Result<Listing> {
        Walk::new(self)
            .run(path, |path| self.list_at(path))
            .await
            .map_err(|error| error.about(path))
    }

    /// Who is using the file at `path`, whose directory may be reached through symlinks.
    pub async fn sharing(&self, path: &RemotePath) -> Result<wire::Sharing> {
        let sharing = async {
            let real = self.with_real_parent(&mut Walk::new(self), path).await?;
            let (volume, inner) = self.grafts.volume_of(&real, false)?;
            volume.link.sharing(&inner).await
        };
        sharing.await.map_err(|error| error.about(path))
    }

    /// Returns the attributes of the entry made, moved or changed.
    pub async fn apply(&self, change: Change) -> Result<Option<Attributes>> {
        let subject = change.paths().map(ToString::to_string).collect::<Vec<_>>().join(" -> ");
        self.apply_through_links(change).await.map_err(|error| error.about(subject))
    }

    /// `None` if the directory exists and the name does not. Follows no symlink, as none below does.
    pub(crate) async fn lookup(&self, path: &RemotePath) -> Result<Option<Attributes>> {
        let grafts = &self.grafts;
        if grafts.is_junction(path) {
            return Ok(Some(grafts.placeholder(path)));
        }
        let found = async {
            let (volume, inner) = grafts.volume_of(path, false)?;
            volume.names.lookup(&inner, false).await.map_err(|error| grafts.outward(volume, error))
        };
        match found.await {
            Err(error) if is_absence(&error) && grafts.is_in_junction(path) => Ok(None),
            found => Ok(grafts.present(path, found?)),
        }
    }

    pub async fn list_at(&self, path: RemotePath) -> Result<Listing> {
        let listing = self.list_quietly(path.clone()).await?;
        if let Some((volume, inner)) = self.grafts.route(&path) {
            volume.prefetcher.on_listing(&inner, listing.was_fetched);
        }
        Ok(listing)
    }

    /// Sets off no guesses.
    pub(crate) async fn list_quietly(&self, path: RemotePath) -> Result<Listing> {
        let own = async {
            let (volume, inner) = self.grafts.volume_of(&path, false)?;
            volume.names.list(inner).await.map_err(|error| self.grafts.outward(volume, error))
        };
        let mut listing = match own.await {
            Err(error) if is_absence(&error) && self.grafts.is_junction(&path) => {
                Listing::default()
            }
            own => own?,
        };
        listing.overlay(self.grafts.entries_in(&path));
        Ok(listing)
    }

    /// `tokens` are ownerships of this proxy that the change may pass. They follow a rename.
    /// With a `file`, it fails with EREMCHG unless its path leads there.
    pub async fn change(
        &self,
        change: &Change,
        tokens: Vec<Token>,
        file: Option<FileId>,
    ) -> Result<Applied> {
        let grafts = &self.grafts;
        let is_harmless = match change.action {
            // A junction that its server lacks can be made there.
            Action::MakeDirectory { .. } => {
                grafts.route(&change.path).is_some_and(|(_, inner)| !inner.is_root())
            }
            ref action => matches!(action, Action::SetAttributes(_)),
        };
        if let Some(fixed) = change.paths().find(|path| !is_harmless && grafts.is_fixed(path)) {
            return Err(match change.action {
                ref action if action.makes() => Errno::EEXIST.into(),
                Action::RemoveFile => Errno::EISDIR.into(),
                _ => Error::new(Errno::EBUSY, format!("a server is grafted at or below {fixed}")),
            });
        }
        let (volume, path) = grafts.volume_of(&change.path, true)?;
        let mut inner = Change { path, action: change.action.clone() };
        if let Some(to) = inner.action.target_mut() {
            self.check_rename(&change.path, to)?;
            *to = grafts.volume_of(to, true)?.1;
        }

        let file = file.filter(|_| !grafts.is_fixed(&change.path));
        let mut applied = volume
            .changes
            .apply(&inner, tokens, file)
            .await
            .map_err(|error| grafts.outward(volume, error))?;
        applied.others =
            applied.others.iter().filter_map(|it| volume.graft.outward(it).ok()).collect();
        applied.attributes = match grafts.is_junction(&change.path) {
            true => Some(grafts.placeholder(&change.path)),
            false => grafts.present(&change.path, applied.attributes),
        };
        match (&self.trace, &change.action) {
            (Some(trace), Action::RemoveFile) => {
                trace.note(format_args!("remove {}", Word(&change.path)))
            }
            (Some(trace), Action::Rename { to, .. }) => {
                trace.note(format_args!("rename {} {}", Word(&change.path), Word(to)));
            }
            _ => {}
        }
        Ok(applied)
    }

    /// Fails with EXDEV if the two have different volumes.
    pub fn check_rename(&self, from: &RemotePath, to: &RemotePath) -> Result<()> {
        let ((source, old), (target, new)) =
            (self.grafts.volume_of(from, true)?, self.grafts.volume_of(to, true)?);
        if std::sync::Arc::ptr_eq(source, target)
            || self.grafts.is_fixed(from)
            || self.grafts.is_fixed(to)
        {
            return Ok(());
        }
        // Told EXDEV, `mv` would remove the target to make way for a copy, and with it the source.
        let export = source.link.export_id();
        let is_one_export = source.graft.server == target.graft.server
            || (export != 0 && export == target.link.export_id());
        if is_one_export && (new.is_within(&old) || old.is_within(&new)) {
            return Err(Error::new(
                Errno::EINVAL,
                "both are grafts of one export, where this would move it onto itself",
            ));
        }
        Err(Error::new(Errno::EXDEV, "cannot rename or link from one server to another"))
    }

    async fn apply_through_links(&self, mut change: Change) -> Result<Option<Attributes>> {
        let mut walk = Walk::new(self);
        // Which volumes a rename is between shows only once no link is left on either path.
        if let (Some(to), 2..) = (change.action.target_mut(), self.grafts.volumes().len()) {
            change.path = self.with_real_parent(&mut walk, &change.path).await?;
            *to = self.with_real_parent(&mut walk, to).await?;
        }
        loop {
            let applied = self.change(&change, Vec::new(), None).await;
            let others = applied
                .iter()
                .flat_map(|applied| applied.others.iter().cloned().map(Touch::shallow));
            self.tell_observer(Touch::of(&change).into_iter().chain(others).collect()).await;
            if let (Ok(applied), Some((volume, _))) = (&applied, self.grafts.route(&change.path)) {
                let second = match change.action {
                    Action::Exchange { .. } => self.lookup(&change.path).await.unwrap_or_default(),
                    _ => None,
                };
                let Change { path, action } = &change;
                for event in
                    Event::of_change(path, action, applied.attributes.as_ref(), second.as_ref())
                {
                    volume.invalidations.report(event);
                }
            }
            match (applied.map(|applied| applied.attributes), change.action.target_mut()) {
                (Err(error), Some(to)) => walk.redirect(error, [&mut change.path, to]).await?,
                (Err(error), _) => walk.redirect(error, [&mut change.path]).await?,
                (applied, _) => return applied,
            }
        }
    }

    pub(crate) async fn with_real_parent(
        &self,
        walk: &mut Walk<'_>,
        path: &RemotePath,
    ) -> Result<RemotePath> {
        match path.split() {
            Some((parent, name)) if !parent.is_root() => walk.directory(parent).await?.join(&name),
            _ => Ok(path.clone()),
        }
    }
}

/// A junction need not be a directory on the server that it lies in.
fn is_absence(error: &Error) -> bool {
    matches!(error.errno(), Errno::ENOENT | Errno::ENOTDIR)
}
