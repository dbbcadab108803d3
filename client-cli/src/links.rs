//! Lets a copy of a tree keep its hard links: one name of a file is copied, and the others are linked.

use std::cell::RefCell;
use std::collections::HashMap;
use std::hash::Hash;
use std::rc::Rc;

use larder_client::{Metadata, Version};
use larder_proto::Errno;
use tokio::sync::Mutex;

use crate::Keep;
use crate::failure::{Failure, Result};

/// Files of which some names are still to come, at a few hundred bytes each.
const FILES_MAX: usize = 1_000_000;

/// `K` tells files apart, and `C` is what it takes to link to a copy.
pub(crate) struct Links<K, C> {
    are_kept: bool,
    files: RefCell<HashMap<K, Linked<C>>>,
}

/// A device, and an inode on it.
pub(crate) type LocalKey = (u64, u64);
/// With the version, since the number of a file that is removed can go to another.
pub(crate) type RemoteKey = (u64, Option<Version>);

struct Linked<C> {
    names_left: u64,
    copy: Rc<Mutex<Option<C>>>,
}

impl<K: Eq + Hash, C: Clone> Links<K, C> {
    pub(crate) fn new(keep: Keep) -> Self {
        Self { are_kept: keep.hard_links, files: RefCell::default() }
    }

    /// Runs `copy`, unless that has succeeded for another of the file's `names`. It then returns that copy.
    pub(crate) async fn copy_once(
        &self,
        file: K,
        names: u64,
        copy: impl Future<Output = Result<C>>,
    ) -> Result<Option<C>> {
        if !self.are_kept || names < 2 {
            return copy.await.map(|_| None);
        }
        let shared = self.meet(file, names)?;
        let mut first = shared.lock().await;
        if first.is_some() {
            return Ok(first.clone());
        }
        *first = Some(copy.await?);
        Ok(None)
    }

    fn meet(&self, file: K, names: u64) -> Result<Rc<Mutex<Option<C>>>> {
        let mut files = self.files.borrow_mut();
        let new = || Linked { names_left: names, copy: Rc::default() };
        let Linked { names_left, copy } = files.remove(&file).unwrap_or_else(new);
        if files.len() >= FILES_MAX {
            let cause =
                format!("over {FILES_MAX} files have further names; copy the tree in parts");
            return Err(Failure::new(Errno::EMLINK, &cause));
        }
        if names_left > 1 {
            files.insert(file, Linked { names_left: names_left - 1, copy: copy.clone() });
        }
        Ok(copy)
    }
}

pub(crate) fn key_of(file: &Metadata) -> RemoteKey {
    (file.file_id(), file.version())
}
