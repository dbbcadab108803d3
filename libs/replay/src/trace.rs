//! A trace file, read as steps any number of times.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Seek};
use std::path::{Path, PathBuf};

use anyhow::{Context, Error, Result, ensure};
use tokio_util::sync::CancellationToken;

use crate::event::Event;
use crate::lines::{Line, Lines};
use crate::model::{Model, Step};

pub(crate) struct Trace {
    pub path: PathBuf,
    file: File,
    /// A proxy may still be appending, and every pass must see the same lines.
    length: u64,
    stop: CancellationToken,
}

/// One pass over a trace.
pub(crate) struct Pass<R> {
    lines: Lines<R>,
    ahead: Option<Line>,
    is_recorded: bool,
    pub model: Model,
}

/// What a line comes to.
pub(crate) struct Outcome {
    pub number: u64,
    pub steps: Vec<Step>,
    /// A crash cut the line short, and it has no steps.
    pub is_cut: bool,
}

impl Trace {
    pub(crate) fn open(path: &Path, stop: CancellationToken) -> Result<Self> {
        let about = || format!("cannot read the trace {path:?}");
        ensure!(
            path.metadata().with_context(about)?.is_file(),
            "{path:?} is not a regular file; a trace is read many times, so save it as one"
        );
        let file = File::open(path).with_context(about)?;
        Ok(Self { path: path.to_owned(), length: file.metadata()?.len(), file, stop })
    }

    /// Checks every line, and returns the model as the last one leaves it.
    pub(crate) fn survey(&self) -> Result<Model> {
        let mut pass = self.pass()?;
        while let Some(Outcome { number, is_cut, .. }) = self.advance(&mut pass)? {
            if is_cut {
                tracing::warn!("{:?}: line {number} is cut short, and is left out", self.path);
            }
        }
        ensure!(
            pass.model.opens > 0,
            "{:?} opens no file; record a trace with `larder proxy --trace FILE`",
            self.path
        );
        Ok(pass.model)
    }

    pub(crate) fn pass(&self) -> Result<Pass<impl BufRead>> {
        (&self.file).rewind()?;
        Pass::new(BufReader::new((&self.file).take(self.length)))
    }

    pub(crate) fn advance(&self, pass: &mut Pass<impl BufRead>) -> Result<Option<Outcome>> {
        ensure!(!self.stop.is_cancelled(), "interrupted");
        pass.next().with_context(|| format!("{:?}", self.path))
    }
}

impl<R: BufRead> Pass<R> {
    pub(crate) fn new(input: R) -> Result<Self> {
        let mut lines = Lines::new(input)?;
        Ok(Self { ahead: lines.next()?, lines, is_recorded: false, model: Model::default() })
    }

    pub(crate) fn next(&mut self) -> Result<Option<Outcome>> {
        let Some(line) = std::mem::replace(&mut self.ahead, self.lines.next()?) else {
            return Ok(None);
        };
        let number = line.number;
        let steps = parse(&line).and_then(|event| {
            self.is_recorded |= event == Some(Event::Start);
            event.map_or(Ok(Vec::new()), |event| self.model.apply(event))
        });
        // After a whole line, a proxy that starts leaves a blank one before its header.
        let is_start = |next: &Line| matches!(parse(next), Ok(Some(Event::Start)));
        let may_be_cut = || !line.is_ended || self.ahead.as_ref().is_some_and(is_start);
        match steps {
            Ok(steps) => Ok(Some(Outcome { number, steps, is_cut: false })),
            Err(_) if self.is_recorded && may_be_cut() => {
                Ok(Some(Outcome { number, steps: Vec::new(), is_cut: true }))
            }
            Err(error) => Err(error.context(format!("line {number}"))),
        }
    }
}

fn parse(line: &Line) -> Result<Option<Event>> {
    Event::parse(line.text.as_ref().map_err(|&cause| Error::msg(cause))?)
}
