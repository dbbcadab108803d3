//! A *mark* says how far a journal has been applied. It holds the results of the steps that the
//! proxy may still repeat, and the *floor*: the position below which the proxy has all results.
//!
//! A mere position would not do: the proxy needs the results, and steps apply out of turn.
//!
//! It is stored as a run of [`Update`]s, each with its length and a checksum. So one can be
//! appended, and a crash in the midst of that loses nothing earlier.

use std::collections::{HashMap, VecDeque};

use bytes::Bytes;
use larder_proto::limits::BATCH_STEPS_MAX;
use larder_proto::wire::batch_reply::Result as Sent;
use larder_proto::{ChunkId, Error, JournalId, RemotePath, Result, required};
use prost::Message;
use uuid::Uuid;

use super::Outcome;
use super::bars::Bars;

/// More than a proxy has in flight.
const RESULTS_MAX: usize = 16 * BATCH_STEPS_MAX;
/// No floor ever passes steps without a position. Their batches come one at a time, and each names
/// only steps of the one before.
const UNPLACED_RESULTS_MAX: usize = 2 * BATCH_STEPS_MAX;

#[derive(Default)]
pub(super) struct Mark {
    /// An error is why the step was skipped.
    results: HashMap<Uuid, Result<Outcome>>,
    /// The keys of `results`, oldest first.
    order: VecDeque<Uuid>,
    pub floor: u64,
    pub bars: Bars,
}

/// Adds results to a mark, raises its floor, and replaces its bars.
pub(super) struct Update {
    pub results: Vec<(Uuid, Result<Outcome>)>,
    pub floor: u64,
    pub bars: Bars,
}

#[derive(Message)]
struct Stored {
    #[prost(message, repeated, tag = "1")]
    steps: Vec<StoredStep>,
    #[prost(bytes = "bytes", repeated, tag = "2")]
    barred: Vec<Bytes>,
    #[prost(uint64, tag = "3")]
    floor: u64,
}

#[derive(Message)]
struct StoredStep {
    #[prost(bytes = "vec", tag = "1")]
    id: Vec<u8>,
    #[prost(message, optional, tag = "2")]
    result: Option<Sent>,
}

impl Mark {
    /// Reads updates up to the first that is damaged, and returns why that is.
    pub(super) fn decode(mut stored: &[u8]) -> (Self, Option<Error>) {
        let mut mark = Self::default();
        while !stored.is_empty() {
            match Update::decode(&mut stored) {
                Ok(update) => mark.update(update),
                Err(error) => return (mark, Some(error)),
            }
        }
        (mark, None)
    }

    /// As one update, without the results below `floor`.
    pub(super) fn encode(&self, floor: u64) -> Vec<u8> {
        encode(self.results().filter(|(id, _)| !is_below(*id, floor)), self.floor, &self.bars)
    }

    pub(super) fn result_of(&self, step: Uuid) -> Option<&Result<Outcome>> {
        self.results.get(&step)
    }

    pub(super) fn results(&self) -> impl Iterator<Item = (Uuid, &Result<Outcome>)> {
        self.order.iter().filter_map(|id| Some((*id, self.results.get(id)?)))
    }

    pub(super) fn update(&mut self, Update { results, floor, bars }: Update) {
        self.bars = bars;
        if floor > self.floor {
            self.floor = floor;
            self.order.retain(|id| !is_below(*id, floor));
            self.results.retain(|id, _| !is_below(*id, floor));
        }
        for (id, result) in results {
            if is_below(id, self.floor) || self.results.insert(id, result).is_some() {
                continue;
            }
            self.order.push_back(id);
            let has_position = JournalId::position_of(id.as_bytes()).is_some();
            if self.order.len() > if has_position { RESULTS_MAX } else { UNPLACED_RESULTS_MAX }
                && let Some(oldest) = self.order.pop_front()
            {
                self.results.remove(&oldest);
            }
        }
    }
}

impl Update {
    pub(super) fn encode(&self) -> Vec<u8> {
        encode(self.results.iter().map(|(id, result)| (*id, result)), self.floor, &self.bars)
    }

