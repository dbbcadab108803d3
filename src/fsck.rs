//! `larder fsck`.

use std::process::ExitCode;

use anyhow::Result;
use larder_cluster::{Check, Damage, Findings, Metadata};
use serde_json::{Value, json};

use crate::{cluster, daemon};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Also fetch every chunk, and check its hash
    #[arg(long)]
    read: bool,

    /// Mark the bad chunks, so that putting a good copy of a file mends every file that shares them
    #[arg(long)]
    repair: bool,

    /// Print one object
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    location: cluster::Location,
}

pub(crate) async fn run(arguments: Arguments) -> Result<ExitCode> {
    let (url, bucket) = arguments.location.check()?;
    let metadata = Metadata::open(url).await?;
    let check = Check { reads: arguments.read, repairs: arguments.repair };
    let findings = larder_cluster::fsck(&metadata, &bucket.attach(&metadata).await?, check).await?;
    daemon::print(if arguments.json { as_json(&findings) } else { as_text(&findings) }.as_bytes())?;
    if findings.bad_chunks == 0 {
        return Ok(ExitCode::SUCCESS);
    }
    let first = if arguments.repair { "" } else { "run this again with --repair and " };
    eprintln!(
        "larder: restore those objects and check again, or {first}put good copies of those files"
    );
    Ok(ExitCode::FAILURE)
}

fn as_text(findings: &Findings) -> String {
    let mut text = String::new();
    for Damage { object, files, conflicts } in &findings.damage {
        text += &format!("missing or damaged: {object}\n");
        if files.is_empty() && conflicts.is_empty() {
            text += "  in no file; --repair is all that it needs\n";
        }
        text.extend(files.iter().map(|path| format!("  in file {path}\n")));
        text.extend(conflicts.iter().map(|id| format!("  in conflict {id}\n")));
    }
    let Findings { chunks, bytes, bad_chunks, .. } = *findings;
    text + &format!(
        "{chunks} chunks, {}; {bad_chunks} missing or damaged\n",
        bytesize::ByteSize(bytes)
    )
}

fn as_json(findings: &Findings) -> String {
    let describe = |Damage { object, files, conflicts }: &Damage| {
        let files: Value = files.iter().map(ToString::to_string).collect();
        let conflicts: Value = conflicts.iter().map(ToString::to_string).collect();
        json!({ "object": object, "files": files, "conflicts": conflicts })
    };
    let Findings { chunks, bytes, bad_chunks, damage } = findings;
    let damage: Value = damage.iter().map(describe).collect();
    format!(
        "{}\n",
        json!({ "chunks": chunks, "bytes": bytes, "bad_chunks": bad_chunks, "damage": damage })
    )
}
