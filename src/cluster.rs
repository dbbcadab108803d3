//! The flags of an export on PostgreSQL and S3, and how a server starts on one.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use larder_access::{
    Gate, Keyring, Limits, Purpose, Register, Rights, Serving, Ticket, TicketName,
};
use larder_cluster::{Bucket, BucketConfig, Metadata};

use crate::{daemon, defaults, listen};

#[derive(clap::Args)]
#[command(next_help_heading = "An export on PostgreSQL and S3")]
pub(crate) struct Location {
    /// The database with its names and manifests: postgres://USER@HOST/DATABASE; PGPASSWORD may hold the password
    #[arg(long, value_name = "URL", requires = "chunks")]
    pub metadata: Option<String>,

    /// Where its chunks are: s3://BUCKET/PREFIX; AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY hold the keys
    #[arg(long, value_name = "URL", requires = "metadata")]
    chunks: Option<String>,

    /// The object store, unless it is Amazon's: https://HOST:PORT, or http:// for no TLS
    #[arg(long, value_name = "URL", value_parser = endpoint)]
    s3_endpoint: Option<String>,

    /// The bucket's region [default: AWS_REGION, or us-east-1]
    #[arg(long, value_name = "NAME")]
    s3_region: Option<String>,

    /// Without keys, ask this machine's cloud for credentials, at its metadata address
    #[arg(long)]
    s3_instance_credentials: bool,
}

impl Location {
    /// The database's URL, and the bucket. It reaches neither.
    pub(crate) fn check(&self) -> Result<(&str, Bucket)> {
        let (Some(metadata), Some(url)) = (&self.metadata, self.chunks.clone()) else {
            daemon::misuse("give --metadata and --chunks")
        };
        let (endpoint, region) = (self.s3_endpoint.clone(), self.s3_region.clone());
        let asks_the_instance = self.s3_instance_credentials;
        Ok((metadata, Bucket::new(&BucketConfig { url, endpoint, region, asks_the_instance })?))
    }
}

/// A gate for the tickets in the database. This user's other processes get one from `state_dir`.
pub(crate) async fn guard(
    metadata: Arc<Metadata>,
    state_dir: &Path,
    address: SocketAddr,
    limits: Limits,
) -> Result<(Arc<Gate>, Serving)> {
    let keyring = Keyring::create(state_dir)?;
    let mut ticket = own_ticket(&metadata, &keyring, address).await?;
    ticket.addresses = vec![address.to_string()];
    let serving = keyring.serve_with(ticket)?;
    listen::leave_word(defaults::state_home(None), &keyring, Purpose::Server);
    Ok((Gate::for_tickets(metadata.identity().await?, metadata, Purpose::Server, limits), serving))
}

/// Each server has its own, named for its machine and its state folder.
async fn own_ticket(metadata: &Metadata, keyring: &Keyring, address: SocketAddr) -> Result<Ticket> {
    let mut place = rustix::system::uname().nodename().to_string_lossy().into_owned();
    place.push_str(&keyring.state_dir().canonicalize()?.to_string_lossy());
    let name: TicketName = format!("local-{}", &defaults::name_for(place.as_ref())[..8]).parse()?;
    match (metadata.find(&name).await?, keyring.local_ticket()) {
        (Some(issued), Ok(earlier)) if issued.matches(&earlier.digest()) => return Ok(earlier),
        (Some(_), _) => metadata.revoke(&name).await?,
        (None, _) => {}
    }
    Ok(metadata.issue(name, &Rights::default(), vec![address.to_string()]).await?)
}

fn endpoint(text: &str) -> Result<String, String> {
    let is_plain = |uri: &http::Uri| {
        matches!(uri.scheme_str(), Some("http" | "https"))
            && uri.authority().is_some_and(|it| !it.as_str().contains('@'))
    };
    let uri = text.trim().parse().ok().filter(is_plain);
    uri.map(|uri| uri.to_string())
        .ok_or_else(|| "write https://HOST or https://HOST:PORT".to_owned())
}
