//! Version 1 of the schema `larder`, with its bucket.

use std::fs;

use larder_client::AttributeUpdate;
use object_store::{ObjectStoreExt, path::Path};

use super::{KEEP_CONFLICTS, assert_serves_all, unpack};
use crate::harness::*;

#[tokio::test]
#[ignore = "needs the services of libs/cluster/run"]
async fn schema_and_bucket_keep_their_files_conflicts_and_tickets() {
    let (backend, fixture) = (Backend::new().await, Sandbox::new());
    unpack(include_bytes!("fixtures/cluster.tar.gz"), "", &fixture).await;
    backend.sql(&fs::read_to_string(fixture.path("schema.sql")).unwrap()).await;
    let objects = fixture.path("bucket");
    for (file, _) in files_under(&objects).iter().filter(|(_, found)| found.is_file()) {
        let name = format!("{}/{}", backend.prefix, file.strip_prefix(&objects).unwrap().display());
        backend.bucket().put(&Path::from(name), fs::read(file).unwrap().into()).await.unwrap();
    }

    let server = backend.server(&KEEP_CONFLICTS).await;
    assert_serves_all(&server, &fixture).await;
    assert_eq!(backend.sql("SELECT number FROM version").await, "3");
    let ticket = fs::read(fixture.path("writer.ticket")).unwrap();
    let proxy = SecureProxy::with_ticket(ticket, &["--server", server.address()]).await;
    proxy.hard_link("shelf/long", "second").await.unwrap();
    let mut update = AttributeUpdate::new();
    proxy.set_attributes("second", update.xattr("user.a", "1").unwrap()).await.unwrap();
    let old = proxy.metadata("shelf/long").await.unwrap();
    assert_eq!((old.links(), old.xattr("user.a")), (2, Some(&b"1"[..])));
    assert_eq!((old.uid(), old.allocated()), (Some(0), old.len()));
    assert_eq!(errno(proxy.set_attributes("second", update.owner(Some(1), None)).await), "EPERM");
    let report = backend.run("fsck --read --json").await.json();
    assert_eq!((&report["chunks"], &report["bad_chunks"]), (&6.into(), &0.into()));
}
