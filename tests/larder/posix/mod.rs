//! What programs expect of a local disk beyond files, directories and symlinks.

mod copies;
mod holes;
mod link_leases;
mod links;
mod nodes;
mod owners;
mod trees;
mod xattrs;

pub(crate) use self::holes::data_of;
use crate::harness::*;

/// Runs `test` in each write mode, with a server and two mounts of it. The first has that mode.
fn in_each_mode(test: impl AsyncFn(&Server, &Mount, &Mount)) {
    isolated(async {
        for caching in [Caching::Lease, Caching::Delayed] {
            println!("{caching:?}");
            let server = Server::with_term(ENDLESS).await;
            let (here, there) = tokio::join!(
                Mount::with(caching, server.address(), &[]),
                Mount::start(server.address())
            );
            test(&server, &here, &there).await;
            assert_eq!(here.proxy.sync().await.unwrap(), []);
            here.proxy.assert_kept(&[]).await;
        }
    });
}

/// Where a file can be looked at: both mounts, and the export if that is a directory.
async fn views<'a>(server: &'a Server, here: &'a Mount, there: &'a Mount) -> Vec<&'a Folder> {
    here.proxy.sync().await.unwrap();
    [&**here, &**there, &server.disk].into_iter().filter(|folder| folder.has("")).collect()
}

/// The calls to the server that `script` causes.
async fn rpcs_of(mount: &Mount, script: &str) -> u64 {
    let before = mount.proxy.counts().await.server_rpcs;
    mount.sh(script).await.bytes();
    mount.proxy.counts().await.server_rpcs - before
}
