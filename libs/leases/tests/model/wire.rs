//! The messages, and the network that carries them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use larder_leases::{Caller, Claim, Millis, Subject, Ticket, Token, Touch};
use larder_proto::RemotePath;

/// Versions are numbered in the order in which their writes take effect.
pub(crate) type Version = u8;

/// The one file. It is read by its name, or in its directory's listing.
pub(crate) fn file() -> RemotePath {
    RemotePath::parse(b"d/f").unwrap()
}

pub(crate) fn directory() -> RemotePath {
    RemotePath::parse(b"d").unwrap()
}

/// All that is in flight between one proxy and the server.
#[derive(Clone, Default, Hash, PartialEq)]
pub(crate) struct Link {
    /// The generation of the stream that the proxy listens to.
    pub generation: u64,
    /// The proxy learns of it once it has heard all of `down`.
    pub is_broken: bool,
    /// Nothing passes any more, and neither side is told.
    pub is_isolated: bool,
    /// By generation, in order within each: a stream that was given up may still deliver.
    pub up: Vec<(u64, Up)>,
    pub down: VecDeque<Down>,
    /// In no order, like the replies.
    pub requests: BTreeMap<Ticket, Call>,
    pub replies: BTreeMap<Ticket, Option<Reply>>,
}

#[derive(Clone, Hash, PartialEq)]
pub(crate) enum Up {
    Hello(Vec<Claim>),
    Renew,
    Acknowledge(Ticket),
    Own { ticket: Ticket, claim: Claim, is_exclusive: bool, waits: bool },
    Release(Token),
    Downgrade(Token),
}

#[derive(Clone, Hash, PartialEq)]
pub(crate) enum Down {
    Welcome(Vec<Token>),
    /// The hello had claims, and the lease that they were made under has ended.
    Lapsed,
    Renewed(Millis),
    CallBack(Ticket, Vec<Touch>),
    Owned {
        token: Token,
        may_delay: bool,
    },
    Refused(Token),
    Recall(Token),
}

#[derive(Clone, Hash, PartialEq)]
pub(crate) struct Call {
    pub caller: Option<Caller>,
    pub purpose: Purpose,
}

#[derive(Clone, Hash, PartialEq)]
pub(crate) enum Purpose {
    Read(Subject),
    Publish { session: Option<Token> },
    WriteBack { version: Version, seen: Version, passes: Option<Token> },
    MakeDirectory { passes: Option<Token> },
    Batch { steps: Vec<Delayed>, passes: Option<Token> },
}

/// One step in an owned directory. Its version is also its id.
#[derive(Clone, Copy, Hash, PartialEq)]
pub(crate) struct Delayed {
    pub version: Version,
    pub seen: Version,
}

#[derive(Clone, Hash, PartialEq)]
pub(crate) enum Reply {
    Done { version: Version, leased: BTreeSet<Subject> },
    Refused,
}

impl Purpose {
    pub(crate) fn touches(&self) -> Vec<Touch> {
        match self {
            Self::Read(_) => Vec::new(),
            Self::MakeDirectory { .. } => vec![Touch::deep(directory())],
            _ => vec![Touch::deep(file())],
        }
    }
}

impl Link {
    pub(crate) fn send(&mut self, message: Up) {
        if !self.is_broken && !self.is_isolated {
            self.up.push((self.generation, message));
        }
    }

    /// The generations that have a message for the server.
    pub(crate) fn speaking(&self) -> BTreeSet<u64> {
        self.up.iter().map(|(generation, _)| *generation).collect()
    }

    pub(crate) fn take_up(&mut self, generation: u64) -> Option<Up> {
        let first = self.up.iter().position(|(sent_in, _)| *sent_in == generation)?;
        Some(self.up.remove(first).1)
    }

    pub(crate) fn cut(&mut self) {
        self.is_broken = true;
        self.up.clear();
        self.down.clear();
    }

    pub(crate) fn isolate(&mut self) {
        *self = Self { generation: self.generation, is_isolated: true, ..Self::default() };
    }
}
