//! Seeded random calls, each made on a mount and on a local folder, which must answer alike.

mod calls;

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;

use fastrand::Rng;
use rustix::fs::{Mode, OFlags};

use self::calls::{Call, Program, SLOTS, Use, path};
use super::content;
use crate::harness::*;

/// Flushes come at random points, and the defaults that the harness turns off are on.
const HASTY: [&str; 6] = ["--write-delay", "7ms", "--prefetch", "64MiB", "--compress", "always"];

#[test]
fn mount_that_checks_behaves_like_a_local_folder() {
    isolated(like_a_local_folder(Caching::Check, 1, 16 * MIB, 100 * KIB, 800));
}

#[test]
fn mount_under_a_lease_behaves_like_a_local_folder() {
    isolated(like_a_local_folder(Caching::Lease, 2, 16 * MIB, 100 * KIB, 1500));
}

#[test]
fn mount_that_delays_writes_behaves_like_a_local_folder() {
    isolated(like_a_local_folder(Caching::Delayed, 3, 16 * MIB, 100 * KIB, 1500));
}

#[test]
fn mount_with_a_cache_smaller_than_its_files_behaves_like_a_local_folder() {
    isolated(like_a_local_folder(Caching::Lease, 4, 4 * MIB, 5 * MIB, 250));
}

#[test]
fn two_mounts_that_check_behave_like_one_folder() {
    isolated(like_one_folder(Caching::Check, 5, &[]));
}

#[test]
fn two_mounts_under_leases_behave_like_one_folder() {
    isolated(like_one_folder(Caching::Lease, 6, &[]));
}

#[test]
fn two_mounts_that_delay_writes_behave_like_one_folder() {
    isolated(like_one_folder(Caching::Delayed, 7, &[]));
}

#[test]
fn two_mounts_on_the_oldest_kernel_behave_like_one_folder() {
    isolated(like_one_folder(Caching::Lease, 12, OLDEST_KERNEL));
}

#[test]
fn owned_directory_behaves_like_a_local_folder() {
    isolated(owned_like_a_local_folder(&HASTY[2..], 8, 16 * MIB, 100 * KIB, 1000));
}

#[test]
fn owned_directory_that_is_sent_often_behaves_like_a_local_folder() {
    isolated(owned_like_a_local_folder(&HASTY, 9, 16 * MIB, 100 * KIB, 1000));
}

#[test]
fn owned_directory_larger_than_the_cache_behaves_like_a_local_folder() {
    isolated(owned_like_a_local_folder(&HASTY, 10, 4 * MIB, 900 * KIB, 600));
}

#[test]
fn two_mounts_that_take_directories_from_each_other_behave_like_one_folder() {
    isolated(async {
        let server = Server::with_term(ENDLESS).await;
        let start = |flags| Mount::with(Caching::Delayed, server.address(), flags);
        let mounts = [start(&HASTY).await, start(&HASTY[2..]).await];
        let (local, mut rng) = (Sandbox::new(), seeded(11));
        for round in 0..8 {
            let (top, maker) = (format!("own{round}"), round % 2);
            [&*mounts[maker], &*local].iter().for_each(|folder| folder.mkdir(format!("{top}/d")));
            let side = |step, rng: &mut Rng| if step < 35 { maker } else { rng.usize(..2) };
            take_turns(&mounts, (&local, &top), &mut rng, 50, side);
        }
        assert_all_alike(&server, &mounts, &local).await;
    });
}

async fn like_a_local_folder(
    caching: Caching,
    seed: u64,
    cache_bytes: usize,
    span: usize,
    steps: usize,
) {
    let (server, local) = (Server::with_term(ENDLESS).await, Sandbox::new());
    for folder in [&server.disk, &*local] {
        folder.write("a", noise(seed, span));
        folder.write("d/a", noise(seed + 1, span));
    }
    let mount = Mount::with_cache(caching, server.address(), cache_bytes, &[]).await;
    run_calls(&mount, (&local, ""), seed, span, steps);
    assert_all_alike(&server, &[mount], &local).await;
}

async fn owned_like_a_local_folder(
    flags: &[&str],
    seed: u64,
    cache_bytes: usize,
    span: usize,
    steps: usize,
) {
    let (server, local) = (Server::with_term(ENDLESS).await, Sandbox::new());
    let mount = Mount::with_cache(Caching::Delayed, server.address(), cache_bytes, flags).await;
    // Several, because some calls give a directory back.
    for round in 0..4 {
        let top = format!("own{round}");
        for folder in [&*mount, &*local] {
            folder.write(format!("{top}/a"), noise(seed, span));
            folder.write(format!("{top}/d/a"), noise(seed + 1, span));
        }
        run_calls(&mount, (&local, &top), seed + 16 * round, span, steps / 4);
    }
    assert_all_alike(&server, &[mount], &local).await;
}

/// Descriptors stay open across the calls, through renames and removals.
fn run_calls(mount: &Mount, (local, top): (&Folder, &str), seed: u64, span: usize, steps: usize) {
    let (mut real, mut model) = (Program::new(mount, top), Program::new(local, top));
    let mut rng = seeded(seed);
    let (mut successes, mut numbers) = (0, Numbers::default());
    for _ in 0..steps {
        let call = if rng.u8(..5) < 2 {
            Call::on_a_name(&mut rng)
        } else {
            Call::on_a_slot(&mut rng, span)
        };
        successes += usize::from(compare(&call, &mut real, &mut model));
        numbers.check(&call, &real, &model);
    }
    assert!(successes > steps / 5, "only {successes} calls succeeded, which proves little");
    assert_eq!(mount.tree(), local.tree());
}

