//! Work in other tasks, whose failure is an [`Error`] like any other.

use tokio::task::JoinError;

use crate::{Errno, Error, Result};

/// Runs blocking work off the async runtime.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    joined(crate::machine::spawn_blocking(work).await)
}

pub fn joined<T>(outcome: Result<Result<T>, JoinError>) -> Result<T> {
    outcome.map_err(|error| Error::new(Errno::EIO, format!("a task failed: {error}")))?
}
