//! What programs that use the export directly are doing with a file.

use larder_proto::{Errno, Error, Result};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Usage {
    Idle,
    /// The store sees no sign of a writer, and cannot rule one out.
    Unknown,
    Writing,
    Locked,
}

impl Usage {
    pub(crate) fn is_busy(self) -> bool {
        matches!(self, Self::Writing | Self::Locked)
    }

    /// Fails if replacing the file would strand a program on the old one.
    pub(crate) fn refuse_swap(self) -> Result<()> {
        let what = match self {
            Self::Idle | Self::Unknown => return Ok(()),
            Self::Writing => "has it open for writing",
            Self::Locked => "has locked it",
        };
        let message = format!(
            "a program on the server {what}; until that ends, the file can only be appended to"
        );
        Err(Error::new(Errno::EBUSY, message))
    }
}
