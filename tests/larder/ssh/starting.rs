//! From a bare login to a mount.

use super::*;

#[test]
fn binary_is_copied_once_and_again_if_it_is_damaged() {
    isolated(async {
        let Some(mut far) = Far::bare().await else { return };
        let laptop = Laptop::new();
        for (is_damaged, is_copied) in [(false, true), (false, false), (true, true)] {
            if is_damaged {
                far.reboot().await;
                let copy = far.sh("ls .cache/larder/bin/*").await.text();
                far.edit(copy.trim(), 5 * MIB, b"damage");
            }
            let mounted = laptop.mount(&far, "far:src", "m", &[]).await;
            assert_eq!(
                (mounted.code, mounted.stderr.contains("copying")),
                (Some(0), is_copied),
                "{mounted:?}"
            );
            laptop.assert_holds("m/f", "soup");
            laptop.run("umount m").await.text();
        }
        far.sh(&format!("cmp .cache/larder/bin/* {}", env!("CARGO_BIN_EXE_larder"))).await.text();
    });
}

#[test]
fn far_side_that_cannot_run_a_copy_says_what_to_install() {
    isolated(async {
        let Some(far) = Far::bare().await else { return };
        let laptop = Laptop::new();
        for (tool, script, cause) in [
            ("uname", "[ $1 = -s ] && echo Darwin || echo arm64", "Darwin on arm64"),
            ("head", "/usr/bin/head \"$@\" | tr a b", "is damaged"),
            ("chmod", "true", "cannot run there"),
        ] {
            far.write(format!("bin/{tool}"), format!("#!/bin/sh\n{script}\n"));
            far.chmod(&format!("bin/{tool}"), 0o755);
            let refused = laptop.mount(&far, "far:src", "m", &[]).await;
            refused.assert_fails(1, cause);
            refused.assert_fails(1, "install larder there");
            far.remove(&format!("bin/{tool}"));
        }
        until("no part of a copy is left", async || {
            files_under(&far.path(".cache")).iter().all(|it| it.1.is_dir())
        })
        .await;
    });
}

#[test]
fn path_stays_text_and_noise_does_no_harm() {
    const PATH: &str = "-a b,\"c\" 'd' $(touch hit) `touch hit`;\\e\nf";
    isolated(async {
        let Some(mut far) = Far::start().await else { return };
        far.write(format!("{PATH}/f"), "stew");
        let start_up = r"echo Welcome; printf '\365lar\0 ready'; echo oops >&2; cd /
            (until [ -e ~/go ]; do sleep 0.1; done; echo 'You have mail.'; touch ~/gone) &";
        far.at_login(start_up).await;
        let laptop = laptop(&far, &format!("far:{PATH}"), &["--freshness", "check"]).await;
        far.write("go", "");
        until("the late noise is made", async || far.has("gone")).await;
        laptop.assert_holds("m/f", "stew");
        laptop.write("m/large", noise(1, LARGE));
        far.assert_holds(format!("{PATH}/large"), noise(1, LARGE));
        let shown =
            laptop.sh("findmnt --json --output SOURCE,FSTYPE --mountpoint \"$PWD/m\"").await.json();
        let shown = &shown["filesystems"][0];
        assert_eq!(
            (&shown["source"], &shown["fstype"]),
            (&format!("far:{PATH}").into(), &"fuse.larder".into())
        );
        assert!(!far.has("hit") && !laptop.has("hit"));
    });
}

#[test]
fn each_way_to_fail_names_its_cause_and_leaves_nothing() {
    isolated(async {
        let Some(far) = Far::start().await else { return };
        let laptop = Laptop::new();
        for (source, code, cause) in [
            ("far:missing", 1, "No such file or directory"),
            ("far:src/f", 1, "is not a directory"),
            ("nobody-here@far:src", 1, "Permission denied"),
            ("-oProxyCommand=touch hit:src", 2, "not a plain host name"),
            ("$(touch hit)@far:src", 2, "not a plain user name"),
            ("src", 2, "[USER@]HOST:PATH"),
        ] {
            laptop.mount(&far, source, "m", &[]).await.assert_fails(code, cause);
        }
        laptop.run("mount far:src m --ssh false").await.assert_fails(1, "without a word");
        laptop.run("mount far:src m --ssh no-such-ssh").await.assert_fails(1, "no-such-ssh");
        laptop.run("mount far:src --ticket t m").await.assert_fails(2, "not both");
        laptop.run("mount far:src").await.assert_fails(1, "name a mount point");
        until("nothing runs", async || laptop.is_idle()).await;
        assert!(!laptop.is_mounted("m") && !laptop.has("hit") && far.servers().is_empty());
    });
}

#[tokio::test]
async fn proxy_takes_the_same_source() {
    let Some(far) = Far::start().await else { return };
    let proxy =
        SecureProxy::launch(Sandbox::new(), Vec::new(), &["far:~/src", "--ssh", &far.ssh()]).await;
    assert_eq!(proxy.read("f").await.unwrap(), b"soup");
    proxy.write("g", "stew").await.unwrap();
    far.assert_holds("src/g", "stew");
}

#[test]
fn mount_does_not_keep_the_directory_in_use_that_it_was_started_in() {
    isolated(async {
        let Some(far) = Far::start().await else { return };
        let laptop = laptop(&far, "far:src", &[]).await;
        let second = ["mount", "--ssh", &far.ssh(), "--background", "far:src", "../n"];
        laptop.run_in("m", &second).await.text();
        laptop.run("umount m").await.text();
    });
}

#[test]
fn locked_key_works_through_a_prompt_or_an_agent() {
    isolated(async {
        let Some(far) = Far::start().await else { return };
        far.sh("ssh-keygen -q -p -N sesame -f key; sed -i /BatchMode/d 'ssh config'").await.text();
        let laptop = Laptop::new();
        laptop.write("ask", "#!/bin/sh\necho asked >>\"$0.log\"; echo sesame\n");
        let mount = async |point: &str| {
            let words = ["mount", "--background", "--ssh", &far.ssh(), "far:src", point];
            let mut command = laptop.home.larder(&words);
            command.env("SSH_ASKPASS", laptop.path("ask")).env("SSH_ASKPASS_REQUIRE", "force");
            command.env("SSH_AUTH_SOCK", laptop.path("agent"));
            finish(command, b"").await.text();
            laptop.sh(&format!("cat {point}/f ask.log; : >ask.log")).await.text()
        };
        laptop.sh("chmod +x ask").await.text();
        assert_eq!(mount("m").await, "soupasked\n");

        let mut agent = tokio::process::Command::new("ssh-agent");
        agent.args(["-D", "-a"]).arg(laptop.path("agent")).stdout(std::process::Stdio::null());
        let _agent = agent.kill_on_drop(true).spawn().unwrap();
        let is_up = async || std::os::unix::net::UnixStream::connect(laptop.path("agent")).is_ok();
        until("the agent listens", is_up).await;
        let add = "SSH_AUTH_SOCK=agent SSH_ASKPASS=$PWD/ask SSH_ASKPASS_REQUIRE=force ssh-add";
        laptop.sh(&format!("{add} '{}'; : >ask.log", far.path("key").display())).await.text();
        assert_eq!(mount("n").await, "soup");
    });
}
