//! Runs `tests/larder/released/program.rs`, beside which `build-release` puts this file.

mod program;

#[tokio::main]
async fn main() -> larder_client::Result<()> {
    program::run(&std::env::args().nth(1).expect("usage: program PROXY")).await
}
