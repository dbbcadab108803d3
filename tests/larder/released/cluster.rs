//! Version 1 of the schema `larder`, with its bucket.

use std::fs;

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
    let report = backend.run("fsck --read --json").await.json();
    assert_eq!((&report["chunks"], &report["bad_chunks"]), (&6.into(), &0.into()));
}
