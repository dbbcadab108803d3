//! The Rust client for the Larder file system.
//!
//! A [`Client`] talks to one proxy. Its methods are named as in [`std::fs`], and their paths are
//! relative to the export. An open [`File`] is a session: it reads one version of the file plus its
//! own writes, and nobody else sees those writes until [`File::close`] publishes them all at once.
//!
//! ```
//! use larder_client::{Address, Client};
//! use tokio::io::{AsyncReadExt, AsyncWriteExt};
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let dir = tempfile::tempdir()?;
//! # let [root, state, cache, socket] = ["root", "state", "cache", "s"].map(|n| dir.path().join(n));
//! # std::fs::create_dir(&root)?;
//! # let stop = tokio_util::sync::CancellationToken::new();
//! # let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
//! # let config = larder_proxy::Config::new(listener.local_addr()?.to_string(), cache, 64 << 20);
//! # let server = larder_server::Server::open(larder_server::Config::new(root, state))?;
//! # tokio::spawn(server.serve(listener, larder_access::Gate::open(Default::default()), stop.clone()));
//! # let proxy = larder_proxy::Proxy::start(config).await?;
//! # tokio::spawn(larder_proxy::serve(proxy, larder_proxy::Listener::unix(&socket)?, stop));
//! # let proxy_address = format!("unix:{}", socket.display());
//! let address: Address = proxy_address.parse()?; // or `Address::from_env()?`
//! let client = Client::connect(&address).await?;
//! client.write("menu.txt", "soup").await?;
//!
//! let mut reader = client.open("menu.txt").await?;
//! let mut writer = client.create("menu.txt").await?;
//! writer.write_all(b"stew").await?;
//! writer.close().await?;
//!
//! // A new session sees the close; the older one keeps its version.
//! assert_eq!(client.read("menu.txt").await?, b"stew");
//! let mut text = String::new();
//! reader.read_to_string(&mut text).await?;
//! assert_eq!(text, "soup");
//!
//! let error = client.open("absent.txt").await.unwrap_err();
//! assert_eq!(error.errno_name(), "ENOENT");
//! # Ok(())
//! # }
//! ```

#![deny(missing_docs)]

mod address;
mod client;
mod conflict;
mod connection;
mod error;
mod file;
mod metadata;
mod options;
mod read_dir;
mod session;
mod sharing;
mod stats;
mod status;
mod sync;
mod ticket;
mod warmth;
mod watch;

pub use address::Address;
pub use client::Client;
pub use conflict::{Conflict, ConflictReader, ConflictReason};
pub use error::{Error, Result};
pub use file::File;
pub use metadata::{AttributeUpdate, FileType, Metadata, Version};
pub use options::OpenOptions;
pub use read_dir::{DirEntry, ReadDir};
pub use sharing::{Sharing, SharingState};
pub use stats::{ServerStats, Stats};
pub use status::{LinkStatus, Mode, Status, WaitingCall};
pub use sync::{SyncOptions, SyncReport};
pub use ticket::Ticket;
pub use warmth::Warmth;
pub use watch::{Event, EventKind, Watch};
