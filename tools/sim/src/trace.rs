//! What a run tells: its trace, with Larder's own log in it, what it has reached, and its failure.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::hash::{DefaultHasher, Hasher};

use tracing::field::Field;
use tracing::{Event, Metadata, span};

use crate::kernel::{self, SERVER};

/// Lines of Larder's log that show what nothing outside can, and what each counts as.
const TELLING: [(&str, &str); 3] = [
    ("recalled", "recalls"),
    ("before its disk had it", "entries cut off from their chunks"),
    ("was not applied", "skipped changes"),
];

/// A broken promise, as the payload of a panic.
pub(crate) struct Failure(pub String);

#[derive(Default)]
struct Trace {
    is_shown: bool,
    /// Differs between two runs of a seed, so it is left out.
    folder: String,
    digest: DefaultHasher,
    reached: BTreeMap<&'static str, u64>,
}

thread_local! {
    static TRACE: RefCell<Trace> = RefCell::default();
}

macro_rules! note {
    ($($text:tt)*) => { $crate::trace::write(format!($($text)*)) };
}

macro_rules! fail {
    ($($text:tt)*) => { $crate::trace::end_with(format!($($text)*)) };
}

pub(crate) use {fail, note};

pub(crate) fn begin(is_shown: bool, folder: String) {
    TRACE.set(Trace { is_shown, folder, ..Trace::default() });
    tracing::subscriber::set_global_default(Log).expect("a process has one run");
}

pub(crate) fn write(text: String) {
    let host = match kernel::running() {
        SERVER => "S".to_owned(),
        proxy => proxy.to_string(),
    };
    TRACE.with_borrow_mut(|trace| {
        let line = format!("{:>6} {host} {}", kernel::now(), text.replace(&trace.folder, ""));
        trace.digest.write(line.as_bytes());
        if trace.is_shown {
            println!("{line}");
        }
    });
}

pub(crate) fn reach(what: &'static str) {
    TRACE.with_borrow_mut(|trace| *trace.reached.entry(what).or_default() += 1);
}

/// Prints the counts, and a digest of the trace.
pub(crate) fn summarize() {
    TRACE.with_borrow(|trace| {
        let counts = trace.reached.iter().map(|(what, count)| format!("reached {count} {what}\n"));
        println!("{}digest {:016x}", counts.collect::<String>(), trace.digest.finish());
    });
}

pub(crate) fn end_with(failure: String) -> ! {
    std::panic::panic_any(Failure(failure))
}

struct Log;

impl tracing::Subscriber for Log {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event() && metadata.target().starts_with("larder")
    }

    fn event(&self, event: &Event<'_>) {
        let mut line = String::from("  log:");
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| {
            let _ = match field.name() {
                "message" => write!(line, " {value:?}"),
                "ticket" => Ok(()),
                name => write!(line, " {name}={value:?}"),
            };
        });
        TELLING.iter().filter(|(text, _)| line.contains(text)).for_each(|(_, what)| reach(what));
        write(line);
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}
