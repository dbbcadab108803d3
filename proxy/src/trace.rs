//! Records accesses as text, for `larder replay`. docs/sizing.md gives the format.
//!
//! A thread of its own does the writing. If that cannot keep up or fails, the trace ends there, so
//! that what it has is sound. The proxy goes on.

use std::fmt::{self, Write as _};
use std::fs::File;
use std::io::{BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::{Arc, mpsc};

use larder_proto::{Counter, Error, RemotePath, Result};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

const HEADER: &str = "larder-trace 1";
const LINES_WAITING_MAX: usize = 1 << 16;
const FINISH_WITHIN: std::time::Duration = std::time::Duration::from_secs(5);

pub(crate) struct Trace {
    lines: Mutex<Option<mpsc::SyncSender<String>>>,
    sessions: Counter,
    is_written: CancellationToken,
}

/// One session's part in a trace.
pub(crate) struct Traced {
    trace: Arc<Trace>,
    number: u64,
}

/// A path as one word.
pub(crate) struct Word<'a>(pub &'a RemotePath);

impl Trace {
    pub(crate) fn start(path: &Path) -> Result<Arc<Self>> {
        let file = File::options().create(true).append(true).mode(0o600).open(path);
        let file =
            file.map_err(|error| Error::from(error).about(format_args!("trace file {path:?}")))?;
        let ((lines, waiting), is_written) =
            (mpsc::sync_channel(LINES_WAITING_MAX), CancellationToken::new());
        let done = is_written.clone().drop_guard();
        std::thread::Builder::new().name("trace".into()).spawn(move || {
            let _done = done;
            write_lines(file, &waiting)
                .unwrap_or_else(|error| tracing::error!("the trace ends here: {error}"));
        })?;
        Ok(Arc::new(Self { lines: Some(lines).into(), sessions: Counter::default(), is_written }))
    }

    pub(crate) fn note(&self, line: fmt::Arguments) {
        let mut lines = self.lines.lock();
        if let Some(Err(error)) = lines.as_ref().map(|lines| lines.try_send(line.to_string())) {
            *lines = None;
            if matches!(error, mpsc::TrySendError::Full(_)) {
                tracing::error!("the trace ends here: its disk cannot keep up");
            }
        }
    }

    pub(crate) fn session(self: &Arc<Self>) -> Traced {
        Traced { trace: self.clone(), number: self.sessions.add(1) }
    }

    pub(crate) async fn finish(&self) {
        *self.lines.lock() = None;
        let _ = tokio::time::timeout(FINISH_WITHIN, self.is_written.cancelled()).await;
    }
}

impl Traced {
    pub(crate) fn note(&self, verb: &str, rest: fmt::Arguments) {
        self.trace.note(format_args!("{verb} {}{rest}", self.number));
    }
}

fn write_lines(file: File, waiting: &mpsc::Receiver<String>) -> std::io::Result<()> {
    // An earlier run may have died halfway through a line.
    let gap = if file.metadata()?.len() > 0 { "\n" } else { "" };
    let mut file = BufWriter::new(file);
    for first in std::iter::once(format!("{gap}{HEADER}")).chain(waiting) {
        for line in std::iter::once(first).chain(waiting.try_iter()) {
            // In one piece, so that the buffer is written out only between lines.
            file.write_all((line + "\n").as_bytes())?;
        }
        file.flush()?;
    }
    Ok(())
}

impl fmt::Display for Word<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_char('/')?;
        self.0.as_bytes().iter().try_for_each(|&byte| {
            match byte.is_ascii_graphic() && byte != b'%' {
                true => f.write_char(byte.into()),
                false => write!(f, "%{byte:02X}"),
            }
        })
    }
}
