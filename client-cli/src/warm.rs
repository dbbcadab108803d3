//! `warm`.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use bytesize::ByteSize;
use larder_client::{Client, Warmth};
use larder_proto::Errno;

use crate::failure::{Failure, Result, shown};
use crate::report::Report;
use crate::text::Text;

pub(crate) async fn warm(client: &Client, report: &Report, paths: &[PathBuf]) -> Result<()> {
    report.show_progress();
    let mut spaces = HashMap::new();
    for path in paths {
        let warmed = warm_one(client, report, path).await;
        report.carry_on(warmed.map(|space| spaces.extend([(path.as_path(), space)])))?;
    }
    let is_outermost = |path: &Path| !path.ancestors().skip(1).any(|it| spaces.contains_key(it));
    let outermost = spaces.iter().filter(|(path, _)| is_outermost(path));
    let needed = outermost.fold(0, |sum: u64, (_, space)| sum.saturating_add(*space));
    let size = client.stats().await?.cache_size;
    let Some(last) = paths.last().filter(|_| needed > size) else { return Ok(()) };
    let cause = format!(
        "the paths do not fit in the cache together: they need {}, and --cache-size is {}",
        ByteSize(needed),
        ByteSize(size)
    );
    Err(Failure::at(last, Errno::ENOSPC, &cause))
}

/// Returns the space that it takes in the cache.
async fn warm_one(client: &Client, report: &Report, path: &Path) -> Result<u64> {
    let (mut found, mut cached) = (0, 0);
    let show = |now: &Warmth| {
        report.expect_bytes(now.bytes.saturating_sub(std::mem::replace(&mut found, now.bytes)));
        report.moved_bytes(
            now.bytes_cached.saturating_sub(std::mem::replace(&mut cached, now.bytes_cached))
                as usize,
        );
    };
    let end = client.warm(path, show).await?;
    report.clear_progress();
    let mut text = Text::new();
    text.push(format!(
        "{}: {} of {} files cached, {}\n",
        shown(path),
        end.files_cached,
        end.files,
        ByteSize(end.bytes_cached)
    ));
    text.print().await?;
    if let Some(first) = end.first_failure {
        report.carry_on(Err(Failure::from(first)
            .followed_by(format_args!("{} could not be read in all", end.failures))))?;
    }
    if end.files_left_out == 0 {
        return Ok(end.space_needed);
    }
    let cause = format!(
        "it does not fit in the cache: it needs {}, and --cache-size is {}; {} files were left out",
        ByteSize(end.space_needed),
        ByteSize(client.stats().await?.cache_size),
        end.files_left_out
    );
    Err(Failure::at(path, Errno::ENOSPC, &cause))
}
