//! The `larder` binary: the daemons and the client commands behind one command line.

mod daemon;
mod defaults;
mod mount;
mod proxy;
mod serve;
mod up;
mod values;

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use larder_client::Address;

/// A caching distributed file system: reads at local speed, and is never stale.
#[derive(Parser)]
#[command(name = "larder", version = env!("LARDER_VERSION"))]
struct Arguments {
    /// The proxy that client commands use: unix:PATH or HOST:PORT [default: the proxy's default socket]
    #[arg(long, env = "LARDER_PROXY", global = true, value_name = "ADDRESS", value_parser = values::proxy)]
    proxy: Option<Address>,

    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve a directory and open the shell on it, with no other set-up
    Up(up::Arguments),
    /// Export a directory to proxies
    Serve(serve::Arguments),
    /// Cache a server's export for the programs on this machine
    Proxy(proxy::Arguments),
    /// Show a server's export as a folder; also serves as a proxy
    Mount(mount::Arguments),
    #[command(flatten)]
    Client(larder_client_cli::Command),
}

/// Enough to keep a disk busy; each thread costs a stack and an allocator arena.
const BLOCKING_THREADS_MAX: usize = 64;

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    run(arguments).unwrap_or_else(|error| {
        eprintln!("larder: {error:#}");
        ExitCode::FAILURE
    })
}

fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    daemon::allow_many_open_files();
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        .max_blocking_threads(BLOCKING_THREADS_MAX)
        .build()?;
    let outcome = runtime.block_on(async {
        match arguments.command {
            Command::Up(up) => up::run(up).await,
            Command::Serve(serve) => serve::run(serve).await.map(|()| ExitCode::SUCCESS),
            Command::Proxy(proxy) => proxy::run(proxy).await.map(|()| ExitCode::SUCCESS),
            Command::Mount(mount) => mount::run(mount).await.map(|()| ExitCode::SUCCESS),
            Command::Client(command) => {
                let address = arguments.proxy.unwrap_or_else(Address::default_socket);
                Ok(larder_client_cli::run(&address, command).await)
            }
        }
    });
    // A thread that is still reading standard input would hold up an orderly shutdown for ever.
    runtime.shutdown_background();
    outcome
}
