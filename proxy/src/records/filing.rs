//! The names under which records are filed, so that those below a renamed directory need not move.
//!
//! A record is filed under its path, but a rename makes two trees exchange their names. Forgetting
//! that costs only misses, since a record is of use only for the version that it describes.

use std::collections::BTreeMap;

use bytes::Bytes;
use larder_leases::take_within;
use larder_lru::Lru;
use larder_proto::RemotePath;
use larder_proto::limits::KIB;
use prost::Message;

use super::{checked, with_checksum};

/// A few thousand renames. The least recently used go first.
const BYTES_MAX: u64 = 256 * KIB;

#[derive(Default)]
pub(super) struct Filing {
    /// By the top of a tree. The nearest above a path counts.
    names: BTreeMap<RemotePath, RemotePath>,
    order: Lru<RemotePath, ()>,
}

#[derive(Message)]
struct Stored {
    #[prost(message, repeated, tag = "1")]
    trees: Vec<Tree>,
}

#[derive(Message)]
struct Tree {
    #[prost(bytes = "bytes", tag = "1")]
    top: Bytes,
    #[prost(bytes = "bytes", tag = "2")]
    name: Bytes,
}

impl Filing {
    pub(super) fn name_of(&mut self, path: &RemotePath) -> RemotePath {
        let tops = path.ancestors().take_while(|_| !self.names.is_empty());
        let nearest = tops.filter_map(|top| self.names.get_key_value(&top)).next();
        let name = nearest.and_then(|(top, name)| {
            self.order.get(top);
            path.moved(top, name)?.ok()
        });
        name.unwrap_or_else(|| path.clone())
    }

    /// Neither is within the other.
    pub(super) fn exchange(&mut self, a: &RemotePath, b: &RemotePath) {
        let mut moved = Vec::new();
        for (from, to) in [(a, b), (b, a)] {
            moved.push((to.clone(), self.name_of(from)));
            for (top, name) in take_within(&mut self.names, from) {
                self.order.remove(&top);
                moved.extend(top.moved(from, to).and_then(Result::ok).map(|top| (top, name)));
            }
        }
        moved.into_iter().for_each(|(top, name)| self.insert(top, name));
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let tree = |(top, name): (&RemotePath, &RemotePath)| Tree {
            top: top.to_bytes(),
            name: name.to_bytes(),
        };
        with_checksum(Stored { trees: self.names.iter().map(tree).collect() }.encode_to_vec())
    }

    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let mut filing = Self::default();
        for Tree { top, name } in Stored::decode(checked(bytes)?).ok()?.trees {
            filing.insert(RemotePath::from_wire(top).ok()?, RemotePath::from_wire(name).ok()?);
        }
        Some(filing)
    }

    /// Call it for a tree before those within it.
    fn insert(&mut self, top: RemotePath, name: RemotePath) {
        if self.name_of(&top) == name {
            return;
        }
        let bytes = top.as_bytes().len() + name.as_bytes().len();
        self.order.insert(top.clone(), (), 8 + bytes as u64);
        self.names.insert(top, name);
        while self.order.weight() > BYTES_MAX
            && let Some((oldest, ..)) = self.order.evict()
        {
            self.names.remove(&oldest);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn path() -> impl Strategy<Value = RemotePath> {
        "[ab](/[ab]){0,2}".prop_map(|text| RemotePath::parse(text.as_bytes()).unwrap())
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn file_keeps_its_name_through_any_renames_and_a_restart(
            files in vec(path(), 1..8),
            renames in vec((path(), path()), 0..12),
        ) {
            let (mut filing, mut now) = (Filing::default(), files.clone());
            for (a, b) in renames.iter().filter(|(a, b)| !a.is_within(b) && !b.is_within(a)) {
                filing.exchange(a, b);
                for path in &mut now {
                    *path = path.moved(a, b).or(path.moved(b, a)).map_or(path.clone(), Result::unwrap);
                }
            }
            for mut filing in [Filing::decode(&filing.encode()).unwrap(), filing] {
                prop_assert_eq!(&Vec::from_iter(now.iter().map(|it| filing.name_of(it))), &files);
            }
        }
    }

    #[test]
    fn table_stays_within_its_bound() {
        let mut filing = Filing::default();
        let path = |text: String| RemotePath::parse(text.as_bytes()).unwrap();
        for number in 0..20_000 {
            filing.exchange(&path(format!("staged/{number}")), &path(format!("done/{number}")));
        }
        assert!(filing.encode().len() as u64 <= BYTES_MAX + 32);
        assert_eq!(filing.name_of(&path("done/19999/f".into())), path("staged/19999/f".into()));
    }
}
