//! Content that says what it should be, so that any reader can tell a whole file from a torn one.

use std::sync::LazyLock;

use super::{MIB, noise};

const HEADER_BYTES: usize = 16;
const BODY_BYTES_MAX: usize = 8 * MIB;
/// Bodies are cut from this, because making noise for each would take most of a test's time.
static POOL: LazyLock<Vec<u8>> = LazyLock::new(|| noise(0, 4 * BODY_BYTES_MAX));

/// One write: a header with these two numbers, and a body that follows from them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Stamp {
    pub id: u64,
    pub body_bytes: usize,
}

impl Stamp {
    pub(crate) fn bytes(self) -> Vec<u8> {
        [&self.id.to_le_bytes(), &(self.body_bytes as u64).to_le_bytes(), self.body()].concat()
    }

    pub(crate) fn length(self) -> usize {
        HEADER_BYTES + self.body_bytes
    }

    /// The writes that make up a file. `None` if it is anything but one or more whole writes.
    pub(crate) fn parse(mut content: &[u8]) -> Option<Vec<Self>> {
        let mut stamps = Vec::new();
        while stamps.is_empty() || !content.is_empty() {
            let (header, rest) = content.split_at_checked(HEADER_BYTES)?;
            let number = |at: usize| u64::from_le_bytes(header[at..at + 8].try_into().unwrap());
            let stamp = Self { id: number(0), body_bytes: number(8) as usize };
            (stamp.body_bytes <= BODY_BYTES_MAX).then_some(())?;
            content = rest.strip_prefix(stamp.body())?;
            stamps.push(stamp);
        }
        Some(stamps)
    }

    fn body(self) -> &'static [u8] {
        let start = fastrand::Rng::with_seed(self.id).usize(..POOL.len() - BODY_BYTES_MAX);
        &POOL[start..][..self.body_bytes]
    }
}
