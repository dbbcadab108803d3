//! Changes to the tree, other than new content for a file.

use bytes::Bytes;

use crate::limits::PATH_BYTES_MAX;
use crate::wire::change as sent;
use crate::{AttributeUpdate, Errno, Error, Kind, Owner, RemotePath, Result, required, wire};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    pub path: RemotePath,
    pub action: Action,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    MakeDirectory {
        mode: u32,
        owner: Owner,
    },
    RemoveDirectory,
    RemoveFile,
    Rename {
        to: RemotePath,
        no_replace: bool,
    },
    MakeSymlink {
        target: Bytes,
        owner: Owner,
    },
    /// A FIFO or a socket.
    MakeNode {
        kind: Kind,
        mode: u32,
        owner: Owner,
    },
    SetAttributes(AttributeUpdate),
    /// Gives the entry a further name.
    Link {
        to: RemotePath,
    },
    Exchange {
        other: RemotePath,
    },
}

impl Change {
    /// Checks a change, reading its paths with `path`: strictly at the server, kindly at a proxy.
    pub fn from_wire(
        change: wire::Change,
        path: impl Fn(Bytes) -> Result<RemotePath>,
    ) -> Result<Self> {
        let action = match required(change.action, "action")? {
            sent::Action::MakeDirectory(make) => Action::MakeDirectory {
                mode: make.mode & AttributeUpdate::MODE_MASK,
                owner: make.owner.into(),
            },
            sent::Action::RemoveDirectory(_) => Action::RemoveDirectory,
            sent::Action::RemoveFile(_) => Action::RemoveFile,
            sent::Action::Rename(rename) => {
                Action::Rename { to: path(rename.to)?, no_replace: rename.no_replace }
            }
            sent::Action::MakeSymlink(link) if link.target.len() > PATH_BYTES_MAX => {
                return Err(Errno::ENAMETOOLONG.into());
            }
            sent::Action::MakeSymlink(link) if link.target.contains(&0) => {
                return Err(Error::new(Errno::EINVAL, "a symlink's target cannot hold a NUL"));
            }
            sent::Action::MakeSymlink(link) => {
                Action::MakeSymlink { target: link.target, owner: link.owner.into() }
            }
            sent::Action::MakeLink(link) => Action::Link { to: path(link.to)? },
            sent::Action::Exchange(exchange) => Action::Exchange { other: path(exchange.other)? },
            sent::Action::MakeNode(make) => {
                let kind = match make.kind() {
                    wire::Kind::Fifo => Kind::Fifo,
                    wire::Kind::Socket => Kind::Socket,
                    _ => return Err(Error::new(Errno::EPERM, "a node must be a FIFO or a socket")),
                };
                let (mode, owner) = (make.mode & AttributeUpdate::MODE_MASK, make.owner.into());
                Action::MakeNode { kind, mode, owner }
            }
            sent::Action::SetAttributes(update) => Action::SetAttributes(update.try_into()?),
        };
        Ok(Self { path: path(change.path)?, action })
    }

    /// The one or two paths that the change touches.
    pub fn paths(&self) -> impl Iterator<Item = &RemotePath> {
        std::iter::once(&self.path).chain(self.action.target())
    }

    /// What it does to tables that go by path, as renames that follow each other.
    pub fn moves(&self) -> Vec<(RemotePath, RemotePath)> {
        let (path, aside) = (self.path.clone(), RemotePath::aside());
        match &self.action {
            Action::Rename { to, .. } if *to != path => vec![(path, to.clone())],
            Action::Exchange { other } if *other != path => {
                vec![(path.clone(), aside.clone()), (other.clone(), path), (aside, other.clone())]
            }
            _ => Vec::new(),
        }
    }
}

impl Action {
    /// Whether it leaves what was at its path, under a new name or with new attributes.
    pub fn keeps_content(&self) -> bool {
        self.target().is_some() || matches!(self, Self::SetAttributes(_))
    }

    /// The second path, at which it leaves what was at the first.
    pub fn target(&self) -> Option<&RemotePath> {
        match self {
            Self::Rename { to, .. } | Self::Link { to } | Self::Exchange { other: to } => Some(to),
            _ => None,
        }
    }

    pub fn target_mut(&mut self) -> Option<&mut RemotePath> {
        match self {
            Self::Rename { to, .. } | Self::Link { to } | Self::Exchange { other: to } => Some(to),
            _ => None,
        }
    }

    /// Whether it makes a new entry, and so fails where there is one.
    pub fn makes(&self) -> bool {
        matches!(
            self,
            Self::MakeDirectory { .. } | Self::MakeSymlink { .. } | Self::MakeNode { .. }
        )
    }

    /// To whom it gives the entry.
    pub fn owner(&self) -> Owner {
        match self {
            Self::MakeDirectory { owner, .. }
            | Self::MakeSymlink { owner, .. }
            | Self::MakeNode { owner, .. }
            | Self::SetAttributes(AttributeUpdate { owner, .. }) => *owner,
            _ => Owner::default(),
        }
    }

    /// For a log.
    pub fn word(&self) -> &'static str {
        match self {
            Self::MakeDirectory { .. } => "mkdir",
            Self::RemoveDirectory => "rmdir",
            Self::RemoveFile => "remove",
            Self::Rename { .. } => "rename",
            Self::MakeSymlink { .. } => "symlink",
            Self::MakeNode { .. } => "mknod",
            Self::Link { .. } => "link",
            Self::Exchange { .. } => "exchange",
            Self::SetAttributes(_) => "set-attributes",
        }
    }
}

impl From<Change> for wire::Change {
    fn from(change: Change) -> Self {
        let action = match change.action {
            Action::MakeDirectory { mode, owner } => {
                sent::Action::MakeDirectory(sent::MakeDirectory { mode, owner: owner.into() })
            }
            Action::RemoveDirectory => sent::Action::RemoveDirectory(sent::RemoveDirectory {}),
            Action::RemoveFile => sent::Action::RemoveFile(sent::RemoveFile {}),
            Action::Rename { to, no_replace } => {
                sent::Action::Rename(sent::Rename { to: to.to_bytes(), no_replace })
            }
            Action::MakeSymlink { target, owner } => {
                sent::Action::MakeSymlink(sent::MakeSymlink { target, owner: owner.into() })
            }
            Action::Link { to } => sent::Action::MakeLink(sent::MakeLink { to: to.to_bytes() }),
            Action::Exchange { other } => {
                sent::Action::Exchange(sent::Exchange { other: other.to_bytes() })
            }
            Action::MakeNode { kind, mode, owner } => {
                let (kind, owner) = (wire::Kind::from(kind).into(), owner.into());
                sent::Action::MakeNode(sent::MakeNode { kind, mode, owner })
            }
            Action::SetAttributes(update) => sent::Action::SetAttributes(update.into()),
        };
        Self { path: change.path.to_bytes(), action: Some(action) }
    }
}
