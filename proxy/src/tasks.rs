//! Background work that ends with the proxy.

use tokio_util::sync::{CancellationToken, DropGuard};

#[derive(Clone)]
pub(crate) struct Tasks(CancellationToken);

impl Tasks {
    /// Dropping the guard ends them.
    pub(crate) fn new() -> (Self, DropGuard) {
        let is_over = CancellationToken::new();
        (Self(is_over.clone()), is_over.drop_guard())
    }

    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.0.clone().run_until_cancelled_owned(task));
    }
}
