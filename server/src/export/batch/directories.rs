//! The directories that a batch has changed: where it must flush, and what its reply describes.

use std::collections::BTreeSet;

use larder_leases::{ProxyId, Subject, Touch};
use larder_proto::limits::MIB;
use larder_proto::{Kind, RemotePath, wire};
use prost::Message;

use crate::export::Export;

/// Well below gRPC's limit of 4 MiB.
const REPLY_BYTES_MAX: usize = 3 * MIB as usize;

#[derive(Default)]
pub(super) struct Directories {
    /// A name has come or gone in each.
    parents: BTreeSet<RemotePath>,
    /// Entries with new attributes. Each may be the top of another file system.
    altered: BTreeSet<RemotePath>,
}

impl Directories {
    pub(super) fn note(&mut self, touches: Vec<Touch>) {
        for Touch { path, is_naming, .. } in touches {
            if is_naming {
                self.parents.extend(path.parent());
            } else {
                self.altered.insert(path);
            }
        }
    }

    /// After a directory has been renamed.
    pub(super) fn follow(&mut self, from: &RemotePath, to: &RemotePath) {
        for paths in [&mut self.parents, &mut self.altered] {
            let moved =
                |path: RemotePath| path.moved(from, to).and_then(Result::ok).unwrap_or(path);
            *paths = std::mem::take(paths).into_iter().map(moved).collect();
        }
    }

    pub(super) fn to_flush(&self) -> Vec<RemotePath> {
        self.parents.union(&self.altered).cloned().collect()
    }

    /// Adds as many to `reply` as fit, for the proxy that is their `maker`.
    pub(super) async fn describe(
        &self,
        export: &Export,
        maker: Option<ProxyId>,
        reply: &mut wire::BatchReply,
    ) {
        let mut bytes = reply.encoded_len();
        for path in &self.parents {
            // No callback would follow for that change.
            if export.leases.is_being_changed(&Subject::Entry(path.clone()), maker) {
                continue;
            }
            let found = export.store.lookup(path).await.unwrap_or_default();
            let Some(found) = found.filter(|found| found.kind == Kind::Directory) else { continue };
            let entry = wire::LeasedEntry {
                path: path.to_bytes(),
                attributes: Some(found.into()),
                ..Default::default()
            };
            bytes += entry.encoded_len();
            if bytes > REPLY_BYTES_MAX {
                return;
            }
            reply.directories.push(entry);
        }
    }
}
