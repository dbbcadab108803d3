//! The object store. One export's objects lie under `PREFIX/larder-v1-EXPORT/`: the marker `export`,
//! and each chunk, as it is, at `HH/HASH-SERIAL`.

mod http;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use larder_proto::{ChunkId, Errno, Error, Result};
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key, Checksum};
use object_store::path::Path;
use object_store::{BackoffConfig, ClientConfigKey, ObjectStore, ObjectStoreExt, RetryConfig};

use self::http::{Connector, OtherRegion};
use crate::Metadata;

/// The library would go on for three minutes. A proxy tries again by itself for its `--timeout`,
/// and should hear the cause within that. A request that has timed out gets one more try.
const RETRY: RetryConfig = RetryConfig {
    backoff: BackoffConfig {
        init_backoff: Duration::from_millis(50),
        max_backoff: Duration::from_secs(1),
        base: 2.0,
    },
    max_retries: 4,
    retry_timeout: Duration::from_secs(REQUEST_SECONDS_MAX * 3 / 2),
};
/// For one request, which carries at most one chunk.
const REQUEST_SECONDS_MAX: u64 = 10;
/// After puts that raced to make a folder, `rclone serve s3` gives a whole object's size as 0, once.
const GETS_OF_A_WRONG_SIZE: usize = 2;
const MARKER: &str = "export";
const USUAL_REGION: &str = "us-east-1";

pub struct BucketConfig {
    /// `s3://BUCKET/PREFIX`.
    pub url: String,
    pub endpoint: Option<String>,
    pub region: Option<String>,
    /// Without keys in the environment, ask the machine's cloud for credentials.
    pub asks_the_instance: bool,
}

pub struct Bucket {
    store: AmazonS3,
    /// The same, with a checksum on each put. Object Lock demands one, and some stores refuse it.
    with_checksums: AmazonS3,
    needs_checksums: AtomicBool,
    prefix: Path,
    /// For messages, as is the region.
    url: String,
    region: String,
}

/// Where one chunk is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Object {
    pub hash: ChunkId,
    pub serial: i64,
}

impl Bucket {
    /// Sends nothing. [`Self::attach`] comes next.
    pub fn new(config: &BucketConfig) -> Result<Self> {
        let wrong = |cause: &str| Error::new(Errno::EINVAL, format!("--chunks: {cause}"));
        let url = config.url.trim();
        let place = url.strip_prefix("s3://").map(|it| it.split_once('/').unwrap_or((it, "")));
        let is_name = |name: &str| {
            !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
        };
        let (name, prefix) = place
            .filter(|(name, _)| is_name(name))
            .ok_or_else(|| wrong("write s3://BUCKET/PREFIX"))?;
        let prefix = Path::parse(prefix).map_err(|error| wrong(&error.to_string()))?;

        let mut builder = AmazonS3Builder::from_env().with_bucket_name(name);
        if let Some(region) = &config.region {
            builder = builder.with_region(region);
        }
        // A file of settings may have left a CR, at which the library would panic.
        for key in [Key::AccessKeyId, Key::SecretAccessKey, Key::Token, Key::Region, Key::Endpoint]
        {
            let Some(value) = builder.get_config_value(&key) else { continue };
            if !value.trim().chars().all(|c| c.is_ascii_graphic()) {
                return Err(wrong(&format!(
                    "{} has a character that cannot be right",
                    key.as_ref()
                )));
            }
            builder = builder.with_config(key, value.trim());
        }
        let has = |key| builder.get_config_value(&key).is_some_and(|value| !value.is_empty());
        // The library would fall back to the metadata address of a cloud, unasked.
        if !(config.asks_the_instance || has(Key::AccessKeyId) && has(Key::SecretAccessKey)) {
            return Err(wrong(
                "no credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, \
                 or give --s3-instance-credentials",
            ));
        }
        if let Some(endpoint) = &config.endpoint {
            builder = builder.with_config(Key::S3Endpoint, endpoint);
            builder = builder.with_allow_http(endpoint.starts_with("http://"));
        }
        let region = builder.get_config_value(&Key::Region).unwrap_or_else(|| USUAL_REGION.into());
        let builder = builder
            .with_http_connector(Connector { region: region.clone() })
            .with_retry(RETRY)
            .with_config(Key::Client(ClientConfigKey::Timeout), format!("{REQUEST_SECONDS_MAX}s"))
            // Not every store has the call that deletes many objects.
            .with_disable_bulk_delete(true);
        let build = |builder: AmazonS3Builder| builder.build().map_err(|it| wrong(&it.to_string()));
        let store = build(builder.clone())?;
        let builder = builder.with_credentials(store.credentials().clone());
        let with_checksums = build(builder.with_checksum_algorithm(Checksum::SHA256))?;
        let (needs_checksums, url) = (AtomicBool::new(false), url.to_owned());
        Ok(Self { store, with_checksums, needs_checksums, prefix, url, region })
    }

