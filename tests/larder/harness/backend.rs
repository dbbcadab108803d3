//! A new database and a new prefix, on the services that `libs/cluster/run` has started.

use std::process::Stdio;

use futures::TryStreamExt;
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::{ObjectStore, path::Path};

use super::server::own_host;
use super::{Daemon, Outcome, Relay, Sandbox, finish};

const BUCKET: &str = "larder";

#[derive(Clone)]
pub(crate) struct Backend {
    pub metadata: String,
    pub endpoint: String,
    pub prefix: String,
}

fn service(name: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| panic!("{name} is not set; use libs/cluster/run"))
}

impl Backend {
    pub(crate) async fn new() -> Self {
        let prefix = format!("test_{:016x}", fastrand::u64(..));
        let at = |database: &str| Self {
            metadata: service("LARDER_TEST_METADATA").replace("DATABASE", database),
            endpoint: service("LARDER_TEST_S3"),
            prefix: prefix.clone(),
        };
        at("postgres").sql(&format!("CREATE DATABASE {prefix}")).await;
        at(&prefix)
    }

    /// The same, through a relay to its database and one to its object store.
    pub(crate) async fn behind_relays(&self) -> (Self, [Relay; 2]) {
        let database = self.database_address();
        let store = self.endpoint.strip_prefix("http://").unwrap();
        let relays = [Relay::start(database).await, Relay::start(store).await];
        let metadata = self.metadata.replace(database, relays[0].address());
        let endpoint = self.endpoint.replace(store, relays[1].address());
        (Self { metadata, endpoint, ..self.clone() }, relays)
    }

    pub(crate) fn database_address(&self) -> &str {
        self.metadata.split(['@', '/']).nth(3).unwrap()
    }

    pub(crate) fn flags(&self) -> String {
        let Self { metadata, endpoint, prefix } = self;
        format!("--metadata {metadata} --chunks s3://{BUCKET}/{prefix} --s3-endpoint {endpoint}")
    }

    /// Words that give a command the keys.
    pub(crate) fn keys() -> Vec<String> {
        let pair = |name| format!("{name}={}", service(name));
        vec!["env".to_owned(), pair("AWS_ACCESS_KEY_ID"), pair("AWS_SECRET_ACCESS_KEY")]
    }

    /// It has TLS and tickets unless `flags` say otherwise.
    pub(crate) async fn server(&self, flags: &[&str]) -> Daemon {
        let own = format!("serve --state-dir state {}", self.flags());
        let args = [&own.split(' ').collect::<Vec<_>>(), flags].concat();
        Daemon::start(Sandbox::new(), Self::keys(), &args, &format!("{}:0", own_host())).await
    }

    /// `larder WORDS`, with this back end's flags and keys.
    pub(crate) async fn run(&self, words: &str) -> Outcome {
        let (home, line) = (Sandbox::new(), format!("{words} {}", self.flags()));
        finish(home.wrapped(&Self::keys(), &line.split(' ').collect::<Vec<_>>()), b"").await
    }

    /// What `psql` prints, trimmed.
    pub(crate) async fn sql(&self, sql: &str) -> String {
        let mut psql = tokio::process::Command::new("psql");
        psql.args(["-XqAt", "-c", sql, &self.metadata]).env("PGOPTIONS", "-c search_path=larder");
        psql.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
        finish(psql, b"").await.text().trim().to_owned()
    }

    pub(crate) fn bucket(&self) -> AmazonS3 {
        let builder = AmazonS3Builder::new().with_bucket_name(BUCKET).with_allow_http(true);
        let builder = builder.with_endpoint(&self.endpoint).with_disable_bulk_delete(true);
        let builder = builder.with_access_key_id(service("AWS_ACCESS_KEY_ID"));
        builder.with_secret_access_key(service("AWS_SECRET_ACCESS_KEY")).build().unwrap()
    }

    /// The name and size of every object but the marker.
    pub(crate) async fn chunks(&self) -> Vec<(Path, u64)> {
        let all: Vec<_> =
            self.bucket().list(Some(&Path::from(&*self.prefix))).try_collect().await.unwrap();
        let chunks = all.into_iter().filter(|found| found.location.filename() != Some("export"));
        chunks.map(|found| (found.location, found.size)).collect()
    }
}
