//! What a change is about to do, in terms that can be checked after a crash.

use bytes::Bytes;
use larder_proto::{Action, AttributeUpdate, Attributes, Change, Kind, RemotePath, Result, wire};

use super::{Fate, Outcome};
use crate::store::Store;

/// A change was not applied if `path` still has the file `before`. It was if `target` has what the
/// other fields describe. Anything else is the work of a third party, and proves nothing.
#[derive(Clone, prost::Message)]
pub(crate) struct Intent {
    #[prost(bytes = "bytes", tag = "1")]
    path: Bytes,
    #[prost(uint64, optional, tag = "2")]
    before: Option<u64>,
    #[prost(bytes = "bytes", tag = "3")]
    target: Bytes,
    #[prost(uint64, optional, tag = "4")]
    file_id: Option<u64>,
    #[prost(uint32, optional, tag = "5")]
    directory_mode: Option<u32>,
    #[prost(bytes = "bytes", optional, tag = "6")]
    link_text: Option<Bytes>,
    #[prost(string, tag = "7")]
    ticket: String,
    /// Of an append: the file's size before it.
    #[prost(uint64, optional, tag = "12")]
    append_at: Option<u64>,
    /// Of an append: the file was as its writer had seen it.
    #[prost(bool, tag = "13")]
    pub(crate) continues: bool,
    /// It makes a FIFO or a socket.
    #[prost(bool, tag = "14")]
    makes_node: bool,
    /// What a new entry is still to get, if the server has died just after making it.
    #[prost(message, optional, tag = "15")]
    finish: Option<wire::AttributeUpdate>,
    /// Where it leaves the second entry of its outcome.
    #[prost(bytes = "bytes", optional, tag = "16")]
    second: Option<Bytes>,
}

impl Intent {
    /// New attributes leave the file where it is, so they count as not applied and are set again.
    pub(crate) fn to_apply(change: &Change, current: Option<&Attributes>) -> Self {
        let here = Self::at(&change.path, current);
        let finish = |mode| {
            Some(
                AttributeUpdate { mode, owner: change.action.owner(), ..Default::default() }.into(),
            )
        };
        match &change.action {
            Action::MakeDirectory { mode, .. } => {
                Self { directory_mode: Some(*mode), finish: finish(None), ..here }
            }
            Action::MakeSymlink { target, .. } => {
                Self { link_text: Some(target.clone()), finish: finish(None), ..here }
            }
            Action::MakeNode { mode, .. } => {
                Self { makes_node: true, finish: finish(Some(*mode)), ..here }
            }
            Action::Rename { to, .. } => {
                Self { target: to.to_bytes(), file_id: here.before, ..here }
            }
            Action::Exchange { other } => {
                let second = Some(here.path.clone());
                Self { target: other.to_bytes(), file_id: here.before, second, ..here }
            }
            Action::Link { to } => Self { file_id: here.before, ..Self::at(to, None) },
            Action::SetAttributes(_) => Self { file_id: here.before, ..here },
            Action::RemoveDirectory | Action::RemoveFile => here,
        }
    }

    /// For a removal: one of the file's other names, if it has any.
    pub(crate) fn leaving(self, name: Option<&RemotePath>) -> Self {
        Self { second: name.map(RemotePath::to_bytes).or(self.second.clone()), ..self }
    }

    pub(crate) fn to_publish(path: &RemotePath, current: Option<&Attributes>, staged: u64) -> Self {
        Self { file_id: Some(staged), ..Self::at(path, current) }
    }

    /// An append leaves the file where it is, so it counts as not applied. Its repeat has the
    /// bytes, and looks for them from `append_at` on.
    pub(crate) fn to_append(path: &RemotePath, file: &Attributes, begun_at: Option<u64>) -> Self {
        let append_at = Some(begun_at.unwrap_or(file.size));
        Self { file_id: Some(file.file_id), append_at, ..Self::at(path, Some(file)) }
    }

    /// It leaves the file where it is, and programs may have built on it since. So it is unclear
    /// whether one that was cut short has applied.
    pub(crate) fn to_overwrite(path: &RemotePath) -> Self {
        Self::at(path, None)
    }

    pub(super) fn size_before_append(&self) -> Option<u64> {
        self.append_at
    }

    pub(crate) fn by(self, ticket: &str) -> Self {
        Self { ticket: ticket.to_owned(), ..self }
    }

    fn at(path: &RemotePath, current: Option<&Attributes>) -> Self {
        let before = current.map(|current| current.file_id);
        Self { path: path.to_bytes(), before, target: path.to_bytes(), ..Self::default() }
    }

    pub(crate) fn file_before(&self) -> Option<u64> {
        self.before
    }

    pub(super) fn disturbs(&self, earlier: &Self) -> bool {
        let (Ok(tops), Ok(paths)) = (self.paths(), earlier.paths()) else { return true };
        paths.iter().any(|path| tops.iter().any(|top| path.is_within(top)))
    }

    pub(super) async fn examine(&self, store: &dyn Store) -> Result<Fate> {
        let [path, target] = self.paths()?;
        if store.lookup(&path).await?.map(|found| found.file_id) == self.before {
            return Ok(Fate::NotApplied);
        }
        let mut attributes = store.lookup(&target).await?;
        if !self.describes(attributes.as_ref()) {
            return Ok(Fate::Unclear);
        }
        let mut finish = AttributeUpdate::try_from(self.finish.clone().unwrap_or_default())?;
        if let Some(mode) = self.directory_mode.or(finish.mode) {
            finish.mode = Some(store.mode_of_new_entry(&path, mode).await?);
        }
        if !finish.is_empty() {
            let action = Action::SetAttributes(finish);
            attributes = store
                .apply(
                    Change { path: path.clone(), action },
                    None,
                    Default::default(),
                    Default::default(),
                )
                .await?
                .attributes;
        }
        tracing::info!(
            ticket = self.ticket,
            path = path.to_string(),
            "changed just before the last stop"
        );
        // The last run may have died before its fsync.
        store.make_durable(&path).await?;
        store.make_durable(&target).await?;
        let second = match self.second.clone() {
            Some(at) => store.lookup(&RemotePath::from_wire(at)?).await?.map(Box::new),
            None => None,
        };
        Ok(Fate::Applied(Outcome { attributes, second, ..Outcome::default() }.into()))
    }

    fn describes(&self, found: Option<&Attributes>) -> bool {
        if self.makes_node {
            return found.is_some_and(|found| matches!(found.kind, Kind::Fifo | Kind::Socket));
        }
        match (found, self.file_id, self.directory_mode, &self.link_text) {
            (None, None, None, None) => true,
            (Some(found), Some(id), ..) => found.file_id == id,
            (Some(found), _, Some(mode), _) => {
                // Until its chmod, it lacks what the server's umask took away.
                found.kind == Kind::Directory && found.mode & 0o777 & !mode == 0
            }
            (Some(found), _, _, Some(text)) => found.kind == Kind::Symlink && found.target == text,
            _ => false,
        }
    }

    fn paths(&self) -> Result<[RemotePath; 2]> {
        Ok([RemotePath::from_wire(self.path.clone())?, RemotePath::from_wire(self.target.clone())?])
    }
}
