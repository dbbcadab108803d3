//! Several exports as one tree. A path belongs to the volume whose top is its longest prefix.
//!
//! A [`Volume`] knows only the paths of its own export; everything above it uses those of the tree. A
//! directory that has a graft below it is a *junction*. The proxy makes those up, so that the way
//! to one server never leads through another.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use larder_access::{Route, Ticket};
use larder_proto::{
    Attributes, ChunkId, Entry, Errno, Error, FileId, Kind, Link, RemotePath, Result, Timestamp,
    Version,
};
use parking_lot::RwLock;

use crate::Volume;

const GRAFTS_MAX: usize = 64;
const RETRY_AFTER: std::time::Duration = std::time::Duration::from_secs(1);

#[derive(Clone, Debug)]
pub struct Graft {
    /// Where the export's root appears.
    pub top: RemotePath,
    /// `HOST:PORT`; for a cluster, several with commas between them.
    pub server: String,
    /// Without one, there is no TLS either.
    pub ticket: Option<Ticket>,
    /// With one, `server` is only a name, and there is no ticket.
    pub route: Option<Arc<dyn Route>>,
}

pub(crate) struct Grafts {
    /// By their tops, so a later one that matches is a longer one.
    volumes: Vec<Arc<Volume>>,
    started: Timestamp,
    /// Of the junctions, as their servers first gave them. Until then they are private.
    modes: RwLock<HashMap<RemotePath, u32>>,
}

impl Graft {
    pub(crate) fn check_all(grafts: &[Self]) -> Result<()> {
        let is_repeated =
            |graft: &&Self| grafts.iter().filter(|it| it.top == graft.top).count() > 1;

        let problem = match grafts.iter().find(is_repeated) {
            Some(graft) => format!("two servers are given for {}", graft.top),

            None if (1..=GRAFTS_MAX).contains(&grafts.len()) => return Ok(()),
            None => format!("a proxy has 1 to {GRAFTS_MAX} servers"),
        };
        Err(Error::new(Errno::EINVAL, problem))
    }

    /// Keeps what is derived from one export apart from the same of another. 0 at the root.
    pub(crate) fn salt(&self) -> u64 {
        if self.top.is_root() { 0 } else { ChunkId::of(self.top.as_bytes()).key() }
    }

    /// A path of the export, as it is in the tree.
    pub(crate) fn outward(&self, path: &RemotePath) -> Result<RemotePath> {
        if self.top.is_root() {
            Some(Ok(path.clone()))
        } else {
            path.moved(&RemotePath::root(), &self.top)
        }
        .unwrap_or_else(|| Err(Errno::EINVAL.into()))
    }

    pub(crate) fn inward(&self, path: &RemotePath) -> Option<RemotePath> {
        if self.top.is_root() {
            Some(path.clone())
        } else {
            path.moved(&self.top, &RemotePath::root())?.ok()
        }
    }

    /// For a message.
    pub(crate) fn shown(&self, path: &RemotePath) -> RemotePath {
        self.outward(path).unwrap_or_else(|_| path.clone())
    }
}

impl Grafts {
    pub(crate) fn new(mut volumes: Vec<Arc<Volume>>) -> Self {
        volumes.sort_by(|a, b| a.graft.top.cmp(&b.graft.top));
        Self { volumes, started: Timestamp::now(), modes: RwLock::default() }
    }

    pub(crate) fn volumes(&self) -> &[Arc<Volume>] {
        &self.volumes
    }

    /// The volume of `path`, and the path there. `None` if no server has the root.
    pub(crate) fn route(&self, path: &RemotePath) -> Option<(&Arc<Volume>, RemotePath)> {
        self.volumes.iter().rev().find_map(|volume| Some((volume, volume.graft.inward(path)?)))
    }

    /// As [`Self::route`], for a call that a junction cannot serve.
    pub(crate) fn volume_of(
        &self,
        path: &RemotePath,
        is_change: bool,
    ) -> Result<(&Arc<Volume>, RemotePath)> {
        self.route(path).ok_or_else(|| match is_change && self.is_in_junction(path) {
            true => Error::new(Errno::EROFS, "no server has this part of the tree"),
            false => Errno::ENOENT.into(),
        })
    }

