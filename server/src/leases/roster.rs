//! The proxies that hold a lease, on disk, so that a restarted server knows whom to wait for.
//!
//! One empty file each, named `PROXY-ROLE-TERM_MS`. A name is written whole or not at all.

use std::collections::HashMap;
use std::fs::{self, File};
use std::path::PathBuf;
use std::time::Duration;

use larder_leases::{ProxyId, Role};
use larder_proto::Result;
use parking_lot::Mutex;

use crate::{Earlier, Roster, blocking};

const ROLES: [(Role, &str); 3] =
    [(Role::Checks, "checks"), (Role::Caches, "caches"), (Role::Delays, "delays")];

pub(crate) struct RosterFolder {
    folder: PathBuf,
    files: Mutex<HashMap<ProxyId, Vec<PathBuf>>>,
}

impl RosterFolder {
    pub(crate) fn open(folder: PathBuf) -> Result<(Self, Vec<Earlier>)> {
        let mut files = HashMap::<_, Vec<_>>::new();
        let mut earlier = HashMap::new();
        for entry in fs::read_dir(&folder)? {
            let entry = entry?;
            if let Some((proxy, role, term)) = entry.file_name().to_str().and_then(parse) {
                files.entry(proxy).or_default().push(entry.path());
                // A crash during an update leaves two files. Assume the worse of each.
                let worst = earlier.entry(proxy).or_insert((proxy, role, term));
                *worst = (proxy, worst.1.max(role), worst.2.max(term));
            }
        }
        Ok((Self { folder, files: files.into() }, earlier.into_values().collect()))
    }
}

#[async_trait::async_trait]
impl Roster for RosterFolder {
    async fn set(&self, proxy: ProxyId, lease: Option<(Role, Duration)>) -> Result<()> {
        let wanted = lease.map(|(role, term)| self.folder.join(file_name(proxy, role, term)));
        let (old, folder, new) =
            (self.files.lock().get(&proxy).cloned(), self.folder.clone(), wanted.clone());
        let written = blocking(move || {
            let old = old.unwrap_or_default();
            if let Some(new) = new.as_ref().filter(|new| !old.contains(new)) {
                File::create(new)?;
            }
            for old in old.iter().filter(|old| Some(*old) != new.as_ref() && old.exists()) {
                fs::remove_file(old)?;
            }
            Ok(File::open(folder)?.sync_all()?)
        });
        written.await?;
        match wanted {
            Some(file) => self.files.lock().insert(proxy, vec![file]),
            None => self.files.lock().remove(&proxy),
        };
        Ok(())
    }
}

fn file_name(proxy: ProxyId, role: Role, term: Duration) -> String {
    let role = ROLES.iter().find(|(known, _)| *known == role).map_or("", |(_, word)| word);
    format!("{:016x}-{role}-{}", proxy.0, term.as_millis())
}

/// Accepts only what [`file_name`] writes: any other file is not ours to wait for or to remove.
fn parse(name: &str) -> Option<Earlier> {
    let [proxy, role, term] = name.split('-').collect::<Vec<_>>().try_into().ok()?;
    let role = ROLES.iter().find(|(_, word)| *word == role)?.0;
    let proxy = ProxyId(u64::from_str_radix(proxy, 16).ok()?);
    let term = term.parse::<u32>().ok()?.into();
    (file_name(proxy, role, Duration::from_millis(term)) == name).then_some((proxy, role, term))
}

#[cfg(test)]
mod tests {
    use larder_leases::Millis;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn lease_is_read_back_from_its_name(proxy: u64, shift in 0..64, term: u32) {
            let (proxy, term) = (ProxyId(proxy >> shift), Millis::from(term));
            for (role, _) in ROLES {
                let name = file_name(proxy, role, Duration::from_millis(term));
                prop_assert_eq!(parse(&name), Some((proxy, role, term)));
            }
        }

        #[test]
        fn only_a_name_that_we_write_is_a_lease(
            proxy in "[+A]?[0-9a-f]{15,16}",
            role in "checks|caches|delays|Delays|",
            term in "[-+0]?[1-9][0-9]{0,20}",
        ) {
            let is_ours = proxy.len() == 16
                && !proxy.starts_with(['+', 'A'])
                && role.starts_with(['c', 'd'])
                && !term.starts_with(['+', '0'])
                && term.parse::<u32>().is_ok();
            prop_assert_eq!(parse(&format!("{proxy}-{role}-{term}")).is_some(), is_ours);
        }
    }
}
