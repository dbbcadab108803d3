//! A mount on a machine that is suspended.
//!
//! No test can suspend the machine. What a process sees of it is that CLOCK_MONOTONIC has fallen
//! behind CLOCK_BOOTTIME, and a preloaded library can show it that.

use std::fs;

use crate::harness::*;

/// Holds CLOCK_MONOTONIC back by 50 ms once the file `suspended` exists.
const CLOCK: &str = r#"
#define _GNU_SOURCE
#include <errno.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

int clock_gettime(clockid_t clock, struct timespec *time) {
    int result = syscall(SYS_clock_gettime, clock, time), saved = errno;
    if (clock == CLOCK_MONOTONIC && access("suspended", F_OK) == 0 && (time->tv_nsec -= 50000000) < 0) {
        time->tv_nsec += 1000000000;
        time->tv_sec -= 1;
    }
    errno = saved;
    return result;
}
"#;

/// How many calls the mount has read from the kernel.
fn calls_read(daemon: &Daemon) -> u64 {
    let reads = |thread: fs::DirEntry| {
        let read = |entry| fs::read_to_string(thread.path().join(entry)).ok();
        read("comm").filter(|name| name.starts_with("fuse"))?;
        read("io")?.lines().find_map(|line| line.strip_prefix("syscr: ")?.parse::<u64>().ok())
    };
    fs::read_dir(daemon.proc("task")).unwrap().flatten().filter_map(reads).sum()
}

#[test]
fn kernel_asks_again_for_present_and_absent_names_after_a_resume() {
    isolated(async {
        let server = Server::with_term(ENDLESS).await;
        server.disk.write("d/present", "text");
        server.until_settled("d/present").await;
        let mut mount = Mount::start(server.address()).await;
        let home = &mount.proxy.daemon.home;
        home.write("clock.c", CLOCK);
        home.sh("cc -shared -fPIC clock.c -o clock.so").await.bytes();
        let preload = format!("LD_PRELOAD={}", home.path("clock.so").display());
        mount.proxy.daemon.set_wrapper(vec!["env".to_owned(), preload]);
        mount.proxy.restart().await;
        mount.proxy.until_lease_held(true).await;

        let daemon = &mount.proxy.daemon;
        let reaches_the_mount = |name| {
            let before = calls_read(daemon);
            mount.has(name);
            calls_read(daemon) > before
        };
        let names = ["absent", "d/absent", "d/present"];
        until("the kernel has cached them", async || names.map(reaches_the_mount) == [false; 3])
            .await;
        assert!(!daemon.log().contains("suspended"));
        daemon.home.write("suspended", "");
        until("the mount notices", async || daemon.log().contains("suspended")).await;
        assert_eq!(names.map(reaches_the_mount), [true; 3]);
    });
}
