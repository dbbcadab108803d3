//! The flights and the direct changes that are on their way to the server, and what has changed
//! since each flight left.

use std::collections::BTreeMap;

use larder_leases::{Question, Touch};
use larder_proto::{Error, RemotePath};

use crate::{Flight, FlightId, Reply};

/// With more callbacks during one flight, nothing of its reply is cached.
const HEARD_MAX: usize = 256;

#[derive(Default)]
pub(crate) struct Underway {
    flights: BTreeMap<FlightId, Airborne>,
    direct: BTreeMap<Direct, Vec<Touch>>,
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
    pub is_follower: bool,
    /// Until the flight that it follows has landed.
    pub reply: Option<Result<Reply, Error>>,
    /// That flight has left entries behind, which this one's may build on.
    pub is_stranded: bool,
}

impl Underway {
    pub(crate) fn depart(&mut self, flight: &Flight, question: Question) {
        let (heard, is_follower) = (Vec::new(), flight.after.is_some());
        let airborne = Airborne { question, heard, is_follower, reply: None, is_stranded: false };
        self.flights.insert(flight.id, airborne);
    }

    pub(crate) fn hear(&mut self, touches: &[Touch]) {
        for airborne in self.flights.values_mut() {
            airborne.heard.extend_from_slice(touches);
            if airborne.heard.len() > HEARD_MAX {
                airborne.heard = vec![Touch::deep(RemotePath::root())];
            }
        }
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

    pub(crate) fn is_changing(&self, touch: &Touch) -> bool {
        self.direct().any(|other| touch.reaches(&other.path) || other.reaches(&touch.path))
    }

    pub(crate) fn end_direct(&mut self, direct: Direct) {
        if let Some(touches) = self.direct.remove(&direct) {
            self.hear(&touches);
        }
    }
}
