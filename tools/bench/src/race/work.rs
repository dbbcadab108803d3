//! The rows of the race, what each measures, and who runs it how.

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use super::jobs::{Job, Part};
use super::system::{Family, Link, System};
use crate::row::Unit;

/// In the order in which they run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub(super) enum Work {
    /// From the start of the mount to its first stat, over ssh
    Ready,
    /// Unpack the tree, until it is on the server
    Untar,
    /// Read the tree with an empty cache, one file after another
    TreeCold,
    TreeWarm,
    /// `git status`, warm
    Git,
    /// The same with `--no-optional-locks`, so that git does not make and remove `index.lock`
    GitNoLock,
    LargeCold,
    LargeWarm,
    /// Change 4 KiB of the large file, until that is on the server
    Edit,
    /// Save the large file anew with a byte inserted
    Insert,
    TextCold,
    /// Opens through a second mount, straight after a close through the first
    Stale,
    /// A stat and a small read during a download
    Busy,
    /// 20 one-line appends to a large log, until they are on the server
    Appends,
    /// `tail -f` on that log, while a program on the server appends
    Follow,
    /// 20 SQLite commits to a large database, until they are on the server
    Commits,
    /// One append and one repeated edit, of a small and a huge file; needs 35 GiB of disk
    Sizes,
    /// `git checkout` of a branch that differs in 194 files
    Checkout,
    /// `sed -i` on a folder of sources, then `git commit`
    Sed,
    /// `make -j2` of 40 small C files
    Make,
    /// `rm -r` of a folder of sources, cold
    Remove,
    /// `git rebase` of five commits
    Rebase,
    /// `npm ci` from tarballs in the project
    Npm,
    /// `rsync -a` of a newer version into the project, cold
    Rsync,
}

/// Rows that share their files, their server and, where they are warm, their mount.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Group {
    Untar,
    Tree,
    Git,
    Large,
    Text,
    Stale,
    Busy,
    Log,
    Database,
    Sizes,
    Job(Job),
}

/// One line of the table, in its order. Less is better in all of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Measure {
    Ready,
    TreeCold,
    TreeWarm,
    LargeCold,
    TextCold,
    LargeWarm,
    Edit,
    EditUp,
    EditDown,
    Insert,
    InsertMoved,
    Untar,
    Git,
    GitNoLock,
    Stale,
    BusyStat,
    BusyOpen,
    Appends,
    Follow,
    Commits,
    AppendToSmall,
    AppendToHuge,
    EditOfSmall,
    EditOfHuge,
    Job(Job, Part),
}

impl Work {
    pub(super) fn group(self) -> Group {
        match self {
            Self::Ready | Self::Untar => Group::Untar,
            Self::TreeCold | Self::TreeWarm => Group::Tree,
            Self::Git | Self::GitNoLock => Group::Git,
            Self::LargeCold | Self::LargeWarm | Self::Edit | Self::Insert => Group::Large,
            Self::TextCold => Group::Text,
            Self::Stale => Group::Stale,
            Self::Busy => Group::Busy,
            Self::Appends | Self::Follow => Group::Log,
            Self::Commits => Group::Database,
            Self::Sizes => Group::Sizes,
            Self::Checkout => Group::Job(Job::Checkout),
            Self::Sed => Group::Job(Job::Sed),
            Self::Make => Group::Job(Job::Make),
            Self::Remove => Group::Job(Job::Remove),
            Self::Rebase => Group::Job(Job::Rebase),
            Self::Npm => Group::Job(Job::Npm),
            Self::Rsync => Group::Job(Job::Rsync),
        }
    }

    pub(super) fn job(self) -> Option<Job> {
        match self.group() {
            Group::Job(job) => Some(job),
            _ => None,
        }
    }

