//! Decides which entries of the journal are sent next, and tells those who wait how theirs have fared.
//!
//! Entries that are due go in order, in *flights* that follow each other without waiting for the
//! reply. Somebody who waits for part of the tree gets flights that overtake those, with only what
//! that part depends on. An entry that the server will not take holds up only those that build on it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use larder_leases::Millis;
use larder_proto::limits::{BATCH_STEPS_MAX, KIB, MIB};
use larder_proto::{Error, RemotePath, Version};

use crate::journal::Journal;
use crate::journal::order::dependencies;
use crate::{Cede, Entry, Position, is_no_room};

/// With their results, all flights together stay within what the server's mark holds.
const FLIGHTS_MAX: usize = 8;
/// One that the server applies, one that it stages, and two on the link.
const FLIGHTS_IN_ORDER_MAX: usize = 4;
/// With its last entry, a batch stays below gRPC's 4 MiB.
const BATCH_BYTES: std::ops::RangeInclusive<u64> = 64 * KIB..=3 * MIB;
/// Batches grow or shrink until a flight takes about this long, so that a recall never queues for
/// much more, and the server hears of progress well within a term.
const FLIGHT_MS: std::ops::Range<Millis> = 600..1500;
/// While a flight goes unanswered, others may add so many results to the server's mark of 4,096.
const OVERTAKERS_MAX: u64 = 4096 - (FLIGHTS_MAX * BATCH_STEPS_MAX) as u64;
const UNAPPLIED_MAX: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FlightId(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct WaitId(u64);

/// One batch, or one entry that [goes alone](Entry::goes_alone).
#[derive(Clone, Debug)]
pub struct Flight {
    pub id: FlightId,
    pub export: u64,
    pub entries: Vec<Arc<Entry>>,
    /// As in `larder.v1.Order`.
    pub after: Option<Version>,
    pub floor: Position,
    /// For the server to carry out once it has all the entries.
    pub cede: Option<Cede>,
}

/// Everything that was waited for has left the journal.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sent {
    /// None of it was skipped, became a conflict, or turned out to be for another export.
    pub is_applied: bool,
}

/// Some of what was waited for stays in the journal.
#[derive(Clone, Debug)]
pub struct Stuck {
    pub error: Error,
    /// Of the first entry that stays, and how many do.
    pub path: RemotePath,
    pub count: usize,
}

pub(crate) struct Schedule {
    /// Entries up to here are sent without anybody waiting.
    due: Position,
    floor: Position,
    waits: BTreeMap<WaitId, Wait>,
    flights: BTreeMap<FlightId, Flying>,
    in_flight: HashMap<Position, FlightId>,
    /// They are not tried again until [`Self::retry`], or somebody waits for them.
    held_up: BTreeMap<Position, (Error, FlightId)>,
    /// A removal that would make them moot is on its way to the server.
    pub paused: BTreeSet<Position>,
    /// A flight has failed as a whole. The same holds for all entries then.
    outage: Option<Error>,
    unapplied: BTreeSet<Position>,
    batch_bytes: u64,
    settled: u64,
    last_id: u64,
}

pub(crate) struct Flying {
    pub positions: Vec<Position>,
    /// The flight that it follows, while that is unanswered.
    pub after: Option<FlightId>,
    last: Arc<Entry>,
    is_in_order: bool,
    bytes: u64,
    left_at: Millis,
    settled_before: u64,
}

struct Wait {
    wanted: Wanted,
    cede: Option<Cede>,
    failure: Option<Error>,
}

pub(crate) enum Wanted {
    UpTo(Position),
    /// With all that they depend on.
    These(BTreeSet<Position>),
}

impl Default for Schedule {
    fn default() -> Self {
        Self {
            due: 0,
            floor: 0,
            waits: BTreeMap::new(),
            flights: BTreeMap::new(),
            in_flight: HashMap::new(),
            held_up: BTreeMap::new(),
            paused: BTreeSet::new(),
            outage: None,
            unapplied: BTreeSet::new(),
            batch_bytes: MIB,
            settled: 0,
            last_id: 0,
        }
    }
}

