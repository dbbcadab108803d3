//! `larder up`: a server, a proxy and the shell in one process.

use std::io::IsTerminal;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use futures::stream;
use larder_access::{Gate, Keyring, Limits, Purpose};
use larder_client::{Address, Client};
use larder_proxy::{Listener, Proxy};
use larder_server::Server;
use tokio_util::sync::CancellationToken;

use crate::neighbours::Presence;
use crate::{daemon, defaults, listen, values};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The directory to export
    #[arg(value_name = "DIR")]
    root: PathBuf,

    /// The most disk space that the cache takes; it is removed at the end
    #[arg(long, value_name = "SIZE", default_value = "1GiB", value_parser = values::size_from(larder_proxy::Config::CACHE_SIZE_MIN))]
    cache_size: u64,

    /// The server's own folder, outside the export [default: under ~/.local/state/larder]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
}

pub(crate) async fn run(arguments: Arguments) -> Result<ExitCode> {
    daemon::start_logging("warn", daemon::LogFormat::Text);
    let interrupted = daemon::stop_on_signal()?;
    let (stop_server, stop_proxy) = (CancellationToken::new(), CancellationToken::new());

    let state_dir = arguments.state_dir.map_or_else(|| defaults::state_dir(&arguments.root), Ok)?;
    let presence = Presence::announce(&arguments.root, &state_dir, false).await?;
    let server =
        Server::open(larder_server::Config::new(arguments.root.clone(), state_dir.clone()))?;

    let is_exported =
        larder_server::lies_within(&std::env::temp_dir(), &arguments.root.canonicalize()?);
    let scratch = tempfile::Builder::new()
        .prefix("larder-up-")
        .tempdir_in(if is_exported { state_dir } else { std::env::temp_dir() })
        .context("cannot create a temporary folder")?;
    // Tickets of its own, so that those of `larder serve` keep their address and let nobody in here.
    let keyring = Keyring::create(&scratch.path().join("state"))?;
    let listener = listen::bind("127.0.0.1:0").await?;
    let server_address = listener.local_addr()?.to_string();
    let ticket = keyring.serve(Purpose::Server, server_address.clone())?.ticket;
    let gate = Gate::guarded(keyring, Purpose::Server, Limits::default())?;
    let connections = stream::select(gate.accept_tcp(listener, "h2")?, presence.open(&gate, None)?);
    let server = tokio::spawn(server.serve_connections(connections, gate, stop_server.clone()));

    let socket = scratch.path().join("proxy.sock");
    let mut config = larder_proxy::Config::new(
        server_address,
        scratch.path().join("cache"),
        arguments.cache_size,
    );
    config.grafts[0].ticket = Some(ticket);

    let proxy = larder_proxy::serve(
        Proxy::start(config).await?,
        Listener::unix(&socket)?,
        stop_proxy.clone(),
    );
    let proxy = tokio::spawn(proxy);

    let address = Address::Unix(socket);
    let client = Client::connect(&address).await?;
    // Not on standard output, where a script expects one line for each command.
    eprintln!("serving {:?}; other terminals can use --proxy {address}", arguments.root);
    if std::io::stdin().is_terminal() {
        eprintln!("Try: ls, open notes.txt w, help");
    }
    let code = interrupted.run_until_cancelled(larder_client_cli::shell(client)).await;

    stop_proxy.cancel();
    proxy.await??;
    stop_server.cancel();
    server.await??;
    Ok(code.unwrap_or(ExitCode::SUCCESS))
}
