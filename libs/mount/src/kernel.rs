//! Takes back what the kernel has cached, when a callback says that it is outdated.
//!
//! Dropping a name waits for its directory's lock, which a call in flight may hold. So it runs on a
//! thread of its own, with no lock of ours held.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Duration;

use fuser::{INodeNo, Notifier};
use larder_leases::Touch;
use larder_proto::{Kind, Name, RemotePath};
use tokio::sync::{Semaphore, oneshot};
use tokio::time::timeout;

use crate::Fs;
use crate::suspend::Resumes;
use crate::tree::{Child, NodeId, ROOT, Tree};

/// A call that holds a directory's lock for this long is waiting on the server. It may be waiting
/// for a mount that is waiting for us in the same way.
const PATIENCE: Duration = Duration::from_millis(25);
/// On a kernel that cannot drop all names at once, the callback is answered after this regardless.
const PATIENCE_MAX: Duration = Duration::from_millis(500);
static THREADS: Semaphore = Semaphore::const_new(256);

enum Stale {
    Attributes(NodeId),
    /// `gently` makes the kernel look the name up again but keep it, so that `getcwd` and
    /// /proc/PID/exe do not report it as deleted.
    Name {
        parent: NodeId,
        name: Name,
        gently: bool,
    },
}

impl Fs {
    /// Returns once the kernel answers nothing that `touches` affect without asking.
    pub(crate) async fn invalidate(self: &Arc<Self>, touches: &[Touch]) {
        let mut stale = Vec::new();
        {
            let mut tree = self.tree.lock();
            tree.disturb();
            touches.iter().for_each(|touch| collect(&mut tree, touch, &mut stale));
        }
        let Some(notifier) = self.notifier.get() else { return };
        // These take no lock in the kernel, and go first so that nothing holds them up.
        stale.retain(|item| {
            matches!(item, Stale::Name { .. }) || notify(notifier, item).is_ok_and(|()| false)
        });
        if stale.is_empty() {
            return;
        }
        let mut dropped = tokio::spawn(self.clone().drop_names(notifier.clone(), stale));
        if timeout(PATIENCE, &mut dropped).await.is_err() {
            match notifier.inc_epoch() {
                Ok(()) => dropped.abort(),
                Err(_) => drop(timeout(PATIENCE_MAX, dropped).await),
            }
        }
    }

    /// What the kernel cached before a suspend may have outlasted the lease.
    pub(crate) async fn invalidate_after_each(self: Arc<Self>, mut resumes: Resumes) {
        while resumes.next().await.is_ok() {
            self.invalidate(&[Touch::deep(RemotePath::root())]).await;
            tracing::info!("the machine was suspended, so the kernel's cached names were dropped");
        }
    }

    async fn drop_names(self: Arc<Self>, notifier: Notifier, mut stale: Vec<Stale>) {
        loop {
            let is_held_up = |item: &Stale| matches!(item, Stale::Name { parent, .. } if self.busy.has_call_older_than(*parent, PATIENCE));
            let (later, now): (Vec<_>, Vec<_>) = stale.into_iter().partition(is_held_up);
            if !now.is_empty() {
                let notifier = notifier.clone();
                // A failure means that the kernel has forgotten it already, or has unmounted.
                on_own_thread(move || now.iter().for_each(|item| drop(notify(&notifier, item))))
                    .await;
            }
            if later.is_empty() {
                return;
            }
            stale = later;
            tokio::time::sleep(PATIENCE).await;
        }
    }

    pub(crate) fn invalidate_attributes(&self, node: NodeId) {
        if let Some(notifier) = self.notifier.get() {
            let _ = notify(notifier, &Stale::Attributes(node));
        }
    }

    /// Drops a file's pages too. The kernel first sends any that were changed through a mapping.
    pub(crate) async fn invalidate_content(&self, node: NodeId) {
        if let Some(notifier) = self.notifier.get().cloned() {
            on_own_thread(move || drop(notifier.inval_inode(INodeNo(node.0), 0, 0))).await;
        }
    }
}

/// Not on the runtime's pool: the calls that this waits for need that pool to finish.
async fn on_own_thread(work: impl FnOnce() + Send + 'static) {
    let permit = THREADS.acquire().await;
    let (done, finished) = oneshot::channel::<()>();
    let spawned = std::thread::Builder::new().name("invalidate".into()).spawn(move || {
        work();
        drop((done, permit));
    });
    if let Err(error) = spawned {
        tracing::error!(
            "cannot start a thread, so the kernel may be stale for one lease term: {error}"
        );
    }
    let _ = finished.await;
}

fn notify(notifier: &Notifier, stale: &Stale) -> std::io::Result<()> {
    match stale {
        Stale::Attributes(node) => notifier.inval_inode(INodeNo(node.0), -1, 0),
        Stale::Name { parent, name, gently } => {
            let (parent, name) = (INodeNo(parent.0), OsStr::from_bytes(name.as_bytes()));
            if *gently && notifier.expire_entry(parent, name).is_ok() {
                Ok(())
            } else {
                notifier.inval_entry(parent, name)
            }
        }
    }
}

fn collect(tree: &mut Tree, touch: &Touch, stale: &mut Vec<Stale>) {
    let mut directories = Vec::new();
    match touch.path.split() {
        None => directories.push(ROOT),
        Some((parent, name)) => {
            let Some(parent) = find(tree, &parent) else { return };
            stale.extend(touch.is_deep.then_some(Stale::Attributes(parent)));
            if let Some(child) = tree.child(parent, &name) {
                directories.extend(collect_name(tree, (parent, name, child), touch, stale));
            }
        }
    }
    while let Some(directory) = directories.pop() {
        stale.push(Stale::Attributes(directory));
        let below = tree.children(directory).take_while(|_| touch.is_deep);
        for entry in below.map(|(name, child)| (directory, name.clone(), child)).collect::<Vec<_>>()
        {
            directories.extend(collect_name(tree, entry, touch, stale));
        }
    }
}

/// Returns the node if it is a directory.
fn collect_name(
    tree: &mut Tree,
    (parent, name, child): (NodeId, Name, Child),
    touch: &Touch,
    stale: &mut Vec<Stale>,
) -> Option<NodeId> {
    let (directory, is_open) = match child {
        Child::Node(id) => tree.node(id).map_or((None, false), |node| {
            ((node.attributes.kind == Kind::Directory).then_some(id), node.file.strong_count() > 0)
        }),
        Child::AbsentUntil(_) => (None, false),
    };
    // After a lost lease or a new mode, the name most likely leads where it did.
    let gently = directory.is_some() || (is_open && (!touch.is_deep || touch.path.is_root()));
    if touch.is_deep || directory.is_none() {
        stale.push(Stale::Name { parent, name, gently });
    }
    directory
}

fn find(tree: &Tree, path: &RemotePath) -> Option<NodeId> {
    let mut names = path.as_bytes().split(|&byte| byte == b'/').filter(|name| !name.is_empty());
    names.try_fold(ROOT, |parent, name| tree.node_at(parent, &Name::new(name).ok()?))
}
