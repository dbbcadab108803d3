//! A pseudo-terminal, for output that differs between people and pipes.

use std::fs::File;
use std::io::Read;
use std::os::fd::OwnedFd;

use rustix::pty::{self, OpenptFlags};

const FLAGS: OpenptFlags = OpenptFlags::RDWR.union(OpenptFlags::NOCTTY).union(OpenptFlags::CLOEXEC);

pub(crate) struct Terminal {
    screen: File,
    shown: Vec<u8>,
}

impl Terminal {
    pub(crate) fn open() -> Self {
        let screen = pty::openpt(FLAGS).unwrap();
        pty::unlockpt(&screen).unwrap();
        rustix::io::ioctl_fionbio(&screen, true).unwrap();
        Self { screen: screen.into(), shown: Vec::new() }
    }

    /// The end to give to a command.
    pub(crate) fn device(&self) -> OwnedFd {
        pty::ioctl_tiocgptpeer(&self.screen, FLAGS).unwrap()
    }

    /// All that has been written so far.
    pub(crate) fn shown(&mut self) -> String {
        // This always ends in an error: EAGAIN, or EIO once the command has gone.
        let _ = self.screen.read_to_end(&mut self.shown);
        String::from_utf8_lossy(&self.shown).into_owned()
    }
}
