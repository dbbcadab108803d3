//! Follows symlinks. The server never does: it names the link that it met, and the proxy asks again.

use larder_proto::{Attributes, Errno, Error, Escaped, Kind, Link, Name, RemotePath, Result};

use crate::Proxy;

/// `MAXSYMLINKS` of Linux.
const LINKS_MAX: u32 = 40;

/// The links followed on behalf of one call.
pub(crate) struct Walk<'a> {
    proxy: &'a Proxy,
    links: u32,
}

impl Proxy {
    /// Reads a path as a person writes it. `link/..` is the parent of the link's target, and a path
    /// that ends in a slash must not lead to anything but a directory.
    pub async fn resolve(&self, text: &[u8]) -> Result<RemotePath> {
        let resolved = async {
            let mut walk = Walk::new(self);
            let outside = || Error::new(Errno::EACCES, "the path leads outside the export");
            let climbs = text.split(|&byte| byte == b'/').any(|name| name == b"..");
            let path = if climbs {
                walk.descend(RemotePath::root(), text, outside).await?
            } else {
                RemotePath::parse(text)?
            };
            if names_a_directory(text)
                && !path.is_root()
                && walk.directory(path.clone()).await.is_err_and(|error| error.is(Errno::ENOTDIR))
            {
                return Err(Errno::ENOTDIR.into());
            }
            Ok(path)
        };
        resolved.await.map_err(|error: Error| error.about(Escaped(text)))
    }
}

pub(crate) fn names_a_directory(text: &[u8]) -> bool {
    text.ends_with(b"/") || text.ends_with(b"/.")
}

impl<'a> Walk<'a> {
    pub(crate) fn new(proxy: &'a Proxy) -> Self {
        Self { proxy, links: 0 }
    }

    /// Calls `attempt` until its path leads through no link.
    pub(crate) async fn run<T, F>(
        &mut self,
        path: &RemotePath,
        attempt: impl Fn(RemotePath) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let mut path = path.clone();
        loop {
            match attempt(path.clone()).await {
                Err(error) => self.redirect(error, [&mut path]).await?,
                done => return done,
            }
        }
    }

    /// If `error` names a link, rewrites the paths that lead through it. Otherwise returns it.
    pub(crate) async fn redirect<const N: usize>(
        &mut self,
        error: Error,
        paths: [&mut RemotePath; N],
    ) -> Result<()> {
        let Some(link) = error.link() else { return Err(error) };
        self.links += 1;
        if self.links > LINKS_MAX {
            return Err(Errno::ELOOP.into());
        }
        let target = self.target_of(link).await?;
        // With two paths, one of them may be the link itself, which a change does not follow.
        for path in paths.into_iter().filter(|path| N == 1 || **path != link.path) {
            if let Some(moved) = path.moved(&link.path, &target) {
                *path = moved?;
            }
        }
        Ok(())
    }

    async fn target_of(&mut self, link: &Link) -> Result<RemotePath> {
        let outside = || {
            let message = format!(
                "the symlink {} -> {} leads outside the export",
                link.path,
                Escaped(&link.target)
            );
            Error::new(Errno::EACCES, message)
        };
        if link.target.starts_with(b"/") {
            return Err(outside());
        }
        self.descend(link.path.parent().unwrap_or_default(), &link.target, outside).await
    }

    /// Applies the names of `text` to the directory `at`, whose path holds no link.
    async fn descend(
        &mut self,
        mut at: RemotePath,
        text: &[u8],
        outside: impl Fn() -> Error,
    ) -> Result<RemotePath> {
        let mut may_hold_links = false;
        for name in text.split(|&byte| byte == b'/') {
            match name {
                b"" | b"." => {}
                b".." => {
                    // The parent of a link's target is not the parent of the link.
                    if std::mem::take(&mut may_hold_links) {
                        at = self.directory(at).await?;
                    }
                    at = at.parent().ok_or_else(&outside)?;
                }
                name => (at, may_hold_links) = (at.join(&Name::new(name)?)?, true),
            }
        }
        Ok(at)
    }

    /// The path of a directory, without links. Boxed because it recurses through `redirect`.
    pub(crate) fn directory(
        &mut self,
        mut path: RemotePath,
    ) -> futures::future::BoxFuture<'_, Result<RemotePath>> {
        Box::pin(async move {
            loop {
                match self.proxy.lookup(&path).await.and_then(|found| followed(&path, found)) {
                    Ok(Some(Attributes { kind: Kind::Directory, .. })) => return Ok(path),
                    Ok(Some(_)) => return Err(Errno::ENOTDIR.into()),
                    Ok(None) => return Err(Errno::ENOENT.into()),
                    Err(error) => self.redirect(error, [&mut path]).await?,
                }
            }
        })
    }
}

/// Turns a symlink in the last place into the error that makes a [`Walk`] follow it.
pub(crate) fn followed(path: &RemotePath, found: Option<Attributes>) -> Result<Option<Attributes>> {
    match found {
        Some(Attributes { kind: Kind::Symlink, target, .. }) => {
            Err(Error::at_link(Link { path: path.clone(), target }))
        }
        other => Ok(other),
    }
}
