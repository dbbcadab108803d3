//! What programs that use the export directly are doing with a file.

use larder_proto::{Errno, Error, Result};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Usage {
    Idle,
    /// The store sees no sign of a writer, and cannot rule one out.
    Unknown,
    /// A mount has its lock, for which programs have waited. One may open it at any moment.
    Contested,
    Writing,
    /// A program that has it open for writing is waiting for the lock that a mount has on it.
    Awaited,
    Locked,
}

impl Usage {
    pub(crate) fn is_busy(self) -> bool {
        matches!(self, Self::Writing | Self::Awaited | Self::Locked)
    }

    /// Fails if replacing the file would strand a program on the old one.
    pub(crate) fn refuse_swap(self) -> Result<()> {
        let what = match self {
            Self::Idle | Self::Unknown | Self::Contested => return Ok(()),
            Self::Writing => "has it open for writing",
            Self::Awaited => "has it open for writing, and is waiting for its lock",
            Self::Locked => "has locked it",
        };
        let message = format!(
            "a program on the server {what}; until that ends, the file can only be appended to"
        );
        Err(Error::new(Errno::EBUSY, message))
    }
}
