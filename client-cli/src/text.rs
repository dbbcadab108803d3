//! Lines for stdout. A terminal gets names escaped; a pipe gets their exact bytes.

use std::io::{self, IsTerminal};
use std::{ffi::OsStr, os::unix::ffi::OsStrExt};

use larder_proto::Escaped;

use crate::{Result, local::Stream};

/// Output on its way to stdout.
pub(crate) struct Text {
    bytes: Vec<u8>,
    terminal: bool,
}

impl Text {
    pub(crate) fn new() -> Self {
        Self { bytes: Vec::new(), terminal: io::stdout().is_terminal() }
    }

    pub(crate) fn is_terminal(&self) -> bool {
        self.terminal
    }

    pub(crate) fn push(&mut self, text: impl AsRef<[u8]>) -> &mut Self {
        self.bytes.extend_from_slice(text.as_ref());
        self
    }

    pub(crate) fn name(&mut self, name: &OsStr) -> &mut Self {
        let name = name.as_bytes();
        if self.terminal { self.push(Escaped(name).to_string()) } else { self.push(name) }
    }

    pub(crate) fn table(&mut self, rows: &[(&str, String)]) {
        let width = rows.iter().map(|row| row.0.len()).max().unwrap_or(0);
        for (label, value) in rows {
            self.push(format!("{label:width$} {value}\n"));
        }
    }

    pub(crate) async fn print(self) -> Result<()> {
        Stream::stdout()?.write(self.bytes).await
    }
}