    /// What it runs besides git and the base system.
    pub(super) fn programs(self) -> &'static [&'static str] {
        match self.job() {
            Some(job) => job.programs(),
            None if self == Self::Commits => &["sqlite3"],
            None => &[],
        }
    }

    /// Whether a quick race runs it by default. One warm job and one cold one try the code that
    /// all jobs share, and need no program but git.
    pub(super) fn is_quick(self) -> bool {
        matches!(self.job(), None | Some(Job::Checkout | Job::Remove))
    }

    /// The line that shows a failure of this row.
    pub(super) fn measure(self) -> Measure {
        match self {
            Self::Ready => Measure::Ready,
            Self::Untar => Measure::Untar,
            Self::TreeCold => Measure::TreeCold,
            Self::TreeWarm => Measure::TreeWarm,
            Self::Git => Measure::Git,
            Self::GitNoLock => Measure::GitNoLock,
            Self::LargeCold => Measure::LargeCold,
            Self::LargeWarm => Measure::LargeWarm,
            Self::Edit => Measure::Edit,
            Self::Insert => Measure::Insert,
            Self::TextCold => Measure::TextCold,
            Self::Stale => Measure::Stale,
            Self::Busy => Measure::BusyStat,
            Self::Appends => Measure::Appends,
            Self::Follow => Measure::Follow,
            Self::Commits => Measure::Commits,
            Self::Sizes => Measure::AppendToSmall,
            Self::Checkout => Measure::Job(Job::Checkout, Part::Command),
            Self::Sed => Measure::Job(Job::Sed, Part::Command),
            Self::Make => Measure::Job(Job::Make, Part::Command),
            Self::Remove => Measure::Job(Job::Remove, Part::Command),
            Self::Rebase => Measure::Job(Job::Rebase, Part::Command),
            Self::Npm => Measure::Job(Job::Npm, Part::Command),
            Self::Rsync => Measure::Job(Job::Rsync, Part::Command),
        }
    }

    pub(super) fn is_for(self, system: System) -> bool {
        match system {
            _ if self == Self::Ready => system.uses_sshd(),
            _ if self.job().is_some() => system != System::LarderTls && !system.uses_sshd(),
            _ if self == Self::Sizes => matches!(system, System::Local | System::Larder),
            // rclone's descriptors never grow, and no program can append to JuiceFS's objects.
            _ if self == Self::Follow => matches!(system, System::Larder | System::Sshfs),
            System::Local => self.is_warm() || self == Self::Edit,
            System::LarderDelayed => self.writes() || self == Self::Git,
            _ => true,
        }
    }

    /// Whether this is a rival's row that spends nearly all of its time waiting for round trips.
    /// Those run once, several at a time.
    pub(super) fn only_waits(self, system: System, link: Link) -> bool {
        use System::{Juicefs, RcloneFast, Sshfs, SshfsFast};
        let system = if system == System::SshfsSsh { Sshfs } else { system };
        let waits = match self {
            Self::TreeCold | Self::Stale => true,
            Self::Untar => system != RcloneFast,
            Self::TreeWarm => matches!(system, Sshfs | SshfsFast | Juicefs),
            Self::Git | Self::GitNoLock => matches!(system, Sshfs | Juicefs),
            Self::LargeCold | Self::TextCold => matches!(system, Sshfs | SshfsFast),
            Self::LargeWarm => system == Sshfs,
            Self::Edit | Self::Insert | Self::Busy => false,
            // Their targets are multiples of a rival's time, which nothing else may lengthen.
            Self::Checkout | Self::Sed | Self::Remove | Self::Appends | Self::Commits => false,
            Self::Ready | Self::Follow | Self::Sizes => false,
            Self::Rebase | Self::Rsync => system.family() != Family::Rclone,
            // The compiler and Node.js need the processors.
            Self::Make | Self::Npm => false,
        };
        waits && system.is_rival() && link == Link::Relay
    }

    /// Whether the untimed pass before this row only waits, and leaves a cache that lasts.
    pub(super) fn warms_early(self, system: System, link: Link) -> bool {
        self.group() == Group::Git && link == Link::Relay && System::FAST_RIVALS.contains(&system)
    }

    /// The fewest and the most runs. One run of some rows is many trials already.
    pub(super) fn runs(self, system: System, wanted: u64) -> (u64, u64) {
        match self {
            Self::Stale | Self::Busy | Self::Follow | Self::Sizes => (1, 1),
            _ if system.is_rival() && self.writes() => (1, wanted),
            _ if self.job().is_some() => (wanted, wanted),
            // These take tens of milliseconds, and so vary most.
            _ if self.is_warm() => (wanted.min(2), 2 * wanted - 1),
            _ => (wanted.min(2), wanted),
        }
    }

    fn is_warm(self) -> bool {
        matches!(self, Self::TreeWarm | Self::LargeWarm | Self::Git | Self::GitNoLock)
    }

    fn writes(self) -> bool {
        matches!(self, Self::Untar | Self::Edit | Self::Insert | Self::Stale)
            || matches!(self, Self::Appends | Self::Commits)
            || self.job().is_some()
    }
}

impl Measure {
    pub(super) fn title(self) -> String {
        let title = match self {
            Self::Job(job, part) => return job.title(part),
            Self::Ready => "Mount, until its first stat",
            Self::TreeCold => "Read the tree, cold",
            Self::TreeWarm => "Read the tree, warm",
            Self::LargeCold => "Read the large file, cold",
            Self::TextCold => "Read the text, cold",
            Self::LargeWarm => "Read the large file, warm",
            Self::Edit => "Change 4 KiB, until on the server",
            Self::EditUp => "Change 4 KiB: bytes sent",
            Self::EditDown => "Change 4 KiB: bytes received",
            Self::Insert => "Save with a byte inserted, until on the server",
            Self::InsertMoved => "Save with a byte inserted: bytes moved",
            Self::Untar => "Untar the tree, until on the server",
            Self::Git => "git status, warm",
            Self::GitNoLock => "git --no-optional-locks status, warm",
            Self::Stale => "Stale opens in 20",
            Self::BusyStat => "A cold stat during a download",
            Self::BusyOpen => "A cold 4 KiB read during a download",
            Self::Appends => "20 appends to a log, until on the server",
            Self::Follow => "tail -f: a line's delay",
            Self::Commits => "20 SQLite commits, until on the server",
            Self::AppendToSmall => "One append to 1 MiB",
            Self::AppendToHuge => "One append to the huge file",
            Self::EditOfSmall => "One repeated 4 KiB edit of 1 MiB",
            Self::EditOfHuge => "One repeated 4 KiB edit of the huge file",
        };
        title.to_owned()
    }

    pub(super) fn unit(self) -> Unit {
        match self {
            Self::EditUp | Self::EditDown | Self::InsertMoved => Unit::Bytes,
            Self::Job(_, Part::Sent) => Unit::Bytes,
            Self::Stale => Unit::Count,
            _ => Unit::Seconds,
        }
    }
}