impl Schedule {
    pub(crate) fn due(&self) -> Position {
        self.due
    }

    pub(crate) fn make_due(&mut self, last: Position) {
        self.due = self.due.max(last);
    }

    pub(crate) fn raise_floor(&mut self, floor: Position) {
        self.floor = self.floor.max(floor);
    }

    /// How many entries the server has dealt with.
    pub(crate) fn settled(&self) -> u64 {
        self.settled
    }

    pub(crate) fn needs_retry(&self, journal: &Journal) -> bool {
        (self.outage.is_some() && journal.len() > 0) || self.first_held_up(journal).is_some()
    }

    pub(crate) fn retry(&mut self) {
        (self.held_up, self.outage) = (BTreeMap::new(), None);
    }

    pub(crate) fn is_in_flight(&self, position: Position) -> bool {
        self.in_flight.contains_key(&position)
    }

    /// Whether an entry may give way to a later one, which nobody would be waiting for.
    pub(crate) fn is_free(&self, position: Position) -> bool {
        !self.is_in_flight(position) && !self.waits.values().any(|it| it.wanted.contains(position))
    }

    pub(crate) fn begin_wait(&mut self, wanted: Wanted, cede: Option<Cede>) -> WaitId {
        if let Wanted::UpTo(last) = wanted {
            self.make_due(last);
        }
        self.held_up.retain(|position, _| !wanted.contains(*position));
        self.outage = None;
        self.last_id += 1;
        self.waits.insert(WaitId(self.last_id), Wait { wanted, cede, failure: None });
        WaitId(self.last_id)
    }

    pub(crate) fn end_wait(&mut self, id: WaitId) {
        self.waits.remove(&id);
        self.retry_for_later_waits();
    }

    /// `None` while more of what it waits for can be sent.
    pub(crate) fn poll(&self, journal: &Journal, id: WaitId) -> Option<Result<Sent, Stuck>> {
        let Wait { wanted, failure, .. } = self.waits.get(&id)?;
        let Some(first) = wanted.remaining(journal).next() else {
            let mut unapplied = self.unapplied.iter().chain(journal.foreign().keys());
            return Some(Ok(Sent { is_applied: !unapplied.any(|it| wanted.contains(*it)) }));
        };
        let (first, error) = match failure {
            Some(error) => (first, error),
            None => {
                let mut held_up = (self.held_up.iter())
                    .filter(|it| journal.get(*it.0).is_some() && wanted.contains(*it.0));
                let will_retry = held_up.clone().any(|(_, (_, flight))| flight.0 < id.0);
                let (first, (error, _)) = held_up.next()?;
                let is_moving = will_retry
                    || self.in_flight.keys().any(|position| wanted.contains(*position))
                    || !self.pick(journal, wanted, true).is_empty();
                if is_moving {
                    return None;
                }
                (*first, error)
            }
        };
        let (path, count) = (journal.entry(first).path.clone(), wanted.remaining(journal).count());
        Some(Err(Stuck { error: error.clone(), path, count }))
    }

