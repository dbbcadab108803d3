//! Gives up an unsent write at the user's request. The server is not asked, and its file stays.

use larder_leases::Touch;
use larder_proto::{Errno, Error, RemotePath, Result};

use crate::{Home, Proxy};

impl Proxy {
    pub(crate) async fn discard_write(&self, path: &RemotePath) -> Result<()> {
        let (home, inner) = self.grafts.home_of(path, false)?;
        let was_observers = self.discard_closed(path).await?;
        if !home.discard_write(&inner).await && !was_observers {
            let cause = "it has no unsent write that can be discarded; `larder sync` names those \
                         that cannot be sent";
            return Err(Error::new(Errno::ENOENT, cause).about(path));
        }
        tracing::warn!("{path}: its unsent write was discarded, as asked");
        home.tell_observer(vec![Touch::deep(inner)]).await;
        Ok(())
    }
}

impl Home {
    /// False if there is none.
    async fn discard_write(&self, path: &RemotePath) -> bool {
        let _sending = self.delayed.sending.write(path).await;
        let unsent = self.delayed.table.lock().remove(path);
        let was_there = unsent.is_some();
        if was_there {
            self.note_entry_change(path);
        }
        self.erase(unsent).await;
        was_there
    }
}
