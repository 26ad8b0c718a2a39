//! Who may join, and what the rest are told.

use cokg_common::kit::Kit;
use tonic::Code;

use crate::client::{Client, kit};
use crate::harness::*;

#[tokio::test]
async fn no_certificate_is_refused() {
    let lab = Lab::new("");
    let (_server, address) = lab.secure_server(&[], "");
    let refusal =
        Client::secure(&address, &lab.read("hub/ca.pem"), None, "a").join().await.unwrap_err();
    assert_eq!(refusal.code(), Code::Unauthenticated);
    assert_contains(refusal.message(), "join with a kit");
}

#[test]
fn plaintext_needs_insecure_on_both_ends() {
    let (secure, plain) = (Lab::new(""), Lab::new(""));
    let (_secure, secure_address) = secure.secure_server(&["a"], "");
    let (_plain, plain_address) = plain.server("--insecure");
    secure.insecure_agent("b", &secure_address, "", BOWL).logged("join with --kit");
    secure.agent("a", &format!("--server {plain_address}"), BOWL).fails(1, "does not speak TLS");
    assert_eq!(secure.status_when(|_| true)["sites"], serde_json::json!({}));
}

#[tokio::test]
async fn another_studys_kit_is_refused() {
    let (ours, theirs) = (Lab::new(""), Lab::new(""));
    let (_ours, address) = ours.secure_server(&["a"], "");
    let _theirs = theirs.secure_server(&["a"], "");
    theirs
        .agent("a", &format!("--server {address}"), BOWL)
        .fails(1, "this kit is for another study");
    // Nor does it help to trust the right authority.
    let mut stranger =
        Client::secure(&address, &ours.read("hub/ca.pem"), Some(&kit(&theirs, "a")), "a");
    assert!(stranger.join().await.is_err());
    assert_eq!(ours.status_when(|_| true)["sites"], serde_json::json!({}));
}

#[tokio::test]
async fn an_expired_certificate_is_refused() {
    let lab = Lab::new("");
    let (_server, address) = lab.secure_server(&[], "");
    lab.start("cokg-server invite hub a --valid-for 0s").text();
    std::thread::sleep(std::time::Duration::from_millis(1100));
    lab.agent("a", "", BOWL)
        .fails(1, "certificate has expired; ask the study's organiser for a new kit");
    let kit = kit(&lab, "a");
    assert!(Client::secure(&address, &kit.authority, Some(&kit), "a").join().await.is_err());
}

#[test]
fn revoking_works_on_a_running_coordinator_and_frees_the_round() {
    let lab = Lab::new("agents = 3\nrounds = 2");
    let (_server, _) = lab.secure_server(&["a", "b", "absent"], "");
    let [kept, revoked] = ["a", "b"].map(|site| lab.agent(site, "", BOWL));
    lab.status_when(|status| status["sites"]["b"] == "ready");
    lab.start("cokg-server revoke hub b").text();
    lab.start("cokg-server revoke hub absent").text();
    revoked.fails(1, "certificate was revoked; ask the study's organiser");
    assert_eq!(kept.json()["rounds"], 2);
    assert_eq!(lab.records("b").len(), 5);
    lab.start("cokg-server revoke hub typo").fails(2, "no site called `typo`");
}

#[test]
fn a_new_kit_ends_the_old_one() {
    let lab = Lab::new("agents = 1\nrounds = 1");
    let _server = lab.secure_server(&["a"], "");
    lab.start("cokg-server invite hub a").fails(2, "--replace");
    lab.start("cokg-server invite hub a --replace --out new.kit").text();
    lab.agent("a", "", BOWL).fails(1, "was replaced by a later one");
    lab.start(&format!("cokg-agent run --kit new.kit --state a -- {BOWL}")).text();
    lab.start("cokg-server invite hub ../escape").fails(2, "a site's name needs");
}

#[test]
fn a_site_cannot_pose_as_another() {
    let lab = Lab::new("");
    let _server = lab.secure_server(&["a", "b"], "");
    lab.write("hub/b.kit", Kit { site: "b".parse().unwrap(), ..kit(&lab, "a") }.to_text());
    lab.agent("b", "", BOWL).fails(1, "this certificate belongs to `a`");
}

#[test]
fn the_certificates_names_are_apart_from_the_bind_address() {
    let lab = Lab::new("agents = 1\nrounds = 1");
    lab.start("cokg-server init hub --host localhost").text();
    let (server, address) = lab.server("");
    lab.start("cokg-server invite hub a").text();
    let log = lab.agent("a", &format!("--server {address}"), BOWL).exits_with(1).log();
    assert_contains(&log, "127.0.0.1");
    assert_contains(&log, "localhost");
    assert_contains(
        &lab.start(&format!("cokg-server health --state hub --address {address}")).text(),
        "serving",
    );

    drop(server);
    lab.start(&format!("cokg-server health --state hub --address {address}"))
        .fails(1, "nothing healthy");
    lab.start("cokg-server init hub --host 127.0.0.1").text();
    let _server = lab.server_at(&address, "");
    assert_eq!(lab.agent("a", &format!("--server {address}"), BOWL).json()["rounds"], 1);
}

#[test]
fn a_site_may_keep_its_key_to_itself() {
    let lab = Lab::new("agents = 1\nrounds = 1");
    let (_server, _) = lab.secure_server(&[], "");
    let request = |state: &str| {
        let words = lab.start(&format!("cokg-agent request --state {state} --name a")).text();
        words.split_whitespace().last().unwrap().to_owned()
    };
    let (other, fingerprint) = (request("other"), request("a"));
    assert!(other != fingerprint && request("a") == fingerprint);
    lab.start("cokg-server invite hub b --request a.csr").fails(2, "is from `a`, not `b`");
    lab.start("cokg-server invite hub a --request study.toml").fails(2, "no whole signing request");
    lab.start("cokg-server invite hub a --request a.csr").fails(0, &fingerprint);
    assert!(["a.csr", "hub/a.kit"].iter().all(|file| !lab.read(file).contains("PRIVATE KEY")));

    let ask = |state: &str| lab.start(&format!("cokg-agent ask --kit hub/a.kit --state {state}"));
    ask("empty").fails(2, "the state folder that made its request");
    ask("other").fails(2, "ask for a new kit");
    lab.start("cokg-agent backup --state a --out restored").text();
    ask("restored").text();
    assert_eq!(lab.agent("a", "", BOWL).json()["rounds"], 1);
}
