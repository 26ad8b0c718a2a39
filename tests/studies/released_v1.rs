//! What the first release stored and sent must work for ever. tests/released/record.py made the
//! files: a study with a site in each privacy mode, saved while round 3 was being evaluated.

use cokg::Study;
use cokg_agent::{Outcome, Settings, Site, Step, Store};
use cokg_common::kit::Kit;
use cokg_common::protocol::Instruction;
use cokg_common::wire::v1::{self, posterior::Covariance};
use cokg_server::rounds::Ledger;
use prost::Message;
use serde_json::{Value, json};

use crate::harness::*;
use crate::recording::{self, decode, restored, transcript};

const SITES: [&str; 2] = ["open", "noised"];

#[test]
fn saved_folders_open_whole_and_the_study_goes_on_to_its_end() {
    let lab = restored("v1");
    let status = lab.start("cokg-server status --state hub --json").json();
    assert_eq!((&status["round"], &status["answer"]["rounds"]), (&json!(4), &json!(2)));
    assert_contains(&lab.start("cokg-server report --state hub").text(), "Uncertainty");
    let before = SITES.map(|site| lab.records(site));
    let in_hand = SITES.map(|site| {
        let status = lab.start(&format!("cokg-agent status --state {site} --json")).json();
        assert_eq!(status["privacy"]["mode"], if site == "open" { "model" } else { "noised" });
        assert_eq!(
            lab.start(&format!("cokg-agent audit --state {site} --json")).json()["reports"],
            3
        );
        ["x", "y"].map(|name| status["pending"][name].as_f64().unwrap())
    });

    let (server, address) = lab.server("--insecure --exit-when-done");
    let agents = SITES.map(|site| lab.insecure_agent(site, &address, "", BOWL));
    let answer = server.json();
    for (index, agent) in agents.into_iter().enumerate() {
        assert_eq!(for_the_study(agent.json()), answer);
        let after = lab.records(SITES[index]);
        assert_eq!(
            (&after[..6], &after[6][..2], after.len()),
            (&before[index][..], &in_hand[index][..], 12)
        );
    }
    lab.assert_answer_rests_on(&answer, &SITES);
    let audit = lab.start("cokg-agent audit --state open --json").json();
    assert_eq!(
        (&audit["reports"], &audit["assigned_results"]["recovered"]),
        (&json!(9), &json!(8))
    );
}

fn replay(ledger: impl FnOnce(&Study) -> Ledger, saved: bool, round: u32) {
    let closed = recording::first_closed_round("v1", ledger, saved, |told| {
        if let Instruction::Survey(survey) = told {
            assert!(survey.priors[0].pooling.take().is_some());
        }
    });
    let plan = closed.plan();
    assert_eq!((closed.number, plan.points.iter().flatten().count()), (round, 2));
    assert!((1.0..1.2).contains(&-plan.answer.predicted) || round == 1, "{plan:?}");
}

#[test]
fn a_coordinator_plans_from_what_released_agents_sent() {
    replay(|study| Ledger::new(study, "new".into()), false, 1);
    let lab = restored("v1");
    let store = cokg_server::store::Store::open(&lab.path("hub")).unwrap();
    replay(|_| store.ledger().unwrap().unwrap(), true, 4);
}

#[test]
fn an_agent_answers_a_released_coordinator_as_a_released_agent_did() {
    let (lab, calls) = (restored("v1"), transcript("v1"));
    let mut site =
        Site::open(Store::open(&lab.path("open")).unwrap(), Settings::default()).unwrap();
    let (mut report, mut compared) = (None, 0);
    for call in calls.iter().filter(|call| call.saved && call.site.as_str() == "open") {
        if let Some(task) = site.task().unwrap() {
            assert_eq!(Some(site.progress().evaluating_round), task.round);
            let value = 1.0 + (task.point[0] - 0.3).powi(2) + (task.point[1] - 0.6).powi(2);
            site.finish(Outcome::value(format!("{value:.12}").parse().unwrap()), &[]).unwrap();
        }
        match &call.method[..] {
            "Join" => site.joined(decode(&call.response)).unwrap(),
            "Next" => match site.follow(decode(&call.response)).unwrap() {
                Step::Report(made) => report = made.posterior,
                Step::Offered(assignment) => site.take(assignment).unwrap(),
                Step::Wait { .. } | Step::Done(_) => {}
            },
            "Report" => {
                let v1::ReportRequest { progress, posterior, .. } = decode(&call.request);
                assert_eq!(Some(v1::Progress { bench: None, ..site.progress() }), progress);
                let released = posterior.unwrap();
                let made: v1::Posterior = report.take().unwrap();
                assert!(made.mean.iter().zip(&released.mean).all(|(a, b)| (a - b).abs() < 1e-4));
                assert!(made.evidence.is_some() && made.encoded_len() <= released.encoded_len());
                assert!(
                    matches!(made.covariance, Some(Covariance::Update(u)) if u.refit.is_none())
                );
                compared += 1;
            }
            _ => {}
        }
    }
    let answer = site.status().answer.unwrap();
    assert_eq!((compared, answer.rounds, answer.evaluated), (6, 8, None));
}

#[test]
fn a_released_authority_and_kit_admit_a_site() {
    // Only the keys come from today's program. The files round them are as they were released.
    let maker = Lab::new("");
    maker.start("cokg-server init hub --host 127.0.0.1").text();
    maker.start("cokg-server invite hub a").text();
    let read = |name| serde_json::from_str::<Value>(&maker.read(name)).unwrap();
    let (keys, serial) = (read("hub/authority.json"), read("hub/sites/a.json")["serial"].clone());
    let pair =
        |name: &str| json!({ "certificate": keys[name]["certificate"], "key": keys[name]["key"] });
    let Kit { authority, certificate, key, expires, .. } = crate::client::kit(&maker, "a");

    let lab = Lab::new("agents = 1\nrounds = 1");
    std::fs::create_dir_all(lab.path("hub/sites")).unwrap();
    let hosts = json!([{ "name": "127.0.0.1", "port": null }]);
    let released = json!({ "version": 1, "hosts": hosts, "port": 7700, "authority": pair("authority"), "server": pair("server") });
    lab.write("hub/authority.json", released.to_string());
    lab.write(
        "hub/sites/a.json",
        json!({ "version": 1, "serial": serial, "revoked": false }).to_string(),
    );
    let (_server, address) = lab.server("");
    let kit = format!(
        "# A cokg kit. Keep it secret: it holds a private key.\nversion = 1\nsite = \"a\"\n\
         servers = [\"https://{address}\"]\nexpires = {expires}\nauthority = \"\"\"\n{authority}\"\"\"\n\
         certificate = \"\"\"\n{certificate}\"\"\"\nkey = \"\"\"\n{key}\"\"\"\n"
    );
    lab.write("hub/a.kit", kit);
    assert_eq!(lab.agent("a", "", BOWL).json()["rounds"], 1);
}
