//! The flights and the direct changes that are on their way to the server, and what has changed
//! since each flight left.

use std::collections::{BTreeMap, BTreeSet};

use larder_leases::{Question, Touch};
use larder_proto::{Error, RemotePath};

use crate::{Flight, FlightId, Position, Reply};

/// With more callbacks during one flight, nothing of its reply is cached.
const HEARD_MAX: usize = 256;

#[derive(Default)]
pub(crate) struct Underway {
    flights: BTreeMap<FlightId, Airborne>,
    direct: BTreeMap<Direct, Vec<Touch>>,
    /// Those that give a file new content, with its directory, while nobody else changes a name there.
    rewrites: BTreeMap<Direct, RemotePath>,
    last_direct: u64,
}

/// A change that is going straight to the server. No change that touches its paths is delayed meanwhile.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Direct(u64);

pub(crate) struct Airborne {
    /// Keeps the names from being cached that a rename of a directory is about to outdate.
    pub question: Question,
    /// What has changed since it left, maybe after the server wrote its reply.
    pub heard: Vec<Touch>,
    /// Those of them that have not moved the times that programs are shown.
    pub crossed: Vec<Touch>,
    /// The entries that were delegated until it left.
    pub ceded: Vec<Position>,
    /// Those whose times its entries move.
    directories: BTreeSet<RemotePath>,
    pub is_follower: bool,
    /// Until the flight that it follows has landed.
    pub reply: Option<Result<Reply, Error>>,
    /// That flight has left entries behind, which this one's may build on.
    pub is_stranded: bool,
}

impl Underway {
    pub(crate) fn depart(&mut self, flight: &Flight, question: Question, ceded: Vec<Position>) {
        let touches = flight.entries.iter().flat_map(|entry| entry.touches());
        let airborne = Airborne {
            question,
            heard: Vec::new(),
            crossed: Vec::new(),
            ceded,
            directories: touches.flat_map(|touch| touch.entries()).collect(),
            is_follower: flight.after.is_some(),
            reply: None,
            is_stranded: false,
        };
        self.flights.insert(flight.id, airborne);
    }

    pub(crate) fn hear(&mut self, touches: &[Touch]) {
        self.flights.values_mut().for_each(|airborne| add(&mut airborne.heard, touches));
    }

    /// As [`Self::hear`], for changes that only the server's times will tell of.
    pub(crate) fn cross(&mut self, touches: &[Touch]) {
        self.hear(touches);
        self.flights.values_mut().for_each(|airborne| add(&mut airborne.crossed, touches));
        self.rewrites.retain(|_, directory| !is_crossed(touches, directory));
    }

    /// Whether a flight or a rewrite explains any new times that the server has for `directory`.
    pub(crate) fn is_changing_alone(&self, directory: &RemotePath) -> bool {
        let mut flights = self.flights.values();
        flights.any(|it| it.directories.contains(directory) && !is_crossed(&it.crossed, directory))
            || self.rewrites.values().any(|rewritten| rewritten == directory)
    }

    pub(crate) fn answer(&mut self, id: FlightId, reply: Result<Reply, Error>) {
        if let Some(airborne) = self.flights.get_mut(&id) {
            airborne.reply = Some(reply);
        }
    }

    pub(crate) fn is_answered(&self, id: FlightId) -> bool {
        self.flights.get(&id).is_some_and(|airborne| airborne.reply.is_some())
    }

    /// True if it has no reply yet. None is waited for: the server may never have heard of the step
    /// that it follows.
    pub(crate) fn strand(&mut self, id: FlightId) -> bool {
        let Some(airborne) = self.flights.get_mut(&id) else { return false };
        let is_unanswered = airborne.reply.is_none();
        airborne.is_stranded = true;
        airborne.reply.get_or_insert_with(|| Ok(Reply::default()));
        is_unanswered
    }

    pub(crate) fn take(&mut self, id: FlightId) -> Option<Airborne> {
        self.flights.remove(&id)
    }

    pub(crate) fn direct(&self) -> impl Iterator<Item = &Touch> {
        self.direct.values().flatten()
    }

    pub(crate) fn begin_direct(&mut self, touches: Vec<Touch>) -> Direct {
        self.last_direct += 1;
        self.direct.insert(Direct(self.last_direct), touches);
        Direct(self.last_direct)
    }

    pub(crate) fn begin_rewrite(&mut self, direct: Direct, directory: RemotePath) {
        self.rewrites.insert(direct, directory);
    }

    /// False if it was none, or somebody else has changed a name in its directory meanwhile.
    pub(crate) fn end_rewrite(&mut self, direct: Direct) -> bool {
        self.rewrites.remove(&direct).is_some()
    }

    pub(crate) fn is_changing(&self, touch: &Touch) -> bool {
        self.direct().any(|other| touch.meets(other))
    }

    pub(crate) fn end_direct(&mut self, direct: Direct) {
        self.rewrites.remove(&direct);
        if let Some(touches) = self.direct.remove(&direct) {
            self.hear(&touches);
        }
    }
}

/// Whether one of `touches` may have given or taken a name in `directory`.
pub(crate) fn is_crossed(touches: &[Touch], directory: &RemotePath) -> bool {
    let is_in_it = |touch: &Touch| touch.path.parent().is_none_or(|parent| parent == *directory);
    touches.iter().any(|touch| touch.is_naming && is_in_it(touch))
}

fn add(known: &mut Vec<Touch>, touches: &[Touch]) {
    known.extend_from_slice(touches);
    if known.len() > HEARD_MAX {
        *known = vec![Touch::deep(RemotePath::root())];
    }
}
