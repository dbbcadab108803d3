//! A ticket with `--path`. The export has `team/ann`, which is hers, and the secrets around it.

mod contents;
mod leases;
mod names;

use futures::{Stream, StreamExt, stream};
use larder_proto::wire::export_client::ExportClient;
use larder_proto::wire::{self, Attributes};
use larder_proto::{Errno, Error};

use super::uploads::Raw;
use crate::harness::*;

const SECRET: &str = "the secret recipe";

struct Team {
    server: Server,
    /// These two have the whole export.
    boss: SecureProxy,
    raw_boss: Raw,
    /// This one has `team/ann`, and no proxy to check what it sends.
    ann: Raw,
}

impl Team {
    async fn new() -> Self {
        let term = format!("{}s", ENDLESS.as_secs());
        let server = Server::with_tickets(&["--lease-term", &term]).await;
        let whole = server.ticket("create boss").await.text();
        let boss = SecureProxy::with_ticket(&whole, &[]).await;
        boss.create_dir_all("team/ann/sub").await.unwrap();
        boss.create_dir("team/anne").await.unwrap();
        for name in ["secret", "team/secret", "team/anne/secret"] {
            boss.write(name, SECRET).await.unwrap();
        }
        boss.write("team/ann/f", "all her own words").await.unwrap();
        let ann = raw(&server.ticket("create ann --path team/ann").await.text());
        Self { server, boss, raw_boss: raw(&whole), ann }
    }

    /// A proxy with a new ticket for `top`.
    async fn proxy(&self, name: &str, top: &str, flags: &[&str]) -> SecureProxy {
        let ticket = self.server.ticket(&format!("create {name} --path {top}")).await.text();
        SecureProxy::with_ticket(ticket, flags).await
    }
}

fn raw(ticket: &str) -> Raw {
    let (channel, credential) = channel_of(ticket);
    ExportClient::with_interceptor(channel, credential)
}

async fn lookup(client: &mut Raw, path: &'static str) -> Result<Option<Attributes>, Error> {
    let request = wire::LookupRequest { path: path.into(), ..Default::default() };
    client.lookup(request).await.map(|reply| reply.into_inner().attributes).map_err(error_of)
}

async fn attributes(client: &mut Raw, path: &'static str) -> Attributes {
    lookup(client, path).await.unwrap().unwrap()
}

fn error_of(status: tonic::Status) -> Error {
    Error::from_status(&status).unwrap()
}

fn errno_of<T>(result: Result<T, tonic::Status>) -> Option<Errno> {
    result.err().map(|status| error_of(status).errno())
}

/// A stream that stays open after these.
fn held_open<T>(requests: Vec<T>) -> impl Stream<Item = T> {
    stream::iter(requests).chain(stream::pending())
}
