//! Runs the simulator's binary: Larder keeps its promises, and would be caught if it did not.

use std::process::Command;

/// Whether it has passed, and what it has printed.
fn simulate(arguments: &[&str]) -> (bool, String) {
    let output = Command::new(env!("CARGO_BIN_EXE_larder-sim")).args(arguments).output().unwrap();
    let text = [output.stdout, output.stderr].concat();
    (output.status.success(), String::from_utf8_lossy(&text).into_owned())
}

#[test]
fn promises_hold_in_runs_that_reach_the_hard_cases() {
    let (has_passed, report) = simulate(&["0", "200"]);
    assert!(has_passed, "{report}");
    for case in [
        "changes that left entries",
        "histories checked to their end",
        "mtimes seen to move",
        "recalls",
        "writes merged away",
        "replaced versions kept",
        "large files sent alone",
        "appends in place",
        "appends behind others'",
        "sessions grown",
        "links sent late",
        "exchanges sent late",
        "locks held",
        "proxies killed",
        "servers killed",
        "marks loaded after a restart",
        "leases that lapsed with entries unsent",
        "refusals for lack of room",
        "other exports served",
        "unreadable caches",
        "damaged logs",
        "torn logs",
    ] {
        assert!(report.lines().any(|line| line.ends_with(case)), "no {case}:\n{report}");
    }
}

#[test]
fn seed_gives_the_same_trace_again() {
    for seed in 0..12 {
        let replay = || simulate(&["replay", &seed.to_string()]).1;
        assert_eq!(replay(), replay(), "seed {seed}");
    }
}

fn assert_caught(bug: &str, faults: &[&str]) {
    assert_caught_from(0, bug, faults);
}

/// Some seed fails with the bug, and passes without it. About one in 200 finds the rarest, so a
/// `first` that is known to saves time.
fn assert_caught_from(first: u64, bug: &str, faults: &[&str]) {
    let faults = Vec::from_iter(faults.iter().flat_map(|fault| ["--fault", fault]));
    let is_caught = (first..first + 1500).any(|seed| {
        let seed = seed.to_string();
        let sound = [&["quiet", &seed], &faults[..]].concat();
        let (_, report) = simulate(&[&sound[..], &["--plant", bug]].concat());
        report.starts_with("FAILED") && simulate(&sound).0
    });
    assert!(is_caught, "{bug} has gone unnoticed");
}

#[test]
fn planted_bugs_in_callbacks_and_recalls_are_caught() {
    assert_caught("CedesBeforeSending", &["FailFlush"]);
    assert_caught("GrantsWithoutCallbacks", &["FailFlush"]);
    assert_caught("ChangesWithoutCallbacks", &["FailFlush"]);
    assert_caught("CachesSpoiledAnswer", &["FailFlush"]);
}

#[test]
fn planted_bugs_in_leases_and_ownership_are_caught() {
    assert_caught("OutlivesLease", &["Partition"]);
    assert_caught("KeepsNamesAcrossStreams", &["Cut"]);
    assert_caught("RestartsWithoutRoster", &["KillServer"]);
    assert_caught_from(216, "PublishesWithoutToken", &["Suspend"]);
}

#[test]
fn planted_bugs_in_the_journal_are_caught() {
    assert_caught("MergesEntryInDoubt", &["FailFlush"]);
    assert_caught("IgnoresDependencies", &["FailFlush"]);
    assert_caught("RemovesUnchecked", &["EditDirectly"]);
    assert_caught("ForgetsMarks", &["KillServer", "KillProxy"]);
    assert_caught("SendsToAnyExport", &["ServeAnotherExport"]);
    assert_caught("DropsDamageSilently", &["DamageLog"]);
    assert_caught("ErasesUnreadable", &["HideCache"]);
    assert_caught("SyncsNoChunks", &["CutProxysPower"]);
}
