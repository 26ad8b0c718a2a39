//! Flags that must be refused before anything is stored.

use std::process::Command;

#[test]
fn contradictory_or_incomplete_flags_are_refused_and_leave_no_state() {
    let folder = tempfile::tempdir().unwrap();
    let plaintext = "--insecure --server 127.0.0.1:1 --name a";
    for (flags, words) in [
        (String::new(), "has not joined yet"),
        ("--kit a.kit --name b".into(), "cannot be used with"),
        ("--insecure --server https://127.0.0.1:1 --name a".into(), "use --kit for TLS"),
        (format!("{plaintext} --epsilon 1"), "--range"),
        (format!("{plaintext} --privacy noised"), "needs --epsilon and --range"),
        (format!("{plaintext} --epsilon 0 --range 0,1"), "--epsilon must be"),
        (format!("{plaintext} --epsilon 1 --range 1,-1"), "LOW below HIGH"),
        (format!("{plaintext} --epsilon 1 --range 0,1 --cell 5"), "--cell is a share"),
        (format!("{plaintext} --log warning"), "give error, warn"),
    ] {
        let mut agent = Command::new(env!("CARGO_BIN_EXE_cokg-agent"));
        agent.args(["ask", "--state", "site"]).args(flags.split_whitespace());
        let output = agent.current_dir(folder.path()).output().unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && message.contains(words), "{flags}: {message}");
        assert!(!folder.path().join("site").exists());
    }
}
