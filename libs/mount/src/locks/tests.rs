use larder_leases::LockMode::{self, Exclusive, Shared};

use super::table::{Lock, LockTable, Owner, Request, RequestId, Status, WHOLE_FILE};
use crate::files::HandleId;
use crate::inodes::{InodeId, ROOT};

const FILE: InodeId = InodeId(1);

fn lock(owner: u64, mode: LockMode) -> Lock {
    Lock { owner: Owner::Fcntl(owner), pid: 0, range: WHOLE_FILE, mode }
}

/// Through a descriptor that needs no more of a grant than the lock's own mode.
fn ask(table: &mut LockTable, file: InodeId, lock: Lock) -> RequestId {
    let (Owner::Fcntl(owner) | Owner::Flock(owner)) = lock.owner;
    let (handle, directory) = (HandleId(owner), ROOT);
    let request = Request { needs: lock.mode, lock, handle, directory, waits: true };
    table.request(file, request).unwrap()
}

#[test]
fn lock_needs_a_grant_that_covers_it() {
    let mut table = LockTable::default();
    let reader = ask(&mut table, FILE, lock(1, Shared));
    assert_eq!(table.status(FILE, reader), Status::NeedsGrant);
    table.set_grant(FILE, Some(Shared));
    assert_eq!(table.status(FILE, reader), Status::Granted);

    let upgrade = ask(&mut table, FILE, lock(1, Exclusive));
    assert_eq!(table.status(FILE, upgrade), Status::NeedsGrant);
    table.set_grant(FILE, Some(Exclusive));
    assert_eq!(table.status(FILE, upgrade), Status::Granted);
}

#[test]
fn grant_goes_back_between_two_holders_so_that_other_machines_get_their_turn() {
    let mut table = LockTable::default();
    let [_, second, third] = [1, 2, 3].map(|owner| ask(&mut table, FILE, lock(owner, Exclusive)));
    table.set_grant(FILE, Some(Exclusive));
    assert_eq!(table.status(FILE, second), Status::Blocked);
    assert!(table.unlock(FILE, Owner::Fcntl(1), WHOLE_FILE));
    assert_eq!(table.status(FILE, second), Status::Returning);

    table.set_grant(FILE, None);
    table.set_grant(FILE, Some(Exclusive));
    assert_eq!(
        [second, third].map(|id| table.status(FILE, id)),
        [Status::Granted, Status::Blocked]
    );
}

#[test]
fn lost_lock_keeps_nobody_out_and_lasts_until_its_program_lets_go() {
    let mut table = LockTable::default();
    ask(&mut table, FILE, lock(1, Exclusive));
    table.set_grant(FILE, Some(Exclusive));
    table.lose_grant(FILE);
    assert_eq!(table.conflict(FILE, &lock(2, Exclusive)), None);
    assert!(table.has_lost(FILE, Some(Owner::Fcntl(1))));
    assert!(!table.has_lost(FILE, Some(Owner::Fcntl(2))));
    assert!(table.release(FILE, HandleId(1)));
    assert!(!table.has_lost(FILE, None));
}

#[test]
fn circle_of_waits_over_several_files_is_refused_to_the_one_that_closes_it() {
    let (mut table, files) = (LockTable::default(), [0, 1, 2].map(InodeId));
    for (owner, file) in (0..).zip(files) {
        ask(&mut table, file, lock(owner, Exclusive));
        table.set_grant(file, Some(Exclusive));
    }
    let waits = [0, 1, 2].map(|owner| {
        let file = files[(owner + 1) % 3];
        (file, ask(&mut table, file, lock(owner as u64, Exclusive)))
    });
    let statuses = waits.map(|(file, id)| table.status(file, id));
    assert_eq!(statuses, [Status::Blocked, Status::Blocked, Status::Deadlocked]);
}

/// The test plays the server, which gives and takes back grants at random moments.
#[test]
fn random_requests_never_share_a_byte_and_all_get_their_turn() {
    const BYTES: usize = 6;
    for seed in 0..300 {
        let (mut rng, mut table) = (fastrand::Rng::with_seed(seed), LockTable::default());
        let mut held = [[None; BYTES]; 4];
        let mut waiting: [Option<(RequestId, Lock)>; 4] = Default::default();
        for step in 0..400 {
            let (who, start) = (rng.usize(..4), rng.u64(..BYTES as u64));
            let (owner, range) = (Owner::Fcntl(who as u64), start..=rng.u64(start..BYTES as u64));
            let is_ending = step >= 300;
            match (rng.u8(..4), &waiting[who]) {
                (0, _) if table.needed(FILE) < table.grant(FILE) => {
                    table.set_grant(FILE, table.needed(FILE));
                }
                (0, Some((id, wanted))) if table.status(FILE, *id) == Status::NeedsGrant => {
                    table.set_grant(FILE, Some(wanted.mode));
                }
                (1, None) if !is_ending => {
                    let mode = if rng.bool() { Shared } else { Exclusive };
                    let wanted = Lock { owner, pid: 0, range, mode };
                    waiting[who] = Some((ask(&mut table, FILE, wanted.clone()), wanted));
                }
                (2, None) => {
                    table.unlock(FILE, owner, range.clone());
                    range.for_each(|byte| held[who][byte as usize] = None);
                }
                _ => {}
            }
            for (held, waiter) in held.iter_mut().zip(&mut waiting) {
                if let Some((_, got)) =
                    waiter.take_if(|(id, _)| table.status(FILE, *id) == Status::Granted)
                {
                    got.range.for_each(|byte| held[byte as usize] = Some(got.mode));
                }
            }
            for byte in 0..BYTES {
                let modes: Vec<_> = held.iter().filter_map(|bytes| bytes[byte]).collect();
                assert!(modes.len() < 2 || !modes.contains(&Exclusive), "seed {seed}");
                assert!(modes.into_iter().max() <= table.grant(FILE), "seed {seed}");
            }
        }
        // Each round of releases and one new grant must let at least one of the waiters in.
        for _ in 0..waiting.len() {
            for who in 0..4 {
                table.release(FILE, HandleId(who));
            }
            table.set_grant(FILE, None);
            table.set_grant(FILE, Some(Exclusive));
        }
        let is_granted = |(id, _): &(_, Lock)| table.status(FILE, *id) == Status::Granted;
        assert!(waiting.iter().flatten().all(is_granted), "seed {seed}");
    }
}