    fn decode(rest: &mut &[u8]) -> Result<Self> {
        let torn = || Error::protocol("it is cut short, or does not match its checksum");
        let (length, after) = rest.split_first_chunk().ok_or_else(torn)?;
        let (checksum, after) = after.split_first_chunk().ok_or_else(torn)?;
        let length = u32::from_be_bytes(*length) as usize;
        let (body, after) = after.split_at_checked(length).ok_or_else(torn)?;
        if ChunkId::of(body).key() != u64::from_be_bytes(*checksum) {
            return Err(torn());
        }
        *rest = after;

        let Stored { steps, barred, floor } = Stored::decode(body).map_err(Error::protocol)?;
        let mut results = Vec::new();
        for StoredStep { id, result } in steps {
            let Sent { outcome, skipped } = required(result, "result")?;
            let result = match outcome {
                Some(outcome) => Ok(outcome.try_into()?),
                None => Err(required(skipped, "outcome")?.into()),
            };
            results.push((Uuid::from_slice(&id).map_err(Error::protocol)?, result));
        }
        let bars = barred.into_iter().map(RemotePath::from_wire).collect::<Result<_>>()?;
        Ok(Self { results, floor, bars: Bars(bars) })
    }
}

pub(super) fn is_below(step: Uuid, floor: u64) -> bool {
    JournalId::position_of(step.as_bytes()).is_some_and(|position| position < floor)
}

/// A step's result as a batch reports it.
pub(crate) fn result_to_wire(result: Result<Outcome>) -> Sent {
    match result {
        Ok(outcome) => Sent { outcome: Some(outcome.into()), skipped: None },
        Err(error) => Sent { outcome: None, skipped: Some(error.into()) },
    }
}

fn encode<'a>(
    results: impl Iterator<Item = (Uuid, &'a Result<Outcome>)>,
    floor: u64,
    bars: &Bars,
) -> Vec<u8> {
    let steps = results.map(|(id, result)| StoredStep {
        id: id.as_bytes().into(),
        result: Some(result_to_wire(result.clone())),
    });
    let barred = bars.0.iter().map(RemotePath::to_bytes).collect();
    let body = Stored { steps: steps.collect(), barred, floor }.encode_to_vec();
    let (length, checksum) = (body.len() as u32, ChunkId::of(&body).key());
    [&length.to_be_bytes()[..], &checksum.to_be_bytes(), &body].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn step(position: u64) -> Uuid {
        Uuid::from_u64_pair(JournalId::new(7).0, position)
    }

    fn update(positions: std::ops::Range<u64>, floor: u64) -> Update {
        let results = positions.map(|position| (step(position), Ok(Outcome::default())));
        Update { results: results.collect(), floor, bars: Bars::default() }
    }

    fn positions(mark: &Mark) -> Vec<u64> {
        mark.results().map(|(id, _)| id.as_u64_pair().1).collect()
    }

    #[test]
    fn floor_only_rises_and_takes_the_results_below_it() {
        let stored = [update(0..4, 0), update(4..6, 3), update(1..2, 1)].map(|it| it.encode());
        let (mark, _) = Mark::decode(&stored.concat());
        assert_eq!((mark.floor, positions(&mark)), (3, vec![3, 4, 5]));
    }

    #[test]
    fn oldest_results_make_room() {
        let mut mark = Mark::default();
        mark.update(update(0..4100, 0));
        assert_eq!(positions(&Mark::decode(&mark.encode(0)).0), Vec::from_iter(4..4100));
    }

    #[test]
    fn torn_update_loses_nothing_before_it() {
        let (first, second) = (update(0..2, 0).encode(), update(2..4, 1).encode());
        for kept in 1..second.len() {
            let zeros = vec![0; second.len() - kept];
            for stored in [[&first, &second[..kept], &[]], [&first, &second[..kept], &zeros]] {
                let (mark, damage) = Mark::decode(&stored.concat());
                assert!(damage.is_some());
                assert_eq!(positions(&mark), [0, 1]);
            }
        }
    }
}
