//! Which server a proxy uses, and with which ticket.

use std::path::PathBuf;

use anyhow::{Result, bail};
use larder_access::{Purpose, Ticket, local};

use crate::{daemon, defaults, values};

#[derive(clap::Args)]
pub(crate) struct Upstream {
    /// The server to cache [default: the ticket's, or the one that you run on this machine]
    #[arg(long, value_name = "HOST:PORT", value_parser = values::host_and_port)]
    server: Option<String>,

    /// A file with a ticket from `larder ticket create`; not needed for your own server on this machine
    #[arg(long, value_name = "FILE")]
    ticket: Option<PathBuf>,

    /// No TLS and no authentication, towards the server and on a TCP --listen
    #[arg(long)]
    pub insecure: bool,
}

impl Upstream {
    /// The address, and the ticket unless it is insecure.
    pub(crate) fn choose(&self) -> Result<(String, Option<Ticket>)> {
        let ticket = match (&self.ticket, self.insecure) {
            (Some(_), true) => daemon::misuse("give --ticket or --insecure, not both"),
            (Some(file), false) => Some(read_ticket(file)?),
            (None, false) => Some(own_ticket(self.server.as_deref())?),
            (None, true) => None,
        };
        let named = ticket.as_ref().and_then(|ticket| ticket.addresses.first().cloned());
        let address = self.server.clone().or(named);
        Ok((address.unwrap_or_else(|| defaults::SERVER_ADDRESS.to_owned()), ticket))
    }
}

fn read_ticket(file: &std::path::Path) -> Result<Ticket> {
    let ticket = Ticket::load(file)?.expect(Purpose::Server)?;
    let mode = file.metadata().map_or(0, |found| std::os::unix::fs::MetadataExt::mode(&found));
    if file.is_file() && mode & 0o004 != 0 {
        tracing::warn!("other users may be able to read the ticket in {file:?}; `chmod 600` it");
    }
    Ok(ticket)
}

fn own_ticket(address: Option<&str>) -> Result<Ticket> {
    match &local::find(Purpose::Server, address)[..] {
        [only] => Ok(only.ticket.clone()),
        [] => bail!(
            "no ticket for {}: give --ticket FILE, from `larder ticket create NAME` on the server; \
             or start your own server here first; or give --insecure if the server has it",
            address.unwrap_or("a server")
        ),
        several => bail!(
            "you have several servers; start the one that you mean, or give its --server: {}",
            defaults::describe(several)
        ),
    }
}
