//! Small calls on names that the mount has not seen, while a download fills the link.

use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc;
use std::thread;

use anyhow::{Result, anyhow, ensure};

use super::inputs::{LARGE, PROBES, probe};
use super::lane::{Lane, Values, compare, timed};
use super::mount::Mount;
use super::system::Family;
use super::work::Measure;

/// The probes begin after this share of the file, by when read-ahead has grown.
const RAMP_DIVISOR: usize = 16;

impl Lane<'_> {
    /// One value for each probe that began before the download ended.
    pub(super) fn probe_during_download(&self) -> Result<Values> {
        let content = self.large()?;
        let is_probing = AtomicBool::new(true);
        // Larder would guess most probes after the first few, and they would never meet the download.
        let unguessing = (self.store.system.family() == Family::Larder)
            .then(|| Mount::start(&self.store, self.link, &format!("{} --prefetch 0", self.flags)))
            .transpose()?;
        let mount = unguessing.as_ref().map_or_else(|| self.mount(), Ok)?;
        self.settle()?;
        mount.bounded(|root| {
            thread::scope(|scope| {
                let (ramped, at_speed) = mpsc::sync_channel(1);
                let (content, is_probing) = (&content, &is_probing);
                let download = scope.spawn(move || {
                    compare(&root.join(LARGE), content, |offset| {
                        if offset >= content.len() / RAMP_DIVISOR {
                            let _ = ramped.try_send(());
                        }
                        is_probing.load(Ordering::Relaxed)
                    })
                });
                // A download that fails hangs up, and its error is returned below.
                let _ = at_speed.recv();
                let pairs = (0..PROBES).take_while(|&pair| pair == 0 || !download.is_finished());
                let values: Result<Vec<_>> = pairs.map(|pair| self.probe(root, pair)).collect();
                is_probing.store(false, Ordering::Relaxed);
                download.join().map_err(|_| anyhow!("the download panicked"))??;
                Ok(values?.concat())
            })
        })
    }

    fn probe(&self, root: &Path, pair: u64) -> Result<[(Measure, f64); 2]> {
        let [looked_at, read] = [1, 2].map(|number| probe(2 * pair + number));
        let (metadata, stat) = timed(|| Ok(fs::metadata(root.join(&looked_at))?))?;
        let (content, open) = timed(|| Ok(fs::read(root.join(&read))?))?;
        ensure!(metadata.len() == self.files[&looked_at].len() as u64, "a stat gave a wrong size");
        ensure!(content == *self.files[&read], "a small file was read with wrong bytes");
        Ok([(Measure::BusyStat, stat), (Measure::BusyOpen, open)])
    }
}
