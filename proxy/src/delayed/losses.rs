//! Changes that will never be applied. Each is reported, and what is left of a write is set aside,
//! before its journal entry goes.

use larder_proto::{Errno, Error, RemotePath, Result, blocking};

use super::journal::Note;
use crate::Home;
use crate::cache::Report;

impl Home {
    /// Finds out why a write's content could not be had, for which `cause` is all that is known.
    /// Damage sets the write aside, and gives ESTALE. Anything else may pass, and gives EIO.
    pub(super) async fn examine(&self, note: &Note, cause: Error) -> Error {
        let (cache, record) = (self.cache.clone(), note.record.clone());
        let is_intact = blocking(move || {
            let mut is_intact = true;
            for chunk in record.chunks() {
                is_intact &= cache.is_intact(&chunk).map_err(|error| {
                    let advice = "if that cannot be mended, remove the file and restart the \
                                  proxy, which then sets the rest aside";
                    Error::new(Errno::EIO, format!("{error}; {advice}"))
                })?;
            }
            Ok(is_intact)
        });
        match is_intact.await {
            Err(error) => error,
            Ok(true) => Error::new(Errno::EIO, cause.to_string()),
            Ok(false) => match self.set_aside(note).await {
                Ok(()) => Error::new(Errno::ESTALE, "its data in the cache folder is damaged"),
                Err(error) => error,
            },
        }
    }

    /// Keeps what there is of a write that is damaged, and reports it. Only then may its entry go.
    async fn set_aside(&self, note: &Note) -> Result<()> {
        let (cache, key, path) = (self.cache.clone(), note.key(), self.graft.shown(&note.path));
        let chunks: Vec<_> = note.record.keys().collect();
        let message = format!("{path}: a delayed write is LOST to damage in the cache folder");
        let loss = Report::of_loss(Some(&path), message);
        blocking(move || cache.reports().set_aside(&cache, key, &chunks, loss)).await
    }

    /// To the log now, and to every `sync` until it is acknowledged. Call it before the change's
    /// entry is erased.
    pub(crate) fn report_loss(&self, path: &RemotePath, what: std::fmt::Arguments) {
        let path = self.graft.shown(path);
        tracing::error!("{path}: {what}");
        self.cache.reports().add(Report::of_loss(Some(&path), format!("{path}: {what}")));
    }
}
