//! What a process asks of its machine: the clocks, the boot's id, threads, and stable storage.
//!
//! With the feature `simulation`, a [`Simulated`] machine can answer instead. Without it, each of
//! these is the plain call.

use std::fs::{self, File};
use std::io;
use std::time::{Duration, SystemTime};

use rustix::time::{ClockId, clock_gettime};
use tokio::task::JoinHandle;

#[cfg(feature = "simulation")]
pub use self::simulation::{Connecting, Simulated, Socket, simulate, simulated};

/// The clock of leases and terms. It runs on while the machine sleeps, as the other side's does.
pub fn since_boot() -> Duration {
    #[cfg(feature = "simulation")]
    if let Some(machine) = simulated() {
        return machine.since_boot();
    }
    let time = clock_gettime(ClockId::Boottime);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// When the machine started, on the clock of files.
pub fn boot_time() -> SystemTime {
    #[cfg(feature = "simulation")]
    if let Some(machine) = simulated() {
        return machine.boot_time();
    }
    wall_time() - since_boot()
}

/// The clock of files.
pub fn wall_time() -> SystemTime {
    #[cfg(feature = "simulation")]
    if let Some(machine) = simulated() {
        return machine.wall_time();
    }
    SystemTime::now()
}

/// Different after each start of the machine.
pub fn boot_id() -> io::Result<Vec<u8>> {
    #[cfg(feature = "simulation")]
    if let Some(machine) = simulated() {
        return Ok(machine.boot_id());
    }
    fs::read("/proc/sys/kernel/random/boot_id")
}

/// Starts work that blocks. Dropping the handle does not stop it.
pub fn spawn_blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> JoinHandle<T> {
    #[cfg(feature = "simulation")]
    if let Some(machine) = simulated() {
        let turn = machine.wait_for_thread();
        return tokio::spawn(async move {
            turn.await;
            work()
        });
    }
    tokio::task::spawn_blocking(work)
}

/// Puts a file's content on stable storage.
pub fn sync_file(file: &File) -> io::Result<()> {
    #[cfg(feature = "simulation")]
    if let Some(machine) = simulated() {
        return machine.sync_file(file);
    }
    file.sync_data()
}

/// Puts a folder's names on stable storage.
pub fn sync_folder(folder: &File) -> io::Result<()> {
    #[cfg(feature = "simulation")]
    if let Some(machine) = simulated() {
        return machine.sync_folder(folder);
    }
    folder.sync_all()
}

/// Puts a folder and all files in it on stable storage, with the rest of their file system.
pub fn sync_all_in(folder: &File) -> io::Result<()> {
    #[cfg(feature = "simulation")]
    if let Some(machine) = simulated() {
        return machine.sync_all_in(folder);
    }
    Ok(rustix::fs::syncfs(folder)?)
}

#[cfg(feature = "simulation")]
mod simulation {
    use std::cell::RefCell;
    use std::fs::File;
    use std::io;
    use std::pin::Pin;
    use std::rc::Rc;
    use std::time::{Duration, SystemTime};

    use tokio::io::{AsyncRead, AsyncWrite};

    /// Answers for the functions of the same names, and carries connections.
    pub trait Simulated {
        fn since_boot(&self) -> Duration;
        fn wall_time(&self) -> SystemTime;
        fn boot_time(&self) -> SystemTime;
        fn boot_id(&self) -> Vec<u8>;
        /// Blocking work runs in a task once this has ended.
        fn wait_for_thread(&self) -> Pin<Box<dyn Future<Output = ()> + Send>>;
        fn sync_file(&self, file: &File) -> io::Result<()>;
        fn sync_folder(&self, folder: &File) -> io::Result<()>;
        fn sync_all_in(&self, folder: &File) -> io::Result<()>;
        fn connect(&self, address: &str) -> Connecting;
    }

    pub type Connecting = Pin<Box<dyn Future<Output = io::Result<Box<dyn Socket>>> + Send>>;

    pub trait Socket: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

    impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Socket for T {}

    thread_local! {
        static MACHINE: RefCell<Option<Rc<dyn Simulated>>> = const { RefCell::new(None) };
    }

    /// What runs on this thread from now on runs on that machine.
    pub fn simulate(machine: Rc<dyn Simulated>) {
        MACHINE.set(Some(machine));
    }

    pub fn simulated() -> Option<Rc<dyn Simulated>> {
        MACHINE.try_with(|machine| machine.borrow().clone()).ok()?
    }
}
