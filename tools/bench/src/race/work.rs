//! The rows of the race, what each measures, and who runs it how.

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use super::system::{Link, System};
use crate::row::Unit;

/// In the order in which they run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub(super) enum Work {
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
}

/// One line of the table, in its order. Less is better in all of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Measure {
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
}

impl Work {
    pub(super) fn group(self) -> Group {
        match self {
            Self::Untar => Group::Untar,
            Self::TreeCold | Self::TreeWarm => Group::Tree,
            Self::Git | Self::GitNoLock => Group::Git,
            Self::LargeCold | Self::LargeWarm | Self::Edit | Self::Insert => Group::Large,
            Self::TextCold => Group::Text,
            Self::Stale => Group::Stale,
            Self::Busy => Group::Busy,
        }
    }

    /// The line that shows a failure of this row.
    pub(super) fn measure(self) -> Measure {
        match self {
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
        }
    }

    pub(super) fn is_for(self, system: System) -> bool {
        match system {
            System::Local => self.is_warm() || self == Self::Edit,
            System::LarderDelayed => self.writes() || self == Self::Git,
            _ => true,
        }
    }

    /// Whether this is a rival's row that spends nearly all of its time waiting for round trips.
    /// Those run once, several at a time.
    pub(super) fn only_waits(self, system: System, link: Link) -> bool {
        use System::{Juicefs, RcloneFast, Sshfs, SshfsFast};
        let waits = match self {
            Self::TreeCold | Self::Stale => true,
            Self::Untar => system != RcloneFast,
            Self::TreeWarm => matches!(system, Sshfs | SshfsFast | Juicefs),
            Self::Git | Self::GitNoLock => matches!(system, Sshfs | Juicefs),
            Self::LargeCold | Self::TextCold => matches!(system, Sshfs | SshfsFast),
            Self::LargeWarm => system == Sshfs,
            Self::Edit | Self::Insert | Self::Busy => false,
        };
        waits && system.is_rival() && link == Link::Relay
    }

    /// Whether the untimed pass before this row only waits, and leaves a cache that lasts.
    pub(super) fn warms_early(self, system: System, link: Link) -> bool {
        self.group() == Group::Git && link == Link::Relay && System::FAST_RIVALS.contains(&system)
    }

    /// The fewest and the most runs. One run of `stale` or `busy` is many trials already.
    pub(super) fn runs(self, system: System, wanted: u64) -> (u64, u64) {
        match self {
            Self::Stale | Self::Busy => (1, 1),
            _ if system.is_rival() && self.writes() => (1, wanted),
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
    }
}

impl Measure {
    pub(super) fn title(self) -> &'static str {
        match self {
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
        }
    }

    pub(super) fn unit(self) -> Unit {
        match self {
            Self::EditUp | Self::EditDown | Self::InsertMoved => Unit::Bytes,
            Self::Stale => Unit::Count,
            _ => Unit::Seconds,
        }
    }
}
