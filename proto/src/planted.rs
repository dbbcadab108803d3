//! Bugs that a test can switch on, to show that the simulator would catch them.
//!
//! Without the feature `planted-faults` none can be, and the compiler drops the code for them.

macro_rules! bugs {
    ($($(#[$about:meta])* $name:ident,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Bug { $($(#[$about])* $name,)* }

        impl Bug {
            pub const ALL: &[Self] = &[$(Self::$name,)*];
        }
    };
}

bugs! {
    /// A proxy answers a recall before it has sent what the recall depends on.
    CedesBeforeSending,
    /// The server grants a delegation without calling back those who have its top cached.
    GrantsWithoutCallbacks,
    /// The server lets a change proceed without calling back.
    ChangesWithoutCallbacks,
    /// A proxy keeps an answer that a callback has overtaken.
    CachesSpoiledAnswer,
    /// A proxy takes its lease to run for twice the term.
    OutlivesLease,
    /// A proxy goes on using its cached names under a new lease.
    KeepsNamesAcrossStreams,
    /// A restarted server waits for no earlier lease.
    RestartsWithoutRoster,
    /// An exclusive session publishes without naming the ownership that it relies on.
    PublishesWithoutToken,
    /// An entry that the server may have applied gives way to a later one.
    MergesEntryInDoubt,
    /// An entry overtakes one that it builds on.
    IgnoresDependencies,
    /// A delayed rename or removal does not check what it expects.
    RemovesUnchecked,
    /// The server forgets the marks of journals when it restarts, and so applies a batch twice.
    ForgetsMarks,
    /// Entries go to whichever export answers at the address.
    SendsToAnyExport,
    /// A damaged entry of the log is dropped without a report.
    DropsDamageSilently,
    /// An entry whose chunks cannot be read for now is erased.
    ErasesUnreadable,
    /// The log is synced, and the chunks that it names are not.
    SyncsNoChunks,
}

#[cfg(feature = "planted-faults")]
static PLANTED: std::sync::OnceLock<Bug> = std::sync::OnceLock::new();

impl Bug {
    /// For the rest of this process, which can have only one.
    #[cfg(feature = "planted-faults")]
    pub fn plant(self) {
        PLANTED.get_or_init(|| self);
    }

    #[inline]
    pub fn is_planted(self) -> bool {
        #[cfg(feature = "planted-faults")]
        if PLANTED.get() == Some(&self) {
            return true;
        }
        false
    }
}
