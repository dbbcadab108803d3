//! A simulated machine: its clocks, its disk, its network, and the one process on it.

pub(crate) mod disk;
pub(crate) mod entropy;
pub(crate) mod network;
mod process;

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io;
use std::pin::Pin;
use std::time::{Duration, SystemTime};

use larder_proto::machine::{Connecting, Simulated};

use self::disk::Disk;
pub(crate) use self::process::Process;
use crate::kernel::{self, Host, between, pick};

const DAY_SECONDS: u64 = 86_400;
/// In January 2027.
const EPOCH_SECONDS: u64 = 1_800_000_000;

pub(crate) struct Machine {
    pub host: Host,
    pub disk: RefCell<Disk>,
    boots: Cell<u8>,
    booted: Cell<SystemTime>,
    /// Its clocks' microseconds in a true millisecond. Leases allow for one part in 50.
    rate: u64,
    epoch: SystemTime,
    /// No two readings of a clock are the same.
    readings: Cell<u64>,
}

impl Machine {
    pub(crate) fn new(host: Host) -> Self {
        let seconds = EPOCH_SECONDS + pick(&[0, 1, 1, 1, 1, 2]) * DAY_SECONDS;
        Self {
            host,
            disk: RefCell::default(),
            boots: Cell::new(0),
            booted: Cell::new(SystemTime::UNIX_EPOCH),
            rate: between(992..=1008),
            epoch: SystemTime::UNIX_EPOCH + Duration::from_secs(seconds),
            readings: Cell::new(0),
        }
    }

    pub(crate) fn reboot(&self) {
        self.boots.set(self.boots.get() + 1);
        self.booted.set(self.wall_time());
    }

    fn elapsed(&self) -> Duration {
        Duration::from_micros(kernel::now() * self.rate)
    }
}

impl Simulated for Machine {
    fn since_boot(&self) -> Duration {
        self.readings.set(self.readings.get() + 1);
        self.elapsed() + Duration::from_nanos(self.readings.get())
    }

    fn wall_time(&self) -> SystemTime {
        self.epoch + self.since_boot()
    }

    fn boot_time(&self) -> SystemTime {
        self.booted.get()
    }

    fn boot_id(&self) -> Vec<u8> {
        vec![self.host as u8, self.boots.get()]
    }

    fn wait_for_thread(&self) -> Pin<Box<dyn Future<Output = ()> + Send>> {
        Box::pin(kernel::wait_for_disk())
    }

    fn sync_file(&self, file: &File) -> io::Result<()> {
        self.disk.borrow_mut().sync_file(&disk::path_of(file))
    }

    fn sync_folder(&self, folder: &File) -> io::Result<()> {
        self.disk.borrow_mut().sync_folder(&disk::path_of(folder))
    }

    fn sync_all_in(&self, folder: &File) -> io::Result<()> {
        self.disk.borrow_mut().sync_all_in(&disk::path_of(folder))
    }

    fn connect(&self, _address: &str) -> Connecting {
        Box::pin(network::connect(self.host))
    }
}
