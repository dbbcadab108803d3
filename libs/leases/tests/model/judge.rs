//! What an observer of all machines knows, and the properties judged from it. Nothing here
//! influences the server or a proxy, apart from the numbering of versions.

use std::collections::BTreeSet;

use larder_leases::{Ticket, Token};
use stateright::Property;

use crate::wire::Version;
use crate::world::{Scenario, TERM, World};

pub(crate) const FRESH: &str = "no read is older than a close or a read that ended before it began";
pub(crate) const ONE_OWNER: &str = "never two owners";
pub(crate) const FENCED: &str = "a late publish is refused";
pub(crate) const NOT_DIVERTED: &str = "a delayed write is a conflict only after its lease ran out";
pub(crate) const IN_ORDER: &str = "claims are granted in order of arrival";
pub(crate) const NOT_STUCK: &str = "no waiter is stuck";
pub(crate) const ONE_TERM: &str = "a silent proxy delays others by at most one term, once";
pub(crate) const FLUSHED: &str = "others go ahead only once a live owner's steps are on the server";
pub(crate) const IN_SEQUENCE: &str = "steps apply in order, and once";

pub(crate) fn promises() -> Vec<Property<Scenario>> {
    vec![
        Property::always(FRESH, |_, world: &World| !world.saw(Event::StaleRead)),
        Property::always(ONE_OWNER, |_, world: &World| world.owners() <= 1),
        Property::always(FENCED, |_, world: &World| !world.saw(Event::LatePublish)),
        Property::always(NOT_DIVERTED, |_, world: &World| !world.saw(Event::WrongConflict)),
        Property::always(IN_ORDER, |_, world: &World| !world.saw(Event::QueueJumped)),
        Property::always(FLUSHED, |_, world: &World| !world.saw(Event::StepOvertaken)),
        Property::always(IN_SEQUENCE, |_, world: &World| !world.saw(Event::StepOutOfTurn)),
        Property::always(NOT_STUCK, |_, world: &World| !world.has_given_up()),
        Property::always(ONE_TERM, |scenario: &Scenario, world: &World| {
            world.waited <= TERM * world.silences(scenario)
        }),
    ]
}

macro_rules! events {
    ($($name:ident),* $(,)?) => {
        /// Something that happened in the last step.
        #[derive(Clone, Copy, Debug, Hash, PartialEq)]
        pub(crate) enum Event { $($name),* }

        impl Event {
            pub(crate) fn is_reached(self) -> Property<Scenario> {
                match self {
                    $(Self::$name => Property::sometimes(stringify!($name), |_, world: &World| {
                        world.saw(Self::$name)
                    })),*
                }
            }
        }
    };
}

events! {
    // Broken promises.
    StaleRead, LatePublish, WrongConflict, QueueJumped, StepOvertaken, StepOutOfTurn,
    // What a scenario has to reach to mean anything.
    CacheHit, SpoiledAnswer, ChangeInDoubt, Renewed, Expired, WaitedForExpiry, WaitedAfterRestart,
    TwoQueued, LateRefused, BusyRefused, ClaimStood, ClaimFell, DelayedClose, Recalled,
    RecallOvertookGrant, Downgraded, Conflict, RepeatedWriteBack, StepAwaited,
    StepForfeited, RepeatedStep, ClaimedAhead, ReservationInterrupted,
}

#[derive(Clone, Default, Hash, PartialEq)]
pub(crate) struct Judge {
    pub events: Vec<Event>,
    latest: Version,
    /// Versions that a client has closed or read.
    pub known: BTreeSet<Version>,
    /// Unsent when their owner's lease ran out: Fresh no longer covers them.
    pub forfeited: BTreeSet<Version>,
    /// Versions that have been on the server's disk.
    pub stored: BTreeSet<Version>,
    /// Acknowledged steps that the server has not dealt with, oldest first.
    pub unapplied: Vec<Version>,
    /// Undecided claims, in order of arrival.
    pub queue: Vec<Ticket>,
    /// The last claim granted.
    pub granted: Option<Token>,
    /// Somebody else has published since that grant.
    pub is_overtaken: bool,
}

impl Judge {
    pub(crate) fn note_if(&mut self, happened: bool, event: Event) {
        self.events.extend(happened.then_some(event));
    }

    pub(crate) fn next_version(&mut self) -> Version {
        self.latest += 1;
        self.latest
    }

    /// `known` is as of the read's start.
    pub(crate) fn read(&mut self, known: &BTreeSet<Version>, version: Version) {
        let is_stale = known.difference(&self.forfeited).any(|known| *known > version);
        self.note_if(is_stale, Event::StaleRead);
        self.known.insert(version);
    }

    /// A read, change or claim goes ahead for a proxy that has no steps of its own.
    pub(crate) fn admit_other(&mut self) {
        let is_owed = self.unapplied.iter().any(|step| !self.forfeited.contains(step));
        self.note_if(is_owed, Event::StepOvertaken);
        self.note_if(!is_owed && !self.unapplied.is_empty(), Event::StepForfeited);
    }

    pub(crate) fn apply_step(&mut self, version: Version) {
        self.note_if(self.unapplied.first() != Some(&version), Event::StepOutOfTurn);
        self.unapplied.retain(|step| *step != version);
    }

    /// The claim for a reservation never joins the queue.
    pub(crate) fn grant(&mut self, ticket: Ticket, token: Token) {
        if self.queue.first().is_some_and(|first| *first != ticket) {
            let is_queued = self.queue.contains(&ticket);
            self.events.push(if is_queued { Event::QueueJumped } else { Event::ClaimedAhead });
        }
        self.queue.retain(|queued| *queued != ticket);
        (self.granted, self.is_overtaken) = (Some(token), false);
    }
}
