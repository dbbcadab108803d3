//! What a history is checked against.

use std::collections::BTreeMap;
use std::time::Duration;

use porcupine_rs::{CheckResult, Model, Operation};

pub(super) fn check(history: &[Operation<Files>]) -> CheckResult {
    porcupine_rs::check_operations_timeout(history, Duration::from_secs(30))
}

/// Each file is a register that holds the stamp of its last close, or nothing.
#[derive(Clone, Debug)]
pub(super) struct Files;

#[derive(Clone, Copy, Debug)]
pub(super) enum Event {
    Opened(Option<u64>),
    Published(u64),
    /// An exclusive creation that succeeded.
    Created(u64),
    /// An exclusive creation that did not.
    FoundPresent,
    Unlinked,
    /// The close of an exclusive or if-unchanged session: nothing came between it and its open.
    Swapped {
        seen: u64,
        stamp: u64,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Certainty {
    Happened,
    /// A change that failed, and may apply all the same. It never returns, so an order can also
    /// put it after everything else.
    InDoubt,
}

impl Model for Files {
    type State = Option<u64>;
    type Op = (&'static str, Event, Certainty);
    type Metadata = ();

    fn partition_operations(history: &[Operation<Self>]) -> Vec<Vec<Operation<Self>>> {
        let mut by_file = BTreeMap::<_, Vec<_>>::new();
        for operation in history {
            by_file.entry(operation.op.0).or_default().push(operation.clone());
        }
        by_file.into_values().collect()
    }

    fn init() -> Self::State {
        None
    }

    fn step(&state: &Self::State, &(_, event, certainty): &Self::Op) -> (bool, Self::State) {
        let (is_possible, next) = match event {
            Event::Opened(seen) => (seen == state, state),
            Event::Published(stamp) => (true, Some(stamp)),
            Event::Created(stamp) => (state.is_none(), Some(stamp)),
            Event::FoundPresent => (state.is_some(), state),
            Event::Unlinked => (state.is_some(), None),
            Event::Swapped { seen, stamp } => (state == Some(seen), Some(stamp)),
        };
        if is_possible { (true, next) } else { (certainty == Certainty::InDoubt, state) }
    }
}