    /// `can_follow` says that the server keeps flights in order.
    pub(crate) fn next_flight(
        &mut self,
        journal: &Journal,
        can_follow: bool,
        now: Millis,
    ) -> Option<Flight> {
        let is_overtaken = |it: &Flying| self.settled - it.settled_before > OVERTAKERS_MAX;
        if self.outage.is_some()
            || self.flights.len() >= FLIGHTS_MAX
            || self.flights.values().any(is_overtaken)
        {
            return None;
        }
        let urgent = self.waits.values().find_map(|wait| {
            let Wanted::These(_) = wait.wanted else { return None };
            let positions = self.pick(journal, &wait.wanted, false);
            let is_all = wait.wanted.remaining(journal).eq(positions.iter().copied());
            let cede = wait.cede.clone().filter(|_| is_all);
            (!positions.is_empty() && wait.failure.is_none()).then_some((positions, cede))
        });
        if let Some((positions, cede)) = urgent {
            return Some(Flight { cede, ..self.launch(journal, positions, None, now)? });
        }

        let ahead: Vec<_> = self.flights.iter().filter(|(_, it)| it.is_in_order).collect();
        let bytes: u64 = ahead.iter().map(|(_, flying)| flying.bytes).sum();
        let is_full = ahead.len() >= FLIGHTS_IN_ORDER_MAX || bytes >= 3 * self.batch_bytes;
        let ahead = ahead.last().map(|(id, flying)| (**id, flying.last.journal()));
        if ahead.is_some() && (is_full || !can_follow) {
            return None;
        }
        let positions = self.pick(journal, &Wanted::UpTo(self.due), true);
        let own = journal.entry(*positions.first()?).journal();
        if ahead.is_some_and(|(_, journal)| own.is_none() || journal != own) {
            return None;
        }
        let flight = self.launch(journal, positions, ahead.map(|(id, _)| id), now)?;
        self.flights.get_mut(&flight.id)?.is_in_order = true;
        Some(flight)
    }

    pub(crate) fn flying(&self, id: FlightId) -> Option<&Flying> {
        self.flights.get(&id)
    }

    /// Returns the flight, and the one that follows it.
    pub(crate) fn land(&mut self, id: FlightId, now: Millis) -> Option<(Flying, Option<FlightId>)> {
        let flying = self.flights.remove(&id)?;
        self.in_flight.retain(|_, flight| *flight != id);
        let taken = now.saturating_sub(flying.left_at);
        if taken >= FLIGHT_MS.end && flying.bytes <= 2 * self.batch_bytes.max(MIB) {
            self.batch_bytes = (self.batch_bytes / 2).max(*BATCH_BYTES.start());
        } else if taken < FLIGHT_MS.start && flying.bytes >= self.batch_bytes {
            self.batch_bytes = (self.batch_bytes * 2).min(*BATCH_BYTES.end());
        }
        let follower = self.flights.iter_mut().find(|(_, it)| it.after == Some(id));
        let follower = follower.map(|(id, follower)| {
            follower.after = None;
            *id
        });
        Some((flying, follower))
    }

    pub(crate) fn note_settled(&mut self, position: Position, is_applied: bool) {
        self.settled += 1;
        if !is_applied {
            self.unapplied.insert(position);
            if self.unapplied.len() > UNAPPLIED_MAX {
                self.unapplied.pop_first();
            }
        }
    }

    /// A file has gone from the server, so those that did not fit are worth another try.
    pub(crate) fn note_room(&mut self) {
        self.held_up.retain(|_, (error, _)| !is_no_room(error));
    }

    pub(crate) fn hold_up(&mut self, position: Position, error: Error, flight: FlightId) {
        self.held_up.insert(position, (error, flight));
        self.retry_for_later_waits();
    }

    /// The cause may have gone between a flight's start and a wait's, so that wait gets another try.
    /// Earlier waits get their answer first, or a run of later ones could keep them waiting.
    fn retry_for_later_waits(&mut self) {
        self.held_up.retain(|position, (_, flight)| {
            let earliest = self.waits.iter().find(|(_, wait)| wait.wanted.contains(*position));
            earliest.is_none_or(|(wait, _)| wait.0 < flight.0)
        });
    }

    /// The server cannot be reached, or takes nothing at all. Every wait ends.
    pub(crate) fn halt(&mut self, error: Error) {
        for wait in self.waits.values_mut() {
            wait.failure.get_or_insert_with(|| error.clone());
        }
        self.outage = Some(error);
    }

    fn first_held_up(&self, journal: &Journal) -> Option<Position> {
        self.held_up.keys().copied().find(|position| journal.get(*position).is_some())
    }

