//! While a file is locked, its name leads to the holder's node.
//!
//! The holder may use the file by name, as in `flock log sh -c 'date >> log'`, and any other node
//! would wait for its lock. SQLite also wants one inode number for descriptor and path.

use std::sync::Arc;

use larder_leases::Touch;

use crate::Fs;
use crate::files::OpenFile;
use crate::tree::NodeId;

impl Fs {
    /// `file` must have the current version.
    pub(super) async fn borrow_name(self: &Arc<Self>, file: &OpenFile) {
        let lender = self.rival_of(file);
        *file.locks.lender.lock() = lender.as_ref().map(Arc::downgrade).unwrap_or_default();
        self.lead_name_to(file.node).await;
    }

    /// Gives the name back unless the holder has changed the file. The lender's programs have the
    /// current version then, and expect their writes to show and their file to follow a rename.
    ///
    /// The caller holds the session of `file`, so no change to that is under way.
    pub(super) async fn return_name(self: &Arc<Self>, file: &OpenFile) {
        let Some(lender) = std::mem::take(&mut *file.locks.lender.lock()).upgrade() else { return };
        let is_due = {
            let mut tree = self.tree.lock();
            let version = tree.node(lender.node).map(|node| node.attributes.version.clone());
            tree.rival_of(lender.node).zip(version.ok()).is_some_and(|(holder, version)| {
                std::ptr::eq(holder.file.as_ptr(), file)
                    && !holder.is_ahead
                    && self.is_same(&version, &holder.attributes.version)
            })
        };
        if is_due {
            self.lead_name_to(lender.node).await;
        }
    }

    async fn lead_name_to(self: &Arc<Self>, node: NodeId) {
        let taken = {
            let mut tree = self.tree.lock();
            tree.take_name(node).then(|| tree.path(node))
        };
        if let Some(Ok(path)) = taken {
            self.invalidate(&[Touch::shallow(path)]).await;
        }
    }
}
