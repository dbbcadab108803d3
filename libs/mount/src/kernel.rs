//! What the mount can ask of the kernel. A test stands in for it by implementing [`Kernel`].

use std::ops::Range;
use std::time::Instant;

use futures::future::BoxFuture;
use larder_proto::{Name, RemotePath};

/// The kernel's name for one page cache and set of attributes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct NodeId(pub u64);

/// A call fails only if the kernel has forgotten the node or has unmounted, so none has a result.
pub(crate) trait Kernel: Send + Sync {
    fn features(&self) -> Features;

    /// Never waits.
    fn drop_attributes(&self, node: NodeId);

    /// Also drops the attributes. It first has changed pages written, and waits for those in use.
    fn drop_pages(&self, node: NodeId, range: Range<u64>);

    /// Makes the node at least this long, and leaves its pages. Never waits.
    fn lengthen(&self, node: NodeId, size: u64);

    /// Waits for the directory's lock. To `expire` a name keeps it, and has it looked up again.
    fn drop_name(&self, parent: NodeId, name: &Name, expire: bool);

    /// Never waits.
    fn drop_all_names(&self);

    /// Looks a path up as a program would, which moves a directory there in the kernel too. Waits.
    fn visit(&self, path: &RemotePath);

    /// The mount's `st_dev`, if it can be found out. Waits.
    fn device_number(&self) -> Option<u64>;

    /// Ends once the calls that the kernel has queued so far have begun. No program waits for
    /// RELEASE, so nothing else tells that a close which has returned is known here.
    fn drain(&self) -> BoxFuture<'_, ()>;
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Features {
    /// From Linux 5.16 on.
    pub skips_flush: bool,
    /// From Linux 6.2 on.
    pub expires_names: bool,
    /// From Linux 6.16 on.
    pub drops_all_names: bool,
}

/// What the kernel has cached and must not use any more.
#[derive(Default)]
pub(crate) struct Stale {
    pub attributes: Vec<NodeId>,
    pub names: Vec<StaleName>,
}

pub(crate) struct StaleName {
    pub parent: NodeId,
    pub name: Name,
    pub manner: Manner,
    /// When the kernel lets it lapse by itself.
    pub until: Instant,
}

/// A name that is dropped takes its node's pages along, and shows as deleted to whoever uses it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Manner {
    Drop,
    /// Drop it only if the kernel cannot expire it.
    Expire,
    /// Never drop it: `getcwd` would fail in that directory.
    Spare,
}

impl NodeId {
    pub(crate) const ROOT: Self = Self(1);
}
