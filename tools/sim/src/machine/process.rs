//! A process is a Tokio runtime whose clock stands still until it is run. Dropping it is `kill -9`.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::Notify;

use super::Machine;
use crate::kernel;

pub(crate) struct Process {
    machine: Rc<Machine>,
    runtime: Runtime,
    is_idle: Arc<Notify>,
    /// The machine's time when it last ran.
    clock: Duration,
}

impl Process {
    pub(crate) fn new(machine: Rc<Machine>) -> Self {
        let is_idle = Arc::new(Notify::new());
        let parking = is_idle.clone();
        let runtime = Builder::new_current_thread()
            .enable_time()
            .start_paused(true)
            // This ends `run` before Tokio would skip ahead to its next timer.
            .on_thread_park(move || parking.notify_one())
            .build()
            .expect("a runtime without I/O needs nothing that could fail");
        Self { clock: machine.elapsed(), machine, runtime, is_idle }
    }

    /// It starts at the next [`Self::run`].
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.runtime.spawn(task);
    }

    /// Catches up with the time, and runs until every task waits.
    pub(crate) fn run(&mut self) {
        self.switch();
        let passed = self.machine.elapsed() - self.clock;
        self.clock += passed;
        self.runtime.block_on(async {
            if !passed.is_zero() {
                tokio::time::advance(passed).await;
            }
            self.is_idle.notified().now_or_never();
            self.is_idle.notified().await;
        });
    }

    /// `handles` are what the simulator has of it.
    pub(crate) fn kill<T>(self, handles: T) {
        self.switch();
        let entered = self.runtime.enter();
        drop(handles);
        drop(entered);
    }

    fn switch(&self) {
        kernel::switch_to(self.machine.host);
        larder_proto::machine::simulate(self.machine.clone());
    }
}
