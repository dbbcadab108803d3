//! Rebuilds the ledger from the folder at start. There is no index that could disagree with it.

use std::{fs, io};

use super::{Cache, Key};

/// Returns the keys of the journal.
pub(super) fn load(cache: &Cache) -> io::Result<Vec<Key>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(&cache.objects)? {
        let entry = entry?;
        // A file by another name is not ours to count or delete.
        if let Some(key) = entry.file_name().to_str().and_then(Key::parse) {
            let metadata = entry.metadata()?;
            found.push((metadata.modified()?, key, cache.footprint(metadata.len())));
        }
    }
    let journal: Vec<_> =
        found.iter().map(|&(_, key, _)| key).filter(|key| matches!(key, Key::Unsent(_))).collect();
    // A directory never shrinks. One left by a much larger cache has to be made anew.
    if cache.overhead()? > cache.capacity() / 2 && journal.is_empty() {
        found.drain(..).try_for_each(|(_, key, _)| fs::remove_file(cache.path_of(&key)))?;
        fs::remove_dir(&cache.objects)?;
        larder_folder::create_private(&cache.objects)?;
    }
    found.sort_unstable_by_key(|&(used, ..)| used);
    let objects = found.into_iter().map(|(_, key, footprint)| (key, footprint));
    cache.ledger.lock().load(objects, cache.overhead()?);
    Ok(journal)
}