    /// Fails unless this is where the export's chunks are. A new export gets its marker.
    pub async fn attach(mut self, metadata: &Metadata) -> Result<Self> {
        self.prefix = self.prefix.join(format!("larder-v1-{:016x}", metadata.id));
        let (marker, database) = (self.prefix.clone().join(MARKER), &metadata.database);
        if !database
            .connect()
            .await?
            .one("SELECT has_bucket FROM export", &[])
            .await?
            .get::<_, bool>(0)
        {
            let text = "Chunks of a Larder export. Its database says which are in use.\n";
            self.put_at(&marker, text.into()).await?;
            database.rows("UPDATE export SET has_bucket = true", &[]).await?;
        } else if !self.has_marker().await? {
            let message = format!(
                "--chunks: this database's export is not in {}, which lacks {marker}; \
                 give the bucket and prefix that it was made with",
                self.url
            );
            return Err(Error::new(Errno::EINVAL, message));
        }
        Ok(self)
    }

    /// It is asked for whole, since a refused HEAD has no body to say why.
    pub(crate) async fn has_marker(&self) -> Result<bool> {
        Ok(self.found(self.store.get(&self.prefix.clone().join(MARKER)).await)?.is_some())
    }

    pub(crate) async fn put(&self, object: Object, content: Bytes) -> Result<()> {
        self.put_at(&self.path(object), content).await
    }

    /// Stores word their demand for a checksum differently, so any "bad request" is tried with one.
    async fn put_at(&self, path: &Path, content: Bytes) -> Result<()> {
        if !self.needs_checksums.load(Relaxed) {
            match self.store.put(path, content.clone().into()).await {
                Err(error) if root_cause(&error).contains("400 Bad Request") => {}
                put => return put.map(drop).map_err(|error| self.explain(&error)),
            }
        }
        self.with_checksums.put(path, content.into()).await.map_err(|it| self.explain(&it))?;
        self.needs_checksums.store(true, Relaxed);
        Ok(())
    }

    /// `None` if it is not there. No more than `length` bytes are read.
    pub(crate) async fn get(&self, object: Object, length: u32) -> Result<Option<Bytes>> {
        for _ in 0..GETS_OF_A_WRONG_SIZE {
            let Some(found) = self.found(self.store.get(&self.path(object)).await)? else { break };
            if found.meta.size == u64::from(length) {
                return self.found(found.bytes().await);
            }
        }
        Ok(None)
    }

    pub(crate) async fn size(&self, object: Object) -> Result<Option<u64>> {
        Ok(self.found(self.store.head(&self.path(object)).await)?.map(|found| found.size))
    }

    pub(crate) async fn delete(&self, object: Object) -> Result<()> {
        self.found(self.store.delete(&self.path(object)).await).map(drop)
    }

