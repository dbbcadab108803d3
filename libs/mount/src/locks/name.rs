//! While a file is locked, its name leads to the holder's node.
//!
//! The holder may use the file by name, as in `flock log sh -c 'date >> log'`, and any other node
//! would wait for its lock. SQLite also wants one inode number for descriptor and path.

use std::sync::{Arc, Weak};

use larder_leases::Touch;

use crate::Fs;
use crate::files::OpenFile;
use crate::tree::NodeId;

/// A name that a file's first lock has taken from another open file.
pub(super) struct Loan {
    lender: Weak<OpenFile>,
    /// The holder's newest handle at the time.
    last_handle: Option<u64>,
}

impl Fs {
    /// `file` must have the current version.
    pub(super) async fn borrow_name(self: &Arc<Self>, file: &OpenFile) {
        let loan = self.rival_of(file).map(|lender| Loan {
            lender: Arc::downgrade(&lender),
            last_handle: self.last_handle_on(file),
        });
        *file.locks.loan.lock() = loan;
        self.lead_name_to(file.node).await;
    }

    /// The lender's programs expect their writes to show by name, and their file to follow a rename.
    /// So it gets the name back, unless the holder has changed the file or a later open shares the
    /// holder's, whose program expects the same.
    ///
    /// The caller holds the session of `file`, so neither is under way.
    pub(super) async fn return_name(self: &Arc<Self>, file: &OpenFile) {
        let loan = file.locks.loan.lock().take();
        let loan = loan.filter(|loan| self.last_handle_on(file) <= loan.last_handle);
        let Some(lender) = loan.and_then(|loan| loan.lender.upgrade()) else { return };
        let is_due = self
            .tree
            .lock()
            .twin_of(lender.node, |old, new| self.is_same(old, new))
            .is_some_and(|twin| std::ptr::eq(twin.file.as_ptr(), file) && !twin.is_ahead);
        if is_due {
            self.lead_name_to(lender.node).await;
        }
    }

    fn last_handle_on(&self, file: &OpenFile) -> Option<u64> {
        self.handles_on(file.node).iter().map(|handle| handle.id).max()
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