    pub(crate) fn is_junction(&self, path: &RemotePath) -> bool {
        self.tops().any(|top| top != path && top.is_within(path))
    }

    pub(crate) fn is_in_junction(&self, path: &RemotePath) -> bool {
        path.parent().is_some_and(|parent| self.is_junction(&parent))
    }

    /// Whether `path` is a junction or a graft's top, and so cannot be moved, removed or replaced.
    pub(crate) fn is_fixed(&self, path: &RemotePath) -> bool {
        self.tops().any(|top| top.is_within(path))
    }

    /// What a junction has, and a graft's top in a listing.
    pub(crate) fn placeholder(&self, path: &RemotePath) -> Attributes {
        let digest = ChunkId::of(path.as_bytes());
        let unknown = if self.route(path).is_some() { 0o700 } else { 0o755 };
        Attributes {
            kind: Kind::Directory,
            version: Version::new(&digest.0[..16]).unwrap_or_default(),
            file_id: digest.key(),
            id: Some(FileId::of(path.as_bytes())),
            // Says that the number of subdirectories is not known.
            links: 1,
            ..Attributes::of_new_file(
                self.modes.read().get(path).copied().unwrap_or(unknown),
                self.started,
            )
        }
    }

    /// Asks each junction's server for its mode, once that is up.
    pub(crate) async fn learn_modes(self: Arc<Self>) {
        let junctions: BTreeSet<_> = self.tops().flat_map(|top| top.ancestors().skip(1)).collect();
        let learn = async |path: RemotePath| {
            let (volume, inner) = self.route(&path)?;
            loop {
                volume.link.until_up().await;
                match volume.link.lookup(None, &inner, false).await {
                    Err(error) if error.is(Errno::EHOSTUNREACH) => {
                        tokio::time::sleep(RETRY_AFTER).await
                    }
                    Err(error) if error.is(Errno::EACCES) => return None,
                    found => {
                        let found =
                            found.ok().and_then(|it| it.0).filter(|it| it.kind == Kind::Directory);
                        return self.modes.write().insert(path, found.map_or(0o755, |it| it.mode));
                    }
                }
            }
        };
        futures::future::join_all(junctions.into_iter().map(learn)).await;
    }

    /// Which of the volumes has `path`.
    pub(crate) fn index_of(&self, path: &RemotePath) -> usize {
        self.volumes
            .iter()
            .rposition(|volume| path.is_within(&volume.graft.top))
            .unwrap_or(self.volumes.len())
    }

    /// Gives a graft's top the id that its listing has shown.
    pub(crate) fn present(
        &self,
        path: &RemotePath,
        found: Option<Attributes>,
    ) -> Option<Attributes> {
        let is_top = self.tops().any(|top| top == path);
        found.map(|it| {
            if !is_top {
                return it;
            }
            let Attributes { file_id, id, inode, .. } = self.placeholder(path);
            Attributes { file_id, id, inode, ..it }
        })
    }

    /// The entries of a directory that lead to grafts.
    pub(crate) fn entries_in(&self, directory: &RemotePath) -> Vec<Entry> {
        let step =
            |top: &RemotePath| top.ancestors().find(|it| it.parent().as_ref() == Some(directory));
        let steps: BTreeSet<_> = self.tops().filter_map(step).collect();
        let entry = |path: RemotePath| {
            Some(Entry { attributes: self.placeholder(&path), name: path.split()?.1 })
        };
        steps.into_iter().filter_map(entry).collect()
    }

    /// Puts the symlink that an error of `volume` names where it is in the tree.
    pub(crate) fn outward(&self, volume: &Volume, error: Error) -> Error {
        let Some(link) = error.link() else { return error };
        match volume.graft.outward(&link.path) {
            Ok(path) if self.is_junction(&path) => Errno::ENOENT.into(),
            Ok(path) => Error::at_link(Link { path, target: link.target.clone() }),
            Err(error) => error,
        }
    }

    /// But for the root.
    fn tops(&self) -> impl Iterator<Item = &RemotePath> {
        self.volumes.iter().map(|volume| &volume.graft.top).filter(|top| !top.is_root())
    }
}
