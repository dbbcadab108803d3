//! `larder ticket`. It works on the state folder or the cluster's database, whether or not a daemon runs.

mod listing;
mod servers;
mod terms;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use larder_access::{Keyring, Purpose, Rights, TicketName};
use larder_cluster::Metadata;

use self::listing::{access, limits, list};
use self::terms::Terms;
use crate::daemon::print;
use crate::{defaults, listen, values};

const IN_THE_DATABASE: &str = "a cluster's tickets are in its database; give --metadata";

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The state folder of the server, or of a proxy that listens on TCP [default: your server's]
    #[arg(long, global = true, value_name = "DIR")]
    state_dir: Option<PathBuf>,

    /// The exported directory, if you run several servers
    #[arg(long, global = true, value_name = "DIR")]
    root: Option<PathBuf>,

    /// The database of a cluster, whose tickets work on all its servers
    #[arg(long, global = true, value_name = "URL")]
    metadata: Option<String>,

    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Print a new ticket. It is shown only this once
    Create {
        /// Who or what will use it; the log shows this with each change
        name: TicketName,
        #[command(flatten)]
        terms: Terms,
        /// How its holder reaches the server, or those of a cluster as A,B [default: where the server listens]
        #[arg(long, value_name = "HOST:PORT", value_parser = reachable)]
        address: Option<String>,
    },
    /// List the valid tickets, without their secrets
    List {
        /// Print an array of objects
        #[arg(long)]
        json: bool,
    },
    /// End a ticket, on open connections too
    Revoke { name: TicketName },
    /// Print the TLS certificate, for other programs to trust; its name is "larder"
    Certificate,
}

pub(crate) async fn run(arguments: Arguments) -> Result<()> {
    if let Action::Create { name, .. } = &arguments.action {
        ensure!(
            *name != TicketName::local(),
            "\"{name}\" is the server's own ticket; take another name"
        );
    }
    if let Some(url) = &arguments.metadata {
        return in_cluster(&Metadata::open(url).await?, arguments.action).await;
    }
    let patience = match arguments.action {
        Action::Create { .. } | Action::Certificate => servers::START_TIME_MAX,
        Action::List { .. } | Action::Revoke { .. } => Duration::ZERO,
    };
    let state_dir = match arguments.state_dir {
        Some(given) => given,
        None => servers::state_dir(arguments.root.as_deref(), patience).await?,
    };
    ensure!(!is_of_a_cluster(&Keyring::at(&state_dir)), IN_THE_DATABASE);
    match arguments.action {
        Action::Create { name, terms, address } => {
            create(&state_dir, name, &terms.rights(), address)
        }
        Action::List { json } => list(&Keyring::at(&state_dir).list()?, json),
        Action::Revoke { name } => Ok(Keyring::at(&state_dir).revoke(&name)?),
        Action::Certificate => {
            print((Keyring::create(&state_dir)?.identity()?.certificate_pem() + "\n").as_bytes())
        }
    }
}

async fn in_cluster(metadata: &Metadata, action: Action) -> Result<()> {
    match action {
        Action::Create { name, terms, address } => {
            let rights = &terms.rights();
            ensure!(
                metadata.has_directory(&rights.top).await?,
                "--path: the export has no directory {}; make it first",
                rights.top
            );
            let addresses = match address {
                Some(given) => split(&given),
                None => metadata.addresses().await?,
            };
            ensure!(
                !addresses.is_empty(),
                "no server has started on this database; give --address"
            );
            let ticket = metadata.issue(name.clone(), rights, addresses).await?;
            if let Err(error) = print(format!("{ticket}\n").as_bytes()) {
                let _ = metadata.revoke(&name).await;
                return Err(error);
            }
            eprintln!(
                "{} ticket \"{name}\"{} for the servers at {}",
                access(rights),
                limits(rights),
                ticket.addresses.join(",")
            );
            Ok(())
        }
        Action::List { json } => list(&metadata.tickets().await?, json),
        Action::Revoke { name } => Ok(metadata.revoke(&name).await?),
        Action::Certificate => {
            print((metadata.identity().await?.certificate_pem() + "\n").as_bytes())
        }
    }
}

/// Its own ticket then has another name.
fn is_of_a_cluster(keyring: &Keyring) -> bool {
    keyring.local_ticket().is_ok_and(|own| own.name != TicketName::local())
}

fn split(addresses: &str) -> Vec<String> {
    addresses.split(',').map(str::to_owned).collect()
}

fn create(
    state_dir: &std::path::Path,
    name: TicketName,
    rights: &Rights,
    address: Option<String>,
) -> Result<()> {
    let keyring = Keyring::create(state_dir)?;
    let own = keyring.local_ticket().ok();
    let purpose = own.as_ref().map_or(Purpose::Server, |own| own.purpose);
    terms::check_top(&rights.top, purpose, keyring.root().as_deref())?;
    let bound = own.and_then(|own| own.addresses.first()?.parse::<SocketAddr>().ok());
    let (address, remark) = match (address, bound) {
        (Some(address), _) => (address, ""),
        (None, None) => (
            defaults::SERVER_ADDRESS.to_owned(),
            ".\nWarning: no server has started with TLS on this state folder. If one should have, check --root, --state-dir and --insecure.",
        ),
        (None, Some(bound)) if bound.ip().is_unspecified() => {
            let address = listen::as_others_see(bound);
            (
                address.context("this machine's name is no address; give --address")?,
                "; if others know this machine by another name, give --address",
            )
        }
        (None, Some(bound)) if bound.ip().is_loopback() => {
            (bound.to_string(), ", which only this machine can reach")
        }
        (None, Some(bound)) => (bound.to_string(), ""),
    };
    let ticket = keyring.issue(name.clone(), rights, purpose, split(&address))?;
    // Nobody has seen it, so its name should be free for the next try.
    print(format!("{ticket}\n").as_bytes()).inspect_err(|_| drop(keyring.revoke(&name)))?;
    let (access, limits) = (access(rights), limits(rights));
    // The first release records no root.
    if rights.are_limited()
        && purpose == Purpose::Server
        && keyring.is_serving()
        && keyring.root().is_none()
    {
        eprintln!(
            "Warning: the running server is too old for such a ticket, and refuses it until it is upgraded."
        );
    }
    eprintln!("{access} ticket \"{name}\"{limits} for the {purpose} at {address}{remark}");
    Ok(())
}

fn reachable(text: &str) -> Result<String, String> {
    let address = values::servers(text)?;
    let is_any = |one: &str| one.parse::<SocketAddr>().is_ok_and(|it| it.ip().is_unspecified());
    if address.split(',').any(|one| is_any(one) || one.ends_with(":0")) {
        return Err("write the address that others connect to".to_owned());
    }
    Ok(address)
}
