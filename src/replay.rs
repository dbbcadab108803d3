//! `larder replay`.

use std::io::{IsTerminal, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use larder_proxy::{Config, Mode};

use crate::{daemon, values};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// A file that `larder proxy --trace` or `larder mount --trace` has written
    trace: PathBuf,

    /// The sizes to try, besides no cache at all [default: up to seven around the working set]
    #[arg(long, value_name = "SIZE,...", value_delimiter = ',', value_parser = cache_size)]
    cache_size: Vec<u64>,

    /// The proxy's memory for chunks; with none, the results show the disk cache alone
    #[arg(long, value_name = "SIZE", default_value = "0", value_parser = values::size)]
    memory_cache: u64,

    /// How the proxy knows that its cache is current
    #[arg(long, value_name = "HOW", default_value = "check", value_parser = freshness())]
    freshness: Mode,

    /// Where to make the temporary folder for scratch data [default: $TMPDIR, or /tmp]
    #[arg(long, value_name = "DIR")]
    scratch_dir: Option<PathBuf>,

    /// Print one JSON object instead of a table
    #[arg(long)]
    json: bool,

    /// Also draw the hit rates into this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

pub(crate) async fn run(arguments: Arguments) -> Result<()> {
    daemon::start_logging("error,larder_replay=warn", daemon::LogFormat::Text);
    let real = |path: &PathBuf| path.canonicalize().ok();
    if arguments.svg.as_ref().and_then(real).is_some_and(|svg| Some(svg) == real(&arguments.trace))
    {
        daemon::misuse("--svg would overwrite the trace; give it another file");
    }
    let options = larder_replay::Options {
        trace: arguments.trace,
        cache_sizes: arguments.cache_size,
        memory_cache: arguments.memory_cache,
        mode: arguments.freshness,
        scratch_dir: arguments.scratch_dir.unwrap_or_else(std::env::temp_dir),
        on_run: show_progress,
    };
    let report = larder_replay::replay(options, daemon::stop_on_signal()?).await?;

    let text = if arguments.json { format!("{}\n", report.json()) } else { report.table() };
    daemon::print(text.as_bytes())?;
    if let Some(path) = arguments.svg {
        let drawn = tokio::fs::write(&path, report.svg()).await;
        drawn.with_context(|| format!("cannot write {path:?}"))?;
    }
    ensure!(
        report.digests_match(),
        "the runs read different bytes, which is a bug in Larder; please report it with the trace"
    );
    Ok(())
}

fn show_progress(run: usize, runs: usize, cache_size: u64) {
    let mut stderr = std::io::stderr();
    if stderr.is_terminal() {
        let _ = writeln!(stderr, "run {run} of {runs}: a cache of {}", ByteSize(cache_size));
    }
}

fn cache_size(text: &str) -> Result<u64, String> {
    match text.trim() {
        "0" | "off" => Ok(0),
        size => values::size_from(Config::CACHE_SIZE_MIN)(size),
    }
}

fn freshness() -> impl TypedValueParser<Value = Mode> {
    PossibleValuesParser::new(["check", "lease"])
        .map(|how| if how == "lease" { Mode::Lease } else { Mode::Check })
}
