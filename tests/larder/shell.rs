//! The shell without a terminal: one line of output for each command.

use serde_json::Value;

use crate::harness::*;

#[tokio::test]
async fn each_command_gets_exactly_one_line() {
    let (server, proxy) = pair().await;
    server.disk.write("binary", b"\xff\x00");
    // An error is compared up to its message.
    let script = [
        ("mkdir d", "ok"),
        (r#"open "d/a b" w+"#, "ok 3"),
        (r#"write 3 "café\nsoup""#, "ok 10"),
        ("seek 3 -4 end", "ok 6"),
        ("read 3 100", r#"ok "soup""#),
        ("read 3 100", r#"ok """#),
        ("truncate 3 6", "ok"),
        ("seek 3 0", "ok 0"),
        ("read 3 100", r#"ok "café\n""#),
        ("seek 3 -7 cur", "error EINVAL "),
        ("close 3", "ok"),
        ("close 3", "error EBADF "),
        (r#"mv "d/a b" f"#, "ok"),
        ("open f wx", "error EEXIST "),
        ("open f a", "ok 4"),
        ("write 4 stew", "ok 4"),
        ("read 4 1", "error EBADF "),
        ("close 4", "ok"),
        ("open f w", "ok 5"),
        ("abort 5", "ok"),
        ("open binary r", "ok 6"),
        ("rm binary", "ok"),
        ("read 6 9", "ok base64:/wA="),
        ("write 6 x", "error EBADF "),
        (r#"open "two\nlines" r"#, "error ENOENT "),
        ("open d r", "error EISDIR "),
        ("open f q", "error EINVAL "),
        ("bake", "error EINVAL "),
    ];
    let input = script.map(|(line, _)| format!("{line}\n\n# a comment\n")).concat();
    let output = proxy.run_with_input("shell", input.as_bytes()).await.stdout;
    let output = String::from_utf8(output).unwrap();
    assert_eq!(output.lines().count(), script.len(), "{output}");
    for ((line, expected), reply) in script.into_iter().zip(output.lines()) {
        let is_that_error = expected.starts_with("error") && reply.starts_with(expected);
        assert!(reply == expected || is_that_error, "{line}: {reply}");
    }
    server.disk.assert_holds("f", "café\nstew");
    assert_eq!(server.disk.names(), ["d", "f"]);
}

#[tokio::test]
async fn ls_stat_and_stats_reply_with_json_also_in_a_script_saved_on_windows() {
    let (server, proxy) = pair().await;
    server.disk.write("f", "soup");
    let script = "\u{feff}ls\r\nstat f\r\nstats";
    let utf16: Vec<_> = script.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for input in [script.as_bytes(), &utf16] {
        let output = proxy.run_with_input("shell", input).await.text();
        let parse = |line: &str| serde_json::from_str(line.strip_prefix("ok ").unwrap()).unwrap();
        let replies: Vec<Value> = output.lines().map(parse).collect();
        assert_eq!(replies[0][0]["name"], "f");
        assert_eq!(replies[1]["size"], 4);
        assert_eq!(replies[2]["open_sessions"], 0);
    }
}

#[tokio::test]
async fn sessions_left_open_are_aborted_with_a_warning_if_they_hold_writes() {
    let (server, proxy) = pair().await;
    server.disk.write("only-read", "soup");
    let outcome = proxy.run_with_input("shell", b"open only-read r\nopen draft w\nwrite 4 x").await;
    assert!(
        outcome.stderr.contains("draft") && !outcome.stderr.contains("only-read"),
        "{outcome:?}"
    );
    assert_eq!(server.disk.names(), ["only-read"]);
    assert_eq!(proxy.counts().await.open_sessions, 0);
}

#[tokio::test]
async fn up_serves_a_directory_with_no_other_set_up() {
    let home = Sandbox::new();
    home.write("pantry/menu", "soup");
    let script = b"open menu r+\nread 3 9\nwrite 3 !\nclose 3\n";
    let output = finish(home.larder(&["up", "pantry"]), script).await.text();
    assert_eq!(output, "ok 3\nok \"soup\"\nok 1\nok\n");
    home.assert_holds("pantry/menu", "soup!");
    assert_eq!(files_under(&home.path("pantry")).len(), 2, "the export holds a file of ours");
    finish(home.larder(&["up", "absent"]), b"").await.assert_fails(1, "absent");
}
