//! Remembers that a database has passed `verify-full`, so that nothing less is accepted from it.
//!
//! People who wrote `sslmode=require`, or no mode, may count on the full check. libpq's `require`
//! takes any certificate, and `PGSSLMODE` can ask for less still. So such a URL tries the full
//! check first, and is held to it from its first success on.
//!
//! The record is an empty file in `verified/` of the user's state home.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{fs, io};

use larder_access::local;
use larder_proto::{ChunkId, blocking};
use parking_lot::Mutex;

pub(in crate::database) struct Proof {
    name: String,
    exists: AtomicBool,
    file: Mutex<Option<PathBuf>>,
}

impl Proof {
    /// Blocks.
    pub(super) fn load(host: &str, authorities: Option<&str>) -> Self {
        let subject = format!("{host} {}", authorities.unwrap_or_default());
        let name = format!("{:016x}", ChunkId::of(subject.as_bytes()).key());
        let spare = Some(local::spare_state_home()).filter(|it| local::is_own_folder(it));
        let homes = local::state_home().into_iter().chain(spare);
        let file = homes.map(|home| home.join("verified").join(&name)).find(|it| it.exists());
        Self { name, exists: file.is_some().into(), file: file.into() }
    }

    pub(in crate::database) fn exists(&self) -> bool {
        self.exists.load(Relaxed)
    }

    /// Whether it holds only for as long as this process keeps it.
    pub(super) fn is_unsaved(&self) -> bool {
        self.exists() && self.file.lock().is_none()
    }

    pub(in crate::database) async fn record(&self) {
        if self.exists.swap(true, Relaxed) {
            return;
        }
        let name = self.name.clone();
        match blocking(move || Ok(save(&name)?)).await {
            Ok(file) => *self.file.lock() = Some(file),
            Err(error) => tracing::warn!(
                "cannot note that the database has passed verify-full ({error}); \
                 give ?sslmode=verify-full to keep it so"
            ),
        }
    }

    pub(in crate::database) fn advice(&self) -> String {
        let remedy = match &*self.file.lock() {
            Some(file) => format!("remove {file:?}"),
            None => "restart this server".to_owned(),
        };
        format!(
            "it has passed verify-full before, so no less is accepted; \
             if its certificate was changed on purpose, {remedy}"
        )
    }
}

fn save(name: &str) -> io::Result<PathBuf> {
    let save_in = |home: PathBuf| {
        let folder = home.join("verified");
        larder_folder::create_private(&folder)?;
        fs::File::create(folder.join(name))?;
        Ok(folder.join(name))
    };
    if let Some(Ok(file)) = local::state_home().map(save_in) {
        return Ok(file);
    }
    let spare = local::spare_state_home();
    larder_folder::create_private(&spare)?;
    if !local::is_own_folder(&spare) {
        return Err(io::Error::other(format!("{spare:?} is not this user's own")));
    }
    save_in(spare)
}
