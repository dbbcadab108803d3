//! Which servers a proxy uses, where in its tree, and with which tickets.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use larder_access::{Purpose, Ticket, local};
use larder_proto::RemotePath;
use larder_proxy::Graft;
use larder_ssh::{SshCommand, Target, Tunnel};

use crate::environment::is_given;
use crate::{daemon, defaults, values};

#[derive(clap::Args)]
pub(crate) struct Upstream {
    /// Each command has it among its own operands.
    #[arg(skip)]
    pub target: Option<Target>,

    /// How to run ssh, split into words: 'ssh -p 2222 -i KEY' [default: ssh]
    #[arg(long, value_name = "COMMAND")]
    ssh: Option<SshCommand>,

    /// How long a server that is started over ssh outlasts its last client
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = linger)]
    server_linger: Duration,

    /// The server to cache, or those of a cluster as A,B [default: the ticket's, or the one that you run on this machine]
    #[arg(long, value_name = "HOST:PORT", value_parser = values::servers)]
    server: Option<String>,

    /// A file with a ticket from `larder ticket create`; not needed for your own server on this machine
    #[arg(long, value_name = "FILE")]
    ticket: Option<PathBuf>,

    /// No TLS and no authentication: towards servers and peers, and on a TCP --listen
    #[arg(long)]
    pub insecure: bool,

    /// Show another server's export at a path; SERVER is a ticket file or HOST:PORT. Repeat it, or separate with ;
    #[arg(long, value_name = "/PATH=SERVER", value_delimiter = ';', value_parser = graft)]
    graft: Vec<(RemotePath, String)>,
}

impl Upstream {
    /// With grafts, the root has a server only if one is named.
    pub(crate) async fn choose(&self) -> Result<Vec<Graft>> {
        if self.ticket.is_some() && self.insecure {
            daemon::misuse("give --ticket or --insecure, not both");
        }
        if self.target.is_none() && is_given("ssh") {
            daemon::misuse("--ssh needs a [USER@]HOST:PATH to reach");
        }
        let mut grafts = Vec::new();
        if let Some(target) = &self.target {
            grafts.push(self.reach_by_ssh(target).await?);
        } else if self.graft.is_empty() || self.server.is_some() || self.ticket.is_some() {
            grafts.push(self.reach(
                RemotePath::root(),
                self.server.clone(),
                self.ticket.as_deref(),
            )?);
        }
        for (top, server) in &self.graft {
            let address = values::servers(server).ok().filter(|_| !Path::new(server).is_file());
            let file = address.is_none().then(|| Path::new(server));
            grafts.push(
                self.reach(top.clone(), address, file).with_context(|| format!("--graft {top}"))?,
            );
        }
        Ok(grafts)
    }

    async fn reach_by_ssh(&self, target: &Target) -> Result<Graft> {
        // Their variables may be set for other mounts.
        if is_given("ticket") || is_given("server") {
            daemon::misuse("give [USER@]HOST:PATH, or --ticket or --server, not both");
        }
        let ssh = self.ssh.clone().unwrap_or_default();
        let tunnel = Tunnel::open(ssh, target.clone(), self.server_linger).await?;
        let (top, server) = (RemotePath::root(), target.to_string());
        Ok(Graft { top, server, ticket: None, route: Some(Arc::new(tunnel)) })
    }

    fn reach(
        &self,
        top: RemotePath,
        address: Option<String>,
        file: Option<&Path>,
    ) -> Result<Graft> {
        let ticket = match file {
            Some(file) => Some(read_ticket(file)?),
            None if self.insecure => None,
            None => Some(own_ticket(address.as_deref())?),
        };
        let named = ticket.as_ref().map(|ticket| ticket.addresses.join(","));
        let server = address.or(named).unwrap_or_else(|| defaults::SERVER_ADDRESS.to_owned());
        Ok(Graft { top, server, ticket, route: None })
    }
}

/// For the line that says that a daemon is ready.
pub(crate) fn describe(grafts: &[Graft]) -> String {
    let one = |graft: &Graft| match graft.top.is_root() {
        true => graft.server.clone(),
        false => format!("{} (/{})", graft.server, graft.top),
    };
    grafts.iter().map(one).collect::<Vec<_>>().join(", ")
}

fn linger(text: &str) -> Result<Duration, String> {
    // Its first client needs a moment to connect.
    Ok(values::duration(text)?.max(Duration::from_secs(1)))
}

fn graft(text: &str) -> Result<(RemotePath, String), String> {
    let parts = text.split_once('=').map(|(path, server)| (path.trim(), server.trim()));
    let Some((path, server)) =
        parts.filter(|(path, server)| !path.is_empty() && !server.is_empty())
    else {
        return Err("write /PATH=TICKET_FILE or /PATH=HOST:PORT".to_owned());
    };
    Ok((RemotePath::parse(path.as_bytes()).map_err(|error| error.to_string())?, server.to_owned()))
}

fn read_ticket(file: &Path) -> Result<Ticket> {
    let ticket = Ticket::load(file)?.expect(Purpose::Server)?;
    let mode = file.metadata().map_or(0, |found| std::os::unix::fs::MetadataExt::mode(&found));
    if file.is_file() && mode & 0o004 != 0 {
        tracing::warn!("other users may be able to read the ticket in {file:?}; `chmod 600` it");
    }
    Ok(ticket)
}

fn own_ticket(address: Option<&str>) -> Result<Ticket> {
    let found = match address {
        Some(all) => {
            all.split(',').flat_map(|one| local::find(Purpose::Server, Some(one))).collect()
        }
        None => local::find(Purpose::Server, None),
    };
    match &found[..] {
        // Several with one identity are a cluster.
        [first, rest @ ..]
            if rest.iter().all(|it| it.ticket.fingerprint == first.ticket.fingerprint) =>
        {
            let mut ticket = first.ticket.clone();
            ticket.addresses.extend(rest.iter().flat_map(|it| it.ticket.addresses.clone()));
            Ok(ticket)
        }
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