    /// The chunks whose hash starts with `shard`, and that were stored at least `age` ago. The
    /// library follows the pages.
    pub(crate) fn list(&self, shard: u8, age: Duration) -> BoxStream<'_, Result<Object>> {
        let listing = self.store.list(Some(&self.prefix.clone().join(format!("{shard:02x}"))));
        let ours = move |path: Path| parse(path.filename()?).filter(|&it| self.path(it) == path);
        let is_old = move |time: SystemTime| time.elapsed().unwrap_or_default() >= age;
        let listing = listing.map_err(|error| self.explain(&error));
        let listing =
            listing.try_filter(move |found| std::future::ready(is_old(found.last_modified.into())));
        listing.try_filter_map(move |found| std::future::ready(Ok(ours(found.location)))).boxed()
    }

    pub(crate) fn path(&self, Object { hash, serial }: Object) -> Path {
        let shard = self.prefix.clone().join(format!("{:02x}", hash.0[0]));
        shard.join(format!("{hash}-{serial:016x}"))
    }

    fn found<T>(&self, answer: object_store::Result<T>) -> Result<Option<T>> {
        match answer {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            answer => answer.map(Some).map_err(|error| self.explain(&error)),
        }
    }

    fn explain(&self, error: &object_store::Error) -> Error {
        use object_store::Error::{NotFound, PermissionDenied, Unauthenticated};
        let cause = root_cause(error);
        if let Some(advice) = advice_on_region(error, &cause) {
            let message =
                format!("the bucket of {} is not in the region {}", self.url, self.region);
            return Error::new(Errno::EIO, format!("{message}; {advice}"));
        }
        let cause = &cause[..cause.floor_char_boundary(400)];
        // Not EACCES or ENOENT, which would be taken to be about the user's file.
        let (errno, what) = match error {
            PermissionDenied { .. } | Unauthenticated { .. } => {
                (Errno::EIO, "refuses the credentials")
            }
            NotFound { .. } => (Errno::EIO, "has no such bucket"),
            _ => (Errno::EHOSTUNREACH, "is unavailable"),
        };
        Error::new(errno, format!("the object store of {} {what}: {cause}", self.url))
    }
}

fn causes(error: &object_store::Error) -> impl Iterator<Item = &(dyn std::error::Error + 'static)> {
    std::iter::successors(Some(error as &dyn std::error::Error), |it| it.source())
}

fn root_cause(error: &object_store::Error) -> String {
    causes(error).last().map(ToString::to_string).unwrap_or_default()
}

/// `None` unless the region is wrong. A store says so in a header, in its body, or by redirecting.
fn advice_on_region(error: &object_store::Error, cause: &str) -> Option<String> {
    const SIGNS: [&str; 4] =
        ["configured region", "region is wrong", "InvalidRegion", "IllegalLocationConstraint"];
    let in_header = causes(error).find_map(|it| it.downcast_ref::<OtherRegion>());
    let in_body = cause.split_once("<Region>").and_then(|(_, rest)| rest.split_once("</Region>"));
    match (in_header, in_body) {
        (Some(OtherRegion(right)), _) => Some(format!("give --s3-region {right}")),
        // Some stores add their region to every error.
        (None, Some((right, _))) if cause.contains("Malformed") && !right.is_empty() => {
            Some(format!("give --s3-region {right}"))
        }
        _ if SIGNS.iter().any(|sign| cause.contains(sign)) => {
            Some("give its own as --s3-region, and check --s3-endpoint".to_owned())
        }
        _ => None,
    }
}

fn parse(name: &str) -> Option<Object> {
    let (digits, serial) = name.split_once('-')?;
    let mut hash = ChunkId([0; 32]);
    hex::decode_to_slice(digits, &mut hash.0).ok()?;
    Some(Object { hash, serial: i64::from_str_radix(serial, 16).ok()? })
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[tokio::test]
    #[ignore = "needs the services of libs/cluster/run"]
    async fn listing_goes_on_beyond_a_page_and_leaves_out_what_is_new() {
        let config = BucketConfig {
            url: format!("s3://larder/pages_{}", uuid::Uuid::new_v4().simple()),
            endpoint: Some(std::env::var("LARDER_TEST_S3").unwrap()),
            region: None,
            asks_the_instance: false,
        };
        let bucket = Bucket::new(&config).unwrap();
        let stored: HashSet<_> =
            (0..1050).map(|serial| Object { hash: ChunkId([7; 32]), serial }).collect();
        let puts = futures::stream::iter(&stored).map(|&it| bucket.put(it, "soup".into()));
        puts.buffer_unordered(8).try_collect::<()>().await.unwrap();
        let older_than = |seconds| bucket.list(7, Duration::from_secs(seconds));
        assert_eq!(older_than(0).try_collect::<HashSet<_>>().await.unwrap(), stored);
        assert_eq!(older_than(3600).count().await, 0);
    }
}
