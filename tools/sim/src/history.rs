//! Every call that a program has made, with its answer, and the events that excuse a broken promise.

use std::collections::BTreeMap;
use std::fmt;

use larder_proto::{Change, Errno, FileId, Name, RemotePath, Timestamp};

use crate::kernel::{self, Host, Millis, Moment, moment};
use crate::text::{Text, WriteId};
use crate::trace::note;
use crate::tree::{Shown, Tree};

#[derive(Default)]
pub(crate) struct History {
    pub calls: Vec<Record>,
    /// From then on, proxies may have gone past another's unsent changes.
    pub exposed: Option<Moment>,
    /// From then on, changes may have been lost, or made behind the leases' back.
    pub disturbed: Option<Moment>,
    /// A proxy has lost power, and may lose what it has acknowledged within these times.
    pub power_cuts: Vec<(Host, std::ops::RangeInclusive<Millis>)>,
    /// A proxy's log was damaged.
    pub damages: Vec<(Host, Moment)>,
    /// Each time for which a program was sure to hold a file's exclusive lock.
    pub locks: Vec<(FileId, std::ops::Range<Moment>)>,
    pub has_faults: bool,
    last_kills: BTreeMap<Host, Moment>,
    last_write: WriteId,
}

#[derive(Clone)]
pub(crate) struct Record {
    pub host: Host,
    pub call: Call,
    pub answer: Answer,
    pub began: Moment,
    /// `Moment::MAX` for as long as it may still take effect.
    pub ended: Moment,
    pub ended_at: Millis,
}

#[derive(Clone, Debug)]
pub(crate) enum Call {
    Stat(RemotePath),
    List(RemotePath),
    /// An open, and a read of all that is there.
    Read(RemotePath),
    /// An open that reads nothing.
    Open {
        path: RemotePath,
        create_new: bool,
    },
    Close(Close),
    Change(Change),
    /// The simulator's own look at the export.
    Export,
}

#[derive(Clone, Debug)]
pub(crate) struct Close {
    pub path: RemotePath,
    pub write: WriteId,
    /// All that the session has, and the part of that which it has written.
    pub text: Text,
    pub added: Text,
    /// If it makes a new file.
    pub mode: u32,
    pub manner: Manner,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Manner {
    Replace,
    CreateNew,
    Append,
    /// Nobody else can have changed what the session has read, or made a file where there was none.
    Exclusive(Option<Text>),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Answer {
    Done,
    Entry(Option<Shown>, Mtime),
    Names(Vec<(Name, Shown)>),
    Text(Option<Text>),
    Tree(Tree),
    /// As a local file system could answer.
    Refused(Errno),
    /// It had no effect, and tells nothing.
    Failed(Errno),
    /// It may take effect at any time, or never.
    Unknown,
    /// As `Unknown`, and its content must not be lost.
    Parked,
}

/// Of a directory. The reference has none, so any two are equal.
#[derive(Clone, Copy, Default)]
pub(crate) struct Mtime(pub Option<Timestamp>);

impl History {
    pub(crate) fn next_write(&mut self) -> WriteId {
        self.last_write += 1;
        self.last_write
    }

    /// Returns its number.
    pub(crate) fn begin(&mut self, call: Call) -> usize {
        note!("#{} {call:?}", self.calls.len());
        let (host, answer, began) = (kernel::running(), Answer::Unknown, moment());
        self.calls.push(Record { host, call, answer, began, ended: Moment::MAX, ended_at: 0 });
        self.calls.len() - 1
    }

    pub(crate) fn end(&mut self, number: usize, answer: Answer) {
        note!("#{number}   -> {answer:?}");
        let record = &mut self.calls[number];
        if !matches!(answer, Answer::Unknown | Answer::Parked) {
            record.ended = moment();
        }
        (record.answer, record.ended_at) = (answer, kernel::now());
    }

    pub(crate) fn expose(&mut self) {
        self.exposed.get_or_insert_with(moment);
    }

    /// A change shows on its own proxy just before it is in the log, and its call returns just after.
    /// So a kill can take back one that another program there has seen.
    pub(crate) fn note_kill(&mut self, proxy: Host) {
        let since = self.last_kills.insert(proxy, moment()).unwrap_or_default();
        let own = || self.calls.iter().filter(|it| it.host == proxy && it.began > since);
        let mut under_way = own().filter(|it| it.is_in_doubt() && it.ended_at == 0);
        let is_overlapped = |change: &Record| {
            own().any(|other| other.ended != Moment::MAX && other.ended > change.began)
        };
        if under_way.any(is_overlapped) {
            self.disturb();
        }
    }

    pub(crate) fn disturb(&mut self) {
        self.disturbed.get_or_insert_with(moment);
    }
}

impl Call {
    pub(crate) fn changes(&self) -> bool {
        matches!(self, Self::Close(_) | Self::Change(_))
    }
}

impl Record {
    pub(crate) fn may_have_applied(&self) -> bool {
        self.call.changes() && !matches!(self.answer, Answer::Refused(_) | Answer::Failed(_))
    }

    pub(crate) fn is_in_doubt(&self) -> bool {
        self.call.changes() && self.ended == Moment::MAX
    }
}

impl PartialEq for Mtime {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl fmt::Debug for Mtime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.map_or(Ok(()), |time| write!(f, "{}.{:09}", time.seconds(), time.nanos()))
    }
}
