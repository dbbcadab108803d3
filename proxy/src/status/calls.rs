//! The calls of the gRPC front that are under way. Each client's limit on streams bounds them.

use std::collections::HashMap;
use std::time::Duration;

use larder_proto::RemotePath;
use parking_lot::Mutex;
use tokio::time::Instant;

/// A call that has not been answered yet.
#[derive(Clone)]
pub struct WaitingCall {
    pub word: &'static str,
    pub path: RemotePath,
    pub waited: Duration,
    /// Another's lock can hold it up.
    pub heeds_locks: bool,
    /// The process and its name.
    pub caller: Option<(u32, String)>,
}

#[derive(Default)]
pub(crate) struct Calls(Mutex<Table>);

#[derive(Default)]
struct Table {
    last: u64,
    calls: HashMap<u64, (Instant, WaitingCall)>,
}

/// Dropping it says that the call is over.
pub(crate) struct Underway<'a>(&'a Calls, u64);

impl Calls {
    pub(crate) fn begin(
        &self,
        word: &'static str,
        path: &RemotePath,
        heeds_locks: bool,
    ) -> Underway<'_> {
        let call = WaitingCall {
            word,
            path: path.clone(),
            waited: Duration::ZERO,
            heeds_locks,
            caller: None,
        };
        let table = &mut *self.0.lock();
        table.last += 1;
        table.calls.insert(table.last, (Instant::now(), call));
        Underway(self, table.last)
    }

    pub(super) fn all(&self) -> Vec<WaitingCall> {
        let table = self.0.lock();
        table
            .calls
            .values()
            .map(|(began, call)| WaitingCall { waited: began.elapsed(), ..call.clone() })
            .collect()
    }
}

impl Drop for Underway<'_> {
    fn drop(&mut self) {
        self.0.0.lock().calls.remove(&self.1);
    }
}