async fn like_one_folder(caching: Caching, seed: u64, flags: &[&str]) {
    let ((server, mounts), local) =
        (Mount::several_with::<2>(caching, flags).await, Sandbox::new());
    take_turns(&mounts, (&local, ""), &mut seeded(seed), 350, |_, rng| rng.usize(..2));
    assert_all_alike(&server, &mounts, &local).await;
}

/// The mounts take turns, and close what they write. Readers stay open, and must keep their version
/// for as long as their own mount does not write the file, but for what is added to its end.
fn take_turns(
    mounts: &[Mount],
    (local, top): (&Folder, &str),
    rng: &mut Rng,
    steps: usize,
    side: impl Fn(usize, &mut Rng) -> usize,
) {
    let mut readers: Vec<(usize, u64, File, Vec<u8>)> = Vec::new();
    let mut written = std::collections::HashSet::new();
    let mut numbers: Vec<Numbers> = mounts.iter().map(|_| Numbers::default()).collect();
    for step in 0..steps {
        let side = side(step, rng);
        println!("on mount {side}:");
        let (mut real, mut model) = (Program::new(&mounts[side], top), Program::new(local, top));
        if rng.bool() {
            let call = Call::on_a_name(rng);
            compare(&call, &mut real, &mut model);
            numbers[side].check(&call, &real, &model);
            continue;
        }
        let mode = rng.choice(["r", "r", "r+", "w+", "a+", "wx"]).unwrap();
        compare(&Call::Open(0, path(rng), mode), &mut real, &mut model);
        let Some(file) = &model.slots[0] else { continue };
        let inode = file.metadata().unwrap().ino();
        if mode == "r" {
            readers.push((side, inode, real.slots[0].take().unwrap(), content(file)));
            readers.drain(..readers.len().saturating_sub(SLOTS));
        } else {
            readers.retain(|reader| (reader.0, reader.1) != (side, inode));
            for _ in 0..rng.u8(..4) {
                compare(&Call::Use(0, Use::any(rng, 100 * KIB)), &mut real, &mut model);
                let handle =
                    format!("/proc/self/fd/{}", model.slots[0].as_ref().unwrap().as_raw_fd());
                written.extend(File::open(handle).map(|file| (inode, content(&file))));
            }
        }
        for (side, inode, file, version) in &mut readers {
            let found = content(file);
            if found.starts_with(version) && written.contains(&(*inode, found.clone())) {
                version.clone_from(&found);
            }
            assert_same(&found, version, &format!("a reader on mount {side}"));
        }
    }
}

async fn assert_all_alike(server: &Server, mounts: &[Mount], local: &Folder) {
    for mount in mounts {
        assert_eq!(mount.tree(), local.tree());
        mount.proxy.run("sync").await.bytes();
        mount.proxy.assert_kept(&[]).await;
    }
    assert_eq!(server.disk.tree(), local.tree());
}

/// `MOUNT_SEED` picks other sequences, for a longer search.
fn seeded(seed: u64) -> Rng {
    let series: u64 = std::env::var("MOUNT_SEED").map_or(0, |text| text.parse().unwrap());
    Rng::with_seed((series << 8) | seed)
}

/// Returns whether the call succeeded.
fn compare<'a>(call: &Call, real: &mut Program<'a>, model: &mut Program<'a>) -> bool {
    print!("{call:?}: ");
    io::stdout().flush().unwrap();
    let [found, expected] =
        [real, model].map(|side| side.make(call).map_err(|error| error.to_string()));
    println!("{:?}", expected.as_ref().map(Vec::len));
    match (&found, &expected) {
        (Ok(found), Ok(expected))
            if matches!(call, Call::Cat(_) | Call::Use(_, Use::Read(..) | Use::ReadData)) =>
        {
            assert_same(found, expected, "what the last call read");
        }
        _ => assert_eq!(
            found.as_deref().map(String::from_utf8_lossy),
            expected.as_deref().map(String::from_utf8_lossy)
        ),
    }
    expected.is_ok()
}

/// The `st_ino` that a mount has shown for each local inode, which is kept open so that no other
/// file gets its number.
#[derive(Default)]
struct Numbers(HashMap<u64, (OwnedFd, u64)>);

impl Numbers {
    fn check(&mut self, call: &Call, real: &Program, model: &Program) {
        let (Call::Stat(name)
        | Call::Chmod(name, _)
        | Call::Rename(_, name, _)
        | Call::Link(_, name)) = call
        else {
            return;
        };
        let [real, model] = [real, model].map(|side| side.folder.path(side.top.join(name)));
        let Ok(local) = rustix::fs::open(model, OFlags::PATH | OFlags::NOFOLLOW, Mode::empty())
        else {
            return;
        };
        let (inode, shown) =
            (rustix::fs::fstat(&local).unwrap().st_ino, real.symlink_metadata().unwrap().ino());
        assert_eq!(self.0.entry(inode).or_insert((local, shown)).1, shown, "st_ino of {name}");
    }
}
