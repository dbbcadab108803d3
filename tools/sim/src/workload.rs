//! Chooses what programs do next. There are few names, so that they keep meeting each other.

use larder_proto::{Action, AttributeUpdate, Change, Kind, RemotePath, Timestamp};

use crate::history::{Call, History};
use crate::kernel::{between, one_in, pick};
use crate::plan::Plan;
use crate::tree::{Node, SET_SECONDS_MAX, TARGET, Tree, labelling};

const DEPTH_MAX: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Job {
    Stat,
    List,
    Read,
    Write,
    CreateNew,
    Append,
    AppendExclusively,
    AppendUnderLock,
    /// Writes at the end, without `O_APPEND`.
    Edit,
    /// Gives another file its content, and writes at the end of that.
    Copy,
    Follow,
    MakeDirectory,
    MakeSymlink,
    RemoveFile,
    RemoveDirectory,
    RenameFile,
    RenameDirectory,
    SetAttributes,
    SetXattr,
    MakeFifo,
    Link,
    Exchange,
    Sync,
}

/// What all programs and the simulator share.
pub(crate) struct Workload {
    pub plan: Plan,
    pub history: History,
    pub jobs_left: u64,
    /// No job begins meanwhile.
    pub is_held: bool,
    /// Roughly what is there, so that most calls succeed. No check relies on it.
    pub guess: Tree,
    /// The next job often goes there too, as a real program's would.
    latest: RemotePath,
}

impl Job {
    pub(crate) const READING: &[Self] = &[Self::Stat, Self::List, Self::Read, Self::Follow];
    pub(crate) const CHANGING: &[Self] = &[
        Self::MakeDirectory,
        Self::RemoveFile,
        Self::RemoveDirectory,
        Self::RenameFile,
        Self::RenameDirectory,
        Self::SetAttributes,
    ];
    pub(crate) const ALL: &[Self] = &[
        Self::Stat,
        Self::List,
        Self::Read,
        Self::Write,
        Self::CreateNew,
        Self::Append,
        Self::AppendExclusively,
        Self::AppendUnderLock,
        Self::Edit,
        Self::Copy,
        Self::Follow,
        Self::MakeDirectory,
        Self::MakeSymlink,
        Self::RemoveFile,
        Self::RemoveDirectory,
        Self::RenameFile,
        Self::RenameDirectory,
        Self::SetAttributes,
        Self::SetXattr,
        Self::MakeFifo,
        Self::Link,
        Self::Exchange,
        Self::Sync,
    ];
}

impl Workload {
    pub(crate) fn new(plan: Plan) -> Self {
        let (history, is_held, guess, latest) = Default::default();
        Self { jobs_left: plan.jobs, plan, history, is_held, guess, latest }
    }

    pub(crate) fn path_for(&mut self, job: Job) -> RemotePath {
        use Job::*;
        self.latest = match job {
            _ if one_in(4) && !self.latest.is_root() => self.latest.clone(),
            _ if one_in(10) => self.place(None),
            List => self.existing(|node| node.kind == Kind::Directory),
            Stat | SetAttributes | SetXattr => self.existing(|_| true),
            Exchange => self.below_root(|_| true),
            CreateNew | MakeDirectory | MakeSymlink | MakeFifo => self.place(Some(Kind::Directory)),
            Write if one_in(2) => self.place(Some(Kind::Directory)),
            RemoveDirectory | RenameDirectory => self.below_root(|it| it.kind == Kind::Directory),
            RemoveFile | RenameFile | Link => self.below_root(|it| it.kind != Kind::Directory),
            _ => self.below_root(|it| it.kind == Kind::File),
        };
        self.latest.clone()
    }

    /// `None` for a job that is no [`Change`].
    pub(crate) fn change_for(&mut self, job: Job, path: RemotePath) -> Option<Change> {
        let mode = pick(&[0o755, 0o750, 0o700]);
        let action = match job {
            Job::MakeDirectory => Action::MakeDirectory { mode, owner: Default::default() },
            Job::MakeSymlink => {
                Action::MakeSymlink { target: TARGET.into(), owner: Default::default() }
            }
            Job::MakeFifo => Action::MakeNode { kind: Kind::Fifo, mode, owner: Default::default() },
            Job::Link => {
                self.latest = self.place(Some(Kind::Directory));
                Action::Link { to: self.latest.clone() }
            }
            Job::Exchange => Action::Exchange { other: self.below_root(|_| true) },
            Job::SetXattr => {
                let xattrs = labelling(pick(&[None, Some(1), Some(2)]));
                Action::SetAttributes(AttributeUpdate { xattrs, ..Default::default() })
            }
            Job::RemoveFile => Action::RemoveFile,
            Job::RemoveDirectory => Action::RemoveDirectory,
            Job::RenameFile | Job::RenameDirectory => {
                self.latest = self.place(Some(Kind::Directory));
                Action::Rename { to: self.latest.clone(), no_replace: one_in(6) }
            }
            Job::SetAttributes => {
                let time = Some(Timestamp::new(between(1..=SET_SECONDS_MAX as u64) as i64, 0));
                let (mode, modified) =
                    pick(&[(Some(mode), None), (None, time), (Some(mode), time)]);
                Action::SetAttributes(AttributeUpdate { mode, modified, ..Default::default() })
            }
            _ => return None,
        };
        Some(Change { path, action })
    }

    /// The call has succeeded.
    pub(crate) fn learn(&mut self, call: &Call) {
        let _ = match call {
            Call::Change(change) => self.guess.apply(change),
            Call::Close(close) => self.guess.publish(&close.path, Node::new(Kind::File, 0), false),
            _ => Ok(None),
        };
    }

    fn existing(&self, is_wanted: impl Fn(&Node) -> bool) -> RemotePath {
        self.any(|_, node| is_wanted(node)).unwrap_or_default()
    }

    fn below_root(&self, is_wanted: impl Fn(&Node) -> bool) -> RemotePath {
        let found = self.any(|path, node| !path.is_root() && is_wanted(node));
        found.unwrap_or_else(|| self.place(Some(Kind::Directory)))
    }

    /// A name in something of this kind, or of any.
    fn place(&self, kind: Option<Kind>) -> RemotePath {
        let above = self.any(|path, node| {
            path.ancestors().count() <= DEPTH_MAX && kind.is_none_or(|kind| kind == node.kind)
        });
        let text = format!("{}/{}", above.unwrap_or_default(), pick(self.plan.names));
        RemotePath::parse(text.as_bytes()).expect("the plan's names are valid")
    }

    fn any(&self, is_wanted: impl Fn(&RemotePath, &Node) -> bool) -> Option<RemotePath> {
        let all = Vec::from_iter(self.guess.0.iter().filter(|(path, node)| is_wanted(path, node)));
        (!all.is_empty()).then(|| pick(&all).0.clone())
    }
}
