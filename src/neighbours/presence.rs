//! A server's own announcement, and the room that it makes for itself as it starts.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, future};
use larder_access::{Connection, Gate};
use tokio::io::AsyncWriteExt;
use tokio::net::UnixListener;

use super::door::Door;
use super::{ABOVE, AT, Card, Neighbour, ON_DEMAND, OnDemand, around, key};

/// After a failed accept, most likely for want of descriptors.
pub(super) const PAUSE: Duration = Duration::from_millis(50);

pub(crate) struct Presence {
    card: Card,
    /// A server that its user has started runs even if it cannot be announced.
    sockets: io::Result<Sockets>,
    /// Servers that go on beside this one.
    overlapping: Vec<String>,
}

struct Sockets {
    at: UnixListener,
    _above: Vec<UnixDatagram>,
}

impl Presence {
    /// Call it before the state folder is claimed: a server that an ssh mount has started may have
    /// that, and gives it up. Such a server itself starts only where there is no other.
    pub(crate) async fn announce(
        root: &Path,
        state_dir: &Path,
        is_on_demand: bool,
    ) -> Result<Self> {
        let root = root.canonicalize().with_context(|| format!("cannot export {root:?}"))?;
        let state_dir = state_dir.canonicalize().or_else(|_| std::path::absolute(state_dir))?;
        let (card, sockets) =
            (Card { root: root.clone(), state_dir }, Sockets::bind(&root, is_on_demand));
        let mut presence = Self { card, sockets, overlapping: Vec::new() };
        for neighbour in around(&root).await.unwrap_or_default() {
            if is_on_demand {
                bail!("{neighbour} is in the way");
            }
            presence.meet(neighbour).await?;
        }
        Ok(presence)
    }

    async fn meet(&mut self, mut neighbour: Neighbour) -> Result<()> {
        if !neighbour.is_on_demand || !neighbour.is_own() {
            self.overlapping.push(neighbour.to_string());
            return Ok(());
        }
        let Some(card) = neighbour.card().await? else { return Ok(()) };
        // To its clients this is then the same export after a restart.
        if !neighbour.dismiss(&card, card == self.card).await? {
            let advice = match card.root == self.card.root {
                true => format!("give --state-dir {:?} to take its clients over", card.state_dir),
                false => {
                    "unmount what uses it, and mount that again once this server runs".to_owned()
                }
            };
            bail!(
                "an ssh mount is using a server for {:?}, and the two would not see each other's \
                 leases; {advice}",
                card.root
            );
        }
        Ok(())
    }

    /// Call it with the state folder claimed. Returns the connections that come through the door.
    pub(crate) fn open(
        self,
        gate: &Arc<Gate>,
        on_demand: Option<OnDemand>,
    ) -> Result<BoxStream<'static, Connection>> {
        for server in &self.overlapping {
            tracing::warn!(
                "this export overlaps that of {server}. Each takes the other's clients for programs \
                 on this machine, so their closes show a moment late, and their delayed writes later \
                 still; one server with `larder ticket create --path` keeps them fresh"
            );
        }
        let is_on_demand = on_demand.is_some();
        let door = Door::open(&self.card.state_dir, gate, on_demand);
        let door = match door.and_then(|door| Ok((door, self.sockets?))) {
            Ok((door, sockets)) => {
                tokio::spawn(sockets.keep_answering(self.card.to_bytes()));
                door
            }
            Err(error) if is_on_demand => {
                return Err(error).context("cannot make a socket for ssh mounts");
            }
            Err(error) => {
                tracing::warn!("ssh mounts cannot join this server: {error}");
                return Ok(stream::once(future::pending()).boxed());
            }
        };
        Ok(door.connections().boxed())
    }
}

impl Sockets {
    fn bind(root: &Path, is_on_demand: bool) -> io::Result<Self> {
        let kind = if is_on_demand { ON_DEMAND } else { "" };
        let id =
            format!("{kind}{}", larder_access::Passes::new_secret().map_err(io::Error::other)?);
        let above = root.ancestors().skip(1).map(|above| {
            UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(format!(
                "{ABOVE}{}/{id}",
                key(above)
            ))?)
        });
        let _above = above.collect::<io::Result<_>>()?;
        Ok(Self { at: UnixListener::bind(format!("\0{AT}{}/{id}", key(root)))?, _above })
    }

    /// For as long as the process lasts, as the lock on its state folder does.
    async fn keep_answering(self, card: Vec<u8>) {
        loop {
            match self.at.accept().await {
                // It fits the socket's buffer, so this never waits.
                Ok((mut asker, _)) if super::door::is_own(&asker) => {
                    drop(asker.write_all(&card).await)
                }
                Ok(_) => {}
                Err(_) => tokio::time::sleep(PAUSE).await,
            }
        }
    }
}
