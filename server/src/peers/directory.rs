//! Which members hold or are fetching which chunks. No I/O, and only hints.
//!
//! A member is listed once the server sends it a chunk, or once it reports having it. One that was
//! sent to a peer is not, so nobody ever waits for a peer that waits for another.

use larder_lru::Lru;

/// Chunks of about 70 GiB of content, in about 40 MiB.
const CHUNKS_MAX: u64 = 1 << 19;
/// Enough to spread a crowd and to outlast a few evictions.
const HOLDERS_MAX: usize = 4;

/// Not reused while the server runs, so the hints of a member that has left simply lead nowhere.
pub(super) type Serial = u32;

#[derive(Default)]
pub(super) struct Directory(Lru<u64, [Option<Place>; HOLDERS_MAX]>);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Place {
    pub member: Serial,
    pub is_fetching: bool,
}

impl Directory {
    /// Takes turns among the usable members that have the chunk, or else those fetching it.
    pub(super) fn find(&mut self, key: u64, is_usable: impl Fn(Serial) -> bool) -> Option<Place> {
        let places = self.0.get(&key)?;
        let usable =
            places.iter().enumerate().filter(|(_, it)| it.is_some_and(|it| is_usable(it.member)));
        let (at, &found) = usable.min_by_key(|(_, it)| it.map(|it| it.is_fetching))?;
        places[at..].rotate_left(1);
        found
    }

    /// If the list is full, the member whose turn is next gives way.
    pub(super) fn add(&mut self, key: u64, place: Place) {
        self.remove(key, place.member);
        let mut places = self.0.peek(&key).copied().unwrap_or_default();
        places[places.iter().position(Option::is_none).unwrap_or(0)] = Some(place);
        self.0.insert_within(key, places, 1, CHUNKS_MAX);
    }

    pub(super) fn remove(&mut self, key: u64, member: Serial) {
        let Some(places) = self.0.get(&key) else { return };
        *places = places.map(|place| place.filter(|place| place.member != member));
        if places.iter().all(Option::is_none) {
            self.0.remove(&key);
        }
    }

    pub(super) fn chunks(&self) -> u64 {
        self.0.weight()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn held(member: Serial) -> Place {
        Place { member, is_fetching: false }
    }

    #[test]
    fn holders_take_turns_and_come_before_a_fetcher() {
        let (mut directory, fetcher) =
            (Directory::default(), Place { member: 1, is_fetching: true });
        [fetcher, held(2), held(3)].into_iter().for_each(|place| directory.add(7, place));
        assert_eq!([(); 4].map(|()| directory.find(7, |_| true).unwrap().member), [2, 3, 2, 3]);
        directory.remove(7, 2);
        assert_eq!(directory.find(7, |member| member != 3), Some(fetcher));
        assert_eq!(directory.find(8, |_| true), None);
    }

    #[test]
    fn oldest_hints_go_at_the_bound() {
        let mut directory = Directory::default();
        (0..=CHUNKS_MAX).for_each(|key| directory.add(key, held(1)));
        assert_eq!(directory.chunks(), CHUNKS_MAX);
        assert_eq!([0, 1].map(|key| directory.find(key, |_| true)), [None, Some(held(1))]);
    }
}
