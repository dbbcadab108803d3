//! The names of the files in the cache.

use std::fmt;

use larder_proto::ChunkId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Key {
    Chunk(ChunkId),
    /// By the hash of the path that it describes, or for a part of one by that of its bytes.
    Record(ChunkId),
}

impl Key {
    pub(super) fn is_chunk(&self) -> bool {
        matches!(self, Self::Chunk(_))
    }

    /// Accepts only what [`fmt::Display`] writes: a key must lead back to the file that it came from.
    pub(super) fn parse(name: &str) -> Option<Self> {
        let (digits, suffix) = name.split_at_checked(64)?;
        if digits.bytes().any(|digit| digit.is_ascii_uppercase()) {
            return None;
        }
        let mut id = ChunkId([0; 32]);
        hex::decode_to_slice(digits, &mut id.0).ok()?;
        match suffix {
            "" => Some(Self::Chunk(id)),
            ".record" => Some(Self::Record(id)),
            _ => None,
        }
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Chunk(id) => write!(f, "{id}"),
            Self::Record(id) => write!(f, "{id}.record"),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn key_is_found_again_by_its_name(id in any::<[u8; 32]>().prop_map(ChunkId)) {
            for key in [Key::Chunk(id), Key::Record(id)] {
                prop_assert_eq!(Key::parse(&key.to_string()), Some(key));
            }
        }

        #[test]
        fn no_other_name_gives_a_key(
            name in r"[0-9a-f]{62,63}[0aA+gé]{1,2}(|\.record|\.unsent|\.Record|\.|~)",
        ) {
            if let Some(key) = Key::parse(&name) {
                prop_assert_eq!(key.to_string(), name);
            }
        }
    }
}
