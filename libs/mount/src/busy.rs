//! The directories whose lock the kernel holds for a call that we have not answered yet.
//!
//! A thread that waits in the kernel for such a lock cannot be killed, and keeps the connection
//! open. After `kill -9` nobody would answer the call, and its program would hang for good.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::tree::NodeId;

/// By directory: when each of its calls began.
#[derive(Default)]
pub(crate) struct Busy(Mutex<HashMap<NodeId, Vec<Instant>>>);

pub(crate) struct Call<'a> {
    busy: &'a Busy,
    directory: NodeId,
    began: Instant,
}

impl Busy {
    pub(crate) fn enter(&self, directory: NodeId) -> Call<'_> {
        let began = Instant::now();
        self.0.lock().entry(directory).or_default().push(began);
        Call { busy: self, directory, began }
    }

    pub(crate) fn has_call_older_than(&self, directory: NodeId, age: Duration) -> bool {
        self.0
            .lock()
            .get(&directory)
            .is_some_and(|calls| calls.iter().any(|began| began.elapsed() > age))
    }
}

impl Drop for Call<'_> {
    fn drop(&mut self) {
        let mut busy = self.busy.0.lock();
        if let Some(calls) = busy.get_mut(&self.directory)
            && let Some(at) = calls.iter().position(|&began| began == self.began)
        {
            calls.swap_remove(at);
            if calls.is_empty() {
                busy.remove(&self.directory);
            }
        }
    }
}
