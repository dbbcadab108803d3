//! Seeded random locks, each taken on mounts and in a local folder, which must answer alike.

use futures::future::join_all;

use super::openers;
use crate::harness::*;

#[test]
fn random_locks_within_a_mount_are_granted_as_in_a_local_folder() {
    isolated(async {
        let ((_server, [mount]), local) = (Mount::several(Caching::Lease).await, Sandbox::new());
        mount.write("f", "text");
        local.write("f", "text");
        let (mut real, mut model) = (openers([&*mount; 3]).await, openers([&*local; 3]).await);
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..800 {
            let (who, mode) =
                (rng.usize(..3), rng.choice(["shared", "exclusive", "none"]).unwrap());
            let command = match rng.u8(..20) {
                0 => "close-another".to_owned(),
                1..7 => format!("flock {mode}"),
                _ => format!("fcntl {mode} {} {}", rng.u8(..12), rng.u8(..5)),
            };
            println!("{who}: {command}");
            assert_eq!(real[who].ask(&command).await, model[who].ask(&command).await);
        }
    });
}

/// Programs use the file only under its lock, and take only locks that mean the same between
/// machines: on the whole file, and shared ones through read-only descriptors. Some keep their
/// descriptor for good, while the others rename the file and change its mode.
#[test]
fn programs_that_lock_on_two_mounts_see_one_local_folder() {
    isolated(async {
        for (seed, caching) in (0..).zip(Caching::ALL) {
            for kind in super::KINDS {
                like_one_folder(caching, kind, seed).await;
            }
        }
    });
}

async fn like_one_folder(caching: Caching, kind: &str, seed: u64) {
    const MODES: [&str; 2] = ["r", "r+"];
    let ((_server, mounts), local) = (Mount::several::<2>(caching).await, Sandbox::new());
    let (mut rng, mut name) = (fastrand::Rng::with_seed(seed), "f".to_owned());
    for folder in [&*mounts[0], &*local] {
        folder.write(&name, "start");
    }
    let open = async |who: usize, name: &str| {
        join_all([&*mounts[who / 2], &*local].map(|it| Puppet::open(it, name, MODES[who % 2])))
            .await
    };
    let mut programs = join_all((0..4).map(|who| open(who, &name))).await;
    let (mut holds, mut refusals) = ([false; 4], 0);
    for step in 0..150 {
        let who = rng.usize(..4);
        let wanted = ["shared", "exclusive"][who % 2];
        let command = match (rng.u8(..10), holds[who]) {
            (0, _) => {
                let next = format!("f{step}");
                for folder in [&*mounts[who / 2], &*local] {
                    folder.chmod(&name, 0o600 + rng.clone().u32(..0o100));
                    folder.rename(&name, &next);
                }
                name = next;
                continue;
            }
            (1, _) => {
                let former = std::mem::replace(&mut programs[who], open(who, &name).await);
                join_all(former.into_iter().map(Puppet::kill)).await;
                holds[who] = false;
                continue;
            }
            (2, _) if kind == "fcntl" => format!("fcntl-test {wanted}"),
            (_, false) => format!("{kind} {wanted}"),
            (..5, true) => "read".to_owned(),
            (..7, true) if wanted == "exclusive" => format!("write {step} {}", rng.u8(..5)),
            _ => format!("{kind} none"),
        };
        println!("{caching:?} {who}: {command}");
        let answers = join_all(programs[who].iter_mut().map(|it| it.ask(&command))).await;
        assert_eq!(answers[0], answers[1]);
        if command.starts_with(&format!("{kind} ")) {
            holds[who] = answers[1] == "ok" && !command.ends_with("none");
            refusals += usize::from(answers[1] == "EAGAIN");
        }
    }
    assert!(refusals > 5, "only {refusals} locks were refused, which proves little");
    join_all(programs.into_iter().flatten().map(Puppet::kill)).await;
    for mount in &mounts {
        assert_eq!(mount.tree(), local.tree());
        mount.proxy.assert_kept(&[]).await;
    }
}
