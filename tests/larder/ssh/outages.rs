//! The mount finds its way back, with its cache and its journal.

use rustix::process::Signal;

use super::*;

#[test]
fn mount_comes_back_after_a_cut_a_silence_and_a_reboot() {
    isolated(async {
        let Some(mut far) = Far::start().await else { return };
        far.write("src/large", noise(1, LARGE));
        let laptop = laptop(&far, "far:src", &[DELAYED, &["--timeout", "3s"]].concat()).await;
        let is_up = async || {
            let status = laptop.status("m").await;
            status["reachable"] == true && status["lease_held"] == true
        };
        until("it is read", async || std::fs::read(laptop.path("m/large")).is_ok()).await;
        let fetched = async || laptop.run("stats --json").await.json()["bytes_from_server"].clone();
        let before = fetched().await;

        for outage in ["cut", "silence", "reboot"] {
            until("it is up", is_up).await;
            laptop.write(format!("m/{outage}"), outage);
            match outage {
                "cut" => far.relay.cut(),
                // As after a suspend: nothing says that the connection has ended.
                "silence" => far.relay.stall(),
                _ => far.reboot().await,
            }
            if outage != "reboot" {
                assert_eq!(laptop.status("m").await["reachable"], false, "{outage}");
            }
            if outage == "silence" {
                let log = laptop.status("m").await["log"].as_str().unwrap().to_owned();
                let has_given_up =
                    async || std::fs::read_to_string(&log).unwrap().contains("ssh gets no answer");
                until("it gives the session up", has_given_up).await;
                far.relay.cut();
            }
            far.relay.mend();
            until((outage, "is over"), async || laptop.run("sync").await.code == Some(0)).await;
            far.assert_holds(format!("src/{outage}"), outage);
        }
        until("it is up", is_up).await;
        laptop.assert_holds("m/large", noise(1, LARGE));
        assert_eq!(fetched().await, before);
    });
}

#[test]
fn ctrl_c_reaches_ssh_too_and_unsent_writes_are_still_sent() {
    isolated(async {
        let Some(far) = Far::start().await else { return };
        let laptop = laptop(&far, "far:src", DELAYED).await;
        laptop.write("m/g", "stew");
        // No new login would work.
        far.remove("key.pub");
        laptop.signal(Signal::INT);
        until("all has ended", async || laptop.is_idle()).await;
        far.assert_holds("src/g", "stew");
        assert!(!laptop.is_mounted("m"));
    });
}

#[test]
fn journal_outlasts_a_crash_of_both_machines() {
    isolated(async {
        let Some(mut far) = Far::start().await else { return };
        let laptop = laptop(&far, "far:src", DELAYED).await;
        laptop.write("m/g", "stew");
        laptop.crash().await;
        far.reboot().await;
        laptop.mount(&far, "far:src", "m", DELAYED).await.text();
        laptop.run("umount m").await.text();
        far.assert_holds("src/g", "stew");
    });
}

#[test]
fn mount_follows_a_far_directory_that_is_replaced_and_says_what_waits_for_the_old_one() {
    isolated(async {
        let Some(far) = Far::start().await else { return };
        let laptop = laptop(&far, "far:src", DELAYED).await;
        laptop.write("m/g", "unsent");
        far.rename("src", "old");
        let says = async |key: &str, words: &str| {
            laptop.status("m").await[key].to_string().contains(words)
        };
        until("it says why it is down", async || says("error", "No such file").await).await;

        far.write("src/f", "stew");
        until("it shows", async || std::fs::read(laptop.path("m/f")).is_ok_and(|it| it == b"stew"))
            .await;
        until("it names the write", async || says("problems", "sync --redirect").await).await;
        laptop.run("sync --redirect").await.text();
        far.assert_holds("src/g", "unsent");
    });
}