    /// The entries for one flight. If it is `in_order`, it may build on flights that are too, and
    /// passes nothing but entries that are held up.
    fn pick(&self, journal: &Journal, wanted: &Wanted, in_order: bool) -> Vec<Position> {
        // Each file would be sent only to be refused.
        let is_full = matches!(wanted, Wanted::UpTo(_))
            && self
                .held_up
                .iter()
                .any(|(at, (error, _))| is_no_room(error) && journal.get(*at).is_some());
        let (mut picked, mut bytes) = (Vec::<Position>::new(), 0);
        for position in wanted.remaining(journal).filter(|it| !self.is_in_flight(*it)) {
            let entry = journal.entry(position);
            let stays = self.held_up.contains_key(&position) || self.paused.contains(&position);
            if stays || (is_full && entry.is_put()) {
                continue;
            }
            // What an append leaves is known only from its reply, and a patch needs its file to be there.
            let mut makers = [&entry.expected, &entry.source]
                .into_iter()
                .filter_map(|name| journal.maker_of(name));
            let (mut is_blocked, mut is_early) = (
                false,
                makers.any(|maker| entry.base().is_some() || journal.entry(maker).appends()),
            );
            for needed in dependencies(journal, position) {
                match self.in_flight.get(&needed).map(|flight| self.flights[flight].is_in_order) {
                    Some(is_ahead) => is_early |= !(in_order && is_ahead),
                    None => is_blocked |= picked.binary_search(&needed).is_err(),
                }
            }
            if is_blocked || (is_early && !in_order) {
                continue;
            }
            let first = picked.first().map(|first| journal.entry(*first));
            if is_early || first.is_some_and(|first| !go_together(first, entry)) {
                break;
            }
            picked.push(position);
            bytes += weight(entry);
            if bytes >= self.batch_bytes || picked.len() >= BATCH_STEPS_MAX {
                break;
            }
        }
        picked
    }

    fn launch(
        &mut self,
        journal: &Journal,
        positions: Vec<Position>,
        after: Option<FlightId>,
        now: Millis,
    ) -> Option<Flight> {
        let entries: Vec<_> = positions.iter().map(|it| journal.entry(*it).clone()).collect();
        let (last, bytes) = (entries.last()?.clone(), entries.iter().map(|it| weight(it)).sum());
        self.last_id += 1;
        let id = FlightId(self.last_id);
        self.in_flight.extend(positions.iter().map(|position| (*position, id)));
        let (is_in_order, settled_before) = (false, self.settled);
        let flying =
            Flying { positions, after, last, is_in_order, bytes, left_at: now, settled_before };
        self.flights.insert(id, flying);
        let after = after.map(|ahead| self.flights[&ahead].last.id.clone());
        Some(Flight { id, export: journal.export(), entries, after, floor: self.floor, cede: None })
    }
}

impl Wanted {
    fn contains(&self, position: Position) -> bool {
        match self {
            Self::UpTo(last) => position <= *last,
            Self::These(positions) => positions.contains(&position),
        }
    }

    fn remaining<'a>(&'a self, journal: &'a Journal) -> Box<dyn Iterator<Item = Position> + 'a> {
        match self {
            Self::UpTo(last) => Box::new(journal.positions_in(..=*last)),
            Self::These(positions) => {
                let left = positions.range(journal.first().unwrap_or(Position::MAX)..);
                Box::new(left.copied().filter(|position| journal.get(*position).is_some()))
            }
        }
    }
}

fn go_together(first: &Entry, next: &Entry) -> bool {
    !first.goes_alone()
        && !next.goes_alone()
        && (first.journal(), &first.owned_directory) == (next.journal(), &next.owned_directory)
}

/// About the bytes that it takes on the link.
fn weight(entry: &Entry) -> u64 {
    let target = entry.result.as_ref().map_or(0, |result| result.target.len());
    let names: usize = entry.paths().map(|path| path.as_bytes().len()).sum();
    let xattrs = entry.update().map_or(0, |update| update.xattrs.bytes());
    entry.size() + (names + target + xattrs) as u64
}
