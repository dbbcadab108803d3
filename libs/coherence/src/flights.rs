//! Sends flights off and takes their replies in, in the order in which the server has applied them.

use std::collections::BTreeSet;

use larder_leases::{Millis, Scope, Tenure};
use larder_proto::{Errno, Error};

use crate::journal::Journal;
use crate::landing::Landing;
use crate::schedule::Schedule;
use crate::times::DirectoryTimes;
use crate::underway::{Airborne, Underway};
use crate::{Cede, Fate, Flight, FlightId, Landed, Names, Position, Reply};

pub struct Flights<'a> {
    pub(crate) journal: &'a mut Journal,
    pub(crate) schedule: &'a mut Schedule,
    pub(crate) tenure: &'a mut Tenure,
    pub(crate) names: &'a mut Names,
    pub(crate) times: &'a mut DirectoryTimes,
    pub(crate) underway: &'a mut Underway,
    pub(crate) salt: u64,
}

impl Flights<'_> {
    /// Call it after any event until it gives `None`. `can_follow` says that the server honours
    /// [`Flight::after`].
    pub fn depart(&mut self, can_follow: bool, now: Millis) -> Option<Flight> {
        if self.journal.export() == 0 {
            return None;
        }
        let flight = self.schedule.next_flight(self.journal, can_follow, now)?;
        let moves = flight.entries.iter().filter(|entry| entry.moves_directory());
        let question = self.tenure.ask(Vec::new(), moves.flat_map(|it| it.touches()).collect());
        // The server lets the next writer in before this proxy has the reply, if it ever gets that.
        let ceded = self.ceded_with(&flight);
        self.journal.expose(ceded.clone());
        self.underway.depart(&flight, question, ceded);
        Some(flight)
    }

    /// Call it once for each flight. After an error the server may have applied any part of it.
    pub fn land(&mut self, id: FlightId, reply: Result<Reply, Error>, now: Millis) -> Landed {
        let mut landed = Landed::default();
        self.underway.answer(id, reply);
        let mut next = Some(id);
        while let Some(id) = next.filter(|id| self.can_land(*id)) {
            next = self.land_now(id, &mut landed, now);
        }
        landed
    }

    /// Its delegated entries in the tree that it gives back.
    fn ceded_with(&self, flight: &Flight) -> Vec<Position> {
        let Some(Cede { scope: Scope::Tree(top), .. }) = &flight.cede else { return Vec::new() };
        let within = flight.entries.iter().filter(|it| it.paths().any(|at| at.is_within(top)));
        let positions = within.filter_map(|entry| self.journal.position_of(&entry.id));
        positions.filter(|it| self.journal.get(*it).is_some_and(|it| it.is_delegated)).collect()
    }

    fn can_land(&self, id: FlightId) -> bool {
        self.underway.is_answered(id)
            && self.schedule.flying(id).is_some_and(|flying| flying.after.is_none())
    }

    /// Returns the flight that follows it.
    fn land_now(&mut self, id: FlightId, landed: &mut Landed, now: Millis) -> Option<FlightId> {
        let Airborne { question, heard, crossed, ceded, is_follower, reply, is_stranded, .. } =
            self.underway.take(id)?;
        let (flying, follower) = self.schedule.land(id, now)?;
        let entries = flying.positions.iter().filter_map(|it| self.journal.get(*it));
        let touches: Vec<_> = entries.flat_map(|queued| queued.entry.touches()).collect();
        let reply = reply?;
        let is_dropped = |reply: &Reply| matches!(reply.fates.last(), Some(Fate::Dropped));
        let ends_unsent = reply.as_ref().is_ok_and(is_dropped);
        match reply {
            Ok(Reply { fates, stopped: Some(error), .. })
                if is_follower && fates.is_empty() && error.is(Errno::EAGAIN) => {}
            Ok(reply) if !is_stranded => {
                let Self { journal, names, times, schedule, salt, .. } = self;
                let (salt, is_leased, crossed, stirred) =
                    (*salt, reply.is_leased, &crossed, BTreeSet::new());
                Landing {
                    journal,
                    names,
                    times,
                    schedule,
                    landed,
                    salt,
                    is_leased,
                    heard: &heard,
                    crossed,
                    ceded: &ceded,
                    stirred,
                    is_as_shown: true,
                }
                .take(id, &flying.positions, reply);
            }
            unusable => {
                flying.positions.iter().for_each(|it| self.journal.set_in_doubt(*it, true));
                if let (Err(error), Some(first)) = (unusable, touches.first()) {
                    landed.setbacks.push((first.path.clone(), error.clone()));
                    self.schedule.halt(error);
                }
            }
        }
        // An answer that is still on its way may be from before the flight.
        self.tenure.call_back(&touches);
        self.tenure.answered(question);
        heard.iter().chain(self.underway.direct()).for_each(|touch| self.names.forget(touch));
        if ends_unsent || flying.positions.iter().any(|it| self.journal.get(*it).is_some()) {
            landed.abandoned.extend(follower.filter(|id| self.underway.strand(*id)));
        }
        follower
    }
}
